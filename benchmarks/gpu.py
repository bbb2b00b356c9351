"""Run the tests that depend on a device, time the step there, and write one report."""

import argparse
import functools
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sparse_sgld import SparseSGLD, atomic_write

from . import ROOT
from .results import Row, store, table_lines
from .timing import interleaved, peak_megabytes, ratio

TENSORS, SIDE, TEST_SECONDS = 24, 1024, 400
SITUATIONS: dict[str, dict[str, Any]] = {
    "dense": {"density": 1.0},
    "falling at the default pace": {"density": 0.01},
    "falling to 10% in 40 steps": {"density": 0.1, "density_steps": 40},
    "falling to 10% in 4 steps": {"density": 0.1, "density_steps": 4},
    "at 10%": {"density": 0.1, "density_steps": 0},
    "at 1%": {"density": 0.01, "density_steps": 0},
}
FINETUNING = {"fine-tuning 1%": {"density": 0.01, "prior_center": "initial", "screen": 0.005}}


def weights(tensors: int, side: int, device: str) -> list[torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(2, tensors, side, side, generator=generator).mul(0.03).to(device)
    params = [torch.nn.Parameter(value.clone()) for value in values[0]]
    for parameter, gradient in zip(params, values[1], strict=True):
        parameter.grad = gradient * 0.01
    return params


def sampler_on(params: list[torch.Tensor], **options: Any) -> SparseSGLD:
    return SparseSGLD(params, 1e-4, 50_000, momentum=0.9, precondition=True, seed=0, **options)


def bytes_a_weight(build: Callable[..., Any], device: str) -> float:
    """Return what two steps add to the weights and gradients. MPS has no peak, only the end."""
    params, kept = weights(TENSORS, SIDE, device), []

    def work() -> None:
        kept.append(build(params))
        for _ in range(2):
            kept[0].step()

    if device == "cpu":
        return 1e6 * peak_megabytes(work) / (TENSORS * SIDE**2)
    first = last = torch.mps.current_allocated_memory
    if device == "cuda":
        first, last = torch.cuda.memory_allocated, torch.cuda.max_memory_allocated
        torch.cuda.reset_peak_memory_stats()
    before = first()
    work()
    return (last() - before) / (TENSORS * SIDE**2)


def timed(device: str) -> Iterator[Row]:
    adam = functools.partial(torch.optim.Adam, fused=True)
    adams_bytes = bytes_a_weight(adam, device)
    for name, options in (SITUATIONS | FINETUNING).items():
        builds = {"ours": functools.partial(sampler_on, **options), "Adam": adam}
        rivals = {x: {"step": builds[x](weights(TENSORS, SIDE, device)).step} for x in builds}
        rounds = max(min(options.get("density_steps") or 13, 13) - 3, 1)
        ours, theirs = (
            x["step"] for x in interleaved(rivals, rounds, torch.device(device)).values()
        )
        del rivals
        yield {
            "budget": name,
            "step (ms)": round(1000 * float(np.median(ours)), 2),
            "time, × fused Adam's": round(ratio(ours, theirs), 2),
            "memory, × fused Adam's": round(
                bytes_a_weight(builds["ours"], device) / adams_bytes, 2
            ),
        }


def tested() -> tuple[bool, str]:
    command = [sys.executable, "-m", "pytest", "-m", "gpu", "-n", "2", "-q", "--tb=short"]
    try:
        done = subprocess.run(command, cwd=ROOT, capture_output=True, timeout=TEST_SECONDS)
    except subprocess.TimeoutExpired as error:
        return False, f"{(error.stdout or b'').decode()}\nStopped after {TEST_SECONDS} seconds."
    return done.returncode == 0, (done.stdout + done.stderr).decode()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", type=Path, default=ROOT / "runs" / "gpu-report.md")
    parser.add_argument("--emulated", action="store_true", help="rehearse without a GPU")
    options = parser.parse_args(arguments)
    device = next((x for x in ("cuda", "mps") if getattr(torch, x).is_available()), "cpu")
    if device == "cpu" and not options.emulated:
        parser.error("torch finds neither CUDA nor MPS: install a build of torch for your GPU")
    name = {"cpu": "An emulated device, timed on the CPU", "mps": "MPS"}.get(device)
    name = name or torch.cuda.get_device_name()
    print(f"{name}: running the tests, for at most {TEST_SECONDS} seconds", flush=True)
    has_passed, said = tested()
    lines = [f"# {name}, torch {torch.__version__}", "", "```", said.strip(), "```", ""]
    try:
        rows = list(timed(device))
        lines += table_lines(list(rows[0]), (list(row.values()) for row in rows))
        if device != "cpu" and has_passed and (ROOT / ".git").exists():
            store("gpu", [{"device": name, **row} for row in rows])
    finally:
        options.report.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(options.report) as file:
            file.write("\n".join([*lines, ""]).encode())
        print(*lines, "", f"This is in {options.report}.", sep="\n")
    sys.exit(not has_passed)


if __name__ == "__main__":
    main()
