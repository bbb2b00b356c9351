"""Real copies of a model, with the tensors of its samples."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._modules import copied, set_evaluating

from . import batched
from .inputs import Call
from .networks import MOST_KEPT, Tensors, dense
from .replicas import slots_of, tie_to_original, with_tensors
from .samples import Change, Sample, Stored

Read = Callable[[Any], Tensor]  # picks the prediction from a model's output
# A strict export by torch 2.6 ignores the tensors that are put in, and 2.14 is known to be right.
_IS_OLD_TORCH = torch.__version__ < "2.14"
_may_be_exporting = getattr(torch.compiler, "is_exporting", lambda: True)


class Copies(nn.Module):
    """A network for each sample. They share the tensors that are the same in all.

    Many small perceptrons also hold their tensors stacked, to run a few rows in one pass.
    """

    def __init__(self, model: nn.Module, samples: Sequence[Sample]) -> None:
        super().__init__()
        _refuse_ties(model, of_replica=False)
        made: dict[Stored, Tensor] = {}
        self.networks = nn.ModuleList(_network(model, sample, {}, made) for sample in samples)
        each = [dict(network.named_parameters()) for network in self.networks]
        is_small = len(each) * sum(x.numel() for x in each[0].values()) <= MOST_KEPT
        is_batched = len(each) >= batched.FEWEST_SAMPLES and is_small and batched.layers_of(model)
        self.stacked_names = list(each[0]) if is_batched else []
        for number, name in enumerate(self.stacked_names):
            self.register_buffer(f"stacked{number}", torch.stack([own[name] for own in each]))

    def forward(self, read: Read, /, *args: Any, **kwargs: Any) -> Tensor:
        if self.stacked_names and not torch.compiler.is_compiling():
            count, layers = len(self.networks), batched.layers_of(self.networks[0])
            if layers and batched.suits(Call(args, kwargs), count):
                stacked = dict(zip(self.stacked_names, self.buffers(recurse=False), strict=True))
                return batched.run(layers, stacked, args[0], count)
        return torch.stack([read(network(*args, **kwargs)) for network in self.networks])


class Changes(nn.Module):
    """One pretrained network, and what each sample puts in place of its weights."""

    def __init__(self, model: nn.Module, samples: Sequence[Sample], base: Tensors) -> None:
        super().__init__()
        _refuse_ties(model, of_replica=True)
        self.network, self.samples = _network(model, samples[0], base, {}), nn.ModuleList()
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

    def forward(self, read: Read, /, *args: Any, **kwargs: Any) -> Tensor:
        if _IS_OLD_TORCH and torch.compiler.is_dynamo_compiling() and _may_be_exporting():
            raise RuntimeError(
                "a strict export of a fine-tuned posterior may be wrong before torch 2.14: pass "
                "strict=False, or upgrade torch"
            )
        base, outputs = dict(self.network.named_parameters()), []
        for holder in self.samples:
            tensors = {}
            for number, name in enumerate(self.names):
                positions, values = (
                    getattr(holder, f"{x}{number}") for x in ("positions", "values")
                )
                if positions is not None:
                    values = (
                        base[name].flatten().scatter(0, positions, values).view(base[name].shape)
                    )
                tensors[name] = values
            if torch.compiler.is_compiling():  # a replica is for threads, and cannot be traced
                outputs.append(torch.func.functional_call(self.network, tensors, args, kwargs))
            else:
                outputs.append(with_tensors(self.network, tensors)(*args, **kwargs))
        return torch.stack([read(output) for output in outputs])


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


def _refuse_ties(model: nn.Module, of_replica: bool) -> None:
    if tie := tie_to_original(model, of_replica):
        raise ValueError(
            f"{tie} holds on to the model's own layers, so a copy would run "
            "those and not a sample's. Make a module of it, or load the posterior with a "
            "model that has not been wrapped or compiled."
        )
