"""The likelihoods, and the draws of the noise and of the slab."""

from sparse_sgld._kernels.jit.doubles import exp, gamma, log
from sparse_sgld._kernels.jit.library import interleaved
from sparse_sgld._kernels.jit.structs import Longs, Reals, outlined
from sparse_sgld._rules.primitives import where

from .columns import add_column
from .records import Fit, Model, State


@outlined
def evaluate(state: State, fit: Fit) -> None:
    """Bring the rest of `fit` up to date with its `eta`."""
    y, root, value, residual_sum, curvature = state.problem.y, state.X.root, 0.0, 0.0, 0.0
    if state.problem.logistic:
        for i in interleaved(state.X.n):
            eta, weight = fit.eta[i] / root[i], root[i] * root[i]
            small = exp(max(-abs(eta), -100.0))
            likelier = 1 / (1 + small)
            error = y[i] - where(eta > 0, likelier, small * likelier)
            value += weight * (y[i] * eta - max(eta, 0.0) + log(likelier))
            residual_sum += weight * error
            curvature += weight * small * likelier * likelier
            fit.residual[i] = root[i] * error
    else:
        for i in interleaved(state.X.n):
            residual = y[i] - fit.eta[i]
            value -= residual * residual / 2
            residual_sum += residual * root[i]
            fit.residual[i] = residual
    fit.log_likelihood, fit.residual_sum = value, residual_sum
    fit.curvature = curvature / state.X.mass


@outlined
def refresh(state: State, columns: Longs, theta: Reals, size: int, fit: Fit) -> None:
    """Compute `fit` from some coefficients, in O(n·size)."""
    for i in range(state.X.n):
        fit.eta[i] = 0.0
    for a in range(size):
        add_column(state.X, columns[a], theta[a], fit.eta)
    evaluate(state, fit)


@outlined
def copy_fit(n: int, source: Fit, target: Fit) -> None:
    for i in range(n):
        target.eta[i], target.residual[i] = source.eta[i], source.residual[i]
    target.log_likelihood, target.residual_sum = source.log_likelihood, source.residual_sum
    target.curvature = source.curvature


def draw_noise(state: State, model: Model, half_rss: float, power: float) -> None:
    problem = state.problem
    if problem.noise == 0:
        precision = gamma(state.random, power * problem.freedom / 2)
        model.noise = (power * half_rss + problem.noise_rate) / precision


def draw_slab(state: State, model: Model) -> None:
    shape, rate = state.problem.slab_shape, state.problem.slab_rate
    if shape > 0:
        for a in range(model.size):
            if model.columns[a] != state.problem.intercept:
                shape += 0.5
                rate += model.theta[a] * model.theta[a] / 2
        model.slab = gamma(state.random, shape) / rate
