"""What the rules need beyond operators, in torch. A compiled back end brings its own versions."""

from typing import Any

import torch

Float = Any  # a number or an array of them, of whichever back end runs the rule
Int = Any
Bool = Any


def sqrt(x: Float) -> Float:
    return x.sqrt()


def log(x: Float) -> Float:
    return x.log()


def expm1(x: Float) -> Float:
    """Return exp(x) − 1, for x from −9 to 0."""
    return x.expm1()


def where(condition: Bool, a: Any, b: Any) -> Any:
    return torch.where(condition, a, b)


def multiply_add(x: Float, factor: Float, term: Float) -> Float:
    """Return x·factor + term. It may overwrite x, which spares torch two allocations."""
    return x.mul_(factor).add_(term)


def lesser(x: Float, bound: Float) -> Float:
    return x.clamp(max=bound)


def minimum(x: Int, bound: int) -> Int:
    return x.clamp(max=bound)


def maximum(x: Int, bound: int) -> Int:
    return x.clamp(min=bound)


def f32(x: Any) -> Float:
    """Return a float32. The rules wrap constants in this, or numba would compute in float64."""
    return x.float() if isinstance(x, torch.Tensor) else x


def i64(x: Int) -> Int:
    return x.long() if isinstance(x, torch.Tensor) else x


def word(x: Int) -> Int:
    """Return the low 32 bits. Sums and products of words wrap around."""
    return x.int() if isinstance(x, torch.Tensor) else (x + 2**31) % 2**32 - 2**31


def shift_right(x: Int, bits: int) -> Int:
    """Shift zeros into a word. torch has only signed words, which would shift in the sign."""
    x = x >> bits
    x &= 2 ** (32 - bits) - 1
    return x


def float_bits(x: Float) -> Int:
    """Return the bits of `x` as a float32, in an int32."""
    return x.float().view(torch.int32)
