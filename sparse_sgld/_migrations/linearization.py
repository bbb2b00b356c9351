"""The variance that format 5 could store for a regression, with which such a file still predicts.

The network is linearised around the active weights of a few samples.
With J the outputs' Jacobian on the training rows, scaled by the prior, a row with Jacobian j has
the variance j (JᵀJ/σ² + I)⁻¹ jᵀ (Foong et al. 2019; Immer et al. 2021). That is small where the
rows pin the function down, and grows away from them, where the samples may all agree.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Call
from sparse_sgld._calling.replicas import with_tensors
from sparse_sgld.likelihoods import Gaussian
from sparse_sgld.posterior.networks import Copies
from sparse_sgld.posterior.samples import Sample

MOST_IN_CHUNK = 2**23  # numbers in the Jacobians of the rows that are taken together


@dataclass
class Linearization:
    """What is stored. Each list has an item for each of the samples that were linearised."""

    places: list[int]  # among the posterior's samples
    names: list[str]  # of the tensors
    is_whole: bool  # whether those are all that were sampled
    prior_width: float
    directions: list[Tensor]  # [active weights, rank]: the eigenvectors of JᵀJ/σ²
    eigenvalues: list[Tensor]
    is_stale: bool = False

    def to_file(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        header = {
            x: getattr(self, x) for x in ("places", "names", "is_whole", "prior_width", "is_stale")
        }
        parts = ("directions", "eigenvalues")
        return header, {f"{x}/{i}": y for x in parts for i, y in enumerate(getattr(self, x))}

    @classmethod
    def from_file(cls, header: Any, tensors: dict[str, Tensor], samples: list[Sample]) -> Self:
        directions, eigenvalues = (
            [tensors[f"{part}/{i}"].clone() for i in range(len(header["places"]))]
            for part in ("directions", "eigenvalues")
        )
        found = cls(**header, directions=directions, eigenvalues=eigenvalues)
        rows = zip(found.places, found.directions, found.eigenvalues, strict=True)
        if not found.is_stale and not all(
            0 <= place < len(samples)
            and vectors.shape == (_active(samples[place], found.names), *values.shape)
            for place, vectors, values in rows
        ):
            raise TypeError("the linearisation does not fit the samples")
        return found


STALE = "The linearisation is stale, since samples were collected after it: call linearize again."


def _active(sample: Sample, names: Iterable[str]) -> int:
    return sum(len(sample.tensors[name].values) for name in names)


class Tangent(nn.Module):
    """One sample's network, and its Jacobian over some of its active weights."""

    positions: Tensor
    widths: Tensor

    def __init__(
        self, network: nn.Module, reader: Gaussian, sample: Sample, held: Linearization
    ) -> None:
        super().__init__()
        names = held.names
        self.network, self.names, self._read = network, names, Gaussian(reader.heteroscedastic)
        own, positions, widths, first = dict(network.named_parameters()), [], [], 0
        for name in names:
            values, index = sample.tensors[name].values.double(), sample.tensors[name].index
            positions.append(
                first + (torch.arange(len(values), device="cpu") if index is None else index)
            )
            widths.append((held.prior_width * values.square().mean().sqrt()).expand(len(values)))
            first += own[name].numel()
        like, self._size = own[names[0]], first
        self.register_buffer("positions", torch.cat(positions).long().to(like.device))
        self.register_buffer("widths", torch.cat(widths).to(like.dtype).to(like.device))

    def mean_and_spread(self, call: Call, tensors: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        output = with_tensors(self.network, tensors)(*call.args, **call.kwargs)
        return self._read.mean_and_spread(self._read.read(output))

    def jacobians(self, call: Call) -> Iterator[Tensor]:
        """Yield [rows, outputs, active weights], scaled by the prior, for a few rows at a time."""
        own = {name: x for name, x in self.network.named_parameters() if name in self.names}

        def of_row(row: tuple[Any, ...]) -> Tensor:
            one = Call(*row).map(lambda tensor: tensor[None])
            found = torch.func.jacrev(lambda x: self.mean_and_spread(one, x)[0].flatten())(own)
            whole = torch.cat([found[name].reshape(len(found[name]), -1) for name in self.names], 1)
            return whole.index_select(1, self.positions) * self.widths

        outputs = self.mean_and_spread(call.rows(0, 1), {})[0].numel()
        step = max(MOST_IN_CHUNK // max(self._size * outputs, 1), 1)
        for first in range(0, len(call.tensors()[0]), step):
            yield torch.vmap(of_row)(call.rows(first, first + step)[:2])


class Variance(nn.Module):
    """It takes the model's arguments, and returns the variance of each output."""

    def __init__(
        self, model: nn.Module, reader: Any, samples: Sequence[Sample], held: Linearization
    ) -> None:
        super().__init__()
        self.tangents = nn.ModuleList(_tangents(model, reader, samples, held))
        for tangent, *own in zip(self.tangents, held.directions, held.eigenvalues, strict=True):
            for name, values in zip(("directions", "eigenvalues"), own, strict=True):
                tangent.register_buffer(name, values.to(tangent.get_buffer("widths"), copy=True))

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        if torch.compiler.is_compiling():
            raise NotImplementedError(
                "a linearised posterior takes Jacobians as it predicts, so it cannot be exported "
                "or compiled. Call linearize(x) on it again, which gathers moments instead."
            )
        wants_gradient = torch.is_grad_enabled()
        # In inference mode, older versions of `jacrev` give zeros.
        with torch.inference_mode(False), torch.set_grad_enabled(wants_gradient):
            call = Call(args, kwargs).map(Tensor.clone)
            return torch.stack([_variance(tangent, call) for tangent in self.tangents]).mean(0)


def _variance(tangent: Any, call: Call) -> Tensor:
    """What lies outside the directions keeps its prior. Nothing cancels in this form."""
    parts = [tangent.widths[:0]]
    for jacobian in tangent.jacobians(call):
        along = jacobian @ tangent.directions
        outside = (jacobian - along @ tangent.directions.T).square().sum(-1)
        parts.append((outside + (along.square() / (1 + tangent.eigenvalues)).sum(-1)).flatten())
    return torch.cat(parts)


def _tangents(
    model: nn.Module, reader: Any, samples: Sequence[Sample], held: Linearization
) -> list[Tangent]:
    chosen = [samples[place] for place in held.places]
    pairs = zip(Copies(model, chosen).networks, chosen, strict=True)
    return [Tangent(network, reader, sample, held) for network, sample in pairs]
