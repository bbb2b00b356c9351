"""Warming a classifier's chain once it has memorised its training rows.

A network that fits every row cannot tell from them how often it errs, so its cold samples are
overconfident. The cycles that remain are then warm, and learn their prior. docs/method.md says
why that is only done for a small perceptron.
"""

import itertools
from dataclasses import dataclass, field

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._spec.groups import Group, sampling_temperature
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.tensors import Specs, head_of, is_perceptron

WINDOW = 10  # steps, for the first errors
EVERY, RATE = 2, 0.1  # steps between two readings of the last, and the weight of each
MOST_WAITING = 500


def mean_residual(bias: Tensor | None) -> Tensor | None:
    """Return the gradient of the head's bias, by which an optimizer can follow the loss.

    That is a batch's mean residual. Its square is, on average, proportional to the squared error,
    or for classes to the Brier score. A sampled noise rescales it, and it then says nothing.
    """
    if bias is None or bias.grad is None or bias.grad.layout != torch.strided:
        return None
    return _shards.whole(bias.grad).to(torch.float32, copy=True)


def is_of_softmax(residual: Tensor) -> bool:
    """Only a softmax's residuals add up to zero."""
    return bool(residual.sum().abs() < 0.01 * residual.abs().sum())


def can_warm(specs: Specs, num_data: int) -> bool:
    """Say whether this is one chain of linear layers that ends in classes, on few rows."""
    matrices, head = [p for p, spec in specs.items() if spec.is_matrix], head_of(specs)
    if head.matrix is None or head.bias is None or not is_perceptron(specs):
        return False
    is_chain = all(after.shape[1] == len(before) for before, after in itertools.pairwise(matrices))
    has_classes = len(head.bias) == len(head.matrix) > 1
    return is_chain and has_classes and num_data <= RECIPE.most_rows_to_warm


@dataclass
class Errors:
    """A small classifier's mean square residual, at the start and lately."""

    first: float = 0.0
    last: float = 0.0
    are_watched: bool = True
    waiting: list[tuple[bool, Tensor]] = field(default_factory=list)

    def note(self, specs: Specs, steps: int, has_landed: bool) -> None:
        """Note the last step's gradient, if that was among the first or follows a fall.

        The reading is left on its device, so that no step waits for it.
        """
        if not self.are_watched or not (steps <= WINDOW or (has_landed and steps % EVERY == 0)):
            return
        residual = mean_residual(head_of(specs).bias)
        if residual is None or (steps == 1 and not is_of_softmax(residual)):
            self.are_watched = False  # other losses may have any scale
            return
        self.waiting.append((steps <= WINDOW, residual.square().sum()))
        if len(self.waiting) >= MOST_WAITING:
            self.read()

    def read(self) -> tuple[float, float]:
        for is_first, square in self.waiting:
            if is_first:
                self.first = self.last = self.first + float(square) * (1 / WINDOW)
            else:
                self.last += (float(square) - self.last) * RATE
        self.waiting = []
        return self.first, self.last

    def show_memorising(self, specs: Specs, groups: list[Group]) -> bool:
        if not self.are_watched or any(spec.trained for spec in specs.values()):
            return False
        is_cold = all(sampling_temperature(group) == RECIPE.cold_temperature for group in groups)
        first, last = self.read()
        return is_cold and last < RECIPE.memorised * first
