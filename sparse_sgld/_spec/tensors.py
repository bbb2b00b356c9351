"""What each tensor is for: read from the model's layers, or else guessed from shapes and order."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.conv import _ConvNd
from torch.nn.utils import parametrize

from sparse_sgld import _shards
from sparse_sgld._modules import is_transposed_linear, unwrap
from sparse_sgld.likelihoods import Likelihood, has_classes, is_noise

from .initial_weights import looks_trained, mean_and_std

NORMS = _NormBase, nn.LayerNorm, nn.GroupNorm, nn.RMSNorm
WITH_BIASES = nn.Linear, _ConvNd, nn.RNNBase, nn.MultiheadAttention, *NORMS


class Kind(StrEnum):
    MATRIX = "matrix"
    CONVOLUTION = "convolution"
    EMBEDDING = "embedding"
    BIAS = "bias"
    SCALE = "scale"  # of a normalisation
    VECTOR = "vector"  # of an unknown layer: its values say which of those two it is like
    NOISE = "noise"  # a parameter of a regression's likelihood


@dataclass(frozen=True, eq=False)
class TensorSpec:
    """All that the recommended settings and the restarts know of one tensor."""

    kind: Kind
    place: int  # in the model's own order
    name: str | None = None  # in the model; None if the spec was guessed
    layer: Tensor | None = None  # the matrix that a vector goes with
    inputs: int = 1  # of each of a matrix's units
    padding: int | None = None  # the row of an embedding that stays zero
    needs_rows: bool = False  # whether no row may be empty: an embedding, or under weight_norm
    # Of the weights at the first step. `trained` is None until they have been measured.
    mean: float = 0.0
    std: float = 0.0
    trained: bool | None = None

    @property
    def is_matrix(self) -> bool:
        return self.kind in (Kind.MATRIX, Kind.CONVOLUTION, Kind.EMBEDDING)

    @property
    def size(self) -> float:
        return math.hypot(self.mean, self.std)

    @property
    def is_scale(self) -> bool:
        """A normalisation's scales are all near 1."""
        looks_so = self.kind is Kind.VECTOR and self.mean > max(2 * self.std, 0.25)
        return self.kind is Kind.SCALE or looks_so

    @property
    def starts_at_zero(self) -> bool:
        """Half of a LoRA layer starts at zero, so its size says nothing of its options."""
        return self.is_matrix and not self.size


Specs = dict[Tensor, TensorSpec]


def read(model: nn.Module | None, likelihood: Likelihood | None) -> Specs:
    """Return the specs of all the parameters of a model and of its likelihood."""
    layers = [] if model is None else list(unwrap(model).named_modules())
    layers += [] if likelihood is None else list(likelihood.named_modules(prefix="likelihood"))
    specs: Specs = {}
    owners: dict[Tensor, nn.Module] = {}
    for prefix, layer in layers:
        for name, parameter in _parameters_of(layer).items():
            if nn.parameter.is_lazy(parameter):
                continue
            spec = _spec_in(layer, name, parameter, len(specs))
            if parameter not in specs:
                specs[parameter] = replace(spec, name=f"{prefix}.{name}".lstrip("."))
                owners[parameter] = layer
            elif isinstance(layer, nn.Linear):  # an embedding that is tied to the head is a matrix
                specs[parameter] = replace(specs[parameter], kind=spec.kind)
    return _linked(specs, owners)


def _parameters_of(layer: nn.Module) -> dict[str, Tensor]:
    """Return a layer's own parameters, and those from which it computes its weights."""
    own: dict[str, Tensor] = dict(layer.named_parameters(recurse=False))
    if parametrize.is_parametrized(layer):
        own |= layer.get_submodule("parametrizations").named_parameters("parametrizations")
    return own


def _spec_in(layer: nn.Module, name: str, parameter: Tensor, place: int) -> TensorSpec:
    spec = _by_shape(parameter, place)
    if isinstance(layer, Likelihood):
        return TensorSpec(Kind.BIAS if has_classes(layer) else Kind.NOISE, place)
    is_length, is_direction = _parts_of_weight_norm(name, _parameters_of(layer))
    if is_length or (isinstance(layer, NORMS) and name == "weight"):
        return TensorSpec(Kind.SCALE, place)
    if isinstance(layer, WITH_BIASES) and name.startswith(("bias", "in_proj_bias")):
        return TensorSpec(Kind.BIAS, place)
    if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and spec.is_matrix:
        return replace(spec, kind=Kind.EMBEDDING, padding=layer.padding_idx, needs_rows=True)
    if spec.is_matrix and (is_transposed_linear(layer) or getattr(layer, "transposed", False)):
        groups = getattr(layer, "groups", 1)
        spec = replace(spec, inputs=parameter.numel() // parameter.shape[1] // groups)
    return replace(spec, needs_rows=is_direction)


def _parts_of_weight_norm(name: str, tensors: Mapping[str, Tensor]) -> tuple[bool, bool]:
    """Say whether this names the lengths, or the directions, in either of torch's forms."""
    for length, direction in (("_g", "_v"), (".original0", ".original1")):
        stem = name.removesuffix(length).removesuffix(direction)
        is_pair = stem + length in tensors and stem + direction in tensors and name != stem
        # There is one length for each slice along at most one dimension.
        if is_pair and sum(size > 1 for size in tensors[stem + length].shape) <= 1:
            return name.endswith(length), name.endswith(direction)
    return False, False


def _by_shape(parameter: Tensor, place: int) -> TensorSpec:
    if is_noise(parameter):
        return TensorSpec(Kind.NOISE, place)
    if (parameter.numel() == 1 and parameter.dim() < 2) or not parameter.numel():
        return TensorSpec(Kind.BIAS, place)
    if parameter.dim() == 1:
        return TensorSpec(Kind.VECTOR, place)
    kind = Kind.MATRIX if parameter.dim() == 2 else Kind.CONVOLUTION
    return TensorSpec(kind, place, inputs=parameter.numel() // len(parameter))


def _linked(specs: Specs, owners: Mapping[Tensor, nn.Module]) -> Specs:
    """Give each vector a matrix: its own layer's, or else the one before it, or else the first."""
    matrices = [parameter for parameter, spec in specs.items() if spec.is_matrix]
    first_of = {owners[p]: p for p in reversed(matrices) if p in owners}
    linked, before = {}, matrices[0] if matrices else None
    for parameter, spec in specs.items():
        if spec.is_matrix:
            linked[parameter], before = spec, parameter
            continue
        owner, layer = owners.get(parameter), before
        if owner in first_of and before is not None and owners[before] is not owner:
            layer = first_of[owner]
        linked[parameter] = replace(spec, layer=layer)
    return linked


def guessed(names: Mapping[Tensor, str], new: Sequence[Tensor], first_place: int) -> Specs:
    """Return the specs of the `new` ones among a sampler's tensors, which no model has told."""
    specs = _linked({p: _by_shape(p, first_place + i) for i, p in enumerate(names)}, {})
    # An embedding comes first and is tall, and neither a bias nor a next layer fits its rows.
    fitting = {p.shape[p.dim() > 1] for p in names if p.dim()}
    tables = itertools.takewhile(
        lambda p: p.dim() == 2 and len(p) > p.shape[1] > 0 and len(p) not in fitting, names
    )
    specs |= {p: replace(specs[p], kind=Kind.EMBEDDING) for p in tables}
    known = {name: parameter for parameter, name in names.items()}
    return {
        p: replace(
            specs[p],
            padding=_lone_row_of_zeros(p),
            needs_rows=specs[p].kind is Kind.EMBEDDING or _parts_of_weight_norm(names[p], known)[1],
        )
        for p in new
    }


def _lone_row_of_zeros(parameter: Tensor) -> int | None:
    is_matrix = parameter.dim() == 2 and min(parameter.shape) > 1
    if not (is_matrix and parameter.requires_grad) or parameter.is_meta:
        return None
    values = _shards.whole(parameter.detach())
    zeros, width = values.numel() - int(values.count_nonzero()), values.shape[1]
    if not width <= zeros < 2 * width + values.numel() // 1000:
        return None
    rows = (values == 0).all(1).nonzero().view(-1).tolist()
    return rows[0] if len(rows) == 1 else None


def measured(specs: Specs, told: Mapping[Tensor, bool | None]) -> Specs:
    """Return the specs of the tensors in `told`, which says of each whether it came trained.

    Where it does not, a matrix's weights decide. A vector is too small to judge, and goes with its
    matrix.
    """

    @functools.cache
    def is_trained(parameter: Tensor) -> bool:
        if (answer := told.get(parameter)) is not None:
            return answer
        if parameter not in specs or specs[parameter].is_matrix:
            return looks_trained(parameter)
        spec = specs[parameter]
        is_vector = parameter.dim() > 0 and parameter.numel() > 0 and spec.kind is not Kind.NOISE
        return is_vector and spec.layer is not None and is_trained(spec.layer)

    found = {parameter: mean_and_std(parameter) for parameter in told}
    return {
        p: replace(specs[p], mean=mean, std=std, trained=is_trained(p))
        for p, (mean, std) in found.items()
    }


def updated(
    specs: Specs, of_model: Specs, names: Mapping[Tensor, str], heirs: Mapping[Tensor, Tensor]
) -> Specs:
    """Return the specs of just the tensors in `names`, in the model's order.

    `heirs` says which tensor has taken another's place, and so inherits its spec.
    """
    known = of_model | {
        heirs.get(p, p): replace(spec, layer=heirs.get(spec.layer, spec.layer))  # type: ignore[arg-type]
        for p, spec in specs.items()
    }
    if unknown := [p for p in names if p not in known]:
        last = max((spec.place for spec in known.values()), default=0)
        known |= guessed(names, unknown, last + 1)
    return {p: known[p] for p in sorted(names, key=lambda p: known[p].place)}


class Head(NamedTuple):
    """The last layer that a model registers, which an optimizer has to take for its head."""

    matrix: Tensor | None
    bias: Tensor | None  # the last tensor, if that is a vector
    is_normalised: bool  # whether that vector is a normalisation's, as in many language models


def head_of(specs: Specs) -> Head:
    matrix = next((p for p in reversed(specs) if specs[p].is_matrix), None)
    tail = [p for p, spec in specs.items() if spec.kind is not Kind.NOISE][-2:]
    if not tail or tail[-1].dim() != 1 or not tail[-1].numel():
        return Head(matrix, None, False)
    return Head(
        matrix, tail[-1], any(specs[p].is_scale and p.shape == tail[-1].shape for p in tail)
    )


def is_perceptron(specs: Specs) -> bool:
    """Say whether all matrices are those of linear layers."""
    return all(spec.kind is Kind.MATRIX for spec in specs.values() if spec.is_matrix)


def is_regression(specs: Specs, likelihood: Likelihood | None) -> bool:
    """A sampler that was given only tensors knows a regression by its likelihood's parameters."""
    if likelihood is not None:
        return not has_classes(likelihood)
    return any(spec.kind is Kind.NOISE for spec in specs.values())


def are_measured(specs: Specs) -> bool:
    return any(spec.trained is not None for spec in specs.values())


def is_factorisation(specs: Specs) -> bool:
    return all(spec.kind is Kind.EMBEDDING for spec in specs.values() if spec.is_matrix)


def is_mostly_trained(specs: Specs) -> bool:
    sizes = [(p.numel(), bool(spec.trained)) for p, spec in specs.items() if p.requires_grad]
    return 2 * sum(size * trained for size, trained in sizes) >= sum(size for size, _ in sizes)
