"""The products of sparse training, in numba.

Activations are [features, batch], so a weight costs one vectorised loop over the batch. The inputs
are taken a *band* at a time, so that they stay in the cache while all rows use them.
"""

import numpy as np
from numpy import ndarray

from sparse_sgld._numba import REORDER, compiled, jitable_with


@compiled
def index(positions: ndarray, inputs: int, band: int, starts: ndarray, columns: ndarray) -> bool:
    """Split row-major positions into `starts` [rows, bands + 1] and `columns`.

    Return whether they increase and lie in the matrix, on which the other loops rely.
    """
    is_increasing, per_band, i = len(positions) == 0 or positions[0] >= 0, 1 / band, 0
    for k in range(1, len(positions)):
        is_increasing &= positions[k - 1] < positions[k]
    for row in range(len(starts) if is_increasing else 0):
        own, first = starts[row], row * inputs
        own.fill(i)
        while i < len(positions) and positions[i] < first + inputs:
            columns[i] = column = positions[i] - first
            i += 1
            own[np.uint32((column + 0.5) * per_band) + 1] = i
        for b in range(1, len(own)):
            own[b] = max(own[b], own[b - 1])
    return is_increasing and i == len(positions)


@compiled
def forward(
    x: ndarray, weight: ndarray, bias: ndarray, starts: ndarray, columns: ndarray,
    rows: tuple[int, int], values: ndarray, y: ndarray,
) -> None:  # fmt: skip
    """Write a range of the rows of W·x + b, and keep their active weights in `values`."""
    for row in range(*rows):
        for i in range(starts[row, 0], starts[row, -1]):
            values[i] = weight[row, columns[i]]
    for band in range(starts.shape[1] - 1):
        for row in range(*rows):
            if band == 0:
                y[row].fill(bias[row])
            last = starts[row, band + 1] - 1
            for i in range(starts[row, band], last + 1, 2):  # two at once halves the stores
                j = min(i + 1, last)
                _add_two(y[row], values[i], x[columns[i]], values[j] * (j > i), x[columns[j]])


@compiled
def backward(
    x: ndarray, dy: ndarray, values: ndarray, starts: ndarray, columns: ndarray, band: int,
    dx: ndarray, gradient: ndarray,
) -> None:  # fmt: skip
    """Write the gradient of one band's weights. Unless `dx` is empty, add to its rows too."""
    for row in range(len(dy)):
        for i in range(starts[row, band], starts[row, band + 1]):
            if len(dx):
                gradient[i] = _dot_and_add(dy[row], x[columns[i]], values[i], dx[columns[i]])
            else:
                gradient[i] = _dot(dy[row], x[columns[i]])


@jitable_with(fastmath=REORDER, forceinline=True)
def _add_two(total: ndarray, a: float, x: ndarray, b: float, z: ndarray) -> None:
    for k in range(len(total)):
        total[k] += a * x[k] + b * z[k]


@jitable_with(fastmath=REORDER, forceinline=True)
def _dot(dy: ndarray, x: ndarray) -> float:
    total = dy.dtype.type(0)
    for k in range(len(dy)):
        total += dy[k] * x[k]
    return total


@jitable_with(fastmath=REORDER, forceinline=True)
def _dot_and_add(dy: ndarray, x: ndarray, value: float, dx: ndarray) -> float:
    total = dy.dtype.type(0)
    for k in range(len(dy)):
        total += dy[k] * x[k]
        dx[k] += value * dy[k]
    return total
