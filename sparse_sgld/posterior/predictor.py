"""Predicting with a posterior's samples."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from sparse_sgld._checks import check_number
from sparse_sgld._diagnostics import LEAST_DRAWS, diagnose
from sparse_sgld.likelihoods import Gaussian, Likelihood, has_noise, widened

from . import calibration, trust
from .calibration import Calibration
from .evaluation import Evaluation, Fold, joined
from .inputs import Inputs
from .predictive import Assumed, Interval, Uncertainty, quantile, quantile_with_noise
from .sample_set import SampleSet
from .samples import (
    refuse_sharded,
)


class Predictor(SampleSet):
    """The part of `Posterior` that runs the model."""

    _calibration: Calibration | None = None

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
        return self._probabilities(x, batch_size, self._reader(), self._power())

    def _probabilities(
        self, x: Inputs, batch_size: int | None, reader: Likelihood, power: float
    ) -> Tensor:
        def fold(total: Tensor | None, output: Tensor, _: Any) -> Tensor:
            probabilities = reader.tempered_probabilities(output, power)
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
        self._warn_if_understated()
        reader, power = self._reader(), self._power()

        def fold(totals: Any, output: Tensor, _: Any) -> Any:
            probabilities = reader.tempered_probabilities(output, power)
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
        reader, power = self._reader(), self._power()

        def fold(total: Tensor | None, output: Tensor, labels: Tensor | None) -> Tensor:
            if labels is None:
                raise ValueError("log_likelihood needs targets: pass y, or batches of (inputs, y)")
            if power == 1:
                density = reader.log_density(output, labels)
            else:
                density = reader.tempered_log_density(output, labels, power)
            if density.shape != labels.shape[:1]:
                raise ValueError(
                    f"log_density must give one value for each of {len(labels)} rows, and gave "
                    f"shape {list(density.shape)}: match y to the output, and sum within a row"
                )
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
        fold = _stacking(lambda output: torch.stack(reader.mean_and_spread(output)), len(self))
        held = None if noise_std is not None else self._fresh_calibration()
        if held is not None and not held.of_classes:
            bound = held.bound(level)

            def conformal(stack: tuple[Tensor, int]) -> Sequence[Tensor]:
                mean, width = calibration.center_and_width(reader, stack[0])
                low, high = mean - bound * width, mean + bound * width
                if reader.counts:  # a count that set the bound must stay inside, despite rounding
                    low, high = (low - 1e-6).ceil().clamp(min=0), (high + 1e-6).floor()
                return [values.to(stack[0].dtype) for values in (mean, low, high)]

            mean, lower, upper = self._fold(x, None, batch_size, fold, conformal)
            return Interval(mean, lower, upper, True)
        is_sampled = noise_std is None and isinstance(reader, Gaussian)
        self._warn_if_understated(is_sampled)
        if self._likelihood is None:
            trust.warn_of_cold_regression(self._samples)
        with torch.device("cpu"):
            noise = Gaussian() if noise_std is not None else reader

        def finish(stack: tuple[Tensor, int]) -> Sequence[Tensor]:
            means, spreads = stack[0].unbind(1)
            spreads = spreads if noise_std is None else torch.full_like(spreads, noise_std)
            ends = (
                quantile_with_noise(means, spreads, noise, q)
                if has_noise(noise)
                else quantile(means, q)
                for q in (tail, 1 - tail)
            )
            return means.mean(0), *ends

        mean, lower, upper = self._fold(x, None, batch_size, fold, finish)
        return Interval(mean, lower, upper, has_noise(noise))

    def calibrate(self, x: Inputs, y: Tensor | None = None, batch_size: int | None = 512) -> Self:
        """Calibrate on held-out rows, which training has not seen.

        This fits one scale, of the logits or of the noise, which `predict_proba`, `uncertainty` and
        `log_likelihood` then use. It also keeps the conformal scores that `predict_set` and
        `predict_interval` need. Both are saved with the posterior, and later samples outdate them.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`, which brings its own `y`.
            y: The targets.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            This posterior.

        Example:
            >>> model, x, y = nn.Linear(20, 3), torch.randn(50, 20), torch.randint(3, (50,))
            >>> optimizer = SparseSGLD(model.parameters(), 0.1, 50, density=0.5, total_steps=20)
            >>> posterior = Posterior(model, optimizer)
            >>> for _ in range(20):
            ...     optimizer.zero_grad()
            ...     nn.functional.cross_entropy(model(x[:20]), y[:20]).backward()
            ...     optimizer.step()
            >>> posterior.calibrate(x[20:], y[20:]).predict_set(x[:4], level=0.9).shape
            torch.Size([4, 3])
        """
        scoring = calibration.Scoring(self._reader(), len(self))
        self._calibration = scoring.result(
            *self._fold(x, y, batch_size, scoring.fold, scoring.finish)
        )
        return self

    def predict_set(self, x: Inputs, level: float = 0.9, batch_size: int | None = 512) -> Tensor:
        """Return, for each row, a set of classes that holds its label with probability `level`.

        It needs `calibrate`. The promise is on average over rows like those, and not for each row
        or class. A set is empty where no class is likely enough.

        Args:
            x: A tensor, a mapping or tuple of inputs, or a `DataLoader`.
            level: The probability that a set holds the label.
            batch_size: Rows in each forward pass; None never cuts `x`.

        Returns:
            A bool tensor [rows, …, classes], with the classes last.
        """
        level, held, reader = (
            check_number("level", level, "(0, 1)"),
            self._calibration,
            self._reader(),
        )
        if held is None:
            raise RuntimeError("predict_set needs calibrate(x, y), on rows that were held out")
        if held.is_stale:
            raise RuntimeError(calibration.STALE)
        if not held.of_classes:
            raise TypeError("the posterior was calibrated on real targets: use predict_interval")
        bound, probabilities = held.bound(level), self._probabilities(x, batch_size, reader, 1)
        return calibration.class_scores(reader, probabilities) <= bound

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
        return trust.summary(samples, self._model, tally, sums.tolist(), self._sampler, notes)

    def _warn_if_understated(self, noise_is_sampled: bool = False) -> None:
        if doubt := trust.doubt(self._differences(), self._model, self._sampler, noise_is_sampled):
            warnings.warn(doubt, RuntimeWarning, stacklevel=3)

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
        refuse_sharded(self._model)
        with self._at_base():
            evaluation = Evaluation(self._model, self._likelihood or Likelihood())
            batches = evaluation.over(samples, x, y, batch_size, fold, finish)
        return [joined(parts, dim) for parts in zip(*batches, strict=True)]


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
