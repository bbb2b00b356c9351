"""Choosing a run's plan: how many cycles fit into its steps, and how each is divided."""

import dataclasses
import math
import warnings

from .groups import Group, move_of, sampling_temperature
from .plan import Plan
from .recipe import RECIPE, WARM_FROM
from .roles import is_mostly_trained
from .run import Mode, Run


def plan_for(run: Run, groups: list[Group], total_steps: int, count: int | None) -> Plan:
    """Return a plan with `count` cycles, or with as many as fit."""
    warm = any(sampling_temperature(group) >= WARM_FROM for group in groups)
    whole = Plan(total_steps, 1, warm)
    if count is None:
        return suited(run, dataclasses.replace(whole, count=fitting_count(run, groups, whole)))
    plan = suited(run, dataclasses.replace(whole, count=count))
    _warn_if_too_short(run, groups, plan)
    return plan


def cycle_steps(run: Run, groups: list[Group], warm: bool = False, labels: float = 1) -> float:
    """Return the steps that a cycle needs, if each row has so many `labels`.

    A shorter cycle costs more than its sample adds.
    """
    if run.chain.has_centers:  # no budget has to fall, and a restart keeps most of the change
        return RECIPE.finetuning_cycle
    least = RECIPE.shortest_warm_cycle if warm else RECIPE.shortest_cold_cycle
    steps = _slowness_of_model(run) * max(
        _steps_to_learn(run) * labels**RECIPE.learning_power, least
    )
    return steps * _slowness_of_script(run, groups)


def fitting_count(run: Run, groups: list[Group], plan: Plan) -> int:
    fitting = plan.total_steps / cycle_steps(run, groups, plan.warm)
    if run.chain.has_centers:
        return int(min(max(fitting, 1), RECIPE.most_finetuning_cycles))
    # A cold chain's uncertainty comes from its cycles alone, so the first few may be shorter.
    if _has_script_lr(run):  # which was chosen to converge once
        fitting = max(fitting / RECIPE.lengthening, min(fitting, RECIPE.few_script_cycles))
    elif not plan.warm:
        fitting = max(fitting, min(RECIPE.shortening * fitting, RECIPE.few_cycles))
    return int(min(max(fitting, 1), RECIPE.most_cycles))


def _has_script_lr(run: Run) -> bool:
    return run.has_total_steps and not run.is_all_recommended


def _steps_to_learn(run: Run) -> float:
    return RECIPE.learning_steps * run.chain.settings.num_data**RECIPE.learning_power


def _slowness_of_model(run: Run) -> float:
    return max(math.sqrt(run.chain.total / RECIPE.large_model), 1)


def _slowness_of_script(run: Run, groups: list[Group]) -> float:
    """A script with a small `lr` learns slowly. The group with the most weights is taken."""
    if not _has_script_lr(run):
        return 1.0
    group = max(groups, key=lambda g: sum(p.numel() for p in g["params"] if p.requires_grad))
    size, move = run.step_sizes[group["params"][0]], move_of(group)
    brisk = RECIPE.brisk_adam_lr if move.precondition else RECIPE.brisk_sgd_lr * (1 - move.momentum)
    # A script that starts from lr=0 has not yet said how large its steps will be.
    return max(math.sqrt(brisk / (max(size.given, size.highest) or brisk)), 1)


def _warn_if_too_short(run: Run, groups: list[Group], plan: Plan) -> None:
    needed, length = cycle_steps(run, groups), plan.total_steps // plan.count
    if plan.count > 1 and length < RECIPE.too_short * needed and not run.chain.has_centers:
        warnings.warn(
            f"cycles={plan.count} leaves {length:,} steps for each, and every cycle has to learn "
            f"the data anew, which takes about {round(needed):,} steps here. All of the networks "
            f"may be poor. Use cycles={fitting_count(run, groups, plan)}, or raise total_steps to "
            f"{round(plan.count * needed):,}.",
            RuntimeWarning,
            stacklevel=4,
        )


def suited(run: Run, plan: Plan) -> Plan:
    """Divide the cycles' steps as the model and the data need."""
    chain, length = run.chain, plan.total_steps / plan.count
    if chain.has_centers:
        return dataclasses.replace(plan, lead=_lead(run, plan))
    cold = warm = RECIPE.fall
    # How fast a network learns is known only for the recommended step sizes, and single weights.
    if run.is_all_recommended and run.mode is not Mode.OBEYING and chain.switches is None:
        # A thinned network soon settles. Any more steps are better spent while it has more weights.
        cold = min(max(1 - RECIPE.settling_steps / length, RECIPE.fall), RECIPE.slowest_fall)
        # A warm chain is cold while it falls, and would overfit. It needs the rest for its prior.
        needed = _slowness_of_model(run) * _steps_to_learn(run)
        warm = min(max(needed / length, RECIPE.quickest_fall), RECIPE.fall)
    return dataclasses.replace(
        plan, cold_fall=cold, warm_fall=warm, warm_samples=_warm_samples(run, plan)
    )


def _warm_samples(run: Run, plan: Plan) -> int:
    """Tails need many samples, so keep more if they have the time to differ, and are small."""
    active = max((run.chain.settings.density or 1) * run.chain.total, 1)
    wanted = min(plan.total_steps / RECIPE.steps_per_sample, RECIPE.cheap_to_keep / active)
    return int(min(max(wanted, RECIPE.few_samples), RECIPE.most_samples))


def _lead(run: Run, plan: Plan) -> int:
    """Fine-tuning's first cycle gets the steps to learn in: an earlier restart costs accuracy."""
    share = min(_steps_to_learn(run) / plan.total_steps, RECIPE.most_in_first)
    lead = round((plan.count - 1) * share / (1 - share)) - 1
    most = plan.total_steps // RECIPE.shortest_later_cycle - plan.count
    return max(min(lead, most), RECIPE.least_lead)


def choose_delay(run: Run) -> None:
    """Say whether the budget holds before it falls. A pretrained network has no need to wait."""
    if run.plan is not None and not run.is_all_recommended:
        is_delayed = run.plan.count == 1 and not is_mostly_trained(run.roles)
        run.chain.settings.fall_delay = RECIPE.fall_delay * is_delayed
