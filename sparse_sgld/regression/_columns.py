"""Arithmetic on single columns, dense or sparse."""

import numpy as np
from numpy import ndarray

from ._types import Design, Gram, compiled


@compiled
def dot(X: Design, j: int, vector: ndarray, vector_sum: float) -> float:
    result = 0.0
    if X.dense.size:
        column = X.dense[j]
        for i in range(X.n):
            result += column[i] * vector[i]
        return result
    for k in range(X.starts[j], X.starts[j + 1]):
        result += X.values[k] * vector[X.rows[k]]
    return result - X.shift[j] * vector_sum


@compiled
def weighted_square(X: Design, j: int, weight: ndarray, weight_sum: float) -> float:
    result = 0.0
    if X.dense.size:
        column = X.dense[j]
        for i in range(X.n):
            result += column[i] * column[i] * weight[i]
        return result
    for k in range(X.starts[j], X.starts[j + 1]):
        result += X.values[k] * (X.values[k] - 2 * X.shift[j]) * weight[X.rows[k]]
    return max(result + X.shift[j] ** 2 * weight_sum, 0.0)


@compiled
def add_column(X: Design, j: int, amount: float, vector: ndarray) -> None:
    if X.dense.size:
        column = X.dense[j]
        for i in range(X.n):
            vector[i] += amount * column[i]
        return
    for k in range(X.starts[j], X.starts[j + 1]):
        vector[X.rows[k]] += amount * X.values[k]
    shift = amount * X.shift[j]
    for i in range(X.n):
        vector[i] -= shift


@compiled
def entry(X: Design, i: int, j: int) -> float:
    if X.dense.size:
        return X.dense[j, i]
    low, high = X.starts[j], X.starts[j + 1]
    while low < high:
        middle = (low + high) // 2
        if X.rows[middle] < i:
            low = middle + 1
        else:
            high = middle
    stored = low < X.starts[j + 1] and X.rows[low] == i
    return (X.values[low] if stored else 0.0) - X.shift[j]


@compiled
def _inner(X: Design, j: int, k: int) -> float:
    if X.dense.size:
        return dot(X, j, X.dense[k], 0.0)
    result, b = 0.0, X.starts[k]
    for a in range(X.starts[j], X.starts[j + 1]):
        while b < X.starts[k + 1] and X.rows[b] < X.rows[a]:
            b += 1
        if b < X.starts[k + 1] and X.rows[b] == X.rows[a]:
            result += X.values[a] * X.values[b]
    return result - X.shift[j] * X.total[k] - X.shift[k] * (X.total[j] - X.n * X.shift[j])


@compiled
def inner_product(X: Design, gram: Gram, j: int, k: int) -> float:
    """Return xⱼ·xₖ for an active column j: O(1), once it is cached."""
    row = gram.row[j]
    if gram.owner[row] != j:
        row = gram.row[j] = gram.owner[-1]
        gram.owner[row], gram.owner[-1] = j, (row + 1) % len(gram.values)
    if gram.tag[row, k] != j + 1:
        gram.tag[row, k], gram.values[row, k] = j + 1, _inner(X, j, k)
    return gram.values[row, k]


@compiled
def inner_products(
    X: Design, gram: Gram, active: ndarray, count: int, k: int, out: ndarray
) -> None:
    """Write xⱼ·xₖ for the first `count` columns j in `active`."""
    for a in range(count):
        out[a] = inner_product(X, gram, active[a], k)


@compiled
def below(limit: int) -> int:
    """Draw an integer from 0 to `limit` − 1."""
    return int(np.random.random() * limit)
