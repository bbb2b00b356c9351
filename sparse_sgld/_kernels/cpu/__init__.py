"""Fused kernels for the CPU, compiled on first use. A sparse step costs O(active + screened)."""

import functools

from ..interface import Kernels
from ..reference import Reference


@functools.cache
def choose_for_cpu() -> type[Kernels]:
    """Return the fused kernels, unless the processor is too old."""
    from ..jit import is_usable
    from .kernels import Fused

    return Fused if is_usable() else Reference
