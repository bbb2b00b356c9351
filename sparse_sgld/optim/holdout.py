"""Running a user's closure twice, for holdout screening, without side effects or silent errors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .workarounds import running_statistics_kept


@contextmanager
def two_passes(
    closure: Callable[[], Any] | None, params: list[Tensor], zero_grad: Callable[[], None]
) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Give the loss of a first pass, and a function that runs a second. Leave no gradient."""
    if closure is None:
        raise RuntimeError(
            'screening="holdout" takes a second gradient, so it needs step(closure). Where the '
            'loop cannot pass one (GradScaler, Hugging Face Trainer), use screening="current".'
        )
    try:
        yield _first_pass(closure, params), lambda: _second_pass(closure, zero_grad)
    finally:
        zero_grad()


def _first_pass(closure: Callable[[], Any], params: list[Tensor]) -> Any:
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
            'only the last micro-batch. Let one closure cover them all, or use screening="current".'
        )
    return loss


def _second_pass(closure: Callable[[], Any], zero_grad: Callable[[], None]) -> None:
    """Run the closure again from no gradient, and leave running statistics as they were."""
    zero_grad()
    with running_statistics_kept(), torch.enable_grad():
        # Autocast would otherwise reuse its copies of the weights from the first pass.
        torch.clear_autocast_cache()
        closure()
        torch.clear_autocast_cache()
