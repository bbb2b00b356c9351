"""Real copies of a model, with the tensors of its samples, as `to_module` holds them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.utils import parametrize

from sparse_sgld._calling import batched
from sparse_sgld._calling.inputs import Call, cloned
from sparse_sgld._calling.replicas import slots_of, tie_to_original, with_tensors
from sparse_sgld._calling.taps import Tap, tapped
from sparse_sgld._copying import copied
from sparse_sgld._modules import set_evaluating
from sparse_sgld.likelihoods import Likelihood

from .samples import OF_LIKELIHOOD, Change, Sample, Stored, Tensors

MOST_KEPT = 2**23  # weights, over all samples, that may be held stacked
MOST_STACKED = 2**21  # and that a module stacks anew in each call, so that it follows any edit
LARGEST_VOLATILE = 2**14  # a larger buffer is a table or a mask
Volatile = Sequence[tuple[Any, str]]
Read = Callable[[Any], Any]  # picks the prediction from a model's result
Found = tuple[Any, Tensors]  # that prediction, and the inputs of some layers
# A strict export by torch 2.6 ignores the tensors that are put in, and 2.14 is known to be right.
_IS_OLD_TORCH = torch.__version__ < "2.14"
_may_be_exporting = getattr(torch.compiler, "is_exporting", lambda: True)


class Networks(Protocol):
    """The samples' networks, however they are held."""

    @property
    def count(self) -> int: ...

    @property
    def shares_memory(self) -> bool:
        """Whether one network's output may be overwritten when the next is asked for."""

    def run(
        self, index: int, calls: Sequence[Call], read: Read, layers: Sequence[str] = ()
    ) -> list[Found]:
        """Return one sample's output for each batch, with the inputs of these layers."""

    def at_once(self, call: Call) -> batched.Batched | None:
        """Return all samples' outputs from one batched pass, if they are many and small."""


def volatile_in(model: nn.Module) -> Volatile:
    """Return the buffers that a pass may change even in evaluation mode, as an observer's."""
    layers = (x for x in model.modules() if x._buffers and not isinstance(x, _NormBase))
    return [
        (layer._buffers, key)
        for layer in layers
        for key, buffer in layer._buffers.items()
        if buffer is not None and buffer.numel() <= LARGEST_VOLATILE
    ]


def found_by(
    network: Any, call: Call, read: Read, layers: Sequence[str], volatile: Volatile = ()
) -> Found:
    """Run one network. It gets copies of the inputs and of those buffers, and no cached weights."""
    call, is_eager = Call(*cloned((call.args, call.kwargs))), not torch.compiler.is_compiling()
    before = [(store, key, store[key]) for store, key in volatile if is_eager]
    for store, key, buffer in before:
        store[key] = buffer.clone()
    if is_eager:
        parametrize._cache.clear()  # which all copies of a layer share
    try:
        result, inputs = (
            tapped(network, call) if layers else (network(*call.args, **call.kwargs), {})
        )
    finally:
        for store, key, buffer in before:
            store[key] = buffer
        if is_eager:
            parametrize._cache.clear()
    return read(result), inputs


def _tap(network: nn.Module, samples: Sequence[Sample]) -> nn.Module:
    """Give a copy the hooks that these samples' moments need."""
    every = (each for sample in samples for each in (sample.moments or {}).values())
    for name in dict.fromkeys(name for moments in every for name in moments.layers):
        network.get_submodule(name).register_forward_hook(Tap(name))
    return network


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


class Copies(nn.Module):
    """A network for each sample. They share the tensors that are the same in all.

    Many small perceptrons run a few rows in one pass.
    """

    shares_memory = False
    volatile: Sequence[Volatile] = ()  # of each network

    def __init__(self, model: nn.Module, samples: Sequence[Sample]) -> None:
        super().__init__()
        made: dict[Stored, Tensor] = {}
        self.networks = nn.ModuleList(_tap(_network(model, x, {}, made), [x]) for x in samples)
        is_small = len(samples) * sum(x.numel() for x in model.parameters()) <= MOST_STACKED
        is_batched = (
            len(samples) >= batched.FEWEST_SAMPLES and is_small and batched.layers_of(model)
        )
        self.stacked_names = [name for name, _ in model.named_parameters() if is_batched]
        self.volatile = [volatile_in(network) for network in self.networks]

    @functools.cached_property
    def _columns(self) -> dict[str, list[tuple[Any, str]]]:
        """Where each network holds each of the tensors that are stacked."""
        columns: dict[str, list[tuple[Any, str]]] = {name: [] for name in self.stacked_names}
        for store, key, name in (slot for network in self.networks for slot in slots_of(network)):
            columns[name].append((store, key))
        return columns

    @property
    def count(self) -> int:
        return len(self.networks)

    def run(
        self, index: int, calls: Sequence[Call], read: Read, layers: Sequence[str] = ()
    ) -> list[Found]:
        network = self.networks._modules[str(index)]  # which is far quicker than indexing
        volatile = (
            self.volatile[index] if self.volatile and not torch.compiler.is_compiling() else ()
        )
        return [found_by(network, call, read, layers, volatile) for call in calls]

    def at_once(self, call: Call) -> batched.Batched | None:
        if (
            not self.stacked_names
            or torch.compiler.is_compiling()
            or not batched.suits(call, self.count)
        ):
            return None
        columns = self._columns.items()
        stacked = {name: torch.stack([store[key] for store, key in own]) for name, own in columns}
        return batched.run(self.networks[0], stacked, call, self.count)


class Changes(nn.Module):
    """One pretrained network, and what each sample puts in place of its weights."""

    shares_memory = False

    def __init__(self, model: nn.Module, samples: Sequence[Sample], base: Tensors) -> None:
        super().__init__()
        _refuse_ties(model)
        self.network = _tap(_network(model, samples[0], base, {}), samples)
        self.samples = nn.ModuleList()
        own = {name: store[key] for store, key, name in slots_of(self.network)}
        self.names = [
            name
            for name, first in samples[0].tensors.items()
            if name in own and any(_differs(sample.tensors[name], first) for sample in samples)
        ]
        for sample in samples:
            self.samples.append(holder := nn.Module())
            for number, name in enumerate(self.names):
                if isinstance(stored := sample.tensors[name], Change):
                    positions, _, values = stored.toggled(own[name])
                else:
                    positions, values = None, dense(stored, own[name])
                holder.register_buffer(f"positions{number}", positions)
                holder.register_buffer(f"values{number}", values)

    @property
    def count(self) -> int:
        return len(self.samples)

    def run(
        self, index: int, calls: Sequence[Call], read: Read, layers: Sequence[str] = ()
    ) -> list[Found]:
        if _IS_OLD_TORCH and torch.compiler.is_dynamo_compiling() and _may_be_exporting():
            raise RuntimeError(
                "a strict export of a fine-tuned posterior may be wrong before torch 2.14: pass "
                "strict=False, or upgrade torch"
            )
        base, tensors = dict(self.network.named_parameters()), {}
        for number, name in enumerate(self.names):
            positions, values = (
                getattr(self.samples[index], f"{x}{number}") for x in ("positions", "values")
            )
            if positions is not None:
                values = base[name].flatten().scatter(0, positions, values).view(base[name].shape)
            tensors[name] = values
        if torch.compiler.is_compiling():  # a replica is for threads, and cannot be traced
            traced = functools.partial(torch.func.functional_call, self.network, tensors)
            return [found_by(traced, Call((x.args, x.kwargs), {}), read, layers) for x in calls]
        network = with_tensors(self.network, tensors)
        return [found_by(network, call, read, layers, volatile_in(network)) for call in calls]

    def at_once(self, call: Call) -> None:
        return None


def _differs(stored: Stored, first: Stored) -> bool:
    return bool(len(stored.values)) if isinstance(stored, Change) else stored is not first


def _network(
    model: nn.Module, sample: Sample, base: Tensors, made: dict[Stored, Tensor]
) -> nn.Module:
    """Return a copy with a sample's tensors, or for those that are changes, with their base."""
    try:
        network = copied(model)
    except TypeError as error:
        raise ValueError(
            f"this needs copies of the model, which cannot be made ({error}): load the posterior "
            "with a model that lacks that attribute"
        ) from error
    replaced: dict[int, Tensor] = {}
    for store, key, name in slots_of(network):
        like, stored = store[key], sample.tensors.get(name)
        if id(like) not in replaced:
            if stored is None or isinstance(stored, Change):
                tensor = base.get(name, like).detach().clone()
            else:
                tensor = made[stored] if stored in made else dense(stored, like)
            if isinstance(like, nn.Parameter) and not isinstance(tensor, nn.Parameter):
                tensor = nn.Parameter(tensor, requires_grad=False)
            replaced[id(like)] = tensor if stored is None else made.setdefault(stored, tensor)
        like.data = replaced[id(like)].data  # for whatever else refers to it
        store[key] = replaced[id(like)]
    set_evaluating(network)
    return network


def _refuse_ties(model: nn.Module) -> None:
    if tie := tie_to_original(model):
        raise ValueError(
            f"{tie} holds on to the model's own layers, so a copy would run "
            "those and not a sample's. Make a module of it, or load the posterior with a "
            "model that has not been wrapped or compiled."
        )
