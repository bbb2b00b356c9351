"""The likelihoods, and the list of active columns."""

import math

import numpy as np

from ._columns import add_column, below, inner_products
from ._types import Design, Fit, Gram, Model, Problem, Work, compiled

# Even columns that are nearly uncorrelated are offered a swap this often.
LEAST_SWAP_RATE = 0.002


@compiled
def evaluate(problem: Problem, fit: Fit) -> None:
    """Bring the rest of `fit` up to date with its `eta`."""
    value = residual_sum = weight_sum = 0.0
    if problem.logistic:
        product = 1.0  # of terms between 1 and 2, which spares all but a few logarithms
        for i in range(len(fit.eta)):
            eta = fit.eta[i]
            small = math.exp(-abs(eta))
            likelier = 1 / (1 + small)
            fit.residual[i] = problem.y[i] - (likelier if eta > 0 else small * likelier)
            fit.weight[i] = small * likelier * likelier
            value += problem.y[i] * eta - max(eta, 0.0)
            product *= 1 + small
            if product > 1e200:
                value, product = value - math.log(product), 1.0
            residual_sum += fit.residual[i]
            weight_sum += fit.weight[i]
        value -= math.log(product)
    else:
        for i in range(len(fit.eta)):
            residual = fit.residual[i] = problem.y[i] - fit.eta[i]
            value -= residual * residual / 2
            residual_sum += residual
    fit.totals[0], fit.totals[1], fit.totals[2] = value, residual_sum, weight_sum


@compiled
def refresh(X: Design, problem: Problem, model: Model, fit: Fit) -> None:
    """Compute `fit` from the coefficients, in O(n·active)."""
    for i in range(X.n):
        fit.eta[i] = 0.0
    for a in range(model.size[0]):
        add_column(X, model.columns[a], model.theta[a], fit.eta)
    evaluate(problem, fit)


@compiled
def copy_fit(source: Fit, target: Fit) -> None:
    for i in range(len(source.eta)):
        target.eta[i] = source.eta[i]
        target.residual[i], target.weight[i] = source.residual[i], source.weight[i]
    for i in range(3):
        target.totals[i] = source.totals[i]


@compiled
def shifted(X: Design, problem: Problem, source: Fit, j: int, amount: float, target: Fit) -> None:
    """Make `target` the fit with `amount` more of column j. It may be `source` itself."""
    for i in range(X.n):
        target.eta[i] = source.eta[i]
    add_column(X, j, amount, target.eta)
    evaluate(problem, target)


@compiled
def switch_on(model: Model, j: int, theta: float) -> None:
    size = model.size[0]
    if size == len(model.columns):
        raise OverflowError
    model.columns[size], model.theta[size], model.place[j] = j, theta, size
    model.size[0] += 1


@compiled
def switch_off(model: Model, j: int) -> None:
    """Remove a column and keep the order of the others, which a Cholesky factor relies on."""
    model.size[0] -= 1
    for a in range(model.place[j], model.size[0]):
        model.columns[a], model.theta[a] = model.columns[a + 1], model.theta[a + 1]
        model.place[model.columns[a]] = a
    model.place[j] = -1


@compiled
def _closest(
    X: Design, problem: Problem, gram: Gram, model: Model, work: Work, k: int, skip: int
) -> tuple[int, float]:
    """Return the active column other than `skip` most correlated with k, and that correlation²."""
    products = work.vectors[3]
    inner_products(X, gram, model.columns, model.size[0], k, products)
    best, most = -1, -1.0
    for a in range(model.size[0]):
        j = model.columns[a]
        likeness = products[a] ** 2 / (problem.squares[j] * problem.squares[k])
        if j != skip and problem.selectable[j] and likeness > most:
            best, most = j, likeness
    return best, most


@compiled
def propose_swap(
    X: Design, problem: Problem, gram: Gram, model: Model, work: Work
) -> tuple[int, int]:
    """Return an active column and an inactive one to take its place, or (−1, −1).

    A random inactive column is paired with the active one that is most like it, and offered as
    often as their squared correlation. The pair must find each other from the other side too,
    which makes the proposal symmetric. So a tie is no pair.
    """
    k = problem.candidates[below(len(problem.candidates))]
    if model.place[k] < 0:
        j, likeness = _closest(X, problem, gram, model, work, k, k)
        if j >= 0 and np.random.random() < max(likeness, LEAST_SWAP_RATE):
            clear = likeness * (1 - 1e-9)
            rival = _closest(X, problem, gram, model, work, k, j)[1]
            if rival < clear and _closest(X, problem, gram, model, work, j, j)[1] < clear:
                return j, k
    return -1, -1
