"""`sample` after a script's own training, untuned and at 10%, beside other ways to uncertainty.

DATA has classification tables as classes/*.npz, each with `X` and `y`, and concrete.npz. Seconds
are those of one thread, after the script has run.
"""

import argparse
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

from sparse_sgld import Posterior, sample, to_sparse

from . import scores
from .data import Scored
from .results import Row, by_seed, resumable, store
from .trained import rivals
from .trained.scripts import Problem, problem_of, trained

DENSITY, SEEDS, OURS = 0.1, range(3), ("`sample`", "one of its samples")


def figures_of_posterior(posterior: Posterior, problem: Problem) -> Row:
    (x, y), far = problem.scored, problem.unfamiliar
    with tempfile.TemporaryDirectory() as folder:
        posterior.save(path := Path(folder) / "posterior")
        size = {"kB": path.stat().st_size / 1000}
    if not problem.is_regression:
        found = scores.of_posterior(posterior, Scored(x, y, far, problem.shifted))
        return {name: value for name, value in found.items() if " of " not in name} | size
    (mean, lower, upper, _), module = posterior.predict_interval(x), posterior.to_module()
    return size | scores.aurocs({"x": module(x)["std"], "far": module(far)["std"]}) | {
        "RMSE": float((mean - y).square().mean().sqrt()),
        "NLL": -float(posterior.log_likelihood(x, y).mean()),
        "coverage": 100 * float(((lower <= y) & (y <= upper)).float().mean()),
    }  # fmt: skip


@resumable
def sampled(task: str, seed: int, part: str) -> dict[str, Row]:
    problem, model = problem_of(task, seed, part), trained(task, seed, part)[0]
    loader = DataLoader(TensorDataset(problem.x, problem.y), problem.batch_size, shuffle=True)
    start = time.process_time()
    posterior = sample(model, loader, DENSITY, seed=seed, progress=False)
    seconds = {"seconds": time.process_time() - start}
    found = posterior, posterior.select(samples=1)
    return {
        name: figures_of_posterior(own, problem)
        | seconds
        | rivals.time_to_predict(to_sparse(own.to_module()), problem, model)
        for name, own in zip(OURS, found, strict=True)
    }


def figures_of(task: str, seed: int, part: str) -> dict[str, Row]:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    found = {method: rivals.figures(method, task, seed, part) for method in rivals.METHODS}
    return found | sampled(task, seed, part)


def averaged(runs: list[Row]) -> Row:
    """Return the mean, for each seed, of the figures that all of these have."""
    shared = (name for name in runs[0] if all(name in run for run in runs))
    return {name: np.mean([run[name] for run in runs], 0).tolist() for name in shared}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    tables = {path.stem: str(path) for path in sorted(options.data.resolve().glob("classes/*.npz"))}
    others = {"Adadelta": "Adadelta", "ResNet": "ResNet", "GPT": "GPT"}
    others["regression"] = str(options.data.resolve() / "concrete.npz")
    with ProcessPoolExecutor(options.jobs) as pool:
        jobs = {
            (name, seed): pool.submit(figures_of, task, seed, "test")
            for (name, task), seed in product((others | tables).items(), SEEDS)
        }
    rows = []
    for method in (*rivals.METHODS, *OURS):
        own = {
            x: by_seed([jobs[x, seed].result()[method] for seed in SEEDS]) for x in tables | others
        }
        own["tables"] = averaged([own[name] for name in tables])
        own["classifiers"] = averaged([own[x] for x in ("tables", *others) if x != "regression"])
        own["mean"] = averaged([own[name] for name in ("tables", *others)])
        rows += [{"task": name, "method": method, **figures} for name, figures in own.items()]
    order = ["mean", "classifiers", "tables", *others, *tables]
    store("after", sorted(rows, key=lambda row: order.index(row["task"])))


if __name__ == "__main__":
    main()
