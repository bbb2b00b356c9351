"""Schedulers. Both build on Zhang et al. (2020), "Cyclical stochastic gradient MCMC"."""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from sparse_sgld._checks import check_integer

from . import following, planning
from .optimizer import SparseSGLD, innermost, run_of, sampler_inside
from .plan import Plan
from .run import Mode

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
            following.obey(run_of(sampler), sampler.param_groups)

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
        run, groups = run_of(sampler), sampler.param_groups
        if (own := run.plan) is None:
            run.measure(groups)
            self._cycles = planning.plan_for(run, groups, total_steps, cycles)
        else:
            is_open = not (run.has_given_cycles or sampler.steps) and run.mode is Mode.PLANNED
            if total_steps != own.total_steps or not (is_open or cycles in (None, own.count)):
                raise ValueError(
                    f"the sampler runs its own plan, with total_steps={own.total_steps} and "
                    f"cycles={own.count}: leave the SamplingSchedule out"
                )
            if cycles not in (None, own.count):
                following.adopt(run, groups, total_steps, cycles)
            self._cycles, run.has_view = own, True
        super().__init__(sampler)

    @property
    def total_steps(self) -> int:
        return plan_of(self).total_steps

    @property
    def cycles(self) -> int:
        return plan_of(self).count

    def is_due(self) -> bool:
        """Say whether the model, after the sampler's last step, is a sample."""
        if run_of(self.optimizer).plan is None:
            self._require_every_step()
        return plan_of(self).at(self.optimizer.steps).is_due

    def _require_every_step(self) -> None:
        if self.optimizer.steps > self.last_epoch + 1:
            raise RuntimeError(
                f"the sampler is at step {self.optimizer.steps}, and its schedule at "
                f"{self.last_epoch}. Call schedule.step() after every step, not every epoch (in "
                'Lightning, "interval": "step"), and restore both from the same checkpoint.'
            )

    def step(self, epoch: int | None = None) -> None:
        """Prepare the sampler's next step. It goes by the sampler's count, so twice is as once."""
        run, groups = run_of(self.optimizer), self.optimizer.param_groups
        if self._step_count and run.plan is None:
            self._require_every_step()
        self._step_count = 1  # accelerate stops calling a scheduler once this passes `total_steps`
        self.last_epoch = self.optimizer.steps
        if run.plan is None:
            run.mode = Mode.SCHEDULED
            if not run.is_measured:  # as after a checkpoint from a run without a schedule
                run.measure(groups)
            self._cycles = following.prepare(run, groups, self._cycles)
            phase = following.phase_of(run, self._cycles)
            for group in groups:  # what they started from stays in them, and so in checkpoints
                temperature = group.setdefault("initial_temperature", group["temperature"])
                group["lr"] = phase.lr * group.setdefault("initial_lr", group["lr"])
                group["temperature"] = min(temperature, phase.temperature)
        self._last_lr = self.get_lr()

    def get_lr(self) -> list[float | Tensor]:
        return [group["lr"] for group in self.optimizer.param_groups]

    def state_dict(self) -> dict[str, Any]:
        """Return the plan of the run and the place in it; it loads with `weights_only`."""
        cycles = {"total_steps": self.total_steps, "cycles": self.cycles, "warm": self._cycles.warm}
        return {"format_version": FORMAT_VERSION, **cycles, "last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`, its `total_steps` and `cycles` included."""
        try:
            if state_dict["format_version"] > FORMAT_VERSION:
                raise ValueError("this schedule has a newer format: upgrade sparse_sgld")
            given = [state_dict[key] for key in ("total_steps", "cycles", "warm")]
            cycles = planning.suited(run_of(self.optimizer), Plan(*given))
            self.last_epoch = check_integer("last_epoch", state_dict["last_epoch"], 0)
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"this is not the state_dict of a SamplingSchedule ({error!r}). Go on with the "
                "scheduler that wrote it."
            ) from error
        self._cycles, self._last_lr = cycles, self.get_lr()


def plan_of(schedule: SamplingSchedule) -> Plan:
    return run_of(schedule.optimizer).plan or schedule._cycles


def schedule_among(schedulers: Iterable[Any]) -> SamplingSchedule | None:
    """Return the `SamplingSchedule` among a trainer's schedulers, which accelerate may wrap."""
    inner = (getattr(scheduler, "scheduler", scheduler) for scheduler in schedulers)
    return next((each for each in inner if isinstance(each, SamplingSchedule)), None)
