"""Gibbs draws of the precisions of the tensors with `slab_precision="learn"`."""

import numpy as np
import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._rules import prior

from .centers import changed_in
from .store import Store


def draw(store: Store, seed: int, step: int) -> dict[Tensor, float]:
    """Draw each trainable tensor's precision given its weights. Off the CPU this waits for them."""
    drawn: dict[Tensor, float] = {}
    for part in store.pack():
        dtype = part.backend.dtype
        values = part.local(part.params)
        if part.centered:
            values = [x.values - x.centers for x in (changed_in(store, p) for p in part.params)]
        norms = [torch.linalg.vector_norm(theta, dtype=dtype) for theta in values]
        squares = _shards.summed(torch.stack(norms).square(), part.ranks)
        shape, rate = prior.conditional(part.counts[0].cpu().numpy(), squares.cpu().numpy())
        gammas = np.random.default_rng([seed, step, part.numbers[0]]).standard_gamma(shape)
        # With no active weight, a draw from so wide a prior can round to 0.
        drawn.update(zip(part.params, (gammas / rate).clip(min=1e-30).tolist(), strict=True))
    return drawn
