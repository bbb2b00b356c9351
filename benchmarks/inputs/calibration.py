"""How often an input is true, against the probability that it was given."""

import argparse
import warnings

import numpy as np
import scipy.stats
from numpy import ndarray

from sparse_sgld._figures import BLUE, GREY, ORANGE, new_figure

from ..results import FIGURES, print_table, resumable
from .methods import METHODS
from .problems import drawn

EDGES = 0, 0.02, 0.1, 0.5, 0.9, 1  # of the probabilities
STRENGTHS = 0, 3, 5, 7, 10, 20  # of the effects, in standard errors
COLOURS = {"network": BLUE, "linear": ORANGE}


@resumable
def probabilities(method: str, seed: int) -> list[tuple[float, float]]:
    """Return each input's strength and probability."""
    problem, strengths = drawn(seed)
    inclusion = METHODS[method](problem).inclusion
    assert inclusion is not None
    return list(zip(strengths.tolist(), inclusion.tolist(), strict=True))


def binned(x: ndarray, flags: ndarray, edges: tuple[float, ...]) -> ndarray:
    """Return for each bin with members: their number, mean x, share of flags, and its 95% range."""
    bins, rows = np.digitize(x, edges[1:-1], right=True), []
    for inside in (bins == each for each in np.unique(bins)):
        test = scipy.stats.binomtest(int(flags[inside].sum()), int(inside.sum()))
        rows.append([test.n, x[inside].mean(), test.statistic, *test.proportion_ci()])
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=50)
    seeds = range(parser.parse_args().data_sets)
    warnings.simplefilter("ignore")
    figure, (left, right) = new_figure(9, 4, columns=2)
    left.plot([0, 1], [0, 1], color=GREY, lw=1)
    for method, colour in COLOURS.items():
        strength, given = np.concatenate([probabilities(method, seed) for seed in seeds]).T
        is_true = strength > 0
        truth = binned(given, is_true, EDGES)
        power = binned(strength[is_true], given[is_true] > 0.5, STRENGTHS)
        for axes, rows, header in (
            (left, truth, ["inputs", "mean probability", "true"]),
            (right, power, ["true inputs", "mean effect", "selected"]),
        ):
            _, x, share, low, high = rows.T
            bars = share - low, high - share
            axes.errorbar(x, share, bars, color=colour, marker="o", elinewidth=1, label=method)
            lines = ([method, int(n), f"{x:.3f}", f"{y:.3f}"] for n, x, y, *_ in rows)
            print_table(["", *header], lines)
    left.set(xlabel="inclusion probability", ylabel="share that are true")
    right.set(xlabel="effect of a true input, in standard errors", ylabel="share that are selected")
    right.legend(loc="lower right")
    figure.savefig(FIGURES / "input_calibration.png")


if __name__ == "__main__":
    main()
