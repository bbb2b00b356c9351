"""From a numeric table to the design that the chains sample on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy import ndarray

BLOCK = 2**17  # values that are worked on together, while they are in the cache


class Design(NamedTuple):
    """The columns as the prior sees them, with each row multiplied by the `root` of its weight.

    Dense: `values` holds one column after another. Sparse: column j is the compressed column
    (`starts`, `rows`, `values`) less `shift[j]` times `root`.
    """

    n: int
    width: int
    is_dense: bool
    values: ndarray
    starts: ndarray
    rows: ndarray
    shift: ndarray
    total: ndarray  # each stored column times `root`
    squares: ndarray  # ‖xⱼ‖²
    root: ndarray
    mass: float  # the sum of the weights


@dataclass
class Table:
    """A design, with the maps between its units and the user's."""

    design: Design
    centre: ndarray
    scale: ndarray
    constant: ndarray
    reach: ndarray  # each column's farthest value from its centre, in standard deviations
    ends: ndarray  # [2, columns]: the least and the greatest value
    deviation: ndarray


def as_matrix(X: Design) -> Any:
    """Return the stored values as [rows, columns], without a sparse design's shift."""
    if X.is_dense:
        return X.values.reshape(X.width, X.n).T
    return scipy.sparse.csc_array((X.values, X.rows, X.starts), shape=(X.n, X.width))


def make_table(
    X: Any,
    weights: ndarray | None = None,
    *,
    standardize: bool,
    centre: bool,
    ones: bool,
    scales: ndarray | None = None,
) -> Table:
    """Copy X, standardised: by `scales` where those are above 0. `ones` adds an intercept."""
    n, p = X.shape
    weights = np.ones(n) if weights is None else weights
    given = np.zeros(p) if scales is None else scales
    given = given if standardize else np.ones(p)
    floats, integers, root = np.zeros(0), np.zeros(0, np.int64), np.sqrt(weights, dtype=float)
    unfilled = floats, integers, integers, floats, floats, floats
    design = Design(int(n), int(p + ones), False, *unfilled, root, float(weights.sum()))
    fill = _fill_sparse if scipy.sparse.issparse(X) else _fill_dense
    design, (low, high, means, deviation) = fill(design, X, weights / design.mass, centre, given)
    scale = _scale(given, deviation)
    with np.errstate(over="ignore"):
        squares = design.mass * np.append((deviation / scale) ** 2, np.ones(int(ones)))
    if not np.isfinite(squares).all():
        raise ValueError("the squares of X overflow: use standardize=True, or rescale the columns")
    # A column is constant if it varies only in its last digits.
    rounding = 4 * float(np.finfo(np.float32).eps) if X.dtype == np.float32 else 2e-13
    reach = np.maximum(high - means, means - low) / np.where(deviation > 0, deviation, np.inf)
    constant = high - low <= rounding * _unit(low, high)
    design = design._replace(squares=squares)
    return Table(design, means, scale, constant, reach, np.stack([low, high]), deviation)


def least_squares(X: Design, columns: ndarray, y: ndarray) -> tuple[ndarray, ndarray]:
    """Return the smallest coefficients of some columns that fit y best, and what is left of it."""
    some = as_matrix(X)[:, columns]
    some = (some if X.is_dense else some.toarray()) - np.outer(X.root, X.shift[columns])
    coef = np.linalg.lstsq(some, y * X.root, rcond=1e-10)[0]
    left = y - some @ coef / X.root
    return coef, left * (np.abs(left).max() > 1e-12 * np.abs(y).max())  # or it is only rounding


def correlations(X: Design, switch_of: ndarray, switches: ndarray) -> ndarray:
    """Return, for each two of `switches`, the largest absolute correlation of their columns."""
    if not len(switches):
        return np.zeros((0, 0))
    columns = np.flatnonzero(np.isin(switch_of, switches))
    columns = columns[np.argsort(switch_of[columns], kind="stable")]
    firsts = np.unique(switch_of[columns], return_index=True)[1]
    some = as_matrix(X)[:, columns]
    totals, result = X.root @ some / np.sqrt(X.mass), np.empty((len(firsts), len(firsts)))
    squares = np.einsum("ij,ij->j", some, some) if X.is_dense else some.power(2).sum(axis=0)
    deviation = np.sqrt(np.maximum(squares - totals**2, 1e-300))
    ends = np.append(firsts, len(columns))
    for block in np.array_split(np.arange(len(firsts)), min(len(columns) // 1024 + 1, len(firsts))):
        part = slice(ends[block[0]], ends[block[-1] + 1])
        products = some[:, part].T @ some - np.outer(totals[part], totals)
        each = np.maximum.reduceat(np.abs(products) / deviation, firsts, 1) / deviation[part, None]
        result[block] = np.maximum.reduceat(each, firsts[block] - part.start)
    np.fill_diagonal(result, 1)
    ranks = np.argsort(np.argsort(switches))
    return result[np.ix_(ranks, ranks)].clip(max=1)


def _scale(given: ndarray, deviation: ndarray) -> ndarray:
    return np.where(given > 0, given, np.where(deviation > 0, deviation, 1.0))


def _unit(low: ndarray, high: ndarray) -> ndarray:
    """Return what to divide by first, since squares of the raw values could overflow."""
    return np.maximum(np.maximum(-low, high), 1e-300)


def _fill_dense(
    design: Design, X: ndarray, shares: ndarray, centre: bool, given: ndarray
) -> tuple[Design, ndarray]:
    """Also return each column's least and greatest value, its centre and its deviation."""
    n, p = X.shape
    columns, facts = np.empty((design.width, n)), np.zeros((4, p))
    columns[p:], step, is_weighted = design.root, max(BLOCK // n, 16), (design.root != 1).any()
    for start in range(0, p, step):
        some = slice(start, min(start + step, p))
        block, (low, high, means, deviation) = columns[some], facts[:, some]
        for first in range(0, n, 1024):  # in strips, so that transposing stays in the cache
            block[:, first : first + 1024] = X[first : first + 1024, some].T
        low[:], high[:] = block.min(1), block.max(1)
        if centre:
            means[:] = np.einsum("ji,i->j", block, shares)
            block -= means[:, None]
        unit = _unit(low, high)
        block *= (1 / unit)[:, None]
        if is_weighted:
            block *= design.root
        deviation[:] = unit * np.sqrt(np.einsum("ji,ji->j", block, block) / design.mass)
        block *= (unit / _scale(given[some], deviation))[:, None]
    shift = np.zeros(design.width)
    return design._replace(is_dense=True, values=columns.ravel(), shift=shift), facts


def _fill_sparse(
    design: Design, X: Any, shares: ndarray, centre: bool, given: ndarray
) -> tuple[Design, ndarray]:
    """A column with zeros keeps them, and its centring is left to its shift."""
    (n, p), matrix = X.shape, scipy.sparse.csc_array(X, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    values, rows, counts = matrix.data, matrix.indices, np.diff(matrix.indptr)
    of, share = np.repeat(np.arange(p), counts), shares[rows]
    low, high = (np.ravel(end.toarray()) for end in (matrix.min(axis=0), matrix.max(axis=0)))
    unit, means = _unit(low, high), np.bincount(of, share * values, p) * centre
    zeros = np.where(counts < n, np.maximum(1 - np.bincount(of, share, p), 0), 0)
    stored = np.bincount(of, share * ((values - means[of]) / unit[of]) ** 2, p)
    deviation = unit * np.sqrt(stored + zeros * (means / unit) ** 2)
    scale, moved = _scale(given, deviation), np.where(counts < n, 0, means)
    values = (values - moved[of]) / scale[of] * design.root[rows]
    ones = design.width - p  # an empty column, shifted by −1
    design = design._replace(
        values=values,
        rows=rows.astype(np.int64),
        starts=np.append(matrix.indptr, np.full(ones, len(values))).astype(np.int64),
        shift=np.append((means - moved) / scale, np.full(ones, -1.0)),
        total=np.bincount(of, values * design.root[rows], design.width).astype(float),
    )
    return design, np.stack([low, high, means, deviation])
