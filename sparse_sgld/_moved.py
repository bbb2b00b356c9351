"""The module paths of earlier releases, which programs and pickles still name.

Each old path becomes a second name for the module that now has its contents.
"""

import importlib
import sys

# Old path → present path, both below `sparse_sgld`. A package comes before its modules.
CORE = {
    "_rules.cycles": "optim.plan",
    "optimizer": "optim.optimizer",
    "schedule": "optim.schedule",
    "units": "pruning",
    "units._layers": "pruning.layers",
    "units._units": "pruning.units",
    "inputs": "selection.neural",
    "inputs._changes": "selection.neural.changes",
    "inputs._schedule": "selection.neural.schedule",
    "inputs._switches": "selection.neural.switches",
    "posterior._collection": "posterior.collection",
    "posterior._posterior": "posterior.posterior",
    "posterior._predictive": "posterior.predictive",
    "posterior._samples": "posterior.samples",
}
# These load scikit-learn, so they wait until `sparse_sgld.regression` is imported.
REGRESSION = {
    "regression.linear": "selection.linear.estimators",
    "regression.network": "selection.neural.estimators",
    "regression._estimators": "selection.linear.estimators",
    "regression._paper": "selection.linear.paper",
    "regression._paper.variational": "selection.linear.paper.variational",
    "regression._reports": "selection.reports",
    "regression._reports.selection": "selection.reports.selection",
    "regression._reports.sets": "selection.reports.sets",
    "regression._tables": "selection.tables",
    "regression._tables.factors": "selection.tables.factors",
}


def keep_importable(moves: dict[str, str]) -> None:
    for old, new in moves.items():
        module = sys.modules[f"sparse_sgld.{old}"] = importlib.import_module(f"sparse_sgld.{new}")
        parent, _, name = f"sparse_sgld.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)
