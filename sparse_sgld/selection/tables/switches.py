"""Which inputs share a switch, and which have none: `groups` and `force_in`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from sparse_sgld.selection.grouping import with_forced

from .factors import Encoding
from .text import WIDEST_SWITCH


def switch_labels(groups: Any, force_in: Any, encoding: Encoding, *, named: bool) -> ndarray:
    """Return a number for each input, equal in those that share a switch, or `FORCED`."""
    p = len(encoding.names)
    known = {name: j for j, name in enumerate(encoding.names)} if named else {}
    labels = with_forced(_grouped(groups, p, known), _forced(force_in, p, known))
    widths = np.bincount(labels[encoding.source] + 1, minlength=2)[1:]
    if widths.max() > WIDEST_SWITCH + 1:  # a factor may also mark its gaps
        raise ValueError(
            f"the group of column {encoding.names[np.argmax(labels == widths.argmax())]!r} has "
            f"{widths.max():,} columns, and groups may have {WIDEST_SWITCH}: split it"
        )
    return labels


def _is_flag(item: Any) -> bool:
    return isinstance(item, bool | np.bool_)


def _is_by_name(values: Any, known: dict[str, int]) -> bool:
    if isinstance(values, pd.Series):
        return bool(known) and not pd.api.types.is_integer_dtype(values.index)
    return isinstance(values, Mapping)


def _places(what: str, items: Iterable[Any], p: int, known: dict[str, int]) -> list[int]:
    places = []
    for item in items:
        if isinstance(item, str) and item in known:
            places.append(known[item])
        elif isinstance(item, int | np.integer) and not _is_flag(item) and -p <= item < p:
            places.append(int(item) % p)
        else:
            raise ValueError(
                f"{what} has {item!r}, which is no column: give positions from 0 to {p - 1}, "
                "the names of a DataFrame's columns, or one value for each column"
            )
    return places


def _forced(force_in: Any, p: int, known: dict[str, int]) -> Sequence[int]:
    if force_in is None:
        return []
    if _is_by_name(force_in, known) and all(_is_flag(flag) for _, flag in force_in.items()):
        return _places("force_in", [name for name, flag in force_in.items() if flag], p, known)
    wanted = [force_in] if np.isscalar(force_in) else list(force_in)
    if len(wanted) == p and all(map(_is_flag, wanted)):
        return [j for j, flag in enumerate(wanted) if flag]
    places = _places("force_in", wanted, p, known)
    if len(places) == p > len(set(places)) and set(wanted) <= {0, 1}:
        raise ValueError(
            "force_in holds a 0 or 1 for each column, which would be read as positions: give "
            "True and False for a mask, or each position once"
        )
    return places


def _grouped(groups: Any, p: int, known: dict[str, int]) -> ndarray:
    labels = np.arange(p)
    if groups is None:
        return labels
    if _is_by_name(groups, known):
        places = _places("groups", groups.keys(), p, known)
        given = [label for _, label in groups.items()]
    else:
        is_many = isinstance(groups, Iterable) and not isinstance(groups, str)
        places, given = list(range(p)), list(groups) if is_many else []
    if len(given) != len(places) or not all(map(pd.api.types.is_scalar, given)):
        raise ValueError(
            f"groups must be one label for each of the {p} columns, or a dict from columns to "
            "labels. A column with None, or one left out of the dict, has a switch of its own."
        )
    leaders: dict[Any, int] = {}
    for j, label in zip(places, given, strict=True):
        if not pd.isna(label):
            labels[j] = leaders.setdefault(label, j)
    return labels
