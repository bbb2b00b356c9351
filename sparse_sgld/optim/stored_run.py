"""A `Run` in a checkpoint.

A distributed checkpoint is loaded in place, and must have every key that a new sampler asks for.
So what was once stored in the groups stays there, and all that is new goes into the header.
"""

import dataclasses
from typing import Any

from torch import Tensor

from sparse_sgld._checks import check_flag, check_integer, check_number

from .groups import Group, parameters_of
from .plan import Plan
from .roles import Kind, Role, Roles
from .run import Errors, Mode, Run, StepSize

IN_GROUPS = "recent_lr", "given_lr", "origins", "residuals"


def header(run: Run, groups: list[Group]) -> dict[str, Any]:
    params = list(parameters_of(groups))
    numbers: dict[Tensor | None, int] = {p: number for number, p in enumerate(params)}
    roles, sizes = [run.roles[p] for p in params], [run.step_sizes[p] for p in params]
    plan = run.plan and {
        "cycles": dataclasses.asdict(run.plan),
        "has_given_cycles": run.has_given_cycles,
        "has_view": run.has_view,
        "densities": [size.density for size in sizes],
        "highest_lrs": [size.highest for size in sizes],
    }
    return {
        "mode": run.mode.value,
        "plan": plan,
        "roles": [
            [x.kind.value, x.place, x.name, numbers.get(x.layer), x.inputs, x.is_direction]
            for x in roles
        ],
        "padding": [[i, role.padding] for i, role in enumerate(roles) if role.padding is not None],
    }


def stored_groups(run: Run, groups: list[Group]) -> list[Group]:
    """Return copies of the groups, with the run's keys."""
    stored = [dict(group) for group in groups]
    for group in stored:
        sizes = (run.step_sizes[parameter] for parameter in group["params"])
        size = next(sizes, StepSize(False, float(group["lr"])))
        group["recent_lr"] = size.recent
        if run.has_total_steps:
            group["given_lr"] = size.given
        if run.is_measured:
            roles = (run.roles[parameter] for parameter in group["params"])
            group["origins"] = [[role.mean, role.std, role.trained] for role in roles]
    if (errors := run.errors) is not None:
        stored[0]["residuals"] = list(errors.read()) if errors.are_watched else None
    return stored


def live_groups(stored: list[Group]) -> list[Group]:
    return [{key: group[key] for key in group if key not in IN_GROUPS} for group in stored]


def restore(run: Run, head: dict[str, Any], stored: list[Group], present: Roles) -> None:
    """Fill a new run from stored groups, which hold the live tensors, and from their header.

    Formats before 6 have no roles. They get the `present` ones, or else guesses.
    """
    params, plan = list(parameters_of(stored)), head.get("plan") or {}
    run.mode = Mode(head["mode"]) if "mode" in head else _mode_before_format_6(plan, stored)
    run.chain.settings.counts_frozen = not run.has_total_steps
    run.roles = dict(present)
    if "roles" in head:
        run.roles = {p: _role(params, *row) for p, row in zip(params, head["roles"], strict=True)}
    run.roles = {p: dataclasses.replace(x, trained=None) for p, x in run.roles.items()}
    run.admit(stored)
    padding = {params[number]: int(row) for number, row in head.get("padding", [])}
    for group in stored:
        origins = group.get("origins") or [(0, 0, None)] * len(group["params"])
        for parameter, (mean, std, trained) in zip(group["params"], origins, strict=True):
            first = {"mean": float(mean), "std": float(std), "trained": trained}
            role, size = run.roles[parameter], run.step_sizes[parameter]
            run.roles[parameter] = dataclasses.replace(
                role, padding=padding.get(parameter), **first
            )
            size.given, size.recent = group.get("given_lr", size.given), group.get("recent_lr", 0.0)
    if "residuals" in stored[0]:
        residuals = stored[0]["residuals"]
        run.errors = Errors(are_watched=False) if residuals is None else Errors(*residuals)
    if plan:
        run.plan = Plan(**plan["cycles"])
        run.has_given_cycles = check_flag("has_given_cycles", plan["has_given_cycles"])
        run.has_view = check_flag("has_view", plan["has_view"])
        sizes = list(run.step_sizes.values())
        for size, density in zip(sizes, plan["densities"], strict=False):
            size.density = check_number("a density", density, "[0, 1]")
        highest = plan.get("highest_lrs", [size.given for size in sizes])
        for size, lr in zip(sizes, highest, strict=True):
            size.highest = check_number("a step size", lr, "[0, inf)")


def _role(
    params: list[Tensor], kind: str, place: int, name: str | None, layer: int | None,
    inputs: int, is_direction: bool,
) -> Role:  # fmt: skip
    place, inputs = check_integer("a place", place, 0), check_integer("inputs", inputs, 1)
    matrix = None if layer is None else params[layer]
    return Role(Kind(kind), place, name, matrix, inputs, is_direction=bool(is_direction))


def _mode_before_format_6(plan: dict[str, Any], stored: list[Group]) -> Mode:
    if plan:
        return Mode.OBEYING if plan["obeys_lr"] else Mode.PLANNED
    return Mode.SCHEDULED if "initial_temperature" in stored[0] else Mode.UNPLANNED
