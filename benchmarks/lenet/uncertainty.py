"""One sparse run against ensembles, MC dropout, IVON and Laplace, at equal steps on LeNet-5."""

import argparse
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torchvision.transforms.functional import InterpolationMode, rotate

from sparse_sgld import metrics
from sparse_sgld._figures import BLUE, GREEN, GREY, ORANGE, new_figure
from unfamiliar import auroc, digits_like, mean_image

from ..methods import Setup, tuned
from ..results import FIGURES, print_table, resumable, spread
from .rivals import MEMBERS, RIVALS
from .trial import split_of

STEPS = 12_000
ANGLES, NOISES, SHIFTED = (0, 10, 20, 30, 45), (0, 0.05, 0.1, 0.2, 0.3), 2000
STYLES = {
    "one run": (BLUE, "-"),
    "independent chains": (BLUE, ":"),
    "dense Adam": (GREY, "-"),
    "dense ensemble": (ORANGE, "-"),
    "MC dropout": (GREEN, "-"),
    "IVON": (GREEN, ":"),
    "Laplace": (GREY, ":"),
}


def _uncertainties(each: Tensor) -> tuple[Tensor, Tensor]:
    """Return the entropy and the mutual information."""
    entropy = torch.special.entr(each.mean(0)).sum(-1)
    return entropy, entropy - torch.special.entr(each).sum(-1).mean(0)


@resumable
def measured(setup: Setup, split: str) -> dict[str, Any]:
    images, labels, held, truth = split_of(split)
    began = time.process_time()
    fit = RIVALS[setup.method](setup, images, labels)
    seconds, each = time.process_time() - began, fit.predict(held)
    mean = each.mean(0)
    if split == "validation":
        return {"nll": metrics.nll(mean, truth) if mean.isfinite().all() else torch.inf}

    def shifted(pixels: Tensor) -> float:
        return metrics.nll(fit.predict(pixels - mean_image(held)).mean(0), truth[:SHIFTED])

    pixels = held[:SHIFTED] + mean_image(held)
    noise = torch.randn(pixels.shape, generator=torch.Generator().manual_seed(0))
    by_entropy, by_information = map(
        auroc, _uncertainties(each), _uncertainties(fit.predict(digits_like(held)))
    )
    return {
        "each": float((each.argmax(-1) == truth).double().mean()),
        "accuracy": metrics.accuracy(mean, truth),
        "nll": metrics.nll(mean, truth),
        "ece": metrics.calibration_error(mean, truth),
        "entropy": by_entropy,
        "information": by_information if len(each) > 1 else None,
        "rotation": [shifted(rotate(pixels, a, InterpolationMode.BILINEAR)) for a in ANGLES],
        "noise": [shifted((pixels + size * noise).clamp(0, 1)) for size in NOISES],
        "stored": fit.stored,
        "seconds": seconds,
    }


def _validation_nll(setup: Setup) -> float:
    return measured(setup, "validation")["nll"]


def setup_of(method: str) -> Setup:
    """Tune a rival on validation data. The two slowest are tuned on runs a third as long."""
    if method in ("one run", "independent chains"):
        return Setup(method, STEPS, 0, density=0.01)
    short = tuned(Setup("dense Adam", STEPS // MEMBERS, 0.003, 10.0), _validation_nll)
    if method == "dense ensemble":
        return replace(short, method=method, steps=STEPS)
    if method in ("dense Adam", "Laplace"):  # the best single network may be a short run's
        long = tuned(Setup("dense Adam", STEPS, 0.003, 30.0), _validation_nll)
        return replace(min(short, long, key=_validation_nll), method=method)
    first = Setup(method, STEPS // 3, 0.1 if method == "IVON" else 0.003, 10.0)
    return replace(tuned(first, _validation_nll), steps=STEPS)


def row(setup: Setup, runs: list[dict[str, Any]]) -> list[Any]:
    def column(name: str, digits: int, scale: float = 1) -> str:
        values = [run[name] for run in runs]
        return "" if None in values else spread(values, digits, scale)

    settings = f"{setup.lr:g}, {setup.decay:g}, {setup.steps:,}" if setup.lr else ""
    return [
        setup.method, settings, len(runs),
        column("each", 2, 100), column("accuracy", 2, 100), column("nll", 3), column("ece", 1, 100),
        column("entropy", 3), column("information", 3), f"{runs[0]['stored'] / 1000:,.0f}",
        f"{min(run['seconds'] for run in runs):.0f}",
    ]  # fmt: skip


def plot_shifts(results: dict[str, list[dict[str, Any]]]) -> None:
    figure, panels = new_figure(9, 3.8, columns=2)
    shifts = {"rotation": (ANGLES, "rotation (degrees)"), "noise": (NOISES, "pixel noise (s.d.)")}
    for axes, (shift, (sizes, label)) in zip(panels, shifts.items(), strict=True):
        curves = {
            m: torch.tensor([run[shift] for run in runs]).mean(0) for m, runs in results.items()
        }
        for method, curve in curves.items():
            colour, line = STYLES[method]
            axes.plot(sizes, curve, color=colour, linestyle=line, marker=".", label=method)
        axes.set(xlabel=label, ylabel="NLL")
        rows = ([method, *(f"{nll:.2f}" for nll in curve)] for method, curve in curves.items())
        print_table([label, *map(str, sizes)], rows)
    panels[0].legend()
    figure.suptitle(f"NLL of {SHIFTED:,} test images under growing shift; lower is better")
    figure.savefig(FIGURES / "nll_under_shift.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--seeds", type=int, default=2, help="one run gets one more")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    results, rows = {}, []
    for method in options.methods:
        setup, seeds = setup_of(method), options.seeds + (method == "one run")
        results[method] = [measured(replace(setup, seed=seed), "test") for seed in range(seeds)]
        rows.append(row(setup, results[method]))
    header = ["method", "lr, prior precision, steps", "seeds", "one sample (%)", "averaged (%)"]
    header += ["NLL", "ECE (%)", "AUROC, entropy", "AUROC, mutual information", "kB", "CPU seconds"]
    print_table(header, rows)
    plot_shifts(results)


if __name__ == "__main__":
    main()
