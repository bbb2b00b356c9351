"""The likelihoods, and the draws of the noise and of the slab."""

from numpy import ndarray

from sparse_sgld._numba import REORDER, jitable, jitable_with

from .columns import add_column
from .numerics import exp, gamma, log
from .state import Fit, Fits, Model, Settings, Work


@jitable_with(fastmath=REORDER)
def evaluate(fits: Fits, fit: Fit) -> None:
    """Bring the rest of `fit` up to date with its row of `eta`."""
    y, root, etas, residual = fits.y, fits.X.root, fits.eta[fit.row], fits.residual[fit.row]
    value, residual_sum, curvature = 0.0, 0.0, 0.0
    if fits.logistic:
        # Several loops, since the processor overlaps the iterations of short ones.
        for i in range(len(y)):
            residual[i] = exp(-min(abs(etas[i] / root[i]), 100.0))
        for i in range(len(y)):
            value -= root[i] * root[i] * log(1 + residual[i])
        for i in range(len(y)):
            eta, weight, small = etas[i], root[i] * root[i], residual[i]
            likelier = 1 / (1 + small)
            error = y[i] - (likelier if eta > 0 else small * likelier)
            value += root[i] * (y[i] * eta - (eta if eta > 0 else 0.0))
            residual_sum += weight * error
            curvature += weight * small * likelier * likelier
            residual[i] = root[i] * error
    else:
        for i in range(len(y)):
            residual[i] = error = y[i] - etas[i]
            value -= error * error / 2
            residual_sum += error * root[i]
    fit.log_likelihood, fit.residual_sum = value, residual_sum
    fit.curvature = curvature / fits.X.mass


@jitable
def refresh(fits: Fits, model: Model, theta: ndarray, fit: Fit) -> None:
    """Compute `fit` from coefficients for the model's first columns, in O(n·size)."""
    eta = fits.eta[fit.row]
    for i in range(len(eta)):
        eta[i] = 0.0
    for a in range(len(theta)):
        add_column(fits.X, model.columns[a], theta[a], eta)
    evaluate(fits, fit)


@jitable
def copy_fit(fits: Fits, source: Fit, target: Fit) -> None:
    for rows in (fits.eta, fits.residual):
        old, new = rows[source.row], rows[target.row]
        for i in range(len(old)):
            new[i] = old[i]
    target.log_likelihood, target.residual_sum = source.log_likelihood, source.residual_sum
    target.curvature = source.curvature


@jitable
def draw_noise(settings: Settings, work: Work, model: Model, half_rss: float, power: float) -> None:
    if settings.noise == 0:
        precision = gamma(work, power * settings.freedom / 2)
        model.noise = (power * half_rss + settings.noise_rate) / precision


@jitable
def draw_slab(settings: Settings, work: Work, model: Model) -> None:
    shape, rate = settings.slab_shape, settings.slab_rate
    if shape > 0:
        for a in range(model.length):
            if model.columns[a] != settings.intercept:
                shape += 0.5
                rate += model.theta[a] * model.theta[a] / 2
        model.slab = gamma(work, shape) / rate
