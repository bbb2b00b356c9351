"""The timing stage of `benchmarks.gpu`: the step, and whole iterations, beside fused AdamW.

Each row is appended to a file as soon as it is known. On the CPU the models are tiny, to rehearse.
"""

import copy
import functools
import gc
import itertools
import json
import statistics
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile
from torchvision.models import ResNet
from torchvision.models.resnet import Bottleneck

from sparse_sgld import SparseSGLD

from .networks import GPT
from .results import Row
from .timing import seconds

ROWS, WARM_UP, ROUNDS, NAMED_KERNELS = 50_000, 12, 8, 6
PLAN: dict[str, Any] = {"total_steps": 100_000, "cycles": 1, "seed": 0}
RIVAL = "fused AdamW"
OPTIMIZERS: dict[str, Callable[[nn.Module], torch.optim.Optimizer]] = {
    RIVAL: lambda model: torch.optim.AdamW(model.parameters(), 1e-4, fused=True),
    "`auto`, still dense": lambda model: SparseSGLD.auto(model, ROWS, 0.1, **PLAN),
    "`auto`, falling fast": lambda model: SparseSGLD.auto(model, ROWS, 0.1, density_steps=60),
    "`auto`, at 10%": lambda model: SparseSGLD.auto(model, ROWS, 0.1, density_steps=0),
    "`finetune`, 1%": lambda model: SparseSGLD.finetune(model, ROWS, 0.01, **PLAN),
}


def models(device: torch.device) -> Iterator[tuple[str, nn.Module, Tensor]]:
    """Yield each model with a batch of its inputs."""
    is_tiny = device.type == "cpu"
    with device:
        side = 256 if is_tiny else 4096
        layers = (nn.Linear(side, side, bias=False) for _ in range(4))
        large = nn.Sequential(*layers), torch.randn(side, side)
        resnet = ResNet(
            Bottleneck, [1] * 4 if is_tiny else [3, 4, 6, 3], width_per_group=side // 64
        )
        images = torch.randn((2, 3, 32, 32) if is_tiny else (64, 3, 224, 224))
        gpt = GPT() if is_tiny else GPT(words=50_257, block=1024, width=768, depth=12, heads=12)
        tokens = torch.randint(100, (8, gpt.positions.num_embeddings))
    yield "four large tensors", *large
    yield "ResNet-50", resnet, images
    yield "GPT-2", gpt, tokens


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def host_and_wall_times(step: Callable[[], object], device: torch.device) -> list[float]:
    """Return the milliseconds until a call returns, and until the device has finished too."""
    times = []
    for _ in range(ROUNDS):
        _wait(device)
        began = time.perf_counter()
        step()
        returned = time.perf_counter()
        _wait(device)
        times.append((returned - began, time.perf_counter() - began))
    return [1000 * statistics.median(column) for column in zip(*times, strict=True)]


def kernel_times(step: Callable[[], object], device: torch.device) -> tuple[Counter[str], float]:
    """Return each kernel's milliseconds in a step, and the number of launches.

    Only CUDA's kernels can be profiled. Elsewhere the host's operators stand in for them.
    """
    kind, steps = "CUDA" if device.type == "cuda" else "CPU", 3
    with profile(activities=[getattr(ProfilerActivity, kind)]) as profiler:
        for _ in range(steps):
            step()
        _wait(device)
    times, launches = Counter[str](), 0
    for event in profiler.events():
        # A range around a whole step would count its kernels twice.
        if event.device_type.name == kind and not event.name.startswith("Optimizer.step"):
            own = event.self_device_time_total if kind == "CUDA" else event.self_cpu_time_total
            times[event.name.removeprefix("void ").partition("<")[0][-40:]] += own / 1000 / steps
            launches += 1
    return times, launches / steps


def step_figures(build: Callable[..., Any], model: nn.Module, device: torch.device) -> Row:
    for parameter in model.parameters():
        parameter.grad = 0.01 * torch.randn_like(parameter)
    before = 0
    if device.type == "cuda":
        gc.collect()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
    step = build(model).step
    for _ in range(WARM_UP):
        step()
    host, wall = host_and_wall_times(step, device)
    kernels, launches = kernel_times(step, device)
    total = sum(kernels.values())
    shares = (f"`{name}` {own / total:.0%}" for name, own in kernels.most_common(NAMED_KERNELS))
    row = {"host time": host, "device time": total, "wall time": wall, "launches": launches}
    if device.type == "mps":
        return {"host time": host, "wall time": wall}
    if device.type == "cuda":
        weights = sum(parameter.numel() for parameter in model.parameters())
        row["peak bytes a weight"] = (torch.cuda.max_memory_allocated() - before) / weights
    return row | {"kernels": ", ".join(shares)}


def iteration_figures(
    build: Callable[..., Any], model: nn.Module, x: Tensor, dtype: torch.dtype
) -> Row:
    """Time a forward pass, a backward pass and a step. Here bfloat16 is by autocast."""
    optimizer = build(model)

    def iterate(count: int) -> None:
        for _ in range(count):
            optimizer.zero_grad()
            with torch.autocast(x.device.type, torch.bfloat16, enabled=dtype == torch.bfloat16):
                logits = model(x).flatten(0, -2)
                loss = F.cross_entropy(logits, torch.arange(len(logits), device=x.device) % 100)
            loss.backward()
            optimizer.step()

    seconds(lambda: iterate(3), x.device)
    return {"wall time": 1000 * seconds(lambda: iterate(ROUNDS), x.device) / ROUNDS}


def compared(
    measure: Callable[[Any], Row], names: list[str], failures: list[str], **facts: str
) -> Iterator[Row]:
    """Yield each optimizer's figures, with its times over the rival's. A failure stops no other."""
    rival: Row = {}
    for name in names:
        try:
            figures = measure(OPTIMIZERS[name])
        except Exception:
            failures.append(f"{name}, {facts}:\n{traceback.format_exc()}")
            print(failures[-1], flush=True)
            continue
        rival = figures if name == RIVAL else rival
        times = [key for key in figures if key.endswith(" time") and rival.get(key)]
        ratios = {f"{key}, × AdamW's": figures[key] / rival[key] for key in times}
        row = {**facts, "optimizer": name, **ratios, **figures}
        yield {key: round(x, 3) if isinstance(x, float) else x for key, x in row.items()}


def rows(device: torch.device, failures: list[str]) -> Iterator[Row]:
    torch.manual_seed(0)
    cases = list(itertools.product(models(device), (torch.float32, torch.bfloat16)))

    def step(model: nn.Module, dtype: torch.dtype, build: Any) -> Row:
        return step_figures(build, copy.deepcopy(model).to(dtype), device)

    def iteration(model: nn.Module, x: Tensor, dtype: torch.dtype, build: Any) -> Row:
        return iteration_figures(build, copy.deepcopy(model), x, dtype)

    for (name, model, _), dtype in cases:
        facts = {"table": "The step, in milliseconds", "model": name, "dtype": str(dtype)[6:]}
        yield from compared(functools.partial(step, model, dtype), [*OPTIMIZERS], failures, **facts)
    names = [name for name in OPTIMIZERS if "falling" not in name]
    for (name, model, x), dtype in cases[2:]:
        facts = {"table": "An iteration, in milliseconds", "model": name, "dtype": str(dtype)[6:]}
        yield from compared(functools.partial(iteration, model, x, dtype), names, failures, **facts)


def main() -> None:
    device, path = sys.argv[1:]
    failures: list[str] = []
    with open(path, "a", encoding="utf-8") as file:
        for row in rows(torch.device(device), failures):
            print(json.dumps(row), file=file, flush=True)
    sys.exit(f"{len(failures)} measurements failed" if failures else 0)


if __name__ == "__main__":
    main()
