"""Telling what a column of text is: a factor, numbers, or something that cannot be used."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

WIDEST_SWITCH = 500  # columns
FEW = 10  # distinct values, up to which a column may be a factor whatever its length
MOST_MARKS = 3  # kinds of text that may stand for a missing number, however many rows have them
# pandas reads these as missing, and polars does not.
MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"])
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_DATE = re.compile(
    r"\d{4}[-/]\d\d?([-/]\d\d?)?([ t].*)?|\d{4}\.\d\d?\.\d\d?|\d\d?([-/.])\d\d?\3\d{2,4}([ t].*)?"
    r"|\d\d?:\d\d(:[\d.]+)? ?([ap]m)?"
    rf"|\d\d?[- ]{_MONTH}[-, ]+\d{{2,4}}.*|{_MONTH} \d\d?,? \d{{4}}.*",
    re.IGNORECASE,
)
_DRESSED_NUMBER = re.compile(r"[-+−(]?[$€£¥]? ?-?\d[\d,.' ]* ?[%$€£]?\)?")
_DECIMAL_COMMA = re.compile(r"-?\d[\d.]*,(\d\d?|\d{4,})|-?0,\d+")


def cleaned(values: pd.Series) -> pd.Series:
    """Return objects, with text stripped of surrounding space, and NaN for all that is missing."""

    def clean(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return np.nan if (text := value.strip()) in MISSING else text

    values = values.astype(object)
    codes, distinct = pd.factorize(values)
    return pd.Series(np.array([*map(clean, distinct), np.nan], object)[codes], dtype=object)


def spelling_of(level: Any) -> Any:
    """Return text as it looks: with single spaces, and its accents composed."""
    return (
        unicodedata.normalize("NFC", " ".join(level.split())) if isinstance(level, str) else level
    )


def key_of(level: Any) -> Any:
    """Return what two spellings of one level have in common."""
    return spelling_of(level).casefold() if isinstance(level, str) else level


def two_spellings(levels: Any, key: Any = key_of, apart: Any = str) -> tuple[str, str] | None:
    """Return two levels that have one `key`, and that `apart` tells from each other."""
    seen: dict[Any, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        if apart(other := seen.setdefault(key(level), level)) != apart(level):
            return other, level
    return None


def as_read_alone(level: Any) -> Any:
    """Return what `read_csv` makes of a level in a file that has no other text: a number."""
    if not isinstance(level, str):
        return level
    try:
        return float({"true": 1, "false": 0}.get(level.lower(), level))
    except ValueError:
        return level


def numbers_in(values: pd.Series) -> tuple[ndarray, ndarray]:
    """Return `cleaned` values as floats, and the rows that hold something else."""
    flags = values.map(lambda x: {"true": 1, "false": 0}.get(x.lower(), x) if type(x) is str else x)
    numbers = pd.to_numeric(flags.astype(object), errors="coerce").to_numpy(float)
    return numbers, np.flatnonzero(np.isnan(numbers) & values.notna().to_numpy())


def levels_in(values: pd.Series) -> pd.Index:
    """Return the levels of `cleaned` values in order, each in its most frequent spelling."""
    counts = values.value_counts(sort=False)
    spellings: dict[Any, Any] = {}
    for level, _ in sorted(counts.items(), key=lambda item: (-item[1], str(item[0]))):
        spellings.setdefault(key_of(level), level)
    return pd.Index([spellings[key] for key in sorted(spellings, key=str)], dtype=object)


def is_temporal(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values.dropna()).startswith(("date", "time", "period"))


DATES = "holds dates or times: drop it, or turn it into numbers, such as the days since the first"


def problem_with(raw: pd.Series, values: pd.Series, others: ndarray) -> str | None:
    """Say why `cleaned` values are no factor, with the remedy. Rows `others` are not numbers."""
    texts = pd.Series(values.iloc[others].astype(str).unique())
    present, levels, first = int(values.count()), len(levels_in(values)), texts[0][:40]
    if is_temporal(values) or texts.str.fullmatch(_DATE).mean() > 0.9:
        return DATES
    if texts.str.fullmatch(_DRESSED_NUMBER).all():
        if len(commas := texts[texts.str.fullmatch(_DECIMAL_COMMA)]):
            return (
                f"holds numbers with a decimal comma, such as {commas.iloc[0]!r}: read the file "
                'with decimal="," (in polars, decimal_comma=True)'
            )
        return (
            f"holds numbers typed as text, such as {first!r}: remove the signs and separators, for "
            'example by reading the file with thousands=","'
        )
    if levels - len(texts) > FEW and (2 * len(others) < present or len(texts) <= MOST_MARKS):
        return (
            f"holds numbers, but {str(raw.iloc[others[0]])[:40]!r} in row {others[0]}: mend that, "
            "or if it stands for a missing value, name it in na_values as you read the file. If "
            'the numbers are codes, apply astype("category")'
        )
    if levels > WIDEST_SWITCH or (levels > FEW and 2 * levels > present):
        is_free = texts.str.count(" ").mean() >= 3
        kind = "free text" if is_free else "an identifier"
        return (
            f"looks like {kind}, with {levels:,} distinct values in {present:,} rows: drop it. To "
            f'use it as a factor of up to {WIDEST_SWITCH} levels, apply astype("category")'
        )
    return None


def separator_in(X: pd.DataFrame, texts: list[int]) -> str | None:
    """Return a separator that is all over the names, and in the `texts` of most rows too."""
    for mark in (";", "\t", "|", ","):
        if sum(str(name).count(mark) for name in X.columns) >= X.shape[1]:
            firsts = X.iloc[:20, texts].to_numpy(object)
            if np.mean([any(mark in str(cell) for cell in row) for row in firsts]) > 0.5:
                return mark
    return None
