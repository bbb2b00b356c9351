"""Running the CUDA kernels without a GPU: in Triton's interpreter, and through its compiler."""

import dataclasses
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple


def interpret() -> None:
    """Make every sampler of this process use the CUDA kernels. Call it before Triton is loaded."""
    os.environ["TRITON_INTERPRET"] = "1"
    from triton.runtime import interpreter

    from sparse_sgld import _kernels
    from sparse_sgld._kernels.cuda.backend import OPTIONS, Fused

    _kernels.choose = lambda *_: Fused
    del OPTIONS["sanitize_overflow"]  # which Triton 3.2's interpreter would pass to the program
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


class Report(NamedTuple):
    """What `ptxas` says of a program, and how many of its loads from memory are of 128 bits."""

    program: str
    registers: int
    spilled_bytes: int
    vector_loads: int


def compile_for(capability: int) -> Iterator[Report]:
    """Compile each program for a GPU, such as 80 for sm_80."""
    import triton
    from triton.backends.compiler import GPUTarget

    from sparse_sgld._kernels.cuda.backend import OPTIONS
    from sparse_sgld._kernels.cuda.translate import compiled

    fields = ["velocities", "moments", "residuals"]
    kinds = {"ages": "*i16", "keys": "*i32", "fields": "i32", "tensors": "i32", "column": "i32"}
    kinds |= dict.fromkeys([*fields, "floats", "sums", "probed", "values"], "*fp32")
    plain = "move", "check", "add_probes", "score_screened", "count_active", "switch"
    variants: list[tuple[str, dict[str, bool]]] = [(name, {}) for name in plain]
    for flag in (False, True):
        variants += [("narrow", {"second": flag}), ("count_at_threshold", {"ties": flag})]
        variants.append(("exchange", {"writes": flag}))
    for name, constants in variants:
        arguments = compiled()[name].arg_names
        signature = {x: "constexpr" if x in constants else kinds.get(x, "*i64") for x in arguments}
        # A launch sees that torch has aligned whole tensors, and tells the compiler so.
        aligned = [(i,) for i, x in enumerate(arguments) if x in ("ages", *fields)]
        attributes = {index: [["tt.divisibility", 16]] for index in aligned}
        if not hasattr(triton, "knobs") and hasattr(triton.backends.compiler, "AttrsDescriptor"):
            hints = {"tt.divisibility": [i for (i,) in aligned], "tt.equal_to": []}
            attributes = triton.backends.compiler.AttrsDescriptor.from_dict(
                {"arg_properties": hints, "cls": "AttrsDescriptor"}
            )
        source = triton.compiler.ASTSource(compiled()[name], signature, constants, attributes)
        ptx = triton.compile(source, GPUTarget("cuda", capability, 32), OPTIONS).asm["ptx"]
        said = _ptxas(Path(triton.__file__).parent / "backends/nvidia/bin/ptxas", ptx)
        spills = sum(map(int, re.findall(r"(\d+) bytes spill", said)))
        vectors = len(re.findall(r"ld\.global\.v4\.b32", ptx))
        yield Report(name, int(re.findall(r"Used (\d+) registers", said)[0]), spills, vectors)


def _ptxas(program: Path, ptx: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder) / "program.ptx", re.findall(r"\.target (\w+)", ptx)[0]
        source.write_text(ptx)
        command = [program, "-v", f"--gpu-name={target}", source, "-o", source.with_suffix(".o")]
        return subprocess.run(command, check=True, capture_output=True, text=True).stderr
