"""The default linear sampler: switches are drawn with the coefficients integrated out."""

import math

import numpy as np

from ._cholesky import delete, extend, factorise
from ._columns import below, inner_products
from ._ladder import finish, model_of
from ._model import propose_swap, switch_off, switch_on
from ._refit import draw_gaussian, draw_noise
from ._types import Design, Gram, Ladder, Model, Options, Problem, Record, Work, compiled


@compiled
def _take_out(model: Model, work: Work, j: int) -> None:
    delete(work, model.size[0], model.place[j])
    switch_off(model, j)


@compiled
def _flip(
    X: Design, problem: Problem, gram: Gram, model: Model, work: Work, j: int, tau: float
) -> float:
    """Draw δⱼ given the other switches, and return its probability."""
    if model.place[j] >= 0:
        _take_out(model, work, j)
    log_odds = problem.log_odds + extend(X, problem, gram, model, work, model.size[0], j, tau)
    chance = 1 / (1 + math.exp(-log_odds))
    if np.random.random() < chance:
        switch_on(model, j, 0.0)
    return chance


@compiled
def _swap(X: Design, problem: Problem, gram: Gram, model: Model, work: Work, tau: float) -> None:
    old, new = propose_swap(X, problem, gram, model, work)
    if old < 0:
        return
    _take_out(model, work, old)
    size = model.size[0]
    log_ratio = -extend(X, problem, gram, model, work, size, old, tau)
    log_ratio += extend(X, problem, gram, model, work, size, new, tau)
    if math.log(np.random.random()) >= log_ratio:
        new = old
        extend(X, problem, gram, model, work, size, old, tau)
    switch_on(model, new, 0.0)


@compiled
def _half_rss(X: Design, problem: Problem, gram: Gram, model: Model, work: Work) -> float:
    """Return half the residual sum of squares, without a pass over the rows."""
    result, products = problem.response_square / 2, work.vectors[1]
    for a in range(model.size[0]):
        j, theta = model.columns[a], model.theta[a]
        inner_products(X, gram, model.columns, a, j, products)
        result += theta * (theta * problem.squares[j] / 2 - problem.response[j])
        for b in range(a):
            result += theta * model.theta[b] * products[b]
    return max(result, 0.0)


@compiled
def advance(
    X: Design, problem: Problem, options: Options, gram: Gram, ladder: Ladder, work: Work,
    record: Record, first: int, last: int, seed: int,
) -> None:  # fmt: skip
    """Run iterations `first` to `last` − 1."""
    np.random.seed(seed)
    for iteration in range(first, last):
        for rung in range(len(ladder.power)):
            copy, power = ladder.copy[rung], ladder.power[rung]
            model = model_of(ladder, copy)
            noise = model.noise[0]
            if iteration < options.burn_in // 2:
                # While signals are missing, a small given σ² would let in any column at all.
                noise = max(noise, -2 * ladder.totals[copy, 0] / problem.freedom)
            tau = power / noise
            factorise(X, problem, gram, model, work, tau)
            for _ in range(options.screen):
                j = problem.candidates[below(len(problem.candidates))]
                chance = _flip(X, problem, gram, model, work, j, tau)
                if rung == 0 and iteration >= options.burn_in:
                    record.chance[0, j] += chance
                    record.chance[1, j] += 1
                _swap(X, problem, gram, model, work, tau)
            draw_gaussian(model, work)
            ladder.totals[copy, 0] = -_half_rss(X, problem, gram, model, work)
            draw_noise(problem, model, -ladder.totals[copy, 0], power)
        finish(problem, options, ladder, record, iteration)
