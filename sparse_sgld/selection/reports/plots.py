"""The estimators' plots."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy import ndarray

from sparse_sgld._figures import BLUE, GREY, ORANGE, new_figure, plain

from .sets import CredibleSet


def inclusion(by_chain: ndarray, names: list[str], sets: Sequence[CredibleSet], top: int) -> Figure:
    """Plot the likeliest inputs. The members of a credible set stand together, under its number."""
    probability = by_chain.mean(0)
    set_of = {j: number for number, found in enumerate(sets) for j in found.columns}
    shown = np.argsort(-probability, kind="stable")[:top].tolist()
    leaders = [sets[set_of[j]].columns[0] if j in set_of else j for j in shown]
    order = sorted(range(len(shown)), key=lambda row: leaders.index(leaders[row]))
    shown, rows = [shown[row] for row in order], np.arange(len(shown))

    figure, (axes,) = new_figure(7, 1.4 + 0.25 * len(shown))
    colours = [BLUE if probability[j] > 0.5 else ORANGE if j in set_of else GREY for j in shown]
    axes.barh(rows, probability[shown], color=colours)
    each = by_chain[:, shown]
    axes.plot(each.ravel(), np.tile(rows, len(each)), "k.", markersize=3, label="single chains")
    for number, found in enumerate(sets):
        if places := [row for row, j in enumerate(shown) if set_of.get(j) == number]:
            ends, hidden = [places[0] - 0.3, places[-1] + 0.3], len(found.columns) - len(places)
            axes.plot([1.04, 1.04], ends, color="black", linewidth=1.5, clip_on=False)
            label = f"set {number}: {found.probability:.2f}" + f", {hidden} more" * (hidden > 0)
            axes.text(1.06, sum(ends) / 2, label, va="center", fontsize="small")
    axes.axvline(0.5, color=GREY, linestyle="--", linewidth=1)
    axes.set_yticks(rows, [plain(names[j]) for j in shown])
    axes.set(xlabel="posterior inclusion probability", xlim=(0, 1.02))
    title = f"{(probability > 0.5).sum()} of {len(names):,} columns selected"
    axes.set_title(title + f"; 95% credible sets: {len(sets)}" * bool(sets))
    axes.grid(False, axis="y")
    axes.invert_yaxis()
    axes.legend(loc="lower right")
    return figure
