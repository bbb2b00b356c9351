"""The logistic sampler's own moves.

Near the present fit, a linear model approximates the logistic one. It has the true gradient and a
curvature that is the same in every row, so the linear sampler's factor and cache serve it. What
that model proposes, the true likelihood then accepts or refuses: this is delayed acceptance
(Christen and Fox 2005).
"""

from math import sqrt

from numpy import ndarray

from sparse_sgld._numba import REORDER, jitable, jitable_with

from .factor import extend, factorise, log_bayes_factor, slab_of, solve_transposed, whiten
from .likelihood import copy_fit, evaluate, refresh
from .numerics import exp, log, normal, uniform
from .state import Data, Factor, Fit, Fits, Model, Work

# The approximation can be wrong by many nats about a strong column, so no refusal is quite final.
LEAST_LOG_CHANCE = -5.5


@jitable
def first_stage(log_ratio: float) -> float:
    """Return the logarithm of the chance that a move goes on to the true likelihood."""
    return max(min(log_ratio, 0.0), LEAST_LOG_CHANCE)


@jitable_with(forceinline=True)
def _starts(model: Model) -> range:
    """Return where each output's values start."""
    return range(0, model.outputs * model.stride, model.stride)


@jitable_with(fastmath=REORDER)
def _set_target(targets: ndarray, fits: Fits, factor: Factor, fit: Fit, curvature: float) -> None:
    """Approximate near `fit`, in the target that is not in use, and change over to that."""
    root, inverse, target = fits.X.root, 1 / curvature, 1 - factor.target
    for k in range(targets.shape[1]):
        eta, residual = fits.eta[fit.row, k * len(root) :], fits.residual[fit.row, k * len(root) :]
        own, total = targets[target, k], 0.0
        for i in range(len(root)):
            own[i] = value = eta[i] + residual[i] * inverse
            total += value * root[i]
        factor.target_totals[target, k] = total
    factor.target_versions[target] = max(factor.target_versions[0], factor.target_versions[1]) + 1
    factor.target = target


@jitable
def _whiten_first(data: Data, factor: Factor, model: Model, size: int) -> None:
    for a in range(size):
        whiten(data, factor, model, a)


@jitable_with(forceinline=True)
def prepare(
    data: Data, fits: Fits, factor: Factor, model: Model, power: float, curvature: float
) -> None:
    _set_target(data.targets, fits, factor, model.fit, curvature)
    factorise(data, factor, model, power * curvature)
    for first in _starts(model):
        for a in range(model.length):
            factor.position[first + a] = 0.0
            for b in range(a + 1):
                factor.position[first + b] += data.lower[a, b] * model.theta[first + a]


@jitable
def _gain(columns: ndarray, work: Work, model: Model, size: int, power: float) -> float:
    """Return how far the candidate's log posterior lies above the model's."""
    total = power * (work.candidate.log_likelihood - model.fit.log_likelihood)
    for first in _starts(model):
        for a in range(max(size, model.length)):
            new = work.theta[first + a] if a < size else 0.0
            old = model.theta[first + a] if a < model.length else 0.0
            total -= slab_of(columns, model, model.columns[a]) * (new * new - old * old) / 2
    return total


@jitable
def _try_proposal(
    data: Data, fits: Fits, factor: Factor, work: Work, model: Model, size: int, power: float
) -> float:
    """Make the candidate from the whitened proposal, approximate there, and return the gain."""
    for first in _starts(model):
        for a in range(first, first + size):
            work.theta[a] = work.proposal[a]
        solve_transposed(data.lower, size, work.theta[first:])
    refresh(fits, model, work.theta[:], size, work.candidate)
    _set_target(data.targets, fits, factor, work.candidate, factor.tau / power)
    _whiten_first(data, factor, model, size)
    return _gain(fits.X.columns, work, model, size, power)


@jitable
def _take_proposal(fits: Fits, factor: Factor, work: Work, model: Model, size: int) -> None:
    for first in _starts(model):
        for a in range(first, first + size):
            model.theta[a], factor.position[a] = work.theta[a], work.proposal[a]
    copy_fit(fits, work.candidate, model.fit)


@jitable
def confirm(
    data: Data, fits: Fits, factor: Factor, work: Work, model: Model, kept: int, added: int,
    prior: float, forward: float, power: float,
) -> bool:  # fmt: skip
    """Decide a jump whose `added` columns follow the `kept` ones in the factor.

    The kept columns hold their whitened position, so their coefficients make room for the others.
    `prior` is the log ratio of all but the likelihood, and `forward` the first stage's log chance.
    """
    size, log_ratio, scale = kept + added, prior - forward, sqrt(model.slab)
    for first in _starts(model):
        for a in range(first, first + kept):
            work.proposal[a] = factor.position[a]
        for a in range(kept, size):
            noise = normal(work)
            work.proposal[first + a] = factor.centre[first + a] + noise
            log_ratio += noise * noise / 2 + log(scale / data.lower[a, a])
    log_ratio += _try_proposal(data, fits, factor, work, model, size, power)

    back = -prior - log_bayes_factor(data.lower, factor, model, kept, size)
    extend(data, factor, model, kept, work.leaving[: model.length - kept])
    for first in _starts(model):
        for a in range(kept, model.length):
            miss = factor.position[first + a] - factor.centre[first + a]
            log_ratio -= miss * miss / 2 + log(scale / data.lower[a, a])
    back += log_bayes_factor(data.lower, factor, model, kept, model.length)
    log_ratio += first_stage(back)
    if log(uniform(work)) < log_ratio:
        extend(data, factor, model, kept, work.entering[:added])
        _take_proposal(fits, factor, work, model, size)
        return True
    factor.target = 1 - factor.target
    _whiten_first(data, factor, model, kept)
    return False


@jitable
def langevin(
    data: Data, fits: Fits, factor: Factor, work: Work, model: Model, power: float, step: float,
    may_climb: bool,
) -> float:  # fmt: skip
    """Move the share `step` of the way to the approximate mean, with noise that keeps its law.

    Return the chance of acceptance. Far from the mode, and the more so the more rows there are, a
    long step cannot be retraced and is refused. So early in the burn-in any gain `may_climb`.
    """
    proposal, variance, log_ratio = work.proposal, step * (2 - step), 0.0
    for first in _starts(model):
        for a in range(first, first + model.length):
            noise, position = normal(work), factor.position[a]
            proposal[a] = position + step * (factor.centre[a] - position) + sqrt(variance) * noise
            log_ratio += noise * noise / 2
    gain = _try_proposal(data, fits, factor, work, model, model.length, power)
    log_ratio += gain
    for first in _starts(model):
        for a in range(first, first + model.length):
            miss = factor.position[a] - proposal[a] - step * (factor.centre[a] - proposal[a])
            log_ratio -= miss * miss / (2 * variance)
    if may_climb:
        log_ratio = max(log_ratio, gain - model.length * model.outputs)
    chance = exp(min(log_ratio, 0.0)) if log_ratio == log_ratio else 0.0
    if uniform(work) < chance:
        _take_proposal(fits, factor, work, model, model.length)
    return chance


@jitable
def rescale(fits: Fits, factor: Factor, work: Work, model: Model, power: float) -> None:
    """Scale all coefficients together: where classes are far apart, the data say least of that."""
    count = model.length * model.outputs
    log_scale = 2 / sqrt(1 + 2 * count - power * model.fit.log_likelihood) * normal(work)
    scale, eta, scaled = exp(log_scale), fits.eta[model.fit.row], fits.eta[work.candidate.row]
    for first in _starts(model):
        for a in range(first, first + model.length):
            work.theta[a] = scale * model.theta[a]
    for i in range(len(eta)):
        scaled[i] = scale * eta[i]
    evaluate(fits, work.candidate)
    gain = _gain(fits.X.columns, work, model, model.length, power)
    if log(uniform(work)) < gain + count * log_scale:
        _take_proposal(fits, factor, work, model, model.length)
