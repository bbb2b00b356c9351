"""Running the live model, or a stand-in for it, with each sample's tensors. It leaves no trace."""

import functools
import math
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from sparse_sgld._calling import batched, inputs
from sparse_sgld._calling.inputs import Call, moved
from sparse_sgld._calling.replicas import has_own_modes, replica, slots_of, tie_to_original
from sparse_sgld._calling.taps import Tap, hooked
from sparse_sgld._modules import borrowed
from sparse_sgld.likelihoods import Likelihood
from sparse_sgld.sparse.layers import is_convolution, is_linear
from sparse_sgld.sparse.running import forward_for

from .changes import Changes, changes_in, toggle
from .networks import MOST_KEPT, Found, Read, dense, found_by, volatile_in
from .reading import place_of_targets
from .samples import Change, Sample, Stored, Tensors

MOST_KEPT_OF_FEW = 2**29  # weights, over all samples
_LOCK = threading.RLock()  # held while a user's own model has a sample's tensors
_NEED_THEMSELVES: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()  # models that no replica runs
# Into which types each model's inputs have to be cast, by those that they come in.
_TYPES = weakref.WeakKeyDictionary[nn.Module, dict[object, inputs.Types]]()


@dataclass(frozen=True)
class Kept:
    """All the samples of a posterior that is small or has few, made dense once."""

    samples: list[Sample]
    layout: list[object]
    stacked: Tensors  # as [samples, …], if they are many
    each: list[Tensors]
    forwards: dict[str, Any]  # by the name of a layer that can gain by the sparse kernels

    @staticmethod
    def of(
        samples: Sequence[Sample], model: nn.Module, live: Tensors, before: "Kept | None"
    ) -> "Kept | None":
        """Return None if the samples are too large, or are changes."""
        layout: list[object] = [(name, x.dtype, x.device, x.stride()) for name, x in live.items()]
        if before and before.layout == layout and are_same(before.samples, samples):
            return before
        size = len(samples) * sum(tensor.numel() for tensor in live.values())
        are_few = len(samples) < batched.FEWEST_SAMPLES
        # An accelerator's memory is scarce, and it makes a sample dense quickly.
        most = MOST_KEPT_OF_FEW if are_few and all(x.is_cpu for x in live.values()) else MOST_KEPT
        if size > most or changes_in(samples[0]):
            return None
        stacked, columns = {}, {}
        for name, like in live.items():
            own = [sample.tensors[name] for sample in samples]
            made = {stored: dense(stored, like) for stored in set(own)}
            if are_few and isinstance(like, nn.Parameter):
                made = {stored: nn.Parameter(x, requires_grad=False) for stored, x in made.items()}
            columns[name] = [made[stored] for stored in own]
            if not are_few:
                stacked[name] = torch.stack(columns[name])
                if like.is_contiguous():
                    columns[name] = list(stacked[name])  # so that the memory is held once
        each = [{name: columns[name][i] for name in live} for i in range(len(samples))]
        forwards = {
            name: forward_for(layer, each[0].get(f"{name}.weight".lstrip(".")))
            for name, layer in (model.named_modules() if are_few else ())
            if is_linear(layer) or is_convolution(layer)
        }
        return Kept(list(samples), layout, stacked, each, {x: y for x, y in forwards.items() if y})


def are_same(first: Sequence[object], second: Sequence[object]) -> bool:
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))


class Room:
    """Room for one sample's tensors, so that memory does not grow with the number of samples.

    `base` has the pretrained values of the tensors that are changes.
    """

    def __init__(self, samples: Sequence[Sample], live: Tensors, base: Tensors) -> None:
        self._live, self._held = live, dict[str, Stored]()
        self._changes: Changes = {}  # that the tensors now have on top of the base
        self._tensors = {
            name: base[name].detach()
            if not any(len(sample.tensors[name].values) for sample in samples)
            else base[name].detach().clone()
            for name in changes_in(samples[0]).keys() & live.keys()
        }

    def holding(self, sample: Sample) -> Tensors:
        toggle(self._tensors, self._changes)
        for name, like in self._live.items():
            stored, before = sample.tensors[name], self._held.get(name)
            if isinstance(stored, Change) or stored is before:
                continue
            if before is not None and like.is_contiguous():
                stored.write(self._tensors[name].view(-1), before)
            else:
                self._tensors[name] = dense(stored, like)
            self._held[name] = stored
        self._changes = changes_in(sample)
        toggle(self._tensors, self._changes)
        return self._tensors


class Borrowed(ExitStack):
    """The `Networks` of one prediction. Use it in a `with` block, and `start` it there.

    A model may reach its layers by a way that a replica does not follow, such as a closure. That
    model is borrowed itself, by one thread at a time, and given back as it was.
    """

    _shifts: bool | None = None  # whether the model's own loss pairs a token with the next label
    _place: list[int | None] | None = None  # of the targets, among a batch's further items

    def __init__(self, model: nn.Module, samples: list[Sample]) -> None:
        super().__init__()
        self.original, self._samples, self.count = model, samples, len(samples)

    def start(self, kept: Kept | None, base: Callable[[], Tensors]) -> Self:
        """`base` returns the pretrained values, which samples that are changes need."""
        self.enter_context(torch.inference_mode(False))
        self.enter_context(torch.no_grad())
        model = self.original
        with _LOCK:
            is_tied = tie_to_original(model) or has_own_modes(model)
            self._use(model if is_tied else replica(model))
            live = {name: store[key] for store, key, name in self._slots}
            self.kept = Kept.of(self._samples, self.model, live, kept)
            self._holder = self.kept or Room(self._samples, live, base())
        if self.kept is not None and self.model is not model:
            for name, forward in self.kept.forwards.items():
                if "forward" not in vars(layer := self.model.get_submodule(name)):
                    vars(layer)["forward"] = forward(layer)
        self.shares_memory, self.device = self.kept is None, next(iter(live.values())).device
        self._dtype = next((x.dtype for x in live.values() if x.is_floating_point()), torch.float32)
        # Iterating over a DataLoader draws from the global generator, even without shuffling.
        self.callback(torch.set_rng_state, torch.get_rng_state())
        if self.device.type == "cuda":
            self.enter_context(torch.random.fork_rng([self.device], device_type="cuda"))
        return self

    def _use(self, model: nn.Module) -> None:
        if model is self.original:
            self.enter_context(_LOCK)
            self.enter_context(borrowed(model))
        names = self._samples[0].tensors
        self.model, self._slots = model, [x for x in slots_of(model) if x.name in names]
        self._volatile = volatile_in(model)
        for store, key, _ in self._slots if model is self.original else ():
            self.callback(store.__setitem__, key, store[key])

    def run(
        self, index: int, calls: Sequence[Call], read: Read, layers: Sequence[str] = ()
    ) -> list[Found]:
        holder = self._holder
        tensors = (
            holder.each[index] if isinstance(holder, Kept) else holder.holding(self._samples[index])
        )
        return [self._output(tensors, call, read, layers) for call in calls]

    def _output(self, tensors: Tensors, call: Call, read: Read, layers: Sequence[str]) -> Found:
        for store, key, name in self._slots:
            store[key] = tensors[name]
        is_replica = self.model is not self.original
        # No sample's tensor takes a gradient, so an output that does has met the model's own.
        with (
            torch.set_grad_enabled(is_replica),
            hooked(self.model, layers, Tap) if layers else nullcontext(),
        ):
            found = found_by(self.model, call, read, layers, self._volatile)
        outputs = [found[0]] if isinstance(found[0], Tensor) else tree_leaves(found[0])
        has_met = any(getattr(output, "requires_grad", False) for output in outputs)
        if is_replica and (has_met or self.original in _NEED_THEMSELVES):
            _NEED_THEMSELVES.add(self.original)
            self._use(self.original)
            return self._output(tensors, call, read, layers)
        return found

    def at_once(self, call: Call) -> batched.Batched | None:
        if self.kept is None or not self.kept.stacked or self.model is self.original:
            return None
        return batched.run(self.model, self.kept.stacked, call, self.count)

    def readable(self, call: Call, read: Read) -> Call:
        """Bring a batch to the model's device, and to its precision if it takes no other."""
        call = call.map(lambda tensor: moved(tensor.detach(), self.device))
        given = self._dtype, *(x.dtype for x in Call(call.args, call.kwargs).tensors())
        if len(set(given)) == 1:
            return call
        known, key = (
            _TYPES.setdefault(self.original, {}),
            (given, torch._C._is_any_autocast_enabled()),
        )
        if key not in known:
            known[key] = inputs.types_for(call, self._dtype, lambda x: self.run(0, [x], read))
        return call.cast(*known[key]) if any(known[key]) else call

    def paired(self, call: Call, reader: Likelihood, read: Read) -> Call:
        """Find the labels, and shift them if the model's own loss does. Each is tried once."""
        if call.extras:
            if self._place is None:
                self._place = [
                    place_of_targets(reader, self.run(0, [call], read)[0][0], call.extras)
                ]
            call = call.labelled(self._place[0])
        if call.y is None or not inputs.may_need_shift(self.original, call):
            return call
        if self._shifts is None:
            labelled = call._replace(kwargs={**call.kwargs, "labels": call.y})
            gain_of = functools.partial(inputs.gain_by_shift, labels=call.y)
            gain = float(self.run(0, [labelled], gain_of)[0][0])
            self._shifts = None if math.isnan(gain) else gain > 0
        return call._replace(y=inputs.shifted(call.y)) if self._shifts else call
