"""The values on which `prior_center="initial"` centers a tensor.

There is no copy of them. An active weight's center is in its state, and an inactive weight is its
own center. So nothing else may write to the tensor, and a fingerprint shows if something has.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld import _fingerprints, _shards
from sparse_sgld._kernels.entries import Entry, active_positions, working_dtype
from sparse_sgld._positions import take

from .store import Store

WATCHED = 16  # weights of each tensor, for writes through `.data`, which leave its version as it is


class Changed(NamedTuple):
    """The active weights of a centered tensor."""

    positions: Tensor
    centers: Tensor
    values: Tensor


class Glance(NamedTuple):
    """A cheap look at the centered tensors, which shows most writes to them."""

    versions: list[int]  # torch's counts of each tensor's writes
    values: Tensor  # a row of a few weights from each


def centered_now(parameter: Tensor, entry: Entry) -> Entry:
    """Return the entry with the weights' present values as their centers."""
    own = _shards.local(parameter.detach())
    values = take(own, entry["active"].to(own.device)) if "active" in entry else own.reshape(-1)
    return {**entry, "center": values.to(working_dtype(own), copy=True)}


def changed_in(store: Store, parameter: Tensor) -> Changed:
    """Return this rank's active weights, with their positions in the whole tensor."""
    own, entry = _shards.local(parameter.detach()), store.entry(parameter)
    positions = active_positions(own.numel(), entry, own.device)
    centers, first = entry["center"].to(own.device).to(own.dtype), _shards.span_of(parameter).start
    return Changed(positions + first, centers, take(own, positions))


def _fingerprint(store: Store, parameter: Tensor) -> int:
    """Return the fingerprint that the tensor would have if all its weights were switched off."""
    own, changed = _shards.local(parameter), changed_in(store, parameter)
    whole = _fingerprints.fingerprint(own, _shards.span_of(parameter).start)
    base = _fingerprints.replaced(whole, changed.positions, changed.values, changed.centers)
    return sum(_shards.gathered(base, _shards.ranks_of(parameter))) % _fingerprints.MODULUS


class Centers:
    """The fingerprints of the centers. If a tensor is sharded, all ranks must call each method."""

    def __init__(self) -> None:
        self.fingerprints: dict[Tensor, int] = {}
        self._seen: Glance | None = None

    def before_step(self, store: Store) -> None:
        """Center the tensors that have taken no step yet, and check the others."""
        centered = store.centered()
        if new := [p for p in centered if p not in self.fingerprints]:
            store.enter({p: centered_now(p, store.entry(p)) for p in new})
        before, now, self._seen = self._seen, _glance(centered), None
        if new or before is None or len(before.versions) != len(centered):
            for parameter in centered:  # there is no glance to compare with
                self.verified(store, parameter)
            return
        have_moved = (now.values != before.values.to(now.values.device)).any(1).tolist()
        if _on_any_rank(now.versions != before.versions or any(have_moved), centered):
            for parameter, has_moved in zip(centered, have_moved, strict=True):
                self.verified(store, parameter)
                if _on_any_rank(has_moved, [parameter]):
                    raise _changed_outside(store.names[parameter])

    def after_write(self, store: Store) -> None:
        """Take note of what the sampler itself has done to the weights."""
        self._seen = _glance(store.centered())

    def verified(self, store: Store, parameter: Tensor) -> int:
        """Return the fingerprint of a tensor's centers, or raise if they are no longer the same."""
        found = _fingerprint(store, parameter)
        if self.fingerprints.setdefault(parameter, found) != found:
            raise _changed_outside(store.names[parameter])
        return found


def _changed_outside(name: str) -> RuntimeError:
    return RuntimeError(
        f"{name} has changed outside the sampler, which alone may write to a pretrained tensor. "
        "Load weights, and change their dtype, before the first step. To resume, restore the model "
        "and the sampler from the same checkpoint."
    )


def _on_any_rank(flag: bool, params: list[Tensor]) -> bool:
    for ranks in dict.fromkeys(map(_shards.ranks_of, params)):
        if ranks is not None:
            flag = bool(_shards.summed(torch.tensor(float(flag), device=params[0].device), ranks))
    return flag


def _glance(params: list[Tensor]) -> Glance:
    versions, rows = [], []
    for own in (_shards.local(parameter).detach() for parameter in params):
        versions.append(own._version)
        if own.numel() < WATCHED:
            rows.append(nn.functional.pad(own.flatten(), (0, WATCHED - own.numel())))
        else:
            rows.append(own.as_strided((WATCHED,), ((own.numel() - 1) // (WATCHED - 1),)))
    values = torch.stack([row.float().to(rows[0].device) for row in rows])
    return Glance(versions, values.nan_to_num())
