"""The cyclical step size of Zhang et al. (2020), "Cyclical stochastic gradient MCMC"."""

import math

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ._checks import check_integer


class CyclicalLR(LRScheduler):
    """Takes `lr` down a half cosine towards 0, and starts again every `cycle_steps` steps.

    Large steps carry the chain to a new mode and small ones sample it, so give `Posterior` the
    same `cycle_steps`. Call `step()` after each of the sampler's steps.
    """

    def __init__(self, optimizer: Optimizer, cycle_steps: int, last_epoch: int = -1) -> None:
        self.cycle_steps = check_integer("cycle_steps", cycle_steps, 1)
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        phase = self.last_epoch % self.cycle_steps / self.cycle_steps
        return [lr * (1 + math.cos(math.pi * phase)) / 2 for lr in self.base_lrs]
