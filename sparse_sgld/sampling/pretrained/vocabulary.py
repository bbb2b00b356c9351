"""Finding the embeddings that know more words than the data hold. Pruning would erase those."""

import itertools
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._calling import taps
from sparse_sgld.sampling.batches import MOST_CHECKED
from sparse_sgld.sampling.task import Task

UNREACHED = 0.02  # the share of its rows beyond which an embedding has come from other data


@torch.no_grad()
def vocabularies(task: Task) -> list[Tensor]:
    """Return their weights, unless no other matrix would be left to prune."""
    layers = {
        name: layer
        for name, layer in task.model.named_modules()
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.weight.requires_grad
    }
    reached = {
        x.weight: torch.zeros_like(x.weight[:, 0], dtype=torch.bool) for x in layers.values()
    }
    calls, last = 0, None

    def note(layer: Any, args: tuple[Any, ...], _: Any) -> None:
        nonlocal calls
        if args and isinstance(args[0], Tensor) and not args[0].is_floating_point():
            rows = args[0].flatten().long().clamp(0, len(layer.weight) - 1)
            used.add(layer.weight)
            reached[layer.weight][rows] = True
            reached[layer.weight][[] if layer.padding_idx is None else layer.padding_idx] = True
        if (calls := calls + 1) == last:  # the rest of the pass is not needed
            raise taps.Enough

    def unreached() -> list[Tensor]:
        return [x for x in reached if x in used and 1 - reached[x].float().mean() > UNREACHED]

    used = set[Tensor]()
    with taps.hooked(task.model, layers, lambda _: note):
        for number, batch in enumerate(itertools.islice(task.batches, MOST_CHECKED * bool(layers))):
            calls = 0
            with suppress(taps.Enough):
                task.loss(batch)
            last = last or calls
            if number % 16 == 0 and not unreached():
                break
    matrices = [p for p in task.model.parameters() if p.requires_grad and p.dim() > 1]
    return unreached() if any(p not in reached for p in matrices) else []
