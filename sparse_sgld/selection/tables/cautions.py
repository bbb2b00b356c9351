"""What a table may be used with, but should make its owner look twice."""

import re
from typing import Any

import numpy as np
import scipy.sparse
import scipy.stats
from numpy import ndarray

from . import outliers
from .factors import Encoding
from .standardising import Table

# Numbers that often stand for a missing value.
CODES = [sign * (10**digits - 1) for sign in (-1, 1) for digits in range(1, 8)]
CODES += [-1, -98, -998, 998, -888, 888, -999.9, 999.9, -99.9, -99.99]
LEAST_DISTINCT, MOST_NAMED, MOST_ROWS = 5, 10, 5000
# The noise must grow with the mean by this many standard errors, and this many times in all.
GROWTH_ERRORS, GROWTH = 3.0, 1.4
# Tails are heavy if so few of the rows make so much of the squared error. Normal ones make 15%.
TAIL, HEAVY = 0.02, 0.6
_ROW_NUMBER = re.compile(r"unnamed: 0|id|index|row|.*[_ ]id|", re.IGNORECASE)


def _column(X: Any, j: Any) -> ndarray:
    return X[:, [j]].toarray().ravel() if scipy.sparse.issparse(X) else X[:, j]


def _code_in(values: ndarray) -> str | None:
    """Describe a repeated value that is further from all others than their range, or half of it."""
    for code in (values.min(), values.max()):
        others = values[values != code]
        rows = len(values) - len(others)
        if rows < 2 or len(others) < LEAST_DISTINCT:  # a single one is named as an outlier
            continue
        low, high, is_usual = others.min(), others.max(), code in CODES
        is_only_negative = code < 0 <= low and (code < -1 or high > 50) and (is_usual or rows > 2)
        is_far = max(low - code, code - high) > (high - low) / (2 if is_usual else 1)
        if (is_far or is_only_negative) and len(np.unique(others)) >= LEAST_DISTINCT:
            return f"{code:g} in {rows:,} rows, and otherwise {low:.3g} to {high:.3g}"
    return None


def _on_codes(found: list[str]) -> list[Warning]:
    message = (
        f"{'; '.join(found[:MOST_NAMED])}. If that stands for a missing value, replace it by NaN, "
        "for example with na_values as you read the file."
    )
    return [UserWarning(message)] if found else []


def columns(X: Any, table: Table, encoding: Encoding, rows: ndarray) -> list[Warning]:
    """Warn of codes for missing, of an outlier, and of a column that numbers the rows."""
    codes, reach = [], table.reach.copy()
    reach[encoding.firsts[1:][encoding.marked] - 1] = 0
    # The zeros of a sparse table are no code, and its columns are slow to read.
    is_suspect = np.isin(table.ends, CODES) | ((table.ends % 1 == 0) & isinstance(X, ndarray))
    for j in np.flatnonzero(is_suspect.any(0) & (np.ptp(table.ends, axis=0) > 2)):
        if code := _code_in(_column(X, j)):
            codes.append(f"column {encoding.names[encoding.source[j]]!r} has {code}")
            reach[j] = 0
    found = []
    if column := outliers.first_outlying_column(X, reach, table.design.mass):
        name = encoding.names[encoding.source[column[0]]]
        found.append(outliers.describe(f"column {name!r}", column[2], column[1], rows))
    for name, j in zip(encoding.names, encoding.firsts, strict=False):
        if _ROW_NUMBER.fullmatch(str(name)) and j < X.shape[1]:
            values = _column(X, j)
            if len(np.unique(values)) == len(values) > 10 and not (values % 1).any():
                found.append(f"column {name!r} looks like an identifier: if it is one, drop it.")
    return _on_codes(codes) + list(map(UserWarning, found))


def targets(y: ndarray, rows: ndarray) -> list[Warning]:
    if code := _code_in(y):
        return _on_codes([f"y has {code}"])
    outlying = outliers.outlying_rows(y)
    return [UserWarning(outliers.describe("y", y, outlying, rows))] if len(outlying) else []


def response(y: ndarray, fitted: ndarray, weights: ndarray) -> list[Warning]:
    """Warn where the noise is not the same in all rows, as the regressors assume."""
    if share := _share_of_tails(y - fitted) if not len(outliers.outlying_rows(y)) else None:
        message = (
            f"the noise has heavy tails: {TAIL:.0%} of the rows make {share:.0%} of the squared "
            "error. Such outliers can hide real effects. Transform y, as by its ranks or "
            "np.arcsinh, or use a network with likelihoods.StudentT()."
        )
        return [UserWarning(message)]
    are_whole = y.min() >= 0 and not (y % 1).any() and len(np.unique(y)) > 2
    growth = _growth(np.abs(y - fitted) * np.sqrt(weights / weights.mean()), fitted)
    if are_whole and (growth or (y.mean() < 2.5 * y.std() and scipy.stats.skew(y) > 0.3)):
        cause = "y holds whole numbers from 0 up, like counts, whose noise grows with their mean"
        remedy = "Fit np.sqrt(y) or np.log1p(y), or use a network with likelihoods.Poisson()."
    elif growth:
        cause = (
            f"the noise grows with the mean: it is {growth:.1f} times as large in the top third of "
            "the fitted values as in the bottom third"
        )
        remedy = "Fit the logarithm of y, or give sample_weight, lower where the noise is high."
    else:
        return []
    effect = "Intervals are then too narrow for high values, and false columns may be selected."
    return [UserWarning(f"{cause}. {effect} {remedy}")]


def _share_of_tails(errors: ndarray) -> float | None:
    """Return the share of the squared error that the worst rows make, if that is too much."""
    squares = np.sort((errors / (np.abs(errors).max() or 1)) ** 2)
    worst = squares[len(squares) - int(TAIL * len(squares)) :].sum()
    return float(worst / squares.sum()) if worst > HEAVY * squares.sum() else None


def _growth(errors: ndarray, fitted: ndarray) -> float | None:
    """Return how much larger errors are in the top third than in the bottom, if beyond chance."""
    if len(errors) < 30 or not np.ptp(fitted) or errors.max() <= 1e-3 * np.ptp(fitted):
        return None
    ranks = scipy.stats.rankdata([errors, fitted], axis=1)
    if not np.ptp(ranks[0]) or np.corrcoef(ranks)[0, 1] * np.sqrt(len(errors)) < GROWTH_ERRORS:
        return None
    low, _, high = (np.mean(x**2) for x in np.array_split(errors[np.argsort(fitted)], 3))
    ratio = float(np.sqrt(high / max(low, 1e-12 * high)))
    return ratio if ratio > GROWTH else None
