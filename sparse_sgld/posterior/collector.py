"""Taking samples from a live run. If its model is sharded, every rank gets all of each."""

import math
import threading
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld import _shards
from sparse_sgld._calling.recorder import Recorder
from sparse_sgld._checks import call_of_sample, check_integer
from sparse_sgld._plan.plan import Keep, LrSource, Plan
from sparse_sgld._spec.groups import parameters_of
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.likelihoods import Likelihood
from sparse_sgld.optim.optimizer import SparseSGLD, sampler_inside
from sparse_sgld.optim.schedule import SamplingSchedule, schedule_among
from sparse_sgld.optim.status import Status, plan_of

from . import snapshot
from .doubt import gathering
from .sample_set import ModelState, Samples
from .samples import Sample, check_architecture, shapes_of, tensors_of

_LOCK = threading.RLock()  # threads that predict may all find that something is to be taken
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
        self.recorder: Recorder | None = None
        self._first_noise: tuple[int, Tensor] | None = None  # a step, and the noise at that step
        self._stood: object = None  # what the model was when it was taken as it stood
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
        """Record batches, and collect after each step of a plan, for as long as the owner lives."""
        if self.sampler is None:
            return
        reference, collector = weakref.ref(owner), weakref.ref(self)

        @torch._disable_dynamo
        def after_step(sampler: Any, *_: Any) -> None:
            if (alive := reference()) is not None and (own := collector()) is not None:
                if own.recorder is not None:
                    own.recorder.keep(sampler.steps)
                if plan_of(sampler):
                    collect(alive)

        weakref.finalize(owner, self.sampler.register_step_post_hook(after_step).remove)

    def record(self, owner: Any, likelihood: Likelihood | None) -> None:
        """Start to keep some of the loop's batches. A sharded model cannot be run on them."""
        if self.sampler is None:
            return
        if (noise := getattr(likelihood, "log_std", None)) is not None and noise.requires_grad:
            self._first_noise = self.sampler.steps, _shards.local(noise).detach().clone()
        plan, status = self._plan(), Status(self.sampler)
        if not any(map(_shards.is_sharded, status.specs)):
            steps = math.inf if plan is None else plan.total_steps / plan.count
            self.recorder = Recorder(self.model, status.num_data, steps)
            weakref.finalize(owner, self.recorder.stop)

    def stop_recording(self) -> None:
        if self.recorder is not None:
            self.recorder.stop()
            self.recorder = None

    def _plan(self) -> Plan | None:
        if self.schedule is not None:
            return self.schedule._present_plan
        return None if self.sampler is None else plan_of(self.sampler)

    def gather(self, samples: Samples) -> None:
        """Give the last sample moments, unless it has some or that has failed before.

        They replace those of an earlier sample of the same cycle.
        """
        recorder, plan = self.recorder, self._plan()
        if not samples or samples[-1].moments or samples.why_no_moments or samples.linearization:
            return
        is_calibrated = samples.calibration is not None and not samples.calibration.is_stale
        if recorder is None or self.sampler is None or not recorder.calls or is_calibrated:
            return
        count, rows = 1 if plan is None else plan.count, Status(self.sampler).num_data
        try:
            gathering.gather(samples, [len(samples) - 1], recorder.calls, rows, count)
        except Exception as error:  # whatever the model does with them, it must not end the run
            samples.why_no_moments = str(error)
            return
        for place in samples.carriers()[:-1]:
            if plan is None or not plan.ends_cycle(samples[place].step):
                samples.items[place] = replace(samples[place], moments=None)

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
        if lost := self._lost_samples(steps - 1):
            warnings.warn(lost, RuntimeWarning, stacklevel=3)
        self.seen_step, plan = steps, plan_of(sampler)
        is_due, stands_in = None if self.schedule is None else self.schedule.is_due(), False
        if plan is not None:
            is_due = (keep := plan.keep(steps)) is Keep.SAMPLE
            stands_in = keep is Keep.STAND_IN and collection.has_room(
                steps, len(samples) - samples.is_provisional
            )
        if not (collection.wants(steps, is_due) or stands_in):
            return False
        status = Status(sampler)
        if is_due is None:
            self._warn_of_untrained_steps(status, steps)
        self._keep(samples, status, steps, plan)
        status.raise_faults()
        if (plan := self._plan()) and plan.ends_cycle(steps):
            self.gather(samples)
            if steps >= plan.total_steps:
                self.stop_recording()
        return True

    def _keep(self, samples: Samples, status: Status, steps: int, plan: Plan | None) -> None:
        if samples.is_provisional:
            samples.items, samples.is_provisional = [], False
        shapes = shapes_of(self.model, samples.likelihood)
        samples.shapes = samples.shapes if samples else shapes  # the first pass may size a buffer
        check_architecture(samples.shapes, shapes)
        previous = samples[-1] if samples else None
        tensors = snapshot.tensors_now(
            self.model, samples.likelihood, status, previous, self.unsampled
        )
        if plan and previous and plan.keep(previous.step) is Keep.STAND_IN:
            samples.items.pop()
        samples.add(Sample(tensors, 0, steps, status.temperatures()))
        self._note_unused_noise(samples, steps)
        if len(samples) > (self.collection.max_samples or math.inf):
            samples.items = samples.items[1::2]
            self.collection.stride *= 2

    def _note_unused_noise(self, samples: Samples, steps: int) -> None:
        if self._first_noise is not None and steps > self._first_noise[0]:
            noise = _shards.local(samples.likelihood.log_std)  # type: ignore[union-attr]
            samples.is_noise_unused = torch.equal(noise.cpu(), self._first_noise[1].cpu())

    def _lost_samples(self, until: int) -> str | None:
        """Say so if samples were due, up to a step, while this posterior was not there."""
        plan = self._plan()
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
        """See to it that there are samples, and that the last has moments.

        A run that has no sample yet gives the model as it stands, until its first real one.
        """
        sampler = self.sampler
        if sampler is not None and (lost := self._lost_samples(sampler.steps)):
            warnings.warn(lost, RuntimeWarning, stacklevel=4)
        with _LOCK:
            if sampler is not None and sampler.steps and (not samples or samples.is_provisional):
                self._take_as_it_stands(samples, sampler)
            self.gather(samples)
        if not samples:
            raise RuntimeError(
                "the posterior has no samples yet: build it before the loop, and take a step"
            )

    def _take_as_it_stands(self, samples: Samples, sampler: SparseSGLD) -> None:
        live = tensors_of(self.model, samples.likelihood)
        stood = sampler.steps, [(id(x), x._version) for x in live.values()]
        if samples and stood == self._stood:
            return
        status = Status(sampler)
        status.raise_faults()
        tensors = snapshot.tensors_as_they_stand(
            self.model, samples.likelihood, status, self.unsampled
        )
        samples.items, samples.is_provisional, self._stood = [], True, stood
        samples.shapes = shapes_of(self.model, samples.likelihood)
        samples.add(Sample(tensors, 0, sampler.steps, (status.temperatures()[0], math.nan)))
        self._note_unused_noise(samples, sampler.steps)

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

    def findings(self, samples: Samples, density: float) -> list[str]:
        """Return what a summary says of the live run, given the samples' density."""
        if (status := self.status()) is None:
            return []
        found, call = [], call_of_sample(status.density)
        if samples.is_provisional:
            found.append(
                f"The run is at step {samples[0].step:,} and has no sample yet, so this is the "
                "model as it stands."
            )
            if status.density is not None and density > 1.05 * status.density:
                found[0] += f" It is denser than density={status.density}: to thin it, call {call}."
        if status.has_warmed:
            found.append(
                "The chain turned warm, since it had memorised its rows. That suits noisy labels, "
                "and leaves it too unsure of clean ones: for those give temperature="
                f"{RECIPE.cold_temperature}. {call} measures which is better."
            )
        return found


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
