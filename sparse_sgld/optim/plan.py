"""What each step of a run does. A step is named by the number of steps before it."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

from sparse_sgld._checks import check_flag, check_integer, check_number

from .recipe import RECIPE

COLD_SAMPLES = 4  # of a cold run with one or two cycles


class Phase(NamedTuple):
    lr: float  # as a share of the largest
    temperature: float  # the highest that is allowed: a chain is cold while it is thinned
    budget: tuple[int, int]  # the steps at which the budget starts to fall, and lands
    restart: bool  # whether the network forgets before this step
    is_due: bool  # whether the network is a sample before this step


@dataclass(frozen=True)
class Plan:
    """A run's cycles. A `warm` chain moves within a mode, so it gives many samples of each."""

    total_steps: int
    count: int
    warm: bool
    start: int = 0  # of the first cycle
    lead: int = 0  # the first cycle is longer by so many others
    cold_fall: float = RECIPE.fall  # the share of a cycle in which the budget falls
    warm_fall: float = RECIPE.fall  # the same if the chain is warm, or once it turns so
    warm_samples: int = RECIPE.few_samples

    def __post_init__(self) -> None:
        checked = {
            "total_steps": check_integer(
                "total_steps", self.total_steps, check_integer("start", self.start, 0) + 1
            ),
            "count": check_integer("cycles", self.count, 1),
            "warm": check_flag("warm", self.warm),
            "lead": check_integer("lead", self.lead, 0),
            "cold_fall": check_number("cold_fall", self.cold_fall, "(0, 1)"),
            "warm_fall": check_number("warm_fall", self.warm_fall, "(0, 1)"),
            "warm_samples": check_integer("warm_samples", self.warm_samples, 1),
        }
        vars(self).update(checked)  # as plain numbers, which load with `weights_only`
        if self.count > 1 and self.total_steps < 5 * self.count:
            raise ValueError(
                f"{self.total_steps} steps are too few for {self.count} cycles: total_steps counts "
                "steps, not epochs, and a cycle needs five at the very least"
            )

    def at(self, step: int) -> Phase:
        """A restart comes one step into a cycle: the sample that ends the last is taken later."""
        budget = self.fall(max(step - 1, self.start))
        temperature = math.inf if step >= self.fall(step)[1] else RECIPE.cold_temperature
        restart = step - 1 == budget[0] > self.start
        return Phase(self._lr(step), temperature, budget, restart, self.is_due(step))

    @property
    def later_length(self) -> float:
        """How long fine-tuning's later cycles are, as a share of the longest that they can be."""
        return min((RECIPE.least_lead + 1) / (self.lead + 1), 1)

    @property
    def _fall_share(self) -> float:
        return self.warm_fall if self.warm else self.cold_fall

    def cycle(self, step: int) -> tuple[int, int]:
        """Return the start and the length of a step's cycle. The last one takes what follows it."""
        return _cycle(step, self.start, self.total_steps, self.count, self.lead)

    def fall(self, step: int) -> tuple[int, int]:
        """Return where the budget of a step's cycle starts to fall, and where it lands."""
        start, length = self.cycle(step)
        return start, start + math.ceil(self._fall_share * length)

    def _lr(self, step: int) -> float:
        start, length = self.cycle(step)
        done = min(step - start, length - 1)
        # A slower fall needs large steps for longer.
        hold = RECIPE.hold + max(self._fall_share - RECIPE.fall, 0)
        size = min(1, (done + 1) / (RECIPE.warm_up * length), (1 - done / length) / (1 - hold))
        if start > self.start and self.lead:  # large steps would leave it fitting its few batches
            size *= self.later_length / 2
        return size

    def is_due(self, steps: int) -> bool:
        """Say whether a sample is due after so many steps: in the last 3/4 of a cycle's rest."""
        if not self.start < steps <= self.total_steps:
            return False
        start, length = self.cycle(steps - 1)
        wanted = max(COLD_SAMPLES // self.count, 1)
        if self.warm:
            wanted = math.ceil(self.warm_samples / self.count)
        window = 0.75 * (start + length - self.fall(start)[1])
        gap = max(int(window / wanted), 1)
        to_go = start + length - steps
        return to_go % gap == 0 and to_go < wanted * gap and to_go <= window

    def stands_in(self, steps: int) -> bool:
        """Say whether to keep a sample only until the next, in case the run ends a little early."""
        to_go, landing = self.total_steps - steps, self.fall(self.total_steps)[1]
        is_near = 0 < to_go <= (self.total_steps - landing) // 2 and to_go.bit_count() == 1
        return is_near and not self.warm and self.count > COLD_SAMPLES // 2


@functools.lru_cache(16)  # each step asks a dozen times
def _cycle(step: int, first: int, total_steps: int, count: int, lead: int) -> tuple[int, int]:
    span, parts = total_steps - first, count + lead
    index = min(((max(step - first, 0) + 1) * parts - 1) // span, parts - 1)
    ends = (index, index + 1) if index > lead else (0, lead + 1)
    start, end = (span * i // parts for i in ends)
    return first + start, end - start


Cycles = Plan  # its name in pickled schedules
