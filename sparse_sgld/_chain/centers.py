"""The values on which `prior_center="initial"` centers a tensor.

There is no copy of them. An active weight's center is in its state, and an inactive weight is its
own center. So nothing else may write to the tensor, and a fingerprint shows if something has.
"""

import itertools
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sparse_sgld import _fingerprints, _shards
from sparse_sgld._kernels.entries import Entry, active_positions, working_dtype
from sparse_sgld._positions import take

from .store import Store

WATCHED = 16  # weights of each tensor, for writes through `.data`, which leave its version as it is
_VERSION = operator.attrgetter("_version")


class Changed(NamedTuple):
    """The active weights of a centered tensor."""

    positions: Tensor
    centers: Tensor
    values: Tensor


class Glance(NamedTuple):
    """A cheap look at the centered tensors, which shows most writes to them."""

    versions: list[int]  # torch's counts of each tensor's writes
    values: Tensor  # a few weights of each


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
        self._watch: _Watch | None = None

    def _watching(self, centered: list[Tensor]) -> "_Watch":
        if self._watch is None or not self._watch.is_of(centered):
            self._watch = _Watch(centered)
        return self._watch

    def before_step(self, store: Store) -> None:
        """Center the tensors that have taken no step yet, and check the others."""
        centered = store.centered()
        is_known = (
            self._seen is not None and self._watch is not None and self._watch.params is centered
        )
        if new := [] if is_known else [p for p in centered if p not in self.fingerprints]:
            store.enter({p: centered_now(p, store.entry(p)) for p in new})
        watch = self._watching(centered)
        before, now, self._seen = self._seen, watch.glance(), None
        if new or before is None or len(before.versions) != len(centered):
            for parameter in centered:  # there is no glance to compare with
                self.verified(store, parameter)
            return
        have_moved = (now.values != before.values.to(now.values.device)).cpu()
        ranks = [part.ranks for part in store.parts if part.centered]
        if _on_any_rank(now.versions != before.versions or bool(have_moved.any()), ranks, now):
            for parameter, own in zip(
                centered, have_moved.tensor_split(watch.ends[:-1]), strict=True
            ):
                self.verified(store, parameter)
                if _on_any_rank(bool(own.any()), [_shards.ranks_of(parameter)], now):
                    raise _changed_outside(store.names[parameter])

    def after_write(self, store: Store) -> None:
        """Take note of what the sampler itself has done to the weights."""
        self._seen = self._watching(store.centered()).glance()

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


def _on_any_rank(flag: bool, groups: list[Any], like: Glance) -> bool:
    for ranks in dict.fromkeys(groups):
        if ranks is not None:
            flag = bool(_shards.summed(torch.tensor(float(flag), device=like.values.device), ranks))
    return flag


class _Watch:
    """Views of a few weights of each tensor, which one operator can then read."""

    def __init__(self, params: list[Tensor]) -> None:
        self.params, self._own = params, [_shards.local(parameter) for parameter in params]
        self._addresses, self._views = [*map(Tensor.data_ptr, self._own)], list[Tensor]()
        for own in map(Tensor.detach, self._own):
            count = min(own.numel(), WATCHED)
            self._views.append(
                own.as_strided((count,), (1,), own.storage_offset() + (own.numel() - count) // 2)
            )
        self.ends = list(itertools.accumulate(map(len, self._views)))
        self._is_one_device = len({view.device for view in self._views}) == 1

    def is_of(self, params: list[Tensor]) -> bool:
        return params is self.params and [*map(Tensor.data_ptr, self._own)] == self._addresses

    def glance(self) -> Glance:
        views = self._views if self._is_one_device else [view.cpu() for view in self._views]
        return Glance([*map(_VERSION, self._own)], torch.cat(views).nan_to_num())
