"""`Samples`: what a posterior holds, and how that relates to its live model."""

import contextlib
import dataclasses
import functools
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from sparse_sgld._checks import check_integer
from sparse_sgld._fingerprints import fingerprint
from sparse_sgld._migrations.linearization import Linearization
from sparse_sgld.likelihoods import Likelihood

from . import changes
from .calibration import Calibration
from .reading import description
from .samples import (
    Change,
    Sample,
    Stored,
    check_architecture,
    refuse_sharded,
    shapes_of,
    tensors_of,
)

COLD_BELOW = 0.5  # the temperature below which samples are too close for intervals
# What a fine-tuned model has on top of its base: the values and the index of each `Change`.
ModelState = dict[str, tuple[Tensor, Tensor | None]]


class Samples:
    """A model's samples, and what has been fitted to them. It knows no sampler."""

    def __init__(self, model: nn.Module, likelihood: Likelihood | None) -> None:
        self.model, self.likelihood, self.shapes = model, likelihood, shapes_of(model, likelihood)
        self.items: list[Sample] = []
        self.calibration: Calibration | None = None
        self.linearization: Linearization | None = None  # which only an older file brings
        self.output: str | int | None = None  # the part of the model's result that is read
        self.is_provisional = False  # whether the only sample is the model as it stood when asked
        self.is_noise_unused = False  # whether the loss never used the likelihood
        self.is_noise_measured = False  # on held-out rows, so that a cold chain did not overfit it
        self.columns: list[str] | None = None  # of the table that they were trained on
        self.whole: list[str] = []  # the pretrained embeddings that counted in no budget
        self.scores: tuple[str, dict[str, dict[str, float]]] | None = None  # `sample`'s, and where
        self.given: Sample | None = None  # the trained model that `sample` was given
        self.why_no_moments = ""
        self.origin = ""  # what a summary says of how they were made
        # Beside its base and the samples, a fine-tuned model may be in either of these states.
        self.live_state: Callable[[], ModelState] | None = None  # as a sampler has left it
        self.expected: ModelState = {}  # as in a checkpoint to which it may return

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Sample:
        if not -len(self) <= index < len(self):
            raise IndexError(f"there is no sample {index}: the posterior holds {len(self)}")
        return self.items[index]

    def add(self, sample: Sample) -> None:
        """Add a sample, which outdates all that was fitted to the others."""
        self.items.append(sample)
        if self.calibration is not None:
            self.calibration = dataclasses.replace(self.calibration, is_stale=True)
        if self.linearization is not None:
            self.linearization = dataclasses.replace(self.linearization, is_stale=True)

    def carriers(self) -> list[int]:
        """Return the places of the samples that have moments."""
        return [place for place, sample in enumerate(self.items) if sample.moments]

    def lack_of_noise(self) -> str | None:
        """Say why a regression's intervals would be wrong, with the remedy, if they would."""
        if self.calibration is not None and not self.calibration.is_stale:
            return None
        if self.is_noise_unused:
            return (
                "the loss never used the likelihood, so its noise was not learned. Use "
                "likelihood(model(x), y) as the loss, or call calibrate(x, y) on held-out rows."
            )
        if self.likelihood is None and all(x.temperatures[0] < COLD_BELOW for x in self.items):
            return (
                "there is no likelihood, so the noise is unknown and the chain ran cold. Call "
                "calibrate(x, y) on held-out rows, or give noise_std, or use "
                "likelihoods.Gaussian() as the loss and give it to the sampler."
            )
        return None

    def chosen(self, samples: int | Sequence[int] | None) -> list[Sample]:
        """Return so many samples, or those at these places.

        The best come first: one of each chain, those that have moments, and the latest.
        """
        if samples is None:
            return list(self.items)
        if isinstance(samples, Iterable):
            if not (chosen := [self[operator.index(place)] for place in samples]):
                raise ValueError("samples must name at least one")
            return chosen
        if check_integer("samples", samples, 1) > len(self):
            raise ValueError(f"samples={samples} is more than the {len(self)} that there are")
        turns, order = Counter[int](), []
        for place in sorted(range(len(self)), key=lambda i: (not self[i].moments, -self[i].step)):
            turns[self[place].chain] += 1
            order.append((not self[place].moments, turns[self[place].chain], place))
        return [self[place] for place in sorted(row[-1] for row in sorted(order)[:samples])]

    def take_from(self, other: "Samples", samples: list[Sample], output: str | int | None) -> None:
        """Hold some of another's samples. A likelihood that is not theirs keeps its own values."""
        self.output, self.origin, self.expected = output, other.origin, other.model_state()
        self.is_noise_unused, self.why_no_moments = other.is_noise_unused, other.why_no_moments
        self.columns, self.is_noise_measured = other.columns, other.is_noise_measured
        self.whole, own = other.whole, dict[str, Stored]()
        if self.likelihood is not other.likelihood:
            live = tensors_of(nn.Module(), self.likelihood).items()
            own = {
                name: Stored(x.detach().flatten().to("cpu", copy=True), None) for name, x in live
            }
            noise = getattr(self.likelihood, "log_std", None)
            self.is_noise_unused = noise is not None and noise.requires_grad
        for sample in samples:
            tensors = {name: own.get(name) or sample.tensors[name] for name in self.shapes}
            self.items.append(dataclasses.replace(sample, tensors=tensors))

    def merge(self, parts: Sequence["Samples"]) -> None:
        """Take the samples of all these, and number their chains on."""
        if any(description(part.likelihood) != description(self.likelihood) for part in parts):
            raise ValueError("these posteriors have different likelihoods: give all the same kind")
        if len({part.output for part in parts}) > 1:
            raise ValueError("these posteriors read different outputs: select the same one of each")
        self.output, self.is_noise_unused = parts[0].output, any(x.is_noise_unused for x in parts)
        self.columns, self.is_noise_measured = parts[0].columns, parts[0].is_noise_measured
        self.whole = parts[0].whole
        if any(None not in (x.columns, self.columns) and x.columns != self.columns for x in parts):
            raise ValueError("these posteriors were trained on other columns, or in another order")
        for part in parts:
            check_architecture(part.shapes, self.shapes)
            first = max((sample.chain for sample in self.items), default=-1) + 1
            self.items += [dataclasses.replace(x, chain=first + x.chain) for x in part.items]
        changes.require_same_base(self.items)
        self.expected = parts[0].model_state()

    def replace(self, index: int, model: nn.Module, likelihood: Likelihood | None) -> None:
        """Put a model in a sample's place. Its zeros are its inactive weights."""
        check_architecture(self.shapes, shapes_of(model, likelihood))
        tensors = {name: Stored.of_nonzeros(x) for name, x in tensors_of(model, likelihood).items()}
        self.items[index] = dataclasses.replace(self.items[index], tensors=tensors, moments=None)

    @torch.no_grad()
    def write_into(self, index: int, model: nn.Module) -> None:
        sample, live = self[index], tensors_of(model)
        refuse_sharded(model)
        changes.toggle(live, self.held_by(model))
        changes.toggle(live, changes.changes_in(sample))
        for name, tensor in live.items():
            if not isinstance(stored := sample.tensors[name], Change):
                tensor.copy_(stored.write(tensor.new_empty(tensor.numel())).view(tensor.shape))

    def model_state(self) -> ModelState:
        """Return what the model has on top of its base by now, which need not be a sample."""
        return self.expected if self.live_state is None else self.live_state()

    def held_by(self, model: nn.Module) -> changes.Changes:
        """Return what a model has on top of the samples' base. It is refused if it has another."""
        check_architecture(self.shapes, shapes_of(model, self.likelihood))
        live_state = functools.cache(self.model_state)

        def others(name: str) -> Iterator[Change]:
            for state in (self.expected, live_state()):
                if name in state:
                    first, (values, index) = changes.changes_in(self[0])[name], state[name]
                    yield dataclasses.replace(first, values=values, index=index)

        return changes.held_by(tensors_of(model, self.likelihood), self.items, others)

    def base(self) -> dict[str, Tensor]:
        """Return the model's tensors with their pretrained values, if the samples are changes."""
        if not changes.changes_in(self[0]):
            return {}
        refuse_sharded(self.model)
        return changes.without(tensors_of(self.model, self.likelihood), self.held_by(self.model))

    def differences(self) -> list[Sample]:
        """Return the samples as distances from the prior's center."""
        base = self.base()
        return changes.as_differences(base, self.items) if base else self.items

    @contextlib.contextmanager
    def as_change(
        self, index: int, at_first: dict[str, int]
    ) -> Iterator[tuple[dict[str, tuple[Tensor, Tensor]], dict[str, Tensor], set[str]]]:
        """Give the model its base's weights for the block, and say how a sample differs from that.

        Those are the positions and new values of its changes, its other tensors, and the names of
        the buffers among those that have never changed from their fingerprints `at_first`.
        """
        sample, model = self[index], self.model
        if not (own := changes.changes_in(sample)):
            raise ValueError(
                "the samples are whole networks, and not changes to a pretrained one: run "
                "SparseSGLD.finetune, or save the model that load_sample gives"
            )
        refuse_sharded(model)
        with changes.toggled(tensors_of(model, self.likelihood), self.held_by(model)):
            changed, copies, constant = {}, {}, set()
            for name, tensor in tensors_of(model).items():
                if name not in own:
                    flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
                    copies[name] = sample.tensors[name].write(flat).view(tensor.shape)
                    if self._is_constant_buffer(name, tensor, at_first.get(name)):
                        constant.add(name)
                elif own[name].values.any():
                    positions, _, new = own[name].toggled(tensor)
                    changed[name] = positions.cpu(), new.cpu()
            yield changed, copies, constant

    def _is_constant_buffer(self, name: str, tensor: Tensor, at_first: int | None) -> bool:
        if isinstance(tensor, nn.Parameter) or at_first not in (None, fingerprint(tensor)):
            return False
        now = Stored(tensor.reshape(-1).cpu(), None)
        return all(now.equals(sample.tensors[name]) for sample in self.items)
