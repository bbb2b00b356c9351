"""Algorithms 1, 2 and 3 as the paper prints them: refit, then screen J columns."""

import math

import numpy as np

from . import _refit
from ._cholesky import factorise
from ._columns import below, dot
from ._ladder import finish, fit_of, model_of
from ._model import copy_fit, refresh, shifted, switch_off, switch_on
from ._types import (
    GAUSSIAN,
    MALA,
    Design,
    Fit,
    Gram,
    Ladder,
    Model,
    Options,
    Problem,
    Record,
    Work,
    compiled,
)  # fmt: skip


@compiled
def _draw_screen(options: Options, work: Work) -> None:
    """Choose J distinct columns, with their noise.

    This comes first in an iteration and depends on the seed alone, which is what couples chains.
    """
    order, swaps = work.order, work.draws[2]
    for s in range(options.screen):
        other = s + below(len(order) - s)
        order[s], order[other], swaps[s] = order[other], order[s], other
        work.picks[s] = order[s]
        work.draws[0, s], work.draws[1, s] = (
            np.random.standard_normal(),
            np.random.logistic(0.0, 1.0),
        )
    for s in range(options.screen - 1, -1, -1):
        other = int(swaps[s])
        order[s], order[other] = order[other], order[s]


@compiled
def _candidate(
    problem: Problem, options: Options, model: Model, work: Work, s: int
) -> tuple[float, float]:
    """Return θⱼ of a screened column, and the gain in log-likelihood that it needs to be active."""
    j = work.picks[s]
    slab, spike = problem.precision[j], options.spike_precision
    if spike == 0:
        spike = problem.squares[j] / model.noise[0]
    active = model.place[j] >= 0
    theta = model.theta[model.place[j]] if active else work.draws[0, s] / math.sqrt(spike)
    threshold = math.log(spike / slab) / 2 - problem.log_odds
    return theta, threshold - (spike - slab) * theta**2 / 2 - work.draws[1, s]


@compiled
def _screen_exactly(
    X: Design, problem: Problem, options: Options, model: Model, fit: Fit, trial: Fit, work: Work
) -> None:
    """Algorithm 1: one Gibbs update after another."""
    tau = 1 / model.noise[0]
    for s in range(options.screen):
        j = work.picks[s]
        theta, needed = _candidate(problem, options, model, work, s)
        if model.place[j] >= 0:
            shifted(X, problem, fit, j, -theta, trial)
            if tau * (fit.totals[0] - trial.totals[0]) <= needed:
                switch_off(model, j)
                copy_fit(trial, fit)
        # The log-likelihood is concave, so θⱼGⱼ bounds the gain, and refuses most columns exactly.
        elif tau * theta * dot(X, j, fit.residual, fit.totals[1]) > needed:
            shifted(X, problem, fit, j, theta, trial)
            if tau * (trial.totals[0] - fit.totals[0]) > needed:
                switch_on(model, j, theta)
                copy_fit(trial, fit)


@compiled
def _screen_at_once(
    X: Design, problem: Problem, options: Options, model: Model, fit: Fit, work: Work
) -> None:
    """Algorithms 2 and 3: all J decisions from one gradient."""
    thetas, needs, held = work.draws[0], work.draws[1], False
    for s in range(options.screen):
        thetas[s], needs[s] = _candidate(problem, options, model, work, s)
        if options.holdout and model.place[work.picks[s]] >= 0:
            switch_off(model, work.picks[s])
            held = True
    if options.batch:
        _refit.batch_residuals(X, problem, model, work, options.batch, fit.residual)
    elif held:
        refresh(X, problem, model, fit)
    for s in range(options.screen):
        j = work.picks[s]
        if options.batch:
            gradient = _refit.batch_gradient(X, work, options.batch, j, fit.residual)
        else:
            gradient = dot(X, j, fit.residual, fit.totals[1])
        gain = thetas[s] * gradient / model.noise[0]
        keep = gain + (gain**2 / 2 if options.boost else 0.0) > needs[s]
        if keep and model.place[j] < 0:
            switch_on(model, j, thetas[s])
        elif not keep and model.place[j] >= 0:
            switch_off(model, j)


@compiled
def _step_on_minibatch(
    X: Design, problem: Problem, options: Options, model: Model, fit: Fit, work: Work, batch: int
) -> None:
    _refit.draw_batch(work, batch)
    _refit.batch_residuals(X, problem, model, work, batch, fit.residual)
    square = 0.0
    for b in range(batch):
        square += fit.residual[b] ** 2
    _refit.draw_noise(problem, model, square * X.n / batch / 2, 1.0)
    _refit.sgld(X, problem, model, work, batch, fit.residual, options.step_size)


@compiled
def advance(
    X: Design, problem: Problem, options: Options, gram: Gram, ladder: Ladder, work: Work,
    record: Record, first: int, last: int, seed: int,
) -> None:  # fmt: skip
    """Run iterations `first` to `last` − 1."""
    np.random.seed(seed)
    model, fit, trial = model_of(ladder, 0), fit_of(ladder, 0), fit_of(ladder, -1)
    for iteration in range(first, last):
        _draw_screen(options, work)
        tau = 1 / model.noise[0]
        if options.refit == GAUSSIAN:
            factorise(X, problem, gram, model, work, tau)
            _refit.draw_gaussian(model, work)
            refresh(X, problem, model, fit)
        elif options.refit == MALA:
            refresh(X, problem, model, fit)
            step = options.step_size or ladder.step_size[0] / (tau * X.n)
            chance = _refit.mala(X, problem, model, fit, trial, work, tau, step, False)
            if iteration < options.burn_in and model.size[0]:
                ladder.step_size[0] = _refit.adapted(ladder.step_size[0], chance, iteration)
        else:
            _step_on_minibatch(X, problem, options, model, fit, work, options.refit_batch)
            if not options.batch:
                refresh(X, problem, model, fit)
        if not options.batch:
            _refit.draw_noise(problem, model, -fit.totals[0], 1.0)
        if options.exact:
            _screen_exactly(X, problem, options, model, fit, trial, work)
        else:
            _screen_at_once(X, problem, options, model, fit, work)
        finish(problem, options, ladder, record, iteration)
