"""`InputSchedule`: when the inputs' switches move, and what it needs of a model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from sparse_sgld._checks import check_integer, check_number
from sparse_sgld._migrations import pickles
from sparse_sgld._shards import world_size
from sparse_sgld.likelihoods import Likelihood
from sparse_sgld.optim.optimizer import SparseSGLD, sampler_inside
from sparse_sgld.optim.schedule import CyclicalLR
from sparse_sgld.optim.status import Status, UnitControl
from sparse_sgld.pruning.layout import INPUTS
from sparse_sgld.pruning.units import Structure
from sparse_sgld.selection.grouping import FORCED, numbered, with_forced

from .changes import FirstLayer
from .switches import InputSwitches

PENALTY_FROM, PENALTY_FULL = 0.3, 0.6  # the shares of a cycle between which the penalty rises
ROUNDS = 40  # of flips in a cycle, counting those before the penalty starts


class InputSchedule(CyclicalLR):
    """A `CyclicalLR` that also finds the inputs that a network needs. Step it with the sampler.

    All inputs start switched off. Each cycle adds those that the residuals point to, and lets
    them learn. Then an input stays only while the log-likelihood of all rows, with far ones damped,
    would lose more than a penalty without it. Give `Posterior` the same `cycle_steps`, and collect
    in the last third of each cycle.

    Args:
        model: A single `nn.Linear` must read its input, as it comes.
        sampler: With `units=Units(model, example, inputs=True)` and a density of 1. Hidden units
            all stay on.
        likelihood: The loss, from `sparse_sgld.likelihoods`.
        x: All training rows, [n, p], standardised, on the model's device.
        y: Their targets.
        cycle_steps: The steps of a cycle.
        u: An input is active with prior odds p^(−u). Its penalty is that and an Occam factor.
        groups: A whole number for each column. Columns with one number share a switch.
        force_in: The positions of columns that are always on, with their groups. A constant
            column is never on.

    Examples:
        >>> x = torch.randn(100, 5)
        >>> y, model = x[:, :1].square(), nn.Sequential(nn.Linear(5, 8), nn.SiLU(), nn.Linear(8, 1))
        >>> loss, units = likelihoods.Gaussian(), Units(model, x, inputs=True)
        >>> params = [*model.parameters(), *loss.parameters()]
        >>> sampler = SparseSGLD.auto(params, 100, 1, units=units)
        >>> schedule = InputSchedule(model, sampler, loss, x, y, cycle_steps=200, force_in=[0])
        >>> loss(model(x), y).backward()
        >>> sampler.step()
        >>> schedule.step()
        >>> bool(model[0].weight[:, 0].any())
        True
    """

    optimizer: SparseSGLD

    def __init__(
        self,
        model: nn.Module,
        sampler: SparseSGLD,
        likelihood: Likelihood,
        x: Tensor,
        y: Tensor,
        cycle_steps: int,
        *,
        u: float = 1.5,
        groups: Sequence[int] | ndarray | None = None,
        force_in: Sequence[int] | ndarray = (),
    ) -> None:
        sampler, u = sampler_inside(sampler), check_number("u", u, "[0, inf)")
        check_integer("cycle_steps", cycle_steps, 10)
        units = _units_of(sampler)
        _check_data(likelihood, x, y, Status(sampler).num_data)
        layer, members = _reader_of(model, units, x.shape[1])
        first = FirstLayer(model, layer, likelihood, x, y)
        if not first.is_only_reader():
            raise ValueError(_ONE_READER)
        self._inputs = InputSwitches(first, sampler, members, _numbered(x, groups, force_in))
        self._penalty = u * math.log(max(self._inputs.count, 1))
        self._inputs.take_over()
        super().__init__(sampler, cycle_steps)

    @torch.no_grad()
    def step(self, epoch: int | None = None) -> None:
        """Set the step size, and move the switches if that is due."""
        steps, inputs = self.optimizer.steps, self._inputs
        if steps > self.last_epoch + 1 and self._step_count:
            raise RuntimeError("call schedule.step() after every step, not every epoch")
        if steps == self.last_epoch:
            return
        self.last_epoch = steps - 1
        super().step()
        # A cycle begins one step late: the sample that ends the last is collected after this.
        place = (steps - 1) % self.cycle_steps + 1
        rise = (place / self.cycle_steps - PENALTY_FROM) / (PENALTY_FULL - PENALTY_FROM)
        if steps == 0:
            inputs.turn(np.flatnonzero(inputs.switch_of != FORCED), False)
        elif place == 1:
            inputs.add_candidates(self._generator())
        elif rise > 0 and (self.cycle_steps - place) % max(self.cycle_steps // ROUNDS, 1) == 0:
            rng = self._generator()
            inputs.drop(self._penalty, min(rise, 1), rng)
            inputs.swap(rng)

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng([Status(self.optimizer).seed, self.optimizer.steps, ROUNDS])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.schedule_state(state))
        self._inputs.take_over()

    def state_dict(self) -> dict[str, Any]:
        """Return that of a `CyclicalLR`. The switches are in the sampler's."""
        state = super().state_dict()
        return {x: state[x] for x in state if x not in ("_inputs", "_penalty")}


_ONE_READER = (
    "a single nn.Linear must read the model's input, as it comes: standardise x beforehand, and "
    "let no other layer read it"
)


def _units_of(sampler: SparseSGLD) -> Structure:
    control, density = UnitControl(sampler), Status(sampler).density
    units = control.structure
    if units is None or density not in (None, 1) or not control.on[~_inputs(units)].all():
        raise ValueError(
            "InputSchedule needs a sampler with units=Units(model, example, inputs=True), a "
            "density of 1, and all hidden units on"
        )
    if world_size() > 1:
        raise RuntimeError("InputSchedule judges inputs on all rows: run it in a single process")
    return units


def _inputs(units: Structure) -> ndarray:
    flags = np.zeros(units.size, bool)
    for kind, members in units.families.values():
        flags[members] = kind == INPUTS
    return flags


def _reader_of(model: nn.Module, units: Structure, p: int) -> tuple[nn.Linear, ndarray]:
    """Return the layer that reads the inputs, and their places among the units."""
    is_input = np.append(_inputs(units), False)
    readers = [reader for reader in units.readers if is_input[reader.owners].any()]
    if not readers:
        raise ValueError(
            f"the inputs have no switches: give Units inputs=True\n{units.obstacles()}"
        )
    layer, owners = dict(model.named_modules()).get(readers[0].name), readers[0].owners
    if len(readers) > 1 or not isinstance(layer, nn.Linear) or not is_input[owners].all():
        raise ValueError(_ONE_READER)
    if layer.weight is not readers[0].weight or layer.in_features != p:
        raise ValueError(f"give the sampler's own model, and an x with its {len(owners)} columns")
    return layer, owners


def _check_data(likelihood: Any, x: Any, y: Any, rows: int) -> None:
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"likelihood must be one of sparse_sgld.likelihoods, got {likelihood!r}")
    if not (isinstance(x, Tensor) and isinstance(y, Tensor)):
        raise TypeError("x and y must be tensors")
    if x.dim() != 2 or not len(x) == len(y) == rows > 1:
        raise ValueError(
            f"x must be [n, p] and y [n, …] with the sampler's num_data = {rows} rows, got "
            f"{list(x.shape)} and {list(y.shape)}"
        )
    if not (x.isfinite().all() and y.isfinite().all()):
        raise ValueError("x or y contains NaN or infinity: drop or impute those values")


def _numbered(x: Tensor, groups: Any, force_in: Any) -> ndarray:
    """Return the switch of each column."""
    p = x.shape[1]
    labels, forced = np.arange(p) if groups is None else np.asarray(groups), np.asarray(force_in)
    if labels.shape != (p,) or labels.dtype.kind not in "iu":
        raise ValueError(f"groups must be a whole number for each of the {p} columns")
    if forced.size and (forced.dtype.kind not in "iu" or not 0 <= forced.min() <= forced.max() < p):
        raise ValueError(f"force_in must hold positions from 0 to {p - 1}, got {force_in!r}")
    return numbered(with_forced(labels, forced), (x.amax(0) == x.amin(0)).cpu().numpy())
