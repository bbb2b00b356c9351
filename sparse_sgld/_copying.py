"""The one way in which a user's model is copied, so that the copy runs its own layers."""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CellType, FunctionType, MethodType
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

Memo = dict[int, Any]  # the copy of each object, by the original's id
_OF_ALL_MODULES = frozenset(vars(nn.Module()))


def copied(model: nn.Module, convert: Callable[[Tensor], Tensor] = lambda x: x) -> nn.Module:
    """Return a copy whose tensors went through `convert`. By default they share their memory."""
    return copied_with(model, None, convert)[0]


def copied_with(
    model: nn.Module, others: Any, convert: Callable[[Tensor], Tensor]
) -> tuple[nn.Module, Any]:
    """Copy also some `others` that refer to the model's tensors, and then refer to the copy's."""
    held = [
        x
        for layer in model.modules()
        for name, x in vars(layer).items()
        if name not in _OF_ALL_MODULES
    ]
    memo: Memo = {id(owner): owner for owner in _outsiders(model, held)}
    loose = (x for x in held if isinstance(x, Tensor))
    for tensor in itertools.chain(model.parameters(), model.buffers(), loose):
        if nn.parameter.is_lazy(tensor):
            raise ValueError("a lazy parameter has no shape yet: run one forward pass first")
        if id(tensor) not in memo:
            new = convert(tensor.detach())
            is_parameter = isinstance(tensor, nn.Parameter)
            memo[id(tensor)] = nn.Parameter(new, tensor.requires_grad) if is_parameter else new
    with _Detaching():
        model, others = copy.deepcopy((model, others), memo)
    for layer in model.modules():
        stores: list[dict[Any, Any]] = [vars(layer), layer._forward_pre_hooks, layer._forward_hooks]
        for store in stores:
            for key, value in list(store.items()):
                if key not in _OF_ALL_MODULES and (new := _rebound(value, memo)) is not value:
                    store[key] = new
        if isinstance(layer, nn.RNNBase):  # or cuDNN would gather its weights in every call
            layer.flatten_parameters()
    return model, others


class _Detaching(TorchFunctionMode):
    """Lets `deepcopy` take the activations that a model has kept from its last pass."""

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def _outsiders(model: nn.Module, held: list[Any]) -> Iterator[Any]:
    """Yield the objects that only watch the model through hooks. They go on to watch the copy."""
    parts = {id(x) for x in (*model.modules(), *model.parameters(), *model.buffers())}
    inside = parts | {id(x) for x in (*held, *tree_leaves(held))}
    for layer in model.modules():
        for hook in (*layer._forward_pre_hooks.values(), *layer._forward_hooks.values()):
            owner = hook.__self__ if isinstance(hook, MethodType) else hook
            uses = tree_leaves(list(getattr(owner, "__dict__", {}).values()))
            is_outside = id(owner) not in inside and parts.isdisjoint(map(id, uses))
            if is_outside and not isinstance(owner, FunctionType | functools.partial):
                yield owner


def _rebound(item: Any, memo: Memo) -> Any:
    """Return a function that refers to the copies of what this one refers to."""
    if id(item) in memo:
        return memo[id(item)]
    if isinstance(item, MethodType):
        parts = _rebound(item.__func__, memo), memo.get(id(item.__self__), item.__self__)
        return item if _are_same(parts, (item.__func__, item.__self__)) else MethodType(*parts)
    if type(item) in (list, tuple):
        items = [_rebound(each, memo) for each in item]
        return item if _are_same(items, item) else type(item)(items)
    if not isinstance(item, FunctionType):
        return item
    memo[id(item)] = item  # it may refer to itself
    cells = [_cell(cell, memo) for cell in item.__closure__ or ()]
    defaults, scope = _rebound(item.__defaults__, memo), item.__globals__
    named = {
        x: memo[id(scope[x])] for x in item.__code__.co_names if x in scope and id(scope[x]) in memo
    }
    named = {name: x for name, x in named.items() if x is not scope[name]}
    if named or defaults is not item.__defaults__ or not _are_same(cells, item.__closure__ or ()):
        new = FunctionType(
            item.__code__, scope | named if named else scope, None, defaults, tuple(cells)
        )
        new.__kwdefaults__ = item.__kwdefaults__
        memo[id(item)] = functools.update_wrapper(new, item)
    return memo[id(item)]


def _cell(cell: CellType, memo: Memo) -> CellType:
    with suppress(ValueError):  # it is empty
        if (new := _rebound(cell.cell_contents, memo)) is not cell.cell_contents:
            return CellType(new)
    return cell


def _are_same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))
