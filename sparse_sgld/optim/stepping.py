"""One step of a run: the chain's own step, and all that comes before and after it."""

from collections.abc import Callable

import torch

from . import following, growth, padding, progress, warming
from .groups import Group, Member, note_draws
from .run import Mode, Run


def advance(run: Run, groups: list[Group], second_pass: Callable[[], None] | None) -> None:
    """Read the groups once, and hand their values down to the chain."""
    chain = run.chain
    members, lrs = following.members_for_step(run, groups)
    if chain.has_centers:
        chain.centers.before_step(chain.store)
        growth.grow_if_due(chain)
    with padding.kept_at_zero(run.roles):
        has_moved = chain.step(members, second_pass)
    if not has_moved:
        return
    torch.clear_autocast_cache()  # a loop inside an autocast block would keep the old weights
    following.note_lrs(run, groups, lrs)
    note_draws(groups, chain.learned_precisions(members))
    warming.note_errors(run)
    _look_for_symptoms(run, members)
    if run.plan is not None:
        run.plan = following.prepare(run, groups, run.plan)
    progress.note_position(chain, run.plan)
    if chain.has_centers:
        chain.centers.after_write(chain.store)
    chain.report()


def _look_for_symptoms(run: Run, members: list[Member]) -> None:
    chain, symptoms = run.chain, run.symptoms
    if not run.is_regression:
        symptoms.note_loss(chain, run.roles, members[-1].temperature)
        # The paper's settings are also used on log densities of any scale.
        if run.likelihood is None and run.mode is not Mode.UNPLANNED:
            symptoms.note_scale(chain.steps, run.roles)
    symptoms.note_death(chain, run.roles)
    symptoms.note_rows(chain, run.roles, run.plan is not None and run.plan.is_due(chain.steps))
