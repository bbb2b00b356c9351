"""Algorithms 1, 2 and 3 as the paper prints them: refit, then screen J columns."""

from sparse_sgld._kernels.jit.doubles import below, log, normal, uniform
from sparse_sgld._kernels.jit.library import struct_at
from sparse_sgld._kernels.jit.structs import outlined
from sparse_sgld._rules.primitives import sqrt

from .columns import add_column, dot
from .exact import adapted
from .factor import draw_gaussian, factorise
from .ladder import finish, model_on
from .likelihood import copy_fit, draw_noise, evaluate, refresh
from .records import GAUSSIAN, MALA, MAX_MODEL_SIZE, TOO_LARGE, Model, State
from .refit import batch_gradient, batch_residuals, mala, sgld


def _switch_on(state: State, model: Model, j: int, theta: float) -> None:
    if model.size == MAX_MODEL_SIZE:
        state.fault = TOO_LARGE
    else:
        model.columns[model.size], model.theta[model.size], model.place[j] = j, theta, model.size
        model.size += 1


@outlined
def _switch_off(model: Model, j: int) -> None:
    model.size -= 1
    for a in range(model.place[j], model.size):
        model.columns[a], model.theta[a] = model.columns[a + 1], model.theta[a + 1]
        model.place[model.columns[a]] = a
    model.place[j] = -1


def _refresh(state: State, model: Model) -> None:
    refresh(state, model.columns, model.theta, model.size, model.fit)


@outlined
def _gain(state: State, model: Model, j: int, amount: float) -> float:
    """Return the gain in log-likelihood from `amount` more of column j, whose fit is the trial."""
    trial = state.work.trial
    copy_fit(state.X.n, model.fit, trial)
    add_column(state.X, j, amount, trial.eta)
    evaluate(state, trial)
    return (trial.log_likelihood - model.fit.log_likelihood) / model.noise


def _draw_screen(state: State) -> None:
    """Choose J distinct columns, with their noise.

    This comes first in an iteration and depends on the seed alone, which is what couples chains.
    """
    work, order = state.work, state.work.order
    for s in range(state.options.screen):
        other = work.swaps[s] = s + below(state.random, state.problem.switches - s)
        order[s], order[other] = order[other], order[s]
        coin = uniform(state.random)
        work.picks[s], work.spikes[s] = state.problem.members[order[s]], normal(state.random)
        work.needs[s] = log(coin / (1 - coin))
    for s in range(state.options.screen - 1, -1, -1):
        order[s], order[work.swaps[s]] = order[work.swaps[s]], order[s]


def _set_candidates(state: State, model: Model) -> None:
    """Write θⱼ of each screened column, and the gain in log-likelihood that it needs."""
    work, given = state.work, state.options.spike_precision
    for s in range(state.options.screen):
        j = work.picks[s]
        spike = given if given else state.X.squares[j] / model.noise
        theta = model.theta[model.place[j]] if model.place[j] >= 0 else work.spikes[s] / sqrt(spike)
        threshold = log(spike / model.slab) / 2 - (state.log_prior[1] - state.log_prior[0])
        work.spikes[s] = theta
        work.needs[s] += threshold - (spike - model.slab) * theta * theta / 2


def _screen_exactly(state: State, model: Model) -> None:
    """Algorithm 1: one Gibbs update after another."""
    work, fit = state.work, model.fit
    for s in range(state.options.screen):
        j, theta, needed = work.picks[s], work.spikes[s], work.needs[s]
        if model.place[j] >= 0:
            if -_gain(state, model, j, -theta) <= needed:
                _switch_off(model, j)
                copy_fit(state.X.n, work.trial, fit)
        else:
            # By concavity θⱼGⱼ bounds the gain, and so refuses most columns exactly.
            bound = theta * dot(state.X, j, fit.residual, fit.residual_sum) / model.noise
            if bound > needed and _gain(state, model, j, theta) > needed:
                _switch_on(state, model, j, theta)
                copy_fit(state.X.n, work.trial, fit)


def _screen_at_once(state: State, model: Model) -> None:
    """Algorithms 2 and 3: all J decisions from one gradient."""
    work, options, fit, held = state.work, state.options, model.fit, False
    for s in range(options.screen):
        if options.holdout and model.place[work.picks[s]] >= 0:
            _switch_off(model, work.picks[s])
            held = True
    if options.batch:
        batch_residuals(state, model, options.batch)
    elif held:
        _refresh(state, model)
    for s in range(options.screen):
        j = work.picks[s]
        if options.batch:
            gradient = batch_gradient(state, model, options.batch, j)
        else:
            gradient = dot(state.X, j, fit.residual, fit.residual_sum)
        gain = work.spikes[s] * gradient / model.noise
        keep = gain + (gain * gain / 2 if options.boost else 0.0) > work.needs[s]
        if keep and model.place[j] < 0:
            _switch_on(state, model, j, work.spikes[s])
        elif not keep and model.place[j] >= 0:
            _switch_off(model, j)


def _refit(state: State, model: Model, iteration: int) -> None:
    options, steps = state.options, state.ladder.step_size
    if options.refit == GAUSSIAN:
        factorise(state, model, 1 / model.noise)
        draw_gaussian(state, model)
        _refresh(state, model)
    elif options.refit == MALA:
        _refresh(state, model)
        step = options.step_size if options.step_size else steps[0] * model.noise / state.X.n
        chance = mala(state, model, step)
        if iteration < options.burn_in and model.size:
            steps[0] = adapted(steps[0], chance, iteration)
    else:
        sgld(state, model, options.refit_batch)
        if not options.batch:
            _refresh(state, model)
    if not options.batch:
        draw_noise(state, model, -model.fit.log_likelihood, 1.0)


def advance(address: int, first: int, last: int) -> None:
    """Run iterations `first` to `last` − 1."""
    state = struct_at(address, State)
    model = model_on(state, 0)
    for iteration in range(first, last):
        if not state.fault:
            _draw_screen(state)
            _refit(state, model, iteration)
            _set_candidates(state, model)
            if state.options.exact:
                _screen_exactly(state, model)
            else:
                _screen_at_once(state, model)
            finish(state, iteration)
