"""The rules' primitives for numba. Importing this lets compiled code call the rules."""

import inspect
from typing import Any

import numpy as np

from sparse_sgld._numba import implement, jitable
from sparse_sgld._rules import draws, langevin, primitives, screening


@jitable
def from_bits(bits: Any) -> Any:
    """Return the float32 that has these bits."""
    return np.int32(bits).view(np.float32)


# The C library's logarithm and exponential take one number at a time. These two are vectorised.


def _log(x: Any) -> Any:
    """Split a positive float32 into a power of 2 and a factor between √½ and √2."""
    bits = np.int32(np.float32(x).view(np.int32) + (0x3F800000 - 0x3F3504F3))
    exponent = np.float32(np.int32((bits >> 23) - 127))
    f = from_bits((bits & 0x7FFFFF) + 0x3F3504F3) - np.float32(1)
    series = (np.float32(-0.10008665) * f + np.float32(0.16168954)) * f - np.float32(0.17263581)
    series = (series * f + np.float32(0.19909037)) * f - np.float32(0.24969493)
    series = (series * f + np.float32(0.33334627)) * f - np.float32(0.50000367)
    return exponent * np.float32(0.69314718) + (f * f * series + f)


def _expm1(x: Any) -> Any:
    """Take a series at x/32, and double its argument five times. That loses no digits near 0."""
    y, one, two = x * np.float32(1 / 32), np.float32(1), np.float32(2)
    y *= one + y * (np.float32(1 / 2) + y * (np.float32(1 / 6) + y * np.float32(1 / 24)))
    y *= two + y
    y *= two + y
    y *= two + y
    y *= two + y
    return y * (two + y)


# Here there is just one way to fuse products with sums, so every loop still rounds alike.
_FUSED = {"fastmath": ("contract",)}
implement(primitives.log, _log, **_FUSED)
implement(primitives.expm1, _expm1, **_FUSED)
implement(primitives.multiply_add, lambda x, factor, term: x * factor + term)
implement(primitives.sqrt, lambda x: np.sqrt(x))
implement(primitives.where, lambda condition, a, b: a if condition else b)
implement(primitives.lesser, lambda x, bound: x if x < bound else bound)
implement(primitives.minimum, lambda x, bound: np.int32(x) if x < bound else np.int32(bound))
implement(primitives.maximum, lambda x, bound: np.int32(x) if x > bound else np.int32(bound))
implement(primitives.f32, lambda x: np.float32(x))
implement(primitives.i64, lambda x: np.int64(x))
implement(primitives.word, lambda x: np.uint32(x))
implement(primitives.shift_right, lambda x, bits: np.uint32(x >> bits))
implement(primitives.float_bits, lambda x: np.float32(x).view(np.int32))
for module in (draws, langevin, screening):
    for _, rule in inspect.getmembers(module, inspect.isfunction):
        if rule.__module__ == module.__name__:
            jitable(rule)
