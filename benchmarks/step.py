"""What a step costs beside Adam and another sampler, in time and in memory, on one thread."""

import argparse
import copy
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch_sgld import SGLD

from sparse_sgld import SparseSGLD
from sparse_sgld.models import LeNet5

from .results import Row, store
from .timing import interleaved, mlp, phases, ratio

N = 60_000
LANDED: dict[str, Any] = {"betas": (0.9, 0.999), "density_steps": 0}
OPTIMIZERS: dict[str, Callable[[nn.Module], torch.optim.Optimizer]] = {
    "Adam": lambda model: torch.optim.Adam(model.parameters()),
    "torch-sgld": lambda model: SGLD(model.parameters(), 1e-3, momentum=0.9, temperature=1 / N),
    "ours at 10%": lambda model: SparseSGLD(model, 1e-3, N, density=0.1, **LANDED),
    # The run is so long that it is still nearly dense when the timing ends.
    "ours with a plan, still dense": lambda model: SparseSGLD.auto(model, N, 0.1, total_steps=N),
    "ours with a plan, at 10%": lambda model: landed(model),
}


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


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # or the rivals' decaying momenta would slow them unfairly
    warnings.simplefilter("ignore", RuntimeWarning)  # nothing is learned from noise
    images = torch.randn(100, 1, 28, 28)
    cases = {
        "six small tensors": (mlp(20, 64, 64, 10), torch.randn(32, 20), 600),
        "LeNet-5": (LeNet5(), images, 150),
        "MLP, 30 million": (mlp(784, 5090, 5090, 10), images, 5),
    }
    store("step", [row for label, case in cases.items() for row in race(label, *case)])


if __name__ == "__main__":
    main()
