"""The look that all figures share. They are built without pyplot, so they need no display."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#888888"
LONGEST = 36  # characters of a name


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure((width, height), dpi=120, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, panels


def plain(text: object) -> str:
    """Keep a user's text from being read as mathtext, breaking an SVG or leaving the figure."""
    line = "".join(x if x.isprintable() else " " for x in str(text))
    if len(line) > LONGEST:  # names often differ only at their ends
        line = f"{line[: LONGEST - 13]}…{line[-12:]}"
    return line.replace("$", r"\$")
