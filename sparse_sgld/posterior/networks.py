"""Each sample's tensors, dense and on the model's device, one sample after the other."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sparse_sgld.likelihoods import Likelihood

from .changes import changes_in, toggled
from .samples import OF_LIKELIHOOD, Change, Sample, Stored

Tensors = dict[str, Tensor]
MOST_KEPT = 2**23  # weights, over all samples, that stay dense between predictions


def dense(stored: Stored, like: Tensor) -> Tensor:
    """Return a new tensor with the strides of `like`: `channels_last` decides a layer's speed."""
    tensor = stored.write(like.new_empty(like.numel())).view(like.shape)
    return tensor if tensor.stride() == like.stride() else torch.empty_like(like).copy_(tensor)


def noise_of(reader: Likelihood, samples: Sequence[Sample]) -> Tensors:
    """Return a likelihood's parameters in these samples, as [samples, …]."""
    noise = {}
    for name, like in (pair for pair in reader.named_parameters() if pair[1].numel()):
        column = (sample.tensors[OF_LIKELIHOOD + name] for sample in samples)
        flat = [x.values if x.index is None else dense(x, like).cpu().flatten() for x in column]
        noise[name] = torch.stack(flat).to(like.dtype).view(-1, *like.shape)
    return noise


@dataclass(frozen=True)
class Kept:
    """All the samples of a small posterior, made dense once."""

    samples: list[Sample]
    layout: list[object]
    stacked: Tensors  # as [samples, …]
    each: list[Tensors]

    @staticmethod
    def of(samples: Sequence[Sample], live: Tensors, before: "Kept | None") -> "Kept | None":
        """Return None if the samples are too large, or are changes."""
        layout: list[object] = [(name, x.dtype, x.device, x.stride()) for name, x in live.items()]
        if before and before.layout == layout and are_same(before.samples, samples):
            return before
        size = len(samples) * sum(tensor.numel() for tensor in live.values())
        if size > MOST_KEPT or changes_in(samples[0]):
            return None
        stacked, columns = {}, {}
        for name, like in live.items():
            columns[name] = [dense(sample.tensors[name], like) for sample in samples]
            stacked[name] = torch.stack(columns[name])
            if like.is_contiguous():
                columns[name] = list(stacked[name])  # so that the memory is held once
        each = [{name: columns[name][i] for name in live} for i in range(len(samples))]
        return Kept(list(samples), layout, stacked, each)


def are_same(first: Sequence[Sample], second: Sequence[Sample]) -> bool:
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))


class Room:
    """Room for one sample's tensors, so that memory does not grow with the number of samples.

    `base` has the pretrained values of the tensors that are changes.
    """

    def __init__(self, samples: Sequence[Sample], live: Tensors, base: Tensors) -> None:
        self._live, self._held = live, dict[str, Stored]()
        self._tensors = {
            name: base[name].detach()
            if not any(len(sample.tensors[name].values) for sample in samples)
            else base[name].detach().clone()
            for name in changes_in(samples[0]).keys() & live.keys()
        }

    @contextlib.contextmanager
    def holding(self, sample: Sample) -> Iterator[Tensors]:
        for name, like in self._live.items():
            stored, before = sample.tensors[name], self._held.get(name)
            if isinstance(stored, Change) or stored is before:
                continue
            if before is not None and like.is_contiguous():
                stored.write(self._tensors[name].view(-1), before)
            else:
                self._tensors[name] = dense(stored, like)
            self._held[name] = stored
        with toggled(self._tensors, changes_in(sample)):
            yield self._tensors
