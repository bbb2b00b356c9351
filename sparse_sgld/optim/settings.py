"""The arguments of the sampler that hold for the whole model, and their allowed ranges."""

import dataclasses
from typing import Any, Self

from sparse_sgld._checks import check_choice, check_flag, check_integer, check_number
from sparse_sgld._rules.budget import Budget
from sparse_sgld._rules.cycles import FALL, FEW_SAMPLES, Cycles


@dataclasses.dataclass
class Settings:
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
    fall_delay: float = 0.0  # the share of `density_steps` for which the budget first holds
    counts_frozen: bool = True  # whether frozen weights are part of the budget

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
        self.fall_delay = check_number("fall_delay", self.fall_delay, "[0, 1)")

    @property
    def falls(self) -> bool:
        return self.density is not None and self.fall_from > self.density

    def budget(self, total: int, dense: int = 0) -> Budget | None:
        """Return the budget for `total` weights or costs, of which `dense` are never screened."""
        if self.density is None:
            return None
        first = self.fall_step + int(self.fall_delay * self.density_steps)
        landing = self.fall_step + self.density_steps
        return Budget(self.fall_from, self.density, first, landing, total, dense)


@dataclasses.dataclass
class Plan:
    """The state of a plan that the sampler runs itself, as `plan.py` describes."""

    cycles: Cycles
    has_given_cycles: bool
    obeys_lr: bool = False  # whether the script sets `lr`
    has_view: bool = False  # a `SamplingSchedule`, which is not the script's own scheduler
    densities: list[float] = dataclasses.field(default_factory=list)  # of each tensor, as last read

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `dataclasses.asdict`."""
        return cls(
            checked_cycles(**state["cycles"]),
            check_flag("has_given_cycles", state["has_given_cycles"]),
            check_flag("obeys_lr", state["obeys_lr"]),
            check_flag("has_view", state["has_view"]),
            [check_number("a density", each, "[0, 1]") for each in state["densities"]],
        )


def checked_cycles(
    total_steps: int,
    count: int,
    warm: bool,
    start: int = 0,
    lead: int = 0,
    cold_fall: float = FALL,
    warm_fall: float = FALL,
    warm_samples: int = FEW_SAMPLES,
) -> Cycles:
    total_steps = check_integer("total_steps", total_steps, check_integer("start", start, 0) + 1)
    count = check_integer("cycles", count, 1)
    if count > 1 and total_steps < 5 * count:
        raise ValueError(
            f"{total_steps} steps are too few for {count} cycles: total_steps counts steps, not "
            "epochs, and a cycle needs five at the very least"
        )
    return Cycles(
        total_steps,
        count,
        check_flag("warm", warm),
        start,
        check_integer("lead", lead, 0),
        check_number("cold_fall", cold_fall, "(0, 1)"),
        check_number("warm_fall", warm_fall, "(0, 1)"),
        check_integer("warm_samples", warm_samples, 1),
    )
