"""A vector type for numba, which keeps a sum in the processor's registers.

numba vectorises loops over arrays, but stores every partial sum. LLVM splits these vectors into as
many registers as the processor needs, so nothing here depends on an instruction set. Arrays are
flat and contiguous, and `at` is a position in one.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from .costs import LANES

BLOCK = 16  # the side of a square that is transposed at once
_INT = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        number = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(number, LANES))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any, length: int) -> Any:
    array = context.make_array(kind)(context, builder, array)
    for end in (0, length - 1) if context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, builder.add(at, at.type(end)), array.nitems)
    vector = ir.VectorType(context.get_value_type(kind.dtype), length)
    return builder.bitcast(builder.gep(array.data, [at]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, places: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(places))(list(places)))


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args[0], args[1], LANES), align=1)

    return Vector(array.dtype)(array, types.int64), generate


@intrinsic
def store(_: Any, vector: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[0], _pointer(context, builder, array, args[1], args[2], LANES), align=1)

    return types.void(vector, array, types.int64), generate


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Return a vector with this number in every lane."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        one = builder.insert_element(ir.VectorType(args[0].type, 1)(None), args[0], _INT(0))
        return _shuffle(builder, one, one, [0] * LANES)

    return Vector(number)(number), generate


@intrinsic
def multiply_add(_: Any, first: Any, second: Any, term: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.fadd(
            builder.fmul(*args[:2], flags=["contract"]), args[2], flags=["contract"]
        )

    return term(term, term, term), generate


@intrinsic
def total(_: Any, first: Any, second: Any) -> Any:
    """Return the sum of the lanes' products."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        rest = builder.fmul(*args, flags=["contract"])
        while half := rest.type.count // 2:
            halves = (_shuffle(builder, rest, rest, range(i, i + half)) for i in (0, half))
            rest = builder.fadd(*halves, flags=["contract"])
        return builder.extract_element(rest, _INT(0))

    return first.dtype(first, first), generate


@intrinsic
def transpose(
    _: Any, source: Any, rows: Any, shift: Any, target: Any, columns: Any, to: Any
) -> Any:
    """Transpose a square of BLOCK rows.

    Row i starts at `source[rows[i] + shift]`, and column j goes to `target[columns[j] + to]`.
    """

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        def pointers(kind: Any, table: Any, array: Any, starts: Any, shift: Any) -> Any:
            data = context.make_array(table)(context, builder, starts).data
            for i in range(BLOCK):
                at = builder.add(builder.load(builder.gep(data, [_INT(i)])), shift)
                yield _pointer(context, builder, kind, array, at, BLOCK)

        lines = [builder.load(x, align=1) for x in pointers(source, rows, *args[:3])]
        for side in (2**i for i in range(BLOCK.bit_length() - 1)):  # swap squares of this side
            upper = [j + BLOCK - side if j & side else j for j in range(BLOCK)]
            for i in (i for i in range(BLOCK) if not i & side):
                pair = lines[i], lines[i + side]
                lines[i] = _shuffle(builder, *pair, upper)
                lines[i + side] = _shuffle(builder, *pair, [j + side for j in upper])
        for line, pointer in zip(lines, pointers(target, columns, *args[3:]), strict=True):
            builder.store(line, pointer, align=1)

    return types.void(source, rows, types.int64, target, columns, types.int64), generate
