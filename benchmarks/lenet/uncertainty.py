"""One sparse run against ensembles, MC dropout, IVON and Laplace, at equal steps on LeNet-5."""

import argparse
import time
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from sklearn.datasets import load_sample_images
from torch import Tensor
from torchvision.transforms.functional import InterpolationMode, rotate

from sparse_sgld import metrics
from sparse_sgld._figures import BLUE, GREEN, GREY, ORANGE, new_figure
from unfamiliar import auroc, digits_like, mean_image

from ..methods import Setup, tuned
from ..results import FIGURES, print_table, resumable, spread
from .rivals import DRAWS, MEMBERS, RIVALS
from .trial import split_of

STEPS = 12_000
ANGLES, NOISES, SHIFTED = (0, 10, 20, 30, 45), (0, 0.05, 0.1, 0.2, 0.3), 2000
STYLES = {
    "default.toml": (BLUE, ":"),
    "best.toml": (BLUE, "-"),
    "dense Adam": (GREY, "-"),
    "dense ensemble": (ORANGE, "-"),
    "MC dropout": (GREEN, "-"),
    "IVON": (GREEN, ":"),
    "Laplace": (GREY, ":"),
}

# What `tuned_setup` finds: the steps, `lr` and the prior's precision.
TUNED = {
    "dense Adam": (3000, 0.003, 10.0),
    "dense ensemble": (STEPS, 0.003, 10.0),
    "MC dropout": (STEPS, 0.003, 10.0),
    "IVON": (STEPS, 0.2, 10.0),
    "Laplace": (3000, 0.003, 10.0),
}


def _photographs(held: Tensor) -> Tensor:
    """Return grey patches of one of scikit-learn's photographs, prepared as `held` is."""
    picture = torch.tensor(load_sample_images().images[0]).float().mean(2)[None, None] / 255
    patches = F.avg_pool2d(picture, 3).unfold(2, 28, 5).unfold(3, 28, 5)
    return patches.reshape(-1, 1, 28, 28) - mean_image(held)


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
    on_photographs = auroc(*(_uncertainties(x)[1] for x in (each, fit.predict(_photographs(held)))))
    # Of the methods that store whole samples, a user may keep only the last few.
    counts = range(1, len(each) + 1) if len(each) < DRAWS else [DRAWS]
    means = {fit.stored * count / len(each): each[-count:].mean(0) for count in counts}
    return {
        "by size": [
            [size, 100 * metrics.accuracy(p, truth), metrics.nll(p, truth)]
            for size, p in means.items()
        ],
        "each": float((each.argmax(-1) == truth).double().mean()),
        "accuracy": metrics.accuracy(mean, truth),
        "nll": metrics.nll(mean, truth),
        "ece": metrics.calibration_error(mean, truth),
        "entropy": by_entropy,
        "information": by_information if len(each) > 1 else None,
        "photographs": on_photographs if len(each) > 1 else None,
        "rotation": [shifted(rotate(pixels, a, InterpolationMode.BILINEAR)) for a in ANGLES],
        "noise": [shifted((pixels + size * noise).clamp(0, 1)) for size in NOISES],
        "stored": fit.stored,
        "seconds": seconds,
    }


def _validation_nll(setup: Setup) -> float:
    return measured(setup, "validation")["nll"]


def tuned_setup(method: str) -> Setup:
    """Tune a rival on validation data. The two slowest are tuned on runs a third as long."""
    short = tuned(Setup("dense Adam", STEPS // MEMBERS, 0.003, 10.0), _validation_nll)
    if method == "dense ensemble":
        return replace(short, method=method, steps=STEPS)
    if method in ("dense Adam", "Laplace"):  # the best single network may be a short run's
        long = tuned(Setup("dense Adam", STEPS, 0.003, 30.0), _validation_nll)
        return replace(min(short, long, key=_validation_nll), method=method)
    first = Setup(method, STEPS // 3, 0.1 if method == "IVON" else 0.003, 10.0)
    return replace(tuned(first, _validation_nll), steps=STEPS)


def setup_of(method: str, tune: bool) -> Setup:
    if method not in TUNED:
        return Setup(method, 0, 0)
    return tuned_setup(method) if tune else Setup(method, *TUNED[method])


def row(setup: Setup, runs: list[dict[str, Any]]) -> list[Any]:
    def column(name: str, digits: int, scale: float = 1) -> str:
        values = [run[name] for run in runs]
        return "" if None in values else spread(values, digits, scale)

    settings = f"{setup.lr:g}, {setup.decay:g}, {setup.steps:,}" if setup.lr else ""
    return [
        setup.method, settings, len(runs),
        column("each", 2, 100), column("accuracy", 2, 100), column("nll", 3), column("ece", 1, 100),
        ", ".join(f"{run['information']:.3f}" for run in runs if run["information"]),
        column("entropy", 3), column("photographs", 3), f"{runs[0]['stored'] / 1000:,.0f}",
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


def plot_sizes(results: dict[str, list[dict[str, Any]]]) -> None:
    figure, panels = new_figure(9, 3.8, columns=2)
    for method, runs in results.items():
        sizes, *scores = torch.tensor([run["by size"] for run in runs]).mean(0).T
        colour, line = STYLES[method]
        style = {"color": colour, "linestyle": line, "mfc": colour if line == "-" else "white"}
        for axes, values in zip(panels, scores, strict=True):
            axes.plot(sizes / 1e6, values, marker="o", label=method, **style)
    for axes, label in zip(panels, ("test accuracy (%)", "test NLL"), strict=True):
        axes.set(xscale="log", xlabel="MB stored", ylabel=label)
        axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right")
    figure.suptitle("LeNet-5 on FashionMNIST; along a line, more samples are kept")
    figure.savefig(FIGURES / "scores_by_size.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--seeds", type=int, default=2, help="our recipes get one more")
    parser.add_argument("--tune", action="store_true", help="search the rivals' settings again")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    results, rows = {}, []
    for method in options.methods:
        setup, seeds = setup_of(method, options.tune), options.seeds + (method not in TUNED)
        results[method] = [measured(replace(setup, seed=seed), "test") for seed in range(seeds)]
        rows.append(row(setup, results[method]))
    header = ["method", "lr, prior precision, steps", "seeds", "one sample (%)", "averaged (%)"]
    header += ["NLL", "ECE (%)", "digits, by seed", "digits, by entropy", "photographs"]
    header += ["kB", "CPU seconds"]
    print_table(header, rows)
    plot_shifts(results)
    plot_sizes(results)


if __name__ == "__main__":
    main()
