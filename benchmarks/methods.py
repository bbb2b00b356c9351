"""The training loop that several benchmarks share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(frozen=True)
class Setup:
    """`decay` is the prior's precision: weight decay times the number of rows."""

    steps: int
    lr: float = 0.0
    decay: float = 1.0
    seed: int = 0
    batch_size: int = 100


def minibatches(setup: Setup, num_data: int) -> Iterator[Tensor]:
    """Yield the rows of each step, from shuffled epochs."""
    generator, rows = torch.Generator().manual_seed(setup.seed), torch.zeros(0)
    for _ in range(setup.steps):
        if len(rows) < setup.batch_size:
            rows = torch.randperm(num_data, generator=generator)
        yield rows[: setup.batch_size]
        rows = rows[setup.batch_size :]


def train(model: nn.Module, steppers: Sequence[Any], setup: Setup, x: Tensor, y: Tensor) -> None:
    """Train a classifier with an optimizer, and any scheduler after it."""
    for rows in minibatches(setup, len(x)):
        model.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        for stepper in steppers:
            stepper.step()
