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

from lenet5_fashion_mnist import backward, batches, build
from recipe import read_recipe
from sparse_sgld import CyclicalLR
from sparse_sgld.models import LeNet5

from .. import ROOT
from ..methods import Setup, minibatches, train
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


def sampled(setup: Setup, images: Tensor, labels: Tensor) -> Fit:
    """Follow the recipe in `configs/` that the method names, as the example does."""
    recipe = replace(read_recipe(ROOT / "configs" / setup.method), seed=setup.seed)
    torch.manual_seed(recipe.seed)
    parts = build(FusedLeNet5(), recipe, len(images))
    for rows in batches(recipe, len(images), 0):
        backward(parts["model"], images[rows], labels[rows])
        parts["sampler"].step()
        parts["schedule"].step()
        parts["posterior"].collect()
    with tempfile.TemporaryDirectory() as folder:
        (posterior := parts["posterior"]).save(path := Path(folder) / "posterior")
        return Fit(lambda x: posterior.predict(x, 250).softmax(-1), path.stat().st_size)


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
    "default.toml": sampled,
    "best.toml": sampled,
    "dense Adam": adam,
    "dense ensemble": ensemble,
    "MC dropout": dropout,
    "IVON": ivon,
    "Laplace": laplace,
}
