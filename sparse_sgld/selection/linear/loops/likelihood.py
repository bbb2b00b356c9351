"""The likelihoods, and the draws of the noise and of the slab."""

from numpy import ndarray

from sparse_sgld._numba import REORDER, jitable, jitable_with

from .columns import add_columns
from .numerics import exp, gamma, log
from .state import Fit, Fits, Model, Settings, Work

FACTORS = 512  # of at most 2, whose product cannot overflow


@jitable_with(fastmath=REORDER)
def _evaluate_classes(fits: Fits, etas: ndarray, residual: ndarray) -> tuple[float, float]:
    """Write the residuals of a softmax. Return its log-likelihood, and its curvatures' sum."""
    y, root, logits, contrasts = fits.y, fits.X.root, fits.logits, fits.contrasts
    (classes, outputs), n, value, curvature = contrasts.shape, len(y), 0.0, 0.0
    largest, total = logits[classes], logits[classes + 1]
    largest.fill(-1e300)
    total.fill(0)
    for c in range(classes):
        own = logits[c]
        own.fill(0)
        for k in range(outputs):
            amount, eta = contrasts[c, k], etas[k * n :]
            for i in range(n if amount else 0):
                own[i] += amount * eta[i]
        for i in range(n):
            own[i] /= root[i]
            largest[i] = own[i] if own[i] > largest[i] else largest[i]
    for i in range(n):
        value += root[i] * root[i] * (logits[int(y[i]), i] - largest[i])
    for c in range(classes):
        own = logits[c]
        for i in range(n):
            own[i] = exp(own[i] - largest[i])
            total[i] += own[i]
    for i in range(n):
        value -= root[i] * root[i] * log(total[i])
    residual.fill(0)
    for c in range(classes):
        own = logits[c]
        for i in range(n):
            probability = own[i] / total[i]
            curvature += root[i] * root[i] * probability * (1 - probability)
            own[i] = root[i] * ((1.0 if y[i] == c else 0.0) - probability)
        for k in range(outputs):
            amount, errors = contrasts[c, k], residual[k * n :]
            for i in range(n if amount else 0):
                errors[i] += amount * own[i]
    return value, curvature / (2 * outputs)


@jitable_with(fastmath=REORDER)
def _sum_of_log1p(values: ndarray, root: ndarray, is_weighted: bool) -> float:
    """Return Σ root²·log(1 + value), for values up to 1. Without weights, few logarithms do."""
    total = 0.0
    for i in range(len(values) * is_weighted):
        total += root[i] * root[i] * log(1 + values[i])
    for first in range(0, len(values) * (not is_weighted), FACTORS):
        product, some = 1.0, values[first : first + FACTORS]
        for i in range(len(some)):
            product *= 1 + some[i]
        total += log(product)
    return total


@jitable_with(fastmath=REORDER)
def evaluate(fits: Fits, fit: Fit) -> None:
    """Bring the rest of `fit` up to date with its row of `eta`."""
    y, root, etas, residual = fits.y, fits.X.root, fits.eta[fit.row], fits.residual[fit.row]
    value, residual_sum, curvature = 0.0, 0.0, 0.0
    if len(fits.contrasts):
        value, curvature = _evaluate_classes(fits, etas, residual)
    elif fits.logistic:
        # Several loops, since the processor overlaps the iterations of short ones.
        for i in range(len(y)):
            residual[i] = exp(-min(abs(etas[i] / root[i]), 100.0))
        value = -_sum_of_log1p(residual, root, fits.is_weighted)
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
def refresh(fits: Fits, model: Model, theta: ndarray, size: int, fit: Fit) -> None:
    """Compute `fit` from coefficients for the model's first `size` columns, in O(n·size)."""
    eta = fits.eta[fit.row]
    for i in range(len(eta)):
        eta[i] = 0.0
    for k in range(model.outputs):
        add_columns(fits.X, model.columns[:size], theta[k * model.stride :], eta[k * len(fits.y) :])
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
def draw_slab(settings: Settings, columns: ndarray, work: Work, model: Model) -> None:
    shape, rate = settings.slab_shape, settings.slab_rate
    if shape > 0:
        for a in range(model.length):
            for k in range(0 if columns[model.columns[a]].precision > 0 else model.outputs):
                theta = model.theta[k * model.stride + a]
                shape, rate = shape + 0.5, rate + theta * theta / 2
        model.slab = gamma(work, shape) / rate
