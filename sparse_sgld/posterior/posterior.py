"""`Posterior`: collects samples during a run, and predicts with them."""

import copy
import dataclasses
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Call, Inputs, as_tensor, by_name, calls
from sparse_sgld._calling.recorder import spread_over
from sparse_sgld._checks import check_flag, check_integer, check_number
from sparse_sgld._copying import copied
from sparse_sgld._diagnostics import LEAST_DRAWS, diagnose
from sparse_sgld._files import PathLike, damaged, read_tensors
from sparse_sgld._migrations import posterior as migrations
from sparse_sgld._migrations.linearization import STALE, Variance
from sparse_sgld._modules import unwrap
from sparse_sgld._shards import is_sharded
from sparse_sgld._spec.params import check_likelihood
from sparse_sgld.likelihoods import Categorical, Gaussian, Likelihood, has_classes, has_noise
from sparse_sgld.pruning import Units

from . import calibration, ensemble, report, storage, summaries, weights
from .borrowing import Borrowed, Kept, are_same
from .calibration import Calibration
from .changes import changes_in
from .collector import Collection, Collector, SamplingSchedule, SparseSGLD
from .correction import Correction
from .doubt import gathering
from .doubt.moments import quantiles_of, share_below
from .ensemble import Doubts, Ensemble, Finish, Fold
from .networks import Changes, Copies, noise_of
from .reading import Assumed
from .sample_set import COLD_BELOW, Samples
from .samples import refuse_sharded
from .summaries import Interval, Outputs, Uncertainty

_CLASSES_LAST = Categorical()
# A pickle holds these attributes of the samples and of the collector, and none of their classes.
_OF_SAMPLES: tuple[str, ...] = (
    "shapes",
    "calibration",
    "linearization",
    "origin",
    "expected",
    "likelihood",
)
_OF_SAMPLES += storage.FLAGS
MOST_CARRIERS = 8  # the samples that `linearize` gives moments
_OF_COLLECTOR = "model", "sampler", "schedule", "collection", "unsampled", "seen_step"


class Posterior:
    """Samples of a model, kept sparse on the CPU.

    If the sampler has `total_steps`, the posterior collects by itself. Otherwise call `collect()`
    after each step.

    Predictions take a tensor, a mapping or tuple of inputs, or a `DataLoader`. They run in
    evaluation mode on the model's device, come back on the CPU, and leave the model, its mode and
    all random streams as they were. Any number of threads may predict at once.

    The last sample of each cycle has *moments*: those of its head's inputs, on some of the loop's
    batches. They let a single network say how unfamiliar a row is, and widen its answer there.
    If the run stops before its first sample, the posterior is the model as it stands.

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
    _doubts: tuple[list[Any], object, Doubts] | None = None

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
        collector.record(self, likelihood)

    def _hold(self, collector: Collector, samples: Samples) -> None:
        self._collector, self._samples = collector, samples
        samples.live_state = None if collector.sampler is None else collector.live_state
        collector.follow_steps(self, type(self).collect)

    def __getstate__(self) -> dict[str, Any]:
        self._collector.gather(self._samples)
        state = {f"_{name}": getattr(self._samples, name) for name in _OF_SAMPLES}
        state |= {f"_{name}": getattr(self._collector, name) for name in _OF_COLLECTOR}
        return state | {"_samples": self._samples.items}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.pickled_state(state)
        collector = Collector(state["_model"], None, None, state["_collection"])
        samples = Samples(nn.Module(), None)  # a model that holds its posterior is not yet built
        for part, names in ((samples, _OF_SAMPLES), (collector, _OF_COLLECTOR)):
            vars(part).update({name: state[f"_{name}"] for name in names})
        samples.model, samples.items = collector.model, list(state["_samples"])
        self._hold(collector, samples)
        if all(vars(part) for part in (collector.model, collector.sampler) if part is not None):
            collector.record(self, samples.likelihood)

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
        merged._samples.merge(
            [part._held() if part._can_answer() else part._samples for part in parts]
        )
        return merged

    def _can_answer(self) -> bool:
        sampler = self._collector.sampler
        return bool(len(self) or (sampler is not None and sampler.steps))

    def select(
        self,
        samples: int | Sequence[int] | None = None,
        output: str | int | None = None,
        likelihood: Likelihood | None = None,
    ) -> Self:
        """Return a posterior with some of the samples, or for one of the model's outputs.

        Args:
            samples: How many to keep, or their indexes. Those that have moments come first, and
                among them one of each chain, and the latest.
            output: A key or a place in the model's result.
            likelihood: How that output is read. None keeps this posterior's, unless `output` is
                given.

        Returns:
            A posterior that only predicts, and is not calibrated.

        Examples:
            >>> model, x = nn.Linear(20, 2), torch.randn(100, 20)
            >>> posterior = sample(model, (x, (x[:, 0] > 0).long()), 0.5, steps=800, chains=2)
            >>> len(posterior.select(samples=1))
            1
        """
        held = self._held()
        if likelihood is None and output is None:
            likelihood = held.likelihood
        new = type(self)(held.model, None, likelihood=likelihood)
        new._samples.take_from(
            held, held.chosen(samples), held.output if output is None else output
        )
        return new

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
        return self._probabilities(x, batch_size, self._correction(), lambda mean: mean)

    def _probabilities(
        self,
        x: Inputs,
        batch_size: int | None,
        correction: Correction,
        finish: Callable[[Tensor], Tensor],
    ) -> Tensor:
        fold = ensemble.summing(
            lambda outputs: [summaries.probabilities(outputs, correction).sum(0)]
        )
        return self._fold(x, None, batch_size, fold, lambda sums: [finish(sums[0] / len(self))])[0]

    def uncertainty(self, x: Inputs, batch_size: int | None = 512) -> Uncertainty:
        """Return averaged class probabilities, their entropy and the mutual information.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            The named tuple (`probabilities`, `entropy`, `mutual_information`).
        """
        reader, correction = self._samples.likelihood or _CLASSES_LAST, self._correction()
        fold = ensemble.summing(lambda outputs: summaries.sums_of_classes(outputs, correction))
        found = self._fold(
            x, None, batch_size, fold, lambda sums: summaries.uncertainty(reader, sums, len(self))
        )
        return Uncertainty(*found)

    def novelty(self, x: Inputs, batch_size: int | None = 512) -> Tensor:
        """Return, for each row, the share of familiar rows that look less novel.

        Familiar rows are the training rows, or after `calibrate` its rows. `novelty > 0.95` then
        flags 5% of such rows. Beyond the most novel of them, it goes on rising towards 1.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            A value between 0 and 1 for each row, on the CPU.
        """
        held = self._held()
        if not (carriers := held.carriers()):
            raise RuntimeError(
                report.NO_MOMENTS.format(held.why_no_moments and f" ({held.why_no_moments})")
            )
        if held.output is None and "" not in (keys := list(held[carriers[-1]].moments or ())):
            output = int(keys[0]) if keys[0].isdecimal() else keys[0]  # none is the prediction
            return self.select(output=output).novelty(x, batch_size)
        fold, finish = ensemble.with_novelty(lambda *_: None, lambda _: ())
        return self._as_novelty(self._fold(x, None, batch_size, fold, finish)[0])

    def _as_novelty(self, scores: Tensor) -> Tensor:
        familiar = self._fresh_doubts().familiar
        if familiar is None:
            raise RuntimeError(report.NO_MOMENTS.format(" of this output"))
        return share_below(scores, familiar)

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
        if self._held().is_noise_unused:
            self._require_noise()
        fold = ensemble.log_densities(self._correction())
        total = self._fold(x, y, batch_size, fold, lambda total: [total])[0]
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
        self._held()
        tail = (1 - check_number("level", level, "(0, 1)")) / 2
        if noise_std is not None:
            noise_std = check_number("noise_std", noise_std, "(0, inf)")
        reader = self._samples.likelihood or Likelihood()
        held = None if noise_std is not None else self._fresh_calibration()
        bound = held.bound(level) if held is not None and not held.of_classes else None
        if bound is None and noise_std is None:
            self._require_noise()
            asked = report.temperatures(self._samples.items)[0]
            if (
                isinstance(reader, Gaussian)
                and asked < COLD_BELOW
                and not self._samples.is_noise_measured
            ):
                warnings.warn(report.COLD_NOISE.format(asked), RuntimeWarning, stacklevel=2)
        with torch.device("cpu"):
            noise = Gaussian() if noise_std is not None else reader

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

        fold = ensemble.stacking(
            lambda outputs: summaries.predictive(outputs, noise_std), len(self)
        )
        mean, lower, upper = self._fold(x, None, batch_size, fold, finish)
        return Interval(mean, lower, upper, bound is not None or has_noise(noise))

    def _require_noise(self) -> None:
        if problem := self._held().lack_of_noise():
            raise RuntimeError(f"this regression's intervals would be wrong: {problem}")

    def calibrate(
        self,
        x: Inputs,
        y: Tensor | None = None,
        batch_size: int | None = 512,
        *,
        by_class: bool = False,
    ) -> Self:
        """Calibrate on held-out rows, which training has not seen.

        This fits a scale for each output, of the logits or of the noise, and a shift for each
        class, which `predict_proba`, `uncertainty` and `log_likelihood` then use. It also keeps the
        conformal scores that `predict_set` and `predict_interval` need. Both are saved with the
        posterior, and later samples outdate them.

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
        scoring = calibration.Scoring(self._reader(), len(self._held()), y)
        *found, novelty = self._fold(
            x, y, batch_size, *ensemble.with_novelty(scoring.fold, scoring.finish)
        )
        fitted = self._samples.calibration = scoring.result(*found, by_class=by_class)
        if len(novelty := novelty[novelty.isfinite()]):
            fitted.familiar = quantiles_of(novelty, min(len(novelty), 399))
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
            x,
            batch_size,
            Correction(),
            lambda mean: calibration.classes_within(reader, mean.cpu(), bound),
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
        they are "mean", "std" and with a `level`, "lower" and "upper". Then come the "samples", as
        `predict` gives them, and the "novelty" if they have moments. The module is differentiable
        in its inputs, safe in threads, and goes through `torch.export`, `torch.compile` and ONNX
        if the model does.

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
        if samples.is_noise_unused:
            self._require_noise()
        noise, doubts = noise_of(reader, samples.items), copy.deepcopy(self._fresh_doubts())
        module = Ensemble(members, reader, noise, samples.output, doubts, held, bound)
        return module.to(like.device).eval()

    def linearize(self, x: Inputs, batch_size: int = 512) -> Self:
        """Gather the samples' moments anew, as for a file that has none.

        A run gathers them by itself, unless its model is sharded, or its loop never calls the model
        itself. They enter all answers but `predict`, so this comes before `calibrate`.

        Args:
            x: The training inputs: a tensor, a mapping or tuple of them, or a `DataLoader`.
            batch_size: The most rows in a forward pass.

        Returns:
            This posterior.
        """
        held = self._held()
        if held.calibration is not None and not held.calibration.is_stale:
            raise RuntimeError(
                "linearize comes before calibrate, whose scores it would outdate. "
                "posterior.select() gives the samples without their calibration."
            )
        refuse_sharded(held.model)
        size = min(check_integer("batch_size", batch_size, 1), 128)
        with Borrowed(held.model, held.items[:1]) as networks:
            networks.start(None, held.base)

            def try_out(call: Call) -> Tensor:
                return networks.run(0, [networks.readable(call, read)], read)[0][0]

            read = Ensemble(networks, self._reader(), {}, held.output, Doubts()).read
            self._gather(
                *spread_over(calls(held.model, by_name(x, held.columns), None, size, try_out))
            )
        return self

    def _gather(self, batches: Sequence[Call], rows: int) -> None:
        """Give moments to the samples that had some, or else to a few that span them all."""
        held, count = self._samples, len(self)
        ends = [i for i in range(count) if i + 1 == count or held[i + 1].chain != held[i].chain]
        places = sorted({*held.carriers(), *ends})
        if len(ends) == 1 and not held.carriers():
            parts = count if count <= MOST_CARRIERS else MOST_CARRIERS // 2
            places = [count * (i + 1) // parts - 1 for i in range(parts)]
        try:
            gathering.gather(held, places, batches, rows, len(places))
        except (ValueError, IndexError) as error:
            raise ValueError(f"the moments cannot be gathered: {error}") from error
        held.linearization, held.why_no_moments = None, ""

    def _fresh_doubts(self) -> Doubts:
        """Return what widens the answers. It is kept for as long as the samples stay the same."""
        held, known = self._samples, self._doubts
        if (linear := held.linearization) is not None and linear.is_stale:
            warnings.warn(f"{STALE} It is not used.", RuntimeWarning, stacklevel=4)
            linear = None
        like = next(held.model.parameters())
        key = [*held.items, held.calibration, linear]
        if known is None or not are_same(known[0], key) or known[1] != (like.device, like.dtype):
            doubts = Doubts.of(held, held.output, has_classes(self._reader()))
            if linear is not None:
                variance = Variance(held.model, held.likelihood, held.items, linear)
                doubts = Doubts(variance=variance.to(like))
            elif doubts.gauges is not None:
                doubts.gauges.to(like.device)
            known = self._doubts = key, (like.device, like.dtype), doubts
        return known[2]

    def _fresh_calibration(self) -> Calibration | None:
        if self._samples.calibration is not None and self._samples.calibration.is_stale:
            warnings.warn(f"{calibration.STALE} It is not used.", RuntimeWarning, stacklevel=3)
            return None
        return self._samples.calibration

    def _correction(self) -> Correction:
        held, device = self._fresh_calibration(), next(self._samples.model.parameters()).device
        return Correction() if held is None else held.correction(device)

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
            return summaries.probabilities(wide, Correction()) if classes else wide.stack

        outputs = self._stacked(x, batch_size, read)
        lengths, chains = Counter(self.chains), torch.tensor(self.chains, device="cpu")
        if (draws := min(lengths.values())) < LEAST_DRAWS:
            raise ValueError(
                f"diagnostics need {LEAST_DRAWS} samples in every chain, and one has only {draws}"
            )
        # ArviZ wants chains of one length, so each gives its last draws.
        stacked = torch.stack([outputs[chains == chain][-draws:] for chain in lengths])
        return {name: torch.from_numpy(x) for name, x in diagnose(stacked.numpy()).items()}

    def summary(self, x: Inputs, y: Tensor | None = None, batch_size: int | None = 512) -> str:
        """Return a small table of what the posterior is, and any findings that need action.

        With labels it begins with the scores, beside those of the best constant, and after `sample`
        those of the trained model that was given. Without labels it shows what `sample` measured.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`, which brings its own `y`.
            y: The targets.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            The summary, as text.
        """
        held, (tally, novelty) = self._held(), self._tally(x, y, batch_size)
        scores = ("", self._scores(tally, x, y, batch_size)) if tally.labels else held.scores
        novel = self._as_novelty(novelty) if len(novelty) else None
        notes = self._collector.findings(held, report.density_of(held)[0])
        return report.summary(held, tally, scores, novel, notes)

    def _scores(
        self, tally: report.Tally, x: Inputs, y: Tensor | None, batch_size: int | None
    ) -> dict[str, report.Scores]:
        """Return the tally's scores, and the given model's on the same rows."""
        held, (own, constant), given = self._samples, tally.scores(), {}
        if held.given is not None and not isinstance(x, Iterator):
            alone = type(self)(held.model, None, likelihood=held.likelihood)
            alone._samples.take_from(held, [held.given], held.output)
            found = alone._tally(x, y, batch_size)[0].scores()[0]
            given[report.GIVEN] = {"RMSE": found["RMSE"]} if "RMSE" in found else found
        return {report.OURS: own, **given, report.CONSTANT: constant}

    def _tally(
        self, x: Inputs, y: Tensor | None, batch_size: int | None
    ) -> tuple[report.Tally, Tensor]:
        tally = report.Tally(self._reader(), len(self._held()), self._correction())
        return tally, self._fold(
            x, y, batch_size, *ensemble.with_novelty(tally.fold, tally.finish)
        )[0]

    def _reader(self) -> Likelihood:
        return self._samples.likelihood or Assumed(self._samples.model, len(self))

    def _stacked(
        self, x: Inputs, batch_size: int | None, read: Callable[[Outputs], Tensor]
    ) -> Tensor:
        fold = ensemble.stacking(read, len(self._held()))
        return self._fold(x, None, batch_size, fold, lambda stack: stack[:1], of_samples=True)[0]

    def _fold(
        self,
        x: Inputs,
        y: Tensor | None,
        batch_size: int | None,
        fold: Fold,
        finish: Finish,
        of_samples: bool = False,
    ) -> list[Tensor]:
        """Return the results of `Ensemble.over`, with their batches joined.

        Results `of_samples` have those first, and none of their doubt.
        """
        held, reader = self._held(), self._reader()
        model, samples = held.model, list(held.items)
        refuse_sharded(model)
        doubts = Doubts() if of_samples else self._fresh_doubts()
        with Borrowed(model, samples) as networks:
            self._kept = networks.start(self._kept, held.base).kept
            runner = Ensemble(networks, reader, noise_of(reader, samples), held.output, doubts)
            batches = runner.over(by_name(x, held.columns), y, batch_size, fold, finish)
        return [ensemble.joined(parts, int(of_samples)) for parts in zip(*batches, strict=True)]

    def state_dict(self) -> dict[str, Any]:
        """Return the samples and the settings, for a checkpoint; it loads with `weights_only`."""
        self._collector.gather(self._samples)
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
        if self._can_answer():
            self._held()
        else:
            message = f"the posterior has no samples, so {path} can only serve to resume the run"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        self._write(path, frozen)

    def _write(self, path: PathLike, frozen: bool | None) -> None:
        """Save as part of a checkpoint, for which it is no mistake to have no samples yet."""
        self._collector.gather(self._samples)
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
