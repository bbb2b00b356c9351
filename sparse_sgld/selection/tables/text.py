"""Telling what a column of text is: a factor, numbers, or something that cannot be used."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

WIDEST_SWITCH = 500  # columns
FEW = 10  # distinct values, up to which a column may be a factor whatever its length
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


def key_of(level: Any) -> Any:
    """Return what two spellings of one level have in common."""
    return " ".join(level.split()).casefold() if isinstance(level, str) else level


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


def problem_with(values: pd.Series, others: ndarray) -> str | None:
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
    if levels - len(texts) > FEW and 2 * len(others) < present:
        return (
            f"holds numbers, but {first!r} in row {others[0]}: mend that, or if it stands for a "
            "missing value, name it in na_values as you read the file"
        )
    if levels > WIDEST_SWITCH or (levels > FEW and 2 * levels > present):
        is_free = texts.str.count(" ").mean() >= 3
        kind = "free text" if is_free else "an identifier"
        return (
            f"looks like {kind}, with {levels:,} distinct values in {present:,} rows: drop it. To "
            f'use it as a factor of up to {WIDEST_SWITCH} levels, apply astype("category")'
        )
    return None


def separator_in(names: list[Any]) -> str | None:
    """Return the separator that a file seems to have, if it was read with another."""
    counts = {x: sum(str(name).count(x) for name in names) for x in (";", "\t", "|", ",")}
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] >= len(names) else None
