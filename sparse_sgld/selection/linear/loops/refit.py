"""The paper's updates of the active coefficients."""

from sparse_sgld._kernels.jit.doubles import below, exp, normal, uniform
from sparse_sgld._kernels.jit.structs import Reals, outlined
from sparse_sgld._rules.primitives import sqrt

from .columns import dot, entry
from .factor import slab_of
from .likelihood import copy_fit, draw_noise, refresh
from .records import DIVERGED, Fit, Model, State


@outlined
def _slope(state: State, model: Model, theta: Reals, fit: Fit, out: Reals) -> float:
    """Write the gradient of the log posterior, and return its value."""
    value = fit.log_likelihood / model.noise
    for a in range(model.size):
        j = model.columns[a]
        pull = slab_of(state, model, j) * theta[a]
        out[a] = dot(state.X, j, fit.residual, fit.residual_sum) / model.noise - pull
        value -= pull * theta[a] / 2
    return value


def mala(state: State, model: Model, step: float) -> float:
    """Take a Metropolis-adjusted Langevin step, and return its chance of acceptance."""
    slope, theta, trial = state.work.spare, state.work.theta, state.work.trial
    log_ratio = -_slope(state, model, model.theta, model.fit, slope)
    for a in range(model.size):
        noise = normal(state.random)
        theta[a] = model.theta[a] + step * slope[a] + sqrt(2 * step) * noise
        log_ratio += noise * noise / 2
    refresh(state, model.columns, theta, model.size, trial)
    log_ratio += _slope(state, model, theta, trial, slope)
    for a in range(model.size):
        miss = model.theta[a] - theta[a] - step * slope[a]
        log_ratio -= miss * miss / (4 * step)
    chance = exp(min(log_ratio, 0.0)) if log_ratio == log_ratio else 0.0
    if uniform(state.random) < chance:
        copy_fit(state.X.n, trial, model.fit)
        for a in range(model.size):
            model.theta[a] = theta[a]
    return chance


@outlined
def batch_residuals(state: State, model: Model, batch: int) -> None:
    """Write the residuals of the minibatch at the start of the fit's, in O(B·active)."""
    rows, out = state.work.rows, model.fit.residual
    for b in range(batch):
        out[b] = 0.0
    for a in range(model.size):
        for b in range(batch):
            out[b] += model.theta[a] * entry(state.X, rows[b], model.columns[a])
    for b in range(batch):
        mean = 1 / (1 + exp(-out[b])) if state.problem.logistic else out[b]
        out[b] = state.problem.y[rows[b]] - mean


@outlined
def batch_gradient(state: State, model: Model, batch: int, j: int) -> float:
    """Return Ĝⱼ at σ = 1."""
    result = 0.0
    for b in range(batch):
        result += entry(state.X, state.work.rows[b], j) * model.fit.residual[b]
    return result * state.X.n / batch


def sgld(state: State, model: Model, batch: int) -> None:
    """Draw a minibatch, and take the paper's unadjusted step on it."""
    X, rows, logistic, square = state.X, state.work.rows, state.problem.logistic, 0.0
    for b in range(batch):
        other = b + below(state.random, X.n - b)
        rows[b], rows[other] = rows[other], rows[b]
    batch_residuals(state, model, batch)
    for b in range(batch):
        square += model.fit.residual[b] * model.fit.residual[b]
    draw_noise(state, model, square * X.n / batch / 2, 1.0)
    tau = 1 / model.noise
    for a in range(model.size):
        j, size = model.columns[a], state.options.step_size
        slab = slab_of(state, model, j)
        if size == 0:
            # A fraction of the inverse curvature, smaller where the minibatch adds more noise.
            size = min(0.1, (1.0 if logistic else 0.25) * batch / X.n)
            size /= X.squares[j] * (tau / 4 if logistic else tau) + slab
        slope = tau * batch_gradient(state, model, batch, j) - slab * model.theta[a]
        model.theta[a] += size * slope + sqrt(2 * size) * normal(state.random)
        if not abs(model.theta[a]) < 1e100:
            state.fault = DIVERGED
