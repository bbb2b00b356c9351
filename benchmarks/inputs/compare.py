"""What each method selects, and how well it predicts, over several data sets of a problem."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..results import print_table, resumable, spread
from .methods import METHODS, Answer
from .problems import SHUFFLED, SIMULATED, TABLES, Problem, table

Scores = dict[str, float]


def _scores(problem: Problem, answer: Answer) -> Scores:
    truth, (mean, interval, inclusion, path) = problem.y_test, answer
    scores = {"RMSE": np.mean((mean - truth) ** 2) ** 0.5}
    if path is not None:  # with hindsight: no way to choose the penalty could do better
        scores["least RMSE"] = np.mean((path - truth) ** 2, 1).min() ** 0.5
    if interval is not None:
        scores["covered (%)"] = 100 * np.mean((interval[:, 0] <= truth) & (truth <= interval[:, 1]))
    if inclusion is not None:
        true, false = np.split(inclusion.astype(float), [problem.true])
        scores |= {"true": (true > 0.5).sum(), "false": (false > 0.5).sum()}
        scores |= {"likeliest false": false.max(initial=0)}
        if np.array_equal(*problem.X.T[:2]):
            scores |= {"both copies": true[:2].sum(), "lesser copy": true[:2].min()}
    return {name: float(value) for name, value in scores.items()}


@resumable
def on_simulation(name: str, method: str, seed: int) -> Scores:
    problem = SIMULATED[name](seed)
    return _scores(problem, METHODS[method](problem))


@resumable
def on_table(path: Path, shuffled: int, method: str, split: int) -> Scores:
    problem = table(path, split, shuffled)
    return _scores(problem, METHODS[method](problem))


def _runs(name: str, options: argparse.Namespace) -> Iterator[tuple[str, list[Scores]]]:
    seeds, path = range(options.data_sets), options.folder / f"{name}.npz"
    for method in options.methods:
        if name in SIMULATED:
            yield method, [on_simulation(name, method, seed) for seed in seeds]
            continue
        yield method, [on_table(path, SHUFFLED, method, split) for split in seeds]
        if method == "network":
            yield "network, none added", [on_table(path, 0, method, split) for split in seeds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", choices=[*SIMULATED, *TABLES])
    usual = [method for method in METHODS if method != "lassonet_cv"]
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=usual)
    parser.add_argument("--data-sets", type=int, default=10)
    parser.add_argument("--folder", type=Path, default="data", help="with the tables' files")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.problems:
        results = dict(_runs(name, options))
        columns = list(dict.fromkeys(column for runs in results.values() for column in runs[0]))
        rows = (
            [method, *(spread(run[c] for run in runs) if c in runs[0] else "" for c in columns)]
            for method, runs in results.items()
        )
        print_table([name, *columns], rows)


if __name__ == "__main__":
    main()
