"""Numbering the switches of columns, given which of them share one and which have none."""

from typing import Any

import numpy as np
from numpy import ndarray

FORCED, CONSTANT = -1, -2  # in place of a switch: a column that is always on, and one that never is


def with_forced(labels: ndarray, forced: Any) -> ndarray:
    """Return the labels as numbers from 0, but FORCED for the groups of the columns `forced`."""
    labels = labels if labels.min() >= 0 else np.unique(labels, return_inverse=True)[1]
    return np.where(np.isin(labels, labels[np.asarray(forced, int)]), FORCED, labels.astype(int))


def numbered(labels: ndarray, constant: ndarray) -> ndarray:
    """Return the switch of each column, from 0, or FORCED or CONSTANT."""
    switch_of = np.where(constant, CONSTANT, FORCED)
    is_free = (labels != FORCED) & ~constant
    switch_of[is_free] = np.unique(labels[is_free], return_inverse=True)[1]
    return switch_of
