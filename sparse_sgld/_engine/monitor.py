"""Notices a step that is not finite, a layer that has emptied and a budget that cannot be met."""

import math
import warnings

import torch
from torch import Tensor

from .budget import Budget
from .move import Move
from .packs import Group
from .store import Store, name_of

CHECK_EVERY = 100  # off the CPU, steps between two reads from the device


class Monitor:
    """On the CPU it reports at once. Elsewhere it keeps a record on the device until `check`."""

    def __init__(self) -> None:
        self._faults: dict[tuple[int, ...], tuple[list[Tensor], Tensor]] = {}
        self._over_budget = False

    def inspect(self, groups: list[Group], moves: list[Move]) -> Tensor | None:
        """Raise if a move on the host is not finite; return whether those on devices all are."""
        for move in moves:
            if move.pack.host and not move.is_finite():
                raise FloatingPointError(
                    _not_finite(groups, max(move.pack.params, key=_gradient_size))
                    + " The weights and the sampler's state are unchanged."
                )
        verdicts = [self._record(move) for move in moves if not move.pack.host]
        if not verdicts:
            return None
        return torch.stack([verdict.to(verdicts[0].device) for verdict in verdicts]).all()

    def _record(self, move: Move) -> Tensor:
        params = [parameter for parameter in move.pack.params if parameter.grad is not None]
        if not params:
            return torch.ones((), dtype=torch.bool, device=move.pack.device)
        gradients = [p.grad.to_dense() for p in params if p.grad is not None]
        faults = ~torch.stack(torch._foreach_norm(gradients, math.inf)).isfinite()
        # A finite gradient can still overflow the update; then no one tensor is to blame.
        faults = faults | (~move.theta.isfinite().all() & ~faults.any())
        key = tuple(map(id, params))
        earlier = self._faults[key][1].to(faults.device) if key in self._faults else False
        self._faults[key] = params, faults | earlier
        return ~faults.any()

    def check(self, groups: list[Group], store: Store, budget: Budget | None, steps: int) -> None:
        """Report what has happened since the last check. Reads from the device."""
        active = 0
        for pack in store.packs:
            before, pack.checked_counts = pack.checked_counts, pack.counts.tolist()
            active += sum(pack.checked_counts)
            for parameter, old, new in zip(pack.params, before, pack.checked_counts, strict=True):
                if old and not new and parameter.dim() >= 2:
                    warnings.warn(
                        f"{name_of(groups, parameter)} has lost its last active weight. Raise "
                        "density (or lower u), raise density_steps, or put the layer in a group "
                        "with sparse=False.",
                        RuntimeWarning,
                        stacklevel=2,
                    )
        if budget is not None and steps >= budget.steps and not self._over_budget:
            if store.entries:
                active = sum(store.counts().values())
            if active > budget.final:
                self._over_budget = True
                warnings.warn(
                    f"density={budget.density} is not met: tensors that get no gradient cannot be "
                    "screened, and they fill the budget. Leave unused and frozen parameters out "
                    "of the sampler.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        records, self._faults = self._faults, {}
        for params, faults in records.values():
            for parameter, fault in zip(params, faults.tolist(), strict=True):
                if fault:
                    raise FloatingPointError(
                        _not_finite(groups, parameter)
                        + f" That was in the last {CHECK_EVERY} steps; the step was skipped."
                    )


def _gradient_size(parameter: Tensor) -> float:
    """Return the largest magnitude in a gradient, with NaN as the largest of all."""
    if parameter.grad is None:
        return -1.0
    size = float(parameter.grad.to_dense().abs().max())
    return math.inf if math.isnan(size) else size


def _not_finite(groups: list[Group], parameter: Tensor) -> str:
    return (
        f"The gradient or the update of {name_of(groups, parameter)} is not finite. "
        "Try a smaller lr, and check that the loss is a batch's mean and the data has no NaN."
    )
