"""How `SamplingSchedule` spends a run. A step is named by the number of steps before it."""

import math
from dataclasses import dataclass

MOST_CYCLES = 8
WARM_UP = 0.03  # of a cycle


def usual_cycles(total_steps: int, weights: int, num_data: int, warm: bool) -> int:
    """Return how many cycles fit. One that is too short costs more than its sample adds."""
    length = max(8 * math.sqrt(num_data), 1500 if warm else 400) * max(math.sqrt(weights / 1e6), 1)
    return min(max(int(total_steps // length), 1), MOST_CYCLES)


@dataclass(frozen=True)
class Cycles:
    """Equal cycles. A `warm` chain moves within a mode, so it lands early and samples more."""

    total_steps: int
    count: int
    warm: bool

    @property
    def _fall(self) -> float:
        """The share of a cycle over which the budget falls."""
        return 0.7 if self.warm else 0.8

    @property
    def _hold(self) -> float:
        """The share after which the step size falls."""
        return 0.5 if self.warm else 0.6

    def _around(self, step: int) -> tuple[int, int]:
        """Return the start and the length of a step's cycle. The last one takes what follows it."""
        index = min(((step + 1) * self.count - 1) // self.total_steps, self.count - 1)
        start, end = (self.total_steps * i // self.count for i in (index, index + 1))
        return start, end - start

    def fall(self, step: int) -> tuple[int, int]:
        """Return where the budget of a step's cycle starts to fall, and where it lands."""
        start, length = self._around(step)
        return start, start + math.ceil(self._fall * length)

    def phase(self, step: int) -> tuple[float, bool]:
        """Return a step's size as a share of the largest, and whether the budget has landed."""
        start, length = self._around(step)
        done = min(step - start, length - 1)
        size = min(1, (done + 1) / (WARM_UP * length), (1 - done / length) / (1 - self._hold))
        return size, step >= self.fall(step)[1]

    def is_due(self, steps: int) -> bool:
        """Say whether a sample is due after so many steps: in the last 3/4 of a cycle's rest."""
        if not 0 < steps <= self.total_steps:
            return False
        start, length = self._around(steps - 1)
        wanted = math.ceil(48 / self.count) if self.warm else max(4 // self.count, 1)
        window = 0.75 * (start + length - self.fall(start)[1])
        gap = max(int(window / wanted), 1)
        to_go = start + length - steps
        return to_go % gap == 0 and to_go < wanted * gap and to_go <= window
