"""Taking samples from a live run. If its model is sharded, every rank gets all of each."""

import math
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from sparse_sgld._checks import call_of_sample, check_integer
from sparse_sgld._plan.plan import Keep, LrSource, Plan
from sparse_sgld._spec.groups import parameters_of
from sparse_sgld.optim import advice
from sparse_sgld.optim.optimizer import SparseSGLD, sampler_inside
from sparse_sgld.optim.schedule import SamplingSchedule, schedule_among
from sparse_sgld.optim.status import Status, plan_of

from . import snapshot
from .sample_set import ModelState, Samples
from .samples import Sample, check_architecture, shapes_of, tensors_of
from .trust import Advice

__all__ = ["Collection", "Collector", "SamplingSchedule", "SparseSGLD"]


@dataclass
class Collection:
    """Burn-in, thinning, cycles and the cap; `Posterior` documents them."""

    burn_in: int
    thin: int
    cycle_steps: int | None
    per_cycle: int
    max_samples: int | None
    # Of the steps that were due, `due` have passed and every `stride`-th is kept.
    due: int = 0
    stride: int = 1
    last_step: int = 0

    def __post_init__(self) -> None:
        for name in ("burn_in", "due", "last_step"):
            setattr(self, name, check_integer(name, getattr(self, name), 0))
        for name in ("thin", "per_cycle", "stride"):
            setattr(self, name, check_integer(name, getattr(self, name), 1))
        if self.max_samples is not None:
            self.max_samples = check_integer("max_samples", self.max_samples, 1)
        if self.cycle_steps is not None:
            least = (self.per_cycle - 1) * self.thin + 1
            self.cycle_steps = check_integer("cycle_steps", self.cycle_steps, least)
        elif self.per_cycle != 1:
            raise ValueError("per_cycle needs cycle_steps")

    def wants(self, step: int, is_due: bool | None) -> bool:
        """Say whether to keep the sample of `step`, just once. A schedule says if it `is_due`."""
        if step <= self.burn_in or step == self.last_step:
            return False
        if is_due is None and self.cycle_steps is None:
            is_due = (step - self.burn_in) % self.thin == 0
        elif is_due is None and self.cycle_steps is not None:
            to_go = -step % self.cycle_steps
            is_due = to_go % self.thin == 0 and to_go < self.per_cycle * self.thin
        if not is_due:
            return False
        self.last_step = step
        self.due += 1
        return self.due % self.stride == 0

    def has_room(self, step: int, held: int) -> bool:
        """Say whether to keep, just once, a sample that stands in for the next one that is due."""
        is_new = step > max(self.burn_in, self.last_step)
        if not is_new or (self.max_samples is not None and held >= self.max_samples):
            return False
        self.last_step = step
        return True


class Collector:
    """A posterior's link to its run. Without a sampler it only remembers the `collection`."""

    def __init__(
        self,
        model: nn.Module,
        sampler: SparseSGLD | None,
        schedule: SamplingSchedule | None,
        collection: Collection,
    ) -> None:
        self.model, self.collection = model, collection
        self.sampler = sampler = None if sampler is None else sampler_inside(sampler)
        self.schedule = schedule_among([schedule])
        self.unsampled: dict[str, int] = {}  # fingerprints of what a fine-tuning sampler lacks
        self.seen_step = 0  # the sampler's step at the last `collect`
        self._has_warned_of_fall = False
        if schedule is not None and getattr(self.schedule, "optimizer", 0) is not sampler:
            raise ValueError("schedule must be the SamplingSchedule of this posterior's sampler")

    def begin(self) -> Status | None:
        """Check a new posterior's arguments, and note what may change beside the sampler."""
        if (status := self.status()) is None:
            return None
        is_regular = self.collection.thin != 1 or self.collection.cycle_steps is not None
        if is_regular and (self.schedule is not None or status.plan):
            who = "the sampler's plan" if self.schedule is None else "the schedule"
            raise ValueError(f"{who} says when samples are due: drop thin and cycle_steps")
        if status.specs.keys().isdisjoint(self.model.parameters()):
            raise ValueError(
                "the sampler holds none of this model's parameters: pass its own model"
            )
        for name, tensor in tensors_of(self.model).items() if status.is_finetuning else ():
            may_change = tensor.requires_grad or not isinstance(tensor, nn.Parameter)
            if may_change and tensor not in status.specs:
                self.unsampled[name] = snapshot.fingerprint(tensor)
        return status

    def status(self) -> Status | None:
        return None if self.sampler is None else Status(self.sampler)

    def follow_steps(self, owner: Any, collect: Callable[[Any], object]) -> None:
        """Collect after each step that is part of a plan, for as long as the owner lives."""
        reference = weakref.ref(owner)

        @torch._disable_dynamo
        def after_step(sampler: Any, *_: Any) -> None:
            if (alive := reference()) is not None and plan_of(sampler):
                collect(alive)

        if self.sampler is not None:
            weakref.finalize(owner, self.sampler.register_step_post_hook(after_step).remove)

    def collect(self, samples: Samples) -> bool:
        sampler, collection = self.sampler, self.collection
        if sampler is None:
            raise RuntimeError(
                "this posterior has no sampler: use Posterior.load(path, model, sampler)"
            )
        if (steps := sampler.steps) < collection.last_step:
            raise RuntimeError(
                f"the sampler is at step {steps}, but this posterior has a sample of step "
                f"{collection.last_step}. Restore both from the same checkpoint, or collect a new "
                "chain in a new Posterior and merge the two."
            )
        _refuse_unsampled_noise(samples.likelihood, sampler)
        if lost := self._lost_samples(sampler, steps - 1):
            warnings.warn(lost, RuntimeWarning, stacklevel=3)
        self.seen_step, plan = steps, plan_of(sampler)
        is_due, stands_in = None if self.schedule is None else self.schedule.is_due(), False
        if plan is not None:
            is_due = (keep := plan.keep(steps)) is Keep.SAMPLE
            stands_in = keep is Keep.STAND_IN and collection.has_room(steps, len(samples))
        if not (collection.wants(steps, is_due) or stands_in):
            return False
        status = Status(sampler)
        if is_due is None:
            self._warn_of_untrained_steps(status, steps)
        self._keep(samples, status, steps, plan)
        status.raise_faults()
        return True

    def _keep(self, samples: Samples, status: Status, steps: int, plan: Plan | None) -> None:
        check_architecture(samples.shapes, shapes_of(self.model, samples.likelihood))
        previous = samples[-1] if samples else None
        tensors = snapshot.tensors_now(
            self.model, samples.likelihood, status, previous, self.unsampled
        )
        if plan and previous and plan.keep(previous.step) is Keep.STAND_IN:
            samples.items.pop()
        samples.add(Sample(tensors, 0, steps, status.temperatures()))
        if len(samples) > (self.collection.max_samples or math.inf):
            samples.items = samples.items[1::2]
            self.collection.stride *= 2

    def _lost_samples(self, sampler: SparseSGLD, until: int) -> str | None:
        """Say so if samples were due, up to a step, while this posterior was not there."""
        plan = plan_of(sampler) if self.schedule is None else self.schedule._present_plan
        first = max(self.seen_step, self.collection.last_step, self.collection.burn_in) + 1
        due = [plan.keep(step) for step in range(first, until + 1)] if plan else []
        if not (count := due.count(Keep.SAMPLE)):
            return None
        return (
            f"{count} of the run's samples were due by step {until:,}, and this posterior lacks "
            "them. The sampler's checkpoint holds no samples: save posterior.state_dict() with it, "
            "and load both. In a new run, build the posterior before the loop."
        )

    def _warn_of_untrained_steps(self, status: Status, steps: int) -> None:
        if status.lr_source is LrSource.SCHEDULE:
            warnings.warn(
                "the sampler has run under a SamplingSchedule, in whose cycles most steps are "
                "half-trained networks. Give it to Posterior, or to its load(), as schedule.",
                RuntimeWarning,
                stacklevel=4,
            )
        elif status.falls and steps < status.fall.landing and not self._has_warned_of_fall:
            self._has_warned_of_fall = True
            warnings.warn(
                f"step {steps} is kept as a sample, though the network is still being trained and "
                f"thinned to its density. Set burn_in to {status.fall.landing} or more, or give "
                "the sampler total_steps.",
                RuntimeWarning,
                stacklevel=4,
            )

    def require(self, samples: Samples) -> None:
        """Raise if there are no samples, and warn if some are missing, with the cause."""
        sampler, collection = self.sampler, self.collection
        if sampler is not None and (lost := self._lost_samples(sampler, sampler.steps)):
            if not samples:
                raise RuntimeError(f"the posterior has no samples: {lost}")
            warnings.warn(lost, RuntimeWarning, stacklevel=3)
        if samples:
            return
        if sampler is not None and (plan := plan_of(sampler)):
            raise RuntimeError(
                f"the posterior has no samples yet: the sampler is at step {sampler.steps:,} of "
                f"total_steps={plan.total_steps:,}, and samples come at the end of a cycle. Build "
                "the posterior before the loop, and give as total_steps the steps that the loop "
                f"takes. If the script stops early, call {call_of_sample(Status(sampler).density)} "
                "after it."
            )
        until = f"past burn_in={collection.burn_in} by thin={collection.thin} steps or more"
        until = "to the end of the schedule's first cycle" if self.schedule else until
        raise RuntimeError(
            f"the posterior has no samples yet: call collect() after each step, and run {until}"
        )

    def live_state(self) -> ModelState:
        """Return what the sampler has changed in a fine-tuned model by now."""
        assert self.sampler is not None
        status, named = Status(self.sampler), self.model.named_parameters()
        found = {
            name: snapshot.present_change(status, p, 0)
            for name, p in named
            if status.is_centered(p)
        }
        return {name: (change.values, change.index) for name, change in found.items()}

    def advice(self, with_notes: bool = True) -> Advice:
        if (status := self.status()) is None:
            return Advice(None, advice.more_modes(None), [])
        one_mode = advice.ONE_MODE if status.has_one_cycle else None
        return Advice(
            one_mode, advice.more_modes(status), advice.on_plan(status) if with_notes else []
        )


def _refuse_unsampled_noise(likelihood: nn.Module | None, sampler: SparseSGLD) -> None:
    noise = getattr(likelihood, "log_std", None)
    if noise is None or not noise.requires_grad:
        return
    if not any(noise is parameter for parameter in parameters_of(sampler.param_groups)):
        raise ValueError(
            "the sampler does not hold this likelihood's noise. Give the same likelihood to the "
            "sampler, and to any Posterior.load; or fix the noise with "
            "likelihood.requires_grad_(False)."
        )
