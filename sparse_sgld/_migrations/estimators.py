"""Pickled linear estimators, from version 1 on."""

from typing import Any

import numpy as np

from sparse_sgld.selection.reports.selection import Selection
from sparse_sgld.selection.tables.factors import Encoding


def upgraded(state: dict[str, Any], version: int) -> dict[str, Any]:
    """In version 1, the defaults of `u` and `slab_precision` stood for "not given"."""
    state = {"prior": "fixed", "groups": None} | state
    for name, default in (("u", 1.5), ("slab_precision", 1.0)):
        if version == 1 and state[name] == default:
            state[name] = None
    return state


def complete(estimator: Any) -> None:
    """Give an estimator that the first release fitted what its reports now need."""
    if "coef_" in vars(estimator) and "_selection" not in vars(estimator):
        inputs = np.arange(estimator.n_features_in_)
        batches = estimator.chain_inclusion_probability_[:, None]
        estimator._encoding = Encoding(estimator._names(), {})
        estimator._selection = Selection(inputs, inputs < 0, estimator.coef_draws_, batches)
        estimator._correlation = np.eye(len(estimator._selection.seen))
