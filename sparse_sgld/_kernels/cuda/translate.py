"""Handing the rules to Triton, so that the programs reuse them and do not restate them."""

import functools
import hashlib
import inspect
from types import FunctionType, ModuleType
from typing import Any

import triton
import triton.language as tl

from sparse_sgld._kernels import table
from sparse_sgld._rules import draws, langevin, screening

from . import primitives, programs, tiles

MODULES = table, draws, langevin, screening, tiles, programs, primitives  # a later one's names win


@functools.cache
def compiled() -> dict[str, Any]:
    """Return all functions by name. Under TRITON_INTERPRET=1 they run in Python, on CPU tensors.

    They are copies in one new module, in which a function's name means its Triton copy, and the
    name of each of `MODULES` means that new module.
    """
    names = vars(shared := ModuleType(__name__))
    names |= {name: x for module in MODULES for name, x in vars(module).items() if "__" not in name}
    names |= {name: shared for name, x in names.items() if any(x is module for module in MODULES)}
    names |= dict.fromkeys(["Any", "Float", "Int", "Bool"])  # Triton evaluates annotations
    constants = {name: x for name, x in names.items() if x is None or type(x) in (int, float)}
    constants = {name: x for name, x in constants.items() if "__" not in name}
    if is_compiled := isinstance(triton.jit(primitives.sqrt), triton.JITFunction):
        names |= {name: tl.constexpr(x) for name, x in constants.items()}
    # Triton's cache misses constants that are read through a module, so each source gets a mark.
    mark = f"    # {hashlib.sha256(repr(sorted(constants.items())).encode()).hexdigest()}\n"
    for module in MODULES[1:]:
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__:
                copy = FunctionType(function.__code__, names, name)
                copy.__module__, copy.__annotations__ = module.__name__, function.__annotations__
                names[name] = triton.jit(copy)
                if is_compiled:
                    _set_source(names[name], names[name].src + mark)
    return names


def _set_source(function: Any, source: str) -> None:
    if hasattr(function, "_unsafe_update_src"):
        function._unsafe_update_src(source)
    else:  # Triton 3.2
        function.src = source
