"""The passes of a step, for each kind of device. Nothing in here is public.

`interface` says what a back end does. `reference` does it in plain torch on any device, and the
fused kernels in `cpu` and `cuda` are held to it.
"""

import functools
import importlib
import warnings

import torch

from .interface import Kernels
from .reference import Reference
from .self_test import compare


@functools.cache
def choose(device: torch.device, dtype: torch.dtype) -> type[Kernels]:
    """Return the back end for state of `dtype` on `device`."""
    if device.type == "cpu" or (device.type == "cuda" and dtype == torch.float32):
        return proven(device.type, device, dtype)
    return Reference


def proven(name: str, device: torch.device, dtype: torch.dtype) -> type[Kernels]:
    """Return a package's fused kernels if they compile and match the reference, else that."""
    try:
        fused = importlib.import_module(f".{name}.kernels", __name__).Fused
        compare(fused, device, dtype)
    except Exception as error:  # Triton may be missing, lack a C compiler, or reject this GPU
        warnings.warn(
            f"the fused step cannot be used on {device}, so a slower one in plain torch takes its "
            f"place. It makes the same chain. The cause: {type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return Reference
    return fused
