"""An iteration of the default samplers."""

from sparse_sgld._kernels.jit.doubles import below, exp, log, uniform
from sparse_sgld._kernels.jit.library import struct_at
from sparse_sgld._kernels.jit.structs import outlined
from sparse_sgld._rules.primitives import sqrt

from .factor import draw_gaussian, factorise
from .ladder import finish, model_on
from .likelihood import draw_noise, draw_slab, refresh
from .logistic import langevin, prepare, stretch
from .moves import flip, flip_with_neighbours, swap
from .records import Model, State

ACCEPTANCE = 0.574  # of Langevin steps: the optimum of Roberts and Rosenthal (1998)
MOST_CURVATURE, LEAST_CURVATURE = 0.25, 1e-5
# After each switch of the sweep, the chances of a further move.
FOCUSED_FLIP, FOCUSED_BLOCK, SWAP = 0.25, 0.1, 0.3


def adapted(step: float, chance: float, iteration: int) -> float:
    """Return the next step size, by stochastic approximation."""
    return step * exp((chance - ACCEPTANCE) / sqrt(1 + iteration / 4))


@outlined
def _screen(state: State, model: Model, power: float) -> None:
    scan, switch = state.scan, state.scan.cursor
    for _ in range(scan.length):
        flip(state, model, switch, power)
        flip_with_neighbours(state, model, switch, power)
        switch = switch + 1 if switch + 1 < state.problem.switches else 0
        drawn = uniform(state.random)
        if drawn < FOCUSED_FLIP:
            flip(state, model, scan.focus[below(state.random, scan.focus_size)], power)
        elif drawn < FOCUSED_FLIP + FOCUSED_BLOCK:
            flip_with_neighbours(
                state, model, scan.focus[below(state.random, scan.focus_size)], power
            )
        elif drawn < FOCUSED_FLIP + FOCUSED_BLOCK + SWAP:
            swap(state, model, power)


def _linear(state: State, rung: int, iteration: int) -> None:
    model, power = model_on(state, rung), state.ladder.power[rung]
    noise = model.noise
    if iteration < state.options.burn_in // 2:
        # While signals are missing, a small given σ² would let in any column at all.
        noise = max(noise, -2 * model.fit.log_likelihood / state.problem.freedom)
    factorise(state, model, power / noise)
    _screen(state, model, power)
    model.fit.log_likelihood = -draw_gaussian(state, model)
    draw_noise(state, model, -model.fit.log_likelihood, power)


def _logistic(state: State, rung: int, iteration: int) -> None:
    model, ladder = model_on(state, rung), state.ladder
    power, curvature, is_usual = ladder.power[rung], ladder.curvature[rung], iteration % 4 != 0
    if not is_usual:  # a column whose rows are in more doubt than most would be overshot
        curvature *= exp(sqrt(uniform(state.random)) * log(MOST_CURVATURE / curvature))
    prepare(state, model, power, curvature)
    _screen(state, model, power)
    chance = langevin(
        state, model, power, ladder.step_size[rung], iteration < state.options.burn_in // 2
    )
    if iteration % (2 if state.problem.slab_shape > 0 else 4) == 0:
        stretch(state, model, power)
    if iteration < state.options.burn_in and is_usual:
        ladder.step_size[rung] = min(adapted(ladder.step_size[rung], chance, iteration), 1.0)
        seen = max(model.fit.curvature, LEAST_CURVATURE)
        ladder.curvature[rung] += (seen - curvature) / (2 + iteration / 16)


def advance(address: int, first: int, last: int) -> None:
    """Run iterations `first` to `last` − 1."""
    state = struct_at(address, State)
    for rung in range(state.ladder.rungs if state.problem.logistic else 0):
        model = model_on(state, rung)
        refresh(state, model.columns, model.theta, model.size, model.fit)
    for iteration in range(first, last):
        for rung in range(state.ladder.rungs):
            if state.problem.logistic:
                _logistic(state, rung, iteration)
            else:
                _linear(state, rung, iteration)
            draw_slab(state, model_on(state, rung))
        scan = state.scan
        scan.cursor = (scan.cursor + scan.length) % max(state.problem.switches, 1)
        finish(state, iteration)
