"""What all samplers do at the end of an iteration: parallel tempering, and keeping draws."""

from sparse_sgld._kernels.jit.doubles import log, uniform
from sparse_sgld._kernels.jit.library import struct_at
from sparse_sgld._kernels.jit.structs import outlined

from .records import Model, State


def model_on(state: State, rung: int) -> Model:
    return struct_at(state.ladder.model[rung], Model)


def _log_likelihood(state: State, rung: int) -> float:
    model = model_on(state, rung)
    return model.fit.log_likelihood / model.noise - state.problem.freedom / 2 * log(model.noise)


@outlined
def finish(state: State, iteration: int) -> None:
    """Offer neighbouring rungs an exchange, even and odd pairs in turn; then record the first."""
    ladder, record, options = state.ladder, state.record, state.options
    for rung in range(iteration % 2, ladder.rungs - 1, 2):
        gain = _log_likelihood(state, rung + 1) - _log_likelihood(state, rung)
        if log(uniform(state.random)) < (ladder.power[rung] - ladder.power[rung + 1]) * gain:
            ladder.model[rung], ladder.model[rung + 1] = ladder.model[rung + 1], ladder.model[rung]
    model, problem = model_on(state, 0), state.problem
    for a in range(model.size):
        switch = problem.switch_of[model.columns[a]]
        if switch >= 0 and problem.members[problem.first[switch]] == model.columns[a]:
            record.included[switch] += 1
    if iteration >= options.burn_in and (iteration - options.burn_in) % options.thin == 0:
        record.sizes[record.draws], record.noise[record.draws] = model.size, model.noise
        for a in range(model.size):
            record.columns[record.entries + a] = model.columns[a]
            record.theta[record.entries + a] = model.theta[a]
        record.draws += 1
        record.entries += model.size
