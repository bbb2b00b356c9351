"""The values on which `prior_center="initial"` centers a tensor.

There is no copy of them. An active weight's center is in its state, and an inactive weight is its
own center. So nothing else may write to the tensor, and a fingerprint shows if something has.
"""

from typing import NamedTuple

import torch
from torch import Tensor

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
        self._seen: tuple[list[int], Tensor] | None = None

    def before_step(self, store: Store) -> None:
        """Center the tensors that have taken no step yet, and check the others."""
        centered = store.centered()
        if new := [p for p in centered if p not in self.fingerprints]:
            store.enter({p: centered_now(p, store.entry(p)) for p in new})
        now, before = _glance(centered), self._seen
        differs = before is None or now[0] != before[0] or not torch.equal(now[1], before[1])
        for ranks in dict.fromkeys(map(_shards.ranks_of, centered)):
            differs = bool(_shards.summed(now[1].new_full((), differs), ranks))
        if differs or new:
            for parameter in centered:
                self.verified(store, parameter)

    def after_step(self, store: Store) -> None:
        self._seen = _glance(store.centered())

    def verified(self, store: Store, parameter: Tensor) -> int:
        """Return the fingerprint of a tensor's centers, or raise if they are no longer the same."""
        found = _fingerprint(store, parameter)
        if self.fingerprints.setdefault(parameter, found) != found:
            raise RuntimeError(
                f"{store.names[parameter]} has changed outside the sampler, so its pretrained "
                "values are lost. Load weights, and change their dtype, before the first step. To "
                "resume, restore the model and the sampler from the same checkpoint."
            )
        return found


def _glance(params: list[Tensor]) -> tuple[list[int], Tensor]:
    """Return the tensors' versions, which count writes, and a few of their weights."""
    versions, pieces = [], []
    for own in (_shards.local(parameter).detach() for parameter in params):
        count = min(own.numel(), WATCHED)
        versions.append(own._version)
        pieces.append(own.as_strided((count,), (max(own.numel() // WATCHED - 1, 1),)))
    return versions, torch.cat([piece.float().to(pieces[0].device) for piece in pieces])
