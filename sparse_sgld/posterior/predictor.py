"""Predicting with a posterior's samples."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from sparse_sgld._checks import check_flag, check_integer, check_number
from sparse_sgld._diagnostics import LEAST_DRAWS, diagnose
from sparse_sgld.likelihoods import (
    Categorical,
    Gaussian,
    Likelihood,
    has_noise,
)

from . import calibration, folds, linearization, summaries, trust
from .calibration import Calibration
from .changes import changes_in
from .evaluation import Evaluation, Fold, joined
from .inputs import Inputs, as_tensor
from .linearization import Linearization, Variance
from .module import PosteriorModule
from .networks import Kept, are_same
from .predictive import Assumed, Interval, Uncertainty, quantile, quantile_with_noise
from .sample_set import SampleSet
from .samples import Sample, refuse_sharded
from .summaries import Outputs

_CLASSES_LAST = Categorical()


class Predictor(SampleSet):
    """The part of `Posterior` that runs the model."""

    _calibration: Calibration | None = None
    _linearization: Linearization | None = None
    # What predictions keep for the next, while the samples stay the same.
    _kept: Kept | None = None
    _variance: tuple[Linearization, Variance] | None = None
    _spread: tuple[list[Sample], tuple[float, bool]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        kept = "_kept", "_variance", "_spread"
        return {name: value for name, value in vars(self).items() if name not in kept}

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
        fold = folds.summing(lambda outputs: [summaries.probabilities(outputs, power).sum(0)])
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
        reader, power = self._likelihood or _CLASSES_LAST, self._power()
        fold = folds.summing(lambda outputs: summaries.sums_of_classes(outputs, power))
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
        fold = self._widening(folds.log_densities(self._power()))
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
        tail = (1 - check_number("level", level, "(0, 1)")) / 2
        if noise_std is not None:
            noise_std = check_number("noise_std", noise_std, "(0, inf)")
        reader = self._likelihood or Likelihood()
        fold = folds.stacking(summaries.means_and_spreads, len(self))
        fold = self._widening(fold, noise_std)
        held = None if noise_std is not None else self._fresh_calibration()
        if held is not None and not held.of_classes:
            bound = held.bound(level)
            mean, lower, upper = self._fold(
                x,
                None,
                batch_size,
                fold,
                lambda x: calibration.interval_within(reader, x[0], bound),
            )
            return Interval(mean, lower, upper, True)
        is_sampled = noise_std is None and isinstance(reader, Gaussian)
        self._warn_if_understated(is_sampled)
        if self._likelihood is None:
            trust.warn_of_cold_regression(self._samples)
        with torch.device("cpu"):
            noise = Gaussian() if noise_std is not None else reader

        def finish(stack: tuple[Tensor, int]) -> Sequence[Tensor]:
            means, spreads = stack[0].unbind(1)
            if noise_std is not None and self._fresh_linearization(warns=False) is None:
                spreads = torch.full_like(spreads, noise_std)
            ends = (
                quantile_with_noise(means, spreads, noise, q)
                if has_noise(noise)
                else quantile(means, q)
                for q in (tail, 1 - tail)
            )
            return means.mean(0), *ends

        mean, lower, upper = self._fold(x, None, batch_size, fold, finish)
        return Interval(mean, lower, upper, has_noise(noise))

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
            x, y, batch_size, self._widening(scoring.fold), scoring.finish
        )
        self._calibration = scoring.result(scores, labels, rows, densities, by_class)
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
        reader = self._likelihood or _CLASSES_LAST
        return self._probabilities(
            x, batch_size, 1, lambda mean: calibration.classes_within(reader, mean.cpu(), bound)
        )

    def _bound(self, level: float, asker: str) -> tuple[Calibration, Tensor]:
        level, held = check_number("level", level, "(0, 1)"), self._calibration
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
        samples, held = self._require_samples(), self._fresh_calibration()
        refuse_sharded(self._model)
        bound = None if level is None else self._bound(level, "a level")[1]
        fitted = held, bound, self._fresh_linearization()
        return PosteriorModule(self._model, self._likelihood, samples, self._base(), *fitted)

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
        samples, reader = list(self._require_samples()), self._likelihood
        if type(reader) is not Gaussian or changes_in(samples[0]):
            raise TypeError(
                "linearize is for a regression with likelihoods.Gaussian(), and not for a "
                "fine-tuned one: use calibrate, on rows like those that you will predict"
            )
        if self._calibration is not None and not self._calibration.is_stale:
            raise RuntimeError(
                "linearize comes before calibrate, whose scores it would outdate. "
                "Posterior.merge([posterior]) gives the samples without their calibration."
            )
        refuse_sharded(self._model)
        batches = linearization.in_batches(
            self._model, x, check_integer("batch_size", batch_size, 1)
        )
        with torch.random.fork_rng([]):
            found = linearization.linearized(self._model, reader, samples, batches)
        if not found.is_whole:
            warnings.warn(found.describe(), RuntimeWarning, stacklevel=3)
        self._linearization = found
        return self

    def _fresh_linearization(self, warns: bool = True) -> Linearization | None:
        if self._linearization is None or not self._linearization.is_stale:
            return self._linearization
        if warns:
            warnings.warn(f"{linearization.STALE} It is not used.", RuntimeWarning, stacklevel=4)
        return None

    def _widening(self, fold: Fold, noise_std: float | None = None) -> Fold:
        """Return a fold that adds any linearised variance to the noise, or to one that is given."""
        if (held := self._fresh_linearization()) is None:
            return fold
        if (known := self._variance) is None or known[0] is not held:
            known = self._variance = (
                held,
                Variance(self._model, self._reader(), self._samples, held),
            )
        return folds.widening(fold, known[1].to(next(self._model.parameters())), noise_std)

    def _fresh_calibration(self) -> Calibration | None:
        if self._calibration is not None and self._calibration.is_stale:
            warnings.warn(f"{calibration.STALE} It is not used.", RuntimeWarning, stacklevel=3)
            return None
        return self._calibration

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
        tally = trust.Tally(self._likelihood, self._reader(), len(self))
        sums = self._fold(x, None, batch_size, tally.fold, tally.finish)[0].double().sum(0)
        said = calibration.NONE if self._calibration is None else self._calibration.describe()
        samples = self._differences()
        notes = [said, *filter(None, [self._origin])]
        if self._linearization is not None:
            notes.append(self._linearization.describe())
        elif tally.has_noise:
            notes.append(linearization.NONE)
        return trust.summary(samples, self._model, tally, sums.tolist(), self._sampler, notes)

    def _warn_if_understated(self, noise_is_sampled: bool = False) -> None:
        samples, known = list(self._require_samples()), self._spread
        if known is None or not are_same(known[0], samples):
            known = self._spread = samples, trust.spread_of(self._differences(), self._model)
        if doubt := trust.doubt(samples, known[1], self._sampler, noise_is_sampled):
            warnings.warn(doubt, RuntimeWarning, stacklevel=3)

    def _reader(self) -> Likelihood:
        return self._likelihood or Assumed(self._model, len(self))

    def _stacked(
        self, x: Inputs, batch_size: int | None, read: Callable[[Outputs], Tensor]
    ) -> Tensor:
        fold = folds.stacking(read, len(self))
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
        samples = list(self._require_samples())
        refuse_sharded(self._model)
        with Evaluation(self._model, self._reader(), samples, self._kept) as evaluation:
            evaluation.start(self._base)
            self._kept, batches = evaluation.kept, evaluation.over(x, y, batch_size, fold, finish)
        return [joined(parts, dim) for parts in zip(*batches, strict=True)]
