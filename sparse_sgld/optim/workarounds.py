"""Three things that an optimizer needs to know, and that torch has no way to tell it.

Each is found by a means that would surprise whoever debugs it, so all are here, and no ordinary
step runs any. Without them the chain would be silently wrong.
"""

import gc
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


def is_called_by_grad_scaler() -> bool:
    """Walk up the stack. This runs at a sampler's first step with a closure.

    `GradScaler` passes a positional closure on, and its gradients would stay scaled. Declaring
    `_step_supports_amp_scaling` would reveal the scaler, but Lightning then refuses to clip.
    """
    frames = traceback.walk_stack(None)
    return any(frame.f_code.co_name == "_maybe_opt_step" for frame, _ in frames)


def data_parallel_wrapper(params: Iterable[Tensor]) -> DistributedDataParallel | None:
    """Search all live objects. This runs at the first step under `torch.distributed`.

    The wrapper says which ranks must share a chain, and nothing leads from a parameter to it.
    """
    own = set(params)
    wrappers = (x for x in gc.get_objects() if issubclass(type(x), DistributedDataParallel))
    return next((x for x in wrappers if not own.isdisjoint(x.parameters())), None)


@contextmanager
def running_statistics_kept() -> Iterator[None]:
    """Hook every module's forward pass. This holds during the second pass of holdout screening.

    That pass would update the running statistics of normalisation layers again. An optimizer is
    never told its model, so only a global hook meets those layers, to restore them afterwards.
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
