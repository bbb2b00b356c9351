"""The units that zeros have left unread."""

from typing import Any

import numpy as np
import torch
from torch import nn

from sparse_sgld._rules.units import Flags

from .layers import IN, OUT, along, dims_of, width
from .layout import Layout


def read_units(model: nn.Module, layout: Layout) -> Flags:
    """Return the units that some nonzero weight reads, on behalf of a unit that is read itself."""
    free = layout.flags([family for family in layout.families if not family.obstacle])
    on, spared = np.ones(layout.size, bool), ~free
    while True:
        read = spared | touched(model, layout, IN, on)
        layout.spare_last(last := read.copy())
        if (last == on).all():
            return on
        spared, on = spared | (last & ~read), last


def touched(model: nn.Module, layout: Layout, side: str, on: Flags) -> Flags:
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


def spare_for_idle(model: nn.Module, layout: Layout, idle: list[str]) -> list[str]:
    """Leave whole the units that some layer which did not run could meet, and name those layers.

    It could read the units of a layer, flattened or joined to another's, or stand in for them.
    """
    widths = {f: {len(layout.owners[axis]) for axis in f.axes} for f in layout.families}
    others, names = set().union(*widths.values()), {}
    for name in idle:
        layer = model.get_submodule(name)
        reads = width(layer, IN if IN in dims_of(layer) else OUT)
        for family, own in widths.items():
            is_read = any(reads % each == 0 or reads - each in others for each in own)
            if (is_read or width(layer, OUT) in own) and not family.obstacle:
                family.obstacle = names[name] = f"{name}, which did not run, may meet them"
    return list(names)
