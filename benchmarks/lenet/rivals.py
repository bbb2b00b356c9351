"""Ways to get a predictive distribution from LeNet-5, behind one interface."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from sparse_sgld import CyclicalLR, Posterior
from sparse_sgld.models import LeNet5

from ..methods import Auto, Setup, minibatches, train
from .fused import FusedLeNet5

DRAWS = 20  # of dropout masks, and from IVON's and Laplace's Gaussians
MEMBERS = 4
WEIGHTS = 298_650


class Fit(NamedTuple):
    predict: Callable[[Tensor], Tensor]  # images to probabilities, [samples, images, classes]
    stored: int  # bytes


class DropoutLeNet5(FusedLeNet5):
    """Drops units before each linear layer, also when predicting (Gal and Ghahramani, 2016)."""

    def forward(self, images: Tensor) -> Tensor:
        x = F.relu(self.fc1(F.dropout(self.features(images), 0.2)))
        return self.fc3(F.dropout(F.relu(self.fc2(F.dropout(x, 0.2))), 0.2))


@torch.no_grad()
def _softmax(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model(x) for x in images.split(250)]).softmax(1)


def _each(networks: list[nn.Module], stored: int) -> Fit:
    return Fit(lambda x: torch.stack([_softmax(network, x) for network in networks]), stored)


def _members(setup: Setup) -> Iterator[Setup]:
    for member in range(MEMBERS):
        yield replace(setup, steps=setup.steps // MEMBERS, seed=MEMBERS * setup.seed + member)


def _by_adam(kind: type[LeNet5], setup: Setup, images: Tensor, labels: Tensor) -> nn.Module:
    torch.manual_seed(setup.seed)
    model = kind()
    train(model, [], replace(setup, method="dense Adam"), images, labels)
    return model


def _sampled(setup: Setup, images: Tensor, labels: Tensor) -> Posterior:
    torch.manual_seed(setup.seed)
    method = train(FusedLeNet5(), [], replace(setup, method="auto"), images, labels)
    assert isinstance(method, Auto)
    return method.posterior


def _of_posterior(posterior: Posterior) -> Fit:
    with tempfile.TemporaryDirectory() as folder:
        posterior.save(path := Path(folder) / "posterior")
        return Fit(lambda x: posterior.predict(x, 250).softmax(-1), path.stat().st_size)


def one_run(setup: Setup, images: Tensor, labels: Tensor) -> Fit:
    return _of_posterior(_sampled(setup, images, labels))


def chains(setup: Setup, images: Tensor, labels: Tensor) -> Fit:
    return _of_posterior(Posterior.merge(_sampled(s, images, labels) for s in _members(setup)))


def adam(setup: Setup, images: Tensor, labels: Tensor) -> Fit:
    return _each([_by_adam(FusedLeNet5, setup, images, labels)], 4 * WEIGHTS)


def ensemble(setup: Setup, images: Tensor, labels: Tensor) -> Fit:
    networks = [_by_adam(FusedLeNet5, member, images, labels) for member in _members(setup)]
    return _each(networks, MEMBERS * 4 * WEIGHTS)


def dropout(setup: Setup, images: Tensor, labels: Tensor) -> Fit:
    return _each([_by_adam(DropoutLeNet5, setup, images, labels)] * DRAWS, 4 * WEIGHTS)


def ivon(setup: Setup, images: Tensor, labels: Tensor) -> Fit:
    """The variational optimizer of ivon-opt. It stores a mean and a Hessian."""
    from ivon import IVON

    torch.manual_seed(setup.seed)
    model, n = FusedLeNet5(), len(images)
    optimizer = IVON(model.parameters(), setup.lr, n, hess_init=0.1, weight_decay=setup.decay / n)
    scheduler = CyclicalLR(optimizer, setup.steps)
    for rows in minibatches(setup, n):
        with optimizer.sampled_params(train=True):
            optimizer.zero_grad()
            F.cross_entropy(model(images[rows]), labels[rows]).backward()
        optimizer.step()
        scheduler.step()

    def draw(x: Tensor) -> Tensor:
        with optimizer.sampled_params():
            return _softmax(model, x)

    return Fit(lambda x: torch.stack([draw(x) for _ in range(DRAWS)]), 8 * WEIGHTS)


def laplace(setup: Setup, images: Tensor, labels: Tensor) -> Fit:
    """The defaults of laplace-torch: the last layer, KFAC, and a prior set by the evidence."""
    with warnings.catch_warnings(action="ignore"):
        from laplace import Laplace

        model = LeNet5()
        model.load_state_dict(_by_adam(FusedLeNet5, setup, images, labels).state_dict())
        fitted = Laplace(model, "classification")
        fitted.fit(DataLoader(TensorDataset(images, labels), 500))
        fitted.optimize_prior_precision()

    def predict(x: Tensor) -> Tensor:
        return torch.cat([fitted.predictive_samples(b, n_samples=DRAWS) for b in x.split(250)], 1)

    return Fit(predict, 4 * (WEIGHTS + 200**2 + 10**2))


RIVALS = {
    "one run": one_run,
    "independent chains": chains,
    "dense Adam": adam,
    "dense ensemble": ensemble,
    "MC dropout": dropout,
    "IVON": ivon,
    "Laplace": laplace,
}
