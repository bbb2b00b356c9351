"""Accuracy and NLL of `SparseSGLD.finetune` and of LoRA, whose `lr` is tuned."""

import argparse
import functools
import math
from pathlib import Path

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from benchmarks.results import Row, by_seed, resumable, store

from . import tasks
from .methods import METHODS, Predictions

SEEDS, LR_FACTOR = 3, 2.5
TASKS = "trec", "sst2", "clinc", "fashion"

load = functools.cache(tasks.load)
Job = tuple[str, str, int]  # a task's name, the folder of the texts, and the steps


def task_of(job: Job) -> tasks.Task:
    return load(job[0], Path(job[1]))


def _run(job: Job, method: str, lr: float | None, seed: int) -> Predictions:
    task = task_of(job)
    torch.manual_seed(seed)
    return METHODS[method][0](task, job[2], lr)


_of_ours, _of_rival = resumable(_run), resumable(_run, of_a_rival=True)


def finetuned(job: Job, method: str, lr: float | None, seed: int) -> Predictions:
    return (_of_rival if method == "LoRA" else _of_ours)(job, method, lr, seed)


def averaged(logits: Tensor, scale: float = 1) -> Tensor:
    """Return the log of the members' mean probabilities, given a scale of their logits."""
    return (scale * logits.double()).log_softmax(2).logsumexp(0) - math.log(len(logits))


def nll(logits: Tensor, y: Tensor, scale: float = 1) -> float:
    return float(torch.nn.functional.nll_loss(averaged(logits, scale), y).nan_to_num(1e9))


def best_scale(logits: Tensor, y: Tensor) -> float:
    return float(minimize_scalar(lambda scale: nll(logits, y, scale), bounds=(0.05, 5)).x)


def labels(job: Job, rows: str) -> Tensor:
    return torch.cat([y for _, y in task_of(job).scored[rows].by_length()])


def tuned_lr(job: Job, method: str) -> float | None:
    """Walk a grid until both neighbours have a worse validation NLL, at the best scale."""
    first, y = METHODS[method][1], labels(job, "validation")
    if first is None:
        return None

    def lr_at(place: int) -> float:
        return float(f"{first * LR_FACTOR**place:.2g}")

    def loss(place: int) -> float:
        logits = finetuned(job, method, lr_at(place), 0)["validation"]
        return nll(logits, y, best_scale(logits, y))

    place = 0
    for direction in (1, -1):
        while loss(place + direction) < loss(place):
            place += direction
    return lr_at(place)


def scores(job: Job, predictions: Predictions) -> Row:
    logits, y = predictions["test"], labels(job, "test")
    scale = best_scale(predictions["validation"], labels(job, "validation"))
    accuracy = 100 * float((averaged(logits).argmax(1) == y).double().mean())
    return {"accuracy": accuracy, "NLL": nll(logits, y), "NLL, scaled": nll(logits, y, scale)}


def row(job: Job, method: str) -> Row:
    lr = tuned_lr(job, method)
    runs = [scores(job, finetuned(job, method, lr, seed)) for seed in range(SEEDS)]
    print(job[0], method, lr, runs, flush=True)
    return {"task": job[0], "method": method, "lr": lr, **by_seed(runs)}


def mean_of(rows: list[Row], method: str) -> Row:
    own = [each for each in rows if each["method"] == method]
    names = "accuracy", "NLL", "NLL, scaled"
    means = {name: torch.tensor([each[name] for each in own]).mean(0).tolist() for name in names}
    return {"task": "mean", "method": method, **means}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="with trec.npz, sst2.npz and clinc.npz")
    parser.add_argument("--steps", type=int, default=375, help="the default is three epochs")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    rows = [row((task, options.folder, options.steps), x) for x in METHODS for task in TASKS]
    rows.sort(key=lambda each: TASKS.index(each["task"]))
    store("finetuning", [*rows, *(mean_of(rows, method) for method in METHODS)])


if __name__ == "__main__":
    main()
