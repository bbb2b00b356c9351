"""`sample` after a script's own training, untuned and at 10%, beside other ways to uncertainty.

DATA has classification tables as classes/*.npz, each with `X` and `y`, and concrete.npz. Seconds
are those of one thread, after the script has run and with prediction.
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

from sparse_sgld import sample

from .results import Row, by_seed, resumable, store
from .trained import rivals
from .trained.scripts import problem_of, trained

DENSITY, SEEDS, OURS = 0.1, range(3), "`sample`"


@resumable
def sampled(task: str, seed: int, part: str) -> Row:
    problem, model = problem_of(task, seed, part), trained(task, seed, part)[0]
    loader = DataLoader(TensorDataset(problem.x, problem.y), problem.batch_size, shuffle=True)
    start = time.process_time()
    posterior = sample(model, loader, DENSITY, seed=seed, progress=False)
    outputs = posterior.predict(problem.scored[0]), posterior.predict(problem.unfamiliar)
    seconds, noise = time.process_time() - start, None
    with tempfile.TemporaryDirectory() as folder:
        posterior.save(path := Path(folder) / "posterior")
        size = path.stat().st_size / 1000
    if problem.is_regression:
        stored = posterior.state_dict()["tensors"]
        noise = stored["values/likelihood:log_std"][stored["which/likelihood:log_std"]]
        noise = (noise.exp().view(-1, 1, 1),) * 2
    figures = rivals.scored(problem, rivals.Prediction(*outputs, 0, noise))
    return figures | {"kB": size, "seconds": seconds}


def figures_of(task: str, seed: int, part: str) -> dict[str, Row]:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    found = {method: rivals.figures(method, task, seed, part) for method in rivals.METHODS}
    return found | {OURS: sampled(task, seed, part)}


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
    for method in (*rivals.METHODS, OURS):
        own = {
            x: by_seed([jobs[x, seed].result()[method] for seed in SEEDS]) for x in tables | others
        }
        own["tables"] = averaged([own[name] for name in tables])
        own["mean"] = averaged([own[name] for name in ("tables", *others)])
        rows += [{"task": name, "method": method, **figures} for name, figures in own.items()]
    order = ["mean", "tables", *others, *tables]
    store("after", sorted(rows, key=lambda row: order.index(row["task"])))


if __name__ == "__main__":
    main()
