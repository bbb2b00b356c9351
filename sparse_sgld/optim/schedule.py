"""Schedulers. Both build on Zhang et al. (2020), "Cyclical stochastic gradient MCMC"."""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from sparse_sgld._checks import check_integer
from sparse_sgld._migrations import pickles
from sparse_sgld._plan.plan import Keep, Plan

from .optimizer import SparseSGLD, innermost, sampler_inside

FORMAT_VERSION = 1


class CyclicalLR(LRScheduler):
    """Takes `lr` down a half cosine towards 0, and starts again every `cycle_steps` steps.

    Large steps carry the chain to a new mode and small ones sample it, so give `Posterior` the
    same `cycle_steps`. Call `step()` after each of the sampler's steps.

    Args:
        optimizer: Any optimizer.
        cycle_steps: The length of a cycle.
        last_epoch: As for any scheduler.

    Examples:
        >>> sampler = SparseSGLD(nn.Linear(4, 2).parameters(), 0.1, 100)
        >>> CyclicalLR(sampler, cycle_steps=50).get_last_lr()
        [0.1]
    """

    def __init__(self, optimizer: Optimizer, cycle_steps: int, last_epoch: int = -1) -> None:
        self.cycle_steps = check_integer("cycle_steps", cycle_steps, 1)
        super().__init__(optimizer, last_epoch)
        if isinstance(sampler := innermost(optimizer), SparseSGLD):
            sampler._followed().obey()

    def get_lr(self) -> list[float | Tensor]:
        phase = self.last_epoch % self.cycle_steps / self.cycle_steps
        return [lr * (1 + math.cos(math.pi * phase)) / 2 for lr in self.base_lrs]


class SamplingSchedule(LRScheduler):
    """Takes one run through several modes. Call `step()` after each of the sampler's steps.

    A cycle starts dense and cold. The budget falls, the step size follows, and at the end samples
    are due, at the sampler's own temperature. The next cycle forgets much of what this one learned.
    So the schedule owns `lr`, `temperature` and `density_steps`, and **changes the weights**: in
    the middle of a cycle the model is no sample. Give it to `Posterior` as `schedule`.

    A sampler with `total_steps` runs this plan by itself, and a schedule is then only a view of it.

    Args:
        sampler: Build the schedule before its first step: it notes how the weights started.
        total_steps: The sampler's steps in all. After them the last cycle's end goes on.
        cycles: None chooses from 1 to 8, so that each is long enough for this model and data.

    Examples:
        >>> sampler = SparseSGLD.auto(nn.Linear(40, 2).parameters(), 100, density=0.5)
        >>> SamplingSchedule(sampler, total_steps=1600).cycles
        4
    """

    optimizer: SparseSGLD

    def __init__(self, sampler: SparseSGLD, total_steps: int, cycles: int | None = None) -> None:
        sampler = sampler_inside(sampler)
        run = sampler._followed()
        if (own := run.cycles) is None:
            run.measure()
            self._plan = run.fitting_plan(total_steps, cycles)
        elif total_steps == own.total_steps and cycles in (None, own.count):
            self._plan, run.has_view = own, True
        else:
            raise ValueError(
                f"the sampler runs its own plan, with total_steps={own.total_steps} and "
                f"cycles={own.count}: leave the SamplingSchedule out"
            )
        super().__init__(sampler)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.schedule_state(state, Plan))

    @property
    def _present_plan(self) -> Plan:
        return self.optimizer._run.cycles or self._plan

    @property
    def total_steps(self) -> int:
        return self._present_plan.total_steps

    @property
    def cycles(self) -> int:
        return self._present_plan.count

    def is_due(self) -> bool:
        """Say whether the model, after the sampler's last step, is a sample."""
        if self.optimizer._run.cycles is None:
            self._require_every_step()
        return self._present_plan.keep(self.optimizer.steps) is Keep.SAMPLE

    def _require_every_step(self) -> None:
        if self.optimizer.steps > self.last_epoch + 1:
            raise RuntimeError(
                f"the sampler is at step {self.optimizer.steps}, and its schedule at "
                f"{self.last_epoch}. Call schedule.step() after every step, not every epoch (in "
                'Lightning, "interval": "step"), and restore both from the same checkpoint.'
            )

    def step(self, epoch: int | None = None) -> None:
        """Prepare the sampler's next step. A second call before that step does nothing."""
        run = self.optimizer._followed()
        if self._step_count and run.cycles is None:
            self._require_every_step()
        self._step_count = 1  # accelerate stops calling a scheduler once this passes `total_steps`
        self.last_epoch = self.optimizer.steps
        if run.cycles is None:
            self._plan = run.follow_schedule(self._plan)
        self._last_lr = self.get_lr()

    def get_lr(self) -> list[float | Tensor]:
        return [group["lr"] for group in self.optimizer.param_groups]

    def state_dict(self) -> dict[str, Any]:
        """Return the plan of the run and the place in it; it loads with `weights_only`."""
        cycles = {"total_steps": self.total_steps, "cycles": self.cycles, "warm": self._plan.warm}
        return {"format_version": FORMAT_VERSION, **cycles, "last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`, its `total_steps` and `cycles` included."""
        try:
            if state_dict["format_version"] > FORMAT_VERSION:
                raise ValueError("this schedule has a newer format: upgrade sparse_sgld")
            given = [state_dict[key] for key in ("total_steps", "cycles", "warm")]
            cycles = self.optimizer._followed().workload.divided(Plan(*given))
            self.last_epoch = check_integer("last_epoch", state_dict["last_epoch"], 0)
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"this is not the state_dict of a SamplingSchedule ({error!r}). Go on with the "
                "scheduler that wrote it."
            ) from error
        self._plan, self._last_lr = cycles, self.get_lr()


def schedule_among(schedulers: Iterable[Any]) -> SamplingSchedule | None:
    """Return the `SamplingSchedule` among a trainer's schedulers, which accelerate may wrap."""
    inner = (getattr(scheduler, "scheduler", scheduler) for scheduler in schedulers)
    return next((each for each in inner if isinstance(each, SamplingSchedule)), None)
