"""SparseSGLD against its baselines on LeNet-5: tuning, scores, densities and unseen classes."""

import argparse
import statistics
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from sklearn.metrics import roc_auc_score

from sparse_sgld._figures import BLUE, GREEN, GREY, ORANGE, new_figure

from ..methods import Setup, tuned
from ..results import FIGURES, print_table, spread
from .trial import UNSEEN, trial

FIRST_LR = {
    "dense Adam": 0.003,
    "MC dropout": 0.003,
    "dense SGHMC": 0.02,  # its explicit Euler step is stable only well below SGD's usual lr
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


def score_rows(setups: dict[str, Setup], seeds: int) -> Iterator[list[Any]]:
    for method, setup in setups.items():
        runs = over_seeds(setup, "test", seeds)
        yield [
            method, setup.lr, f"{setup.decay:g}", f"{runs[0]['density']:.0%}",
            column(runs, "accuracy"), column(runs, "ensemble_accuracy"), column(runs, "nll", 3, 1),
            column(runs, "ece", 1), column(runs, "seconds", 0, 1),
        ]  # fmt: skip


def unseen_rows(setups: dict[str, Setup], seeds: int) -> Iterator[list[str]]:
    def auroc(probabilities: torch.Tensor, labels: torch.Tensor) -> float:
        entropy = torch.special.entr(probabilities).sum(1)
        return roc_auc_score(torch.isin(labels, torch.tensor(UNSEEN)), entropy)

    for method in ("dense Adam", "MC dropout", "SparseSGLD"):
        runs = over_seeds(setups[method], "unseen", seeds)
        each, labels = torch.stack([run["probabilities"] for run in runs]), runs[0]["labels"]
        together = auroc(each.mean(0), labels)
        yield [method, spread((auroc(one, labels) for one in each), 3), f"{together:.3f}"]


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
    header = ["method", "lr", "prior precision", "weights", "accuracy (%)", "averaged (%)", "NLL"]
    print_table([*header, "ECE (%)", "CPU seconds"], score_rows(setups, options.seeds))
    print_table(
        ["method", "AUROC, one run", "all runs averaged"], unseen_rows(setups, options.seeds)
    )
    density_sweep(setups, options.seeds)


if __name__ == "__main__":
    main()
