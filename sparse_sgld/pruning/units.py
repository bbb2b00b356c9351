"""`Units`: the units of a model that get a switch, and what they cost."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sparse_sgld._checks import check_choice, check_flag
from sparse_sgld._migrations import pickles
from sparse_sgld._modules import unwrap
from sparse_sgld._rules.units import Costs, Flags, Indices, Values

from .example import Example
from .layers import IN, OUT, dims_of, sides_of
from .layout import INPUTS, Axis, Family
from .surrogate import Surrogate


class Reader(NamedTuple):
    """A weight that reads units: `owners[i]` is the unit that position i of its `dim` reads."""

    name: str
    weight: Tensor
    dim: int
    owners: Indices  # with the number of units where it reads none

    def summed(self, values: Tensor) -> Tensor:
        """Return the sum, at each position, of a value for each weight."""
        others = [dim for dim in range(values.dim()) if dim != self.dim]
        return values.sum(others, dtype=torch.promote_types(values.dtype, torch.float32))

    def by_unit(self, values: np.ndarray, size: int) -> Values:
        return np.bincount(self.owners, values, size + 1)[:size].astype(float)


@dataclass
class Structure:
    """What `Units` has found. Nothing changes it, so several samplers may share it."""

    size: int  # the number of units
    cost: str  # what `costs` counts
    costs: Costs
    families: dict[str, tuple[str, Indices]]  # by layer: the kind of its units, and their numbers
    readers: list[Reader]
    layers: list[Indices]  # sets of units, of which each must keep one
    whole: dict[str, str]  # the layers that have no switches, and why

    @torch.no_grad()
    def squares(self, values: Iterable[Tensor] | None = None) -> Values:
        """Return the sum of squares of the weights that read each unit, or of `values` for them."""
        values = (reader.weight for reader in self.readers) if values is None else values
        total = np.zeros(self.size)
        for reader, each in zip(self.readers, values, strict=True):
            total += reader.by_unit(reader.summed(each.float().square()).cpu().numpy(), self.size)
        return total

    def table(self, on: Flags) -> str:
        rows = [
            (name, kind, on[units].sum(), len(units))
            for name, (kind, units) in self.families.items()
        ]
        rows.append(("total", self.cost, self.costs.total(on), self.costs.total(on | True)))
        wide = max(len(name) for name, *_ in rows)
        lines = [f"{'layer':<{wide}} {'units':<8} {'active':>15} {'size':>15} {'density':>8}"]
        lines += [
            f"{name:<{wide}} {kind:<8} {active:>15,} {size:>15,} {active / size:>8.2%}"
            for name, kind, active, size in rows
        ]
        return "\n".join([*lines, self.obstacles()]).rstrip()

    def obstacles(self) -> str:
        return _described(self.whole)


class Units:
    """Gives a switch to each neuron, channel and attention head, as `SparseSGLD(units=...)`.

    A switch sits on the weights that read its unit, so a unit that is off has no effect at all,
    and `shrink` can remove it. What could not be removed exactly has no switch: see `summary`.

    Args:
        model: It is not changed. A float32 copy on the CPU is run a few times.
        example: A small batch of inputs: a tensor, or a tuple or dict of the model's arguments.
        cost: What `density` is a share of: the "macs" (multiply-adds) spent on `example`, or the
            "weights".
        inputs: Give the input's features or channels switches too.
        ignore: Modules to leave whole, with all that is in them, or their names.

    Examples:
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))
        >>> units = Units(model, torch.randn(16, 4))
        >>> options = {"density": 0.5, "density_steps": 0, "units": units}
        >>> sampler = SparseSGLD(model.parameters(), 0.1, 16, **options)
        >>> sampler.density()
        0.5
    """

    def __init__(
        self,
        model: nn.Module,
        example: Any,
        cost: Literal["macs", "weights"] = "macs",
        *,
        inputs: bool = False,
        ignore: Iterable[nn.Module | str] = (),
    ) -> None:
        check_choice("cost", cost, ("macs", "weights"))
        inputs, model = check_flag("inputs", inputs), unwrap(model)
        ignored = _names_within(model, ignore)
        with torch.inference_mode(False):
            surrogate = Surrogate(model, Example.of(example))
            layout = surrogate.layout
            families = [family for family in layout.families if inputs or family.kind != INPUTS]
            for family in families:
                family.obstacle = _refusal(family, model, ignored) or family.obstacle
            switched = _verified(surrogate, [family for family in families if not family.obstacle])
            size = sum(len(family.units) for family in switched)
            whole = {f.name: f.obstacle for f in families if f.obstacle}
            whole |= dict.fromkeys(surrogate.idle, "it does not run on the example")
            if not switched:
                raise ValueError(f"the model has no unit that can be removed.\n{_described(whole)}")
            number = np.full(layout.size, size)
            number[np.concatenate([family.units for family in switched])] = np.arange(size)
            owners = {axis: number[units] for axis, units in layout.owners.items()}
            costs = _costs_of(surrogate, cost, owners, size)
        by_name = {f.name: (f.kind, number[f.units]) for f in switched}
        readers: list[Reader] = []
        layers = [units for kind, units in by_name.values() if kind == INPUTS]
        for name, side in dict.fromkeys(axis for family in switched for axis in family.axes):
            layer: Any = model.get_submodule(name)
            if side == IN:
                dim = dims_of(layer)[IN]
                units = owners[name, IN][: layer.weight.shape[dim]]
                readers.append(Reader(name, layer.weight, dim, units))
            elif dims_of(layer):
                layers.append(np.unique(owners[name, OUT]))
        self._structure = Structure(size, cost, costs, by_name, readers, layers, whole)

    def summary(self) -> str:
        """Return a table of the units that the model reads now, and say what is left whole."""
        return self._structure.table(self._structure.squares() > 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._structure = pickles.units_structure(state, Structure)


def structure_of(units: Units) -> Structure:
    return units._structure


def _described(whole: dict[str, str]) -> str:
    return "\n".join(f"left whole: {name}: {why}" for name, why in whole.items())


def _names_within(model: nn.Module, ignore: Iterable[nn.Module | str]) -> set[str]:
    named, found = dict(model.named_modules(remove_duplicate=False)), set[nn.Module]()
    for item in [ignore] if isinstance(ignore, str | nn.Module) else ignore:
        module = named.get(item) if isinstance(item, str) else item
        if not any(module is other for other in named.values()) or module is None:
            raise ValueError(
                f"ignore must hold modules of this model, or names from named_modules(): {item!r}"
            )
        found.update(module.modules())
    return {name for name, module in named.items() if module in found}


def _refusal(family: Family, model: nn.Module, ignored: set[str]) -> str | None:
    for name, side in family.axes:
        if name in ignored:
            return f"{name} is ignored"
        if side == IN and not model.get_submodule(name).get_parameter("weight").requires_grad:
            return f"{name}, which reads them, is frozen"
    return None


def _verified(surrogate: Surrogate, families: list[Family]) -> list[Family]:
    """Try each family without its first unit, and with either half of its units."""
    generator = np.random.default_rng(0)
    but_one, half = np.ones((2, surrogate.layout.size), bool)
    for family in families:
        but_one[family.units[0]] = False
        half[generator.permutation(family.units)[::2]] = False
    choices = [on.copy() for on in (but_one, half, ~half)]
    for on in choices:
        surrogate.layout.spare_last(on)
    for family in families:
        if family.kind == INPUTS and not surrogate.separates(family, half):
            family.obstacle = "they also reach the outputs by a way that has no switch"
    surrogate.removable([family for family in families if not family.obstacle], choices)
    return [family for family in families if not family.obstacle]


def _costs_of(surrogate: Surrogate, cost: str, owners: dict[Axis, Indices], size: int) -> Costs:
    """Write the cost as terms that each grow with the widths of two axes, or of one."""
    total, terms = _terms(surrogate, cost)
    number: dict[Axis | None, int] = {axis: i for i, axis in enumerate([*owners, None])}
    widths = np.array([*map(len, owners.values()), 1], float)
    first, second = np.array([(number[one], number[other]) for _, one, other in terms]).T
    amounts = np.array([term[0] for term in terms], float)
    axis = np.repeat(np.arange(len(owners)), widths[:-1].astype(int))
    unit = np.concatenate(list(owners.values()))
    axis, unit = axis[unit < size], unit[unit < size]
    rate, base = (
        amounts / widths[first] / widths[second],
        widths - np.bincount(axis, None, len(widths)),
    )
    return Costs(total - amounts.sum(), rate, first, second, base, axis, unit)


def _terms(surrogate: Surrogate, cost: str) -> tuple[int, list[tuple[int, Axis, Axis | None]]]:
    model, layout = surrogate.model, surrogate.layout
    terms: list[tuple[int, Axis, Axis | None]] = []
    total, inside = surrogate.operations() if cost == "macs" else (0, {})
    for name in (name for name, side in layout.owners if side == OUT):
        layer = model.get_submodule(name)
        read = (name, IN) if IN in sides_of(layer) else None
        if cost == "macs":
            terms.append((inside[name], (name, OUT), read))
        else:
            own = layer.named_parameters(recurse=False)
            terms += [(p.numel(), (name, OUT), read if n == "weight" else None) for n, p in own]
    if cost == "weights":
        return sum(parameter.numel() for parameter in model.parameters()), terms
    for name, axis in layout.attention.items():
        children = (n for n, _ in model.get_submodule(name).named_children())
        in_layers = sum(inside[f"{name}.{child}".lstrip(".")] for child in children)
        terms.append((inside[name] - in_layers, axis, None))
    return total, terms
