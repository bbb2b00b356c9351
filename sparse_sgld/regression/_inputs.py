"""Accepting tables in their many forms, and refusing bad ones by the column's name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from numpy import ndarray


def from_torch(data: Any) -> Any:
    """Return a tensor as an array or a SciPy matrix, and anything else as it is."""
    if not isinstance(data, torch.Tensor):
        return data
    data = data.detach().cpu()
    if data.dtype in (torch.float16, torch.bfloat16):
        data = data.float()
    if data.layout == torch.strided:
        return data.numpy()
    data = data.to_sparse_coo().coalesce()
    return scipy.sparse.coo_array(
        (data.values().numpy(), tuple(data.indices().numpy())), data.shape
    )


def refuse_text(X: Any) -> None:
    """Name the first column of a DataFrame that holds something other than numbers."""
    if not isinstance(X, pd.DataFrame):
        return
    for place, dtype in enumerate(X.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            try:
                X.iloc[:, place].astype(float)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"column {X.columns[place]!r} is not numeric ({error}): drop it, or encode it "
                    "with pandas.get_dummies or OneHotEncoder"
                ) from None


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


def forced_columns(force_in: Any, p: int, names: Sequence[str] | None) -> ndarray:
    """Return the positions of columns given by name, by position or as a mask."""
    if force_in is None:
        return np.empty(0, np.int64)
    wanted = [force_in] if np.isscalar(force_in) else list(force_in)
    if len(wanted) == p and all(isinstance(item, bool | np.bool_) for item in wanted):
        return np.flatnonzero(np.array(wanted))
    known = {} if names is None else {name: place for place, name in enumerate(names)}
    places = []
    for item in wanted:
        if isinstance(item, str) and item in known:
            places.append(known[item])
        elif isinstance(item, int | np.integer) and not isinstance(item, bool) and -p <= item < p:
            places.append(int(item) % p)
        else:
            raise ValueError(
                f"force_in has {item!r}, which is no column: give positions from 0 to {p - 1}, "
                "the names of a DataFrame's columns, or one flag for each column"
            )
    return np.unique(np.array(places, np.int64))
