"""The time and the peak memory of an iteration on GPT-2, beside full fine-tuning and LoRA."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import torch
from torch import nn

from benchmarks.results import print_table
from benchmarks.timing import (
    interleaved,
    milliseconds,
    peak_megabytes,
    ratio,
    speed_options,
    status_megabytes,
)
from sparse_sgld import SparseSGLD, _kernels

METHODS = "AdamW", "fused AdamW", "LoRA, rank 8", "finetune at 1%", "finetune in plain torch"
BATCH, STEPS = (1, 128), 300


def gpt2(method: str) -> nn.Module:
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained("openai-community/gpt2").train()
    for parameter in model.parameters():  # or they would be mapped from the file, and not counted
        parameter.data = parameter.data.clone()
    config = LoraConfig(r=8, target_modules="all-linear", fan_in_fan_out=True)
    return get_peft_model(model, config) if "LoRA" in method else model


def optimizer_for(method: str, model: nn.Module, steps: int) -> torch.optim.Optimizer:
    params = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if "finetune" in method:
        return SparseSGLD.finetune(params, 100_000, 0.01, total_steps=steps, cycles=3)
    return torch.optim.AdamW(params, 1e-5, fused="fused" in method)


def step(method: str, optimizer: torch.optim.Optimizer) -> None:
    """The plain-torch back end holds its state as the one for GPUs does."""
    choose = (lambda *_: _kernels.Reference) if "plain" in method else _kernels.choose
    with mock.patch.object(_kernels, "choose", choose):
        optimizer.step()


def backward(model: nn.Module) -> None:
    tokens = torch.randint(50_000, BATCH, device=model.device)
    model.zero_grad()
    model(tokens, labels=tokens).loss.backward()


def memory(method: str) -> tuple[float, float]:
    """Return the process's peak in MB, and the optimizer's own peak in bytes a weight."""
    small = nn.Linear(9, 9)  # which loads the compiled loops
    small(torch.ones(9)).sum().backward()
    SparseSGLD.finetune(small.parameters(), 9, 0.5).step()
    model, optimizers = gpt2(method), []
    backward(model)

    def short_run() -> None:  # with both of its restarts
        optimizers.append(optimizer_for(method, model, 15))
        for _ in range(14 if "finetune" in method else 1):
            step(method, optimizers[0])

    own = peak_megabytes(short_run) * 1e6 / sum(p.numel() for p in model.parameters())
    peak_megabytes(lambda: (backward(model), step(method, optimizers[0])))
    return status_megabytes("VmHWM"), own


def phases(method: str, device: torch.device) -> dict[str, Callable[[], object]]:
    model = gpt2(method).to(device)
    optimizer = optimizer_for(method, model, STEPS)
    return {"backward": lambda: backward(model), "step": lambda: step(method, optimizer)}


def main() -> None:
    device, spawn = speed_options(__doc__).device, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        peaks = list(pool.map(memory, METHODS))
    times = interleaved({method: phases(method, device) for method in METHODS}, 5, device)
    header = ["step (ms)", "iteration (ms)", "× AdamW's", "CPU peak (MB)", "optimizer (B/weight)"]
    rows = (
        [
            *(method, milliseconds(own["step"]), milliseconds(own["all"])),
            *(f"{ratio(own['all'], times['AdamW']['all']):.2f}", f"{peak:,.0f}", f"{state:.2f}"),
        ]
        for (method, own), (peak, state) in zip(times.items(), peaks, strict=True)
    )
    print_table(["", *header], rows)


if __name__ == "__main__":
    main()
