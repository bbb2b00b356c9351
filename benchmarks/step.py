"""What a step costs beside Adam and another sampler, in time and in memory, on one thread."""

import argparse
import copy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn
from torch_sgld import SGLD

from sparse_sgld import SparseSGLD, _kernels
from sparse_sgld.models import LeNet5

from .results import Row, store
from .timing import interleaved, mlp, peak_megabytes, phases, ratio

N = 60_000
LANDED: dict[str, Any] = {"betas": (0.9, 0.999), "density_steps": 0}
OPTIMIZERS: dict[str, Callable[[nn.Module], torch.optim.Optimizer]] = {
    "Adam": lambda model: torch.optim.Adam(model.parameters()),
    "fused AdamW": lambda model: torch.optim.AdamW(model.parameters(), fused=True),
    "torch-sgld": lambda model: SGLD(model.parameters(), 1e-3, momentum=0.9, temperature=1 / N),
    "ours at 10%": lambda model: SparseSGLD(model, 1e-3, N, density=0.1, **LANDED),
    # The run is so long that it is still nearly dense when the timing ends.
    "ours with a plan, still dense": lambda model: SparseSGLD.auto(model, N, 0.1, total_steps=N),
    "ours with a plan, at 10%": lambda model: landed(model),
}


class Residual(nn.ModuleList):
    def __init__(self, depth: int, width: int) -> None:
        super().__init__(nn.Linear(width, width) for _ in range(depth))

    def forward(self, x: Tensor) -> Tensor:
        for layer in self:
            x = x + 0.1 * layer(x).tanh()
        return x


def landed(model: nn.Module) -> SparseSGLD:
    """Return the README's swap, on a model that has its density already."""
    for matrix in (parameter.data for parameter in model.parameters() if parameter.dim() > 1):
        matrix *= torch.rand(matrix.shape) < 0.05
    options = {"betas": (0.9, 0.999), "density": 0.1, "init": "nonzero", "total_steps": 700}
    return SparseSGLD(model, 1e-3, N, cycles=1, **options)


def state_bytes(optimizer: torch.optim.Optimizer) -> float:
    """Return the bytes per parameter of every buffer that the optimizer keeps alive."""
    params = [p for group in optimizer.param_groups for p in group["params"]]
    seen, buffers, stack = set(map(id, params)), {}, [vars(optimizer)]
    while stack:
        item: Any = stack.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, Tensor):
            buffers[item.untyped_storage().data_ptr()] = item.untyped_storage().nbytes()
        elif isinstance(item, np.ndarray):
            buffers.setdefault(item.ctypes.data, item.nbytes)
        elif isinstance(item, dict | list | tuple):
            stack += item.values() if isinstance(item, dict) else item
        elif type(item).__module__.startswith("sparse_sgld"):
            stack.append(getattr(item, "__dict__", {}))
    return sum(buffers.values()) / sum(p.numel() for p in params)


def race(label: str, model: nn.Module, x: Tensor, rounds: int) -> Iterator[Row]:
    models = {name: copy.deepcopy(model) for name in OPTIMIZERS}
    optimizers = {name: build(models[name]) for name, build in OPTIMIZERS.items()}
    rivals = {name: phases(models[name], optimizers[name], x) for name in OPTIMIZERS}
    times = interleaved(rivals, rounds, x.device)
    for name, own in times.items():
        yield {
            "model": label,
            "optimizer": name,
            "step (ms)": 1000 * float(np.median(own["step"])),
            "step, × Adam's": ratio(own["step"], times["Adam"]["step"]),
            "iteration, × Adam's": ratio(own["all"], times["Adam"]["all"]),
            "state (bytes a weight)": state_bytes(optimizers[name]),
        }


def host_time() -> Row:
    """Time the CUDA back end without its launches, beside fused AdamW on tensors of a few weights.

    So neither has a device's work in it, nor the few microseconds that each launch takes.
    """
    from sparse_sgld._kernels.cuda.backend import Fused

    models = [Residual(150, 4) for _ in range(2)]
    with (
        mock.patch.object(_kernels, "choose", return_value=Fused),
        mock.patch.object(Fused, "launch", lambda *_: None),
    ):
        optimizers = {"plain": OPTIMIZERS["fused AdamW"](models[0])}
        optimizers["ours"] = SparseSGLD.auto(models[1], N, 0.7, total_steps=N)
        pairs = zip(optimizers.items(), models, strict=True)
        rivals = {name: phases(model, own, torch.randn(4, 4), 4) for (name, own), model in pairs}
        times = interleaved(rivals, 200, torch.device("cpu"))
    found = {"host time (ms)": 1000 * float(np.median(times["ours"]["step"]))}
    return found | {"× fused AdamW's": ratio(times["ours"]["step"], times["plain"]["step"])}


def peak_of_a_fall(steps: int) -> Row:
    """Return the bytes a weight by which the peak memory exceeds Adam's, while the budget falls."""
    model, peaks = mlp(784, 5090, 5090, 10), []
    for parameter in model.parameters():
        parameter.grad = 0.001 * torch.randn_like(parameter)
    fused = partial(torch.optim.Adam, model.parameters(), fused=True)
    for build in (
        fused,
        partial(SparseSGLD, model, 1e-3, N, density=0.1, **LANDED | {"density_steps": steps}),
    ):

        def run(build: Any = build) -> None:
            optimizer = build()
            for _ in range(steps + 1):
                optimizer.step()

        peaks.append(1e6 * peak_megabytes(run) / sum(p.numel() for p in model.parameters()))
    return {"steps of the fall": steps, "peak above Adam's (bytes a weight)": peaks[1] - peaks[0]}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # or the rivals' decaying momenta would slow them unfairly
    warnings.simplefilter("ignore", RuntimeWarning)  # nothing is learned from noise
    images = torch.randn(100, 1, 28, 28)
    cases = {
        "six small tensors": (mlp(20, 64, 64, 10), torch.randn(32, 20), 600),
        "300 tensors": (Residual(150, 64), torch.randn(4, 64), 60),
        "LeNet-5": (LeNet5(), images, 150),
        "MLP, 30 million": (mlp(784, 5090, 5090, 10), images, 5),
    }
    rows = [row for label, case in cases.items() for row in race(label, *case)]
    store("step", [*rows, host_time(), peak_of_a_fall(4), peak_of_a_fall(40)])


if __name__ == "__main__":
    main()
