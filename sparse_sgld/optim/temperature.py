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

from . import following
from .groups import Group, Member, each_of, epsilon_and_noise_limit, sampling_temperature
from .run import Run


@torch.no_grad()
def temperatures(run: Run, groups: list[Group]) -> tuple[float, float]:
    """Return the temperature asked for and that measured, as means over the active weights.

    The second is NaN if there is neither a velocity nor a gradient to tell it by.
    """
    chain, totals = run.chain, torch.zeros(4, dtype=torch.float64, device="cpu")
    counts, n = chain.store.counts(), chain.settings.num_data
    members = iter(following.members_for_step(run, groups)[0])
    for group in groups:
        asked = sampling_temperature(group)
        for parameter, scale in zip(group["params"], each_of(group, "lr_scale", 1.0), strict=True):
            lr = run.step_sizes[parameter].recent * scale
            lr *= following.enlargement(run, group, parameter)
            member = next(members)._replace(lr=lr, temperature=asked)
            if parameter.requires_grad:
                each = _of_weights(member, chain.store.entry(parameter), n)
                sums = torch.stack([each.sum(), each.new_full((), len(each))])
                totals[:2] += totals.new_tensor([asked * counts[parameter], counts[parameter]])
                totals[2:] += _shards.summed(sums, _shards.ranks_of(parameter)).cpu()
    asked_sum, weights, measured_sum, measured = totals.tolist()
    return asked_sum / max(weights, 1), measured_sum / measured if measured else math.nan


def _of_weights(member: Member, entry: Entry, n: int) -> Tensor:
    parameter, lr, momentum = member.parameter, member.lr, member.move.momentum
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
