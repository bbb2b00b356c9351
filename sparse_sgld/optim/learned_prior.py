"""Gibbs draws of the precisions of the groups with `slab_precision="learn"`."""

import numpy as np
import torch

from sparse_sgld import _shards
from sparse_sgld._rules import prior

from .store import Group, Store

LEARN = "learn"


def precisions_of(group: Group) -> list[float]:
    """Return the last draw for each of a group's tensors, or 1 before the first."""
    return group.get("learned_precision") or [1.0] * len(group["params"])


def draw(groups: list[Group], store: Store, seed: int, step: int) -> None:
    """Draw each trainable tensor's precision given its weights. Off the CPU this waits for them."""
    learning = [group for group in groups if group["slab_precision"] == LEARN]
    if not learning or step % prior.DRAW_EVERY:
        return
    drawn: dict[torch.Tensor, float] = {}
    for part in store.parts:
        kind = part.kernels.dtype
        norms = [torch.linalg.vector_norm(p, dtype=kind) for p in part.local(part.params)]
        squares = _shards.summed(torch.stack(norms).square(), part.ranks)
        shape, rate = prior.conditional(part.record[0].cpu().numpy(), squares.cpu().numpy())
        gammas = np.random.default_rng([seed, step, part.numbers[0]]).standard_gamma(shape)
        # With no active weight, a draw from so wide a prior can round to 0.
        drawn.update(zip(part.params, (gammas / rate).clip(min=1e-30).tolist(), strict=True))
    for group in learning:  # a new list, since a state_dict may hold the old one
        pairs = zip(group["params"], precisions_of(group), strict=True)
        group["learned_precision"] = [drawn.get(parameter, old) for parameter, old in pairs]
