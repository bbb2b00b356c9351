"""`Posterior`: collects samples during a run, and predicts with them."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._checks import check_number
from .._files import PathLike
from .._step.store import parameters_of
from ..optimizer import SparseSGLD
from . import _evaluation, _predictive, _storage
from ._collection import Collection
from ._diagnostics import diagnose
from ._evaluation import Inputs
from ._predictive import Interval, Uncertainty
from ._samples import (
    Sample,
    check_architecture,
    refuse_sharded,
    shapes_of,
    take,
    tensors_of,
    unwrap,
)


class Posterior:
    """Samples of a model, kept sparse on the CPU. Call `collect()` after each step.

    Predictions take a tensor or a `DataLoader`, run in evaluation mode on the model's device and
    come back on the CPU. They leave the model, its mode and all random streams as they were.

    Args:
        model: The model that `sampler` moves. Its buffers and frozen parameters are kept too.
        sampler: Its `steps` say when a sample is due. None for a posterior that only predicts.
        burn_in: No sample is kept up to this step, counted from the sampler's first.
        thin: Steps between two samples.
        cycle_steps: Keep samples only at the ends of cycles this long, as of `CyclicalLR`.
        per_cycle: How many to keep at the end of each cycle, `thin` steps apart.
        max_samples: Beyond this many, every other sample is dropped and the gap between samples
            doubles, so that those kept still span the run.
    """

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
    ) -> None:
        self._model = unwrap(model)
        self._sampler = None if sampler is None else sampler_inside(sampler)
        self._shapes = shapes_of(self._model)
        self._collection = Collection(burn_in, thin, cycle_steps, per_cycle, max_samples)
        self._samples: list[Sample] = []
        if self._sampler and set(parameters_of(self._sampler.param_groups)).isdisjoint(
            self._model.parameters()
        ):
            raise ValueError(
                "the sampler holds none of this model's parameters: pass its own model"
            )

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
        if not self._collection.wants(self._sampler.steps):
            return False
        check_architecture(self._shapes, shapes_of(self._model))
        previous = self._samples[-1] if self._samples else None
        self._samples.append(take(self._model, self._sampler, 0, previous))
        if len(self) > (self._collection.max_samples or math.inf):
            self._samples = self._samples[1::2]
            self._collection.stride *= 2
        return True

    @classmethod
    def merge(cls, posteriors: Iterable["Posterior"]) -> Self:
        """Return one posterior with the samples of all, on the first one's model. See `chains`."""
        parts = list(posteriors)
        if not parts:
            raise ValueError("merge needs at least one posterior")
        merged = cls(parts[0]._model, None)
        for part in parts:
            check_architecture(part._shapes, merged._shapes)
            first = max(merged.chains, default=-1) + 1
            merged._samples += [
                dataclasses.replace(s, chain=first + s.chain) for s in part._samples
            ]
        return merged

    def predict(self, x: Inputs, batch_size: int = 512) -> Tensor:
        """Return every sample's outputs, stacked as [samples, batch, …]."""
        return torch.cat(self._map(lambda outputs: outputs, x, batch_size), 1)

    def predict_proba(self, x: Inputs, batch_size: int = 512) -> Tensor:
        """Return class probabilities averaged over samples, for a model that outputs logits.

        Classes lie along the last dimension. A single logit gives the two columns [1 − p, p].
        """
        return self.uncertainty(x, batch_size).probabilities

    def uncertainty(self, x: Inputs, batch_size: int = 512) -> Uncertainty:
        """Return averaged class probabilities, their entropy and the mutual information."""
        parts = self._map(_predictive.uncertainty, x, batch_size)
        return Uncertainty(*map(torch.cat, zip(*parts, strict=True)))

    def predict_interval(
        self, x: Inputs, level: float = 0.95, noise_std: float | None = None, batch_size: int = 512
    ) -> Interval:
        """Return a regression's mean and its central interval.

        Without `noise_std` the interval is for the mean function. With the standard deviation of
        the observation noise, it is for a new observation.
        """
        tail = (1 - check_number("level", level, "(0, 1)")) / 2
        if noise_std is not None:
            noise_std = check_number("noise_std", noise_std, "(0, inf)")

        def summarise(outputs: Tensor) -> list[Tensor]:
            outputs = _predictive.widened(outputs)
            ends = [_predictive.quantile(outputs, q, noise_std) for q in (tail, 1 - tail)]
            return [outputs.mean(0), *ends]

        mean, lower, upper = map(torch.cat, zip(*self._map(summarise, x, batch_size), strict=True))
        return Interval(mean, lower, upper, includes_noise=noise_std is not None)

    def diagnostics(
        self, x: Inputs, batch_size: int = 512, *, classes: bool = False
    ) -> dict[str, Tensor]:
        """Return ArviZ's "r_hat" and "ess" of each output, or with `classes` each probability.

        The R-hat of an output that never varies is NaN.
        """
        outputs = self.predict(x, batch_size).double()  # in float32, probabilities soon reach 1
        return diagnose(
            _predictive.class_probabilities(outputs) if classes else outputs, self.chains
        )

    def _map(self, summarise: Callable[[Tensor], Any], x: Inputs, batch_size: int) -> list[Any]:
        """Summarise all samples' outputs one batch at a time, so that a loader is read once."""
        samples, live = self._require_samples(), tensors_of(self._model)
        check_architecture(self._shapes, shapes_of(self._model))
        refuse_sharded(self._model)
        device = next(iter(live.values())).device
        held: dict[str, Any] = {}
        tensors, results = {}, []
        with _evaluation.borrowed(self._model):
            for batch in _evaluation.batches(x, batch_size, device):
                outputs = []
                for sample in samples:
                    for name, stored in sample.tensors.items():
                        if held.get(name) is not stored:
                            held[name] = stored
                            tensors[name] = _laid_out(
                                stored.dense(self._shapes[name], live[name]), live[name]
                            )
                    outputs.append(_evaluation.output_of(self._model, tensors, batch).cpu())
                results.append(summarise(torch.stack(outputs)))
        if not results:
            raise ValueError("x holds no batch to predict")
        return results

    def inclusion_probability(self) -> dict[str, Tensor]:
        """Return, by parameter name, the share of samples in which each weight is active."""
        return self._average(lambda _, values, __: torch.ones_like(values))

    def mean(self) -> dict[str, Tensor]:
        """Return each weight's mean over samples; where inactive, it counts as 0."""
        return self._average(lambda _, values, __: values)

    def std(self) -> dict[str, Tensor]:
        """Return each weight's standard deviation over samples; where inactive, it counts as 0."""
        mean, included = self.mean(), self.inclusion_probability()
        spread = self._average(lambda name, values, at: (values - mean[name].view(-1)[at]) ** 2)
        return {
            name: (spread[name] + (1 - included[name]) * mean[name] ** 2).sqrt() for name in mean
        }

    def _average(self, term: Callable[[str, Tensor, Any], Tensor]) -> dict[str, Tensor]:
        """Average a function of the active weights over samples, parameter by parameter."""
        samples, result = self._require_samples(), {}
        for name, parameter in self._model.named_parameters():
            total = torch.zeros(parameter.numel(), dtype=torch.float64, device="cpu")
            for stored in (sample.tensors[name] for sample in samples):
                at = slice(None) if stored.index is None else stored.index
                total[at] += term(name, stored.values.double(), at)
            dtype = torch.promote_types(parameter.dtype, torch.float32)
            result[name] = (total / len(samples)).to(dtype).view(parameter.shape)
        return result

    @torch.no_grad()
    def load_sample(self, index: int, model: nn.Module) -> nn.Module:
        """Overwrite the parameters and buffers of `model` with one sample, and return it."""
        if not -len(self._require_samples()) <= index < len(self):
            raise IndexError(f"there is no sample {index}: the posterior holds {len(self)}")
        check_architecture(self._shapes, shapes_of(unwrap(model)))
        refuse_sharded(model)
        for name, tensor in tensors_of(unwrap(model)).items():
            tensor.copy_(self._samples[index].tensors[name].dense(self._shapes[name], tensor))
        return model

    def _require_samples(self) -> list[Sample]:
        if not self._samples:
            raise RuntimeError(
                "the posterior has no samples yet: call collect() after each step, and run past "
                f"burn_in={self._collection.burn_in} by thin={self._collection.thin} steps or more"
            )
        return self._samples

    def state_dict(self) -> dict[str, Any]:
        """Return the samples and the settings, for a checkpoint; it loads with `weights_only`."""
        return _storage.encode(self._samples, self._shapes, dataclasses.asdict(self._collection))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the samples and the settings of `state_dict`. An unfit one changes nothing."""
        samples, collection = _storage.decode(state_dict, self._shapes)
        try:
            self._collection = Collection(**collection)
        except TypeError as error:
            raise _storage.damaged(str(error)) from error
        self._samples = samples

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, atomically."""
        _storage.write(path, self.state_dict())

    @classmethod
    def load(cls, path: PathLike, model: nn.Module, sampler: SparseSGLD | None = None) -> Self:
        """Read what `save` wrote for this architecture. With `sampler`, collecting goes on."""
        posterior = cls(model, sampler)
        try:
            posterior.load_state_dict(_storage.read(path))
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from error
        return posterior


def _laid_out(tensor: Tensor, like: Tensor) -> Tensor:
    """Give a tensor the live one's memory format: `channels_last` decides the kernels' speed."""
    return tensor if tensor.stride() == like.stride() else torch.empty_like(like).copy_(tensor)


def sampler_inside(optimizer: Any) -> SparseSGLD:
    """Return the sampler inside the wrappers of Lightning and accelerate."""
    inner = optimizer
    while (wrapped := getattr(inner, "optimizer", None)) is not None:
        inner = wrapped
    if not isinstance(inner, SparseSGLD):
        raise TypeError(f"the optimizer must be a SparseSGLD, got {type(inner).__name__}")
    return inner
