"""Sparse training and inference against dense, on a 784-4096-4096-10 MLP with batches of 128."""

import copy
import io
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from sparse_sgld import SparseSGLD, _threads, to_sparse
from sparse_sgld._figures import BLUE, GREY, ORANGE, new_figure

from .results import FIGURES, print_table
from .timing import interleaved, milliseconds, mlp, peak_megabytes, phases, ratio, speed_options

WIDTHS, DENSITIES = (784, 4096, 4096, 10), (0.002, 0.005, 0.01, 0.02, 0.05, 0.1)


def training(model: nn.Module, density: float | None, x: Tensor) -> dict[str, Any]:
    """Return the phases of an iteration with sparse kernels, or with no density of plain SGD."""
    if density is None:
        return phases(model, torch.optim.SGD(model.parameters(), 1e-3), x)
    sampler = SparseSGLD(
        model.parameters(), 1e-3, 60_000, density=density, density_steps=0, screen=0.002
    )
    sampler.use_sparse_kernels(model)
    return phases(model, sampler, x)


def iteration_memory(density: float | None) -> float:
    """Return the peak of an iteration in MB, the 80 MB of weights included."""
    model = mlp(*WIDTHS)
    work = training(model, density, torch.randn(128, 784))

    def iterate() -> None:
        for phase in [*work.values()] * 2:
            phase()

    return peak_megabytes(iterate) + sum(p.nbytes for p in model.parameters()) / 1e6


def file_size(model: nn.Module) -> int:
    buffer = io.BytesIO()
    torch.save(model.state_dict(), buffer)
    return buffer.tell()


def measure(start: nn.Module, density: float, x: Tensor) -> list[Any]:
    dense, model = copy.deepcopy(start), copy.deepcopy(start)
    rivals = {"dense": training(dense, None, x), "sparse": training(model, density, x)}
    trained = interleaved(rivals, 40 if density == 0.01 else 15, x.device)
    same, sparse = copy.deepcopy(model), to_sparse(model)
    with torch.no_grad():
        torch.testing.assert_close(sparse(x), same(x))
        rivals = {"dense": {"run": lambda: same(x)}, "sparse": {"run": lambda: sparse(x)}}
        inferred = interleaved(rivals, 20, x.device)
    row: list[Any] = [f"{100 * density:g}%"]
    for times in (trained, inferred):
        theirs, ours = times["dense"]["all"], times["sparse"]["all"]
        row += [f"{milliseconds(ours)} / {milliseconds(theirs)}", round(ratio(theirs, ours), 1)]
    return [*row, round(file_size(same) / file_size(sparse), 1)]


def cost_of_own_threads(start: nn.Module, x: Tensor) -> float:
    """Return how many times as long training at 1% takes without torch's threads."""

    def on_own_threads(work: Callable[[], Any]) -> None:
        with mock.patch.object(_threads, "parallel_region", return_value=None):
            work()

    usual, other = (training(copy.deepcopy(start), 0.01, x) for _ in range(2))
    own = {name: partial(on_own_threads, work) for name, work in other.items()}
    times = interleaved({"usual": usual, "own": own}, 40, x.device)
    return ratio(times["own"]["all"], times["usual"]["all"])


def main() -> None:
    options = speed_options(__doc__)
    device = options.device
    torch.manual_seed(0)
    start, x = mlp(*WIDTHS).to(device), torch.randn(128, 784, device=device)
    rows = [measure(start, density, x) for density in DENSITIES]
    header = ["density", "training (ms): sparse / dense SGD", "× faster"]
    print_table([*header, "inference (ms): sparse / dense", "× faster", "file, × smaller"], rows)
    if device.type != "cpu":
        return
    print(f"\npeak MB: dense SGD {iteration_memory(None):.0f}, at 1% {iteration_memory(0.01):.0f}")

    print(f"on threads of its own, 1% takes {cost_of_own_threads(start, x):.2f} times as long")

    figure, (axes,) = new_figure(6.5, 4)
    axes.loglog(DENSITIES, [row[4] for row in rows], color=ORANGE, marker="o", label="inference")
    axes.loglog(DENSITIES, [row[2] for row in rows], color=BLUE, marker="o", label="training")
    axes.axhline(1, color=GREY, linestyle="--", label="dense")
    axes.set(
        xlabel="density", ylabel="times faster than dense", title="MLP 784-4096-4096-10, batch 128"
    )
    axes.set_xticks(DENSITIES, [row[0] for row in rows])
    axes.set_yticks([1, 2, 5, 10, 20], ["1×", "2×", "5×", "10×", "20×"])
    axes.minorticks_off()
    axes.legend()
    figure.savefig(FIGURES / "speedup_by_density.png")


if __name__ == "__main__":
    main()
