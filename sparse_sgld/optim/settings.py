"""The arguments of the sampler that hold for the whole model, and their allowed ranges."""

import dataclasses

from sparse_sgld._checks import check_choice, check_flag, check_integer, check_number
from sparse_sgld._rules.budget import Budget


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
