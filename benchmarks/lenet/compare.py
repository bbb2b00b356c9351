"""One sparse LeNet-5 at several densities, beside magnitude pruning and RigL."""

import argparse
import statistics
from dataclasses import replace
from typing import Any

import torch

from sparse_sgld._figures import BLUE, GREEN, GREY, ORANGE, new_figure

from ..methods import Setup, tuned
from ..results import FIGURES, print_table, spread
from .trial import trial

FIRST_LR = {
    "dense Adam": 0.003,
    "RigL": 0.012,
    "magnitude pruning": 0.006,
    "SparseSGLD": 0.006,
}
SPARSE = {"SparseSGLD": BLUE, "magnitude pruning": ORANGE, "RigL": GREEN}
DENSITIES = (0.1, 0.03, 0.01, 0.005)


def over_seeds(setup: Setup, split: str, seeds: int) -> list[dict[str, Any]]:
    return [trial(replace(setup, seed=seed), split) for seed in range(1, seeds + 1)]


def column(runs: list[dict[str, Any]], name: str, digits: int = 2, scale: float = 100) -> str:
    return spread((run[name] for run in runs), digits, scale)


def density_sweep(setups: dict[str, Setup], seeds: int) -> None:
    figure, (axes,) = new_figure(7, 4.2)
    rows = []
    for method, colour in SPARSE.items():
        runs = [over_seeds(replace(setups[method], density=d), "test", seeds) for d in DENSITIES]
        rows.append([method, *(column(some, "accuracy") for some in runs)])
        accuracy = 100 * torch.tensor([[run["accuracy"] for run in some] for some in runs])
        axes.plot(DENSITIES, accuracy.mean(1), color=colour, marker="o", label=method)
        axes.fill_between(
            DENSITIES, accuracy.amin(1), accuracy.amax(1), color=colour, alpha=0.15, lw=0
        )
    dense = statistics.mean(r["accuracy"] for r in over_seeds(setups["dense Adam"], "test", seeds))
    axes.axhline(100 * dense, color=GREY, linestyle="--", label="dense Adam")
    axes.set(xscale="log", xlabel="weights kept", ylabel="test accuracy of one network (%)")
    axes.set_xticks(DENSITIES, [f"{100 * density:g}%" for density in DENSITIES])
    axes.minorticks_off()
    steps = setups["RigL"].steps
    axes.set_title(f"LeNet-5 on FashionMNIST, {steps:,} steps (mean and range of {seeds} seeds)")
    axes.legend(loc="lower right")
    figure.savefig(FIGURES / "accuracy_by_density.png")
    print_table(["method", *(f"{100 * density:g}%" for density in DENSITIES)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    setups = {
        method: tuned(
            Setup(method, options.steps, lr, 10.0, 0.01 if method in SPARSE else 1.0),
            lambda setup: trial(setup, "validation")["nll"],
        )
        for method, lr in FIRST_LR.items()
    }
    print_table(
        ["method", "lr", "prior precision"], ([m, s.lr, s.decay] for m, s in setups.items())
    )
    density_sweep(setups, options.seeds)


if __name__ == "__main__":
    main()
