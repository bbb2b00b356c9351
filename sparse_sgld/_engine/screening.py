"""The screening half of a step: how many weights are looked at, and which of them are kept."""

import math

import numpy as np
import torch
from torch import Tensor


def screen_count(screen: float, size: int) -> int:
    """Return J for a tensor of `size` weights: an int is a count, a float a fraction rounded up."""
    # The rounding keeps 0.07 * 100 = 7.000000000000001 from becoming 8.
    count = math.ceil(round(screen * size, 9)) if isinstance(screen, float) else int(screen)
    return min(max(count, 1), size)


def score(
    theta: Tensor,
    gradient: Tensor,
    logistic: Tensor,
    *,
    slab_precision: float,
    spike_precision: float,
    num_data: int,
    boost: bool,
) -> Tensor:
    """Return s = ½(ρ₀ − ρ₁)θ² + θĜ + ½(θĜ)² + L, where Ĝ = −n·`gradient`.

    With L standard logistic, s exceeds `threshold` with the paper's probability q̂.
    """
    gain = theta.mul(gradient).mul_(-num_data)
    result = logistic.addcmul(theta, theta, value=(spike_precision - slab_precision) / 2).add_(gain)
    return result.addcmul_(gain, gain, value=0.5) if boost else result


def threshold(u: float, num_weights: int, slab_precision: float, spike_precision: float) -> float:
    """Return a = u·log p + ½·log(ρ₀/ρ₁): what the prior charges for an active weight."""
    return u * math.log(num_weights) + 0.5 * math.log(spike_precision / slab_precision)


def keep_best(scores: Tensor, count: int | Tensor) -> Tensor:
    """Mark the `count` highest scores. A count that is a tensor is never read by the host."""
    if isinstance(count, Tensor):
        ranks = torch.arange(len(scores), device=scores.device)
        marks = torch.zeros_like(scores, dtype=torch.bool)
        return marks.scatter_(0, scores.argsort(descending=True), ranks < count)
    keep = np.full(len(scores), count >= len(scores))
    if 0 < count < len(scores):
        # NumPy selects in linear time, several times faster than torch.topk.
        keep[scores.numpy().argpartition(-count)[-count:]] = True
    return torch.from_numpy(keep)
