"""Measuring whether a small classifier should run cold or warm, on rows that are held out."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.tensors import Specs, is_perceptron
from sparse_sgld.likelihoods import has_classes
from sparse_sgld.posterior.summaries import classes_last, shares_of

from .batches import Batches
from .task import Task

POWERS = [2 ** (-exponent / 2) for exponent in range(13)]  # by which the logits are scaled
FEWEST_ROWS = 20


class Split(NamedTuple):
    rest: Batches
    held: Batches


def is_open(task: Task, specs: Specs, options: dict[str, Any]) -> bool:
    """Say whether the choice is ours, for a model and rows of the kind that can gain by warmth."""
    is_small = FEWEST_ROWS <= task.num_data <= RECIPE.most_rows_to_warm
    is_given = options.keys() & {"temperature", "slab_precision", "weight_decay", "units"}
    return (
        task.own_loss is None
        and has_classes(task.reader)
        and is_perceptron(specs)
        and is_small
        and not is_given
    )


def split(task: Task) -> Split | None:
    """Return None if there are no validation rows, and the others cannot be split."""
    if task.held_out is not None:
        return Split(task.batches, task.held_out)
    parts = task.batches.split(int(RECIPE.held_out * task.num_data), task.num_data)
    return None if parts is None else Split(*parts)


@torch.no_grad()
def choice(task: Task, split: Split) -> tuple[dict[str, float], str]:
    """Return options and the reason for them, once the model has run cold on the other rows.

    It is overconfident in so far as softer probabilities would fit the held-out rows better.
    """
    task.model.eval()
    pairs = [task.outputs_and_targets(task.call(batch)) for batch in split.held]
    losses = [
        -float(torch.cat([task.reader.tempered_log_density(*pair, x) for pair in pairs]).mean())
        for x in POWERS
    ]
    cold, best = losses[0], min(losses)
    if cold <= RECIPE.overconfident * best:
        reason = "They ran cold, since a cold network was not overconfident on held-out rows."
        return {"temperature": RECIPE.cold_temperature}, reason
    reason = "They ran warm, since a cold network was overconfident on held-out rows."
    if best > RECIPE.mostly_noise * _entropy_of_labels(task, pairs):
        reason += " The labels are mostly noise, so the prior was narrow."
        return {"temperature": 1.0, "slab_precision": RECIPE.narrow_slab}, reason
    is_very = cold > RECIPE.very_overconfident * best
    return {"temperature": 1.0 if is_very else RECIPE.warmed_temperature}, reason


def _entropy_of_labels(task: Task, pairs: list[tuple[Tensor, Tensor]]) -> float:
    """Return a row's NLL under the best constant prediction."""
    shapes = [classes_last(task.reader, task.reader.probabilities(output)) for output, _ in pairs]
    labels = torch.cat(
        [shares_of(task.reader, y, x).cpu() for (_, y), x in zip(pairs, shapes, strict=True)]
    )
    counts = labels[labels >= 0].bincount() if labels.dim() == 1 else labels.sum(0)
    return -float(counts.xlogy(counts / counts.sum()).sum()) / sum(len(y) for _, y in pairs)
