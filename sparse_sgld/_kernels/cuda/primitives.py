"""The rules' primitives in Triton."""

from typing import Any

import triton.language as tl


def sqrt(x: Any) -> Any:
    return tl.sqrt(x)


def log(x: Any) -> Any:
    return tl.log(x)


def expm1(x: Any) -> Any:
    """Near 0 a series, since the difference would lose its digits there."""
    series = x * (1.0 + x * (0.5 + x * (0.16666667 + x * 0.041666668)))
    return tl.where(x > -0.1, series, tl.exp(x) - 1.0)


def where(condition: Any, a: Any, b: Any) -> Any:
    return tl.where(condition, a, b)


def multiply_add(x: Any, factor: Any, term: Any) -> Any:
    return x * factor + term


def lesser(x: Any, bound: Any) -> Any:
    return tl.minimum(x, bound)


def minimum(x: Any, bound: Any) -> Any:
    return tl.minimum(x, bound)


def maximum(x: Any, bound: Any) -> Any:
    return tl.maximum(x, bound)


def f32(x: Any) -> Any:
    return tl.cast(x, tl.float32)


def i64(x: Any) -> Any:
    return tl.cast(x, tl.int64)


def word(x: Any) -> Any:
    return tl.cast(x, tl.uint32)


def shift_right(x: Any, bits: Any) -> Any:
    return x >> bits


def float_bits(x: Any) -> Any:
    return x.to(tl.int32, bitcast=True)
