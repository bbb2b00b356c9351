"""Categorical columns, each of which becomes one column of 0 and 1 for every level."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from numpy import ndarray

WIDEST_SWITCH = 500  # columns


def levels_of(X: Any) -> dict[int, pd.Index]:
    """Return the levels of each categorical column, by its position."""
    kinds = enumerate(X.dtypes if isinstance(X, pd.DataFrame) else ())
    levels = {j: kind.categories for j, kind in kinds if isinstance(kind, pd.CategoricalDtype)}
    for j, some in levels.items():
        if len(some) > WIDEST_SWITCH:
            raise ValueError(
                f"column {X.columns[j]!r} has {len(some):,} levels, and a factor may have "
                f"{WIDEST_SWITCH}: merge the rare ones, or drop the column if it only names rows"
            )
    return levels


@dataclass
class Encoding:
    """How a table's columns, the inputs, become those that have a coefficient."""

    names: list[str]
    levels: dict[int, pd.Index]

    @cached_property
    def source(self) -> ndarray:
        """The input that each encoded column comes from."""
        widths = np.ones(len(self.names), int)
        widths[list(self.levels)] = [len(some) for some in self.levels.values()]
        return np.repeat(np.arange(len(widths)), widths)

    def encoded_names(self) -> list[str]:
        return [
            f"{name}[{level}]" if j in self.levels else name
            for j, name in enumerate(self.names)
            for level in self.levels.get(j, [None])
        ]

    def expand(self, X: Any) -> Any:
        """Encode a table whose factors hold the positions of their levels."""
        if not self.levels:
            return X
        columns = np.tile(np.searchsorted(self.source, np.arange(X.shape[1])), (len(X), 1))
        values, factors = np.array(X), list(self.levels)
        columns[:, factors] += values[:, factors].astype(int)
        values[:, factors] = 1
        stored = values.ravel(), columns.ravel(), np.arange(len(X) + 1) * X.shape[1]
        matrix = scipy.sparse.csr_array(stored, shape=(len(X), len(self.source)))
        return matrix if len(self.source) > 8 * X.shape[1] else matrix.toarray()

    def scales(self, X: Any, weights: ndarray) -> ndarray:
        """Return what to divide a level's column by, and 0 for other columns.

        A factor's levels share the variance of one column, so two levels are like a flag.
        """
        result = np.zeros(len(self.source))
        for j in self.levels:
            some = np.flatnonzero(self.source == j)
            shares = weights @ X[:, some] / weights.sum()
            result[some] = np.sqrt(max(1 - shares @ shares, 1e-12))
        return result
