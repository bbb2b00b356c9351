"""What compiled loops compute with, and the instructions that each operation becomes.

Integers have 64 bits and a sign, except for the unsigned 32-bit *words* of `low_word`. A Python
number stays one until it meets a value, and then takes that value's type, as in torch and Triton.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

FLAG, BYTE, SHORT, WORD, LONG = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))
FLOAT, DOUBLE = ir.FloatType(), ir.DoubleType()
_RANKED = [FLAG, WORD, LONG, FLOAT, DOUBLE]

# An operator's instruction for integers, and for reals. `//` and `%` are for positive numbers.
_ARITHMETIC = {
    operator.add: ("add", "fadd"), operator.sub: ("sub", "fsub"), operator.mul: ("mul", "fmul"),
    operator.floordiv: ("sdiv", ""), operator.mod: ("srem", ""), operator.truediv: ("", "fdiv"),
    operator.lshift: ("shl", ""), operator.rshift: ("ashr", ""),
    operator.and_: ("and_", ""), operator.or_: ("or_", ""), operator.xor: ("xor", ""),
}  # fmt: skip
_COMPARISONS = {
    operator.lt: "<", operator.le: "<=", operator.eq: "==",
    operator.ne: "!=", operator.ge: ">=", operator.gt: ">",
}  # fmt: skip


class Pointer(NamedTuple):
    """What can be indexed. Its elements are numbers, or the records of a NumPy dtype."""

    to: Any
    fields: np.dtype | None = None


class Record(NamedTuple):
    address: Any
    fields: np.dtype


class Emitter(ir.IRBuilder):
    def __init__(self, function: ir.Function, size: int) -> None:
        self._variables = ir.IRBuilder(function.append_basic_block())
        super().__init__(function.append_basic_block())
        self._variables.position_before(self._variables.branch(self.block))
        self.contracts = False  # whether a product and a sum may become one instruction
        self.size, self.real = size, {4: FLOAT, 8: DOUBLE}[size]

    def variable(self, kind: Any) -> Any:
        return self._variables.alloca(kind)

    def kind_of(self, *values: Any) -> Any:
        """Return the type in which some values meet."""
        kinds = [x.type for x in values if isinstance(x, ir.Value)]
        if vectors := [kind for kind in kinds if isinstance(kind, ir.VectorType)]:
            return vectors[0]
        widest = max(kinds, key=_RANKED.index, default=FLAG)
        if any(isinstance(x, float) for x in values) and isinstance(widest, ir.IntType):
            return DOUBLE if kinds else self.real
        return LONG if widest == FLAG and any(type(x) is int for x in values) else widest

    def cast(self, x: Any, kind: Any) -> Any:
        if isinstance(kind, ir.VectorType) and getattr(x, "type", None) != kind:
            first = self.insert_element(kind(None), self.cast(x, kind.element), WORD(0))
            return self.shuffle_vector(first, first, ir.VectorType(WORD, kind.count)(None))
        if not isinstance(x, ir.Value):
            return kind(
                bool(x) if kind == FLAG else int(x) if isinstance(kind, ir.IntType) else float(x)
            )
        if x.type == kind:
            return x
        if kind == FLAG:
            return self.apply(operator.ne, x, 0)
        if not isinstance(x.type, ir.IntType):
            if isinstance(kind, ir.IntType):
                return self.fptosi(x, kind)
            return self.fpext(x, kind) if kind == DOUBLE else self.fptrunc(x, kind)
        if not isinstance(kind, ir.IntType):
            return self.sitofp(self.cast(x, LONG), kind)
        return self.zext(x, kind) if x.type.width < kind.width else self.trunc(x, kind)

    def apply(self, operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
        if not (isinstance(a, ir.Value) or isinstance(b, ir.Value)):
            return operation(a, b)
        kind = self.kind_of(a, b)
        if operation is operator.truediv and isinstance(kind, ir.IntType):
            kind = DOUBLE
        a, b, is_real = self.cast(a, kind), self.cast(b, kind), not isinstance(kind, ir.IntType)
        if operation in _COMPARISONS:
            whole = self.icmp_signed if kind == LONG else self.icmp_unsigned
            return (self.fcmp_ordered if is_real else whole)(_COMPARISONS[operation], a, b)
        if operation is operator.rshift and kind == WORD:
            return self.lshr(a, b)
        instruction = getattr(self, _ARITHMETIC[operation][is_real])(a, b)
        if is_real and (self.contracts or isinstance(kind, ir.VectorType)):
            instruction.flags.append("contract")
        return instruction

    def choose(self, condition: Any, a: Any, b: Any) -> Any:
        kind = self.kind_of(a, b)
        choice = self.select(self.cast(condition, FLAG), self.cast(a, kind), self.cast(b, kind))
        choice.metadata["unpredictable"] = self.module.add_metadata([])  # so not a branch
        return choice

    def pointer(self, address: Any, kind: Any) -> Any:
        return self.inttoptr(self.cast(address, LONG), kind.as_pointer())

    def element(self, pointer: Pointer, index: Any) -> Any:
        return self.gep(pointer.to, [self.cast(index, LONG)], inbounds=True)

    def field(self, record: Record, name: str) -> Any:
        kind, offset = record.fields[name], record.fields.fields[name][1]  # type: ignore[index]
        address = self.apply(operator.add, record.address, offset)
        return self.pointer(address, DOUBLE if kind == np.float64 else LONG)

    def read(self, place: Any) -> Any:
        value = self.load(place)
        return self.sext(value, LONG) if value.type in (SHORT, WORD) else value

    def write(self, value: Any, place: Any) -> None:
        self.store(self.cast(value, place.type.pointee), place)

    def interleave(self, branch: Any) -> None:
        """Have the loop that `branch` repeats work on four vectors at once, to hide latency."""
        hint = self.module.add_metadata(["llvm.loop.interleave.count", WORD(4)])
        always = self.module.add_metadata(["llvm.loop.vectorize.enable", FLAG(1)])
        loop = self.module.add_metadata([str(len(self.module.metadata))])
        loop.operands = (
            loop,
            hint,
            always,
        )  # LLVM knows a loop's hints by their reference to themselves
        branch.metadata["llvm.loop"] = loop

    def intrinsic(self, name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        known = self.module.globals.get(f"llvm.{name}")
        return self.call(known or ir.Function(self.module, signature, f"llvm.{name}"), arguments)


def suffix_of(kind: Any) -> str:
    """Return how an intrinsic's name spells a type."""
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{suffix_of(kind.element)}"
    return "f32" if kind == FLOAT else "f64"
