"""What a step costs beside SGD, Adam and other samplers, in time and in memory."""

import copy
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_sgld import SGLD

from sparse_sgld import SparseSGLD
from sparse_sgld.models import LeNet5

from .results import print_table
from .timing import interleaved, milliseconds, mlp, phases, ratio, speed_options

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    from posteriors.sgmcmc import sghmc

N = 60_000
ONE_PERCENT: dict[str, Any] = {"momentum": 0.9, "density": 0.01, "density_steps": 0}
OPTIMIZERS: dict[str, Callable[[Any], torch.optim.Optimizer]] = {
    "SGD with momentum": lambda p: torch.optim.SGD(p, 1e-3, momentum=0.9),
    "Adam": lambda p: torch.optim.Adam(p),
    "SparseSGLD at 1%": lambda p: SparseSGLD(p, 1e-3, N, **ONE_PERCENT),
    "SparseSGLD at 1%, preconditioned": lambda p: SparseSGLD(
        p, 1e-4, N, precondition=True, **ONE_PERCENT
    ),
    # The budget falls at its default pace, so it is still above 50% when the timing ends.
    "SparseSGLD while dense": lambda p: SparseSGLD(p, 1e-3, N, momentum=0.9, density=0.01),
    "SparseSGLD while dense, preconditioned": lambda p: SparseSGLD(
        p, 1e-4, N, momentum=0.9, density=0.01, precondition=True
    ),
    "torch-sgld": lambda p: SGLD(p, 1e-3, momentum=0.9, temperature=1 / N),
}


def posteriors_phases(model: nn.Module, x: Tensor) -> dict[str, Any]:
    labels = torch.randint(10, (len(x),), device=x.device)

    def log_posterior(params: dict[str, Tensor], _: None) -> tuple[Tensor, Tensor]:
        return -F.cross_entropy(torch.func.functional_call(model, params, x), labels), torch.zeros(
            ()
        )

    transform = sghmc.build(log_posterior, 0.01, alpha=10, temperature=1 / N)
    state = transform.init({name: p.detach() for name, p in model.named_parameters()}, momenta=0.0)
    return {"update": lambda: transform.update(state, None, inplace=True)}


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
            stack.append(vars(item))
    return sum(buffers.values()) / sum(p.numel() for p in params)


def race(model: nn.Module, x: Tensor, names: list[str], rounds: int) -> Iterator[list[str]]:
    rivals, optimizers = {}, {}
    for name in names:
        own = copy.deepcopy(model).to(x.device)
        if name in OPTIMIZERS:
            optimizers[name] = OPTIMIZERS[name](own.parameters())
        rivals[name] = (
            phases(own, optimizers[name], x) if name in OPTIMIZERS else posteriors_phases(own, x)
        )
    times = interleaved(rivals, rounds, x.device)
    for name, own_times in times.items():
        row = [name, milliseconds(own_times["all"])]
        row.append(f"{ratio(own_times['all'], times['SGD with momentum']['all']):.2f}")
        if name not in optimizers:
            yield [*row, "", "", ""]
            continue
        step = own_times["step"]
        alone = milliseconds(step), f"{ratio(step, times['Adam']['step']):.2f}"
        yield [*row, *alone, f"{state_bytes(optimizers[name]):.2f}"]


def main() -> None:
    device = speed_options(__doc__).device
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", ".*lost its last")  # on noise, some small layers do
    images = torch.randn(100, 1, 28, 28, device=device)
    header = ["iteration (ms)", "× SGD", "step() (ms)", "× Adam", "state (bytes per parameter)"]
    print_table(
        ["LeNet-5", *header], race(LeNet5(), images, [*OPTIMIZERS, "posteriors SGHMC"], 150)
    )
    cases = {
        "LeNet-5, channels_last": (LeNet5().to(memory_format=torch.channels_last), images, 100),  # type: ignore[call-overload]
        "MLP, 0.3 million": (mlp(784, 280, 280, 10), images, 100),
        "MLP, 3 million": (mlp(784, 1380, 1380, 10), images, 30),
        "MLP, 30 million": (mlp(784, 5090, 5090, 10), images, 7),
        "200 tensors of 32 × 32": (
            mlp(*[32] * 201, bias=False),
            torch.randn(100, 32, device=device),
            40,
        ),
    }
    names = list(OPTIMIZERS)[:3]
    rows = (
        [case, *[*race(model, x, names, rounds)][-1][1:]]
        for case, (model, x, rounds) in cases.items()
    )
    print_table(["SparseSGLD at 1% on", *header], rows)


if __name__ == "__main__":
    main()
