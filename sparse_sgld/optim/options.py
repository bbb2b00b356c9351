"""From a user's settings to the numbers that the rules take."""

import math

import torch

from sparse_sgld._kernels.table import Options
from sparse_sgld._rules.budget import penalty
from sparse_sgld._rules.prior import SPIKE_OVER_SLAB

from .groups import Member
from .settings import Settings


def options_of(
    member: Member, sparse: bool, settings: Settings, total: int, dtype: torch.dtype
) -> Options:
    """Return one tensor's options, in a model of `total` weights whose state has this `dtype`."""
    lr, momentum, n = member.lr, member.momentum, settings.num_data
    slab = pull = member.slab_precision
    spike = member.spike_precision or n
    if member.learns_slab:
        # The temperature then sharpens the likelihood alone, or the prior would shrink for ever.
        pull, spike = slab * member.temperature, max(spike, SPIKE_OVER_SLAB * slab)
    budgeted = settings.density is not None
    return Options(
        lr=lr,
        momentum=momentum,
        noise_variance=2 * (1 - momentum) * lr * member.temperature / n,
        shrinkage=pull / n,
        preconditioned=member.precondition,
        uses_relevance=sparse and budgeted and member.precondition and settings.uses_relevance,
        spike_deviation=1 / math.sqrt(spike),
        curvature=(spike - slab) / 2,
        num_data=n,
        boost=settings.boost,
        penalty=0 if budgeted else penalty(settings.u, total, slab, spike),
        gradient_limit=(1e150 if dtype == torch.float64 else 1e18) / max(lr, 1),
    )
