"""Reading the inputs of a model's layers as it runs, and finding its heads by running it."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd

from sparse_sgld._modules import is_transposed_linear

from .inputs import Call


class Enough(BaseException):
    """Ends a pass that has given what was wanted. A model's `except Exception` lets it through."""


class _Holder:
    found: dict[str, Tensor] | None = None


_OF_THREAD: Any = threading.local()
_OF_TRACING = _Holder()  # a compiler can follow this, and no thread-local object


class Tap:
    """A forward hook that notes its layer's input, with the features last, during `tapped`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, layer: nn.Module, args: tuple[Any, ...], _: Any) -> None:
        holder = _OF_TRACING if torch.compiler.is_compiling() else _OF_THREAD
        found = getattr(holder, "found", None)
        if found is not None and args and isinstance(args[0], Tensor):
            x = args[0].movedim(1, -1) if isinstance(layer, _ConvNd) else args[0]
            is_time_first = isinstance(layer, nn.RNNBase) and not layer.batch_first
            found[self.name] = x.transpose(0, 1) if is_time_first else x


def tapped(model: Callable[..., Any], call: Call) -> tuple[Any, dict[str, Tensor]]:
    """Return a model's result, and the inputs of those of its layers that have a `Tap`."""
    holder = _OF_TRACING if torch.compiler.is_compiling() else _OF_THREAD
    found: dict[str, Tensor] = {}
    holder.found = found
    try:
        return model(*call.args, **call.kwargs), found
    finally:
        holder.found = None


@contextmanager
def hooked(model: nn.Module, names: Iterable[str], hook: Callable[[str], Any]) -> Iterator[None]:
    """Give some layers a hook for the block. A replica's original, which shares them, gets none."""
    with ExitStack() as undo:
        for name in names:
            own = vars(model.get_submodule(name))
            undo.callback(own.__setitem__, "_forward_hooks", own["_forward_hooks"])
            own["_forward_hooks"] = OrderedDict({**own["_forward_hooks"], -1: hook(name)})
        yield


def with_matrices(model: nn.Module) -> list[str]:
    """Name the linear, convolutional and recurrent layers."""
    return [
        name
        for name, layer in model.named_modules()
        if isinstance(layer, nn.Linear | _ConvNd | nn.RNNBase) or is_transposed_linear(layer)
    ]


def heads_of(
    model: nn.Module, call: Call, outputs: Callable[[Any], Mapping[str, Tensor]]
) -> tuple[str | None, dict[str, str]]:
    """Return the name of the first layer that runs, and of the head of each of the `outputs`.

    An output's head is a layer that reaches it through no other layer. Of several, as under LoRA or
    before a residual sum, it is one that is as wide as the output, and then has most inputs.
    """
    ran: list[tuple[str, Tensor, int]] = []

    def cutting(name: str) -> Callable[..., Any]:
        def hook(layer: nn.Module, args: tuple[Any, ...], result: Any) -> Any:
            output = result[0] if isinstance(layer, nn.RNNBase) else result
            if not (args and isinstance(args[0], Tensor) and isinstance(output, Tensor)):
                return None
            leaf = output.detach().requires_grad_()
            ran.append((name, leaf, 1 if isinstance(layer, _ConvNd) else -1))
            widths[name] = args[0].shape[ran[-1][2]]
            return (leaf.clone(), *result[1:]) if output is not result else leaf.clone()

        return hook

    widths: dict[str, int] = {}
    with hooked(model, with_matrices(model), cutting), torch.enable_grad():
        found, heads = outputs(model(*call.args, **call.kwargs)), {}
        for key, output in found.items():
            if not output.requires_grad or not ran:
                continue
            leaves = [leaf for _, leaf, _ in ran]
            reached = torch.autograd.grad(output.sum(), leaves, None, True, allow_unused=True)
            fits = [
                (leaf.shape[dim] in (*output.shape[1:], 1), widths[name], place, name)
                for place, (name, leaf, dim) in enumerate(ran)
                if reached[place] is not None
            ]
            if fits:
                heads[key] = max(fits)[-1]
    return ran[0][0] if ran else None, heads
