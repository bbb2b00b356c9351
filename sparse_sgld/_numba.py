"""How the package's CPU loops are compiled by numba, and cached on disk.

Python calls a `@compiled` function, which may call `@jitable` ones. None of them allocates: the
caller passes every array. That spares numba's reference counting, which is slow in inner loops.

numba's own cache goes by the time stamp of one file, so it misses a change in a function that
another file holds. It also needs the source text and a writable folder, and two processes can mix
up its index. `DiskCache` takes its place.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np

try:
    import numba
    from numba.core import caching, compiler, serialize
    from numba.core.dispatcher import Dispatcher
    from numba.core.extending import _Intrinsic, overload
except ImportError as error:
    raise ImportError(
        f"numba cannot be imported ({error}): install numba, in a version that suits this NumPy"
    ) from error

from ._files import atomic_write, cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. Checking for it would keep loops from vectorising.
# Left unset, the last two are inherited, and a function is compiled again for each caller.
_OPTIONS: Any = {"error_model": "numpy", "_nrt": False, "fastmath": False, "forceinline": False}
# For sums: this lets their terms be reordered, without which they cannot be vectorised.
REORDER = ("reassoc", "contract")

# For each function that compiled code may call: what numba runs for it, and with which options.
_implementations: dict[Callable[..., Any], tuple[Any, dict[str, Any]]] = {}


def implement(function: Callable[..., Any], implementation: Any, **options: Any) -> None:
    """Have compiled code run `implementation` where it calls `function`."""
    _implementations[function] = implementation, options
    if "fastmath" in options:
        options = options | {"fastmath": set(options["fastmath"])}
    overload(function, _OPTIONS | options, strict=False)(lambda *_: implementation)


def jitable_with(**options: Any) -> Callable[[Function], Function]:
    """Let compiled code call a function, with options for `numba.njit`. Python still can."""

    def register(function: Function) -> Function:
        implement(function, function, **options)
        return function

    return register


jitable = jitable_with()


def compiled(function: Callable[..., Any], is_inner: bool = False) -> Callable[..., Any]:
    """Compile a function when it is first called with new types. A call releases the GIL.

    One that `is_inner` is called by compiled code alone, and is cached as part of that.
    """
    options = _OPTIONS | {"no_cpython_wrapper": is_inner}
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
    if not (numba.config.DISABLE_JIT or is_inner):
        dispatcher._cache = DiskCache(function)
    return dispatcher


class DiskCache(caching.NullCache):
    """Keeps each variant of a function in a file, named by a hash of all that decides its code."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def _path(self, signature: Any, context: Any) -> Path:
        versions = sys.version, numba.__version__, np.__version__
        settings = numba.config.BOUNDSCHECK, numba.config.OPT, numba.config.DEBUGINFO_DEFAULT
        key = versions, settings, _OPTIONS, context.codegen().magic_tuple(), signature
        text = repr([key, *_contents(self._function, set())])
        digest = hashlib.sha256(text.encode()).hexdigest()[:32]
        folder = Path(numba.config.CACHE_DIR or cache_folder()) / "compiled"
        return folder / f"{self._function.__name__}-{digest}.bin"

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # a missing or damaged file is only a miss
            data = self._path(signature, context).read_bytes()
            if hashlib.sha256(data[32:]).digest() == data[:32]:
                return compiler.CompileResult._rebuild(context, *pickle.loads(data[32:]))
        _say_once("compiling for this processor, which takes about half a minute, once")
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            path = self._path(signature, result.target_context)
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            data = serialize.dumps(result._reduce())
            with atomic_write(path) as file:
                file.write(hashlib.sha256(data).digest() + data)
        except (OSError, RuntimeError):  # the second comes where there is no home folder
            _say_once("the compiled code cannot be saved: set NUMBA_CACHE_DIR to a writable folder")


def _contents(item: Any, seen: set[Any]) -> Iterator[Any]:
    """Yield the bytecode and the constants of a function, and of all that it refers to."""
    if isinstance(item, Dispatcher | _Intrinsic):
        item = vars(item)["__wrapped__"]
    if isinstance(item, FunctionType) and item not in seen:
        seen.add(item)
        implementation, options = _implementations.get(item, (item, {}))
        yield item.__qualname__, options, implementation.__defaults__
        for cell in implementation.__closure__ or ():
            yield from _contents(cell.cell_contents, seen)
        codes = [implementation.__code__]
        for code in codes:
            codes += [each for each in code.co_consts if isinstance(each, CodeType)]
            constants = [each for each in code.co_consts if not isinstance(each, CodeType)]
            yield code.co_code, code.co_names, constants
            found = [implementation.__globals__.get(name) for name in code.co_names]
            for module in [x for x in found if isinstance(x, ModuleType) and x is not np]:
                found += [vars(module).get(name) for name in code.co_names]
            for each in found:
                yield from _contents(each, seen)
    elif isinstance(item, int | float | str | tuple | np.generic):
        yield item
    elif isinstance(item, type):
        yield getattr(item, "_fields", None)


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger("sparse_sgld").warning("sparse_sgld: %s", message)
