"""Accepting tables in their many forms, and refusing bad ones by column and row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from numpy import ndarray


def plain(data: Any) -> Any:
    """Return a tensor as NumPy's or SciPy's, polars' data as pandas', and all else as it is."""
    if isinstance(data, torch.Tensor):
        return _from_torch(data)
    if type(data).__module__.partition(".")[0] != "polars":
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
    values = values.astype(object)
    if pd.api.types.infer_dtype(values).startswith(("date", "time", "period")):
        raise ValueError(
            f"{what} holds dates or times: drop it, or turn it into numbers, such as the days "
            "since the first"
        )
    numbers = pd.to_numeric(values.where(values.notna(), np.nan), errors="coerce")
    if len(rows := np.flatnonzero(numbers.isna() & values.notna())):
        raise ValueError(
            f"{what} is not numeric: row {rows[0]} holds {values.iloc[rows[0]]!r:.60}. {remedy}"
        )
    return numbers.to_numpy(float)


def numeric_frame(X: pd.DataFrame, levels: dict[int, pd.Index]) -> pd.DataFrame:
    """Return a frame of numbers, in which a factor holds the positions of its `levels`."""
    kinds = enumerate(X.dtypes)
    others = [j for j, kind in kinds if j in levels or not pd.api.types.is_numeric_dtype(kind)]
    X = X.copy(deep=False)
    for j in others:
        values, what = X.iloc[:, j], f"column {X.columns[j]!r}"
        if j in levels:
            X.isetitem(j, _codes(values, levels[j], what))
        else:
            remedy = 'Mend that, or make the column a factor with astype("category").'
            X.isetitem(j, as_numbers(values, what, remedy))
    return X


def _codes(values: pd.Series, levels: pd.Index, what: str) -> ndarray:
    codes = levels.get_indexer(values.astype(object))
    if len(rows := np.flatnonzero(codes < 0)):
        if values.isna().iloc[rows[0]]:
            raise ValueError(
                f"{what} has a missing value (NaN) in row {rows[0]}: drop the row, or give such "
                "rows a level of their own"
            )
        raise ValueError(
            f"{what} has the level {values.iloc[rows[0]]!r} in row {rows[0]}, which it did not "
            "have at fit: declare it among the column's categories, and fit again"
        )
    return codes


def refuse_missing(X: Any, names: Sequence[Any] | None) -> None:
    """Name the first column that holds NaN or infinity."""
    sparse = scipy.sparse.issparse(X)
    with np.errstate(all="ignore"):
        if np.isfinite((X.data if sparse else X).sum()):
            return
    if sparse:
        entries = X.tocoo()
        rows, columns = (axis[~np.isfinite(entries.data)] for axis in entries.coords)
    else:
        rows, columns = np.nonzero(~np.isfinite(X))
    if len(columns):
        first = columns.argmin()
        name = int(columns[first]) if names is None else names[columns[first]]
        raise ValueError(
            f"column {name!r} contains NaN or infinity, first in row {rows[first]}: drop or impute "
            "those values, for example with SimpleImputer"
        )
