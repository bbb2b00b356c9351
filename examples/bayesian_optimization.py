"""Maximising Hartmann-6 with BoTorch: a posterior as its model, a Gaussian process, and chance."""

import argparse

import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.ensemble import EnsembleModel
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor, nn

import sparse_sgld


def stretched(points: Tensor) -> Tensor:
    """A network learns best from inputs around 0, of about unit size."""
    return 4 * points - 2


class Samples(EnsembleModel):
    """BoTorch takes points as [batch, q, 6], and wants [batch, samples, q, 1]."""

    _num_outputs = 1

    def __init__(self, posterior: sparse_sgld.Posterior) -> None:
        super().__init__()
        self.module = posterior.to_module().double()

    def forward(self, X: Tensor) -> Tensor:
        return self.module(stretched(X))["samples"].movedim(0, -3)


def sampled(x: Tensor, y: Tensor) -> Samples:
    hidden = nn.Linear(6, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU()
    network = nn.Sequential(*hidden, nn.Linear(64, 1))
    rows = stretched(x), y
    return Samples(sparse_sgld.sample(network, rows, 0.3, steps=args.steps, seed=len(x)))


def process(x: Tensor, y: Tensor) -> SingleTaskGP:
    model = SingleTaskGP(x, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=10, help="of four points, after twenty at random")
parser.add_argument("--steps", type=int, default=2000)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()

hartmann, cube = Hartmann(negate=True), torch.tensor([[0.0] * 6, [1.0] * 6]).double()
for name, fit in {"sparse posterior": sampled, "Gaussian process": process, "random": None}.items():
    torch.manual_seed(args.seed)
    x = torch.rand(20, 6, dtype=torch.float64)
    for _ in range(args.rounds):
        y, chosen = hartmann(x)[:, None], torch.rand(4, 6, dtype=torch.float64)
        if fit is not None:
            gain = qLogExpectedImprovement(fit(x, y), y.max())
            search = {"num_restarts": 4, "raw_samples": 128, "options": {"maxiter": 50}}
            chosen, _ = optimize_acqf(gain, cube, q=4, **search)
        x = torch.cat([x, chosen])
    print(f"{name}: the best of {len(x)} points is {hartmann(x).max():.2f}, of a possible 3.32")
