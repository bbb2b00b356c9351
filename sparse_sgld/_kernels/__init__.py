"""The passes of a step, for each kind of device. Nothing in here is public.

`backend` says what a back end does. `reference` does it in plain torch on any device, and the
fused kernels in `cpu` and `cuda` are held to it.
"""

import functools
import importlib
import warnings

import torch

from .backend import Backend
from .reference import Reference
from .self_test import compare


@functools.cache
def choose(device: torch.device, dtype: torch.dtype) -> type[Backend]:
    """Return the back end for state of `dtype` on `device`."""
    if device.type == "cpu" or (device.type == "cuda" and dtype == torch.float32):
        return tested(device.type, device, dtype)
    return Reference


def tested(name: str, device: torch.device, dtype: torch.dtype) -> type[Backend]:
    """Return a package's fused kernels if they compile and match the reference, else that."""
    try:
        fused = importlib.import_module(f".{name}.backend", __name__).Fused
        compare(fused, device, dtype)
    except Exception as error:  # numba or Triton may be missing, or reject this hardware
        _warn_once(str(device), f"{type(error).__name__}: {error}")
        return Reference
    return fused


@functools.cache
def _warn_once(device: str, cause: str) -> None:
    warnings.warn(
        f"the fused step cannot be used on {device}, so a slower one in plain torch takes its "
        f"place. It makes the same chain. The cause: {cause}",
        RuntimeWarning,
        stacklevel=2,
    )
