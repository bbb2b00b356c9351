"""What a posterior does with its samples: predictions, and statistics of the weights."""

import contextlib
import dataclasses
import math
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from sparse_sgld._checks import check_number
from sparse_sgld._diagnostics import LEAST_DRAWS, diagnose
from sparse_sgld._modules import unwrap
from sparse_sgld.likelihoods import Gaussian, Likelihood, has_noise, widened
from sparse_sgld.optim.optimizer import SparseSGLD, chain_of
from sparse_sgld.pruning import Units

from . import calibration, changes, storage, taking, trust, weights
from .calibration import Calibration
from .evaluation import Evaluation, Fold, joined
from .inputs import Inputs
from .predictive import Assumed, Interval, Uncertainty, quantile, quantile_with_noise
from .samples import (
    Change,
    Sample,
    check_architecture,
    refuse_sharded,
    shapes_of,
    tensors_of,
)


class Predictor(ABC):
    """The half of `Posterior` that reads samples. The other collects and stores them."""

    _likelihood: Likelihood | None = None  # the first release did not pickle it
    _calibration: Calibration | None = None

    def __init__(
        self, model: nn.Module, sampler: SparseSGLD | None, likelihood: Likelihood | None
    ) -> None:
        self._model, self._sampler, self._likelihood = unwrap(model), sampler, likelihood
        self._shapes = shapes_of(self._model, likelihood)
        self._samples: list[Sample] = []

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
        changes.require_same_base(merged._samples)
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
        trust.warn_if_alike(self._differences(), self._model)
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
        trust.warn_if_alike(self._differences(), self._model, noise_is_sampled=is_sampled)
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
        chain = None if self._sampler is None else chain_of(self._sampler)
        said = calibration.NONE if self._calibration is None else self._calibration.describe()
        return trust.summary(self._differences(), self._model, tally, sums.tolist(), chain, said)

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

    def inclusion_probability(self, units: Units | None = None) -> dict[str, Tensor]:
        """Return, by parameter name, the share of samples in which each weight is active.

        With `units`, return that of each unit instead, under the names in their summary.

        Args:
            units: The `Units` that the sampler was given, if any.

        Returns:
            A tensor for each name.
        """
        if units is not None:
            return weights.inclusion_of_units(self._require_samples(), self._model, units)
        return weights.inclusion(self._require_samples(), self._model)

    def mean(self) -> dict[str, Tensor]:
        """Return each weight's mean over samples; where inactive, it counts as its center."""
        means = weights.mean(self._differences(), self._model)
        if centered := changes.changes_in(self._samples[0]):
            with self._at_base() as base:
                means |= {n: x + base[n].detach().cpu() for n, x in means.items() if n in centered}
        return means

    def std(self) -> dict[str, Tensor]:
        """Return each weight's standard deviation over samples, the inactive ones included."""
        return weights.std(self._differences(), self._model)

    @torch.no_grad()
    def load_sample(self, index: int, model: nn.Module) -> nn.Module:
        """Overwrite the parameters and buffers of `model` with one sample, and return it.

        After fine-tuning, `model` must have the pretrained weights, or another of the samples.

        Args:
            index: Which sample; a negative one counts from the last.
            model: A model of the same architecture.

        Returns:
            That model.
        """
        sample, live = self._sample(index), tensors_of(unwrap(model))
        refuse_sharded(model)
        changes.toggle(live, held_by(self, unwrap(model)))
        changes.toggle(live, changes.changes_in(sample))
        for name, tensor in live.items():
            if not isinstance(stored := sample.tensors[name], Change):
                tensor.copy_(stored.write(tensor.new_empty(tensor.numel())).view(tensor.shape))
        return model

    def _sample(self, index: int) -> Sample:
        if not -len(self._require_samples()) <= index < len(self):
            raise IndexError(f"there is no sample {index}: the posterior holds {len(self)}")
        return self._samples[index]

    @abstractmethod
    def _require_samples(self) -> list[Sample]:
        """Return the samples, or say why there are none."""

    @contextlib.contextmanager
    def _at_base(self) -> Iterator[dict[str, Tensor]]:
        """Give the model's tensors, with their pretrained values if the samples are changes."""
        live = tensors_of(self._model, self._likelihood)
        if changes.changes_in(self._require_samples()[0]):
            refuse_sharded(self._model)
        with changes.toggled(live, held_by(self, self._model)):
            yield live

    def _differences(self) -> list[Sample]:
        """Return the samples as distances from the prior's center."""
        if not changes.changes_in(self._require_samples()[0]):
            return self._samples
        with self._at_base() as base:
            return changes.as_differences(base, self._samples)


def held_by(posterior: Predictor, model: nn.Module) -> changes.Changes:
    """Return what a model has on top of the samples' base. It is refused if it has another."""
    check_architecture(posterior._shapes, shapes_of(model, posterior._likelihood))
    own = tensors_of(posterior._model, posterior._likelihood)

    def present(name: str) -> Change | None:
        chain = None if posterior._sampler is None else chain_of(posterior._sampler)
        if chain is None or not chain.store.is_centered(own[name]):
            return None
        return taking.present_change(chain, own[name], 0)

    return changes.held_by(tensors_of(model, posterior._likelihood), posterior._samples, present)


@contextlib.contextmanager
def changed_weights(
    posterior: Predictor, index: int
) -> Iterator[tuple[nn.Module, dict[str, tuple[Tensor, Tensor]], dict[str, Tensor]]]:
    """Give the model with a sample's changes, their positions and sizes, and its other tensors."""
    sample, model = posterior._sample(index), posterior._model
    if not (own := changes.changes_in(sample)):
        raise ValueError(
            "the samples are whole networks, and not changes to a pretrained one: run "
            "SparseSGLD.finetune, or save the model that load_sample gives"
        )
    with posterior._at_base() as base:
        changed, copies = {}, {}
        for name, tensor in tensors_of(model).items():
            if name not in own:
                flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
                copies[name] = sample.tensors[name].write(flat).view(tensor.shape)
            elif own[name].values.any():
                positions, old, new = (x.cpu() for x in own[name].toggled(tensor))
                changed[name] = positions, widened(new) - widened(old)
        with changes.toggled(base, own):
            yield model, changed, copies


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
