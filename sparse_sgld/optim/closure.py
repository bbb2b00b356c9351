"""Running a user's closure, twice for holdout screening, without side effects or silent errors."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn

_USE_CURRENT = 'Use screening="current", the default.'


def refuse_grad_scaler() -> None:
    """Raise if a `GradScaler` is the caller: it passes a positional closure on, still scaled."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_code.co_name == "_maybe_opt_step":
            raise RuntimeError(
                "GradScaler cannot unscale the gradients of a closure. Call backward() yourself "
                f"and then scaler.step(sampler), with no closure. {_USE_CURRENT}"
            )
        frame = frame.f_back


def first_pass(closure: Callable[[], Any], params: list[Tensor]) -> Any:
    """Run the closure, and refuse if it adds to gradients that it could not compute again."""
    earlier = [p for p in params if p.requires_grad and p.grad is not None and p.numel()]
    accumulated = False

    def watch(parameter: Tensor) -> Callable[[Tensor], None]:
        def hook(_: Tensor) -> None:
            nonlocal accumulated
            if not accumulated and parameter.grad is not None:
                accumulated = bool(parameter.grad.to_dense().any())

        return hook

    handles = [parameter.register_hook(watch(parameter)) for parameter in earlier]
    try:
        with torch.enable_grad():
            loss = closure()
    finally:
        for handle in handles:
            handle.remove()
    if accumulated:
        raise RuntimeError(
            'screening="holdout" cannot work with gradient accumulation: the closure recomputes '
            f"only the last micro-batch. Let one closure cover them all. Or: {_USE_CURRENT}"
        )
    return loss


def second_pass(closure: Callable[[], Any], params: list[Tensor]) -> None:
    """Run the closure again from no gradient, and leave running statistics as they were."""
    clear_gradients(params)
    with _statistics_kept(), torch.enable_grad():
        # Autocast would otherwise reuse its copies of the weights from the first pass.
        torch.clear_autocast_cache()
        closure()
        torch.clear_autocast_cache()


def clear_gradients(params: list[Tensor]) -> None:
    for parameter in params:
        parameter.grad = None


@contextmanager
def _statistics_kept() -> Iterator[None]:
    """Restore the buffers of every normalisation layer that runs inside the block.

    An optimizer is never told its model, so a global hook is the only way to meet the layers.
    """
    seen: set[int] = set()
    saved: list[tuple[Tensor, Tensor]] = []

    @torch.compiler.disable
    def remember(root: nn.Module, _: Any) -> None:
        if id(root) in seen:
            return
        for module in root.modules():
            if id(module) not in seen and getattr(module, "track_running_stats", False):
                saved.extend((buffer, buffer.clone()) for buffer in module.buffers(recurse=False))
            seen.add(id(module))

    handle = nn.modules.module.register_module_forward_pre_hook(remember)
    try:
        yield
    finally:
        handle.remove()
        for buffer, value in saved:
            buffer.copy_(value)
