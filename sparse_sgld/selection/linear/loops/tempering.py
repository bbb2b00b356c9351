"""What all samplers do at the end of an iteration: parallel tempering, and keeping draws."""

from numpy import ndarray

from sparse_sgld._numba import jitable

from .numerics import log, uniform
from .state import Model, Output, Settings, Switches, Work


@jitable
def _log_likelihood(settings: Settings, model: Model) -> float:
    return model.fit.log_likelihood / model.noise - settings.freedom / 2 * log(model.noise)


@jitable
def exchange(
    settings: Settings, work: Work, rungs: ndarray, models: ndarray, iteration: int
) -> None:
    """Offer neighbouring temperatures an exchange, even and odd pairs in turn."""
    for number in range(iteration % 2, len(rungs) - 1, 2):
        colder, hotter = rungs[number], rungs[number + 1]
        gain = _log_likelihood(settings, models[hotter.model])
        gain -= _log_likelihood(settings, models[colder.model])
        if log(uniform(work)) < (colder.power - hotter.power) * gain:
            colder.model, hotter.model = hotter.model, colder.model


@jitable
def keep(
    settings: Settings, columns: ndarray, switches: Switches, model: Model, output: Output,
    iteration: int,
) -> None:  # fmt: skip
    """Count the switches that are on, and keep the model if a draw is due."""
    for j in model.columns[: model.length]:
        switch = columns[j].switch
        if switch >= 0 and switches.members[switches.table[switch].first] == j:
            switches.table[switch].included += 1
    if iteration >= settings.burn_in and (iteration - settings.burn_in) % settings.thin == 0:
        draw = output.draws[output.counts[0]]
        draw.length, draw.noise, draw.slab = model.length * model.outputs, model.noise, model.slab
        for k in range(model.outputs):
            for a in range(model.length):
                entry = output.entries[output.counts[1]]
                entry.column = k * len(columns) + model.columns[a]
                entry.theta = model.theta[k * model.stride + a]
                output.counts[1] += 1
        output.counts[0] += 1
