"""The arguments of the sampler that hold for the whole model, and their allowed ranges."""

import dataclasses

from sparse_sgld._checks import check_choice, check_flag, check_integer, check_number


@dataclasses.dataclass
class Settings:
    num_data: int
    u: float
    density: float | None
    screening: str
    boost: bool
    init: str

    def __post_init__(self) -> None:
        self.num_data = check_integer("num_data", self.num_data, 1)
        self.u = check_number("u", self.u, "[0, inf)")
        if self.density is not None:
            self.density = check_number("density", self.density, "(0, 1]")
        check_choice("screening", self.screening, ("current", "holdout"))
        self.boost = check_flag("boost", self.boost)
        check_choice("init", self.init, ("full", "empty", "nonzero"))
