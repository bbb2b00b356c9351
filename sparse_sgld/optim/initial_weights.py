"""What a model's first weights say about it: their scale, and whether they have been trained."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from sparse_sgld import _shards

INITIAL = "origins"  # the key of a group's `InitialWeights`, which checkpoints hold by this name
CORNER = 1024  # rows and columns that are looked at
UNEVEN, OUTLIER = 6, 7  # standard deviations, which random draws do not reach


class InitialWeights(NamedTuple):
    mean: float
    std: float
    trained: bool


@torch.no_grad()
def describe(params: Iterable[Tensor]) -> list[InitialWeights]:
    """A vector is too small to judge, and counts as trained if the matrix before it does."""
    initials, trained = [], False
    for parameter in params:
        values = _shards.whole(parameter.detach())
        if not values.numel():
            initials.append(InitialWeights(0.0, 0.0, False))
            continue
        matrix = values.reshape(len(values), -1) if values.dim() > 1 else values.reshape(1, -1)
        corner = matrix[:CORNER, : max(CORNER, CORNER**2 // len(matrix))].cpu().double()
        if values.dim() > 1:
            trained = _looks_trained(corner)
        std, mean = torch.std_mean(corner, correction=0)
        initials.append(InitialWeights(float(mean), float(std), trained and values.dim() > 0))
    return initials


def _looks_trained(matrix: Tensor) -> bool:
    """Say whether rows or columns differ in size, or weights stand out, beyond chance."""
    sizes = matrix[matrix.any(1)].abs()  # an embedding's padding row is zero from the start
    if sizes.numel() < 2 or not sizes.var():
        return False
    if sizes.max() > OUTLIER * sizes.square().mean().sqrt():
        return True
    for lines in (sizes, sizes.T):
        if (freedom := len(lines) - 1) > 0:
            # The ratio is about χ²/freedom, whose cube root is near normal (Wilson and Hilferty).
            ratio = float(lines.mean(1).var() * lines.shape[1] / sizes.var())
            variance = 2 / (9 * freedom)
            if ratio ** (1 / 3) - (1 - variance) > UNEVEN * math.sqrt(variance):
                return True
    return False
