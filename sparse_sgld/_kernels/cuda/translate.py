"""Handing the rules to Triton, so that the programs reuse them and do not restate them."""

import functools
import inspect
from types import FunctionType
from typing import Any

import triton
import triton.language as tl

from sparse_sgld._rules import draws, langevin, screening

from . import primitives, programs, tiles

MODULES = draws, langevin, screening, tiles, programs, primitives  # a later one's names win


@functools.cache
def compiled() -> dict[str, Any]:
    """Return all functions by name. Under TRITON_INTERPRET=1 they run in Python, on CPU tensors.

    They are copies that share one new namespace, in which a function's name means its Triton copy.
    """
    names = {name: value for module in MODULES for name, value in vars(module).items()}
    names |= dict.fromkeys(["Any", "Float", "Int", "Bool"])  # Triton evaluates annotations
    if isinstance(triton.jit(primitives.sqrt), triton.JITFunction):  # and not interpreted
        constants = {name: x for name, x in names.items() if x is None or type(x) in (int, float)}
        names |= {name: tl.constexpr(x) for name, x in constants.items()}
    for module in MODULES:
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__:
                copy = FunctionType(function.__code__, names, name)
                copy.__module__, copy.__annotations__ = module.__name__, function.__annotations__
                names[name] = triton.jit(copy)
    return names
