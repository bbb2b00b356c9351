"""The passes of a step, for each kind of device. Nothing in here is public.

`interface` says what a back end does. `reference` does it in plain torch on any device, and the
fused kernels in `cpu` and `cuda` are held to it.
"""

import torch

from .interface import Kernels
from .reference import Reference


def choose(device: torch.device, dtype: torch.dtype) -> type[Kernels]:
    """Return the back end for state of `dtype` on `device`."""
    if device.type == "cpu":
        from .cpu import choose_for_cpu

        return choose_for_cpu()
    if device.type == "cuda" and dtype == torch.float32:
        from .cuda import choose_for_cuda

        return choose_for_cuda(device)
    return Reference
