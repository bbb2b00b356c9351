"""This checkout against another commit, in turns: start-up, the step, sparse layers, estimators."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from sparse_sgld import SparseSGLD, datasets, to_sparse
from sparse_sgld.models import LeNet5

from . import ROOT
from .large import optimizer_for, task
from .results import print_table
from .timing import milliseconds, mlp, phases, ratio, seconds

Work = Callable[[], object]


def _all_of(*works: Work) -> Work:
    return lambda: [work() for work in works]


def first_step() -> Work:
    layer = torch.nn.Linear(50, 50)
    layer(torch.ones(50)).sum().backward()
    return optimizer_for(layer, 10).step


def fit(logistic: bool, n: int, p: int, correlation: float = 0, **options: object) -> Work:
    from sparse_sgld.regression import SpikeSlabClassifier, SpikeSlabRegressor

    simulate = datasets.simulate_logistic if logistic else datasets.simulate_linear
    X, y, _ = simulate(n, p, correlation=correlation, magnitude=(0.5, 1), seed=0)
    kind, seeds = SpikeSlabClassifier if logistic else SpikeSlabRegressor, iter(range(100))
    return lambda: kind(random_state=next(seeds), **options).fit(np.asarray(X), np.asarray(y))


def large_step(fall: int) -> Work:
    model, loss = task("transformer")
    loss(model).backward()
    return optimizer_for(model, fall).step


def iterations(model: torch.nn.Module, x: torch.Tensor, count: int, **options: object) -> Work:
    sampler = SparseSGLD(model.parameters(), 1e-3, 60_000, density_steps=0, **options)
    if "screen" in options:
        sampler.use_sparse_kernels(model)
    return _all_of(*[*phases(model, sampler, x).values()] * count)


def sparse_training(density: float, batch: int) -> Work:
    model, x = mlp(784, 4096, 4096, 10), torch.randn(batch, 784)
    return iterations(model, x, 10, density=density, screen=0.002)


def sparse_inference() -> Work:
    model, x = mlp(784, 4096, 4096, 10), torch.randn(128, 784)
    SparseSGLD(model.parameters(), 0, 1, density=0.01, density_steps=0)
    return _all_of(*[partial(to_sparse(model), x)] * 30)


ONE_PERCENT = {"density": 0.01, "momentum": 0.9, "precondition": True}
# A case whose name starts with "first" gets a new process for each round.
CASES: dict[str, Callable[[], Work]] = {
    "first step": first_step,
    "first fit, linear": partial(fit, False, 100, 20),
    "first fit, logistic": partial(fit, True, 100, 20),
    "100 iterations, tiny MLP at 20%": lambda: iterations(
        mlp(20, 32, 32, 10), torch.randn(32, 20), 100, **ONE_PERCENT | {"density": 0.2}
    ),
    "10 iterations, LeNet-5 at 1%": lambda: iterations(
        LeNet5(), torch.randn(100, 1, 28, 28), 10, **ONE_PERCENT
    ),
    "step, 25M weights, dense": partial(large_step, 10**6),
    "step, 25M weights, falling": partial(large_step, 200),
    "10 iterations, sparse training at 1%": partial(sparse_training, 0.01, 128),
    "10 iterations, sparse training at 5%": partial(sparse_training, 0.05, 128),
    "10 iterations, sparse training at 1%, batch 512": partial(sparse_training, 0.01, 512),
    "30 batches, sparse inference at 1%": sparse_inference,
    "fit, linear, 100 × 20": partial(fit, False, 100, 20, prior="learn"),
    "fit, linear, 500 × 1,000, correlated": partial(fit, False, 500, 1000, 0.9, prior="learn"),
    "fit, linear, 2,500 × 5,000": partial(fit, False, 2500, 5000),
    "fit, logistic, 100 × 20": partial(fit, True, 100, 20, prior="learn"),
    "fit, logistic, 500 × 1,000, correlated": partial(fit, True, 500, 1000, 0.9, prior="learn"),
    "fit, logistic, 2,500 × 5,000": partial(fit, True, 2500, 5000),
    "fit, Algorithm 2, 500 × 1,000": partial(fit, False, 500, 1000, method="async"),
}


def serve(case: str) -> None:
    """Run a case once for each line of input, and print its seconds."""
    torch.manual_seed(0)
    work = CASES[case]()
    for _ in sys.stdin:
        print(seconds(work), flush=True)


def timings(folder: Path, case: str) -> Iterator[float]:
    """Yield the seconds of round after round, with the package that is in `folder`."""
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.beside", "--serve", case]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    environment = os.environ | {"PYTHONPATH": str(ROOT)}  # behind the working folder
    while True:
        with subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes) as worker:
            while True:
                print(file=worker.stdin, flush=True)
                yield float(worker.stdout.readline())
                if case.startswith("first"):
                    break


def race(other: Path, case: str) -> list[str]:
    rounds, sides = (
        3 if case.startswith("first") else 9,
        (timings(ROOT, case), timings(other, case)),
    )
    times = [[next(side) for side in sides] for _ in range(1 + rounds)]
    ours, theirs = map(list, zip(*times[1:], strict=True))  # the first round fills caches
    return [case, milliseconds(ours), milliseconds(theirs), f"{ratio(ours, theirs):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.serve)
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "package.tar"
        command = ["git", "archive", "-o", archive, options.commit, "sparse_sgld"]
        subprocess.run(command, cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        rows = (race(Path(folder), case) for case in CASES if options.only in case)
        print_table(["", "this checkout (ms)", f"{options.commit} (ms)", "ratio"], rows)


if __name__ == "__main__":
    main()
