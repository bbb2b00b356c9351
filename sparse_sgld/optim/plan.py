"""The plan of a run: the budget's falls, the restarts, and each step's size and temperature.

A sampler with `total_steps` runs the plan inside `step`, and leaves its groups' `lr` to the script.
`SamplingSchedule` runs the same plan from outside, and writes the step size into the groups.
"""

import dataclasses
import math

from sparse_sgld import _shards
from sparse_sgld._rules.cycles import (
    COLD,
    FALL,
    WARM_FROM,
    Cycles,
    cold_fall,
    finetuning_cycles,
    finetuning_lead,
    usual_cycles,
    warm_fall,
    warm_samples,
)

from . import padding, recommended, warming
from .chain import Chain
from .groups import Group, Member, is_from_auto, members_of, sampling_temperature
from .initial_weights import INITIAL, InitialWeights
from .restart import restart
from .settings import Plan, checked_cycles

MEASURE_EVERY = 10  # steps between two readings of the tensors' densities, which wait for a GPU
# Steps are enlarged this many times at most, and with the preconditioner only up to this size.
MOST_ENLARGEMENT, LARGEST_ADAM_LR = 20, 0.03
# A script's `lr` was chosen to converge once, so it needs longer cycles than a recommended one.
SLOWER = 3
# If there is only one, the network is left dense for this share of the fall, to learn first.
FALL_DELAY = 0.3


def cycles_for(
    chain: Chain, groups: list[Group], total_steps: int, count: int | None, slower: int = 1
) -> Cycles:
    """Return `count` cycles, or as many as fit if each takes `slower` times the usual steps."""
    warm = any(sampling_temperature(group) >= WARM_FROM for group in groups)
    if count is None:
        count = usual_count(chain, checked_cycles(total_steps, 1, warm).total_steps // slower, warm)
    return suited(chain, groups, checked_cycles(total_steps, count, warm))


def suited(chain: Chain, groups: list[Group], cycles: Cycles) -> Cycles:
    """Divide the cycles' steps as the model and the data need."""
    steps, count, num_data = cycles.total_steps, cycles.count, chain.settings.num_data
    if chain.has_centers:  # the first cycle has the most to learn, so it is the longest
        return dataclasses.replace(cycles, lead=finetuning_lead(steps, count, num_data))
    samples = warm_samples(steps, (chain.settings.density or 1) * chain.total)
    cold, warm, obeys_lr = FALL, FALL, chain.plan is not None and chain.plan.obeys_lr
    # How fast a network learns is known only for the recommended step sizes, and single weights.
    if _is_all_from_auto(groups) and not obeys_lr and chain.switches is None:
        cold, warm = cold_fall(steps / count), warm_fall(steps / count, chain.total, num_data)
    return dataclasses.replace(cycles, cold_fall=cold, warm_fall=warm, warm_samples=samples)


def usual_count(chain: Chain, steps: int, warm: bool) -> int:
    if chain.has_centers:
        return finetuning_cycles(steps)
    return usual_cycles(steps, chain.total, chain.settings.num_data, warm)


def _is_all_from_auto(groups: list[Group]) -> bool:
    """Say whether all step sizes are recommended ones, and none a script's own."""
    return all(map(is_from_auto, groups))


def adopt(chain: Chain, groups: list[Group], total_steps: int, count: int | None) -> None:
    """Give a new chain a plan of its own."""
    slower = 1 if _is_all_from_auto(groups) else SLOWER
    chain.plan = Plan(cycles_for(chain, groups, total_steps, count, slower), count is not None)
    prepare(chain, groups, chain.plan.cycles)


def choose_delay(chain: Chain, groups: list[Group]) -> None:
    """Say whether the budget holds before it falls. A pretrained network has no need to wait."""
    if chain.plan is None or _is_all_from_auto(groups):
        return
    pairs = (pair for g in groups for pair in zip(g["params"], g[INITIAL], strict=True))
    trained = sum(p.numel() for p, x in pairs if p.requires_grad and InitialWeights(*x).trained)
    is_delayed = chain.plan.cycles.count == 1 and 2 * trained < chain.total
    chain.settings.fall_delay = FALL_DELAY * is_delayed


def phase(chain: Chain, cycles: Cycles) -> tuple[float, float]:
    """Return the coming step's size, as a share of the largest, and its highest temperature.

    A chain is cold while it is thinned. A dense one never is: it would only overfit meanwhile.
    """
    share, has_landed = cycles.phase(chain.steps)
    return share, math.inf if has_landed or chain.settings.density == 1 else COLD


def prepare(chain: Chain, groups: list[Group], cycles: Cycles) -> Cycles:
    """Get ready for the coming step, and return the cycles, which may have turned warm.

    A restart comes one step into a cycle, since the sample that ends the last is collected later.
    """
    start, _ = cycles.fall(max(chain.steps - 1, cycles.start))
    restarts = chain.steps - 1 == start > chain.settings.fall_step
    if restarts:
        chain.require_whole_step()
        with padding.kept_at_zero(chain):
            restart(chain, [InitialWeights(*x) for g in groups for x in g[INITIAL]], cycles)
        cycles = warming.next_cycles(groups, cycles)
    chain.settings.fall_step, chain.settings.density_steps = start, cycles.fall(start)[1] - start
    is_due = restarts or chain.steps < MEASURE_EVERY or chain.steps % MEASURE_EVERY == 0
    if chain.steps and is_due:
        _follow_matrices_from_zero(groups)
        if chain.plan is not None and not _is_all_from_auto(groups):
            counts = chain.store.counts()
            chain.plan.densities = [counts[p] / max(p.numel(), 1) for p in chain.store.names]
    return cycles


def _follow_matrices_from_zero(groups: list[Group]) -> None:
    """A matrix that started at zero, as half of a LoRA layer does, competes at its present size."""
    for group in (g for g in groups if isinstance(g["spike_precision"], list)):
        spikes = list(group["spike_precision"])  # a state_dict may hold the old list
        for i, (parameter, initial) in enumerate(zip(group["params"], group[INITIAL], strict=True)):
            if recommended.starts_at_zero(parameter, initial) and parameter.requires_grad:
                size = float(_shards.whole(parameter.detach()).float().square().mean().sqrt())
                spikes[i] = recommended.spike_precision(size) if size > 1e-12 else spikes[i]
        group["spike_precision"] = spikes


def notice_script_lr(chain: Chain, groups: list[Group]) -> None:
    """Hand `lr` over to a script that sets it. The present cycle then lasts to the run's end."""
    plan = chain.plan
    if plan is None or plan.obeys_lr:
        return
    has_scheduler = not plan.has_view and any("initial_lr" in group for group in groups)
    if has_scheduler or any(float(group["lr"]) != group["given_lr"] for group in groups):
        plan.obeys_lr, cycles = True, plan.cycles
        if not plan.has_given_cycles and cycles.fall(chain.steps)[0] < cycles.last_start:
            plan.cycles = Cycles(cycles.total_steps, 1, cycles.warm, chain.steps)
            chain.settings.fall_step, chain.settings.fall_from = chain.steps, chain.density()
            choose_delay(chain, groups)
        plan.cycles = prepare(chain, groups, suited(chain, groups, plan.cycles))


def lr_share(chain: Chain) -> float:
    """Return the share of the groups' `lr` that the coming step takes."""
    plan = chain.plan
    return 1.0 if plan is None or plan.obeys_lr else phase(chain, plan.cycles)[0]


def enlargements(chain: Chain, groups: list[Group]) -> list[float]:
    """Return how many times larger each tensor's steps are than its group asks for.

    A script's `lr` suits its dense network. A step changes a unit's input in proportion to its
    number of weights, so a thinned tensor takes steps of 1/density times that size.
    """
    densities, factors = iter(chain.plan.densities if chain.plan else ()), []
    for group in groups:
        most = 1.0 if is_from_auto(group) else MOST_ENLARGEMENT
        if group["precondition"] and (lr := group.get("given_lr")):
            most = min(most, max(LARGEST_ADAM_LR / lr, 1))
        factors += [1 / max(next(densities, 1.0), 1 / most) for _ in group["params"]]
    return factors


def members_under_plan(chain: Chain, groups: list[Group]) -> list[Member]:
    """Read the groups for the coming step."""
    if chain.plan is None:
        return members_of(groups, chain.settings.num_data)
    hottest = phase(chain, chain.plan.cycles)[1]
    members = members_of(groups, chain.settings.num_data, lr_share(chain), hottest)
    return list(map(_enlarged, members, enlargements(chain, groups)))


def _enlarged(member: Member, factor: float) -> Member:
    """A decoupled decay stays what the script asked for in each step."""
    if factor == 1:
        return member
    move = member.move
    if move.decoupled_decay:
        move = move._replace(decoupled_decay=move.decoupled_decay / factor)
    return member._replace(lr=factor * member.lr, move=move)
