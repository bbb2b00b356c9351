"""Measuring whether a small classifier should run cold or warm, on rows that are held out."""

import itertools
from typing import Any, NamedTuple

import torch
from torch.utils._pytree import tree_map

from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.tensors import Specs, is_perceptron
from sparse_sgld.likelihoods import has_classes

from .batches import Batches, Rows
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
    return has_classes(task.reader) and is_perceptron(specs) and is_small and not is_given


def split(task: Task) -> Split | None:
    """Return None if the batches cannot be joined."""
    batches = list(itertools.islice(task.batches.loader, task.num_data))
    try:
        rows = Rows(tree_map(lambda *parts: torch.cat(parts), *batches))
    except (RuntimeError, TypeError, ValueError):  # they differ in length, or hold other things
        return None
    order, cut = torch.randperm(rows.count, device="cpu"), int(RECIPE.held_out * rows.count)
    parts = (Rows(rows.at(some)) for some in (order[cut:], order[:cut]))
    return Split(*(Batches(part, task.batches.like) for part in parts)) if cut else None


@torch.no_grad()
def choice(task: Task, split: Split) -> tuple[float, str]:
    """Return a temperature and the reason for it, once the model has run cold on the other rows.

    It is overconfident in so far as softer probabilities would fit the held-out rows better.
    """
    task.model.eval()
    calls = (task.call(split.held.moved(batch)) for batch in split.held.loader)
    pairs = [task.outputs_and_targets(call) for call in calls]
    losses = [
        -float(torch.cat([task.reader.tempered_log_density(*pair, x) for pair in pairs]).mean())
        for x in POWERS
    ]
    is_warm = losses[0] > RECIPE.overconfident * min(losses)
    reason = (
        f"They ran {'warm' if is_warm else 'cold'}, since on held-out rows a cold network had an "
        f"NLL of {losses[0]:.3g}, and at best {min(losses):.3g} with softer probabilities. Give a "
        "temperature to choose yourself."
    )
    if losses[0] > RECIPE.very_overconfident * min(losses):
        return 1.0, reason
    return RECIPE.warmed_temperature if is_warm else RECIPE.cold_temperature, reason
