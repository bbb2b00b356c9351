"""The sampler's arguments, and their allowed ranges."""

import dataclasses
from typing import Any

from sparse_sgld._checks import check_choice, check_flag, check_integer, check_number

from .learned_prior import LEARN


@dataclasses.dataclass
class Settings:
    """The arguments that hold for the whole model."""

    num_data: int
    u: float
    density: float | None
    density_steps: int
    screening: str
    boost: bool
    init: str
    uses_relevance: bool = True  # false in a chain from a checkpoint of format 1
    fall_from: float = 1.0  # the share of the weights at which the budget's fall starts
    fall_step: int = 0  # and the step

    def __post_init__(self) -> None:
        self.num_data = check_integer("num_data", self.num_data, 1)
        self.u = check_number("u", self.u, "[0, inf)")
        if self.density is not None:
            self.density = check_number("density", self.density, "(0, 1]")
        self.density_steps = check_integer("density_steps", self.density_steps, 0)
        check_choice("screening", self.screening, ("current", "holdout"))
        self.boost = check_flag("boost", self.boost)
        check_choice("init", self.init, ("full", "empty", "nonzero"))
        self.uses_relevance = check_flag("uses_relevance", self.uses_relevance)
        self.fall_from = check_number("fall_from", self.fall_from, "[0, 1]")
        self.fall_step = check_integer("fall_step", self.fall_step, 0)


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
