"""The classes and functions that earlier releases' pickles name, and where those are now.

A module that has gone gets a stand-in, and one that has only lost a name gets `__getattr__`. Each
target is imported when a pickle asks for it.
"""

import dataclasses
import importlib
import sys
from types import ModuleType
from typing import Any

# Old module → the modules in which its names are now looked for. All are below `sparse_sgld`.
MOVED = {
    "_rules.cycles": ["_migrations.pickles"],
    "optim.plan": ["_migrations.pickles"],
    "optimizer": ["optim.optimizer"],
    "schedule": ["optim.schedule"],
    "units": ["pruning"],
    "units._layers": ["pruning.layers"],
    "units._units": ["pruning.units"],
    "inputs": ["selection.neural"],
    "inputs._changes": ["selection.neural.changes"],
    "inputs._schedule": ["selection.neural.schedule"],
    "inputs._switches": ["selection.neural.switches"],
    "posterior._collection": ["posterior.collector"],
    "posterior._posterior": ["posterior.posterior"],
    "posterior._predictive": ["posterior.summaries"],
    "posterior._samples": ["posterior.samples"],
    "posterior.collection": ["posterior.collector"],
    "posterior.linearization": ["_migrations.linearization"],
    "posterior.members": ["posterior.networks"],
    "posterior.module": ["posterior.ensemble"],
    "posterior.predictive": ["posterior.summaries", "posterior.reading"],
    "regression.linear": ["selection.linear.estimators"],
    "regression.network": ["selection.neural.estimators"],
    "regression._estimators": ["selection.linear.estimators"],
    "regression._paper.variational": ["selection.linear.paper.variational"],
    "regression._reports.selection": ["selection.reports.selection"],
    "regression._reports.sets": ["selection.reports.sets"],
    "regression._tables.factors": ["selection.tables.factors"],
    "regression._paper": [],
    "regression._reports": [],
    "regression._tables": [],
    "sparse.linear": ["_migrations.sparse"],
    "sparse.inference": ["_migrations.sparse"],
    "sparse.training": ["_migrations.sparse"],
}
RENAMED = {"Cycles": "Plan", "PosteriorModule": "Ensemble"}


def install() -> None:
    for old, targets in MOVED.items():

        def find(name: str, old: str = old, targets: list[str] = targets) -> Any:
            for target in () if name.startswith("__") else targets:
                module = importlib.import_module(f"sparse_sgld.{target}")
                if (found := vars(module).get(RENAMED.get(name, name))) is not None:
                    return found
            raise AttributeError(f"module 'sparse_sgld.{old}' has no attribute {name!r}")

        module = sys.modules.setdefault(f"sparse_sgld.{old}", ModuleType(f"sparse_sgld.{old}"))
        vars(module)["__getattr__"] = find


class Plan:
    """Holds the fields of a pickled schedule's plan, for `schedule_state`."""


def schedule_state(state: dict[str, Any], plan_class: Any = None) -> dict[str, Any]:
    """Give the attributes of a `SamplingSchedule` or an `InputSchedule` their present names."""
    state = {{"_price": "_penalty", "_cycles": "_plan"}.get(x, x): state[x] for x in state}
    if isinstance(state.get("_plan"), Plan):
        fields = vars(state["_plan"])
        state["_plan"] = plan_class(first_cycle_extra=fields.pop("lead", 0), **fields)
    return state


def units_structure(state: dict[str, Any], structure_class: Any) -> Any:
    """The first `Units` pickled their structure's fields one by one."""
    fields = dataclasses.fields(structure_class)
    return state.get("_structure") or structure_class(*(state[f"_{x.name}"] for x in fields))
