"""The passes of a step, for each kind of device. Nothing in here is public.

`backend` says what a back end does. `reference` does it in plain torch on any device, and the
fused kernels in `cpu` and `cuda` are held to it. For centered tensors `listed` takes its place.
"""

import functools
import importlib
import warnings

import torch

from .backend import Backend
from .listed import Listed
from .reference import Reference
from .self_test import compare


@functools.cache
def choose(device: torch.device, dtype: torch.dtype) -> type[Backend]:
    """Return the back end for state of `dtype` on `device`."""
    if device.type == "cpu" or (device.type == "cuda" and dtype == torch.float32):
        return checked(device.type, device, dtype)
    return Reference


@functools.cache
def for_centered(kind: type[Backend], device: torch.device, dtype: torch.dtype) -> type[Backend]:
    """Return what stands for a back end when the tensors are centered."""
    if kind is Reference:
        return Listed
    return checked(kind.package, device, dtype, centered=True)


def checked(
    name: str, device: torch.device, dtype: torch.dtype, centered: bool = False
) -> type[Backend]:
    """Return a package's fused kernels if they compile and match the reference, else that."""
    reference = Listed if centered else Reference
    try:
        module = importlib.import_module(f".{name}.backend", __name__)
        fused = module.Centered if centered else module.Fused
        compare(fused, reference, device, dtype)
    except Exception as error:  # numba or Triton may be missing, or reject this hardware
        _warn_once(str(device), f"{type(error).__name__}: {error}")
        return reference
    return fused


@functools.cache
def _warn_once(device: str, cause: str) -> None:
    warnings.warn(
        f"the fused step cannot be used on {device}, so a slower one in plain torch takes its "
        f"place. It makes the same chain. The cause: {cause}",
        RuntimeWarning,
        stacklevel=2,
    )
