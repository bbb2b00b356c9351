"""Running the CUDA kernels without a GPU: in Triton's interpreter, and through its compiler."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any


def interpret() -> None:
    """Make every sampler of this process use the CUDA kernels. Call it before Triton is loaded."""
    os.environ["TRITON_INTERPRET"] = "1"
    from triton.runtime import interpreter

    from sparse_sgld import _kernels
    from sparse_sgld._kernels.cuda.kernels import Fused

    _kernels.choose = lambda *_: Fused
    builder = interpreter.interpreter_builder  # the hash overflows on purpose
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    # The interpreter patches its language anew at every call, which is half of its time.
    patch, launch, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, {}

    def patch_once(function: Any) -> Any:
        key = id(function.__globals__)
        if key not in patched:
            patched[key] = patch(function)
        return patched[key]

    def launch_afresh(*arguments: Any, **options: Any) -> Any:
        patched.clear()
        return launch(*arguments, **options)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = patch_once, launch_afresh


def compile_for(capability: int) -> Iterator[tuple[str, bytes]]:
    """Yield each program's machine code for a GPU, such as 80 for sm_80."""
    import triton
    from triton.backends.compiler import GPUTarget

    from sparse_sgld._kernels.cuda.kernels import WARPS
    from sparse_sgld._kernels.cuda.translate import compiled

    kinds = {"ages": "*i16", "keys": "*i32", "fields": "i32"}
    kinds |= dict.fromkeys(["velocities", "moments", "residuals"], "*fp32")
    variants: list[tuple[str, dict[str, bool]]] = [("survey", {}), ("move_and_score", {})]
    for flag in (False, True):
        variants += [("narrow", {"second": flag}), ("count_at_cut", {"ties": flag})]
    for name, constants in [*variants, ("switch", {})]:
        program = compiled()[name]
        signature = {
            argument: "constexpr" if argument in constants else kinds.get(argument, "*i64")
            for argument in program.arg_names
        }
        source = triton.compiler.ASTSource(program, signature, constants)
        target = GPUTarget("cuda", capability, 32)
        yield name, triton.compile(source, target, {"num_warps": WARPS}).asm["cubin"]
