"""Following a plan: the budget's falls, the restarts, and each step's size and temperature.

A sampler with `total_steps` does this inside `step`, and leaves its groups' `lr` to the script.
`SamplingSchedule` does it from outside, and writes the step size into the groups.
"""

import math

from torch import Tensor

from sparse_sgld import _shards

from . import padding, planning, recommended, warming
from .groups import Group, Member, members_of, move_of
from .plan import Phase, Plan
from .recipe import RECIPE
from .restart import restart
from .roles import is_factorisation
from .run import Mode, Run

MEASURE_EVERY = 10  # steps between two readings of the tensors' densities, which wait for a GPU


def adopt(run: Run, groups: list[Group], total_steps: int, count: int | None) -> None:
    """Give a new run a plan of its own."""
    run.has_given_cycles = count is not None
    run.plan = prepare(run, groups, planning.plan_for(run, groups, total_steps, count))


def phase_of(run: Run, plan: Plan) -> Phase:
    """Return the coming step's phase. A dense chain is never cooled: it would only overfit."""
    phase = plan.at(run.chain.steps)
    return phase._replace(temperature=math.inf) if run.chain.settings.density == 1 else phase


def prepare(run: Run, groups: list[Group], plan: Plan) -> Plan:
    """Get ready for the coming step, and return the plan, which may have turned warm.

    Twice is as once.
    """
    chain, settings = run.chain, run.chain.settings
    phase = plan.at(chain.steps)
    restarts = phase.restart and phase.budget[0] > settings.fall_step
    if restarts:
        chain.require_whole_step()
        resting = {p for group in groups if run.plan and not group["lr"] for p in group["params"]}
        with padding.kept_at_zero(run.roles):
            restart(chain, {p: x for p, x in run.roles.items() if p not in resting}, plan)
        plan = warming.next_plan(run, groups, plan)
        phase = plan.at(chain.steps)
    settings.fall_step, settings.density_steps = phase.budget[0], phase.budget[1] - phase.budget[0]
    is_due = restarts or chain.steps < MEASURE_EVERY or chain.steps % MEASURE_EVERY == 0
    if chain.steps and is_due:
        _follow_matrices_from_zero(run, groups)
        if run.has_total_steps and not run.is_all_recommended:
            for parameter, count in chain.store.counts().items():
                run.step_sizes[parameter].density = count / max(parameter.numel(), 1)
    return plan


def _follow_matrices_from_zero(run: Run, groups: list[Group]) -> None:
    """A matrix that started at zero, as half of a LoRA layer does, competes at its present size."""
    for group in (g for g in groups if isinstance(g["spike_precision"], list)):
        spikes = list(group["spike_precision"])  # a state_dict may hold the old list
        for i, parameter in enumerate(group["params"]):
            if run.roles[parameter].starts_at_zero and parameter.requires_grad:
                size = float(_shards.whole(parameter.detach()).float().square().mean().sqrt())
                spikes[i] = recommended.spike_precision(size) if size > 1e-12 else spikes[i]
        group["spike_precision"] = spikes


def notice_script_lr(run: Run, groups: list[Group]) -> None:
    """See whether the script sets `lr`, and choose the mode if so.

    A restart needs large steps, which a script's scheduler would no longer give. So the script is
    obeyed only if the run can still be one cycle, and no more were asked for.
    """
    if run.mode is not Mode.PLANNED or run.plan is None:
        return
    has_scheduler = not run.has_view and any("initial_lr" in group for group in groups)
    if has_scheduler or any(
        float(group["lr"]) != run.step_sizes[parameter].given
        for group in groups
        for parameter in group["params"][:1]
    ):
        if run.plan.count > 1 and (run.has_given_cycles or run.has_restarted):
            run.mode = Mode.BESIDE_SCHEDULER
        else:
            obey(run, groups)


def obey(run: Run, groups: list[Group]) -> None:
    """Hand `lr` over to the script. Unless `cycles` was given, the present one is the last."""
    plan, chain = run.plan, run.chain
    if plan is None or run.mode is Mode.OBEYING:
        return
    run.mode = Mode.OBEYING
    if not run.has_given_cycles and plan.cycle(chain.steps) != plan.cycle(plan.total_steps):
        run.plan = plan = Plan(plan.total_steps, 1, plan.warm, chain.steps)
        chain.settings.fall_step, chain.settings.fall_from = chain.steps, chain.density()
        planning.choose_delay(run)
    run.plan = prepare(run, groups, planning.suited(run, plan))


def _largest_lr(run: Run, group: Group, parameter: Tensor) -> float:
    highest = max(run.step_sizes[parameter].highest, float(group["lr"]))
    return float(group.get("max_lr", highest))  # which `OneCycleLR` announces


def lrs_of(run: Run, groups: list[Group], phase: Phase | None) -> list[float]:
    """Return each group's step size in the coming step. A script's `lr` of 0 always holds."""
    lrs = [float(group["lr"]) for group in groups]
    if phase is None or run.mode is Mode.OBEYING:
        return lrs
    if run.mode is Mode.BESIDE_SCHEDULER:
        pairs = zip(groups, lrs, strict=True)
        lrs = [_largest_lr(run, g, g["params"][0]) if lr and g["params"] else 0 for g, lr in pairs]
    return [phase.lr * lr for lr in lrs]


def enlargement(run: Run, group: Group, parameter: Tensor) -> float:
    """Return how many times larger a tensor's steps are than its group asks for.

    A script's `lr` suits its dense network. A step changes a unit's input in proportion to its
    number of weights, so a thinned tensor takes steps of 1/density times that size. A matrix
    factorisation has no such units.
    """
    size, most = run.step_sizes[parameter], RECIPE.most_enlargement
    if size.is_recommended or size.density == 1 or is_factorisation(run.roles):
        return 1.0
    if group["precondition"] and (lr := max(size.given, _largest_lr(run, group, parameter))):
        most = min(most, max(RECIPE.largest_adam_lr / lr, 1))
    return 1 / max(size.density, 1 / most)


def members_for_step(run: Run, groups: list[Group]) -> tuple[list[Member], list[float]]:
    """Read the groups for the coming step. Return their tensors, and each group's step size."""
    notice_script_lr(run, groups)
    phase = None if run.plan is None else phase_of(run, run.plan)
    lrs, num_data = lrs_of(run, groups, phase), run.chain.settings.num_data
    if phase is None:
        return members_of(groups, lrs, num_data), lrs
    factors = (enlargement(run, group, p) for group in groups for p in group["params"])
    return list(map(_enlarged, members_of(groups, lrs, num_data, phase.temperature), factors)), lrs


def _enlarged(member: Member, factor: float) -> Member:
    """A decoupled decay stays what the script asked for in each step."""
    if factor == 1:
        return member
    move = member.move
    if move.decoupled_decay:
        move = move._replace(decoupled_decay=move.decoupled_decay / factor)
    return member._replace(lr=factor * member.lr, move=move)


def note_lrs(run: Run, groups: list[Group], lrs: list[float]) -> None:
    """Remember the step sizes of the step that has just been taken."""
    for group, lr in zip(groups, lrs, strict=True):
        memory, asked = move_of(group).momentum ** 2, float(group["lr"])
        for parameter in group["params"]:
            size = run.step_sizes[parameter]
            size.recent = memory * size.recent + (1 - memory) * lr
            size.highest = max(size.highest, asked)
