"""Turning the user's settings into the table that the kernels read."""

import hashlib
import math

import torch

from sparse_sgld._kernels.table import Options
from sparse_sgld._rules.budget import price, screen_count
from sparse_sgld._rules.prior import SPIKE_OVER_SLAB

from .learned_prior import LEARN, precisions_of
from .settings import Settings
from .store import Group, Part


def key_of_step(seed: int, step: int) -> tuple[int, int]:
    """Return the two words from which all of a step's draws are made."""
    digest = hashlib.blake2b(f"{seed},{step}".encode(), digest_size=8).digest()
    return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:], "little")


def options_of(
    group: Group,
    sparse: bool,
    learned: float | None,
    settings: Settings,
    total: int,
    dtype: torch.dtype,
) -> Options:
    lr, momentum, n = float(group["lr"]), group["momentum"], settings.num_data
    slab, spike = group["slab_precision"], group["spike_precision"] or n
    pull = slab
    if learned is not None:
        # The temperature then sharpens the likelihood alone, or the prior would shrink for ever.
        slab, pull = learned, learned * group["temperature"]
        spike = max(spike, SPIKE_OVER_SLAB * slab)
    budgeted = settings.density is not None
    return Options(
        lr=lr,
        momentum=momentum,
        heat=2 * (1 - momentum) * lr * group["temperature"] / n,
        shrinkage=pull / n,
        preconditioned=group["precondition"],
        relevant=sparse and budgeted and group["precondition"] and settings.uses_relevance,
        spike_deviation=1 / math.sqrt(spike),
        curvature=(spike - slab) / 2,
        num_data=n,
        boost=settings.boost,
        price=0 if budgeted else price(settings.u, total, slab, spike),
        limit=(1e150 if dtype == torch.float64 else 1e18) / max(lr, 1),
    )


def options_in(part: Part, groups: list[Group], settings: Settings, total: int) -> list[Options]:
    learned = {
        parameter: precision
        for group in groups
        if group["slab_precision"] == LEARN
        for parameter, precision in zip(group["params"], precisions_of(group), strict=True)
    }
    kinds = list(zip(part.groups, part.sparse, map(learned.get, part.params), strict=True))
    known = {
        kind: options_of(groups[kind[0]], *kind[1:], settings, total, part.kernels.dtype)
        for kind in set(kinds)
    }
    return [known[kind] for kind in kinds]


def screens_in(part: Part, groups: list[Group], least: float) -> list[int]:
    """Return each tensor's J, which is at least the fraction `least` of a sparse one."""
    screens = [group["screen"] for group in groups]
    key = screens, list(map(type, screens)), least
    if part.screens[0] != key:
        counts = [
            max(screen_count(screens[index], size), screen_count(least, size)) if sparse else 0
            for index, size, sparse in zip(part.groups, part.sizes, part.sparse, strict=True)
        ]
        part.screens = key, counts
    return part.screens[1]
