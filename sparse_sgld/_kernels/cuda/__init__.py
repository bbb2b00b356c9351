"""Fused kernels for CUDA, in Triton. They are used only once they have matched the reference."""

import functools
import warnings

import torch

from ..interface import Kernels
from ..reference import Reference


@functools.cache
def choose_for_cuda(device: torch.device) -> type[Kernels]:
    try:
        from ..trial import compare
        from .kernels import Fused

        compare(Fused, device)
    except Exception as error:  # Triton is missing, lacks a C compiler, or rejects this GPU
        warnings.warn(
            f"the fused CUDA step cannot be used on {device}, so a slower one in plain torch takes "
            f"its place. It makes the same chain. The cause: {type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return Reference
    return Fused
