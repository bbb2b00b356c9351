"""Argument checks whose errors name the argument and what it may be."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_number(name: str, value: Any, interval: str) -> float:
    """Return `value` as a float, if it lies in an interval written like "[0, 1)"."""
    message = f"{name} must be a number in {interval}, got {value!r}"
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    number = float(value)
    low, high = (float(end) for end in interval[1:-1].split(","))
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise ValueError(message)
    return number


def check_integer(name: str, value: Any, least: int) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    message = f"{name} must be an integer of at least {least}, got {value!r}"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    number = int(value) if isinstance(value, Integral) else float(value)
    if number % 1 != 0 or number < least:
        raise ValueError(message)
    return int(number)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def call_of_sample(density: float | None = None) -> str:
    """Return the call that a message advises where a training loop cannot give a posterior."""
    return f"sparse_sgld.sample(model, loader, density={density or 0.1})"
