"""Warming a classifier's chain once it has memorised its training rows.

A network that fits every row cannot tell from them how often it errs, so its cold samples are
overconfident. The cycles that remain are then warm, and learn their prior. docs/method.md says
why that is only done for a small perceptron.
"""

import dataclasses
import itertools

from sparse_sgld import _shards

from .groups import LEARN, Group, learned_precisions, sampling_temperature
from .plan import Plan
from .recipe import RECIPE
from .run import Errors, Mode, Run
from .symptoms import is_of_softmax, mean_residual

WINDOW = 10  # steps, for the first errors
EVERY, RATE = 2, 0.1  # steps between two readings of the last, and the weight of each


def watch_if_suited(run: Run, groups: list[Group]) -> None:
    """Watch a new run whose temperature and prior were left open, if it trains a perceptron."""
    matrices = [parameter for parameter, role in run.roles.items() if role.is_matrix]
    is_perceptron = all(matrix.dim() == 2 for matrix in matrices) and all(
        after.shape[1] == len(before) for before, after in itertools.pairwise(matrices)
    )
    has_classes = bool(matrices) and [*run.roles][-1].shape == (len(matrices[-1]),) != (1,)
    if is_perceptron and has_classes and run.chain.settings.num_data <= RECIPE.most_rows_to_warm:
        run.errors = Errors()
        for group in groups:  # a checkpoint that is loaded in place needs the key from the start
            group["learned_precision"] = learned_precisions(group)


def note_errors(run: Run) -> None:
    """Note the gradient of the last step, if that was among the first or follows a fall."""
    errors, steps, settings = run.errors, run.chain.steps, run.chain.settings
    has_landed = steps > settings.fall_step + settings.density_steps
    is_due = steps <= WINDOW or (
        run.mode is not Mode.UNPLANNED and has_landed and steps % EVERY == 0
    )
    if errors is None or not errors.are_watched or not is_due:
        return
    gradient = mean_residual([*run.roles][-1:])
    residual = None if gradient is None else _shards.whole(gradient).float()
    if residual is None or (steps == 1 and not is_of_softmax(residual)):
        errors.are_watched = False  # other losses may have any scale
    else:
        errors.note(
            residual.square().sum(), 1 / WINDOW if steps <= WINDOW else RATE, steps <= WINDOW
        )


def next_plan(run: Run, groups: list[Group], plan: Plan) -> Plan:
    """Return the plan to go on with after a restart, and warm the groups if that is due."""
    if run.errors is None or not run.errors.are_watched:
        return plan
    is_new = not any(role.trained for role in run.roles.values())
    is_cold = all(sampling_temperature(group) == RECIPE.cold_temperature for group in groups)
    first, last = run.errors.read()
    if not (is_new and is_cold and last < RECIPE.memorised * first):
        return plan
    run.errors.are_watched = False
    key = "initial_temperature" if run.mode is Mode.SCHEDULED else "temperature"
    for group in groups:
        group.update({"slab_precision": LEARN, key: RECIPE.warmed_temperature})
    return dataclasses.replace(plan, warm=True)
