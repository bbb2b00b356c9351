"""From draws of the coefficients to what is reported: contrasts, and effects that are unknown."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.special import ndtri

from sparse_sgld.selection.tables.factors import Encoding

BLOCK = 256  # columns whose draws are made dense together
STATISTICS = "mean", "std", "lower", "upper"


class Unknown(NamedTuple):
    """What the prior says of values that the training rows did not have."""

    is_empty: ndarray  # of each encoded column: whether no row had it
    deviation: ndarray  # of each encoded column's values
    level_spread: dict[int, ndarray]  # by factor and draw: the deviation of a new level's effect


def spread_normals(count: int, *seed: int) -> ndarray:
    """Evenly spread normal quantiles give steadier intervals than random ones."""
    return ndtri((np.random.default_rng(seed).permutation(count) + 0.5) / count)


def unknown_effect(
    j: int, output: int, draws: Any, encoding: Encoding, unknown: Unknown
) -> ndarray:
    """Return draws of what input j adds in a row that has a new level of it, or a gap."""
    if j in encoding.levels:
        return unknown.level_spread[j] * spread_normals(draws.shape[0], j, output)
    column = encoding.firsts[j]
    values = unknown.deviation[column] * spread_normals(draws.shape[0], j)
    return draws[:, [column]].toarray().ravel() * values


def statistics(draws: Any, ends: list[float]) -> ndarray:
    """Return the `STATISTICS` of each column of sparse draws, [columns, 4]."""
    columns, result = draws.tocsc(), np.zeros((draws.shape[1], len(STATISTICS)))
    used = np.flatnonzero(np.diff(columns.indptr))
    for some in np.array_split(used, len(used) // BLOCK + 1) if len(used) else ():
        result[some] = _of_dense(columns[:, some].toarray(), ends)
    return result


def _of_dense(draws: ndarray, ends: list[float]) -> ndarray:
    return np.column_stack([draws.mean(0), draws.std(0), *np.quantile(draws, ends, axis=0)])


def references(encoding: Encoding, unknown: Unknown | None) -> dict[int, int]:
    """Return the position of each factor's first level that has rows."""
    firsts = encoding.firsts
    return {
        j: 0 if unknown is None else int(unknown.is_empty[firsts[j] : firsts[j + 1]].argmin())
        for j in encoding.levels
        if len(encoding.levels[j])
    }


def contrasts(
    draws: Any, encoding: Encoding, unknown: Unknown | None, ends: list[float], outputs: int = 1
) -> ndarray:
    """Return `statistics`, in which a level's effect is its difference from the reference level.

    Only those differences are identified: the data cannot tell the rest from the intercept. The
    draws are a sum or a difference of so many `outputs`.
    """
    result, firsts = statistics(draws, ends), encoding.firsts
    for j, reference in references(encoding, unknown).items():
        own = slice(firsts[j], firsts[j + 1])
        levels = draws[:, own].toarray()
        if unknown is not None:
            new = np.sqrt(outputs) * unknown_effect(j, 0, draws, encoding, unknown)
            levels += np.outer(new, unknown.is_empty[own])
        result[own] = _of_dense(levels - levels[:, [reference]], ends)
    return result


def table(
    effects: dict[str, ndarray], encoding: Encoding, unknown: Unknown | None
) -> tuple[pd.DataFrame, ndarray]:
    """Return a row for each factor and each encoded column, and the input of each row.

    The keys of `effects` are added to the names of their columns.
    """
    factors = np.array(list(encoding.levels), int)
    columns: dict[str, Any] = {
        name + suffix: np.append(np.full(len(factors), np.nan), values)
        for suffix, each in effects.items()
        for name, values in zip(STATISTICS, each.T, strict=True)
    }
    sources = np.append(factors, encoding.source)
    if len(factors):
        names = {j: str(encoding.levels[j][k]) for j, k in references(encoding, unknown).items()}
        columns["reference"] = [names.get(j, "") for j in sources]
    index = [encoding.names[j] for j in factors] + encoding.encoded_names()
    return pd.DataFrame(columns, index), sources
