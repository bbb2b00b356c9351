"""`Posterior`: collects samples during a run, and predicts with them."""

import dataclasses
import math
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from sparse_sgld._checks import check_number
from sparse_sgld._diagnostics import LEAST_DRAWS, diagnose
from sparse_sgld._files import PathLike, damaged, read_tensors, write_tensors
from sparse_sgld._modules import unwrap
from sparse_sgld.likelihoods import Gaussian, Likelihood, widened
from sparse_sgld.optim.groups import parameters_of
from sparse_sgld.optim.optimizer import SparseSGLD, chain_of, sampler_inside
from sparse_sgld.optim.progress import shortfall
from sparse_sgld.optim.schedule import SamplingSchedule, is_scheduled, schedule_among
from sparse_sgld.optim.settings import Plan
from sparse_sgld.pruning import Units

from . import frozen as frozen_body
from . import storage, trust, weights
from .collection import Collection
from .evaluation import Evaluation, Fold, joined
from .inputs import Inputs
from .predictive import KINDS, Assumed, Interval, Uncertainty, quantile
from .samples import Sample, check_architecture, refuse_sharded, shapes_of, take, tensors_of


class Posterior:
    """Samples of a model, kept sparse on the CPU.

    If the sampler has `total_steps`, the posterior collects by itself. Otherwise call `collect()`
    after each step.

    Predictions take a tensor, a mapping or tuple of inputs, or a `DataLoader`. They run in
    evaluation mode on the model's device, come back on the CPU, and leave the model, its mode and
    all random streams as they were.

    Args:
        model: The model that `sampler` moves. Its buffers and frozen parameters are kept too.
        sampler: Its `steps` say when a sample is due. None for a posterior that only predicts.
        burn_in: No sample is kept up to this step, counted from the sampler's first.
        thin: Steps between two samples.
        cycle_steps: Keep samples only at the ends of cycles this long, as of `CyclicalLR`.
        per_cycle: How many to keep at the end of each cycle, `thin` steps apart.
        max_samples: Beyond this many, every other sample is dropped and the gap between samples
            doubles, so that those kept still span the run.
        likelihood: One of `sparse_sgld.likelihoods`, to say how outputs are read. Its parameters
            are kept with each sample. None reads logits with their classes last.
        schedule: A `SamplingSchedule`, which then says when a sample is due, after `burn_in`.

    Example:
        >>> model, x = nn.Linear(20, 2), torch.randn(50, 20)
        >>> optimizer = SparseSGLD(model.parameters(), 0.1, 50, density=0.5, total_steps=100)
        >>> posterior = Posterior(model, optimizer)
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     nn.functional.cross_entropy(model(x), (x[:, 0] > 0).long()).backward()
        ...     optimizer.step()
        >>> len(posterior), posterior.predict_proba(x).shape
        (4, torch.Size([50, 2]))
    """

    _likelihood: Likelihood | None = None  # the first release pickled neither of these
    _schedule: SamplingSchedule | None = None
    _has_warned_of_fall = False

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
        if not isinstance(likelihood, (*KINDS.values(), type(None))):
            raise TypeError(
                f"likelihood must be made by {', '.join(KINDS)} of sparse_sgld.likelihoods, got "
                f"{likelihood!r}"
            )
        self._likelihood = likelihood
        self._model = unwrap(model)
        self._sampler = None if sampler is None else sampler_inside(sampler)
        self._shapes = shapes_of(self._model, self._likelihood)
        self._schedule = schedule_among([schedule])
        if schedule is not None and getattr(self._schedule, "optimizer", 0) is not self._sampler:
            raise ValueError("schedule must be the SamplingSchedule of this posterior's sampler")
        if (schedule is not None or self._plan()) and (thin != 1 or cycle_steps is not None):
            who = "the sampler's plan" if schedule is None else "the schedule"
            raise ValueError(f"{who} says when samples are due: drop thin and cycle_steps")
        self._collection = Collection(burn_in, thin, cycle_steps, per_cycle, max_samples)
        self._samples: list[Sample] = []
        if self._sampler and set(parameters_of(self._sampler.param_groups)).isdisjoint(
            self._model.parameters()
        ):
            raise ValueError(
                "the sampler holds none of this model's parameters: pass its own model"
            )
        self._follow_steps()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._follow_steps()

    def _follow_steps(self) -> None:
        """Collect after each step that is part of a plan, for as long as this posterior lives."""
        reference = weakref.ref(self)

        def after_step(*_: Any) -> None:
            if (posterior := reference()) is not None and posterior._plan():
                posterior.collect()

        if self._sampler is not None:
            weakref.finalize(self, self._sampler.register_step_post_hook(after_step).remove)

    def _plan(self) -> Plan | None:
        return None if self._sampler is None else chain_of(self._sampler).plan

    def __len__(self) -> int:
        return len(self._samples)

    @property
    def chains(self) -> list[int]:
        """The chain that each sample came from, numbered from 0."""
        return [sample.chain for sample in self._samples]

    @property
    def steps(self) -> list[int]:
        """The step at which each sample was kept."""
        return [sample.step for sample in self._samples]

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
        is_due = None if self._schedule is None else self._schedule.is_due()
        stands_in = False
        if plan is not None:
            is_due = plan.cycles.is_due(steps)
            stands_in = plan.cycles.stands_in(steps) and self._collection.has_room(steps, len(self))
        if not (self._collection.wants(steps, is_due) or stands_in):
            return False
        if is_due is None:
            self._warn_of_untrained_steps(self._sampler)
        check_architecture(self._shapes, shapes_of(self._model, self._likelihood))
        previous = self._samples[-1] if self._samples else None
        sample = take(tensors_of(self._model, self._likelihood), self._sampler, previous)
        if plan is not None and previous is not None and plan.cycles.stands_in(previous.step):
            self._samples.pop()
        self._samples.append(sample)
        if len(self) > (self._collection.max_samples or math.inf):
            self._samples = self._samples[1::2]
            self._collection.stride *= 2
        return True

    def _warn_of_untrained_steps(self, sampler: SparseSGLD) -> None:
        settings = chain_of(sampler).settings
        if is_scheduled(sampler):
            trust.warn_of_missing_schedule()
        elif shortfall(settings, None, sampler.steps) and not self._has_warned_of_fall:
            self._has_warned_of_fall = True
            warnings.warn(
                f"step {sampler.steps} is kept as a sample, though the network is still being "
                f"trained and thinned to its density. Set burn_in to {settings.density_steps} or "
                "more, or give the sampler total_steps.",
                RuntimeWarning,
                stacklevel=3,
            )

    def _refuse_unsampled_noise(self) -> None:
        noise = getattr(self._likelihood, "log_std", None)
        if noise is None or not noise.requires_grad or self._sampler is None:
            return
        if not any(noise is parameter for parameter in parameters_of(self._sampler.param_groups)):
            raise ValueError(
                "the sampler does not hold this likelihood's noise. Give it "
                "likelihood.parameters() too, and the same likelihood to Posterior or its load(); "
                "or fix the noise with likelihood.requires_grad_(False)."
            )

    @classmethod
    def merge(cls, posteriors: Iterable["Posterior"]) -> Self:
        """Return one posterior with the samples of all, on the first one's model. See `chains`."""
        parts = list(posteriors)
        if not parts:
            raise ValueError("merge needs at least one posterior")
        if any(
            storage.description(p._likelihood) != storage.description(parts[0]._likelihood)
            for p in parts
        ):
            raise ValueError("these posteriors have different likelihoods: give all the same kind")
        merged = cls(parts[0]._model, None, likelihood=parts[0]._likelihood)
        for part in parts:
            check_architecture(part._shapes, merged._shapes)
            first = max(merged.chains, default=-1) + 1
            merged._samples += [
                dataclasses.replace(s, chain=first + s.chain) for s in part._samples
            ]
        return merged

    def predict(self, x: Inputs, batch_size: int | None = 512) -> Tensor:
        """Return every sample's outputs, stacked as [samples, batch, …].

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            The outputs, on the CPU.
        """
        return self._stacked(x, batch_size, lambda output: output)

    def predict_proba(self, x: Inputs, batch_size: int | None = 512) -> Tensor:
        """Return class probabilities averaged over samples, for a model that outputs logits.

        With no likelihood, classes lie along the last dimension and a single logit gives the two
        columns [1 − p, p].

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            A tensor shaped like the model's output, on the CPU.
        """
        reader = self._reader()

        def fold(total: Tensor | None, output: Tensor, _: Any) -> Tensor:
            probabilities = reader.probabilities(output)
            return probabilities if total is None else total.add_(probabilities)

        return self._fold(x, None, batch_size, fold, lambda total: [total.div_(len(self))])[0]

    def uncertainty(self, x: Inputs, batch_size: int | None = 512) -> Uncertainty:
        """Return averaged class probabilities, their entropy and the mutual information.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            The named tuple (`probabilities`, `entropy`, `mutual_information`).
        """
        trust.warn_if_alike(self._require_samples(), self._model)
        reader = self._reader()

        def fold(totals: Any, output: Tensor, _: Any) -> Any:
            probabilities = reader.probabilities(output)
            terms = probabilities, reader.entropy(probabilities)
            return terms if totals is None else tuple(map(Tensor.add_, totals, terms))

        def finish(totals: Sequence[Tensor]) -> Sequence[Tensor]:
            mean, own_entropy = (total / len(self) for total in totals)
            entropy = reader.entropy(mean)
            return mean, entropy, (entropy - own_entropy).clamp(min=0)

        return Uncertainty(*self._fold(x, None, batch_size, fold, finish))

    def log_likelihood(
        self, x: Inputs, y: Tensor | None = None, batch_size: int | None = 512
    ) -> Tensor:
        """Return each row's log predictive density. A loader's batches bring their own `y`.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            y: The targets.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            A value for each row, in nats.
        """
        reader = self._reader()

        def fold(total: Tensor | None, output: Tensor, labels: Tensor | None) -> Tensor:
            if labels is None:
                raise ValueError("log_likelihood needs targets: pass y, or batches of (inputs, y)")
            density = reader.log_density(output, labels)
            return density if total is None else total.logaddexp(density)

        return self._fold(x, y, batch_size, fold, lambda total: [total - math.log(len(self))])[0]

    def predict_interval(
        self,
        x: Inputs,
        level: float = 0.95,
        noise_std: float | None = None,
        batch_size: int | None = 512,
    ) -> Interval:
        """Return a regression's mean and its central interval.

        The interval is for a new observation if the noise is known: from a Gaussian likelihood,
        or as the standard deviation `noise_std`. Otherwise it is for the mean function.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            level: The probability inside the interval.
            noise_std: A known noise, in the targets' units.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            The named tuple (`mean`, `lower`, `upper`, `includes_noise`).
        """
        tail = (1 - check_number("level", level, "(0, 1)")) / 2
        if noise_std is not None:
            noise_std = check_number("noise_std", noise_std, "(0, inf)")
        gaussian = self._likelihood if isinstance(self._likelihood, Gaussian) else None
        includes_noise = noise_std is not None or gaussian is not None
        is_sampled = noise_std is None and gaussian is not None
        trust.warn_if_alike(self._require_samples(), self._model, noise_is_sampled=is_sampled)
        if gaussian is None:
            trust.warn_of_cold_regression(self._samples)

        def mean_and_noise(output: Tensor) -> Tensor:
            mean, log_std = (
                gaussian.mean_and_log_std(output) if gaussian else (widened(output), None)
            )
            if log_std is None or noise_std is not None:
                return torch.stack([mean, torch.full_like(mean, noise_std or 0)])
            return torch.stack([mean, log_std.exp()])

        def finish(stack: tuple[Tensor, int]) -> Sequence[Tensor]:
            means, noise = stack[0].unbind(1)
            ends = (quantile(means, q, noise if includes_noise else None) for q in (tail, 1 - tail))
            return means.mean(0), *ends

        fold = _stacking(mean_and_noise, len(self))
        mean, lower, upper = self._fold(x, None, batch_size, fold, finish)
        return Interval(mean, lower, upper, includes_noise)

    def diagnostics(
        self, x: Inputs, batch_size: int | None = 512, *, classes: bool = False
    ) -> dict[str, Tensor]:
        """Return ArviZ's "r_hat" and "ess" of each output, or with `classes` each probability.

        The R-hat of an output that never varies is NaN.
        """
        read = self._reader().probabilities if classes else widened
        # In float32, probabilities soon reach 1.
        outputs = self._stacked(x, batch_size, lambda output: read(output.cpu().double()))
        lengths, chains = Counter(self.chains), torch.tensor(self.chains, device="cpu")
        if (draws := min(lengths.values())) < LEAST_DRAWS:
            raise ValueError(
                f"diagnostics need {LEAST_DRAWS} samples in every chain, and one has only {draws}"
            )
        # ArviZ wants chains of one length, so each gives its last draws.
        stacked = torch.stack([outputs[chains == chain][-draws:] for chain in lengths])
        return {name: torch.from_numpy(x) for name, x in diagnose(stacked.numpy()).items()}

    def summary(self, x: Inputs, batch_size: int | None = 512) -> str:
        """Say in plain words how far the samples can be trusted on `x`, and what to do if not."""
        tally = trust.Tally(self._likelihood, self._reader(), len(self))
        sums = self._fold(x, None, batch_size, tally.fold, tally.finish)[0].double().sum(0)
        chain = None if self._sampler is None else chain_of(self._sampler)
        return trust.summary(self._samples, self._model, tally, sums.tolist(), chain)

    def _reader(self) -> Likelihood:
        return self._likelihood or Assumed(self._model)

    def _stacked(
        self, x: Inputs, batch_size: int | None, read: Callable[[Tensor], Tensor]
    ) -> Tensor:
        fold = _stacking(read, len(self))
        return self._fold(x, None, batch_size, fold, lambda stack: stack[:1], dim=1)[0]

    def _fold(
        self,
        x: Inputs,
        y: Tensor | None,
        batch_size: int | None,
        fold: Fold,
        finish: Callable[[Any], Sequence[Tensor]],
        dim: int = 0,
    ) -> list[Tensor]:
        """Return the results of `Evaluation.over`, with their batches joined along `dim`."""
        samples = self._require_samples()
        check_architecture(self._shapes, shapes_of(self._model, self._likelihood))
        refuse_sharded(self._model)
        evaluation = Evaluation(self._model, self._likelihood or Likelihood())
        batches = evaluation.over(samples, x, y, batch_size, fold, finish)
        return [joined(parts, dim) for parts in zip(*batches, strict=True)]

    def inclusion_probability(self, units: Units | None = None) -> dict[str, Tensor]:
        """Return, by parameter name, the share of samples in which each weight is active.

        With `units`, return that of each unit instead, under the names in their summary.
        """
        if units is not None:
            return weights.inclusion_of_units(self._require_samples(), self._model, units)
        return weights.inclusion(self._require_samples(), self._model)

    def mean(self) -> dict[str, Tensor]:
        """Return each weight's mean over samples; where inactive, it counts as 0."""
        return weights.mean(self._require_samples(), self._model)

    def std(self) -> dict[str, Tensor]:
        """Return each weight's standard deviation over samples; where inactive, it counts as 0."""
        return weights.std(self._require_samples(), self._model)

    @torch.no_grad()
    def load_sample(self, index: int, model: nn.Module) -> nn.Module:
        """Overwrite the parameters and buffers of `model` with one sample, and return it."""
        if not -len(self._require_samples()) <= index < len(self):
            raise IndexError(f"there is no sample {index}: the posterior holds {len(self)}")
        check_architecture(self._shapes, shapes_of(unwrap(model), self._likelihood))
        refuse_sharded(model)
        for name, tensor in tensors_of(unwrap(model)).items():
            flat = self._samples[index].tensors[name].write(tensor.new_empty(tensor.numel()))
            tensor.copy_(flat.view(tensor.shape))
        return model

    def _require_samples(self) -> list[Sample]:
        if not self._samples and self._sampler is not None and (plan := self._plan()):
            raise RuntimeError(
                f"the posterior has no samples yet: the sampler is at step {self._sampler.steps:,} "
                f"of total_steps={plan.cycles.total_steps:,}, and samples come at the end of a "
                "cycle. Build the posterior before the loop, and give as total_steps the steps "
                "that the loop takes."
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
        return storage.encode(self._samples, self._shapes, collection, self._likelihood, left_out)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the samples and the settings of `state_dict`. A bad one changes nothing."""
        self._decode(state_dict, None)

    def _decode(self, saved: dict[str, Any], path: PathLike | None) -> None:
        samples, collection, likelihood = storage.decode(saved, self._model, self._likelihood, path)
        try:
            self._collection = Collection(**collection)
        except TypeError as error:
            raise damaged(storage.KIND, str(error)) from error
        self._samples, self._likelihood = samples, likelihood
        self._shapes = shapes_of(self._model, likelihood)

    def save(self, path: PathLike, *, frozen: bool | None = None) -> None:
        """Write a safetensors file, atomically.

        Args:
            path: Where to write it.
            frozen: Whether the file holds the frozen parameters. Without them, `load` needs a model
                that has the same ones. If None, and they are many, they go into a second file in
                the same folder, which `load` reads only if the model's differ.
        """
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

        The file knows its likelihood. To go on collecting, pass the live one and the `schedule`.
        """
        posterior = cls(model, sampler, likelihood=likelihood, schedule=schedule)
        try:
            header, tensors = read_tensors(path, storage.KIND)
            posterior._decode({"header": header, "tensors": tensors}, path)
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from error
        return posterior


def _stacking(read: Callable[[Tensor], Tensor], samples: int) -> Fold:
    """Return a fold that stacks what is read from each sample's output, on the CPU, and counts it.

    The stack is allocated once. A small tensor for each sample and batch would be left between the
    forward passes' large ones, and keep the C library from reusing their memory: gigabytes of it.
    """

    def fold(so_far: tuple[Tensor, int] | None, output: Tensor, _: Any) -> tuple[Tensor, int]:
        values = read(output).cpu()
        stack, count = so_far or (values.new_empty((samples, *values.shape)), 0)
        if values.shape != stack.shape[1:]:
            raise ValueError(
                "the samples' outputs differ in shape: pad them in the model's forward"
            )
        stack[count] = values
        return stack, count + 1

    return fold
