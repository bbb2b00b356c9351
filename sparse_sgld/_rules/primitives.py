"""What the rules need beyond operators, in torch. A compiled back end brings its own."""

from typing import Any

import torch

Real = Any  # a number or an array of them, of whichever back end runs the rule
Whole = Any
Flag = Any


def sqrt(x: Real) -> Real:
    return x.sqrt()


def log(x: Real) -> Real:
    return x.log()


def where(condition: Flag, a: Any, b: Any) -> Any:
    return torch.where(condition, a, b)


def low_word(x: Whole) -> Whole:
    """Return the low 32 bits, unsigned."""
    return x & 0xFFFFFFFF


def wide(x: Whole) -> Whole:
    """Return the same integer in 64 bits."""
    return x


def real(x: Whole) -> Real:
    return x.float()


def float_bits(x: Real) -> Whole:
    """Return the bits of `x` as a float32."""
    return x.float().view(torch.int32)
