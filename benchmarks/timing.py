"""Timing rivals in turn, so that whatever else the machine does touches all alike."""

import argparse
import ctypes
import gc
import itertools
import random
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Times = dict[str, list[float]]


def speed_options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.set_flush_denormal(True)  # or the rivals' decaying momenta would slow them unfairly
    print(f"torch {torch.__version__} on {options.device}, {options.threads} threads")
    return options


def mlp(*widths: int, bias: bool = True) -> nn.Module:
    layers = [(nn.Linear(*pair, bias=bias), nn.ReLU()) for pair in itertools.pairwise(widths)]
    return nn.Sequential(nn.Flatten(), *itertools.chain(*layers))[:-1]


def phases(
    model: nn.Module, optimizer: torch.optim.Optimizer, x: Tensor, classes: int = 10
) -> dict[str, Any]:
    labels = torch.randint(classes, (len(x),), device=x.device)

    def backward() -> None:
        optimizer.zero_grad()
        F.cross_entropy(model(x), labels).backward()

    return {"backward": backward, "step": optimizer.step}


def seconds(work: Callable[[], object], device: torch.device | None = None) -> float:
    began = time.perf_counter()
    work()
    if device is not None and device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter() - began


def interleaved(
    rivals: Mapping[str, Mapping[str, Callable[[], object]]], rounds: int, device: torch.device
) -> dict[str, Times]:
    """Time the phases of each rival, and "all" of them together, after three rounds of warm-up."""
    times: dict[str, Times] = {name: defaultdict(list) for name in rivals}
    for number in range(-3, rounds):
        # In a new order each time: what ran just before leaves its mark on caches and the heap.
        for name in random.Random(number).sample(list(rivals), len(rivals)):
            spent = {phase: seconds(work, device) for phase, work in rivals[name].items()}
            for phase, value in (
                {**spent, "all": sum(spent.values())}.items() if number >= 0 else ()
            ):
                times[name][phase].append(value)
    return times


def ratio(ours: list[float], theirs: list[float]) -> float:
    """Return the median of the ratios within a round."""
    return statistics.median(a / b for a, b in zip(ours, theirs, strict=True))


def milliseconds(times: list[float]) -> str:
    return f"{1000 * statistics.median(times):.1f}"


def status_megabytes(field: str, pid: int | None = None) -> float:
    """Return a process's resident memory, "VmRSS", or its peak, "VmHWM". Needs Linux."""
    status = Path(f"/proc/{pid or 'self'}/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6


def peak_megabytes(work: Callable[[], object]) -> float:
    """Return how far `work` raises the process's resident memory. Needs Linux and glibc."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or memory that is free but still resident would be reused
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status_megabytes("VmRSS")
    work()
    return status_megabytes("VmHWM") - before
