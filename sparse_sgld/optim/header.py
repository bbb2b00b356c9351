"""A `Run` in a checkpoint, but for its parameters' state.

A distributed checkpoint is loaded in place, and must have every key that a new sampler asks for.
So the groups hold a fixed set of the run's keys, and all else goes into the header.
"""

import dataclasses
from typing import Any

from torch import Tensor

from sparse_sgld._chain.chain import Chain
from sparse_sgld._checks import check_flag, check_integer, check_number
from sparse_sgld._kernels.entries import Entry
from sparse_sgld._plan.plan import EndlessPlan, Fall, LrSource, Plan
from sparse_sgld._plan.warming import Errors
from sparse_sgld._spec.groups import Group, parameters_of
from sparse_sgld._spec.settings import Settings
from sparse_sgld._spec.tensors import Kind, Specs, TensorSpec, are_measured
from sparse_sgld.pruning import Units

from .run import Run

FORMAT_VERSION = 7
IN_GROUPS = "recent_lr", "given_lr", "origins", "residuals"
# The first fields of `Plan`, by the names under which they are stored.
OF_CYCLES = (
    "total_steps",
    "count",
    "warm",
    "start",
    "lead",
    "cold_fall",
    "warm_fall",
    "warm_samples",
)


def header(run: Run) -> dict[str, Any]:
    chain, params = run.chain, list(parameters_of(run.groups))
    numbers: dict[Tensor | None, int] = {p: number for number, p in enumerate(params)}
    specs, sizes = [chain.specs[p] for p in params], run.rates.sizes
    switcher, fall = chain.switcher.state(), run.fall
    of_fall = {"density_steps": fall.length, "fall_step": fall.start, "fall_delay": fall.delay}
    of_fall["fall_from"] = switcher.pop("fall_from")
    plan = run.cycles and {
        "cycles": dict(zip(OF_CYCLES, dataclasses.astuple(run.cycles), strict=False)),
        "has_given_cycles": run.cycles.is_count_given,
        "has_view": run.has_view,
        "densities": run.rates.densities.tolist(),
        "highest_lrs": [sizes[place].highest for place in run.rates.places.values()],
    }
    return {
        "format_version": FORMAT_VERSION,
        "settings": dataclasses.asdict(chain.settings) | of_fall,
        "seed": chain.seed,
        "seed_is_shared": run.is_seed_shared,
        "steps": chain.steps,
        "mode": run.plan.lr_source.value,
        "plan": plan,
        "roles": [
            [x.kind.value, x.place, x.name, numbers.get(x.layer), x.inputs, x.needs_rows]
            for x in specs
        ],
        **({} if chain.store.costs is None else {"costs": [*map(chain.store.cost, params)]}),
        "padding": [[i, spec.padding] for i, spec in enumerate(specs) if spec.padding is not None],
        "fingerprints": [None] * len(params),
        **switcher,
        "shapes": [[list(p.shape) for p in group["params"]] for group in run.groups],
    }


def stored_groups(run: Run) -> list[Group]:
    """Return copies of the groups, with the run's keys."""
    stored = [dict(group) for group in run.groups]
    for group, size in zip(stored, run.rates.sizes, strict=True):
        group["recent_lr"] = size.recent
        if run.cycles:
            group["given_lr"] = size.given
        if are_measured(run.chain.specs):
            specs = (run.chain.specs[parameter] for parameter in group["params"])
            group["origins"] = [[spec.mean, spec.std, spec.trained] for spec in specs]
    if (errors := run.errors) is not None:
        stored[0]["residuals"] = list(errors.read()) if errors.are_watched else None
    return stored


def restored(
    head: dict[str, Any],
    stored: list[Group],
    entries: dict[Tensor, Entry],
    units: Units | None,
    present: Specs,
) -> Run:
    """Return the run of a header, of stored groups that hold the live tensors, and of their state.

    A header without roles gets the `present` specs, or else guesses.
    """
    if ("units" in head) != (units is not None):
        how = "with the same units=" if units is None else "without units="
        raise ValueError(
            f"only one of the checkpoint and this sampler has whole units: build the sampler {how}"
        )
    given = head["settings"]
    settings = Settings(*(given[field.name] for field in dataclasses.fields(Settings)))
    chain = Chain(settings, check_integer("seed", head["seed"], 0), not head["plan"], units)
    chain.steps = check_integer("steps", head["steps"], 0)
    if "costs" in head:
        pairs = zip(parameters_of(stored), head["costs"], strict=True)
        chain.store.costs = {p: check_integer("a cost", cost, 0) for p, cost in pairs}
    run = Run(chain, _plan_in(head), head["seed_is_shared"])
    _restore_tensors(run, head, stored, present)
    if "residuals" in stored[0]:
        residuals = stored[0]["residuals"]
        run.errors = Errors(are_watched=False) if residuals is None else Errors(*residuals)
    if plan := head["plan"]:
        run.has_view = check_flag("has_view", plan["has_view"])
        rows = run.rates.places.values(), plan["densities"], plan["highest_lrs"]
        for number, (place, density, lr) in enumerate(zip(*rows, strict=True)):
            run.rates.densities[number] = check_number("a density", density, "[0, 1]")
            run.rates.sizes[place].highest = check_number("a step size", lr, "[0, inf)")
    chain.store.enter(entries)
    run.take([{key: group[key] for key in group if key not in IN_GROUPS} for group in stored])
    chain.switcher.load(head | {"fall_from": given["fall_from"]})
    return run


def _plan_in(head: dict[str, Any]) -> Plan | EndlessPlan:
    settings, source = head["settings"], LrSource(head["mode"])
    if plan := head["plan"]:
        numbers = [plan["cycles"][name] for name in OF_CYCLES]
        return Plan(*numbers, settings["fall_delay"], source, plan["has_given_cycles"])  # type: ignore[call-arg]
    start, length = (check_integer(x, settings[x], 0) for x in ("fall_step", "density_steps"))
    return EndlessPlan(Fall(start, start + length), source)


def _restore_tensors(run: Run, head: dict[str, Any], stored: list[Group], specs: Specs) -> None:
    params, chain = list(parameters_of(stored)), run.chain
    if head["roles"] is not None:
        specs = {p: _spec(params, *row) for p, row in zip(params, head["roles"], strict=True)}
    chain.specs = {p: dataclasses.replace(spec, trained=None) for p, spec in specs.items()}
    run.admit(stored)
    padding = {params[number]: int(row) for number, row in head["padding"]}
    for group, size in zip(stored, run.rates.sizes, strict=True):
        size.given, size.recent = group.get("given_lr", size.given), group.get("recent_lr", 0.0)
        origins = group.get("origins") or [(0, 0, None)] * len(group["params"])
        for p, (mean, std, trained) in zip(group["params"], origins, strict=True):
            first = {"mean": float(mean), "std": float(std), "trained": trained}
            first |= {"needs_rows": False} if head["roles"] is None else {}  # it began without
            chain.specs[p] = dataclasses.replace(chain.specs[p], padding=padding.get(p), **first)


def _spec(
    params: list[Tensor], kind: str, place: int, name: str | None, layer: int | None,
    inputs: int, needs_rows: bool,
) -> TensorSpec:  # fmt: skip
    place, inputs = check_integer("a place", place, 0), check_integer("inputs", inputs, 1)
    matrix = None if layer is None else params[layer]
    return TensorSpec(Kind(kind), place, name, matrix, inputs, needs_rows=bool(needs_rows))
