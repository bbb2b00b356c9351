"""Updates of the active coefficients and of the noise. τ is the likelihood's power over σ²."""

import math

import numpy as np
from numpy import ndarray

from ._cholesky import solve, solve_transposed
from ._columns import below, dot, entry
from ._model import copy_fit, refresh
from ._types import Design, Fit, Model, Problem, Work, compiled

MALA_ACCEPTANCE = 0.574  # the optimum of Roberts and Rosenthal (1998)


@compiled
def draw_gaussian(model: Model, work: Work) -> None:
    """Draw a linear model's coefficients exactly, from a factor that is up to date."""
    for a in range(model.size[0]):
        model.theta[a] = work.vectors[0, a] + np.random.standard_normal()
    solve_transposed(work.factor, model.size[0], model.theta)


@compiled
def draw_noise(problem: Problem, model: Model, half_rss: float, power: float) -> None:
    if problem.noise == 0:
        precision = np.random.gamma(power * problem.freedom / 2, 1.0)
        model.noise[0] = (power * half_rss + problem.noise_rate) / precision


@compiled
def _slope(X: Design, problem: Problem, model: Model, fit: Fit, tau: float, out: ndarray) -> float:
    """Write the gradient of the log posterior, and return its value."""
    value = tau * fit.totals[0]
    for a in range(model.size[0]):
        j, theta = model.columns[a], model.theta[a]
        out[a] = tau * dot(X, j, fit.residual, fit.totals[1]) - problem.precision[j] * theta
        value -= problem.precision[j] * theta**2 / 2
    return value


@compiled
def mala(
    X: Design, problem: Problem, model: Model, fit: Fit, trial: Fit, work: Work,
    tau: float, step: float, whiten: bool,
) -> float:  # fmt: skip
    """Take a Metropolis-adjusted Langevin step, and return its chance of acceptance.

    With `whiten`, it is taken in the coordinates that `work.factor` makes round.
    """
    size, slope, move, before = model.size[0], work.vectors[1], work.vectors[2], work.vectors[3]
    log_ratio = -_slope(X, problem, model, fit, tau, slope)
    if whiten:
        solve(work.factor, size, slope)
    for a in range(size):
        noise = np.random.standard_normal()
        move[a] = slope[a] = step * slope[a] + math.sqrt(2 * step) * noise
        log_ratio += noise**2 / 2
    if whiten:
        solve_transposed(work.factor, size, slope)
    for a in range(size):
        before[a] = model.theta[a]
        model.theta[a] += slope[a]
    refresh(X, problem, model, trial)
    log_ratio += _slope(X, problem, model, trial, tau, slope)
    if whiten:
        solve(work.factor, size, slope)
    for a in range(size):
        log_ratio -= (move[a] + step * slope[a]) ** 2 / (4 * step)
    chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    if np.random.random() < chance:
        copy_fit(trial, fit)
    else:
        for a in range(size):
            model.theta[a] = before[a]
    return chance


@compiled
def adapted(step: float, chance: float, iteration: int) -> float:
    """Return MALA's next step size, by stochastic approximation."""
    return step * math.exp((chance - MALA_ACCEPTANCE) / math.sqrt(1 + iteration / 4))


@compiled
def draw_batch(work: Work, batch: int) -> None:
    rows = work.rows
    for b in range(batch):
        other = b + below(len(rows) - b)
        rows[b], rows[other] = rows[other], rows[b]


@compiled
def batch_residuals(
    X: Design, problem: Problem, model: Model, work: Work, batch: int, out: ndarray
) -> None:
    """Write the residuals of the minibatch, in O(B·active)."""
    for b in range(batch):
        out[b] = 0.0
    for a in range(model.size[0]):
        for b in range(batch):
            out[b] += model.theta[a] * entry(X, work.rows[b], model.columns[a])
    for b in range(batch):
        mean = 1 / (1 + math.exp(-out[b])) if problem.logistic else out[b]
        out[b] = problem.y[work.rows[b]] - mean


@compiled
def batch_gradient(X: Design, work: Work, batch: int, j: int, residuals: ndarray) -> float:
    """Return Ĝⱼ at σ = 1."""
    result = 0.0
    for b in range(batch):
        result += entry(X, work.rows[b], j) * residuals[b]
    return result * X.n / batch


@compiled
def sgld(
    X: Design,
    problem: Problem,
    model: Model,
    work: Work,
    batch: int,
    residuals: ndarray,
    step: float,
) -> None:
    """Take the paper's unadjusted step on the minibatch whose `residuals` are given."""
    tau = 1 / model.noise[0]
    for a in range(model.size[0]):
        j = model.columns[a]
        size = step
        if step == 0:
            # A fraction of the inverse curvature, smaller where the minibatch adds more noise.
            curvature = problem.squares[j] * (tau / 4 if problem.logistic else tau)
            size = min(0.1, (1.0 if problem.logistic else 0.25) * batch / X.n)
            size /= curvature + problem.precision[j]
        slope = tau * batch_gradient(X, work, batch, j, residuals)
        slope -= problem.precision[j] * model.theta[a]
        model.theta[a] += size * slope + math.sqrt(2 * size) * np.random.standard_normal()
        if not abs(model.theta[a]) < 1e100:
            raise FloatingPointError
