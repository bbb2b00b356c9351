"""Finding each column's most correlated others, without comparing all pairs.

Rows are folded into a short sketch. Columns are sorted by the signs of some of its entries, which
close columns share, and compared within short runs; then again with other entries. A pair that is
missed costs only speed of mixing: the sampler is exact with any neighbours.
"""

import numpy as np
from numpy import ndarray

from sparse_sgld.selection.tables.standardising import Design, as_matrix

SKETCH, RUN, ROUNDS, BITS = 128, 64, 16, 14
ALL_PAIRS = 1024  # columns up to which one run holds them all
LEAST_CORRELATION, MOST_NEIGHBOURS = 0.5, 4


def neighbours(X: Design, columns: ndarray) -> tuple[ndarray, ndarray]:
    """Return compressed lists, closest first, of places in `columns`."""
    count, rng = len(columns), np.random.default_rng(0)
    if count < 2:
        return np.zeros(count + 1, int), np.zeros(0, int)
    sketch = _sketch(X, rng)[columns]
    sketch = (sketch / np.maximum(np.linalg.norm(sketch, axis=1), 1e-300)[:, None]).astype("f4")
    if count <= ALL_PAIRS:
        found = [_closest(sketch, np.arange(count)[None], MOST_NEIGHBOURS)]
    else:
        signs = (sketch @ rng.standard_normal((SKETCH, ROUNDS * BITS), "f4") > 0).reshape(
            count, ROUNDS, BITS
        )
        keys = (signs ^ signs[..., :1]) @ (1 << np.arange(BITS, dtype="i2"))  # −x is as close as x
        orders = (np.resize(np.argsort(key, kind="stable"), count + -count % RUN) for key in keys.T)
        found = [_closest(sketch, order.reshape(-1, RUN), 2) for order in orders]
    one, other, closeness = map(np.concatenate, zip(*found, strict=True))
    pairs, first = np.unique(np.append(one * count + other, other * count + one), return_index=True)
    order = np.lexsort((-np.tile(closeness, 2)[first], pairs // count))
    one, other = np.divmod(pairs[order], count)
    stays = np.arange(len(one)) - np.searchsorted(one, one) < MOST_NEIGHBOURS
    return np.searchsorted(one[stays], np.arange(count + 1)), other[stays]


def _sketch(X: Design, rng: np.random.Generator) -> ndarray:
    """Add row i, with a random sign, to entry i mod SKETCH. Inner products keep their means."""
    signs, matrix = rng.choice([-1.0, 1.0], X.n), as_matrix(X)
    if X.is_dense:
        whole, columns = X.n - X.n % SKETCH, matrix.T
        folded = columns[:, :whole].reshape(X.width, -1, SKETCH)
        sketch = np.einsum("jki,ki->ji", folded, signs[:whole].reshape(-1, SKETCH))
        sketch[:, : X.n - whole] += columns[:, whole:] * signs[whole:]
        return sketch
    rows = np.arange(X.n)
    fold = type(matrix)((signs, (rows, rows % SKETCH)), shape=(X.n, SKETCH))
    return (matrix.T @ fold).toarray() - np.outer(X.shift, X.root @ fold)


def _closest(sketch: ndarray, runs: ndarray, count: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return each column with the `count` closest in its run, and how close they are."""
    some = sketch[runs]
    closeness = np.abs(some @ some.transpose(0, 2, 1)).reshape(runs.size, -1)
    places, length = np.arange(runs.size), runs.shape[1]
    closeness[places, places % length] = 0
    found, runs = [], runs.ravel()
    for _ in range(count):
        best = closeness.argmax(1)
        value = closeness[np.arange(len(best)), best]
        closeness[np.arange(len(best)), best] = 0
        close = value > LEAST_CORRELATION
        places, best, closeness = places[close], best[close], closeness[close]
        found.append((runs[places], runs[places - places % length + best], value[close]))
    one, other, value = map(np.concatenate, zip(*found, strict=True))
    return one[one != other], other[one != other], value[one != other]
