"""The samples that a posterior holds, and their weights."""

import contextlib
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Self

import torch
from torch import Tensor, nn

from sparse_sgld._fingerprints import fingerprint
from sparse_sgld._modules import unwrap
from sparse_sgld.likelihoods import Likelihood
from sparse_sgld.optim.optimizer import SparseSGLD, chain_of
from sparse_sgld.pruning import Units

from . import changes, storage, taking, weights
from .samples import (
    Change,
    Sample,
    Stored,
    check_architecture,
    refuse_sharded,
    shapes_of,
    tensors_of,
)

# What a fine-tuned model has on top of its base: the values and the index of each `Change`.
ModelState = dict[str, tuple[Tensor, Tensor | None]]


class SampleSet(ABC):
    """The base of `Posterior`, to which `Predictor` adds predictions."""

    _likelihood: Likelihood | None = None  # the first release did not pickle it
    _origin = ""
    _expected: "ModelState | None" = None  # see `expect`

    def __init__(
        self, model: nn.Module, sampler: SparseSGLD | None, likelihood: Likelihood | None
    ) -> None:
        self._model, self._sampler, self._likelihood = unwrap(model), sampler, likelihood
        self._shapes = shapes_of(self._model, likelihood)
        self._samples: list[Sample] = []
        self._unsampled = taking.unsampled_fingerprints(self._model, sampler)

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
        merged._expected = state_of_model(parts[0])
        return merged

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
            base = self._base()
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

    def _base(self) -> dict[str, Tensor]:
        """Return the model's tensors with their pretrained values, if the samples are changes."""
        if not changes.changes_in(self._require_samples()[0]):
            return {}
        refuse_sharded(self._model)
        return changes.without(
            tensors_of(self._model, self._likelihood), held_by(self, self._model)
        )

    def _differences(self) -> list[Sample]:
        """Return the samples as distances from the prior's center."""
        base = self._base()
        return changes.as_differences(base, self._samples) if base else self._samples


def samples_of(posterior: SampleSet) -> list[Sample]:
    return posterior._samples


def fill(posterior: SampleSet, samples: list[Sample], origin: str) -> None:
    """Give an empty posterior its samples, and what its summary is to say of how they were made."""
    posterior._samples, posterior._origin = samples, origin


def held_by(posterior: SampleSet, model: nn.Module) -> changes.Changes:
    """Return what a model has on top of the samples' base. It is refused if it has another."""
    check_architecture(posterior._shapes, shapes_of(model, posterior._likelihood))
    own = tensors_of(posterior._model, posterior._likelihood)

    def others(name: str) -> Iterator[Change]:
        if posterior._expected and name in posterior._expected:
            values, index = posterior._expected[name]
            first = changes.changes_in(posterior._samples[0])[name]
            yield dataclasses.replace(first, values=values, index=index)
        chain = None if posterior._sampler is None else chain_of(posterior._sampler)
        if chain is not None and chain.store.is_centered(own[name]):
            yield taking.present_change(chain, own[name], 0)

    return changes.held_by(tensors_of(model, posterior._likelihood), posterior._samples, others)


def state_of_model(posterior: SampleSet) -> ModelState:
    """Return what the sampler has changed in the model by now, which need not be a sample."""
    if posterior._sampler is None:
        return posterior._expected or {}
    chain, named = chain_of(posterior._sampler), posterior._model.named_parameters()
    found = {n: taking.present_change(chain, p, 0) for n, p in named if chain.store.is_centered(p)}
    return {name: (change.values, change.index) for name, change in found.items()}


def expect(posterior: SampleSet, state: ModelState) -> None:
    """Let the posterior find its base in a model that returns to an earlier `state_of_model`."""
    posterior._expected = state


@contextlib.contextmanager
def changed_weights(
    posterior: SampleSet, index: int
) -> Iterator[tuple[nn.Module, dict[str, tuple[Tensor, Tensor]], dict[str, Tensor], set[str]]]:
    """Give the model with its base's weights, and say how a sample differs from that.

    Those are the positions and new values of its changes, its other tensors, and the names of the
    buffers among those that have never changed.
    """
    sample, model = posterior._sample(index), posterior._model
    if not (own := changes.changes_in(sample)):
        raise ValueError(
            "the samples are whole networks, and not changes to a pretrained one: run "
            "SparseSGLD.finetune, or save the model that load_sample gives"
        )
    refuse_sharded(model)
    with changes.toggled(tensors_of(model, posterior._likelihood), held_by(posterior, model)):
        changed, copies, constant = {}, {}, set()
        for name, tensor in tensors_of(model).items():
            if name not in own:
                flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
                copies[name] = sample.tensors[name].write(flat).view(tensor.shape)
                if _is_constant_buffer(posterior, name, tensor):
                    constant.add(name)
            elif own[name].values.any():
                positions, _, new = own[name].toggled(tensor)
                changed[name] = positions.cpu(), new.cpu()
        yield model, changed, copies, constant


def _is_constant_buffer(posterior: SampleSet, name: str, tensor: Tensor) -> bool:
    if isinstance(tensor, nn.Parameter):
        return False
    now, found = Stored(tensor.reshape(-1).cpu(), None), fingerprint(tensor)
    is_as_at_first = posterior._unsampled.get(name, found) == found
    return is_as_at_first and all(now.equals(x.tensors[name]) for x in posterior._samples)


def replace_sample(
    posterior: SampleSet, index: int, model: nn.Module, likelihood: Likelihood | None
) -> None:
    """Undo `load_sample`: put a model in a sample's place. Its zeros are its inactive weights."""
    check_architecture(posterior._shapes, shapes_of(model, likelihood))
    tensors = {name: Stored.of_nonzeros(x) for name, x in tensors_of(model, likelihood).items()}
    posterior._samples[index] = dataclasses.replace(posterior._samples[index], tensors=tensors)
