"""Keeping finished runs, so that a long experiment resumes, and printing tables."""

import functools
import hashlib
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from sparse_sgld import atomic_write

from . import ROOT

FIGURES = ROOT / "docs" / "figures"


def resumable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Store each result under runs/cache, by its arguments. Delete that folder to measure anew."""

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        key = hashlib.sha256(repr(arguments).encode()).hexdigest()[:16]
        path = ROOT / "runs" / "cache" / f"{function.__name__}-{key}.pt"
        if not path.exists():
            result = function(*arguments)
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as file:
                torch.save(result, file)
        return torch.load(path, weights_only=True)

    return wrapper


def spread(values: Iterable[float], digits: int = 2, scale: float = 1) -> str:
    """Format a mean and, if there are several values, their standard deviation."""
    scaled = [float(value) * scale for value in values]
    mean = f"{statistics.mean(scaled):.{digits}f}"
    return f"{mean} ± {statistics.stdev(scaled):.{digits}f}" if len(scaled) > 1 else mean


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print()
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
