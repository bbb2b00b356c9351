"""Reading what has one value for each row: the response and the weights."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from . import text
from .reading import as_numbers, plain


def _read(values: Any, what: str, rows: int, *, numeric: bool) -> ndarray:
    values = plain(values)
    is_pandas = isinstance(values, pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray)
    array = column_or_1d(values.to_numpy(object) if is_pandas else values, warn=True)
    if len(array) != rows:
        raise ValueError(f"{what} has {len(array):,} values, but X has {rows:,} rows")
    if numeric and array.dtype.kind not in "biuf":
        remedy = 'Mend or drop that row. For a decimal comma, read the file with decimal=",".'
        array = as_numbers(pd.Series(array), what, remedy)
    elif array.dtype == object:
        array = pd.Series(array).infer_objects().to_numpy()
        _warn_of_two_spellings(array, what)
    missing = ~np.isfinite(array) if array.dtype.kind == "f" else pd.isna(array)
    if missing.any():
        raise ValueError(
            f"{what} contains NaN, infinity or a missing value, first in row {missing.argmax()} "
            f"and in {missing.sum():,} in all: drop such rows"
        )
    return array.astype(np.float64) if numeric else array


def _warn_of_two_spellings(labels: ndarray, what: str) -> None:
    """Labels come back as they were given, so two spellings cannot be merged in silence."""
    if pair := text.two_spellings(pd.unique(labels)):
        warnings.warn(
            f"{what} has the classes {pair[0]!a} and {pair[1]!a}, which differ only in case, "
            "spaces or how an accent is stored. If they are one, clean them, as with "
            'str.strip().str.lower().str.normalize("NFC").',
            UserWarning,
            stacklevel=7,
        )


def misaligned(X: Any, **columns: Any) -> list[Warning]:
    """Rows are paired by position, so warn where pandas' indexes say that they do not match."""
    found: list[Warning] = []
    for name, values in columns.items() if isinstance(X, pd.DataFrame) else ():
        if not isinstance(values, pd.Series | pd.DataFrame) or X.index.equals(values.index):
            continue
        was_reset = any(x.index.equals(pd.RangeIndex(len(x))) for x in (X, values))
        if not was_reset or X.index.isin(values.index).all():
            message = (
                f"X and {name} have different indexes, but their rows are paired by position. To "
                f"pair them by index, pass {name}.loc[X.index], or else {name}.to_numpy()."
            )
            found.append(UserWarning(message))
    return found


def read_response(y: Any, rows: int, *, numeric: bool) -> ndarray:
    """Return floats, or else labels of the type that they came in."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None")
    y = _read(y, "y", rows, numeric=numeric)
    if not numeric and isinstance(y[0], pd.Interval):
        raise ValueError("y holds intervals, which cannot be classes: pass y.astype(str)")
    if not numeric:
        check_classification_targets(y)
    return y


def read_weights(sample_weight: Any, rows: int) -> ndarray:
    """A weight is the number of times that its row counts."""
    if sample_weight is None:
        return np.ones(rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weights = _read(sample_weight, "sample_weight", rows, numeric=True)
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative, but is in row {weights.argmin()}")
    if np.count_nonzero(weights) < 2:
        raise ValueError("sample_weight is zero in all rows but one at most: give two some weight")
    if not 2 <= weights.sum() <= 1e15:
        raise ValueError(
            f"sample_weight sums to {weights.sum():.3g}. A weight is the number of times that its "
            "row counts, and the sum must be from 2 to 1e15: divide relative weights by their mean."
        )
    return weights


def encode_classes(y: ndarray) -> tuple[ndarray, ndarray]:
    """Return the classes, and each row's position among them."""
    classes, codes = np.unique(y, return_inverse=True)
    if len(classes) == 1:
        raise ValueError(f"y has only one class, {classes.tolist()[0]!r}: give rows of two")
    return classes, codes


def centre_and_scale(y: ndarray, weights: ndarray, *, centre: bool) -> tuple[ndarray, float, float]:
    """Return y less its mean, that mean, and the root mean square of the former or else 1."""
    shares = weights / weights.sum()
    mean = float(shares @ y) if centre else 0.0
    largest = np.abs(y - mean).max()
    if largest <= 2e-13 * abs(mean):  # constant up to rounding, which is not to be explained
        return np.zeros_like(y), mean, 1.0
    return y - mean, mean, float(largest * np.sqrt(shares @ ((y - mean) / largest) ** 2))
