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


def f32(x: Any) -> Float:
    """Return a float32. The rules wrap constants in this, or numba would compute in float64."""
    return x.float() if isinstance(x, torch.Tensor) else x


def i64(x: Int) -> Int:
    return x.long() if isinstance(x, torch.Tensor) else x


def word(x: Int) -> Int:
    """Return the low 32 bits. Sums and products of words wrap around."""
    return x.int() if isinstance(x, torch.Tensor) else (x + 2**31) % 2**32 - 2**31


def shift_right(x: Int, bits: int) -> Int:
    """Shift a word, and fill it with zeros. torch has only signed words, which fill with the sign."""
    return (x >> bits) & (2 ** (32 - bits) - 1)


def float_bits(x: Float) -> Int:
    """Return the bits of `x` as a float32, in an int32."""
    return x.float().view(torch.int32)
