"""Notices a non-finite gradient, a layer that has emptied and a budget that cannot be met."""

import itertools
import operator
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._kernels.table import NONFINITE
from sparse_sgld._rules.budget import Budget

from .store import Part, Store

CHECK_EVERY = 100  # off the CPU, the most steps before a fault is reported


@dataclass
class _Watch:
    """What was last seen of a part's counts, and on CUDA the copy that is on its way."""

    counts: list[int]
    faults: list[int]
    step: int = -1
    coming: tuple[int, Tensor, Any] | None = None


class Monitor:
    """On the CPU it reports at once. Elsewhere it reads the back ends' counts now and then."""

    def __init__(self) -> None:
        self._watches: dict[Part, _Watch] = {}
        self._over_budget = False

    def _watch(self, part: Part) -> _Watch:
        if part not in self._watches:
            self._watches[part] = _Watch(part.first_counts, [0] * len(part.params))
        return self._watches[part]

    def refuse_nonfinite(self, store: Store) -> None:
        """Raise if the check found a non-finite gradient, where the host can see that at once."""
        on_host = next((part.backend for part in store.parts if part.backend.on_host), None)
        if on_host is None or not on_host.counters.numpy()[NONFINITE]:
            return
        culprits = []
        for part in store.parts:
            part.update_counts()
            culprits += self._new_faults(part, part.counts[1].tolist())
        raise FloatingPointError(
            _nonfinite(store, culprits) + " The weights and the sampler's state are unchanged."
        )

    def _new_faults(self, part: Part, faults: list[int]) -> list[Tensor]:
        watch = self._watch(part)
        before, watch.faults = watch.faults, faults
        return [*itertools.compress(part.params, map(operator.ne, before, faults))]

    def _read(self, part: Part, step: int, now: bool) -> list[list[int]] | None:
        """Return a part's counts if due. On CUDA they are 50 steps old, and cost no wait."""
        watch, counts = self._watch(part), None
        if now:
            watch.step, watch.coming, counts = step, None, part.counts.tolist()
        elif part.counts.is_cuda and step % (CHECK_EVERY // 2) == 0:
            if watch.coming is not None:
                watch.step, copy, arrived = watch.coming
                arrived.synchronize()
                counts = copy.tolist()
            copy = part.counts.to("cpu", non_blocking=True)  # which torch pins
            watch.coming = step, copy, torch.cuda.current_stream(part.counts.device).record_event()
        elif part.backend.on_host or (step % CHECK_EVERY == 0 and not part.counts.is_cuda):
            watch.step, counts = step, part.counts.tolist()
        return counts

    def read(self, store: Store, step: int, now: bool) -> None:
        """Report what has happened since the last reading."""
        culprits = []
        for part in [part for part in self._watches if part not in store.parts]:
            culprits += self._new_faults(part, part.counts[1].tolist())
            del self._watches[part]
        for part in store.parts:
            if (counts := self._read(part, step, now)) is not None:
                culprits += self._new_faults(part, counts[1])
                self._warn_if_emptied(store, part, counts[0])
        if culprits:
            raise FloatingPointError(
                _nonfinite(store, culprits)
                + f" That was in the last {CHECK_EVERY} steps; the step was skipped."
            )

    def check_budget(self, store: Store, budget: Budget | None) -> None:
        watches = self._watches.values()
        if budget is None or self._over_budget or any(w.step < budget.landing for w in watches):
            return
        frozen = store.unpacked_counts().items() if store.counts_frozen else ()
        spent = sum(part.cost * sum(watch.counts) for part, watch in self._watches.items())
        if spent + sum(store.cost(p) * count for p, count in frozen) > budget.final:
            self._over_budget = True
            warnings.warn(
                f"density={budget.density} is not met: tensors that get no gradient cannot be "
                "screened, and they fill the budget. Leave unused and frozen parameters out "
                "of the sampler.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _warn_if_emptied(self, store: Store, part: Part, counts: list[int]) -> None:
        watch = self._watch(part)
        before, watch.counts = watch.counts, counts
        rows = part.params, part.first_counts, before, counts
        for parameter, first, old, new in zip(*rows, strict=True) if 0 in counts else ():
            if first and old and not new and parameter.dim() >= 2 and not part.centered:
                warnings.warn(
                    f"{store.names[parameter]} has lost its last active weight. Raise "
                    "density (or lower u), raise density_steps, or put the layer in a group "
                    "with sparse=False.",
                    RuntimeWarning,
                    stacklevel=2,
                )


def _nonfinite(store: Store, culprits: list[Tensor]) -> str:
    message = (
        f"The gradient or the update of {store.names[culprits[0]]} is not finite. "
        "Try a smaller lr, and check that the loss is a batch's mean and the data has no NaN."
    )
    hollow = [p for p in culprits if p.dim() >= 2 and _has_empty_row(store.mask(p))]
    if hollow:
        message += (
            f" Or {store.names[hollow[0]]}, which has a row with no active weight, is divided "
            "by its norm, as by weight_norm: then give it a group with sparse=False."
        )
    return message


def _has_empty_row(mask: Tensor) -> bool:
    rows = _shards.local(mask).flatten(1)
    return rows.shape[1] > 1 and not bool(rows.any(1).all())
