"""The Cholesky factor L of τ·XᵀX + diag(ρ₁) over the active columns, kept in `work.factor`."""

import math

from numpy import ndarray

from ._columns import inner_products
from ._types import Design, Gram, Model, Problem, Work, compiled


@compiled
def solve(factor: ndarray, size: int, vector: ndarray) -> None:
    """Replace `vector` by L⁻¹·vector."""
    for a in range(size):
        value = vector[a]
        for b in range(a):
            value -= factor[a, b] * vector[b]
        vector[a] = value * (1 / factor[a, a])  # so that the slow division waits for nothing


@compiled
def solve_transposed(factor: ndarray, size: int, vector: ndarray) -> None:
    """Replace `vector` by L⁻ᵀ·vector."""
    for a in range(size - 1, -1, -1):
        value = vector[a] = vector[a] / factor[a, a]
        for b in range(a):
            vector[b] -= factor[a, b] * value


@compiled
def extend(
    X: Design, problem: Problem, gram: Gram, model: Model, work: Work, size: int, k: int, tau: float
) -> float:
    """Write the row that column k would have after the first `size`; return its log Bayes factor.

    `work.vectors[0]` is extended alike. It holds L⁻¹·τ·Xᵀy, the whitened posterior mean.
    """
    row, whitened = work.factor[size], work.vectors[0]
    inner_products(X, gram, model.columns, size, k, row)
    for a in range(size):
        row[a] *= tau
    solve(work.factor, size, row)
    unexplained, target = tau * problem.squares[k], tau * problem.response[k]
    for a in range(size):
        unexplained -= row[a] * row[a]
        target -= row[a] * whitened[a]
    # For a duplicated column, rounding can take `unexplained` below zero.
    pivot = max(unexplained, 0.0) + problem.precision[k]
    row[size] = math.sqrt(pivot)
    whitened[size] = target / row[size]
    return (math.log(problem.precision[k] / pivot) + whitened[size] ** 2) / 2


@compiled
def factorise(
    X: Design, problem: Problem, gram: Gram, model: Model, work: Work, tau: float
) -> None:
    for a in range(model.size[0]):
        extend(X, problem, gram, model, work, a, model.columns[a], tau)


@compiled
def delete(work: Work, size: int, place: int) -> None:
    """Take one column out of the factor by Givens rotations, in O(size²)."""
    factor, whitened = work.factor, work.vectors[0]
    for a in range(place, size - 1):
        for b in range(a + 2):
            factor[a, b] = factor[a + 1, b]
    for a in range(place, size - 1):
        length = math.sqrt(factor[a, a] ** 2 + factor[a, a + 1] ** 2)
        cos, sin = factor[a, a] / length, factor[a, a + 1] / length
        for b in range(a, size - 1):
            left, right = factor[b, a], factor[b, a + 1]
            factor[b, a], factor[b, a + 1] = cos * left + sin * right, cos * right - sin * left
        left, right = whitened[a], whitened[a + 1]
        whitened[a], whitened[a + 1] = cos * left + sin * right, cos * right - sin * left
