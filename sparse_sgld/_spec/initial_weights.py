"""What a tensor's first weights say about it: their scale, and whether they have been trained."""

import math

import torch
from torch import Tensor

from sparse_sgld import _shards

CORNER = 1024  # rows and columns that are looked at
UNEVEN, OUTLIER = 6, 7  # standard deviations, which random draws do not reach


def mean_and_std(parameter: Tensor) -> tuple[float, float]:
    if not parameter.numel():
        return 0.0, 0.0
    std, mean = torch.std_mean(_columns(parameter)[:CORNER].cpu().double(), correction=0)
    return float(mean), float(std)


def looks_trained(parameter: Tensor) -> bool:
    """Say whether rows or columns differ in size, or weights stand out, beyond chance."""
    matrix = _columns(parameter)
    if not matrix[:CORNER].cpu().all():
        matrix = _without_zeros_by_design(matrix.cpu())
    sizes = matrix[:CORNER].cpu().double().abs()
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


def _columns(parameter: Tensor) -> Tensor:
    values = _shards.whole(parameter.detach())
    matrix = values.reshape(len(values), -1) if values.dim() > 1 else values.reshape(1, -1)
    return matrix[:, : max(CORNER, CORNER**2 // len(matrix))]


def _without_zeros_by_design(matrix: Tensor) -> Tensor:
    """Leave out rows of zeros, such as an embedding's padding, and the zeros of an initialiser.

    `nn.init.sparse_`, `eye_` and `dirac_` leave equally many weights in each column that has any.
    """
    matrix = matrix[matrix.any(1)]
    counts = (matrix != 0).sum(0)
    if len(usual := counts[counts > 0].unique()) != 1 or usual == len(matrix):
        return matrix
    return matrix.T[matrix.T != 0].view(-1, int(usual)).T
