"""Arithmetic on single columns, dense or sparse."""

import numpy as np
from numpy import ndarray

from sparse_sgld._numba import REORDER, jitable, jitable_with

from .state import Gram, Matrix


@jitable_with(fastmath=REORDER)
def dense_dot(values: ndarray, vector: ndarray) -> float:
    result = 0.0
    for i in range(len(values)):
        result += values[i] * vector[i]
    return result


@jitable_with(fastmath=REORDER)
def _sparse_dot(values: ndarray, rows: ndarray, vector: ndarray) -> float:
    result = 0.0
    for k in range(len(values)):
        result += values[k] * vector[np.uint64(rows[k])]
    return result


@jitable_with(forceinline=True)
def dot(X: Matrix, j: int, vector: ndarray, vector_sum: float) -> float:
    """`vector_sum` is the vector times `X.root`."""
    column = X.columns[j]
    values = X.values[column.start : column.end]
    if X.is_dense:
        return dense_dot(values, vector)
    return _sparse_dot(values, X.rows[column.start :], vector) - column.shift * vector_sum


@jitable_with(fastmath=("contract",), forceinline=True)
def add_column(X: Matrix, j: int, amount: float, vector: ndarray) -> None:
    column = X.columns[j]
    values = X.values[column.start : column.end]
    if not X.is_dense:
        for k in range(len(values)):
            vector[np.uint64(X.rows[column.start + k])] += amount * values[k]
        values, amount = X.root, -amount * column.shift
    for i in range(len(values)):
        vector[i] += amount * values[i]


@jitable_with(fastmath=REORDER)
def add_columns(X: Matrix, columns: ndarray, amounts: ndarray, vector: ndarray) -> None:
    """Dense columns go four at a time, so that the vector is read and written less often."""
    whole = len(columns) - len(columns) % 4 if X.is_dense else 0
    for a in range(0, whole, 4):
        first = X.values[X.columns[columns[a]].start :]
        second = X.values[X.columns[columns[a + 1]].start :]
        third = X.values[X.columns[columns[a + 2]].start :]
        fourth = X.values[X.columns[columns[a + 3]].start :]
        p, q, r, s = amounts[a], amounts[a + 1], amounts[a + 2], amounts[a + 3]
        for i in range(len(X.root)):
            vector[i] += p * first[i] + q * second[i] + r * third[i] + s * fourth[i]
    for a in range(whole, len(columns)):
        add_column(X, columns[a], amounts[a], vector)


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
        return dense_dot(X.values[one.start : one.end], X.values[other.start :])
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
