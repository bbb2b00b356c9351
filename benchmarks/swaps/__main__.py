"""Runs each script as written, as four dense networks, and swapped, on one thread each.

DATA has tables of classes as classes/*.npz, each with `X` and `y`. Each dense network takes all of
the script's steps, and the three ensembles are made of six such networks.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import nn

from benchmarks import detectors, scores
from benchmarks.results import Row, by_seed, resumable, store
from sparse_sgld._calling.recorder import Recorder
from sparse_sgld.optim.status import Status
from sparse_sgld.posterior.collector import Collector

from . import running

SCRIPTS = (
    "scheduled", "convolutions", "beginner", "with_skorch", "recurrent", "resnet", "pretrained",
    "gpt", "lora",
)  # fmt: skip
REGRESSIONS = "regression", "autoencoder", "recommender"
IMAGES = "scheduled", "convolutions", "beginner", "with_skorch", "recurrent", "resnet", "pretrained"
SEEDS, MEMBERS = range(3), 4
Task = tuple[str, ...]  # a script and its flags


@contextmanager
def timing_of_moments() -> Iterator[list[float]]:
    """Give a list that grows by the seconds of each call that records batches or gathers."""
    spent: list[float] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> None:
            start = time.perf_counter()
            function(*arguments)
            spent.append(time.perf_counter() - start)

        return wrapper

    with ExitStack() as stack:
        for kind, name in ((Recorder, "__call__"), (Recorder, "keep"), (Collector, "gather")):
            stack.enter_context(mock.patch.object(kind, name, timed(getattr(kind, name))))
        yield spent


def swapped(task: Task, seed: int, *flags: str) -> Row:
    with timing_of_moments() as spent:
        report = running.report_of(task[0], seed, "--swap", *task[1:], *flags)
    posterior, status = report.posterior, Status(report.posterior._collector.sampler)
    with tempfile.TemporaryDirectory() as folder:
        posterior.save(path := Path(folder) / "posterior", frozen=False)
        size = path.stat().st_size / 1000
    tensors = posterior.state_dict()["tensors"]
    return report.figures | scores.of_posterior(posterior, report.scored) | {
        "cycles": status.plan.count,
        "cycles that fit": status.workload.fitting_count(status.plan),
        "kB": size,
        "moments' kB": sum(x.nbytes for name, x in tensors.items() if "moments/" in name) / 1000,
        "moments' time (%)": 100 * sum(spent) / report.figures["seconds"],
    }  # fmt: skip


def dense(task: Task, seed: int, members: int) -> Row:
    runs = [running.dense(task[0], each, *task[1:]) for each in range(seed, seed + members)]
    outputs = {name: torch.stack([x["outputs"][name] for x in runs]) for name in runs[0]["outputs"]}
    return scores.of_outputs(runs[0]["y"], outputs) | (runs[0]["figures"] if members == 1 else {})


def detected(task: Task, seed: int) -> dict[str, Row]:
    """Return the AUROCs of the other detectors, on the dense network."""
    run = running.dense(task[0], seed, *task[1:])
    features, labels = run["features"], run["labels"].flatten()
    known, found = features["known"].flatten(0, -2), {}
    head = nn.Linear(*reversed(run["head"]["weight"].shape), bias="bias" in run["head"])
    head.load_state_dict(run["head"])
    laplace, are_tokens = detectors.fitted_laplace(head, known, labels), run["labels"].dim() > 1
    ways = {
        "Mahalanobis": lambda x: detectors.mahalanobis(known, labels, x),
        "nearest neighbours": lambda x: detectors.nearest_neighbours(known, labels, x),
        "laplace-torch": lambda x: scores.doubt(
            detectors.laplace_probabilities(laplace, x, are_tokens)
        ),
    }
    for name, way in ways.items():
        sets = {x: features[x] for x in ("x", "far", "unseen") if x in features}
        found[name] = scores.aurocs(
            {x: way(a.flatten(0, -2)).view(len(a), -1) for x, a in sets.items()}
        )
    return found


kept_swapped, kept_detected = resumable(swapped), resumable(detected, of_a_rival=True)


def runs_of(task: Task, seed: int, are_cycles_tried: bool) -> dict[str, Row]:
    torch.set_num_threads(1)
    found = {"as written": dense(task, seed, 1), "swapped": kept_swapped(task, seed)}
    if found["swapped"]["cycles"] > 1:
        found["with `cycles=1`"] = kept_swapped(task, seed, "--cycles", "1")
    elif are_cycles_tried and (count := found["swapped"]["cycles that fit"]) > 1:
        found[f"with `cycles={count}`"] = kept_swapped(task, seed, "--cycles", str(count))
    found["four dense"] = dense(task, seed, MEMBERS)
    return found | (kept_detected(task, seed) if "NLL" in found["swapped"] else {})


def means_over(tasks: dict[str, dict[str, Row]], group: str) -> Iterator[Row]:
    """Yield each method's mean figures over some classifiers, with one cycle."""
    one_cycle = [runs.get("with `cycles=1`", runs["swapped"]) for runs in tasks.values()]
    usual = "NLL", "shifted NLL", "far AUROC", "unseen AUROC"
    methods = {
        "the script": ([x["as written"] for x in tasks.values()], "{}"),
        "four dense networks": ([x["four dense"] for x in tasks.values()], "{}"),
        "one cycle, the samples alone": (one_cycle, "{} of the samples alone"),
        "one cycle": (one_cycle, "{}"),
        "`novelty` of one sample": (one_cycle, "{} of novelty"),
    }
    for name in ("Mahalanobis", "nearest neighbours", "laplace-torch"):
        methods[name] = [x[name] for x in tasks.values()], "{}"
    for method, (runs, form) in methods.items():
        columns = {x: [run[form.format(x)] for run in runs if form.format(x) in run] for x in usual}
        means = {name: np.mean(values, 0).tolist() for name, values in columns.items() if values}
        yield {"tasks": group, "method": method, **means}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--regressions", action="store_true", help="in place of the classifiers")
    options = parser.parse_args()
    paths = sorted(options.data.resolve().glob("classes/*.npz"))
    tables: dict[str, Task] = {x.stem: ("table", "--table", str(x)) for x in paths}
    tables["texture, wide"] = (*tables["texture"], "--width", "1024")
    tasks = {script: (script,) for script in SCRIPTS} | tables
    tasks = {script: (script,) for script in REGRESSIONS} if options.regressions else tasks
    with ProcessPoolExecutor(options.jobs) as pool:
        jobs = {
            name: [pool.submit(runs_of, task, seed, name not in tables) for seed in SEEDS]
            for name, task in tasks.items()
        }
    found = {
        name: {run: by_seed([job.result()[run] for job in own]) for run in own[0].result()}
        for name, own in jobs.items()
    }
    rows = [{"script": x, "run": run, **row} for x in found for run, row in found[x].items()]
    store("swapped_regressions" if options.regressions else "swaps", rows)
    if options.regressions:
        return
    groups = {"all": found, "images": IMAGES, "tables": tables, "text": ("gpt", "lora")}
    store("doubt", [row for x in groups for row in means_over({y: found[y] for y in groups[x]}, x)])


if __name__ == "__main__":
    main()
