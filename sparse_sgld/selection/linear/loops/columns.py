"""Arithmetic on single columns, dense or sparse."""

import numpy as np
from numpy import ndarray

from sparse_sgld._numba import REORDER, jitable, jitable_with

from .state import Gram, Matrix


@jitable_with(fastmath=REORDER)
def dot(X: Matrix, j: int, vector: ndarray, vector_sum: float) -> float:
    """`vector_sum` is the vector times `X.root`."""
    column, result = X.columns[j], 0.0
    values, rows = X.values[column.start : column.end], X.rows[column.start : column.end]
    if X.is_dense:
        for i in range(len(values)):
            result += values[i] * vector[i]
        return result
    for k in range(len(values)):
        result += values[k] * vector[np.uint64(rows[k])]
    return result - column.shift * vector_sum


@jitable_with(fastmath=("contract",))
def add_column(X: Matrix, j: int, amount: float, vector: ndarray) -> None:
    column = X.columns[j]
    values, rows = X.values[column.start : column.end], X.rows[column.start : column.end]
    if not X.is_dense:
        for k in range(len(values)):
            vector[np.uint64(rows[k])] += amount * values[k]
        values, amount = X.root, -amount * column.shift
    for i in range(len(values)):
        vector[i] += amount * values[i]


@jitable
def entry(X: Matrix, i: int, j: int) -> float:
    column = X.columns[j]
    if X.is_dense:
        return X.values[column.start + i]
    k, end = column.start, column.end
    while k < end:  # a binary search
        middle = (k + end) // 2
        k, end = (middle + 1, end) if X.rows[middle] < i else (k, middle)
    return (X.values[k] if k < column.end and X.rows[k] == i else 0.0) - column.shift * X.root[i]


@jitable
def _multiply(X: Matrix, j: int, k: int) -> float:
    one, other = X.columns[j], X.columns[k]
    if X.is_dense:
        return dot(X, j, X.values[other.start : other.end], 0.0)
    result, b = 0.0, other.start
    for a in range(one.start, one.end):
        while b < other.end and X.rows[b] < X.rows[a]:
            b += 1
        if b < other.end and X.rows[b] == X.rows[a]:
            result += X.values[a] * X.values[b]
    return result - one.shift * other.total - other.shift * (one.total - X.mass * one.shift)


@jitable
def claim_row(gram: Gram, j: int) -> None:
    if gram.owner[gram.row[j]] != j:
        gram.row[j], gram.owner[gram.row[-1]] = gram.row[-1], j
        gram.row[-1] = (gram.row[-1] + 1) % len(gram.owner)


@jitable_with(forceinline=True)
def inner_product(X: Matrix, gram: Gram, j: int, k: int) -> float:
    """Return xⱼ·xₖ: in O(1), once it is cached."""
    width, row = len(X.columns), gram.row[np.uint64(j)]
    place = row * width + k
    if gram.owner[np.uint64(row)] != j:
        place = len(gram.owner) * width + (j * 40503 + k) % gram.spare
    cached = gram.products[np.uint64(place)]
    if cached.tag != j * width + k + 1:
        cached.tag, cached.value = j * width + k + 1, _multiply(X, min(j, k), max(j, k))
    return cached.value
