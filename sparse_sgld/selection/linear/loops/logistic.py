"""The logistic sampler's own moves.

Near the present fit, a linear model stands in for the logistic one. It has the true gradient and a
curvature that is the same in every row, so the linear sampler's factor and cache serve it. What
that model proposes, the true likelihood then accepts or refuses (Christen and Fox 2005).
"""

from sparse_sgld._kernels.jit.doubles import exp, log, normal, uniform
from sparse_sgld._kernels.jit.library import interleaved
from sparse_sgld._kernels.jit.structs import Reals, outlined
from sparse_sgld._rules.primitives import sqrt

from .factor import diagonal, extend, factorise, log_bayes_factor, slab_of, solve_transposed, whiten
from .likelihood import copy_fit, evaluate, refresh
from .records import Fit, Model, State

# The stand-in can be wrong by many nats about a strong column, so its refusal is never quite final.
LEAST_LOG_CHANCE = -5.5


def first_stage(log_ratio: float) -> float:
    """Return the logarithm of the chance that a move goes on to the true likelihood."""
    return max(min(log_ratio, 0.0), LEAST_LOG_CHANCE)


@outlined
def _aim(state: State, fit: Fit, curvature: float) -> None:
    target, root, inverse, total = state.target, state.X.root, 1 / curvature, 0.0
    for i in interleaved(state.X.n):
        value = fit.eta[i] + fit.residual[i] * inverse
        total += value * root[i]
        target.values[i] = value
    target.total = total
    target.version += 1


@outlined
def _aim_again(state: State, model: Model, size: int, fit: Fit, power: float) -> None:
    _aim(state, fit, state.factor.tau / power)
    for a in range(size):
        whiten(state, model, a)


def prepare(state: State, model: Model, power: float, curvature: float) -> None:
    factor = state.factor
    _aim(state, model.fit, curvature)
    factorise(state, model, power * curvature)
    for a in range(model.size):
        factor.position[a] = 0.0
        for b in range(a + 1):
            factor.position[b] += factor.lower[a * factor.stride + b] * model.theta[a]


@outlined
def _log_joint(
    state: State, model: Model, theta: Reals, size: int, fit: Fit, power: float
) -> float:
    total = power * fit.log_likelihood
    for a in range(size):
        total -= slab_of(state, model, model.columns[a]) * theta[a] * theta[a] / 2
    return total


@outlined
def _try_proposal(state: State, model: Model, size: int, power: float) -> float:
    """Turn the whitened proposal into coefficients and a fit, aim at it, and return the gain."""
    work = state.work
    for a in range(size):
        work.theta[a] = work.proposal[a]
    solve_transposed(state.factor, size, work.theta)
    refresh(state, model.columns, work.theta, size, work.trial)
    _aim_again(state, model, size, work.trial, power)
    after = _log_joint(state, model, work.theta, size, work.trial, power)
    return after - _log_joint(state, model, model.theta, model.size, model.fit, power)


def _take_proposal(state: State, model: Model, size: int) -> None:
    for a in range(size):
        model.theta[a], state.factor.position[a] = state.work.theta[a], state.work.proposal[a]
    copy_fit(state.X.n, state.work.trial, model.fit)


@outlined
def confirm(
    state: State, model: Model, kept: int, added: int, prior: float, forward: float, power: float
) -> bool:
    """Decide a jump whose `added` columns follow the `kept` ones in the factor.

    The kept columns hold their whitened position, so their coefficients make room for the others.
    `prior` is the log ratio of all but the likelihood, and `forward` the first stage's log chance.
    """
    factor, work, size = state.factor, state.work, kept + added
    log_ratio, scale = prior - forward, sqrt(model.slab)
    for a in range(kept):
        work.proposal[a] = factor.position[a]
    for a in range(kept, size):
        noise = normal(state.random)
        work.proposal[a] = factor.mean[a] + noise
        log_ratio += noise * noise / 2 + log(scale / diagonal(factor, a))
    log_ratio += _try_proposal(state, model, size, power)

    back = -prior - log_bayes_factor(factor, model.slab, kept, size)
    for a in range(kept, model.size):
        extend(state, model, a, work.leaving[a - kept])
        miss = factor.position[a] - factor.mean[a]
        log_ratio -= miss * miss / 2 + log(scale / diagonal(factor, a))
    log_ratio += first_stage(back + log_bayes_factor(factor, model.slab, kept, model.size))
    if log(uniform(state.random)) < log_ratio:
        for a in range(kept, size):
            extend(state, model, a, work.entering[a - kept])
        _take_proposal(state, model, size)
        return True
    _aim_again(state, model, kept, model.fit, power)
    return False


def langevin(state: State, model: Model, power: float, step: float, may_climb: bool) -> float:
    """Move the share `step` of the way to the stand-in's mean, with noise that keeps its posterior.

    Return the chance of acceptance. Far from the mode, and the more so the more rows there are, a
    long step cannot be retraced and is refused. So early in the burn-in any gain `may_climb`.
    """
    factor, proposal, variance, log_ratio = (
        state.factor,
        state.work.proposal,
        step * (2 - step),
        0.0,
    )
    for a in range(model.size):
        noise, position = normal(state.random), factor.position[a]
        proposal[a] = position + step * (factor.mean[a] - position) + sqrt(variance) * noise
        log_ratio += noise * noise / 2
    gain = _try_proposal(state, model, model.size, power)
    log_ratio += gain
    for a in range(model.size):
        miss = factor.position[a] - proposal[a] - step * (factor.mean[a] - proposal[a])
        log_ratio -= miss * miss / (2 * variance)
    if may_climb:
        log_ratio = max(log_ratio, gain - model.size)
    chance = exp(min(log_ratio, 0.0)) if log_ratio == log_ratio else 0.0
    if uniform(state.random) < chance:
        _take_proposal(state, model, model.size)
    return chance


def stretch(state: State, model: Model, power: float) -> None:
    """Scale all coefficients together: where classes are far apart, the data say least of that."""
    work, fit = state.work, model.fit
    spread = 2 / sqrt(1 + 2 * model.size - power * fit.log_likelihood)
    log_scale = spread * normal(state.random)
    scale = exp(log_scale)
    for a in range(model.size):
        work.theta[a] = scale * model.theta[a]
    for i in range(state.X.n):
        work.trial.eta[i] = scale * fit.eta[i]
    evaluate(state, work.trial)
    gain = _log_joint(state, model, work.theta, model.size, work.trial, power)
    gain -= _log_joint(state, model, model.theta, model.size, fit, power)
    if log(uniform(state.random)) < gain + model.size * log_scale:
        _take_proposal(state, model, model.size)
