"""Running a model with each sample's weights, and leaving no trace."""

import functools
import itertools
import math
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._modules import borrowed, fails, precision_of
from sparse_sgld.likelihoods import Likelihood

from . import batched, language
from .inputs import Call, Inputs, calls, moved
from .networks import Kept, Room, Tensors, noise_of
from .replicas import has_own_modes, replica, slots_of, tie_to_original
from .samples import Sample
from .summaries import Outputs

# Batches are taken in groups, so that a sample is made dense once for many of them.
GROUP_BYTES, GROUP_BATCHES = 2**26, 64
STACK_BYTES = 2**20  # of a batch's outputs, beyond which they are folded before the next sample's

# Takes what the earlier samples gave for a batch (None at first), more outputs, and the batch.
Fold = Callable[[Any, Outputs, Call], Any]

_LOCK = threading.RLock()  # held while a user's own model has a sample's tensors
_NEED_THEMSELVES: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()  # models that no replica runs


class Evaluation(ExitStack):
    """One prediction's stand-in for the model. Use it in a `with` block.

    A model may reach its layers by a way that a replica does not follow, such as a closure. That
    model is borrowed itself, by one thread at a time, and given back as it was.
    """

    _shifts: bool | None = None  # whether the model's own loss pairs a token with the next label
    _casts: bool | None = None  # whether the model refuses inputs of another precision

    def __init__(
        self, model: nn.Module, reader: Likelihood, samples: list[Sample], kept: Kept | None
    ) -> None:
        super().__init__()
        self._original, self._reader, self._samples, self.kept = model, reader, samples, kept

    def start(self, base: Callable[[], Tensors]) -> None:
        """`base` returns the pretrained values, which samples that are changes need."""
        self.enter_context(torch.inference_mode(False))
        with _LOCK:
            is_tied = tie_to_original(self._original, of_replica=True) or has_own_modes(
                self._original
            )
            self._use(self._original if is_tied else replica(self._original))
            live = {name: store[key] for store, key, name in self._slots}
            self.kept = Kept.of(self._samples, live, self.kept)
            self._room = None if self.kept else Room(self._samples, live, base())
        self._device = next(iter(live.values())).device
        # Iterating over a DataLoader draws from the global generator, even without shuffling.
        self.callback(torch.set_rng_state, torch.get_rng_state())
        if self._device.type == "cuda":
            self.enter_context(torch.random.fork_rng([self._device], device_type="cuda"))

    def _use(self, model: nn.Module) -> None:
        if model is self._original:
            self.enter_context(_LOCK)
            self.enter_context(borrowed(model))
        names = self._samples[0].tensors
        self._model, self._slots = model, [x for x in slots_of(model) if x.name in names]
        for store, key, _ in self._slots if model is self._original else ():
            self.callback(store.__setitem__, key, store[key])

    def _output(
        self, tensors: Tensors, call: Call, read: Callable[[Any], Tensor] | None = None
    ) -> Tensor:
        read = read or self._reader.read
        for store, key, name in self._slots:
            store[key] = tensors[name]
        if self._model is self._original:
            return read(self._model(*call.args, **call.kwargs))
        # No sample's tensor takes a gradient, so an output that does has met the model's own.
        with torch.enable_grad():
            output = read(self._model(*call.args, **call.kwargs))
        if output.requires_grad or self._original in _NEED_THEMSELVES:
            _NEED_THEMSELVES.add(self._original)
            self._use(self._original)
            return self._output(tensors, call, read)
        return output

    def _readable(self, call: Call) -> Call:
        """Bring real inputs to the model's precision, unless it takes them as they are."""
        dtype = precision_of(self._original)
        inputs = call._replace(y=None).tensors()
        if all(x.dtype == dtype or not x.is_floating_point() for x in inputs):
            return call
        if self._casts is None:
            with self._holding(0) as tensors:
                self._casts = fails(lambda: self._output(tensors, call.map(Tensor.clone)))
        return call.in_dtype(dtype) if self._casts else call

    def _paired(self, call: Call) -> Call:
        """Shift the labels if the model's own loss does, which is tried once."""
        if call.y is None or not language.may_need_shift(self._original, call):
            return call
        if self._shifts is None:
            labelled = call._replace(kwargs={**call.kwargs, "labels": call.y})
            with self._holding(0) as tensors:
                read = functools.partial(language.gain_by_shift, labels=call.y)
                gain = float(self._output(tensors, labelled, read))
            self._shifts = None if math.isnan(gain) else gain > 0
        return call._replace(y=language.shifted(call.y)) if self._shifts else call

    def _holding(self, index: int) -> Any:
        if self._room is not None:
            return self._room.holding(self._samples[index])
        return nullcontext(self.kept and self.kept.each[index])

    def _outputs(self, stack: Tensor, end: int) -> Outputs:
        """Give the outputs of the samples before `end` their likelihoods' parameters."""
        noise = noise_of(self._reader, self._samples[end - len(stack) : end])
        return Outputs(stack, self._reader, {x: moved(noise[x], stack.device) for x in noise})

    def _at_once(self, call: Call) -> Tensor | None:
        """Return all samples' outputs from one batched pass, if they are many and small."""
        count = len(self._samples)
        if self.kept is None or self._model is self._original or not batched.suits(call, count):
            return None
        layers = batched.layers_of(self._model)
        return (
            None if layers is None else batched.run(layers, self.kept.stacked, call.args[0], count)
        )

    def _folded(self, group: Sequence[Call], fold: Fold) -> tuple[list[Any], int]:
        """Return each batch's fold over all samples, and the bytes of one output."""
        count, results = len(self._samples), list[Any]([None] * len(group))
        waiting: list[list[Tensor]] = [[] for _ in group]
        stacks = [self._at_once(call) for call in group]
        for place, stack in enumerate(stacks):
            if stack is not None:
                results[place] = fold(None, self._outputs(stack, count), group[place])
                size = stack.nbytes
        places = [place for place, stack in enumerate(stacks) if stack is None]
        for index in range(count if places else 0):
            with self._holding(index) as tensors:
                for place in places:
                    waiting[place].append(self._output(tensors, group[place]))
                    size = waiting[place][-1].nbytes
                    # An output may be a view of the room, which the next sample overwrites.
                    if self._room or index == count - 1 or size * len(waiting[place]) > STACK_BYTES:
                        outputs = self._outputs(stacked(waiting[place]), index + 1)
                        results[place] = fold(results[place], outputs, group[place])
                        waiting[place] = []
        return results, size

    def over(
        self,
        x: Inputs,
        y: Tensor | None,
        batch_size: int | None,
        fold: Fold,
        finish: Callable[[Any], Sequence[Tensor]],
    ) -> list[Sequence[Tensor]]:
        """Fold each batch's outputs over the samples, and finish it. A loader is read once."""

        def here(call: Call) -> Call:
            return self._readable(call.map(lambda tensor: moved(tensor.detach(), self._device)))

        def try_out(call: Call) -> Tensor:
            with self._holding(0) as tensors:
                return self._output(tensors, here(call))

        finished: list[Sequence[Tensor]] = []
        with torch.no_grad():
            waiting, size = calls(self._original, x, y, batch_size, try_out), 1
            while group := [self._paired(here(call)) for call in itertools.islice(waiting, size)]:
                results, output_bytes = self._folded(group, fold)
                finished += [[tensor.cpu() for tensor in finish(result)] for result in results]
                size = min(
                    max(GROUP_BYTES // (output_bytes + group[-1].bytes() + 1), 1), GROUP_BATCHES
                )
        if not finished:
            raise ValueError("x holds no batch to predict")
        return finished


def stacked(outputs: Sequence[Tensor]) -> Tensor:
    if any(output.shape != outputs[0].shape for output in outputs):
        raise ValueError(UNEQUAL)
    return torch.stack(list(outputs)) if len(outputs) > 1 else outputs[0][None]


UNEQUAL = "the samples' outputs differ in shape: pad them in the model's forward"


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """Join batches. Where other dimensions differ, as lengths do, the rest is NaN or false."""
    if len(parts) == 1:
        return parts[0]
    if len({part.dim() for part in parts}) > 1:
        raise ValueError("the batches' outputs differ in rank: keep a batch of one from squeezing")
    largest = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
    padded, filler = [], math.nan if parts[0].is_floating_point() else 0
    for part in parts:
        gaps = [0 if axis == dim else size - part.shape[axis] for axis, size in enumerate(largest)]
        ends = [end for gap in reversed(gaps) for end in (0, gap)]
        padded.append(nn.functional.pad(part, ends, value=filler) if any(gaps) else part)
    return torch.cat(padded, dim)
