"""Algorithms 1, 2 and 3 as the paper prints them: refit, then screen J columns."""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from sparse_sgld._numba import compiled, jitable
from sparse_sgld.selection.linear.problem import GAUSSIAN, MALA, MAX_MODEL_SIZE, SGLD

from .columns import add_column, dot
from .exact import adapted
from .factor import draw_gaussian, factorise
from .likelihood import copy_fit, draw_noise, evaluate, refresh
from .numerics import below, log, normal, uniform
from .refit import batch_gradient, batch_residuals, mala, sgld
from .state import TOO_LARGE, Fits, Model, Output, Settings, State, Switches, Work
from .tempering import keep

# A screened column, the value at which it is judged, the gain in log-likelihood that it needs,
# and the swap that drew it.
PICK = np.dtype((np.record, [("column", "i8"), ("theta", "f8"), ("needs", "f8"), ("swap", "i8")]))


class Screen(NamedTuple):
    """The columns that an iteration screens, and its minibatch."""

    picks: ndarray  # PICK
    order: ndarray  # a permutation of the switches
    rows: ndarray  # a permutation of the rows, which starts with the minibatch


@jitable
def _switch_on(work: Work, model: Model, places: ndarray, j: int, theta: float) -> None:
    if model.length == MAX_MODEL_SIZE:
        work.fault = TOO_LARGE
    else:
        model.columns[model.length], model.theta[model.length], places[j] = j, theta, model.length
        model.length += 1


@jitable
def _switch_off(model: Model, places: ndarray, j: int) -> None:
    model.length -= 1
    for a in range(places[j], model.length):
        model.columns[a], model.theta[a] = model.columns[a + 1], model.theta[a + 1]
        places[model.columns[a]] = a
    places[j] = -1


@jitable
def _gain(fits: Fits, work: Work, model: Model, j: int, amount: float) -> float:
    """Fit the candidate with `amount` more of column j, and return its gain in log-likelihood."""
    copy_fit(fits, model.fit, work.candidate)
    add_column(fits.X, j, amount, fits.eta[work.candidate.row])
    evaluate(fits, work.candidate)
    return (work.candidate.log_likelihood - model.fit.log_likelihood) / model.noise


@jitable
def _draw_screen(members: ndarray, work: Work, screen: Screen) -> None:
    """Choose J distinct columns, with their noise.

    This comes first in an iteration and depends on the seed alone, which is what couples chains.
    """
    picks, order = screen.picks, screen.order
    for s, pick in enumerate(picks):
        pick.swap = s + below(work, len(order) - s)
        order[s], order[pick.swap] = order[pick.swap], order[s]
        coin = uniform(work)
        pick.column, pick.theta = members[order[s]], normal(work)
        pick.needs = log(coin / (1 - coin))
    for s in range(len(picks) - 1, -1, -1):
        order[s], order[picks[s].swap] = order[picks[s].swap], order[s]


@jitable
def _set_candidates(
    settings: Settings, columns: ndarray, switches: Switches, model: Model, picks: ndarray
) -> None:
    """Write θⱼ of each screened column, and the gain in log-likelihood that it needs."""
    for pick in picks:
        given, place = settings.spike_precision, switches.place[0, pick.column]
        spike = given if given else columns[pick.column].square / model.noise
        pick.theta = model.theta[place] if place >= 0 else pick.theta / sqrt(spike)
        log_odds = switches.table[1].log_prior - switches.table[0].log_prior
        pick.needs += log(spike / model.slab) / 2 - log_odds
        pick.needs -= (spike - model.slab) * pick.theta * pick.theta / 2


@jitable
def _screen_exactly(fits: Fits, work: Work, model: Model, places: ndarray, picks: ndarray) -> None:
    """Algorithm 1: one Gibbs update after another."""
    fit = model.fit
    for pick in picks:
        j, theta, needed = pick.column, pick.theta, pick.needs
        if places[j] >= 0:
            if -_gain(fits, work, model, j, -theta) <= needed:
                _switch_off(model, places, j)
                copy_fit(fits, work.candidate, fit)
        else:
            # By concavity θⱼGⱼ bounds the gain, and so refuses most columns exactly.
            bound = theta * dot(fits.X, j, fits.residual[fit.row], fit.residual_sum) / model.noise
            if bound > needed and _gain(fits, work, model, j, theta) > needed:
                _switch_on(work, model, places, j, theta)
                copy_fit(fits, work.candidate, fit)


@jitable
def _screen_at_once(
    fits: Fits, settings: Settings, work: Work, model: Model, places: ndarray, screen: Screen
) -> None:
    """Algorithms 2 and 3: all J decisions from one gradient."""
    fit, batch, held_out = model.fit, screen.rows[: settings.batch], False
    for pick in screen.picks:
        if settings.holdout and places[pick.column] >= 0:
            _switch_off(model, places, pick.column)
            held_out = True
    if settings.batch:
        batch_residuals(fits, model, batch)
    elif held_out:
        refresh(fits, model, model.theta[:], model.length, fit)
    for pick in screen.picks:
        j = pick.column
        if settings.batch:
            gradient = batch_gradient(fits, model, batch, j)
        else:
            gradient = dot(fits.X, j, fits.residual[fit.row], fit.residual_sum)
        gain = pick.theta * gradient / model.noise
        is_kept = gain + (gain * gain / 2 if settings.boost else 0.0) > pick.needs
        if is_kept and places[j] < 0:
            _switch_on(work, model, places, j, pick.theta)
        elif not is_kept and places[j] >= 0:
            _switch_off(model, places, j)


@compiled
def advance(
    state: State, fits: Fits, screen: Screen, output: Output, first: int, last: int
) -> None:
    """Run iterations `first` to `last` − 1."""
    data, switches, rungs, models, settings, factor, work, _ = state
    model, rung, places = models[0], rungs[0], switches.place[0]
    for iteration in range(first, last):
        if work.fault:
            return
        _draw_screen(switches.members, work, screen)

        if settings.refit == GAUSSIAN:
            factorise(data, factor, model, 1 / model.noise)
            draw_gaussian(data, factor, work, model, settings.response_square)
        elif settings.refit == SGLD:
            sgld(fits, settings, work, model, screen.rows)
        if not settings.batch:
            refresh(fits, model, model.theta[:], model.length, model.fit)
            if settings.refit == MALA:
                step = settings.step_size or rung.step_size * model.noise / len(fits.y)
                chance = mala(fits, work, model, step)
                if iteration < settings.burn_in and model.length:
                    rung.step_size = adapted(rung.step_size, chance, iteration)
            draw_noise(settings, work, model, -model.fit.log_likelihood, 1.0)

        _set_candidates(settings, fits.X.columns, switches, model, screen.picks)
        if settings.exact:
            _screen_exactly(fits, work, model, places, screen.picks)
        else:
            _screen_at_once(fits, settings, work, model, places, screen)
        keep(settings, fits.X.columns, switches, model, output, iteration)
