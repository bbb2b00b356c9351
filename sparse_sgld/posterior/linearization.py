"""The variance of a regression's network, linearised around the active weights of a few samples.

With J the outputs' Jacobian on the training rows, scaled by the prior, a row with Jacobian j has
the variance j (JᵀJ/σ² + I)⁻¹ jᵀ (Foong et al. 2019; Immer et al. 2021). That is small where the
rows pin the function down, and grows away from them, where the samples may all agree.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Call, Inputs, calls, moved
from sparse_sgld._calling.replicas import with_tensors
from sparse_sgld.likelihoods import Gaussian

from .networks import Copies, noise_of
from .samples import Sample

SAMPLES = 6
MOST_WEIGHTS = 2048  # active ones in a sample. Beyond them, only the last layers are linearised.
PRIOR_WIDTH = 1.0  # over the root mean square of a tensor's active weights
LEAST_EIGENVALUE = 0.01  # a direction that the rows pin down less keeps its prior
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

    def describe(self) -> str:
        if self.is_stale:
            return STALE
        which = f"only from {self.names[0]} on, since it is large, " * (not self.is_whole)
        return f"The network is linearised, {which}so its intervals widen away from the data."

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
NONE = (
    "Its intervals hold only near the training data: beyond them the samples may all agree, and be "
    "wrong. linearize(x), on the training inputs, widens them there."
)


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
                "or compiled: call to_module before linearize"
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


def in_batches(model: nn.Module, x: Inputs, size: int) -> Iterator[Call]:
    """Yield the rows without their labels, on the model's device."""
    device = next(model.parameters()).device
    for call in (each._replace(y=None) for each in calls(model, x, None, None, None)):
        for first in range(0, len(call.tensors()[0]), size):
            yield call.rows(first, first + size).map(lambda tensor: moved(tensor, device))


def linearized(
    model: nn.Module, reader: Gaussian, samples: Sequence[Sample], batches: Iterable[Call]
) -> Linearization:
    count = min(SAMPLES, len(samples))
    places = [len(samples) * (i + 1) // count - 1 for i in range(count)]
    sampled = [name for name, x in model.named_parameters() if x.requires_grad]
    names = sampled = sampled or [name for name, _ in model.named_parameters()]
    while names and max(_active(samples[place], names) for place in places) > MOST_WEIGHTS:
        names = names[1:]
    if not any(model.get_parameter(name).dim() > 1 for name in names):
        raise ValueError(
            f"linearize takes at most {MOST_WEIGHTS:,} active weights, and the last layer alone "
            "has more: sample at a lower density"
        )
    found = Linearization(places, names, names == sampled, PRIOR_WIDTH, [], [])
    tangents = _tangents(model, reader, samples, found)
    # For each sample, some rows whose inner products are those of J/σ. They are never many more
    # than the weights, and fewer if the data are.
    roots = [torch.zeros(0, len(x.positions), dtype=torch.float64, device="cpu") for x in tangents]
    for call in batches:
        for i, (tangent, place) in enumerate(zip(tangents, places, strict=True)):
            spreads = tangent.mean_and_spread(call, {})[1].cpu().double()
            if not reader.heteroscedastic:  # the tangent's own reader has a noise of 1
                spreads = spreads * noise_of(reader, [samples[place]])["log_std"][0].exp()
            spreads = spreads.reshape(len(spreads), -1, 1)
            for jacobian in tangent.jacobians(call):
                own, spreads = spreads.tensor_split([len(jacobian)])
                roots[i] = torch.cat([roots[i], (jacobian.cpu().double() / own).flatten(0, 1)])
                roots[i] = _shortened(roots[i], 2 * len(tangent.positions))
    if not all(root.isfinite().all() and root.any() for root in roots):
        raise ValueError("linearize needs the training inputs, and all finite: check x")
    for root in (_shortened(each, each.shape[1]) for each in roots):
        values, vectors = torch.linalg.eigh(root @ root.T)
        values, vectors = values[values > LEAST_EIGENVALUE], vectors[:, values > LEAST_EIGENVALUE]
        found.directions.append((root.T @ vectors / values.sqrt()).float().contiguous())
        found.eigenvalues.append(values.float())
    return found


def _shortened(root: Tensor, most: int) -> Tensor:
    return torch.linalg.qr(root, mode="r").R if len(root) > most else root
