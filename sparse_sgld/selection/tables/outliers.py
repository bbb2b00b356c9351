"""Finding values so far from all others that they alone decide a fit."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy import ndarray

GAP = 5  # an outlier is this many times as far from the median as any other
MOST_OUTLIERS, LEAST_OTHERS, MOST_SUSPECTS = 5, 10, 100


def outlying_rows(values: ndarray) -> ndarray:
    """Return the few rows that lie beyond a gap, if they hold most of the sum of squares."""
    distance = np.abs(values - np.median(values))
    # A column that is mostly one value marks rare events, and those are no outliers.
    most = min(MOST_OUTLIERS, int(np.count_nonzero(distance)) - LEAST_OTHERS)
    if most < 1:
        return np.empty(0, int)
    order = np.argsort(-distance)
    distance = distance[order] / distance[order[0]]
    gaps = np.flatnonzero(distance[:most] > GAP * distance[1 : most + 1])
    count = gaps[-1] + 1 if len(gaps) else 0
    return np.sort(order[:count] if 2 * (distance[:count] ** 2).sum() > distance @ distance else [])


def first_outlying_column(
    X: Any, reach: ndarray, mass: float
) -> tuple[int, ndarray, ndarray] | None:
    """Return a column with outliers, those, and its values. `reach` is that of a `Table`."""
    suspects = np.flatnonzero(reach**2 > mass / (2 * MOST_OUTLIERS))
    if scipy.sparse.issparse(X):
        X = scipy.sparse.csc_array(X)
        suspects = suspects[np.diff(X.indptr)[suspects] > LEAST_OTHERS]
    for j in suspects[np.argsort(-reach[suspects])[:MOST_SUSPECTS]]:
        values = X[:, [j]].toarray().ravel() if scipy.sparse.issparse(X) else X[:, j]
        if len(rows := outlying_rows(values)):
            return j, rows, values
    return None


def describe(what: str, values: ndarray, outlying: ndarray, rows: ndarray) -> str:
    """`rows` holds each value's row in the user's table."""
    rest = np.delete(values, outlying)
    places = ", ".join(f"{values[i]:.6g} in row {rows[i]}" for i in outlying)
    return (
        f"{what} has {places}, while all other rows lie from {rest.min():.3g} to {rest.max():.3g}. "
        "Such an outlier can hide real effects or make false ones: mend or drop it, or transform "
        f"{what}."
    )
