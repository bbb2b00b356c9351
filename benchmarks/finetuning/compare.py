"""Accuracy and NLL of `SparseSGLD.finetune` and its rivals, whose `lr` is tuned."""

import argparse
import functools
import math
from pathlib import Path

import torch
from scipy.optimize import minimize_scalar
from sklearn.metrics import roc_auc_score
from torch import Tensor

from benchmarks.results import print_table, resumable, spread

from . import tasks
from .methods import MEMBERS, METHODS, Predictions, together

SEEDS, LR_FACTOR = 3, 2.5
ENSEMBLE = "three LoRAs"

load = functools.cache(tasks.load)
Job = tuple[str, str, int]  # a task's name, the folder of the texts, and the steps


def task_of(job: Job) -> tasks.Task:
    return load(job[0], Path(job[1]))


@resumable
def finetuned(job: Job, method: str, lr: float | None, seed: int) -> Predictions:
    task = task_of(job)
    torch.manual_seed(seed)
    return METHODS[method][0](task, job[2], lr)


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


def scores(job: Job, predictions: Predictions) -> list[float]:
    """Return accuracy, NLL, NLL after temperature scaling, and any AUROC before and after it."""
    logits, y = predictions["test"], labels(job, "test")
    scale = best_scale(predictions["validation"], labels(job, "validation"))
    found = [100 * float((averaged(logits).argmax(1) == y).double().mean())]
    found += [nll(logits, y), nll(logits, y, scale)]
    for own in (1, scale) if "unfamiliar" in predictions else ():
        both = averaged(torch.cat([logits, predictions["unfamiliar"]], 1), own)
        entropy = -(both.exp() * both).sum(1)
        found.append(float(roc_auc_score(torch.arange(len(both)) >= len(y), entropy)))
    return found


def row(job: Job, method: str) -> list[str]:
    """The members of an ensemble share the steps. Only LoRA is tuned on longer runs than theirs."""
    members, each = (MEMBERS, "LoRA") if method == ENSEMBLE else (1, method)
    own = job[0], job[1], job[2] // members
    lr = tuned_lr(job if method == "LoRA" else (job[0], job[1], job[2] // MEMBERS), each)
    runs = [
        scores(job, together([finetuned(own, each, lr, seed + i) for i in range(members)]))
        for seed in range(0, SEEDS * members, members)
    ]
    columns = enumerate(zip(*runs, strict=True))
    return [job[0], method, str(lr or ""), *(spread(x, 3 if i else 1) for i, x in columns)]


def main() -> None:
    names = [ENSEMBLE, *METHODS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="with trec.npz, sst2.npz and clinc.npz")
    parser.add_argument("--tasks", nargs="+", default=["trec", "sst2", "clinc", "fashion"])
    parser.add_argument("--methods", nargs="+", default=names, choices=names)
    parser.add_argument("--steps", type=int, default=375, help="the default is three epochs")
    options = parser.parse_args()
    torch.set_flush_denormal(True)
    header = ["task", "method", "lr", "accuracy", "NLL", "NLL, scaled", "AUROC", "AUROC, scaled"]
    rows = (
        row((t, options.folder, options.steps), m) for m in options.methods for t in options.tasks
    )
    print_table(header, rows)


if __name__ == "__main__":
    main()
