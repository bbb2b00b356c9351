"""From a user's table to the posterior that the chains sample, and back to the user's units."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy import ndarray
from sklearn.utils import check_X_y

from .._checks import check_number
from ._columns import dot
from ._types import Design, Problem, compiled

INTERCEPT_PRECISION = 0.01  # logistic only: the linear model's intercept has a flat prior
# The prior on σ² is Jeffreys', faded out below this share of y's variance. That keeps the
# posterior proper when some model fits exactly.
NOISE_FLOOR = 1e-8


@dataclass
class Table:
    """A design, with the maps between its units and the user's."""

    design: Design
    centre: ndarray
    scale: ndarray
    constant: ndarray
    squares: ndarray


@compiled
def _prepare(
    values: ndarray,
    starts: ndarray,
    n: int,
    centred: bool,
    scaled: bool,
    rounding: float,
    out: ndarray,
) -> None:
    """Standardise the columns in place; write their centre, scale, ‖x‖², shift, sum and constancy.

    A column with fewer than n entries is zero elsewhere, so its centring is left to its shift.
    """
    for j in range(len(starts) - 1):
        column = values[starts[j] : starts[j + 1]]
        zeros = n - len(column)
        low = high = 0.0 if zeros else column[0]
        mean = 0.0
        for i in range(len(column)):
            low, high, mean = min(low, column[i]), max(high, column[i]), mean + column[i] * (1 / n)
        unit = max(-low, high, 1e-300)  # squares of the raw values could overflow
        centre, inverse = (mean if centred else 0.0), 1 / unit
        square = zeros * (centre * inverse) ** 2
        for i in range(len(column)):
            square += ((column[i] - centre) * inverse) ** 2
        scale = unit * math.sqrt(square / n) if scaled and square > 0 else 1.0
        moved, inverse, total = (0.0 if zeros else centre), 1 / scale, 0.0
        for i in range(len(column)):
            column[i] = (column[i] - moved) * inverse
            total += column[i]
        out[0, j], out[1, j], out[2, j] = centre, scale, square * (unit / scale) ** 2
        out[3, j], out[4, j], out[5, j] = (
            (centre - moved) / scale,
            total,
            high - low <= rounding * unit,
        )


def make_table(X: Any, *, standardize: bool, centre: bool, ones: bool) -> Table:
    """Copy X column by column, standardised. With `ones`, a last column is the intercept's."""
    n, p = X.shape
    # A column is constant if it varies only in its last digits.
    rounding = 4 * float(np.finfo(np.float32).eps) if X.dtype == np.float32 else 2e-13
    if scipy.sparse.issparse(X):
        columns = scipy.sparse.csc_array(X, dtype=np.float64, copy=True)
        columns.sum_duplicates()
        dense, values = np.empty((0, n)), columns.data
        starts, rows = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
    else:
        dense = np.empty((p + ones, n))
        for first in range(0, n, 256):  # in strips, so that transposing stays in the cache
            dense[:p, first : first + 256] = X[first : first + 256].T
        dense[p:] = 1
        values, starts, rows = dense.reshape(-1), np.arange(p + 1) * n, np.empty(0, np.int64)
    facts = np.empty((6, p + ones))
    _prepare(values, starts, n, centre, standardize, rounding, facts)
    if ones:  # when sparse, an empty column shifted by −1
        facts[:, p], starts = (0, 1, n, -1, 0, 0), np.append(starts, starts[-1])
    means, scale, squares, shift, total, constant = facts
    if not np.isfinite(squares).all():
        raise ValueError("the squares of X overflow: use standardize=True, or rescale the columns")
    design = Design(n, dense, starts, rows, values, shift, total)
    return Table(design, means[:p], scale[:p], constant[:p] > 0, squares)


@compiled
def _all_dots(X: Design, y: ndarray, y_sum: float, out: ndarray) -> None:
    for j in range(len(out)):
        out[j] = dot(X, j, y, y_sum)


def make_problem(
    table: Table,
    y: ndarray,
    *,
    logistic: bool,
    forced: ndarray,
    u: float,
    expected_size: float | None = None,
    slab_precision: float,
    noise_variance: float | None,
    centred: bool,
) -> Problem:
    """Return the posterior for a response that is already in the prior's units."""
    n, p, width = table.design.n, len(table.scale), len(table.squares)
    selectable = np.zeros(width, dtype=bool)
    selectable[:p] = ~table.constant
    selectable[forced] = False
    candidates = np.flatnonzero(selectable)
    log_odds = -u * math.log(max(len(candidates), 1))
    if expected_size is not None:
        if expected_size >= len(candidates):
            raise ValueError(
                f"expected_size must be below the {len(candidates)} columns that can be selected, "
                f"got {expected_size}"
            )
        log_odds = math.log(expected_size / (len(candidates) - expected_size))
    precision = np.full(width, INTERCEPT_PRECISION)
    precision[:p] = slab_precision
    y, response = np.array(y, dtype=np.float64), np.empty(width)
    _all_dots(table.design, y, y.sum(), response)
    square = float(y @ y)
    if not math.isfinite(square):
        raise ValueError("the squares of y overflow: use standardize=True, or rescale it")
    return Problem(
        y=y,
        logistic=logistic,
        candidates=candidates,
        selectable=selectable,
        log_odds=log_odds,
        precision=precision,
        squares=table.squares,
        response=response,
        response_square=square,
        freedom=float(n - centred),
        noise=1.0 if logistic else float(noise_variance or 0.0),
        noise_rate=NOISE_FLOOR * (square / n or 1.0),
    )


def paper_problem(
    X: Any, y: Any, *, logistic: bool, u: float, slab_precision: float, noise_variance: float
) -> tuple[Design, Problem]:
    """Return the paper's own model: no intercept, no standardising, and a known noise."""
    X, y = check_X_y(X, y, accept_sparse=True, dtype=np.float64, y_numeric=True)
    table = make_table(X, standardize=False, centre=False, ones=False)
    return table.design, make_problem(
        table,
        y,
        logistic=logistic,
        forced=np.empty(0, np.int64),
        u=check_number("u", u, "[0, inf)"),
        slab_precision=check_number("slab_precision", slab_precision, "(0, inf)"),
        noise_variance=check_number("noise_variance", noise_variance, "(0, inf)"),
        centred=False,
    )
