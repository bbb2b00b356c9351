"""Warming a classifier's chain once it has memorised its training rows.

A network that fits every row cannot tell from them how often it errs, so its cold samples are
overconfident. The cycles that remain are then warm, and learn their prior. docs/method.md says
why that is only done for a small perceptron.
"""

import dataclasses
import itertools

from sparse_sgld import _shards
from sparse_sgld._rules.cycles import COLD, Cycles

from .chain import Chain
from .groups import (
    LEARN,
    Group,
    is_scheduled,
    learned_precisions,
    parameters_of,
    sampling_temperature,
)
from .initial_weights import INITIAL, InitialWeights
from .progress import mean_residual

RESIDUALS = "residuals"  # in the first group: their mean square at the start, and lately; or None
WINDOW = 10  # steps, for the first
EVERY, RATE = 2, 0.1  # steps between two readings for the second, and the weight of each
MEMORISED = 0.05  # the second over the first
MOST_ROWS = 10_000
# At 1, a network that has just been thinned is too unsure of classes that the rows do settle.
WARM = 0.5


def watch_if_suited(groups: list[Group], num_data: int) -> None:
    """Watch a new run whose temperature and prior were left open, if it trains a perceptron."""
    params = list(parameters_of(groups))
    matrices = [parameter for parameter in params if parameter.dim() > 1]
    is_perceptron = all(matrix.dim() == 2 for matrix in matrices) and all(
        after.shape[1] == len(before) for before, after in itertools.pairwise(matrices)
    )
    has_classes = bool(matrices) and params[-1].shape == (len(matrices[-1]),) != (1,)
    if is_perceptron and has_classes and num_data <= MOST_ROWS:
        groups[0][RESIDUALS] = [0.0, 0.0]
        for group in groups:  # a checkpoint that is loaded in place needs the key from the start
            group["learned_precision"] = learned_precisions(group)


def note_residuals(groups: list[Group], chain: Chain) -> None:
    """Note the gradient of the last step, if that was among the first or follows a fall."""
    steps, has_cycles = chain.steps, chain.plan is not None or is_scheduled(groups[0])
    has_landed = steps > chain.settings.fall_step + chain.settings.density_steps
    is_due = steps <= WINDOW or (has_cycles and has_landed and steps % EVERY == 0)
    if groups[0].get(RESIDUALS) is None or not is_due:
        return
    (first, last), gradient = groups[0][RESIDUALS], mean_residual(groups[-1]["params"][-1:])
    residual = None if gradient is None else _shards.whole(gradient).float().cpu()
    # Only a softmax's residuals add up to zero. Other losses may have any scale.
    if residual is None or (steps == 1 and not residual.sum().abs() < 0.01 * residual.abs().sum()):
        groups[0][RESIDUALS] = None
        return
    square = float(residual.square().sum())
    if steps <= WINDOW:
        groups[0][RESIDUALS] = [first + square / WINDOW, first + square / WINDOW]
    else:
        groups[0][RESIDUALS] = [first, last + (square - last) * RATE]


def next_cycles(groups: list[Group], cycles: Cycles) -> Cycles:
    """Return the cycles to go on with after a restart, and warm the groups if that is due."""
    if groups[0].get(RESIDUALS) is None:
        return cycles
    first, last = groups[0][RESIDUALS]
    is_new = not any(InitialWeights(*each).trained for group in groups for each in group[INITIAL])
    is_cold = all(sampling_temperature(group) == COLD for group in groups)
    if not (is_new and is_cold and last < MEMORISED * first):
        return cycles
    groups[0][RESIDUALS] = None
    for group in groups:
        group["slab_precision"] = LEARN
        group["initial_temperature" if is_scheduled(group) else "temperature"] = WARM
    return dataclasses.replace(cycles, warm=True)
