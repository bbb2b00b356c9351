"""Arithmetic on single columns, dense or sparse."""

from sparse_sgld._kernels.jit.library import count_below, interleaved
from sparse_sgld._kernels.jit.structs import Reals, outlined
from sparse_sgld.selection.tables.standardising import Design

from .records import Gram


@outlined
def dot(X: Design, j: int, vector: Reals, vector_sum: float) -> float:
    """`vector_sum` is the vector times `X.root`."""
    result = 0.0
    if X.is_dense:
        column = X.values[j * X.n :]
        for i in interleaved(X.n):
            result += column[i] * vector[i]
        return result
    for k in range(X.starts[j], X.starts[j + 1]):
        result += X.values[k] * vector[X.rows[k]]
    return result - X.shift[j] * vector_sum


@outlined
def add_column(X: Design, j: int, amount: float, vector: Reals) -> None:
    if X.is_dense:
        column = X.values[j * X.n :]
        for i in interleaved(X.n):
            vector[i] += amount * column[i]
        return
    for k in range(X.starts[j], X.starts[j + 1]):
        vector[X.rows[k]] += amount * X.values[k]
    shift = amount * X.shift[j]
    for i in range(X.n):
        vector[i] -= shift * X.root[i]


def entry(X: Design, i: int, j: int) -> float:
    if X.is_dense:
        return X.values[j * X.n + i]
    start, end = X.starts[j], X.starts[j + 1]
    k = start + count_below(X.rows[start:], end - start, i)
    return (X.values[k] if k < end and X.rows[k] == i else 0.0) - X.shift[j] * X.root[i]


@outlined
def _inner(X: Design, j: int, k: int) -> float:
    if X.is_dense:
        return dot(X, j, X.values[k * X.n :], 0.0)
    result, b = 0.0, X.starts[k]
    for a in range(X.starts[j], X.starts[j + 1]):
        while b < X.starts[k + 1] and X.rows[b] < X.rows[a]:
            b += 1
        if b < X.starts[k + 1] and X.rows[b] == X.rows[a]:
            result += X.values[a] * X.values[b]
    return result - X.shift[j] * X.total[k] - X.shift[k] * (X.total[j] - X.mass * X.shift[j])


def claim_row(gram: Gram, j: int) -> None:
    if gram.owner[gram.row[j]] != j:
        gram.row[j], gram.owner[gram.next_row] = gram.next_row, j
        gram.next_row = (gram.next_row + 1) % gram.rows


def inner_product(X: Design, gram: Gram, j: int, k: int) -> float:
    """Return xⱼ·xₖ: in O(1), once it is cached."""
    place = gram.row[j] * X.width + k
    if gram.owner[gram.row[j]] != j:
        place = gram.rows * X.width + (j * 40503 + k) % gram.spare
    if gram.tag[place] != j * X.width + k + 1:
        gram.tag[place] = j * X.width + k + 1
        gram.values[place] = _inner(X, min(j, k), max(j, k))
    return gram.values[place]
