"""Accepting tables in their many forms, and naming at once all that cannot be used."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from numpy import ndarray

from . import text
from .factors import UNSEEN
from .text import WIDEST_SWITCH

MERGED = 'which are read as one level. If case matters, apply astype("category").'
SPLIT = 'which look alike but are two categories. To merge them, apply astype("str").'


def plain(data: Any) -> Any:
    """Return a tensor as NumPy's or SciPy's, other tables as pandas', and all else as it is."""
    if isinstance(data, torch.Tensor):
        return _from_torch(data)
    if (library := type(data).__module__.partition(".")[0]) == "pyarrow":
        return data.to_pandas()
    if library != "polars":
        return data
    if hasattr(data, "collect"):
        raise TypeError("a polars LazyFrame holds no data yet: pass its collect()")
    if hasattr(data, "columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    return pd.Series(_from_polars(data))


def _from_torch(data: torch.Tensor) -> Any:
    data = data.detach().cpu()
    if data.dtype in (torch.float16, torch.bfloat16):
        data = data.float()
    if data.layout == torch.strided:
        return data.numpy()
    data = data.to_sparse_coo().coalesce()
    return scipy.sparse.coo_array(
        (data.values().numpy(), tuple(data.indices().numpy())), data.shape
    )


def _from_polars(column: Any) -> Any:
    """Its own `to_pandas` would need pyarrow."""
    kind = type(column.dtype).__name__
    if kind in ("Categorical", "Enum"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(column.to_list(), levels)
    if column.dtype.is_numeric() or column.dtype.is_temporal() or kind == "Boolean":
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype=object)


def as_numbers(values: pd.Series, what: str, remedy: str) -> ndarray:
    """Return floats, with NaN for what is missing. Dates and text are refused as `what`."""
    raw = values
    if text.is_temporal(values := text.cleaned(values)):
        raise ValueError(f"{what} {text.DATES}")
    numbers, others = text.numbers_in(values)
    if len(others):
        raise ValueError(
            f"{what} is not numeric: row {others[0]} holds {raw.iloc[others[0]]!r:.60}. {remedy}"
        )
    return numbers


def _not_numeric(X: pd.DataFrame) -> list[int]:
    return [j for j, kind in enumerate(X.dtypes) if not pd.api.types.is_numeric_dtype(kind)]


def factors_of(X: Any) -> tuple[dict[int, pd.Index], list[int]]:
    """Return the levels of each factor by its position, and which factors were found in text."""
    levels, found, problems = {}, [], {}
    for j in _not_numeric(X) if isinstance(X, pd.DataFrame) else ():
        if isinstance(kind := X.dtypes.iloc[j], pd.CategoricalDtype):
            levels[j] = kind.categories
            if pair := text.two_spellings(kind.categories, key=text.spelling_of):
                _warn_of_spellings(X.columns[j], pair, SPLIT)
            if len(levels[j]) > WIDEST_SWITCH:
                problems[j] = (
                    f"has {len(levels[j]):,} levels, and a factor may have {WIDEST_SWITCH}: merge "
                    "the rare ones, or drop the column if it only names rows"
                )
        elif text.is_temporal(values := text.cleaned(X.iloc[:, j])):
            problems[j] = text.DATES
        elif len(others := text.numbers_in(values)[1]):
            levels[j] = text.levels_in(values)
            found.append(j)
            if problem := text.problem_with(X.iloc[:, j], values, others):
                problems[j] = problem
            elif pair := text.two_spellings(values.unique(), apart=text.spelling_of):
                _warn_of_spellings(X.columns[j], pair, MERGED)
    if found and (separator := text.separator_in(X, found)):
        raise ValueError(
            f"the table seems to have been read with the wrong separator, since it has a column "
            f"named {str(X.columns[0])[:60]!r}: read the file with sep={separator!r}"
        )
    _refuse(X, problems)
    return levels, found


def _warn_of_spellings(name: Any, pair: tuple[str, str], what: str) -> None:
    warnings.warn(f"column {name!r} has {pair[0]!a} and {pair[1]!a}, {what}", stacklevel=6)


def _refuse(X: pd.DataFrame, problems: dict[int, str]) -> None:
    lines = [f"column {X.columns[j]!r} {problem}." for j, problem in sorted(problems.items())]
    if len(lines) > 1:
        lines.insert(0, f"{len(lines)} columns cannot be used:")
    if lines:
        raise ValueError("\n  ".join(lines))


def numeric_frame(X: pd.DataFrame, levels: dict[int, pd.Index], found: Sequence[int]) -> Any:
    """Return a frame of numbers, in which a factor holds the positions of its `levels`.

    A factor that was `found` in text may hold levels that it did not have then.
    """
    X, problems, unseen = X.copy(deep=False), {}, []
    for j in sorted({*levels, *_not_numeric(X)}):
        values = X.iloc[:, j]
        if j in levels:
            numbers = _codes(values, levels[j], declared=j not in found)
            if len(rows := np.flatnonzero(numbers == UNSEEN)):
                level = f"the level {values.iloc[rows[0]]!r} in row {rows[0]}"
                if j in found:
                    unseen.append(f"column {X.columns[j]!r} has {level}")
                else:
                    problems[j] = (
                        f"has {level}, which it did not have at fit: declare it among the column's "
                        "categories, and fit again"
                    )
        elif text.is_temporal(values := text.cleaned(values)):
            problems[j] = text.DATES
            continue
        else:
            numbers, rows = text.numbers_in(values)
            if len(rows):
                problems[j] = (
                    f"held numbers at fit, but has {X.iloc[rows[0], j]!r:.60} in row {rows[0]}"
                )
        X.isetitem(j, numbers)
    _refuse(X, problems)
    if unseen:
        message = f"{'; '.join(unseen)}. Its effect is unknown, since the training rows lacked it."
        warnings.warn(message, UserWarning, stacklevel=5)
    return X


def _codes(values: pd.Series, levels: pd.Index, *, declared: bool) -> ndarray:
    """Return NaN for what is missing. A level that is not spelt as at fit is found all the same."""
    codes = levels.get_indexer(values.astype(object)).astype(float)
    if len(rows := np.flatnonzero(codes < 0)):
        rest, places = text.cleaned(values.iloc[rows]), defaultdict[Any, set[int]](set)
        # A file whose rows happen to hold only a factor's "01" and "02" is read as numbers.
        forms = text.spelling_of, text.key_of, text.as_read_alone
        for place, level in enumerate(levels):
            for form in forms:
                places[form, form(level)].add(place)

        def place_of(level: Any) -> int:
            """A level that could be either of two is neither."""
            is_number = not isinstance(level, str)
            found = (
                places[form, form(level)] for form in forms[: 2 + (is_number and not declared)]
            )
            return next((min(some) for some in found if len(some) == 1), UNSEEN)

        codes[rows] = rest.map(place_of, na_action="ignore").to_numpy(float)
    return codes


def has_gaps(X: Any, names: Sequence[Any] | None) -> bool:
    """Say whether a table has missing values. Those that cannot be filled are refused."""
    sparse = scipy.sparse.issparse(X)
    with np.errstate(all="ignore"):
        if np.isfinite((X.data if sparse else X).sum()):
            return False
    if sparse:
        entries = X.tocoo()
        rows, columns = (axis[~np.isfinite(entries.data)] for axis in entries.coords)
    else:
        rows, columns = np.nonzero(np.isinf(X))
    if len(columns):
        distinct, firsts = (x[:20] for x in np.unique(columns, return_index=True))
        places = ", and ".join(
            f"column {int(j) if names is None else names[j]!r}, first in row {rows[first]}"
            for j, first in zip(distinct, firsts, strict=True)
        )
        if sparse:
            raise ValueError(f"the sparse X contains NaN or infinity in {places}: impute those")
        raise ValueError(f"X contains infinity in {places}: replace it, for example by NaN")
    return not sparse
