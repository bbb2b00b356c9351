"""Regression on four UCI tables, beside `sklearn-contrib-bde` and MC dropout's published figures.

The folder holds concrete.npz, energy.npz, yacht.npz and wine.npz, each with `X`, `y` and, in
`test_rows`, the 20 splits of Hernández-Lobato and Adams (2015).
"""

import argparse
import math
import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sparse_sgld import Posterior, SparseSGLD, likelihoods

from .results import print_table, resumable, spread

# Test NLL, tuned for each table, from Yarin Gal's DropoutUncertaintyExps.
MC_DROPOUT = {"concrete": 2.93, "energy": 1.21, "yacht": 1.25, "wine": 0.93}
STEPS, WIDTH, DENSITY = 12_000, 64, 0.3
OPTIONS: dict[str, Any] = {"cycles": 4, "temperature": 0.7, "slab_precision": 1}


def ours(
    activation: type[nn.Module], x: Tensor, y: Tensor, x_test: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Return each sample's mean and standard deviation, [samples, rows]."""
    torch.manual_seed(seed)
    hidden = nn.Linear(x.shape[1], WIDTH), activation(), nn.Linear(WIDTH, WIDTH), activation()
    model = nn.Sequential(*hidden, nn.Linear(WIDTH, 2))
    likelihood = likelihoods.Gaussian(heteroscedastic=True)
    params = [*model.parameters(), *likelihood.parameters()]
    sampler = SparseSGLD.auto(params, len(x), DENSITY, total_steps=STEPS, **OPTIONS)
    posterior = Posterior(model, sampler, likelihood=likelihood)
    for _ in range(STEPS):  # on all rows, as bde's steps are
        sampler.zero_grad()
        likelihood(model(x), y).backward()
        sampler.step()
    mean, log_std = posterior.predict(x_test).unbind(-1)
    return mean, log_std.exp()


def bde(x: Tensor, y: Tensor, x_test: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """The settings of its README, with four members in place of eight."""
    os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=2")
    from bde import BdeRegressor

    regressor = BdeRegressor(
        4, [16, 16], seed, epochs=200, patience=10, warmup_steps=5000, n_samples=2000
    )
    raw = regressor.fit(x.numpy(), y.numpy()).predict(x_test.numpy(), raw=True)
    mean, scale = torch.tensor(np.array(raw)).flatten(0, 1).unbind(-1)
    return mean, nn.functional.softplus(scale) + 1e-6


METHODS = {"ReLU": partial(ours, nn.ReLU), "SiLU": partial(ours, nn.SiLU), "bde": bde}


@resumable
def scored(method: str, path: Path, split: int) -> dict[str, float]:
    table = np.load(path)
    is_test = torch.zeros(len(table["y"]), dtype=torch.bool)
    is_test[table["test_rows"][split]] = True
    x, y = (torch.tensor(table[name]).float() for name in "Xy")
    unit = float(y[~is_test].std())
    x, y = ((part - part[~is_test].mean(0)) / part[~is_test].std(0) for part in (x, y))

    began = time.process_time()
    mean, std = METHODS[method](x[~is_test], y[~is_test], x[is_test], split)
    seconds = time.process_time() - began
    each = torch.distributions.Normal(mean, std)
    density = each.log_prob(y[is_test]).logsumexp(0) - math.log(len(mean) * unit)
    rank = each.cdf(y[is_test]).mean(0)
    return {
        "nll": -float(density.mean()),
        "rmse": unit * float((mean.mean(0) - y[is_test]).square().mean().sqrt()),
        "covered": float(((rank - 0.5).abs() < 0.475).float().mean()),
        "seconds": seconds,
    }


def row(method: str, path: Path, splits: int) -> list[object]:
    runs = [scored(method, path, split) for split in range(splits)]
    nll, rmse, covered, seconds = (np.array([run[name] for run in runs]) for name in runs[0])
    scores = spread(nll), spread(rmse), f"{covered.mean():.1%}", f"{np.median(seconds):.0f}"
    return [path.stem, MC_DROPOUT[path.stem], method, splits, *scores]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--splits", type=int, default=20)
    options = parser.parse_args()
    torch.set_num_threads(1)
    paths = [(options.folder / f"{name}.npz").resolve() for name in MC_DROPOUT]
    print_table(
        ["table", "MC dropout's NLL", "method", "splits", "NLL", "RMSE", "covered", "seconds"],
        (row(method, path, options.splits) for path in paths for method in options.methods),
    )


if __name__ == "__main__":
    main()
