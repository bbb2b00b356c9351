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
    relevance: Tensor | None,
    *,
    slab_precision: float,
    spike_precision: float,
    num_data: int,
    boost: bool,
) -> Tensor:
    """Return s = ½(ρ₀ − ρ₁)rθ² + θĜ + ½(θĜ)² + L, where Ĝ = −n·`gradient`. None is r = 1.

    With L standard logistic and r = 1, s exceeds `threshold` with the paper's probability q̂.
    """
    gain = theta.mul(gradient).mul_(-num_data)
    felt = theta if relevance is None else theta * relevance
    result = logistic.addcmul(theta, felt, value=(spike_precision - slab_precision) / 2).add_(gain)
    return result.addcmul_(gain, gain, value=0.5) if boost else result


def relevance(rms: Tensor, active: Tensor, owner: Tensor, counts: list[int]) -> Tensor:
    """Return r: an active weight's `rms` gradient over the mean in its tensor, but at most 1.

    Without it, a large weight that the loss does not feel would keep its place in a budget. The
    weights come tensor by tensor, `counts` of each. An inactive one has r = 1.
    """
    rms = rms.where(active, 0)
    # Unlike index_add, these sums do not vary from run to run on a GPU.
    pieces = [*rms.split_with_sizes(counts), *active.to(rms.dtype).split_with_sizes(counts)]
    total, number = torch.stack(torch._foreach_norm(pieces, 1)).view(2, -1)
    mean = (total / number).index_select(0, owner)
    return (rms / mean).where(active & (rms < mean), 1)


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
