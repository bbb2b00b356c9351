"""How a table's columns, the inputs, become those that have a coefficient.

A factor gets a column of 0 and 1 for each level. An input with missing values gets one more, which
marks them; in its other columns they are then the mean, or no level.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
from numpy import ndarray

UNSEEN = -1  # in place of the position of a level


@dataclass
class Encoding:
    """How a table's inputs become columns of numbers."""

    names: list[str]
    levels: dict[int, pd.Index]
    found: Sequence[int] = ()  # the factors that were found in text, and not declared
    missing: Mapping[int, int] | None = None  # how many values of each input, where any were
    means: ndarray | None = None  # of each input's values

    @classmethod
    def learned(
        cls, names: list[str], levels: dict[int, pd.Index], found: Sequence[int],
        X: Any, weights: ndarray,
    ) -> Self:  # fmt: skip
        """Learn from a table with gaps what fills them."""
        is_missing = np.isnan(X) & (weights > 0)[:, None]
        means = weights @ np.nan_to_num(X) / np.maximum(weights @ ~is_missing, 1e-300)
        missing = {j: int(count) for j, count in enumerate(is_missing.sum(0)) if count}
        return cls(names, levels, found, missing, means)

    @property
    def marked(self) -> list[int]:
        return list(self.missing or ())

    @cached_property
    def source(self) -> ndarray:
        """The input that each encoded column comes from."""
        widths = np.ones(len(self.names), int)
        widths[list(self.levels)] = [len(some) for some in self.levels.values()]
        widths[self.marked] += 1
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def firsts(self) -> ndarray:
        """Each input's first encoded column, and then their number."""
        return np.searchsorted(self.source, np.arange(len(self.names) + 1))

    def encoded_names(self) -> list[str]:
        names, marked = [], set(self.marked)
        for j, name in enumerate(self.names):
            names += [f"{name}[{x}]" for x in self.levels[j]] if j in self.levels else [name]
            if j in marked:
                is_taken = "missing" in self.levels.get(j, ())
                names.append(f"{name}[{'no value' if is_taken else 'missing'}]")
        return names

    def expand(self, X: Any, gaps: bool = True) -> Any:
        """Encode a table whose factors hold the positions of their levels."""
        if scipy.sparse.issparse(X) and self.marked:
            X = X.toarray()
        if scipy.sparse.issparse(X) or not (self.levels or self.marked or gaps):
            return X
        is_missing, factors, firsts = np.isnan(X), list(self.levels), self.firsts
        values = np.where(is_missing, 0 if self.means is None else self.means, X)
        if not (factors or self.marked):
            return values
        columns = np.tile(firsts[:-1], (len(X), 1))
        has_level = X[:, factors] >= 0
        columns[:, factors] += np.where(has_level, X[:, factors], 0).astype(int)
        values[:, factors] = has_level
        values = np.hstack([values, is_missing[:, self.marked]])
        columns = np.hstack([columns, np.tile(firsts[1:][self.marked] - 1, (len(X), 1))])
        stored = values.ravel(), columns.ravel(), np.arange(len(X) + 1) * values.shape[1]
        matrix = scipy.sparse.csr_array(stored, shape=(len(X), len(self.source)))
        if len(self.source) <= 8 * X.shape[1]:
            return matrix.toarray()
        matrix.sum_duplicates()
        return matrix

    def unknown(self, X: Any, is_empty: ndarray) -> Any:
        """Mark the values whose effect the training rows did not show, in a sparse [rows, inputs].

        They are new levels, levels whose encoded column `is_empty`, and gaps with no marker.
        """
        if scipy.sparse.issparse(X):
            return scipy.sparse.csr_array(X.shape)
        unknown, firsts = np.isnan(X), self.firsts
        unknown[:, self.marked] = False
        for j in self.levels:
            codes = np.nan_to_num(X[:, j], nan=0).astype(int)
            is_new = (codes == UNSEEN) | is_empty[(firsts[j] + codes).clip(0, len(is_empty) - 1)]
            unknown[:, j] |= is_new & ~np.isnan(X[:, j])
        return scipy.sparse.csr_array(unknown, dtype=float)

    def scales(self, X: Any, weights: ndarray) -> ndarray:
        """Return what to divide a level's or a marker's column by, and 0 for other columns.

        A factor's levels share the variance of one column, so two levels are like a flag. A marker
        has the scale of an even flag, since rare gaps do not have large effects.
        """
        result = np.zeros(len(self.source))
        result[self.firsts[1:][self.marked] - 1] = 0.5
        for j in self.levels:
            some = np.flatnonzero(self.source == j)
            shares = weights @ X[:, some] / weights.sum()
            result[some] = np.sqrt(max(1 - shares @ shares, 1e-12))
        return result
