"""How many weights are screened, and how many may be active, at each step."""

import functools
import math
from dataclasses import dataclass

# While the budget falls, screen this many active weights for each one that has to go. With less
# choice, good weights are dropped only because they happened to be screened. Little is needed
# while the model is dense and full of useless weights, which is also when screening costs most.
CHOICE_WHEN_DENSE, CHOICE_WHEN_SPARSE = 6, 24
# Screening most of a large model would double the cost of a step. So beyond both this share and
# this number of weights, the least choice has to do.
PLENTY_SHARE, PLENTY_COUNT, LEAST_CHOICE = 0.25, 2**22, 4


@functools.lru_cache(4096, typed=True)
def screen_count(screen: float, size: int) -> int:
    """Return J for a tensor of `size` weights: an int is a count, a float a fraction rounded up."""
    # The rounding keeps 0.07 * 100 = 7.000000000000001 from becoming 8.
    count = math.ceil(round(screen * size, 9)) if isinstance(screen, float) else int(screen)
    return min(max(count, 1), size)


def probe_count(size: int) -> int:
    """Return how many of a tensor's weights estimate its mean rms gradient."""
    return min(size, max(4096, size // 512))


def penalty(u: float, num_weights: int, slab_precision: float, spike_precision: float) -> float:
    """Return a = u·log p + ½·log(ρ₀/ρ₁): how much the prior penalises an active weight."""
    return u * math.log(num_weights) + 0.5 * math.log(spike_precision / slab_precision)


@dataclass(frozen=True)
class Budget:
    """A cubic fall from the share `start` of the weights, at step `first`, to `density`."""

    start: float
    density: float
    first: int
    landing: int  # the step at which `density` is reached
    total: int  # all of the optimizer's weights
    dense: int  # those in tensors that are never screened

    def at(self, step: int) -> int:
        """Return the number of weights that may be active once `step` steps are done."""
        if step >= self.landing:
            return self.final
        to_go = min((self.landing - step) / max(self.landing - self.first, 1), 1)
        return self._count(self.density + max(self.start - self.density, 0) * to_go**3)

    @property
    def final(self) -> int:
        return self._count(self.density)

    def _count(self, density: float) -> int:
        return math.floor(round(density * self.total, 6))  # 0.29 * 100 is 28.999999999999996

    def terms(self, step: int, moving: int) -> tuple[int, int, int]:
        """Return the first arguments of `screening.room`, for `moving` sparse weights."""
        final = self.final - self.dense
        share = final * moving // max(self.total - self.dense, 1)
        return self.at(step) - self.dense, final, share

    def least_screen(self, step: int) -> float:
        """Return the fraction of each tensor that step number `step` must screen to keep up."""
        before = self.at(step - 1)
        if self.at(step) >= before:
            return 0.0
        fall = (before - self.at(step)) / (before - self.dense)
        thinned = (1 - before / self.total) ** 2
        choice = CHOICE_WHEN_DENSE + (CHOICE_WHEN_SPARSE - CHOICE_WHEN_DENSE) * thinned
        plenty = max(PLENTY_SHARE, PLENTY_COUNT / self.total)
        share = min(choice * fall, max(plenty, LEAST_CHOICE * fall))
        # A power of two changes seldom, and so does the memory that holds the scores.
        return min(1.0, 2.0 ** round(math.log2(share)))
