"""`Posterior`: collects samples during a run, and predicts with them."""

import dataclasses
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Inputs, as_tensor
from sparse_sgld._checks import call_of_sample, check_flag, check_integer, check_number
from sparse_sgld._diagnostics import LEAST_DRAWS, diagnose
from sparse_sgld._files import PathLike, damaged, read_tensors
from sparse_sgld._migrations import posterior as migrations
from sparse_sgld._modules import copied, unwrap
from sparse_sgld._shards import is_sharded
from sparse_sgld._spec.params import check_likelihood
from sparse_sgld.likelihoods import Categorical, Gaussian, Likelihood, has_noise
from sparse_sgld.pruning import Units

from . import calibration, ensemble, linearization, storage, summaries, trust, weights
from .borrowing import Borrowed, Kept, are_same
from .calibration import Calibration
from .changes import changes_in
from .collector import Collection, Collector, SamplingSchedule, SparseSGLD
from .ensemble import Ensemble, Finish, Fold
from .linearization import Linearization, Variance
from .networks import Changes, Copies, noise_of
from .reading import Assumed
from .sample_set import Samples
from .samples import Sample, refuse_sharded
from .summaries import Interval, Outputs, Uncertainty

_CLASSES_LAST = Categorical()
# A pickle holds these attributes of the samples and of the collector, and none of their classes.
_OF_SAMPLES = "shapes", "calibration", "linearization", "origin", "expected", "likelihood"
_OF_COLLECTOR = "model", "sampler", "schedule", "collection", "unsampled", "seen_step"


class Posterior:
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

    # What predictions keep for the next, while the samples stay the same.
    _kept: Kept | None = None
    _variance: tuple[Linearization, Variance] | None = None
    _spread: tuple[list[Sample], tuple[float, bool]] | None = None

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
        collection = Collection(burn_in, thin, cycle_steps, per_cycle, max_samples)
        collector = Collector(unwrap(model), sampler, schedule, collection)
        if (status := collector.begin()) is not None and likelihood is None:
            likelihood = status.likelihood
        self._hold(collector, Samples(collector.model, likelihood))

    def _hold(self, collector: Collector, samples: Samples) -> None:
        self._collector, self._samples = collector, samples
        samples.live_state = None if collector.sampler is None else collector.live_state
        collector.follow_steps(self, type(self).collect)

    def __getstate__(self) -> dict[str, Any]:
        state = {f"_{name}": getattr(self._samples, name) for name in _OF_SAMPLES}
        state |= {f"_{name}": getattr(self._collector, name) for name in _OF_COLLECTOR}
        return state | {"_samples": self._samples.items}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.pickled_state(state)
        collector = Collector(state["_model"], None, None, state["_collection"])
        samples = Samples(state["_model"], state["_likelihood"])
        for part, names in ((samples, _OF_SAMPLES), (collector, _OF_COLLECTOR)):
            vars(part).update({name: state[f"_{name}"] for name in names})
        samples.items = list(state["_samples"])
        self._hold(collector, samples)

    def collect(self) -> bool:
        """Keep the model as a sample if one is due, and say whether one was."""
        return self._collector.collect(self._samples)

    def _held(self) -> Samples:
        """Return the samples, or say why there are none."""
        self._collector.require(self._samples)
        return self._samples

    def __len__(self) -> int:
        return len(self._samples)

    @property
    def chains(self) -> list[int]:
        """The chain that each sample came from, numbered from 0."""
        return [sample.chain for sample in self._samples.items]

    @property
    def steps(self) -> list[int]:
        """The step at which each sample was kept."""
        return [sample.step for sample in self._samples.items]

    @classmethod
    def merge(cls, posteriors: Iterable[Self]) -> Self:
        """Return one posterior with the samples of all, on the first one's model. See `chains`.

        Args:
            posteriors: Of one architecture and one kind of likelihood.

        Returns:
            A posterior that only predicts, and is not calibrated.
        """
        parts = list(posteriors)
        if not parts:
            raise ValueError("merge needs at least one posterior")
        first = parts[0]._samples
        merged = cls(first.model, None, likelihood=first.likelihood)
        merged._samples.merge([part._samples for part in parts])
        return merged

    def inclusion_probability(self, units: Units | None = None) -> dict[str, Tensor]:
        """Return, by parameter name, the share of samples in which each weight is active.

        With `units`, return that of each unit instead, under the names in their summary.

        Args:
            units: The `Units` that the sampler was given, if any.

        Returns:
            A tensor for each name.
        """
        held = self._held()
        if units is not None:
            return weights.inclusion_of_units(held.items, held.model, units)
        return weights.inclusion(held.items, held.model)

    def mean(self) -> dict[str, Tensor]:
        """Return each weight's mean over samples; where inactive, it counts as its center."""
        held = self._held()
        means, base = weights.mean(held.differences(), held.model), held.base()
        return means | {n: means[n] + base[n].detach().cpu() for n in changes_in(held[0])}

    def std(self) -> dict[str, Tensor]:
        """Return each weight's standard deviation over samples, the inactive ones included."""
        return weights.std(self._held().differences(), self._samples.model)

    def load_sample(self, index: int, model: nn.Module) -> nn.Module:
        """Overwrite the parameters and buffers of `model` with one sample, and return it.

        After fine-tuning, `model` must have the pretrained weights, or another of the samples.

        Args:
            index: Which sample; a negative one counts from the last.
            model: A model of the same architecture.

        Returns:
            That model.
        """
        self._held().write_into(index, unwrap(model))
        return model

    def predict(self, x: Inputs, batch_size: int | None = 512) -> Tensor:
        """Return every sample's outputs, stacked as [samples, batch, …].

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            The outputs, on the CPU.
        """
        return self._stacked(x, batch_size, lambda outputs: outputs.stack)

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
        return self._probabilities(x, batch_size, self._power(), lambda mean: mean)

    def _probabilities(
        self, x: Inputs, batch_size: int | None, power: float, finish: Callable[[Tensor], Tensor]
    ) -> Tensor:
        fold = ensemble.summing(lambda outputs: [summaries.probabilities(outputs, power).sum(0)])
        return self._fold(x, None, batch_size, fold, lambda sums: [finish(sums[0] / len(self))])[0]

    def uncertainty(self, x: Inputs, batch_size: int | None = 512) -> Uncertainty:
        """Return averaged class probabilities, their entropy and the mutual information.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            The named tuple (`probabilities`, `entropy`, `mutual_information`).
        """
        self._warn_if_understated()
        reader, power = self._samples.likelihood or _CLASSES_LAST, self._power()
        fold = ensemble.summing(lambda outputs: summaries.sums_of_classes(outputs, power))
        found = self._fold(
            x, None, batch_size, fold, lambda sums: summaries.uncertainty(reader, sums, len(self))
        )
        return Uncertainty(*found)

    def log_likelihood(
        self, x: Inputs, y: Tensor | None = None, batch_size: int | None = 512
    ) -> Tensor:
        """Return each row's log predictive density. A loader's batches bring their own `y`.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            y: The targets.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            A value for each row, in nats. It is NaN if all of a row's labels are ignored.
        """
        fold = ensemble.log_densities(self._power())
        total = self._fold(x, y, batch_size, fold, lambda total: [total], widens=True)[0]
        return total - math.log(len(self))

    def predict_interval(
        self,
        x: Inputs,
        level: float = 0.95,
        noise_std: float | None = None,
        batch_size: int | None = 512,
    ) -> Interval:
        """Return a regression's mean and its central interval.

        The interval is for a new observation if the noise is known: from the likelihood, or as
        the standard deviation `noise_std`. Otherwise it is for the mean function. After `calibrate`
        it is a conformal interval for a new observation, unless `noise_std` is given.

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
        reader = self._samples.likelihood or Likelihood()
        held = None if noise_std is not None else self._fresh_calibration()
        bound = held.bound(level) if held is not None and not held.of_classes else None
        if bound is None:
            self._warn_if_understated(noise_std is None and isinstance(reader, Gaussian))
            if self._samples.likelihood is None:
                trust.warn_of_cold_regression(self._samples.items)
        with torch.device("cpu"):
            noise = Gaussian() if noise_std is not None else reader

        def read(outputs: Outputs) -> Tensor:
            both = summaries.means_and_spreads(summaries.with_variance(outputs, noise_std))
            if noise_std is not None and outputs.variance is None:
                both[:, 1] = noise_std
            return both

        def finish(stack: tuple[Tensor, int]) -> Sequence[Tensor]:
            if bound is not None:
                return calibration.interval_within(reader, stack[0], bound)
            means, spreads = stack[0].unbind(1)
            ends = (
                summaries.quantile_with_noise(means, spreads, noise, q)
                if has_noise(noise)
                else summaries.quantile(means, q)
                for q in (tail, 1 - tail)
            )
            return means.mean(0), *ends

        fold = ensemble.stacking(read, len(self))
        mean, lower, upper = self._fold(x, None, batch_size, fold, finish, widens=True)
        return Interval(mean, lower, upper, bound is not None or has_noise(noise))

    def calibrate(
        self,
        x: Inputs,
        y: Tensor | None = None,
        batch_size: int | None = 512,
        *,
        by_class: bool = False,
    ) -> Self:
        """Calibrate on held-out rows, which training has not seen.

        This fits one scale, of the logits or of the noise, which `predict_proba`, `uncertainty` and
        `log_likelihood` then use. It also keeps the conformal scores that `predict_set` and
        `predict_interval` need. Both are saved with the posterior, and later samples outdate them.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`, which brings its own `y`.
            y: The targets.
            batch_size: Rows in each forward pass; None never cuts `x`.
            by_class: Whether sets are to cover in each class, and not only on average. A class
                with too few rows for a level is then in every set.

        Returns:
            This posterior.

        Examples:
            >>> model, x, y = nn.Linear(20, 3), torch.randn(50, 20), torch.randint(3, (50,))
            >>> optimizer = SparseSGLD(model, 0.1, 50, density=0.5, total_steps=20)
            >>> posterior = Posterior(model, optimizer)
            >>> for _ in range(20):
            ...     optimizer.zero_grad()
            ...     nn.functional.cross_entropy(model(x[:20]), y[:20]).backward()
            ...     optimizer.step()
            >>> posterior.calibrate(x[20:], y[20:]).predict_set(x[:4], level=0.9).shape
            torch.Size([4, 3])
        """
        by_class, y = check_flag("by_class", by_class), None if y is None else as_tensor(y)
        scoring = calibration.Scoring(self._reader(), len(self), y)
        scores, labels, rows, densities = self._fold(
            x, y, batch_size, scoring.fold, scoring.finish, widens=True
        )
        self._samples.calibration = scoring.result(scores, labels, rows, densities, by_class)
        return self

    def predict_set(self, x: Inputs, level: float = 0.9, batch_size: int | None = 512) -> Tensor:
        """Return, for each row, a set of classes that holds its label with probability `level`.

        It needs `calibrate`. The promise is on average over rows like those, and not for each
        row. A set is empty where no class is likely enough, and full for a row that is not finite.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            level: The probability that a set holds the label.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            A bool tensor [rows, …, classes], with the classes last.
        """
        held, bound = self._bound(level, "predict_set")
        if not held.of_classes:
            raise TypeError("the posterior was calibrated on real targets: use predict_interval")
        reader = self._samples.likelihood or _CLASSES_LAST
        return self._probabilities(
            x, batch_size, 1, lambda mean: calibration.classes_within(reader, mean.cpu(), bound)
        )

    def _bound(self, level: float, asker: str) -> tuple[Calibration, Tensor]:
        level, held = check_number("level", level, "(0, 1)"), self._samples.calibration
        if held is None:
            raise RuntimeError(f"{asker} needs calibrate(x, y), on rows that were held out")
        if held.is_stale:
            raise RuntimeError(calibration.STALE)
        return held, held.bound(level)

    @torch.inference_mode(False)
    def to_module(self, level: float | None = None) -> nn.Module:
        """Return a module in evaluation mode that owns copies of the samples and the calibration.

        It takes the model's own arguments, and returns a dict of tensors. For classes those are
        "probabilities", "entropy", "mutual_information" and with a `level`, "set". For a regression
        they are "mean", "std" and with a `level`, "lower" and "upper". Last come the "samples", as
        `predict` gives them. The module is differentiable in its inputs, safe in threads, and goes
        through `torch.export`, `torch.compile` and ONNX if the model does, unless it is linearised.

        Args:
            level: The coverage of its sets or intervals. It needs `calibrate`.

        Returns:
            The module, on the model's device.
        """
        samples, held = self._held(), self._fresh_calibration()
        model, like = samples.model, next(samples.model.parameters())
        refuse_sharded(model)
        bound = None if level is None else self._bound(level, "a level")[1]
        bound = bound if bound is None else bound.to(torch.promote_types(like.dtype, torch.float32))
        reader = copied(samples.likelihood or Assumed(model, is_quiet=True), Tensor.clone)
        reader, base = cast(Likelihood, reader.requires_grad_(False)), samples.base()
        members = Changes(model, samples.items, base) if base else Copies(model, samples.items)
        linear = self._fresh_linearization()
        variance = None if linear is None else Variance(model, reader, samples.items, linear)
        module = Ensemble(members, reader, noise_of(reader, samples.items), variance, held, bound)
        return module.to(like.device).eval()

    @torch.no_grad()
    def linearize(self, x: Inputs, batch_size: int = 512) -> Self:
        """Let a Gaussian regression's intervals widen away from its training data.

        The variance of the network, linearised around its active weights, then enters
        `predict_interval`, `log_likelihood` and the module's "std", but never `predict`. It is
        saved with the posterior, a later sample outdates it, and `merge` drops it. It comes before
        `calibrate`. Beyond 2,048 active weights, only the last layers are linearised.

        Args:
            x: The training inputs: a tensor, a mapping or tuple of them, or a `DataLoader`.
            batch_size: Rows in each forward pass.

        Returns:
            This posterior.
        """
        samples, reader = list(self._held().items), self._samples.likelihood
        if type(reader) is not Gaussian or changes_in(samples[0]):
            raise TypeError(
                "linearize is for a regression with likelihoods.Gaussian(), and not for a "
                "fine-tuned one: use calibrate, on rows like those that you will predict"
            )
        if self._samples.calibration is not None and not self._samples.calibration.is_stale:
            raise RuntimeError(
                "linearize comes before calibrate, whose scores it would outdate. "
                "Posterior.merge([posterior]) gives the samples without their calibration."
            )
        refuse_sharded(self._samples.model)
        batches = linearization.in_batches(
            self._samples.model, x, check_integer("batch_size", batch_size, 1)
        )
        with torch.random.fork_rng([]):
            found = linearization.linearized(self._samples.model, reader, samples, batches)
        if not found.is_whole:
            warnings.warn(found.describe(), RuntimeWarning, stacklevel=3)
        self._samples.linearization = found
        return self

    def _fresh_linearization(self) -> Linearization | None:
        if (held := self._samples.linearization) is not None and held.is_stale:
            warnings.warn(f"{linearization.STALE} It is not used.", RuntimeWarning, stacklevel=4)
            return None
        return held

    def _fresh_calibration(self) -> Calibration | None:
        if self._samples.calibration is not None and self._samples.calibration.is_stale:
            warnings.warn(f"{calibration.STALE} It is not used.", RuntimeWarning, stacklevel=3)
            return None
        return self._samples.calibration

    def _power(self) -> float:
        return 1.0 if (held := self._fresh_calibration()) is None else held.power

    def diagnostics(
        self, x: Inputs, batch_size: int | None = 512, *, classes: bool = False
    ) -> dict[str, Tensor]:
        """Return ArviZ's "r_hat" and "ess" of each output, or with `classes` each probability.

        The R-hat of an output that never varies is NaN.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            batch_size: Rows in each forward pass; None never cuts `x`.
            classes: Whether to diagnose probabilities in place of outputs.

        Returns:
            Two tensors by name, each shaped like one sample's outputs. It needs the extra
            `diagnostics`.
        """

        def read(outputs: Outputs) -> Tensor:
            wide = outputs._replace(stack=outputs.stack.cpu().double())  # or probabilities reach 1
            return summaries.probabilities(wide, 1) if classes else wide.stack

        outputs = self._stacked(x, batch_size, read)
        lengths, chains = Counter(self.chains), torch.tensor(self.chains, device="cpu")
        if (draws := min(lengths.values())) < LEAST_DRAWS:
            raise ValueError(
                f"diagnostics need {LEAST_DRAWS} samples in every chain, and one has only {draws}"
            )
        # ArviZ wants chains of one length, so each gives its last draws.
        stacked = torch.stack([outputs[chains == chain][-draws:] for chain in lengths])
        return {name: torch.from_numpy(x) for name, x in diagnose(stacked.numpy()).items()}

    def summary(self, x: Inputs, batch_size: int | None = 512) -> str:
        """Say in plain words how far the samples can be trusted on `x`, and what to do if not.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            A few paragraphs: on the samples' spread, the temperature and the calibration.
        """
        tally = trust.Tally(self._samples.likelihood, self._reader(), len(self))
        sums = self._fold(x, None, batch_size, tally.fold, tally.finish)[0].double().sum(0)
        said = (
            calibration.NONE
            if self._samples.calibration is None
            else self._samples.calibration.describe()
        )
        samples = self._samples.differences()
        notes = [said, *filter(None, [self._samples.origin])]
        if self._samples.linearization is not None:
            notes.append(self._samples.linearization.describe())
        elif tally.has_noise:
            notes.append(linearization.NONE)
        return trust.summary(
            samples, self._samples.model, tally, sums.tolist(), self._collector.advice(), notes
        )

    def _warn_if_understated(self, noise_is_sampled: bool = False) -> None:
        held, known = self._held(), self._spread
        if known is None or not are_same(known[0], held.items):
            known = self._spread = list(held.items), trust.spread_of(held.differences(), held.model)
        advice = self._collector.advice
        if message := trust.understatement(held.items, known[1], advice, noise_is_sampled):
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _reader(self) -> Likelihood:
        return self._samples.likelihood or Assumed(self._samples.model, len(self))

    def _stacked(
        self, x: Inputs, batch_size: int | None, read: Callable[[Outputs], Tensor]
    ) -> Tensor:
        fold = ensemble.stacking(read, len(self))
        return self._fold(x, None, batch_size, fold, lambda stack: stack[:1], dim=1)[0]

    def _fold(
        self,
        x: Inputs,
        y: Tensor | None,
        batch_size: int | None,
        fold: Fold,
        finish: Finish,
        dim: int = 0,
        widens: bool = False,
    ) -> list[Tensor]:
        """Return the results of `Ensemble.over`, with their batches joined along `dim`."""
        held, reader, variance = self._held(), self._reader(), None
        model, samples = held.model, list(held.items)
        refuse_sharded(model)
        if widens and (linear := self._fresh_linearization()) is not None:
            if (known := self._variance) is None or known[0] is not linear:
                known = self._variance = linear, Variance(model, reader, samples, linear)
            variance = known[1].to(next(model.parameters()))
        with Borrowed(model, samples) as networks:
            self._kept = networks.start(self._kept, held.base).kept
            runner = Ensemble(networks, reader, noise_of(reader, samples), variance)
            batches = runner.over(x, y, batch_size, fold, finish)
        return [ensemble.joined(parts, dim) for parts in zip(*batches, strict=True)]

    def state_dict(self) -> dict[str, Any]:
        """Return the samples and the settings, for a checkpoint; it loads with `weights_only`."""
        return storage.encode(self._samples, dataclasses.asdict(self._collector.collection), {})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the samples and the settings of `state_dict`. A bad one changes nothing."""
        self._decode(state_dict, None)

    def _decode(self, saved: dict[str, Any], path: PathLike | None) -> None:
        before, collector = self._samples, self._collector
        samples, collection = storage.decode(saved, before.model, before.likelihood, path)
        try:
            collector.collection, collector.seen_step = Collection(**collection), 0
        except TypeError as error:
            raise damaged(storage.KIND, str(error)) from error
        samples.live_state, samples.expected = before.live_state, before.expected
        self._samples = samples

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
        """Save as part of a checkpoint, for which it is no mistake to have no samples yet."""
        storage.write(path, self._samples, dataclasses.asdict(self._collector.collection), frozen)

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
                posterior._samples.held_by(unwrap(model))
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from error
        return posterior
