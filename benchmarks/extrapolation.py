"""Intervals away from the data: ours, beside a Gaussian process and a dense ensemble.

DATA has concrete.npz, energy.npz, yacht.npz and wine.npz, each with `X` and `y`. A problem holds
out the middle or the top third of a column, or the line beyond a function's range. A tenth of the
other rows is held out too, to score near the data.
"""

import argparse
import dataclasses
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from sparse_sgld import Posterior, likelihoods, sample

from .results import Row, by_seed, resumable, store
from .scores import of_normals
from .timing import mlp

FUNCTIONS = {
    "sine": lambda x: torch.sin(2 * x),
    "cubic": lambda x: x**3 / 4,
    "bump": lambda x: torch.exp(-x * x),
    "sinc": lambda x: torch.sinc(x),
}
# How fast the intervals widen was chosen on the first set of columns and functions.
PROBLEMS = {
    "validation": ["concrete top 0", "concrete middle 3", "energy top 1", "energy middle 6",
                   "yacht middle 5", "yacht top 2", "wine top 1", "bump", "sinc",
                   "energy middle 1", "energy top 0", "concrete middle 7"],
    "test": ["concrete top 7", "concrete middle 0", "energy middle 0", "energy middle 2",
             "yacht top 5", "yacht middle 1", "wine top 10", "wine middle 7", "sine", "cubic"],
}  # fmt: skip
WIDTH, MEMBERS, STEPS = 128, 4, 6000
Rows = tuple[Tensor, Tensor]


def rows_of(data: Path, problem: str) -> tuple[Rows, Rows, Rows]:
    """Return standardised rows to train on, others near them, and those far away."""
    torch.manual_seed(0)
    if problem in FUNCTIONS:
        x = 8 * torch.rand(500, 1) - 4
        y, is_far = FUNCTIONS[problem](x) + 0.1 * torch.randn(500, 1), x[:, 0].abs() > 2
    else:
        name, third, column = problem.split()
        x, y = (torch.tensor(np.load(data / f"{name}.npz")[part]).float() for part in "Xy")
        place = x[:, int(column)].argsort(stable=True).argsort() * 3 // len(x)
        y, is_far = y[:, None], place == (1 if third == "middle" else 2)
    is_near = ~is_far & (torch.rand(len(x)) < 0.1)
    known = ~(is_far | is_near)
    x, y = ((z - z[known].mean(0)) / z[known].std(0).clamp(min=1e-6) for z in (x, y))
    return (x[known], y[known]), (x[is_near], y[is_near]), (x[is_far], y[is_far])


def _of_posterior(posterior: Posterior, x: Tensor, y: Tensor) -> Row:
    _, lower, upper, _ = posterior.predict_interval(x)
    coverage = 100 * float(((lower <= y) & (y <= upper)).float().mean())
    return {"NLL": -float(posterior.log_likelihood(x, y).mean()), "coverage": coverage}


def _of_mixture(y: Tensor, means: Tensor, noise: Tensor) -> Row:
    return of_normals(y, means.detach(), means.detach(), noise.detach(), noise.detach())


def _process(known: Rows, *scored: Rows) -> list[Row]:
    """BoTorch's default: a squared exponential kernel with a length for each column."""
    from botorch import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(*(z.double() for z in known), input_transform=Normalize(known[0].shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    found = [(y, model.posterior(x.double(), observation_noise=True)) for x, y in scored]
    return [_of_mixture(y, each.mean[None], each.variance[None].sqrt()) for y, each in found]


def _ensemble(known: Rows, *scored: Rows) -> list[Row]:
    members = [
        (mlp(known[0].shape[1], WIDTH, WIDTH, 1), likelihoods.Gaussian()) for _ in range(MEMBERS)
    ]
    for model, loss in members:
        optimizer = torch.optim.AdamW(
            nn.ModuleList([model, loss]).parameters(), 0.01, weight_decay=0.1
        )
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS // MEMBERS)
        for rows in torch.randint(len(known[0]), (STEPS // MEMBERS, 64)):
            optimizer.zero_grad()
            loss(model(known[0][rows]), known[1][rows]).backward()
            optimizer.step()
            scheduler.step()
    noise = torch.stack([loss.log_std.exp() for _, loss in members]).view(-1, 1, 1)
    return [
        _of_mixture(y, torch.stack([model(x) for model, _ in members]), noise) for x, y in scored
    ]


def _by_method(found: dict[str, list[Row]]) -> dict[str, Row]:
    return {
        method: {"coverage": far["coverage"], "NLL": far["NLL"], "NLL near the data": near["NLL"]}
        for method, (near, far) in found.items()
    }


@resumable
def ours(data: Path, problem: str, seed: int) -> dict[str, Row]:
    known, *scored = rows_of(data, problem)
    torch.manual_seed(seed)
    posterior = sample(mlp(known[0].shape[1], WIDTH, WIDTH, 1), known, 0.1, steps=STEPS, seed=seed)
    found = {"`sample`": [_of_posterior(posterior, *rows) for rows in scored]}
    held = posterior._samples
    held.items = [dataclasses.replace(each, moments=None) for each in held.items]
    found["its samples alone"] = [_of_posterior(posterior, *rows) for rows in scored]
    return _by_method(found)


@partial(resumable, of_a_rival=True)
def rivals(data: Path, problem: str, seed: int) -> dict[str, Row]:
    rows = rows_of(data, problem)
    torch.manual_seed(seed)
    return _by_method({"Gaussian process": _process(*rows), "dense ensemble": _ensemble(*rows)})


def figures(data: Path, problem: str, seed: int) -> dict[str, Row]:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    return ours(data, problem, seed) | rivals(data, problem, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data, problems = parser.parse_args().data.resolve(), PROBLEMS["test"]
    with ProcessPoolExecutor(2) as pool:
        jobs = {x: [pool.submit(figures, data, x, seed) for seed in range(3)] for x in problems}
    rows = []
    for method in jobs[problems[0]][0].result():
        own = [by_seed([job.result()[method] for job in jobs[x]]) for x in problems]
        columns = {name: np.array([row[name] for row in own]) for name in own[0]}
        summary = {
            "mean coverage": columns["coverage"].mean(0).tolist(),
            "median NLL": np.median(columns["NLL"], 0).tolist(),
            "mean NLL near the data": columns["NLL near the data"].mean(0).tolist(),
        }
        pairs = zip(["all", *problems], [summary, *own], strict=True)
        rows += [{"problem": problem, "method": method, **row} for problem, row in pairs]
    store("extrapolation", rows)


if __name__ == "__main__":
    main()
