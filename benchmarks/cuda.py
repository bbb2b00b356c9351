"""Count the launches and the memory traffic of the CUDA step. It needs no GPU."""

import subprocess
import sys
from collections import Counter
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from sparse_sgld import SparseSGLD, _kernels

from . import interpreter
from .results import print_table

ADAM_BYTES = 28  # a weight, its gradient and two moments read, and three of them written
SECTOR = 32  # the bytes that a GPU moves at once
SITUATIONS: dict[str, dict[str, Any]] = {
    "dense": {"density": 1.0},
    "falling at the default pace": {"density": 0.01},
    "falling to 10% in 40 steps": {"density": 0.1, "density_steps": 40},
    "falling to 10% in 4 steps": {"density": 0.1, "density_steps": 4},
    "at 10%": {"density": 0.1, "density_steps": 0},
    "at 1%": {"density": 0.01, "density_steps": 0},
}


def weights(tensors: int, side: int, device: str) -> list[torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(2, tensors, side, side, generator=generator).mul(0.03).to(device)
    params = [torch.nn.Parameter(value.clone()) for value in values[0]]
    for parameter, gradient in zip(params, values[1], strict=True):
        parameter.grad = gradient * 0.01
    return params


def sampler_on(params: list[torch.Tensor], **options: Any) -> SparseSGLD:
    return SparseSGLD(params, 1e-4, 50_000, momentum=0.9, precondition=True, seed=0, **options)


def launches(tensors: int, steps: int, **options: Any) -> list[Counter[str]]:
    """Return what each step starts on the device. That is "meta", so reading a value would fail."""
    from sparse_sgld._kernels.cuda.backend import Fused

    counts: list[Counter[str]] = []

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = op(*args, **(kwargs or {}))
            if getattr(result, "is_meta", False) and not (op.is_view or "empty" in op.name()):
                counts[-1][op.name()] += 1
            return result

    def launch(_: Any, name: str, *__: Any, **___: Any) -> None:
        counts[-1][name] += 1

    with (
        mock.patch.object(_kernels, "choose", return_value=Fused),
        mock.patch.object(Fused, "launch", launch),
    ):
        sampler = sampler_on(weights(tensors, 8, "meta"), **options)
        for _ in range(steps):
            counts.append(Counter())
            with Count():
                sampler.step()
    return counts


def traffic(options: dict[str, Any], cpu_kernels: Any) -> float:
    """Return the bytes a weight that a step moves, of a model with 25 million weights.

    Each launch is charged once for every sector that it reads, and once for every one it writes.
    The step is interpreted on a hundredth of the weights, so its fixed costs are scaled to match.
    """
    from triton.runtime.interpreter import interpreter_builder as builder

    from sparse_sgld._kernels.cuda.backend import Fused
    from sparse_sgld._rules import budget

    params, touched, moved = weights(1, 512, "cpu"), ([], []), Counter[bool]()  # type: ignore[var-annotated]

    def watch(name: str, at: int, mask_at: int, sides: tuple[int, ...]) -> Any:
        def watched(*arguments: Any) -> Any:
            mask = np.broadcast_to(arguments[mask_at].data, arguments[at].data.shape).astype(bool)
            for side in sides:
                touched[side].append(arguments[at].data[mask] // SECTOR)
            return getattr(type(builder), name)(builder, *arguments)

        return mock.patch.object(builder, name, watched, create=True)

    def launch(kernels: Any, *arguments: Any, launch: Any = Fused.launch, **rest: Any) -> None:
        launch(kernels, *arguments, **rest)
        first = kernels.histogram.data_ptr() // SECTOR
        for side in filter(None, touched):
            sectors = np.unique(np.concatenate(side))
            moved.update(
                (
                    (sectors >= first) & (sectors <= first + kernels.histogram.nbytes // SECTOR)
                ).tolist()
            )
            side.clear()

    scale = params[0].numel() / 25e6
    with mock.patch.object(budget, "PLENTY_COUNT", budget.PLENTY_COUNT * scale):
        with mock.patch.object(_kernels, "choose", cpu_kernels):
            sampler = sampler_on(params, **options)
            sampler.step()
        assert sampler.state  # which makes the next step choose its kernels anew
        with (
            watch("create_masked_load", 0, 1, (0,)),
            watch("create_masked_store", 0, 2, (1,)),
            watch("create_atomic_rmw", 1, 3, (0, 1)),
            mock.patch.object(Fused, "launch", launch),
        ):
            sampler.step()
    return SECTOR * (moved[False] + moved[True] * scale) / params[0].numel()


def print_registers() -> None:
    both = zip(*map(interpreter.compile_for, (80, 90)), strict=True)
    rows = (
        [a.program, *(f"{x} / {y}" for x, y in zip(a[1:], b[1:], strict=True))] for a, b in both
    )
    print_table(["sm_80 / sm_90", "registers", "spilled bytes", "128-bit loads"], rows)


def main() -> None:
    # Triton cannot both compile and interpret in one process.
    command = [sys.executable, "-c", "from benchmarks import cuda; cuda.print_registers()"]
    subprocess.run(command, check=True)
    cpu_kernels = _kernels.choose
    interpreter.interpret()
    rows = []
    for tensors in (3, 300):
        steps = launches(tensors, 5, density=0.1, density_steps=4)
        rows.append([tensors, steps[2].total(), steps[3].total()])
    print_table(["tensors", "launches of a step", "of the step at which the budget lands"], rows)
    moved = ((name, traffic(options, cpu_kernels)) for name, options in SITUATIONS.items())
    table = ([name, f"{size:.1f}", f"{size / ADAM_BYTES:.2f}"] for name, size in moved)
    print_table(["budget", "bytes a weight", "× fused Adam"], table)


if __name__ == "__main__":
    main()
