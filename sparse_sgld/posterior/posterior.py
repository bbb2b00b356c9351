"""`Posterior`: collects samples during a run, and predicts with them."""

import dataclasses
import math
import warnings
import weakref
from typing import Any, Self

import torch
from torch import nn

from sparse_sgld._files import PathLike, damaged, read_tensors, write_tensors
from sparse_sgld._modules import unwrap
from sparse_sgld._shards import is_sharded
from sparse_sgld.likelihoods import Likelihood
from sparse_sgld.optim.groups import parameters_of
from sparse_sgld.optim.optimizer import SparseSGLD, run_of, sampler_inside
from sparse_sgld.optim.params import check_likelihood
from sparse_sgld.optim.plan import Plan
from sparse_sgld.optim.progress import call_of_sample, shortfall
from sparse_sgld.optim.run import Mode
from sparse_sgld.optim.schedule import SamplingSchedule, plan_of, schedule_among

from . import frozen as frozen_body
from . import storage, taking, trust
from .collection import Collection
from .predictor import Predictor
from .sample_set import held_by
from .samples import Sample, check_architecture, shapes_of


class Posterior(Predictor):
    """Samples of a model, kept sparse on the CPU.

    If the sampler has `total_steps`, the posterior collects by itself. Otherwise call `collect()`
    after each step.

    Predictions take a tensor, a mapping or tuple of inputs, or a `DataLoader`. They run in
    evaluation mode on the model's device, come back on the CPU, and leave the model, its mode and
    all random streams as they were. Any number of threads may predict at once.

    After `SparseSGLD.finetune` a sample is only its change to the model's pretrained weights.

    Args:
        model: The model that `sampler` moves. Its buffers and frozen parameters are kept too.
        sampler: Its `steps` say when a sample is due. None for a posterior that only predicts.
        burn_in: No sample is kept up to this step, counted from the sampler's first.
        thin: Steps between two samples.
        cycle_steps: Keep samples only at the ends of cycles this long, as of `CyclicalLR`.
        per_cycle: How many to keep at the end of each cycle, `thin` steps apart.
        max_samples: Beyond this many, every other sample is dropped and the gap between samples
            doubles, so that those kept still span the run.
        likelihood: A `likelihoods.Likelihood`, to say how outputs are read. Its parameters
            are kept with each sample. None takes the sampler's, or else reads logits with their
            classes last.
        schedule: A `SamplingSchedule`, which then says when a sample is due, after `burn_in`.

    Examples:
        >>> model, x = nn.Linear(20, 2), torch.randn(50, 20)
        >>> optimizer = SparseSGLD(model, 0.1, 50, density=0.5, total_steps=100)
        >>> posterior = Posterior(model, optimizer)
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     nn.functional.cross_entropy(model(x), (x[:, 0] > 0).long()).backward()
        ...     optimizer.step()
        >>> len(posterior), posterior.predict_proba(x).shape
        (4, torch.Size([50, 2]))
    """

    _schedule: SamplingSchedule | None = None  # the first release did not pickle it
    _has_warned_of_fall = False
    _seen_step = 0  # the sampler's step at the last `collect`

    def __init__(
        self,
        model: nn.Module,
        sampler: SparseSGLD | None,
        burn_in: int = 0,
        thin: int = 1,
        *,
        cycle_steps: int | None = None,
        per_cycle: int = 1,
        max_samples: int | None = None,
        likelihood: Likelihood | None = None,
        schedule: SamplingSchedule | None = None,
    ) -> None:
        check_likelihood(likelihood)
        if sampler is not None:
            sampler = sampler_inside(sampler)
            likelihood = run_of(sampler).likelihood if likelihood is None else likelihood
        super().__init__(model, sampler, likelihood)
        self._schedule = schedule_among([schedule])
        if schedule is not None and getattr(self._schedule, "optimizer", 0) is not self._sampler:
            raise ValueError("schedule must be the SamplingSchedule of this posterior's sampler")
        if (schedule is not None or self._plan()) and (thin != 1 or cycle_steps is not None):
            who = "the sampler's plan" if schedule is None else "the schedule"
            raise ValueError(f"{who} says when samples are due: drop thin and cycle_steps")
        self._collection = Collection(burn_in, thin, cycle_steps, per_cycle, max_samples)
        if self._sampler and set(parameters_of(self._sampler.param_groups)).isdisjoint(
            self._model.parameters()
        ):
            raise ValueError(
                "the sampler holds none of this model's parameters: pass its own model"
            )
        self._follow_steps()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_unsampled": {}} | state)
        self._follow_steps()

    def _follow_steps(self) -> None:
        """Collect after each step that is part of a plan, for as long as this posterior lives."""
        reference = weakref.ref(self)

        @torch._disable_dynamo
        def after_step(*_: Any) -> None:
            if (posterior := reference()) is not None and posterior._plan():
                posterior.collect()

        if self._sampler is not None:
            weakref.finalize(self, self._sampler.register_step_post_hook(after_step).remove)

    def _plan(self) -> Plan | None:
        return None if self._sampler is None else run_of(self._sampler, follow=False).plan

    def collect(self) -> bool:
        """Keep the model as a sample if one is due, and say whether one was."""
        if self._sampler is None:
            raise RuntimeError(
                "this posterior has no sampler: use Posterior.load(path, model, sampler)"
            )
        if self._sampler.steps < self._collection.last_step:
            raise RuntimeError(
                f"the sampler is at step {self._sampler.steps}, but this posterior has a sample of "
                f"step {self._collection.last_step}. Restore both from the same checkpoint, or "
                "collect a new chain in a new Posterior and merge the two."
            )
        self._refuse_unsampled_noise()
        steps, plan = self._sampler.steps, self._plan()
        if lost := self._lost_samples(steps - 1):
            warnings.warn(lost, RuntimeWarning, stacklevel=2)
        self._seen_step = steps
        is_due = None if self._schedule is None else self._schedule.is_due()
        stands_in = False
        if plan is not None:
            is_due = plan.is_due(steps)
            stands_in = plan.stands_in(steps) and self._collection.has_room(steps, len(self))
        if not (self._collection.wants(steps, is_due) or stands_in):
            return False
        if is_due is None:
            self._warn_of_untrained_steps(self._sampler)
        check_architecture(self._shapes, shapes_of(self._model, self._likelihood))
        previous = self._samples[-1] if self._samples else None
        sample = taking.take(
            self._model, self._likelihood, self._sampler, previous, self._unsampled
        )
        if plan is not None and previous is not None and plan.stands_in(previous.step):
            self._samples.pop()
        self._samples.append(sample)
        if self._calibration is not None:
            self._calibration = dataclasses.replace(self._calibration, is_stale=True)
        if self._linearization is not None:
            self._linearization = dataclasses.replace(self._linearization, is_stale=True)
        if len(self) > (self._collection.max_samples or math.inf):
            self._samples = self._samples[1::2]
            self._collection.stride *= 2
        run_of(self._sampler).chain.report(now=True)
        return True

    def _lost_samples(self, until: int) -> str | None:
        """Say so if samples were due, up to a step, while this posterior was not there."""
        plan = self._plan() if self._schedule is None else plan_of(self._schedule)
        first = max(self._seen_step, self._collection.last_step, self._collection.burn_in) + 1
        if plan is None or not (count := sum(map(plan.is_due, range(first, until + 1)))):
            return None
        return (
            f"{count} of the run's samples were due by step {until:,}, and this posterior lacks "
            "them. The sampler's checkpoint holds no samples: save posterior.state_dict() with it, "
            "and load both. In a new run, build the posterior before the loop."
        )

    def _warn_of_untrained_steps(self, sampler: SparseSGLD) -> None:
        chain = run_of(sampler).chain
        if run_of(sampler).mode is Mode.SCHEDULED:
            trust.warn_of_missing_schedule()
        elif shortfall(chain, None) and not self._has_warned_of_fall:
            self._has_warned_of_fall = True
            warnings.warn(
                f"step {sampler.steps} is kept as a sample, though the network is still being "
                f"trained and thinned to its density. Set burn_in to "
                f"{chain.settings.density_steps} or more, or give the sampler total_steps.",
                RuntimeWarning,
                stacklevel=3,
            )

    def _refuse_unsampled_noise(self) -> None:
        noise = getattr(self._likelihood, "log_std", None)
        if noise is None or not noise.requires_grad or self._sampler is None:
            return
        if not any(noise is parameter for parameter in parameters_of(self._sampler.param_groups)):
            raise ValueError(
                "the sampler does not hold this likelihood's noise. Give the same "
                "likelihood to the sampler, and to any Posterior.load; or fix the noise with "
                "likelihood.requires_grad_(False)."
            )

    def _require_samples(self) -> list[Sample]:
        if self._sampler is not None and (lost := self._lost_samples(self._sampler.steps)):
            if not self._samples:
                raise RuntimeError(f"the posterior has no samples: {lost}")
            warnings.warn(lost, RuntimeWarning, stacklevel=2)
        if not self._samples and self._sampler is not None and (plan := self._plan()):
            raise RuntimeError(
                f"the posterior has no samples yet: the sampler is at step {self._sampler.steps:,} "
                f"of total_steps={plan.total_steps:,}, and samples come at the end of a "
                "cycle. Build the posterior before the loop, and give as total_steps the steps "
                "that the loop takes. If the script stops early, call "
                f"{call_of_sample(run_of(self._sampler).chain.settings.density)} after it."
            )
        if not self._samples:
            raise RuntimeError(
                "the posterior has no samples yet: call collect() after each step, and run "
                + (
                    "to the end of the schedule's first cycle"
                    if self._schedule
                    else f"past burn_in={self._collection.burn_in} by thin={self._collection.thin} "
                    "steps or more"
                )
            )
        return self._samples

    def state_dict(self) -> dict[str, Any]:
        """Return the samples and the settings, for a checkpoint; it loads with `weights_only`."""
        return self._encode({})

    def _encode(self, left_out: frozen_body.Fingerprints) -> dict[str, Any]:
        collection = dataclasses.asdict(self._collection)
        return storage.encode(
            self._samples,
            self._shapes,
            collection,
            self._likelihood,
            left_out,
            self._calibration,
            self._linearization,
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the samples and the settings of `state_dict`. A bad one changes nothing."""
        self._decode(state_dict, None)

    def _decode(self, saved: dict[str, Any], path: PathLike | None) -> None:
        samples, collection, likelihood, calibration, linearization = storage.decode(
            saved, self._model, self._likelihood, path
        )
        try:
            self._collection = Collection(**collection)
        except TypeError as error:
            raise damaged(storage.KIND, str(error)) from error
        self._samples, self._likelihood, self._calibration = samples, likelihood, calibration
        self._linearization = linearization
        self._shapes, self._seen_step = shapes_of(self._model, likelihood), 0

    def save(self, path: PathLike, *, frozen: bool | None = None) -> None:
        """Write a safetensors file, atomically.

        Args:
            path: Where to write it.
            frozen: Whether the file holds the frozen parameters. Without them, `load` needs a model
                that has the same ones. If None, and they are many, they go into a second file in
                the same folder, which `load` reads only if the model's differ. The pretrained
                weights under a `finetune` are never stored.
        """
        if not self._samples:
            warnings.warn(
                f"the posterior has no samples, so {path} can only serve to resume the run. If the "
                f"run has ended early, call {call_of_sample()}.",
                RuntimeWarning,
                stacklevel=2,
            )
        self._write(path, frozen)

    def _write(self, path: PathLike, frozen: bool | None) -> None:
        body = {} if frozen else frozen_body.body_of(self._samples, self._model)
        if frozen is None and sum(map(len, body.values())) < frozen_body.WORTH_A_FILE:
            body = {}
        fingerprints = {name: frozen_body.fingerprint(values) for name, values in body.items()}
        if frozen is None and body:
            frozen_body.write_beside(path, body, fingerprints)
        write_tensors(path, storage.KIND, **self._encode(fingerprints))

    @classmethod
    def load(
        cls,
        path: PathLike,
        model: nn.Module,
        sampler: SparseSGLD | None = None,
        *,
        likelihood: Likelihood | None = None,
        schedule: SamplingSchedule | None = None,
    ) -> Self:
        """Read what `save` wrote for this architecture. With `sampler`, collecting goes on.

        The file knows its likelihood, unless that is your own class. To go on collecting, pass
        the live one and the `schedule`.

        Args:
            path: The file.
            model: A model of the same architecture. After fine-tuning it needs the pretrained
                weights, or one of the samples.
            sampler: The restored sampler, if the run goes on.
            likelihood: The live likelihood, or an instance of your own class.
            schedule: The run's `SamplingSchedule`, if it has one.

        Returns:
            A posterior with the file's samples and calibration.
        """
        posterior = cls(model, sampler, likelihood=likelihood, schedule=schedule)
        try:
            header, tensors = read_tensors(path, storage.KIND)
            posterior._decode({"header": header, "tensors": tensors}, path)
            if not any(map(is_sharded, model.parameters())):
                held_by(posterior, unwrap(model))
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from error
        return posterior


def save_to_resume(posterior: Posterior, path: PathLike, frozen: bool | None) -> None:
    """Save as part of a checkpoint, for which it is no mistake to have no samples yet."""
    posterior._write(path, frozen)
