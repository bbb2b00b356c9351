"""The units that zeros have left without effect: the unread, and the constant."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sparse_sgld._rules.units import Flags

from .example import Example, watching
from .layers import IN, OUT, along, dims_of, unit_dim
from .layout import INPUTS, Layout


def read_units(model: nn.Module, layout: Layout) -> Flags:
    """Return the units that some nonzero weight reads, on behalf of a unit that is read itself."""
    free = layout.flags([family for family in layout.families if not family.obstacle])
    on, spared = np.ones(layout.size, bool), ~free
    while True:
        read = spared | _touched(model, layout, IN, on)
        layout.spare_last(last := read.copy())
        if (last == on).all():
            return on
        spared, on = spared | (last & ~read), last


def _touched(model: nn.Module, layout: Layout, side: str, on: Flags) -> Flags:
    """Return the units that have a nonzero weight on this `side` of some mixing layer."""
    touched = np.zeros(layout.size, bool)
    for name in (name for name, each in layout.owners if each == side):
        layer: Any = model.get_submodule(name)
        if dims := dims_of(layer):
            made = torch.from_numpy(on[layout.owners[name, OUT]])
            nonzero = (layer.weight != 0) & along(made, layer.weight, dims[OUT])
            found = nonzero.movedim(dims[side], 0).flatten(1).any(1).cpu().numpy()
            touched[layout.owners[name, side][: len(found)][found]] = True
    return touched


def fold_constants(model: nn.Module, layout: Layout, example: Example) -> bool:
    """Move what layers read from units with no input into their biases. Say if any changed."""
    free = layout.flags([f for f in layout.families if not f.obstacle and f.kind != INPUTS])
    unfed = free & ~_touched(model, layout, OUT, np.ones(layout.size, bool))
    unfed &= _touched(model, layout, IN, np.ones(layout.size, bool))
    readers: dict[Any, Tensor] = {
        model.get_submodule(name): torch.from_numpy(np.flatnonzero(unfed[owners]))
        for (name, side), owners in layout.owners.items()
        if side == IN and unfed[owners].any()
    }
    seen = defaultdict(list)

    def note(layer: nn.Module, args: tuple[Tensor, ...]) -> None:
        if args:
            values = args[0].movedim(unit_dim(layer), 0)[readers[layer]]
            seen[layer].append(values.reshape(len(values), -1))

    with watching(readers, before=note):
        for batch in (example, example.jittered()) if readers else ():
            batch.run(model)
    return any([_fold(x, readers[x], torch.cat(values, 1)) for x, values in seen.items()])  # noqa: C419


def _fold(layer: Any, positions: Tensor, values: Tensor) -> bool:
    """`values` holds all that was read at each position. A gate or padding can make it vary."""
    if getattr(layer, "groups", 1) > 1:
        return False
    level = values[:, 0]
    foldable = torch.isclose(values, level[:, None], 1e-6, 0).all(1)
    if layer.bias is None or not _meets_every_weight(layer):
        foldable &= level == 0
    positions, level = positions.to(level.device)[foldable], level[foldable]
    weight = layer.weight.movedim(dims_of(layer)[IN], 0)
    if not (rows := weight[positions]).any():
        return False
    if layer.bias is not None:
        layer.bias += level.to(rows) @ rows.reshape(*rows.shape[:2], -1).sum(2)
    weight[positions] = 0
    return True


def _meets_every_weight(layer: Any) -> bool:
    """Say whether a constant input adds the same to every output, as it does not beside padding."""
    if not isinstance(layer, nn.modules.conv._ConvNd):
        return type(layer).forward is nn.Linear.forward or not isinstance(layer, nn.Linear)
    is_plain = type(layer) in (nn.Conv1d, nn.Conv2d, nn.Conv3d)
    return is_plain and (
        layer.padding_mode != "zeros" or not any(layer._reversed_padding_repeated_twice)
    )
