"""Running a model with each sample's weights, and leaving no trace."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._modules import borrowed
from sparse_sgld.likelihoods import Likelihood

from .changes import changes_in, toggled
from .inputs import Call, Inputs, calls
from .samples import OF_LIKELIHOOD, Change, Sample, Stored, tensors_of

# Batches are taken in groups, so that a sample is made dense once for many of them.
GROUP_BYTES, GROUP_BATCHES = 2**26, 64

# Takes what the earlier samples gave for a batch (None at first), an output and the labels.
Fold = Callable[[Any, Tensor, Any], Any]


class Evaluation(nn.Module):
    """The model and the likelihood together, with room for one sample's tensors.

    Changes need no room: they are put on the model's own tensors, which must hold their base.
    """

    def __init__(self, model: nn.Module, likelihood: Likelihood) -> None:
        super().__init__()
        self.model, self.likelihood = model, likelihood
        # A likelihood may be part of the model too. Its noise then gets the model's name alone.
        live = tensors_of(model, likelihood)
        names = {id(tensor): name for name, tensor in reversed(live.items())}
        self._live = {name: tensor for name, tensor in live.items() if names[id(tensor)] == name}
        self._device = next(iter(self._live.values())).device
        self._flat: dict[str, Tensor] = {}
        self._tensors: dict[str, Tensor] = {}
        self._held: dict[str, Stored] = {}

    def forward(self, group: Sequence[Call], fold: Fold, results: list[Any]) -> int:
        """Fold the outputs of some batches into `results`, and return the last one's bytes."""
        for place, call in enumerate(group):
            output = self.likelihood.read(self.model(*call.args, **call.kwargs))
            results[place] = fold(results[place], output, call.y)
        return output.nbytes

    def _with(self, sample: Sample, group: Sequence[Call], fold: Fold, results: list[Any]) -> int:
        for name, stored in sample.tensors.items():
            is_copy = name in self._live and not isinstance(stored, Change)
            if is_copy and self._held.get(name) is not stored:
                self._hold(name, stored)
        with toggled(self._live, changes_in(sample)):
            return int(torch.func.functional_call(self, self._tensors, (group, fold, results)))

    def _hold(self, name: str, stored: Stored) -> None:
        live, before = self._live[name], self._held.get(name)
        if before is None:
            self._flat[name] = live.new_empty(live.numel())
        stored.write(self._flat[name], before)
        tensor = self._flat[name].view(live.shape)
        if tensor.stride() != live.stride():  # `channels_last` decides the kernels' speed
            tensor = torch.empty_like(live).copy_(tensor)
        own = name.removeprefix(OF_LIKELIHOOD)
        self._tensors[f"model.{name}" if own == name else f"likelihood.{own}"] = tensor
        self._held[name] = stored

    def over(
        self,
        samples: Sequence[Sample],
        x: Inputs,
        y: Tensor | None,
        batch_size: int | None,
        fold: Fold,
        finish: Callable[[Any], Sequence[Tensor]],
    ) -> list[Sequence[Tensor]]:
        """Fold each batch's outputs over the samples, and finish it. A loader is read once."""

        def here(call: Call) -> Call:
            return call.map(lambda tensor: tensor.to(self._device))

        def try_out(call: Call) -> Tensor:
            results: list[Any] = [None]
            self._with(samples[0], [here(call)], lambda _, output, __: output, results)
            return results[0]

        finished: list[Sequence[Tensor]] = []
        with borrowed(self):
            waiting, size = calls(self.model, x, y, batch_size, try_out), 1
            while group := [here(call) for call in itertools.islice(waiting, size)]:
                results: list[Any] = [None] * len(group)
                for sample in samples:
                    output_bytes = self._with(sample, group, fold, results)
                finished += [[tensor.cpu() for tensor in finish(result)] for result in results]
                size = min(
                    max(GROUP_BYTES // (output_bytes + group[-1].bytes() + 1), 1), GROUP_BATCHES
                )
        if not finished:
            raise ValueError("x holds no batch to predict")
        return finished


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """Join batches. Where their other dimensions differ, as lengths do, the rest is NaN."""
    if len({part.dim() for part in parts}) > 1:
        raise ValueError("the batches' outputs differ in rank: keep a batch of one from squeezing")
    largest = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
    padded = []
    for part in parts:
        gaps = [0 if axis == dim else size - part.shape[axis] for axis, size in enumerate(largest)]
        ends = [end for gap in reversed(gaps) for end in (0, gap)]
        padded.append(nn.functional.pad(part, ends, value=math.nan) if any(gaps) else part)
    return torch.cat(padded, dim) if len(padded) > 1 else padded[0]
