"""Samples that are changes to a pretrained model, the *base*, of which there is no copy.

The live model is the only base there is. It may also hold the base with the sampler's present
change on top, or with any sample's. Fingerprints tell which, and that change is taken off first.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from sparse_sgld import _fingerprints
from sparse_sgld._positions import put

from .samples import Change, Sample, Stored

Changes = dict[str, Change]


def changes_in(sample: Sample) -> Changes:
    return {name: stored for name, stored in sample.tensors.items() if isinstance(stored, Change)}


def held_by(
    live: Mapping[str, Tensor], samples: Sequence[Sample], others: Callable[[str], Iterator[Change]]
) -> Changes:
    """Return the changes that a model has on top of its base, or refuse it by a tensor's name.

    They are a sample's, or one of the `others` for a tensor.
    """
    held = {}
    for name, first in changes_in(samples[0]).items() if samples else ():
        found = _fingerprints.fingerprint(live[name])
        if found == first.base and _has_signs(live[name], first, None):
            continue
        own: Any = dict.fromkeys(sample.tensors[name] for sample in reversed(samples))
        for change in itertools.chain(own, others(name)):
            if _fingerprints.replaced(
                found, *change.toggled(live[name])
            ) == first.base and _has_signs(live[name], first, change):
                held[name] = change
                break
        else:
            raise ValueError(
                f"the samples are changes to a pretrained model whose {name!r} differs from this "
                "model's. Load the same pretrained weights first, in the dtype of the run."
            )
    return held


def _has_signs(tensor: Tensor, first: Change, held: Change | None) -> bool:
    """Say whether a tensor has the signs of the base, once a change that it holds is taken off."""
    if first.signs is None:
        return True
    found = _fingerprints.fingerprint(_fingerprints.signs(tensor))
    if held is not None:
        positions, *values = held.toggled(tensor)
        found = _fingerprints.replaced(found, positions, *map(_fingerprints.signs, values))
    return found == first.signs


def without(live: Mapping[str, Tensor], changes: Changes) -> dict[str, Tensor]:
    """Return the tensors with some changes taken off. Those that had any are copies."""
    base = {name: x.detach().clone() if name in changes else x for name, x in live.items()}
    toggle(base, changes)
    return base


@contextlib.contextmanager
def toggled(live: Mapping[str, Tensor], changes: Changes) -> Iterator[None]:
    """Put changes on a base, or take them off it, in place and only for the block."""
    with contextlib.ExitStack() as undo:
        undo.callback(torch.clear_autocast_cache)  # which has copies of the weights
        for name, change in changes.items():
            if name in live and len(change.values):
                # Through `data`: the values come back, so autograd need not hear of it.
                weights, (positions, old, new) = live[name].data, change.toggled(live[name])
                undo.callback(put, weights, positions, old)
                put(weights, positions, new)
        torch.clear_autocast_cache()
        yield


def toggle(live: Mapping[str, Tensor], changes: Changes) -> None:
    """Put changes on a base, or take them off it, in place."""
    for name, change in changes.items():
        if name in live and len(change.values):
            positions, _, new = change.toggled(live[name])
            put(live[name].detach(), positions, new)


def as_differences(base: Mapping[str, Tensor], samples: Sequence[Sample]) -> list[Sample]:
    """Return the samples with each change as numbers: how far its weights are from the base."""
    differences: dict[Stored, Stored] = {}
    for sample in samples:
        for name, change in changes_in(sample).items():
            if change not in differences:
                old, new = (values.cpu().double() for values in change.toggled(base[name])[1:])
                differences[change] = Stored(new - old, change.index)
    return [
        dataclasses.replace(s, tensors={n: differences.get(x, x) for n, x in s.tensors.items()})
        for s in samples
    ]


def require_same_base(samples: Sequence[Sample]) -> None:
    bases = [{name: (x.base, x.dtype) for name, x in changes_in(s).items()} for s in samples]
    for own in bases:
        if names := [name for name in own | bases[0] if own.get(name) != bases[0].get(name)]:
            raise ValueError(
                f"these posteriors are not changes to one pretrained model: {names[0]!r} differs. "
                "Average their predictions instead."
            )
