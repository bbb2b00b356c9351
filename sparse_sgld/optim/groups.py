"""Parameter groups: checking their options, and reading them into plain values for a step."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld._checks import check_flag, check_integer, check_number
from sparse_sgld._kernels.table import Options
from sparse_sgld._rules.budget import penalty
from sparse_sgld._rules.prior import SPIKE_OVER_SLAB

from .settings import Settings

Group = dict[str, Any]
LEARN = "learn"


class Member(NamedTuple):
    """A parameter, with what its group says about the coming step. Only these go below `step`."""

    parameter: Tensor
    lr: float
    momentum: float
    precondition: bool
    temperature: float
    slab_precision: float  # the last draw, if it is learned
    learns_slab: bool
    spike_precision: float | None
    screen: float


def members_of(groups: list[Group]) -> list[Member]:
    members = []
    for group in groups:
        learns = group["slab_precision"] == LEARN
        fixed = [group["slab_precision"]] * len(group["params"])
        slabs = learned_precisions(group) if learns else fixed
        move = float(group["lr"]), group["momentum"], group["precondition"], group["temperature"]
        switch = group["spike_precision"], group["screen"]
        members += [
            Member(parameter, *move, slab, learns, *switch)
            for parameter, slab in zip(group["params"], slabs, strict=True)
        ]
    return members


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


def note_step(groups: list[Group], drawn: dict[Tensor, float]) -> None:
    """Write into the groups what a step leaves there: any `drawn` precisions, and `recent_lr`."""
    for group in groups:
        # The mean `lr` of the steps that the velocity remembers.
        memory, recent = group["momentum"] ** 2, group.get("recent_lr", 0.0)
        group["recent_lr"] = memory * recent + (1 - memory) * float(group["lr"])
        if drawn and group["slab_precision"] == LEARN:  # a new list: a state_dict may hold the old
            pairs = zip(group["params"], learned_precisions(group), strict=True)
            group["learned_precision"] = [drawn.get(parameter, old) for parameter, old in pairs]


def learned_precisions(group: Group) -> list[float]:
    """Return the last draw for each of a group's tensors, or 1 before the first."""
    return group.get("learned_precision") or [1.0] * len(group["params"])


def parameters_of(groups: list[Group]) -> Iterator[Tensor]:
    for group in groups:
        yield from group["params"]


def names_of(groups: list[Group]) -> dict[Tensor, str]:
    """Return each parameter's name if the optimizer was given one, else its place and shape."""
    return {
        parameter: str(group["param_names"][index])
        if "param_names" in group
        else f"parameter {index} of group {number}{_shape_of(parameter)}"
        for number, group in enumerate(groups)
        for index, parameter in enumerate(group["params"])
    }


def _shape_of(parameter: Tensor) -> str:
    return "" if nn.parameter.is_lazy(parameter) else f", shape {tuple(parameter.shape)}"


def checked_group(group: dict[str, Any]) -> dict[str, Any]:
    """Return a group's options as plain Python values, which load with `weights_only=True`."""
    for name in (*(field.name for field in dataclasses.fields(Settings)), "seed"):
        if name in group:
            raise ValueError(
                f"{name} holds for the whole model: pass it to SparseSGLD, not in a parameter group"
            )
    if group.get("weight_decay"):
        raise ValueError(
            "weight_decay is not a SparseSGLD option: the prior does its work, so set "
            "slab_precision = weight_decay * num_data"
        )
    screen, spike, sparse = group["screen"], group["spike_precision"], group["sparse"]
    try:
        if hasattr(screen, "__index__"):
            screen = check_integer("screen", screen, 1)
        else:
            screen = check_number("screen", screen, "(0, 1]")
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"screen must be a fraction in (0, 1] or an integer count of at least 1, got {screen!r}"
        ) from None
    if isinstance(slab := group["slab_precision"], str):
        if slab != LEARN:
            raise TypeError(f'slab_precision must be a number above 0 or "learn", got {slab!r}')
    else:
        slab = check_number("slab_precision", slab, "(0, inf)")
    if spike is not None:
        spike = check_number("spike_precision", spike, "(0, inf)")
    return {
        "lr": check_number("lr", group["lr"], "[0, inf)"),
        "momentum": check_number("momentum", group["momentum"], "[0, 1)"),
        "precondition": check_flag("precondition", group["precondition"]),
        "temperature": check_number("temperature", group["temperature"], "[0, inf)"),
        "slab_precision": slab,
        "spike_precision": spike,
        "screen": screen,
        "sparse": None if sparse is None else check_flag("sparse", sparse),
    }
