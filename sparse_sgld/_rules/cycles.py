"""How a run is cut into cycles. A step is named by the number of steps before it."""

import math
from dataclasses import dataclass

COLD = 0.001
WARM_FROM = 0.1  # below this temperature, the samples of one mode are all but the same
FEW_CYCLES, MOST_CYCLES = 4, 8
# The shares of a cycle until which the step size rises, it holds, and the budget falls.
WARM_UP, HOLD, FALL = 0.03, 0.5, 0.7
QUICKEST_FALL, SLOWEST_FALL = 0.3, 0.85  # see `warm_fall` and `cold_fall`
SETTLING = 600  # steps
FEW_SAMPLES, MOST_SAMPLES = 48, 192  # of a warm chain; see `warm_samples`
STEPS_PER_SAMPLE, CHEAP_TO_KEEP = 60, 2**20  # the second counts weights, over all samples
# In fine-tuning: the least `Cycles.lead`, the most of a run that the first cycle takes, and the
# steps to which the others may be shortened for its sake.
LEAST_LEAD, MOST_IN_FIRST, SHORTEST = 3, 0.9, 15


def _steps_to_learn(num_data: int) -> float:
    return 4 * num_data**0.6


def _slowness(weights: int) -> float:
    return max(math.sqrt(weights / 1e6), 1)


def usual_cycles(total_steps: int, weights: int, num_data: int, warm: bool) -> int:
    """Return how many cycles fit. One that is too short costs more than its sample adds."""
    length = _slowness(weights) * max(_steps_to_learn(num_data), 1500 if warm else 400)
    # A cold chain's uncertainty comes from its cycles alone, so the first few may be shorter.
    shorter = 0 if warm else min(1.5 * total_steps // length, FEW_CYCLES)
    return int(min(max(total_steps // length, shorter, 1), MOST_CYCLES))


def cold_fall(length: float) -> float:
    """Return the share of a cold chain's cycle in which the budget falls.

    A thinned network settles in `SETTLING` steps. In a long cycle, the others are better spent on
    learning while it still has more weights.
    """
    return min(max(1 - SETTLING / length, FALL), SLOWEST_FALL)


def warm_fall(length: float, weights: int, num_data: int) -> float:
    """Return the share of a warm chain's cycle in which the budget falls.

    The fall is cold, so it gets only the steps that learning takes, and any more would overfit.
    The chain needs the rest to learn its prior, and to move between its samples.
    """
    needed = _slowness(weights) * _steps_to_learn(num_data)
    return min(max(needed / length, QUICKEST_FALL), FALL)


def warm_samples(total_steps: int, active: float) -> int:
    """Return how many samples of `active` weights a warm chain keeps.

    The tails of a predictive distribution need many. So it keeps more than a few, if the run is
    long enough for them to differ, and they take little memory.
    """
    wanted = min(total_steps / STEPS_PER_SAMPLE, CHEAP_TO_KEEP / max(active, 1))
    return int(min(max(wanted, FEW_SAMPLES), MOST_SAMPLES))


def finetuning_cycles(total_steps: int) -> int:
    """No budget has to fall, and a restart keeps most of the change, so cycles may be short."""
    return min(max(total_steps // 100, 1), 3)


def finetuning_lead(total_steps: int, count: int, num_data: int) -> int:
    """The first cycle gets the steps that learning takes: a restart before then costs accuracy."""
    share = min(_steps_to_learn(num_data) / total_steps, MOST_IN_FIRST)
    lead = round((count - 1) * share / (1 - share)) - 1
    return max(min(lead, total_steps // SHORTEST - count), LEAST_LEAD)


@dataclass(frozen=True)
class Cycles:
    """A run's cycles. A `warm` chain moves within a mode, so it gives many samples of each."""

    total_steps: int
    count: int
    warm: bool
    start: int = 0  # of the first cycle
    lead: int = 0  # the first cycle is longer by so many others
    cold_fall: float = FALL  # the share of a cycle in which the budget falls
    warm_fall: float = FALL  # the same if the chain is warm, or once it turns so
    warm_samples: int = FEW_SAMPLES

    @property
    def fall_share(self) -> float:
        return self.warm_fall if self.warm else self.cold_fall

    @property
    def last_start(self) -> int:
        return self._around(self.total_steps)[0]

    @property
    def later_length(self) -> float:
        """How long fine-tuning's later cycles are, as a share of the longest that they can be."""
        return min((LEAST_LEAD + 1) / (self.lead + 1), 1)

    def _around(self, step: int) -> tuple[int, int]:
        """Return the start and the length of a step's cycle. The last one takes what follows it."""
        span, parts = self.total_steps - self.start, self.count + self.lead
        index = min(((max(step - self.start, 0) + 1) * parts - 1) // span, parts - 1)
        ends = (index, index + 1) if index > self.lead else (0, self.lead + 1)
        start, end = (span * i // parts for i in ends)
        return self.start + start, end - start

    def fall(self, step: int) -> tuple[int, int]:
        """Return where the budget of a step's cycle starts to fall, and where it lands."""
        start, length = self._around(step)
        return start, start + math.ceil(self.fall_share * length)

    def phase(self, step: int) -> tuple[float, bool]:
        """Return a step's size as a share of the largest, and whether the budget has landed."""
        start, length = self._around(step)
        done = min(step - start, length - 1)
        hold = HOLD + max(self.fall_share - FALL, 0)  # a slower fall needs large steps for longer
        size = min(1, (done + 1) / (WARM_UP * length), (1 - done / length) / (1 - hold))
        if start > self.start and self.lead:  # large steps would leave it fitting its few batches
            size *= self.later_length / 2
        return size, step >= self.fall(step)[1]

    def is_due(self, steps: int) -> bool:
        """Say whether a sample is due after so many steps: in the last 3/4 of a cycle's rest."""
        if not self.start < steps <= self.total_steps:
            return False
        start, length = self._around(steps - 1)
        wanted = math.ceil(self.warm_samples / self.count) if self.warm else max(4 // self.count, 1)
        window = 0.75 * (start + length - self.fall(start)[1])
        gap = max(int(window / wanted), 1)
        to_go = start + length - steps
        return to_go % gap == 0 and to_go < wanted * gap and to_go <= window

    def stands_in(self, steps: int) -> bool:
        """Say whether to keep a sample only until the next, in case the run ends a little early."""
        to_go, landing = self.total_steps - steps, self.fall(self.total_steps)[1]
        is_near = 0 < to_go <= (self.total_steps - landing) // 2 and to_go.bit_count() == 1
        return is_near and not self.warm and self.count > FEW_CYCLES // 2
