"""A model's units, sorted into families, and the positions that each owns."""

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from sparse_sgld._rules.units import Flags, Indices

from . import layers
from .layers import IN, OUT, PICKED, dims_of, sides_of, width

if TYPE_CHECKING:
    from .graph import Graph, Group

Axis = tuple[str, str]  # a layer's name, and its side
INPUTS = "inputs"


@dataclass(eq=False)
class Family:
    """The units that one layer makes, or several whose outputs are added."""

    name: str
    kind: str
    units: Indices
    obstacle: str | None  # why it is left whole
    axes: list[Axis] = field(default_factory=list)


@dataclass
class Layout:
    owners: dict[Axis, Indices]  # the unit at each position; the last unit stands for none
    families: list[Family]
    attention: dict[str, Axis]  # for each attention module, the axis that reads its heads
    size: int

    def flags(self, families: list[Family]) -> Flags:
        """Return which units are in any of the families."""
        flags = np.zeros(self.size, bool)
        for family in families:
            flags[family.units] = True
        return flags

    def spare_last(self, on: Flags) -> None:
        """Switch a unit back on wherever a side of a layer would be left with none."""
        for owners in self.owners.values():
            on[owners[0]] |= not on[owners].any()

    def kept(self, on: Flags) -> dict[str, dict[str, Tensor]]:
        """Return the positions that stay, by layer and side, of the sides that lose any."""
        kept: dict[str, dict[str, Tensor]] = {}
        for (name, side), owners in self.owners.items():
            if not on[owners].all():
                kept.setdefault(name, {})[side] = torch.from_numpy(on[owners])
        return kept

    def narrow(self, model: nn.Module, on: Flags) -> nn.Module:
        """Remove from the model every unit that is not on, and return it."""
        arrives = on | self.flags([family for family in self.families if family.kind == INPUTS])
        tensors = {}
        for name, kept in self.kept(on).items():
            layer = model.get_submodule(name)
            tensors[layer] = layers.sliced(layer, kept)
            if IN in kept:
                owners = self.owners[name, IN]
                if not (read := on[owners][arrives[owners]]).all():
                    tensors[layer][PICKED] = torch.from_numpy(np.flatnonzero(read))
        layers.resize(model, tensors)
        return model

    def mask(self, model: nn.Module, on: Flags) -> nn.Module:
        """Replace the weights that read a unit that is not on by zeros, and return the model."""
        for name, kept in self.kept(on).items():
            if IN in kept:
                layer: Any = model.get_submodule(name)
                mask = layers.along(kept[IN], layer.weight, dims_of(layer)[IN])
                layer.weight = nn.Parameter(layer.weight.detach() * mask)
        return model


def layout_of(graph: "Graph") -> Layout:
    """Join the graph's groups wherever they share a position, or a layer ties two together."""
    groups = list(graph.groups())
    makers = [*graph.sources, *filter(dims_of, graph.called)]
    axes = [(layer, OUT) for layer in makers]  # first, so that units are numbered in their order
    axes += [(x, side) for x in graph.called for side in sides_of(x) if (x, side) not in axes]
    ends = np.cumsum([0, *(width(*axis) for axis in axes)])
    places = {axis: np.arange(*ends[i : i + 2]) for i, axis in enumerate(axes)}
    pairs, size = [(own, own[_ties(*axis)]) for axis, own in places.items()], int(ends[-1])
    for group in groups:
        for link in group.links:
            pairs.append(
                (places[link.layer, link.side][link.positions], size + np.array(link.units))
            )
        size += 1 + max(max(link.units) for link in group.links)
    unit = _components(pairs, size)
    count = int(unit[: ends[len(makers)]].max(initial=-1)) + 1
    owners = {axis: np.minimum(unit[own], count) for axis, own in places.items()}

    made = [owners[layer, OUT] for layer in makers]
    family = _components([(units, units * 0 + units[0]) for units in made], count + 1)
    families: dict[int, Family] = {}
    for layer, units in zip(makers, made, strict=True):
        if (number := family[units[0]]) not in families:
            name, kind = _describe(graph, layer)
            families[number] = Family(name, kind, np.flatnonzero(family == number), None)
    layout = Layout({}, list(families.values()), {}, count + 1)
    for group in groups:
        maker = next(link.layer for link in group.links if link.side == OUT)
        _note(layout, families[family[owners[maker, OUT][0]]], group, graph)
    _place(layout, graph, owners)
    return layout


def _note(layout: Layout, family: Family, group: "Group", graph: "Graph") -> None:
    family.obstacle = family.obstacle or group.obstacle
    if group.attention is not None:
        family.name, family.kind = graph.names[group.attention] or "attention", "heads"
        layout.attention[graph.names[group.attention]] = graph.names[group.links[0].layer], IN


def _place(layout: Layout, graph: "Graph", owners: dict[tuple[nn.Module, str], Indices]) -> None:
    """Give each family its axes, and find what else stands in its way."""
    uses = Counter(p for module in graph.names for p in module.parameters(recurse=False))
    inputs = layout.flags([family for family in layout.families if family.kind == INPUTS])
    family_of = {unit: family for family in layout.families for unit in family.units.tolist()}
    for (layer, side), units in owners.items():
        if layer in graph.sources:
            continue
        if layers.passes(layer):  # inputs are picked by the layers that read them, not before
            units = np.where(inputs[units], layout.size - 1, units)
        name = graph.names[layer]
        layout.owners[name, side] = units
        for family in {family_of[unit] for unit in set(units.tolist()) if unit in family_of}:
            family.axes.append((name, side))
            if any(uses[p] > 1 for p in layer.parameters(recurse=False)):
                family.obstacle = family.obstacle or f"{name} shares its weights"
    for family in layout.families:
        if not any(side == IN for _, side in family.axes):
            family.obstacle = family.obstacle or "no layer that can be narrowed reads them"
        elif len(family.units) == 1:
            family.obstacle = family.obstacle or "they can only go all together"


def _describe(graph: "Graph", layer: Any) -> tuple[str, str]:
    if layer in graph.sources:
        return (f"{INPUTS} {graph.sources.index(layer)}" if graph.sources[1:] else INPUTS), INPUTS
    kind = "neurons" if layers.unit_dim(layer) == -1 else "channels"
    return graph.names[layer] or "model", kind


def _ties(layer: Any, side: str) -> Indices:
    """Return for each position one that has to go with it."""
    positions = np.arange(width(layer, side))
    if isinstance(layer, nn.GroupNorm):
        return positions - positions % (layer.num_channels // layer.num_groups)
    return (
        positions % (len(positions) // getattr(layer, "groups", 1)) if dims_of(layer) else positions
    )


def _components(pairs: list[tuple[Any, Any]], size: int) -> Indices:
    """Number the connected components of `size` nodes, in the order of their first nodes."""
    from scipy.sparse import coo_array, csgraph

    first, second = (np.concatenate([[0], *(pair[end] for pair in pairs)]) for end in (0, 1))
    edges = coo_array((np.ones(len(first)), (first.astype("i"), second.astype("i"))), (size, size))
    labels = csgraph.connected_components(edges, directed=False)[1]
    return np.argsort(np.argsort(np.unique(labels, return_index=True)[1]))[labels]
