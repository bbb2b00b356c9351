"""Stand-ins for a model, whose tensors can be exchanged while the model stays as it is."""

import functools
from collections.abc import Iterator
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld._modules import StandIn, is_plain_rnn

from .recorder import without_recorders

_OWN = frozenset(vars(nn.Module()))  # the attributes that every module has
_FUNCTIONS = FunctionType, MethodType, functools.partial


class Slot(NamedTuple):
    """A place in which a module holds a parameter or a buffer."""

    store: Any
    key: str
    name: str  # the first that its tensor has in the model


def slots_of(model: nn.Module) -> list[Slot]:
    names: dict[int, str] = {}
    return [
        Slot(store, key, names.setdefault(id(tensor), f"{prefix}.{key}" if prefix else key))
        for prefix, module in model.named_modules()
        for store in (module._parameters, module._buffers)
        for key, tensor in store.items()
        if tensor is not None
    ]


def replica(model: Any, made: dict[int, Any] | None = None) -> Any:
    """Return new modules in evaluation mode, which share all else with the model's own."""
    made = {} if made is None else made
    if model is None or id(model) in made:
        return made.get(id(model))
    new = made[id(model)] = object.__new__(type(model))
    children = {name: replica(child, made) for name, child in model._modules.items()}
    stores = {"_parameters": dict(model._parameters), "_buffers": dict(model._buffers)}
    trains = model.training and is_plain_rnn(model) and not model.dropout
    vars(new).update(vars(model), **stores, _modules=children, training=trains)
    if "__getstate__" in vars(new):
        new.__dict__ = without_recorders(vars(new))
    for name in vars(new).keys() - _OWN:
        value = vars(model)[name]
        if isinstance(value, StandIn):  # it would run the model's own layer
            del vars(new)[name]
        elif type(value) is MethodType and value.__self__ is model:  # as accelerate wraps forward
            vars(new)[name] = MethodType(value.__func__, new)
    return new


def with_tensors(model: Any, tensors: dict[str, Tensor]) -> Any:
    new = replica(model)
    for store, key, name in slots_of(new):
        store[key] = tensors.get(name, store[key])
    return new


def has_own_modes(model: nn.Module) -> bool:
    """Say whether `eval()` may do more than a replica does. That of transformers picks kernels."""
    trains = {type(module).train for module in model.modules()} - {nn.Module.train}
    return any(not train.__module__.startswith("transformers.") for train in trains)


def tie_to_original(model: nn.Module) -> str | None:
    """Name an attribute by which a replica would run the model's own layers, if any."""
    for prefix, module in model.named_modules():
        if isinstance(module, torch.jit.ScriptModule):
            return prefix or "the model"
        own = [(name, vars(module)[name]) for name in vars(module).keys() - _OWN]
        for hooks in (module._forward_pre_hooks, module._forward_hooks):
            own += [("hook", hook) for hook in hooks.values()]
        for name, value in own:
            if name != "hook" and isinstance(value, MethodType) and value.__self__ is module:
                value = value.__func__
            if isinstance(value, _FUNCTIONS):
                parts = {id(x) for x in (*model.modules(), *model.parameters())}
                if any(id(x) in parts for x in _held_by(value, set())):
                    return f"{prefix}.{name}".lstrip(".")
    return None


def _held_by(function: Any, seen: set[int]) -> Iterator[Any]:
    """Yield what a function refers to, and what those that it wraps do."""
    held: list[Any] = []
    if isinstance(function, MethodType):
        held = [function.__func__, function.__self__]
    elif isinstance(function, functools.partial):
        held = [function.func, *function.args, *function.keywords.values()]
    elif isinstance(function, FunctionType):
        cells = (cell for cell in function.__closure__ or () if not repr(cell).endswith("empty>"))
        held = [*(x.cell_contents for x in cells), *(function.__defaults__ or ())]
    elif hasattr(function, "__wrapped__"):
        held = [function.__wrapped__]
    for each in (each for each in held if id(each) not in seen):
        seen.add(id(each))
        yield each
        yield from _held_by(each, seen)
