"""The rules' primitives in Triton."""

from typing import Any

import triton.language as tl


def sqrt(x: Any) -> Any:
    return tl.sqrt(x)


def log(x: Any) -> Any:
    return tl.log(x)


def where(condition: Any, a: Any, b: Any) -> Any:
    return tl.where(condition, a, b)


def low_word(x: Any) -> Any:
    return x.to(tl.uint32)


def wide(x: Any) -> Any:
    return x.to(tl.int64)


def real(x: Any) -> Any:
    return x.to(tl.float32)


def float_bits(x: Any) -> Any:
    return x.to(tl.int32, bitcast=True)
