"""The temperature at which a chain really runs: the kinetic one of Wenzel et al. (2020).

Each active weight's velocity has the variance 2·lr·h·T / (n(1 + β)). A step that is too large, or
the noise of minibatches, adds to it.
"""

import math

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._kernels.entries import Entry
from sparse_sgld._rules import langevin
from sparse_sgld._spec.groups import Member, Pace, epsilon_and_noise_limit

from .store import Store


@torch.no_grad()
def temperatures(store: Store, members: list[Member], pace: Pace, n: int) -> tuple[float, float]:
    """Return the temperature asked for and that measured, as means over the active weights.

    The second is NaN if there is neither a velocity nor a gradient to tell it by.
    """
    counts, totals = store.counts(), torch.zeros(4, dtype=torch.float64, device="cpu")
    for member, lr, momentum in zip(members, pace.lr.tolist(), pace.momentum.tolist(), strict=True):
        if not member.parameter.requires_grad:
            continue
        each = _of_weights(member, lr, momentum, store.entry(member.parameter), n)
        count = counts[member.parameter]
        sums = torch.stack([each.sum(), each.new_full((), len(each))])
        totals[:2] += totals.new_tensor([member.temperature * count, count])
        totals[2:] += _shards.summed(sums, _shards.ranks_of(member.parameter)).cpu()
    asked_sum, weights, measured_sum, measured = totals.tolist()
    return asked_sum / max(weights, 1), measured_sum / measured if measured else math.nan


def _of_weights(member: Member, lr: float, momentum: float, entry: Entry, n: int) -> Tensor:
    parameter = member.parameter
    h, gradient = 1.0, _shards.local(parameter.grad)
    if member.move.precondition and "moment" in entry:
        # An entry's mass is that of the usual β₂.
        power = math.log(max(member.move.moment_decay, 1e-9)) / math.log(langevin.MOMENT_DECAY)
        mass = 1 - (1 - entry["moment_mass"].clamp(min=1e-3)) ** power
        epsilon = epsilon_and_noise_limit(member)[0]
        h = langevin.preconditioner((entry["moment"] / mass).sqrt(), momentum, epsilon)
    if lr and momentum and "velocity" in entry:
        return (entry["velocity"].square() / h * (n * (1 + momentum) / (2 * lr))).float()
    if lr and not momentum and type(gradient) is Tensor and gradient.layout == torch.strided:
        # The velocity is then the last move alone: the noise asked for, and the gradient's pull.
        pull = gradient.reshape(-1).float()
        pull = pull.index_select(0, entry["active"]) if "active" in entry else pull
        return (member.temperature + pull.square() * h * (n * lr / 2)).float()
    return torch.zeros(0, device=parameter.device)
