"""The density budget: how many weights may be active at each step."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

# While the budget falls, screen this many active weights for each one that has to go. With less
# choice, good weights are dropped only because they happened to be screened. Little is needed
# while the model is dense and full of useless weights, which is also when screening costs most.
CHOICE_WHEN_DENSE, CHOICE_WHEN_SPARSE = 6, 24


@dataclass(frozen=True)
class Budget:
    """A cubic fall from every weight to `density` of them, over `steps` steps."""

    density: float
    steps: int
    total: int  # all of the optimizer's weights
    dense: int  # those in tensors that are never screened

    def at(self, step: int) -> int:
        """Return the number of weights that may be active once `step` steps are done."""
        if step >= self.steps:
            return self.final
        return self._count(self.density + (1 - self.density) * (1 - step / self.steps) ** 3)

    @cached_property
    def final(self) -> int:
        return self._count(self.density)

    def _count(self, density: float) -> int:
        return math.floor(round(density * self.total, 6))  # 0.29 * 100 is 28.999999999999996

    def share(self, size: int, step: int) -> int:
        """Return what `size` sparse weights get when the budget is spread evenly."""
        return (self.at(step) - self.dense) * size // (self.total - self.dense)

    def room(self, step: int, resting: int | Tensor, moving: int) -> int | Tensor:
        """Return how many of the `moving` sparse weights may be active after `step`.

        `resting` sparse weights are active in tensors that have no gradient. They count, but if
        they fill the budget by themselves the moving tensors keep their share: emptying those
        would destroy the model and still miss the budget. There is no branch, so that `resting`
        can stay on its device.
        """
        room = self.at(step) - self.dense - resting
        shortfall = self.share(moving, self.steps) - room
        return room + (self.dense + resting >= self.final) * (shortfall > 0) * shortfall

    def least_screen(self, step: int) -> float:
        """Return the fraction of each tensor that step number `step` must screen to keep up."""
        before = self.at(step - 1)
        fall = (before - self.at(step)) / (before - self.dense)
        thinned = (1 - before / self.total) ** 2
        choice = CHOICE_WHEN_DENSE + (CHOICE_WHEN_SPARSE - CHOICE_WHEN_DENSE) * thinned
        # A power of two changes seldom, so the strata are seldom rebuilt.
        return min(1.0, 2.0 ** round(math.log2(choice * fall))) if fall else 0.0
