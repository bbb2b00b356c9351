"""The list of active columns, and the Cholesky factor that follows its order."""

from math import sqrt

from numpy import ndarray

from sparse_sgld._numba import jitable, jitable_with

from .columns import claim_row, dense_dot, dot, inner_product
from .numerics import log, normal
from .state import Data, Factor, Model, Work

LONG_ROW = 24  # from which vector instructions are faster


@jitable
def slab_of(columns: ndarray, model: Model, j: int) -> float:
    """The intercept and forced columns may have a prior of their own."""
    return columns[j].precision if columns[j].precision > 0 else model.slab


@jitable_with(forceinline=True)
def _product(row: ndarray, a: int, vector: ndarray) -> float:
    """Return row a of L, without its diagonal, times a vector."""
    if a >= LONG_ROW:
        return dense_dot(row[:a], vector)
    total = 0.0
    for b in range(a):
        total += row[b] * vector[b]
    return total


@jitable
def solve_transposed(lower: ndarray, size: int, vector: ndarray) -> None:
    """Replace `vector` by L⁻ᵀ·vector."""
    for a in range(size - 1, -1, -1):
        value = vector[a] = vector[a] / lower[a, a]
        for b in range(a):
            vector[b] -= lower[a, b] * value


@jitable_with(forceinline=True)
def whiten(data: Data, factor: Factor, model: Model, a: int) -> None:
    """Compute entry a of the whitened mean, from those before it."""
    j, row, target = model.columns[a], data.lower[a], factor.target
    for k in range(model.outputs):
        response = data.responses[target, j * model.outputs + k]
        if response.tag != factor.target_versions[target]:
            response.tag = factor.target_versions[target]
            total = factor.target_totals[target, k]
            response.value = dot(data.X, j, data.targets[target, k], total)
        centre = factor.centre[k * model.stride :]
        centre[a] = (factor.tau * response.value - _product(row, a, centre)) / row[a]


@jitable
def _solve_row(lower: ndarray, tau: float, size: int, square: float, slab: float) -> None:
    """Turn a row of inner products into that of the factor."""
    row, unexplained = lower[size], tau * square
    for a in range(size):
        # With the reciprocal, the slow division waits for nothing.
        value = row[a] = (tau * row[a] - _product(lower[a], a, row)) * (1 / lower[a, a])
        unexplained -= value * value
    # For a duplicated column, rounding can take `unexplained` below zero.
    row[size] = sqrt(max(unexplained, 0.0) + slab)


@jitable_with(forceinline=True)
def extend(data: Data, factor: Factor, model: Model, first: int, columns: ndarray) -> None:
    """Write some columns, and their rows of the factor, after the `first` that are there."""
    for size in range(first, first + len(columns)):
        k = model.columns[size] = columns[size - first]
        row = data.lower[size]
        for a in range(size):
            row[a] = inner_product(data.X, data.gram, model.columns[a], k)
        square, slab = data.X.columns[k].square, slab_of(data.X.columns, model, k)
        _solve_row(data.lower, factor.tau, size, square, slab)
        whiten(data, factor, model, size)


@jitable
def log_bayes_factor(lower: ndarray, factor: Factor, model: Model, first: int, end: int) -> float:
    """Return that of some columns, given those before them."""
    total = 0.0
    for a in range(first, end):
        total += model.outputs * log(model.slab / (lower[a, a] * lower[a, a]))
        for k in range(model.outputs):
            centre = factor.centre[k * model.stride + a]
            total += centre * centre
    return total / 2


@jitable
def factorise(data: Data, factor: Factor, model: Model, tau: float) -> None:
    factor.tau = tau
    for a in range(model.length):
        claim_row(data.gram, model.columns[a])
    extend(data, factor, model, 0, model.columns[: model.length])


@jitable
def draw_gaussian(
    data: Data, factor: Factor, work: Work, model: Model, response_square: float
) -> float:
    """Draw a linear model's coefficients exactly, and return half its residual sum of squares."""
    explained = 0.0
    for a in range(model.length):
        noise = normal(work)
        model.theta[a] = factor.centre[a] + noise
        explained += factor.centre[a] * factor.centre[a] - noise * noise
    solve_transposed(data.lower, model.length, model.theta[:])
    for a in range(model.length):
        slab = slab_of(data.X.columns, model, model.columns[a])
        explained += slab * model.theta[a] * model.theta[a]
    return max(response_square - explained / factor.tau, 0.0) / 2


@jitable_with(forceinline=True)
def _reflect(vector: ndarray, a: int, cos: float, sin: float) -> None:
    left, right = vector[a], vector[a + 1]
    vector[a], vector[a + 1] = cos * left + sin * right, sin * left - cos * right


@jitable
def move_to_end(lower: ndarray, factor: Factor, model: Model, places: ndarray, j: int) -> None:
    """Make an active column the last, by reflections of the factor, in O(size²)."""
    last, place, moved = model.length - 1, places[j], factor.spare
    for k in range(model.outputs):
        theta = model.theta[k * model.stride :]
        own = theta[place]
        for a in range(place, last):
            theta[a] = theta[a + 1]
        theta[last] = own
    for b in range(model.length):
        moved[b] = lower[place, b] if b <= place else 0.0
    for a in range(place, last):
        model.columns[a] = model.columns[a + 1]
        places[model.columns[a]] = a
        for b in range(a + 2):
            lower[a, b] = lower[a + 1, b]
    model.columns[last], places[j] = j, last
    for b in range(model.length):
        lower[last, b] = moved[b]
    for a in range(max(place, 0), last):
        left, right = lower[a, a], lower[a, a + 1]
        inverse = 1 / sqrt(left * left + right * right)
        for b in range(a, model.length):
            _reflect(lower[b], a, left * inverse, right * inverse)
        for k in range(model.outputs):
            _reflect(factor.centre[:], k * model.stride + a, left * inverse, right * inverse)
            _reflect(factor.position[:], k * model.stride + a, left * inverse, right * inverse)
