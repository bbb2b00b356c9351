"""Figures of a run and its posterior. Each function returns a matplotlib `Figure`."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, PercentFormatter
from torch import Tensor

from . import metrics
from ._figures import BLUE, GREEN, GREY, ORANGE, new_figure, plain
from .posterior import Posterior

__all__ = [
    "accuracy_by_class",
    "averaging",
    "density_by_layer",
    "least_certain",
    "novelty",
    "reliability",
    "run",
    "uncertainty",
]

_PERCENT = FuncFormatter(lambda value, _: f"{100 * value:g}%")


def run(
    steps: Sequence[int], accuracy: Sequence[float], density: Sequence[float], burn_in: int = 0
) -> Figure:
    """Plot accuracy and density along a run, with the burn-in shaded.

    Args:
        steps: Where the run was measured.
        accuracy: At each of those.
        density: Likewise.
        burn_in: The last step to shade.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> plots.run([100, 200], [0.6, 0.8], [0.5, 0.1]).savefig("plot.png")
    """
    figure, (top, bottom) = new_figure(7, 4.8, rows=2, sharex=True)
    top.plot(steps, accuracy, color=BLUE, marker=".")
    top.set(ylabel="accuracy", title="Accuracy and density along the run")
    top.yaxis.set_major_formatter(PercentFormatter(1))
    bottom.semilogy(steps, density, color=ORANGE, marker=".")
    bottom.set(xlabel="step", ylabel="density", xlim=(0, None))
    bottom.set_ylim(min(density) / 2 or None, min(max(density) * 2, 1.3))
    bottom.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    bottom.yaxis.set_major_formatter(_PERCENT)
    bottom.yaxis.set_minor_formatter("")
    bottom.xaxis.set_major_formatter("{x:,.0f}")
    last = steps[-1], density[-1]
    bottom.annotate(f"{last[1]:.2%}", last, (0, 7), textcoords="offset points", ha="right")
    for axes in (top, bottom) if burn_in else ():
        axes.axvspan(0, burn_in, color=GREY, alpha=0.15, linewidth=0, label="burn-in")
    if burn_in:
        top.legend(loc="lower right")
    return figure


def averaging(outputs: Tensor, labels: Tensor) -> Figure:
    """Plot each sample's scores, and those of the average so far; `outputs` is from `predict`.

    Args:
        outputs: [samples, n, classes], as logits.
        labels: [n], as class numbers.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> outputs, labels = torch.randn(4, 30, 3), torch.arange(30) % 3
        >>> plots.averaging(outputs, labels).savefig("plot.png")
    """
    each = outputs.cpu().double().softmax(-1)
    counts = range(1, len(each) + 1)
    so_far = each.cumsum(0) / torch.tensor(counts, device="cpu")[:, None, None]
    figure, panels = new_figure(8, 3.4, columns=2)
    for axes, name, score in zip(
        panels, ("accuracy", "NLL"), (metrics.accuracy, metrics.nll), strict=True
    ):
        axes.plot(counts, [score(p, labels) for p in each], "o", color=GREY, label="one sample")
        averaged = [score(p, labels) for p in so_far]
        axes.plot(counts, averaged, color=BLUE, marker=".", label="all so far, averaged")
        axes.set(xlabel="sample", ylabel=name)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    panels[0].legend()
    figure.suptitle("What averaging gains")
    return figure


def uncertainty(groups: Mapping[str, Tensor]) -> Figure:
    """Plot the spread of the mutual information from `uncertainty`, in named groups of inputs.

    Args:
        groups: A tensor of mutual information for each name.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> plots.uncertainty({"test": torch.rand(50)}).savefig("plot.png")
    """
    least = 1e-5
    edges = torch.logspace(-5, 1, 37, device="cpu").tolist()
    figure, axes = _histograms({x: y.clamp(1.01 * least, 9.9) for x, y in groups.items()}, edges)
    axes.set(xscale="log", xlabel=f"mutual information (nats; at least {least:g})")
    axes.set_title("Where the posterior is in doubt")
    return figure


def novelty(groups: Mapping[str, Tensor]) -> Figure:
    """Plot the spread of `Posterior.novelty`, in named groups of inputs.

    Familiar rows spread evenly, and unfamiliar ones gather in the last bin, above 0.95.

    Args:
        groups: A tensor of novelties for each name.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> plots.novelty({"test": torch.rand(50)}).savefig("plot.png")
    """
    figure, axes = _histograms(groups, [step / 20 for step in range(21)])
    axes.set(xlabel="novelty: the share of familiar rows that look less novel")
    axes.set_title("Which inputs are unfamiliar")
    return figure


def _histograms(groups: Mapping[str, Tensor], edges: list[float]) -> tuple[Figure, Any]:
    figure, (axes,) = new_figure(7, 3.8)
    axes.set_prop_cycle(color=[BLUE, ORANGE, GREEN, GREY])
    lines, names = [], []
    for name, values in groups.items():
        if count := values.numel():
            flat = values.detach().cpu().double().flatten().numpy()
            drawn: Any = axes.hist(flat, edges, weights=[1 / count] * count, histtype="step", lw=2)
            lines.append(drawn[2][0])
            names.append(plain(name))
    axes.set_ylabel("share of the group")
    axes.yaxis.set_major_formatter(_PERCENT)
    axes.legend(lines, names)
    return figure, axes


def accuracy_by_class(
    outputs: Tensor, labels: Tensor, names: Sequence[str] | None = None
) -> Figure:
    """Plot the spread over samples of each class's accuracy; `outputs` is from `predict`.

    Args:
        outputs: [samples, n, classes], as logits.
        labels: [n], as class numbers.
        names: The classes' names.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> outputs, labels = torch.randn(4, 30, 3), torch.arange(30) % 3
        >>> plots.accuracy_by_class(outputs, labels).savefig("plot.png")
    """
    labels = labels.cpu()
    correct = (outputs.cpu().argmax(-1) == labels).float()
    classes = labels.unique().tolist()
    figure, (axes,) = new_figure(7, 4)
    axes.boxplot(
        [correct[:, labels == c].mean(1).numpy() for c in classes], medianprops={"color": BLUE}
    )
    axes.set_xticklabels([_name(names, c) for c in classes], rotation=35, ha="right")
    axes.set(ylabel="accuracy", title=f"Accuracy by class, over {len(outputs)} samples")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def reliability(probabilities: Tensor, labels: Tensor, bins: int = 15) -> Figure:
    """Plot accuracy against confidence, above the number of inputs at each confidence.

    Args:
        probabilities: [n, classes].
        labels: [n], as class numbers.
        bins: How many bins of confidence.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> probabilities, labels = torch.randn(30, 3).softmax(1), torch.arange(30) % 3
        >>> plots.reliability(probabilities, labels).savefig("plot.png")
    """
    columns = metrics.reliability_bins(probabilities, labels, bins)
    count, confidence, correct = (column.numpy() for column in columns)
    error = metrics.calibration_error(probabilities, labels, bins)
    figure, (top, bottom) = new_figure(5, 5.6, rows=2, sharex=True, height_ratios=(3, 1))
    top.plot([0, 1], [0, 1], color=GREY, linestyle="--", label="perfectly calibrated")
    top.plot(confidence, correct, color=BLUE, marker="o", label="predictions")
    top.set(ylabel="accuracy", title=f"Reliability (calibration error {error:.1%})")
    top.legend()
    centres = ((confidence * bins).astype(int).clip(max=bins - 1) + 0.5) / bins
    bottom.bar(centres, count, width=0.9 / bins, color=GREY, log=True)
    bottom.set(xlabel="confidence", ylabel="inputs")
    return figure


def density_by_layer(posterior: Posterior) -> Figure:
    """Plot each parameter's share of active weights, averaged over samples.

    Args:
        posterior: One that has samples.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> model = nn.Linear(20, 2)
        >>> optimizer = SparseSGLD(model.parameters(), 0.1, 50, density=0.5, total_steps=1)
        >>> posterior = Posterior(model, optimizer)
        >>> model(torch.randn(20)).sum().backward()
        >>> optimizer.step()
        >>> plots.density_by_layer(posterior).savefig("plot.png")
    """
    included = {name: p for name, p in posterior.inclusion_probability().items() if p.numel()}
    figure, (axes,) = new_figure(7, 1.2 + 0.3 * len(included))
    shares = [float(p.mean()) for p in included.values()]
    least = min([share for share in shares if share] + [0.1]) / 3
    rows = range(len(shares))
    axes.barh(rows, [max(share - least, 0) for share in shares], left=least, color=BLUE, log=True)
    for row, share, p in zip(rows, shares, included.values(), strict=True):
        count = float(p.sum())  # a mean over samples, so a small one needs its decimal
        label = f" {count:,.{int(count < 10 and not count.is_integer())}f} of {p.numel():,}"
        axes.text(max(share, least), row, label, va="center", fontsize="small")
    axes.set_yticks(rows, [plain(name) for name in included])
    axes.set(xlabel="active weights", title="Density by layer", xlim=(least, 5))
    axes.set_xticks([tick for tick in axes.get_xticks() if least <= tick <= 1])
    axes.xaxis.set_major_formatter(_PERCENT)
    axes.grid(False, axis="y")
    axes.invert_yaxis()
    return figure


def least_certain(
    images: Tensor, probabilities: Tensor, labels: Tensor, names: Sequence[str] | None = None
) -> Figure:
    """Show the twelve images [n, channels, h, w] of highest entropy, with the two best guesses.

    Args:
        images: [n, channels, h, w].
        probabilities: [n, classes].
        labels: [n], as class numbers.
        names: The classes' names.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> probabilities, labels = torch.randn(30, 3).softmax(1), torch.arange(30) % 3
        >>> images = torch.rand(30, 1, 8, 8)
        >>> plots.least_certain(images, probabilities, labels).savefig("plot.png")
    """
    probabilities = probabilities.cpu()
    chosen = torch.special.entr(probabilities).sum(1).argsort(descending=True)[:12].tolist()
    figure, panels = new_figure(9, 4.4, rows=2, columns=6)
    figure.suptitle("The least certain images: true class above, best guesses below")
    for axes in panels[len(chosen) :]:
        axes.set_axis_off()
    for axes, i in zip(panels, chosen, strict=False):
        image = images[i].detach().cpu().float().movedim(0, -1).numpy()
        axes.imshow((image - image.min()) / (image.max() - image.min() + 1e-12), cmap="gray_r")
        best: Any = probabilities[i].topk(2)
        guesses = zip(best.indices.tolist(), best.values.tolist(), strict=True)
        axes.set_title(_name(names, int(labels[i])), fontsize="medium")
        axes.set_xlabel("\n".join(f"{_name(names, c)} {p:.0%}" for c, p in guesses), size="small")
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set_visible(False)
    return figure


def _name(names: Sequence[str] | None, label: int) -> str:
    return str(label) if names is None else plain(names[label])
