"""What each step of a run does. A step is named by the number of steps before it."""

import functools
import math
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from typing import NamedTuple

from sparse_sgld._checks import check_flag, check_integer, check_number
from sparse_sgld._spec.recipe import RECIPE

COLD_SAMPLES = 4  # of a cold run with one or two cycles


class LrSource(StrEnum):
    """Who sets the step size. Checkpoints hold these values."""

    GROUPS = "unplanned"  # the groups, as they are
    SCHEDULE = "scheduled"  # a `SamplingSchedule`, which writes its own plan into the groups
    PLAN = "planned"  # the plan, since the script has left `lr` alone
    SCRIPT = "obeying"  # the script, in a run that has `total_steps`
    PLAN_AND_SCRIPT = "beside a scheduler"  # the plan, up to the script's highest `lr`


class Keep(IntEnum):
    NOTHING = 0
    STAND_IN = 1  # a sample that the next one replaces, in case the run ends a little early
    SAMPLE = 2


class Fall(NamedTuple):
    """The steps over which the budget falls to the density."""

    start: int
    landing: int
    delay: float = 0.0  # the share of those steps for which it first holds

    @property
    def length(self) -> int:
        return self.landing - self.start


class Phase(NamedTuple):
    lr: float  # as a share of the largest
    temperature: float  # the highest that is allowed: a chain is cold while it is thinned
    fall: Fall
    restart: bool  # whether the network forgets before this step
    keep: Keep  # what is kept of the network before this step


@dataclass(frozen=True)
class EndlessPlan:
    """The plan of a run without `total_steps`: one fall, and otherwise what the groups say."""

    fall: Fall
    lr_source: LrSource = LrSource.GROUPS
    start = 0

    def at(self, step: int) -> Phase:
        return Phase(1.0, math.inf, self.fall, False, Keep.NOTHING)


@dataclass(frozen=True)
class Plan:
    """A run's cycles. A `warm` chain moves within a mode, so it gives many samples of each."""

    total_steps: int
    count: int
    warm: bool
    start: int = 0  # of the first cycle
    first_cycle_extra: int = 0  # how much longer the first cycle is, counted in cycles
    cold_fall: float = RECIPE.fall  # the share of a cycle in which the budget falls
    warm_fall: float = RECIPE.fall  # the same if the chain is warm, or once it turns so
    warm_samples: int = RECIPE.few_samples
    delay: float = 0.0  # see `Fall`
    lr_source: LrSource = LrSource.PLAN
    is_count_given: bool = False  # by the user, so that it stays whoever sets `lr`

    def __post_init__(self) -> None:
        checked = {
            "total_steps": check_integer(
                "total_steps", self.total_steps, check_integer("start", self.start, 0) + 1
            ),
            "count": check_integer("cycles", self.count, 1),
            "warm": check_flag("warm", self.warm),
            "first_cycle_extra": check_integer("first_cycle_extra", self.first_cycle_extra, 0),
            "cold_fall": check_number("cold_fall", self.cold_fall, "(0, 1)"),
            "warm_fall": check_number("warm_fall", self.warm_fall, "(0, 1)"),
            "warm_samples": check_integer("warm_samples", self.warm_samples, 1),
            "delay": check_number("delay", self.delay, "[0, 1)"),
            "is_count_given": check_flag("is_count_given", self.is_count_given),
        }
        vars(self).update(checked)  # as plain numbers, which load with `weights_only`
        if self.count > 1 and self.total_steps < 5 * self.count:
            raise ValueError(
                f"{self.total_steps} steps are too few for {self.count} cycles: total_steps counts "
                "steps, not epochs, and a cycle needs five at the very least"
            )

    def at(self, step: int) -> Phase:
        """A restart comes one step into a cycle: the sample that ends the last is taken later."""
        fall = self.fall(max(step - 1, self.start))
        temperature = math.inf if step >= self.fall(step).landing else RECIPE.cold_temperature
        restart = step - 1 == fall.start > self.start
        return Phase(self._lr(step), temperature, fall, restart, self.keep(step))

    @property
    def later_length(self) -> float:
        """How long fine-tuning's later cycles are, as a share of the longest that they can be."""
        return min((RECIPE.least_extra + 1) / (self.first_cycle_extra + 1), 1)

    @property
    def _fall_share(self) -> float:
        return self.warm_fall if self.warm else self.cold_fall

    def cycle(self, step: int) -> tuple[int, int]:
        """Return the start and the length of a step's cycle. The last one takes what follows it."""
        return _cycle(step, self.start, self.total_steps, self.count, self.first_cycle_extra)

    def fall(self, step: int) -> Fall:
        start, length = self.cycle(step)
        return Fall(start, start + math.ceil(self._fall_share * length), self.delay)

    def _lr(self, step: int) -> float:
        start, length = self.cycle(step)
        done = min(step - start, length - 1)
        # A slower fall needs large steps for longer.
        hold = RECIPE.hold + max(self._fall_share - RECIPE.fall, 0)
        size = min(1, (done + 1) / (RECIPE.warm_up * length), (1 - done / length) / (1 - hold))
        if (
            start > self.start and self.first_cycle_extra
        ):  # large steps would leave it fitting its few batches
            size *= self.later_length / 2
        return size

    def ends_cycle(self, steps: int) -> bool:
        """A plan that began in the middle of a run takes any earlier sample for a cycle's last."""
        return steps <= self.start or steps == sum(self.cycle(steps - 1))

    def keep(self, steps: int) -> Keep:
        if self._is_due(steps):
            return Keep.SAMPLE
        return Keep.STAND_IN if self._stands_in(steps) else Keep.NOTHING

    def _is_due(self, steps: int) -> bool:
        """Say whether a sample is due after so many steps: in the last 3/4 of a cycle's rest."""
        if not self.start < steps <= self.total_steps:
            return False
        start, length = self.cycle(steps - 1)
        wanted = max(COLD_SAMPLES // self.count, 1)
        if self.warm:
            wanted = math.ceil(self.warm_samples / self.count)
        window = 0.75 * (start + length - self.fall(start).landing)
        gap = max(int(window / wanted), 1)
        to_go = start + length - steps
        return to_go % gap == 0 and to_go < wanted * gap and to_go <= window

    def _stands_in(self, steps: int) -> bool:
        """They come 1, 2, 4, … steps before the end, if the last cycle has a single sample."""
        to_go, landing = self.total_steps - steps, self.fall(self.total_steps).landing
        is_near = 0 < to_go <= (self.total_steps - landing) // 2 and to_go.bit_count() == 1
        return is_near and not self.warm and self.count > COLD_SAMPLES // 2


@functools.lru_cache(16)  # each step asks a dozen times
def _cycle(step: int, first: int, total_steps: int, count: int, extra: int) -> tuple[int, int]:
    span, parts = total_steps - first, count + extra
    index = min(((max(step - first, 0) + 1) * parts - 1) // span, parts - 1)
    ends = (index, index + 1) if index > extra else (0, extra + 1)
    start, end = (span * i // parts for i in ends)
    return first + start, end - start
