"""The default logistic sampler: reversible jumps, whose coefficient comes from a Newton step."""

import math

import numpy as np

from ._cholesky import factorise
from ._columns import add_column, below, dot, inner_product, weighted_square
from ._ladder import finish, fit_of, model_of
from ._model import copy_fit, evaluate, propose_swap, refresh, shifted, switch_off, switch_on
from ._refit import adapted, mala
from ._types import Design, Fit, Gram, Ladder, Model, Options, Problem, Record, Work, compiled


@compiled
def _newton(
    X: Design, problem: Problem, fit: Fit, j: int, theta: float, power: float
) -> tuple[float, float, float]:
    """Return the mean and precision of a proposal for θⱼ, now `theta`, and the gradient."""
    gradient = power * dot(X, j, fit.residual, fit.totals[1])
    precision = power * weighted_square(X, j, fit.weight, fit.totals[2]) + problem.precision[j]
    return theta + (gradient - problem.precision[j] * theta) / precision, precision, gradient


@compiled
def _prior_over_proposal(slab: float, theta: float, mean: float, precision: float) -> float:
    return (math.log(slab / precision) - slab * theta**2 + precision * (theta - mean) ** 2) / 2


@compiled
def _flip(
    X: Design, problem: Problem, model: Model, fit: Fit, trial: Fit, j: int, power: float
) -> None:
    """Propose to switch column j on if it is off, and off if it is on."""
    slab, bar = problem.precision[j], math.log(np.random.random())
    if model.place[j] >= 0:
        theta = model.theta[model.place[j]]
        shifted(X, problem, fit, j, -theta, trial)
        mean, precision, _ = _newton(X, problem, trial, j, 0.0, power)
        worth = problem.log_odds + _prior_over_proposal(slab, theta, mean, precision)
        if bar < power * (trial.totals[0] - fit.totals[0]) - worth:
            switch_off(model, j)
            copy_fit(trial, fit)
        return
    mean, precision, gradient = _newton(X, problem, fit, j, 0.0, power)
    theta = mean + np.random.standard_normal() / math.sqrt(precision)
    worth = problem.log_odds + _prior_over_proposal(slab, theta, mean, precision)
    # The log-likelihood is concave, so θⱼGⱼ bounds the gain, and refuses most columns exactly.
    if bar < theta * gradient + worth:
        shifted(X, problem, fit, j, theta, trial)
        if bar < power * (trial.totals[0] - fit.totals[0]) + worth:
            switch_on(model, j, theta)
            copy_fit(trial, fit)


@compiled
def _swap(
    X: Design, problem: Problem, gram: Gram, model: Model, fit: Fit, trial: Fit, back: Fit,
    work: Work, power: float,
) -> None:  # fmt: skip
    """Propose to replace a column. Newton's step starts from the coefficient that mimics it."""
    old, new = propose_swap(X, problem, gram, model, work)
    if old < 0:
        return
    product, theta_old = inner_product(X, gram, old, new), model.theta[model.place[old]]

    guess = theta_old * product / problem.squares[new]
    _exchange(X, problem, fit, old, theta_old, new, guess, trial)
    mean, precision, _ = _newton(X, problem, trial, new, guess, power)
    theta = mean + np.random.standard_normal() / math.sqrt(precision)
    shifted(X, problem, trial, new, theta - guess, trial)
    log_ratio = power * (trial.totals[0] - fit.totals[0])
    log_ratio += _prior_over_proposal(problem.precision[new], theta, mean, precision)

    guess = theta * product / problem.squares[old]
    shifted(X, problem, fit, old, guess - theta_old, back)
    mean, precision, _ = _newton(X, problem, back, old, guess, power)
    log_ratio -= _prior_over_proposal(problem.precision[old], theta_old, mean, precision)
    if math.log(np.random.random()) < log_ratio:
        switch_off(model, old)
        switch_on(model, new, theta)
        copy_fit(trial, fit)


@compiled
def _exchange(
    X: Design,
    problem: Problem,
    fit: Fit,
    old: int,
    theta_old: float,
    new: int,
    theta: float,
    out: Fit,
) -> None:
    copy_fit(fit, out)
    add_column(X, old, -theta_old, out.eta)
    add_column(X, new, theta, out.eta)
    evaluate(problem, out)


@compiled
def advance(
    X: Design, problem: Problem, options: Options, gram: Gram, ladder: Ladder, work: Work,
    record: Record, first: int, last: int, seed: int,
) -> None:  # fmt: skip
    """Run iterations `first` to `last` − 1."""
    np.random.seed(seed)
    trial, back = fit_of(ladder, -1), fit_of(ladder, -2)
    for copy in range(len(ladder.power)):
        refresh(X, problem, model_of(ladder, copy), fit_of(ladder, copy))
    for iteration in range(first, last):
        for rung in range(len(ladder.power)):
            copy, power, step = ladder.copy[rung], ladder.power[rung], ladder.step_size[rung]
            model, fit = model_of(ladder, copy), fit_of(ladder, copy)
            for _ in range(options.screen):
                j = problem.candidates[below(len(problem.candidates))]
                _flip(X, problem, model, fit, trial, j, power)
                _swap(X, problem, gram, model, fit, trial, back, work, power)
            # XᵀX/4 bounds the curvature and does not depend on θ, so it may whiten MALA.
            factorise(X, problem, gram, model, work, power / 4)
            chance = mala(X, problem, model, fit, trial, work, power, step, True)
            if iteration < options.burn_in and model.size[0]:
                ladder.step_size[rung] = adapted(step, chance, iteration)
        finish(problem, options, ladder, record, iteration)
