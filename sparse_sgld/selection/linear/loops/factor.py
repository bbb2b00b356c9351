"""The list of active columns, and the Cholesky factor that follows its order."""

from sparse_sgld._kernels.jit.doubles import log, normal
from sparse_sgld._kernels.jit.library import interleaved
from sparse_sgld._kernels.jit.structs import Reals, outlined
from sparse_sgld._rules.primitives import sqrt

from .columns import claim_row, dot, inner_product
from .records import INTERCEPT_PRECISION, Factor, Model, State

LONG_ROW = 24  # from which vector instructions pay


def slab_of(state: State, model: Model, j: int) -> float:
    return INTERCEPT_PRECISION if j == state.problem.intercept else model.slab


def diagonal(factor: Factor, a: int) -> float:
    return factor.lower[a * factor.stride + a]


def _product(first: Reals, second: Reals, count: int) -> float:
    total = 0.0
    if count < LONG_ROW:
        for a in range(count):
            total += first[a] * second[a]
    else:
        for a in interleaved(count):
            total += first[a] * second[a]
    return total


@outlined
def solve_transposed(factor: Factor, size: int, vector: Reals) -> None:
    """Replace `vector` by L⁻ᵀ·vector."""
    for a in range(size - 1, -1, -1):
        row = factor.lower[a * factor.stride :]
        value = vector[a] = vector[a] / row[a]
        for b in range(a):
            vector[b] -= row[b] * value


def _response(state: State, j: int) -> float:
    if not state.problem.logistic:
        return state.problem.response[j]
    target = state.target
    if target.versions[j] != target.version:
        target.versions[j] = target.version
        target.products[j] = dot(state.X, j, target.values, target.total)
    return target.products[j]


@outlined
def whiten(state: State, model: Model, a: int) -> None:
    """Compute entry a of the whitened mean, from those before it."""
    factor = state.factor
    row, pull = factor.lower[a * factor.stride :], _response(state, model.columns[a])
    factor.mean[a] = (factor.tau * pull - _product(row, factor.mean, a)) / row[a]


@outlined
def extend(state: State, model: Model, size: int, k: int) -> None:
    """Write column k, and its row of the factor, after the first `size`."""
    factor, X = state.factor, state.X
    row, tau, unexplained = (
        factor.lower[size * factor.stride :],
        factor.tau,
        X.squares[k] * factor.tau,
    )
    for a in range(size):
        row[a] = tau * inner_product(X, state.gram, model.columns[a], k)
    for a in range(size):
        other = factor.lower[a * factor.stride :]
        # With the reciprocal, the slow division waits for nothing.
        value = row[a] = (row[a] - _product(other, row, a)) * (1 / other[a])
        unexplained -= value * value
    # For a duplicated column, rounding can take `unexplained` below zero.
    row[size] = sqrt(max(unexplained, 0.0) + slab_of(state, model, k))
    model.columns[size] = k
    whiten(state, model, size)


@outlined
def log_bayes_factor(factor: Factor, slab: float, first: int, end: int) -> float:
    """Return that of some columns, given those before them."""
    total = 0.0
    for a in range(first, end):
        pivot = diagonal(factor, a)
        total += log(slab / (pivot * pivot)) + factor.mean[a] * factor.mean[a]
    return total / 2


@outlined
def factorise(state: State, model: Model, tau: float) -> None:
    state.factor.tau = tau
    for a in range(model.size):
        claim_row(state.gram, model.columns[a])
        extend(state, model, a, model.columns[a])


def draw_gaussian(state: State, model: Model) -> float:
    """Draw a linear model's coefficients exactly, and return half its residual sum of squares."""
    factor, explained = state.factor, 0.0
    for a in range(model.size):
        noise = normal(state.random)
        model.theta[a] = factor.mean[a] + noise
        explained += factor.mean[a] * factor.mean[a] - noise * noise
    solve_transposed(factor, model.size, model.theta)
    for a in range(model.size):
        explained += model.slab * model.theta[a] * model.theta[a]
    return max(state.problem.response_square - explained / factor.tau, 0.0) / 2


def _rotate(vector: Reals, a: int, cos: float, sin: float) -> None:
    left, right = vector[a], vector[a + 1]
    vector[a], vector[a + 1] = cos * left + sin * right, sin * left - cos * right


@outlined
def move_to_end(factor: Factor, model: Model, place: int) -> None:
    """Make an active column the last, by reflections of the factor, in O(size²)."""
    last, stride, moved = model.size - 1, factor.stride, factor.spare
    j, theta = model.columns[place], model.theta[place]
    for b in range(model.size):
        moved[b] = factor.lower[place * stride + b] if b <= place else 0.0
    for a in range(place, last):
        model.columns[a], model.theta[a] = model.columns[a + 1], model.theta[a + 1]
        model.place[model.columns[a]] = a
        for b in range(a + 2):
            factor.lower[a * stride + b] = factor.lower[(a + 1) * stride + b]
    model.columns[last], model.theta[last], model.place[j] = j, theta, last
    for b in range(model.size):
        factor.lower[last * stride + b] = moved[b]
    for a in range(place, last):
        left, right = factor.lower[a * stride + a], factor.lower[a * stride + a + 1]
        inverse = 1 / sqrt(left * left + right * right)
        for b in range(a, model.size):
            _rotate(factor.lower[b * stride :], a, left * inverse, right * inverse)
        _rotate(factor.mean, a, left * inverse, right * inverse)
        _rotate(factor.position, a, left * inverse, right * inverse)
