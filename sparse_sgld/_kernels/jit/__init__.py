"""Compiling loops for this processor with LLVM, which comes with llvmlite.

numba would do the same from the same text, but it needs 16 seconds for the step's loops where
this needs 4. So there is no cache to be unwritable or stale, and no C compiler is involved.

`values` and `structs` have what the loops compute with, and `syntax` the small part of Python that
they may use.
"""

import ctypes
import functools
import platform
import threading
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir

from .syntax import inline
from .values import LONG, Emitter

_lock = threading.Lock()
_engines: list[Any] = []  # which own the machine code


@functools.cache
def compiled(function: Callable[..., None], size: int) -> Callable[..., None]:
    """Compile a function of integers, whose reals have `size` bytes. A call releases the GIL."""
    count, module = function.__code__.co_argcount, ir.Module()
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [LONG] * count), "run")
    emitter = Emitter(entry, size)
    inline(emitter, function, entry.args)
    emitter.ret_void()
    with _lock:
        address = _assemble(module)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * count)(address)


def _assemble(source: ir.Module) -> int:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    for name in ("memmove", "memset"):  # which LLVM does not find by itself on every system
        binding.add_symbol(name, ctypes.cast(getattr(ctypes, name), ctypes.c_void_p).value)
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(), _features(), jit=True
    )
    source.triple, source.data_layout = binding.get_process_triple(), str(machine.target_data)
    module = binding.parse_assembly(str(source))
    module.verify()
    _optimise(module, machine)
    _engines.append(binding.create_mcjit_compiler(module, machine))
    _engines[-1].finalize_object()
    return int(_engines[-1].get_function_address("run"))


def _features() -> str:
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # on some ARM systems the processor's name has to do
        return ""
    if platform.machine().lower() in ("x86_64", "amd64") and not features.get("f16c"):
        raise RuntimeError("this processor cannot convert float16, as those since about 2012 can")
    return features.flatten() + (",-prefer-256-bit" if features.get("avx512f") else "")


def _optimise(module: Any, machine: Any) -> None:
    if hasattr(binding, "PassManagerBuilder"):  # before llvmlite 0.45
        builder, manager = binding.PassManagerBuilder(), binding.ModulePassManager()
        builder.opt_level, builder.loop_vectorize, builder.disable_unroll_loops = 2, True, True
        machine.add_analysis_passes(manager)
        builder.populate(manager)
        manager.run(module)
        return
    options = binding.create_pipeline_tuning_options(2)
    options.loop_vectorization, options.loop_unrolling = True, False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
