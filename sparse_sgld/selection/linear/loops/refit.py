"""The paper's updates of the active coefficients."""

from math import sqrt

from numpy import ndarray

from sparse_sgld._numba import jitable

from .columns import dot, entry
from .factor import slab_of
from .likelihood import copy_fit, draw_noise, refresh
from .numerics import below, exp, normal, uniform
from .state import DIVERGED, Fit, Fits, Model, Settings, Work


@jitable
def _slope(fits: Fits, model: Model, theta: ndarray, fit: Fit, out: ndarray) -> float:
    """Write the gradient of the log posterior, and return its value."""
    value = fit.log_likelihood / model.noise
    for a in range(model.length):
        j = model.columns[a]
        pull = slab_of(fits.X.columns, model, j) * theta[a]
        out[a] = dot(fits.X, j, fits.residual[fit.row], fit.residual_sum) / model.noise - pull
        value -= pull * theta[a] / 2
    return value


@jitable
def mala(fits: Fits, work: Work, model: Model, step: float) -> float:
    """Take a Metropolis-adjusted Langevin step, and return its chance of acceptance."""
    slope, theta = work.spare[:], work.theta[: model.length]
    log_ratio = -_slope(fits, model, model.theta[:], model.fit, slope)
    for a in range(model.length):
        noise = normal(work)
        theta[a] = model.theta[a] + step * slope[a] + sqrt(2 * step) * noise
        log_ratio += noise * noise / 2
    refresh(fits, model, theta, model.length, work.candidate)
    log_ratio += _slope(fits, model, theta, work.candidate, slope)
    for a in range(model.length):
        miss = model.theta[a] - theta[a] - step * slope[a]
        log_ratio -= miss * miss / (4 * step)
    chance = exp(min(log_ratio, 0.0)) if log_ratio == log_ratio else 0.0
    if uniform(work) < chance:
        copy_fit(fits, work.candidate, model.fit)
        for a in range(model.length):
            model.theta[a] = theta[a]
    return chance


@jitable
def batch_residuals(fits: Fits, model: Model, batch: ndarray) -> None:
    """Write the residuals of the rows in `batch` at the start of the fit's, in O(B·active)."""
    out = fits.residual[model.fit.row]
    for b in range(len(batch)):
        out[b] = 0.0
    for a in range(model.length):
        for b in range(len(batch)):
            out[b] += model.theta[a] * entry(fits.X, batch[b], model.columns[a])
    for b in range(len(batch)):
        out[b] = fits.y[batch[b]] - (1 / (1 + exp(-out[b])) if fits.logistic else out[b])


@jitable
def batch_gradient(fits: Fits, model: Model, batch: ndarray, j: int) -> float:
    """Return Ĝⱼ at σ = 1."""
    result, residual = 0.0, fits.residual[model.fit.row]
    for b in range(len(batch)):
        result += entry(fits.X, batch[b], j) * residual[b]
    return result * len(fits.y) / len(batch)


@jitable
def sgld(fits: Fits, settings: Settings, work: Work, model: Model, rows: ndarray) -> None:
    """Shuffle a minibatch to the start of `rows`, and take the paper's unadjusted step on it."""
    batch, share, square = rows[: settings.refit_batch], settings.refit_batch / len(rows), 0.0
    for b in range(len(batch)):
        other = b + below(work, len(rows) - b)
        rows[b], rows[other] = rows[other], rows[b]
    batch_residuals(fits, model, batch)
    for residual in fits.residual[model.fit.row][: len(batch)]:
        square += residual * residual
    draw_noise(settings, work, model, square / share / 2, 1.0)
    tau = 1 / model.noise
    for a in range(model.length):
        j, size = model.columns[a], settings.step_size
        slab = slab_of(fits.X.columns, model, j)
        if size == 0:
            # A fraction of the inverse curvature, smaller where the minibatch adds more noise.
            size = min(0.1, (1.0 if fits.logistic else 0.25) * share)
            size /= fits.X.columns[j].square * (tau / 4 if fits.logistic else tau) + slab
        slope = tau * batch_gradient(fits, model, batch, j) - slab * model.theta[a]
        model.theta[a] += size * slope + sqrt(2 * size) * normal(work)
        if not abs(model.theta[a]) < 1e100:
            work.fault = DIVERGED
