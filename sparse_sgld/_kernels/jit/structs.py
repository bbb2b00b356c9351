"""Objects that Python and compiled loops share, and functions that are compiled just once."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from .values import DOUBLE, FLAG, LONG, Emitter, Pointer, Record

Reals = NDArray[np.float64]
Longs = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_NUMBERS = {int: LONG, float: DOUBLE, bool: FLAG}
_ELEMENTS = {Reals: (np.float64, DOUBLE), Longs: (np.int64, LONG)}


class Struct:
    """Annotate fields as numbers, `Reals`, `Longs` or other structs. Numbers start at 0.

    A compiled loop sees an array as flat, and may change its elements and the numbers, but not
    which array or struct a field holds.
    """

    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        kinds = inspect.get_annotations(cls)
        fields = [(name, "f8" if kind is float else "i8") for name, kind in kinds.items()]
        cls.dtype = np.dtype(fields, metadata=kinds)

    def __init__(self, **fields: Any) -> None:
        vars(self)["_memory"] = np.zeros((), self.dtype)
        for name, value in fields.items():
            setattr(self, name, value)

    @property
    def address(self) -> int:
        return self._memory.ctypes.data

    def __getattr__(self, name: str) -> Any:
        if name not in (self.dtype.names or ()):
            raise AttributeError(name)
        return self._memory[name].item()

    def __setattr__(self, name: str, value: Any) -> None:
        kind = _annotations(self.dtype)[name]
        if kind in _ELEMENTS:
            vars(self)[name] = np.require(value, _ELEMENTS[kind][0], ["C", "A", "W"])
            value = vars(self)[name].ctypes.data
        elif kind not in _NUMBERS:
            vars(self)[name], value = value, value.address
        self._memory[name] = value


def _annotations(dtype: np.dtype) -> dict[str, Any]:
    return dict(dtype.metadata or {})


def outlined(function: _Function) -> _Function:
    """Have compiled loops call a function, not hold copies of it. It must be annotated."""
    function.is_outlined = True  # type: ignore[attr-defined]
    return function


def type_of(kind: Any) -> Any:
    """Return the type in which something of an annotated kind is passed."""
    return ir.VoidType() if kind is None else _NUMBERS.get(kind, LONG)


def packed(out: Emitter, value: Any, kind: Any) -> Any:
    if isinstance(value, Pointer):
        return out.ptrtoint(value.to, LONG)
    return out.cast(value.address if isinstance(value, Record) else value, type_of(kind))


def unpacked(out: Emitter, value: Any, kind: Any) -> Any:
    if kind is None or kind in _NUMBERS:
        return value
    if kind in _ELEMENTS:
        return Pointer(out.pointer(value, _ELEMENTS[kind][1]))
    return Record(value, kind.dtype)


def attribute(out: Emitter, record: Record, name: str) -> Any:
    value, kind = out.read(out.field(record, name)), _annotations(record.fields).get(name)
    if kind is not None and kind not in _NUMBERS:  # so that loops need not read it again
        value.set_metadata("invariant.load", out.module.add_metadata([]))
    return unpacked(out, value, kind)
