"""What compiled loops can call: raw memory, vectors, and stand-ins for the rules' primitives."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from sparse_sgld._rules.primitives import float_bits, log, low_word, real, sqrt, where, wide

from .values import (
    BYTE,
    DOUBLE,
    FLAG,
    FLOAT,
    LONG,
    SHORT,
    WORD,
    Emitter,
    Pointer,
    Record,
    suffix_of,
)

VECTOR_BYTES = 512


@dataclass(frozen=True)
class Primitive:
    emit: Callable[..., Any]  # takes the emitter, then the arguments
    is_value: bool = False  # rather than a function


def _primitive(emit: Callable[..., Any], is_value: bool = False) -> Any:
    return Primitive(emit, is_value)


REAL = _primitive(lambda out: 4 if out.real == FLOAT else 8, is_value=True)  # the bytes of a real
as_real = _primitive(lambda out, x: out.cast(x, out.real))

# Each takes an address, and returns what can be indexed.
flags = _primitive(lambda out, at: Pointer(out.pointer(at, BYTE)))
shorts = _primitive(lambda out, at: Pointer(out.pointer(at, SHORT)))
ints = _primitive(lambda out, at: Pointer(out.pointer(at, WORD)))
longs = _primitive(lambda out, at: Pointer(out.pointer(at, LONG)))
doubles = _primitive(lambda out, at: Pointer(out.pointer(at, DOUBLE)))
reals = _primitive(lambda out, at: Pointer(out.pointer(at, out.real)))
records = _primitive(lambda _, at, dtype: Pointer(at, dtype))
struct_at = _primitive(lambda _, at, kind: Record(at, kind.dtype))

double_bits = _primitive(lambda out, x: out.bitcast(out.cast(x, DOUBLE), LONG))
bits_double = _primitive(lambda out, x: out.bitcast(out.cast(x, LONG), DOUBLE))

# Between a float32 and the bits of one, or those of a float16.
bits_float = _primitive(lambda out, x: out.bitcast(out.cast(x, WORD), FLOAT))
half_float = _primitive(
    lambda out, x: out.fpext(out.bitcast(out.cast(x, SHORT), ir.HalfType()), FLOAT)
)
float_half = _primitive(
    lambda out, x: out.sext(
        out.bitcast(out.fptrunc(out.cast(x, FLOAT), ir.HalfType()), SHORT), LONG
    )
)


def interleaved(count: int) -> range:
    """A range for a loop of long arithmetic, which then works on several vectors at once."""
    return range(count)


def padded(count: int) -> range:
    """The same up to a multiple of 64. All elements then take the same instructions, so that
    products and sums can be fused without an element's rounding depending on its place."""
    return range((count + 63) & -64)


@_primitive
def raised_flags(out: Emitter, address: Any) -> Any:
    """Return a bit for each of 64 bytes, set where the byte is not 0."""
    kind = ir.VectorType(BYTE, 64)
    loaded = out.load(out.pointer(address, kind), align=1)
    return out.bitcast(out.icmp_unsigned("!=", loaded, kind(None)), LONG)


lowest_bit = _primitive(lambda out, x: out.intrinsic("cttz.i64", LONG, x, FLAG(1)))


@_primitive
def memmove(out: Emitter, target: Any, source: Any, size: Any) -> None:
    ends = [out.pointer(address, BYTE) for address in (target, source)]
    out.intrinsic("memmove.p0i8.p0i8.i64", ir.VoidType(), *ends, out.cast(size, LONG), FLAG(0))


def _masked(out: Emitter, address: Any, width: Any) -> tuple[Any, str, list[Any]]:
    kind = ir.VectorType(out.real, VECTOR_BYTES // REAL.emit(out))
    lanes = ir.VectorType(WORD, kind.count)(list(range(kind.count)))
    mask = out.icmp_unsigned("<", lanes, out.cast(width, lanes.type))
    return (
        kind,
        f"{suffix_of(kind)}.p0{suffix_of(kind)}",
        [out.pointer(address, kind), WORD(4), mask],
    )


@_primitive
def load_vector(out: Emitter, address: Any, width: Any = VECTOR_BYTES) -> Any:
    """Return VECTOR_BYTES of reals, which stay in registers. From `width` on they are 0."""
    kind, suffix, place = _masked(out, address, width)
    return out.intrinsic(f"masked.load.{suffix}", kind, *place, kind(None))


@_primitive
def store_vector(out: Emitter, address: Any, value: Any, width: Any = VECTOR_BYTES) -> None:
    kind, suffix, place = _masked(out, address, width)
    out.intrinsic(f"masked.store.{suffix}", ir.VoidType(), out.cast(value, kind), *place)


@_primitive
def sum_of(out: Emitter, vector: Any) -> Any:
    while half := vector.type.count // 2:
        ends = (ir.VectorType(WORD, half)(list(range(at, at + half))) for at in (0, half))
        vector = out.fadd(*(out.shuffle_vector(vector, vector, end) for end in ends))
    return out.extract_element(vector, WORD(0))


def count_below(ordered: Any, count: int, value: int) -> int:
    """Return how many of `count` increasing numbers are below `value`."""
    low = 0
    while count:
        low += where(ordered[low + count // 2] < value, count - count // 2, 0)
        count //= 2
    return low


def _log(x: Any) -> Any:
    """The logarithm of a positive float32, by a polynomial: the C library's is scalar."""
    word = float_bits(x) + (0x3F800000 - 0x3F3504F3)
    exponent = (word >> 23) - 127  # which leaves a factor between √½ and √2
    f = bits_float((word & 0x7FFFFF) + 0x3F3504F3) - 1.0
    series = ((-0.10008665 * f + 0.16168954) * f - 0.17263581) * f + 0.19909037
    series = ((series * f - 0.24969493) * f + 0.33334627) * f - 0.50000367
    return f + f * f * series + real(exponent) * 0.69314718


def _of_reals(name: str) -> Any:
    return _primitive(lambda out, x: out.intrinsic(f"{name}.{suffix_of(x.type)}", x.type, x))


STAND_INS = {
    log: _log,
    sqrt: _of_reals("sqrt"),
    where: _primitive(Emitter.choose),
    low_word: _primitive(lambda out, x: out.cast(x, WORD)),
    wide: _primitive(lambda out, x: out.cast(x, LONG)),
    real: _primitive(lambda out, x: out.sitofp(out.cast(x, WORD), FLOAT)),
    float_bits: _primitive(lambda out, x: out.bitcast(out.cast(x, FLOAT), WORD)),
    int: _primitive(lambda out, x: out.cast(x, LONG)),
    abs: _of_reals("fabs"),
    min: _primitive(lambda out, a, b: out.choose(out.apply(operator.lt, a, b), a, b)),
    max: _primitive(lambda out, a, b: out.choose(out.apply(operator.gt, a, b), a, b)),
}
