"""Parameter groups, and reading them into plain values for a step.

Where the sampler has recommended an option, the group holds a list, with a value for each tensor.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sparse_sgld._kernels.table import Options
from sparse_sgld._rules.budget import penalty
from sparse_sgld._rules.langevin import MOMENT_DECAY
from sparse_sgld._rules.prior import SPIKE_OVER_SLAB

from .recipe import RECIPE, WARM_FROM
from .settings import Settings

Group = dict[str, Any]
LEARN = "learn"
# The noise grows with the preconditioner, so a weight with no gradient must not get a huge one.
EPSILON, ADAM_EPSILON = 1e-4, 1e-8
COLD_NOISE = 0.25  # under a small ε, the most that noise moves a weight in a step, over `lr`

_OF_MEMBERS = (
    "slab_precision", "learned_precision", "spike_precision", "weight_decay",
    "decoupled_weight_decay", "screen",
)  # fmt: skip


class Move(NamedTuple):
    """What a group says about the Langevin move, apart from its pace and temperature."""

    nesterov: bool
    precondition: bool
    moment_decay: float
    eps: float | None
    decoupled_decay: float


class Member(NamedTuple):
    """A parameter, with what its group says that seldom changes. The chain sees no group."""

    parameter: Tensor
    temperature: float
    move: Move
    slab_precision: float  # the last draw, if it is learned; 0 is no prior
    learns_slab: bool
    spike_precision: float | None
    screen: float


class Pace(NamedTuple):
    """What a scheduler may change in every step, with a value for each member."""

    lr: np.ndarray
    plain_lr: np.ndarray  # before a thinned tensor's is enlarged
    momentum: np.ndarray


def each_of(group: Group, option: str, default: Any = None) -> list[Any]:
    """Return an option's value for each of a group's tensors."""
    value = group.get(option, default)
    return value if isinstance(value, list) else [value] * len(group["params"])


def are_centered(group: Group) -> list[bool]:
    return [center == "initial" for center in each_of(group, "prior_center")]


def centered_in(groups: list[Group]) -> set[Tensor]:
    pairs = (pair for g in groups for pair in zip(g["params"], are_centered(g), strict=True))
    return {parameter for parameter, is_centered in pairs if is_centered}


def momentum_of(group: Group) -> float:
    return group["betas"][0] if group.get("betas") else group["momentum"]


def move_of(group: Group) -> Move:
    moment_decay = group["betas"][1] if group.get("betas") else MOMENT_DECAY
    decay = group.get("weight_decay", 0.0) if group.get("decoupled_weight_decay") else 0.0
    nesterov, eps = group.get("nesterov", False), group.get("eps")
    return Move(nesterov, group["precondition"], moment_decay, eps, decay)


def sampling_temperature(group: Group) -> float:
    """Return the temperature of the samples, which a schedule lowers while the budget falls."""
    return float(group["initial_temperature" if "initial_temperature" in group else "temperature"])


def _has_coupled_decay(group: Group) -> bool:
    return "weight_decay" in group and not group.get("decoupled_weight_decay")


def seldom_changed(groups: list[Group], hottest: float) -> list[Any]:
    """Return all that `members_of` reads. Lists are copied, since a script may edit them."""
    return [
        [min(group["temperature"], hottest), move_of(group), type(group["screen"])]
        + [x[:] if type(x) is list else x for x in map(group.get, _OF_MEMBERS)]
        for group in groups
    ]


def members_of(groups: list[Group], num_data: int, hottest: float = math.inf) -> list[Member]:
    members = []
    for group in groups:
        learns = group["slab_precision"] == LEARN and not _has_coupled_decay(group)
        slabs = learned_precisions(group) if learns else each_of(group, "slab_precision")
        spikes = each_of(group, "spike_precision")
        if _has_coupled_decay(group):
            slab = group["weight_decay"] * num_data
            slabs = [slab] * len(slabs)
            spikes = [max(spike or num_data, SPIKE_OVER_SLAB * slab) for spike in spikes]
        shared = min(group["temperature"], hottest), move_of(group)
        members += [
            Member(parameter, *shared, slab or 0.0, learns, spike, group["screen"])
            for parameter, slab, spike in zip(group["params"], slabs, spikes, strict=True)
        ]
    return members


def epsilon_and_noise_limit(member: Member) -> tuple[float, float]:
    """Return the preconditioner's ε, and the noise's largest variance over ((1 − β)·lr)².

    One of the two bounds the noise. A warm chain needs its exact noise, and so a large ε. A cold
    one that was given Adam's `eps` takes that, and limits the noise instead.
    """
    move = member.move
    if move.eps is None:
        share = min(member.temperature / RECIPE.cold_temperature, 1)
        return max(EPSILON * share, ADAM_EPSILON), math.inf
    if member.temperature >= WARM_FROM or not move.precondition:
        return max(move.eps, EPSILON), math.inf
    return move.eps, COLD_NOISE**2


def options_of(
    member: Member,
    sparse: bool,
    settings: Settings,
    total: int,
    dtype: torch.dtype,
    row_length: int,
    claim: float,
) -> Options:
    """Return one tensor's options before `paced`, in a model of `total` weights.

    `dtype` is that of its state.
    """
    move, n = member.move, settings.num_data
    slab = pull = member.slab_precision
    spike = member.spike_precision or n
    if member.learns_slab:
        # The temperature then sharpens the likelihood alone, or the prior would shrink for ever.
        pull, spike = slab * member.temperature, max(spike, SPIKE_OVER_SLAB * slab)
    budgeted = settings.density is not None
    epsilon, noise_limit = epsilon_and_noise_limit(member)
    return Options(
        lr=1,
        momentum=1,
        noise_variance=2 * member.temperature / n,
        shrinkage=pull / n,
        preconditioned=move.precondition,
        uses_relevance=sparse and budgeted and move.precondition,
        spike_deviation=1 / math.sqrt(spike),
        curvature=claim * (spike - slab) / 2,
        num_data=n,
        boost=settings.boost,
        # A flat prior would never admit a weight, so the switches then assume the usual slab.
        penalty=0 if budgeted else penalty(settings.u, total, slab or 1.0, spike),
        gradient_limit=1e150 if dtype == torch.float64 else 1e18,
        moment_rate=1 - move.moment_decay,
        log_moment_decay=math.log(max(move.moment_decay, 1e-9)),
        epsilon=epsilon,
        noise_limit=noise_limit,
        lookahead=move.nesterov,
        decay=move.decoupled_decay,
        row_length=row_length,
    )


def paced(options: np.ndarray, pace: Pace) -> np.ndarray:
    """Return the `Options` of the coming step, given those of `options_of` as [fields, members]."""
    own = Options(*(options := options.copy()))
    damped = (1 - pace.momentum) * pace.lr
    for field, factor in (
        (own.lr, pace.lr),
        (own.momentum, pace.momentum),
        (own.noise_variance, damped),
        (own.gradient_limit, 1 / np.maximum(pace.lr, 1)),
        (own.noise_limit, damped * damped + 1e-300),  # so that no limit stays no limit
        (own.lookahead, pace.momentum),
        (own.decay, pace.plain_lr),
    ):
        field *= factor
    return options


def note_draws(groups: list[Group], drawn: dict[Tensor, float]) -> None:
    """Write into the groups the precisions that a step has `drawn`."""
    for group in groups:
        if drawn and group["slab_precision"] == LEARN:  # a new list: a state_dict may hold the old
            pairs = zip(group["params"], learned_precisions(group), strict=True)
            group["learned_precision"] = [drawn.get(parameter, old) for parameter, old in pairs]


def learned_precisions(group: Group) -> list[float]:
    """Return the last draw for each of a group's tensors, or 1 before the first."""
    return group.get("learned_precision") or [1.0] * len(group["params"])


def parameters_of(groups: list[Group]) -> Iterator[Tensor]:
    return itertools.chain.from_iterable(group["params"] for group in groups)


def names_of(groups: list[Group], in_model: Mapping[Tensor, str | None] = {}) -> dict[Tensor, str]:
    """Return each parameter's name in its group or `in_model`, or else its place and shape."""
    return {
        parameter: str(group["param_names"][index])
        if "param_names" in group
        else in_model.get(parameter) or f"parameter {index} of group {number}{_shape_of(parameter)}"
        for number, group in enumerate(groups)
        for index, parameter in enumerate(group["params"])
    }


def _shape_of(parameter: Tensor) -> str:
    return "" if nn.parameter.is_lazy(parameter) else f", shape {tuple(parameter.shape)}"
