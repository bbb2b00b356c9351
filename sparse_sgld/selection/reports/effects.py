"""How a prediction depends on one input at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy import ndarray

from sparse_sgld._figures import GREY, new_figure, plain
from sparse_sgld.selection.tables.factors import Encoding

ROWS, POINTS, SINGLE_ROWS = 100, 25, 12  # averaged over; along an input; drawn apart


class Effect(NamedTuple):
    name: str
    values: ndarray
    levels: list[str] | None
    average: ndarray  # over the rows: [samples, values, outputs]
    single: ndarray  # over the samples: [values, rows, outputs]


def effect_of(
    j: int, X: ndarray, encoding: Encoding, predict: Callable[[ndarray], ndarray]
) -> Effect:
    """Set input j of the encoded rows X to each value. `predict` gives [samples, rows, outputs]."""
    columns, levels = np.flatnonzero(encoding.source == j), None
    values: ndarray
    settings: ndarray
    if j in encoding.levels:
        levels = [str(level) for level in encoding.levels[j]]
        values, settings = np.arange(len(levels)), np.eye(len(levels), len(columns))
    else:
        if len(values := np.unique(X[:, columns[0]])) > POINTS:
            low, high = np.quantile(X[:, columns[0]], [0.01, 0.99])
            values = np.linspace(low, high, POINTS)
        settings = values[:, None] * np.eye(1, len(columns))  # and nothing is missing
    rows = X[np.random.default_rng(0).permutation(len(X))[:ROWS]]
    changed = np.tile(rows, (len(values), 1, 1))
    changed[..., columns] = settings[:, None]
    outputs = predict(changed.reshape(-1, X.shape[1]))
    outputs = outputs.reshape(len(outputs), len(values), len(rows), -1)
    return Effect(encoding.names[j], values, levels, outputs.mean(2), outputs.mean(0))


def plot(effects: Sequence[Effect], outputs: list[str], quantity: str, ends: list[float]) -> Figure:
    columns = min(max(len(effects), 1), 3)
    rows = max(-(-len(effects) // columns), 1)
    figure, panels = new_figure(3.2 * columns + 0.6, 2.6 * rows + 0.4, rows, columns, sharey=True)
    for effect, axes in zip(effects, panels, strict=False):
        _draw(axes, effect, outputs, ends)
    for axes in panels[len(effects) :]:
        axes.set_visible(False)
    if len(outputs) > 1 and effects:
        panels[0].legend(panels[0].lines, map(plain, outputs), fontsize="small")
    title = f"Average effects with {ends[1] - ends[0]:.0%} bands"
    title += "; in grey, single rows" * (len(outputs) == 1)
    figure.suptitle(title if effects else "No input is selected")
    figure.supylabel(plain(quantity))
    return figure


def _draw(axes: Axes, effect: Effect, outputs: list[str], ends: list[float]) -> None:
    lower, upper = np.quantile(effect.average, ends, axis=0)
    if len(outputs) == 1:  # an interaction can average to nothing, but shows in these
        axes.plot(effect.values, effect.single[:, :SINGLE_ROWS, 0], color=GREY, lw=0.5, alpha=0.6)
    for k, mean in enumerate(effect.average.mean(0).T):
        axes.plot(effect.values, mean, "o" if effect.levels else "-", color=f"C{k}")
        band = axes.vlines if effect.levels else axes.fill_between
        band(effect.values, lower[:, k], upper[:, k], color=f"C{k}", alpha=0.35)
    if effect.levels:
        axes.set_xticks(effect.values, map(plain, effect.levels), rotation=30, ha="right")
    axes.set_xlabel(plain(effect.name))
