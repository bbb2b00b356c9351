"""What all kernels do at the end of an iteration: parallel tempering, and keeping draws."""

import math

import numba
import numpy as np

from ._types import Fit, Ladder, Model, Options, Problem, Record, compiled


@numba.njit(inline="always")
def model_of(ladder: Ladder, copy: int) -> Model:
    return Model(
        ladder.size[copy],
        ladder.columns[copy],
        ladder.theta[copy],
        ladder.place[copy],
        ladder.noise[copy],
    )


@numba.njit(inline="always")
def fit_of(ladder: Ladder, copy: int) -> Fit:
    """Copies −1 and −2 are for proposals."""
    return Fit(
        ladder.fits[copy, 0], ladder.fits[copy, 1], ladder.fits[copy, 2], ladder.totals[copy]
    )


@compiled
def _log_likelihood(problem: Problem, ladder: Ladder, copy: int) -> float:
    noise = ladder.noise[copy, 0]
    return ladder.totals[copy, 0] / noise - problem.freedom / 2 * math.log(noise)


@compiled
def finish(
    problem: Problem, options: Options, ladder: Ladder, record: Record, iteration: int
) -> None:
    """Offer neighbouring rungs an exchange, even and odd pairs in turn; then record the first."""
    for rung in range(iteration % 2, len(ladder.power) - 1, 2):
        cold, hot = ladder.copy[rung], ladder.copy[rung + 1]
        gain = _log_likelihood(problem, ladder, hot) - _log_likelihood(problem, ladder, cold)
        if math.log(np.random.random()) < (ladder.power[rung] - ladder.power[rung + 1]) * gain:
            ladder.copy[rung], ladder.copy[rung + 1] = hot, cold
    if iteration < options.burn_in:
        return
    model = model_of(ladder, ladder.copy[0])
    size = model.size[0]
    for a in range(size):
        record.included[model.columns[a]] += 1
    if (iteration - options.burn_in) % options.thin == 0:
        draw, first = record.filled[0], record.filled[1]
        record.sizes[draw], record.noise[draw] = size, model.noise[0]
        for a in range(size):
            record.columns[first + a], record.theta[first + a] = model.columns[a], model.theta[a]
        record.filled[0], record.filled[1] = draw + 1, first + size
