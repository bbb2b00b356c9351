"""What each tensor is for: read from the model's layers, or else guessed from shapes and order."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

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
class Role:
    kind: Kind
    place: int  # in the model's own order
    name: str | None = None  # in the model; None if the role was guessed
    layer: Tensor | None = None  # the matrix that a vector goes with
    inputs: int = 1  # of each of a matrix's units
    padding: int | None = None  # the row of an embedding that stays zero
    is_direction: bool = False  # whether each row is divided by its norm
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
        """So does half of a LoRA layer, which then has no size to go by."""
        return self.is_matrix and not self.size


Roles = dict[Tensor, Role]


def read(model: nn.Module | None, likelihood: Likelihood | None) -> Roles:
    """Return the roles of all the parameters of a model and of its likelihood."""
    layers = [] if model is None else list(unwrap(model).named_modules())
    layers += [] if likelihood is None else list(likelihood.named_modules(prefix="likelihood"))
    roles: Roles = {}
    owners: dict[Tensor, nn.Module] = {}
    for prefix, layer in layers:
        for name, parameter in _parameters_of(layer).items():
            if nn.parameter.is_lazy(parameter):
                continue
            role = _role_in(layer, name, parameter, len(roles))
            if parameter not in roles:
                roles[parameter] = replace(role, name=f"{prefix}.{name}".lstrip("."))
                owners[parameter] = layer
            elif isinstance(layer, nn.Linear):  # an embedding that is tied to the head is a matrix
                roles[parameter] = replace(roles[parameter], kind=role.kind)
    return _linked(roles, owners)


def _parameters_of(layer: nn.Module) -> dict[str, Tensor]:
    """Return a layer's own parameters, and those from which it computes its weights."""
    own: dict[str, Tensor] = dict(layer.named_parameters(recurse=False))
    if parametrize.is_parametrized(layer):
        own |= layer.get_submodule("parametrizations").named_parameters("parametrizations")
    return own


def _role_in(layer: nn.Module, name: str, parameter: Tensor, place: int) -> Role:
    role = _by_shape(parameter, place)
    if isinstance(layer, Likelihood):
        return Role(Kind.BIAS if has_classes(layer) else Kind.NOISE, place)
    is_length, is_direction = _parts_of_weight_norm(name, _parameters_of(layer))
    if is_length or (isinstance(layer, NORMS) and name == "weight"):
        return Role(Kind.SCALE, place)
    if isinstance(layer, WITH_BIASES) and name.startswith(("bias", "in_proj_bias")):
        return Role(Kind.BIAS, place)
    if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and role.is_matrix:
        role = replace(role, kind=Kind.EMBEDDING, padding=layer.padding_idx)
    elif role.is_matrix and (is_transposed_linear(layer) or getattr(layer, "transposed", False)):
        groups = getattr(layer, "groups", 1)
        role = replace(role, inputs=parameter.numel() // parameter.shape[1] // groups)
    return replace(role, is_direction=is_direction)


def _parts_of_weight_norm(name: str, tensors: Mapping[str, Tensor]) -> tuple[bool, bool]:
    """Say whether this names the lengths, or the directions, in either of torch's forms."""
    for length, direction in (("_g", "_v"), (".original0", ".original1")):
        stem = name.removesuffix(length).removesuffix(direction)
        is_pair = stem + length in tensors and stem + direction in tensors and name != stem
        # There is one length for each slice along at most one dimension.
        if is_pair and sum(size > 1 for size in tensors[stem + length].shape) <= 1:
            return name.endswith(length), name.endswith(direction)
    return False, False


def _by_shape(parameter: Tensor, place: int) -> Role:
    if is_noise(parameter):
        return Role(Kind.NOISE, place)
    if (parameter.numel() == 1 and parameter.dim() < 2) or not parameter.numel():
        return Role(Kind.BIAS, place)
    if parameter.dim() == 1:
        return Role(Kind.VECTOR, place)
    kind = Kind.MATRIX if parameter.dim() == 2 else Kind.CONVOLUTION
    return Role(kind, place, inputs=parameter.numel() // len(parameter))


def _linked(roles: Roles, owners: Mapping[Tensor, nn.Module]) -> Roles:
    """Give each vector a matrix: its own layer's, or else the one before it, or else the first."""
    matrices = [parameter for parameter, role in roles.items() if role.is_matrix]
    first_of = {owners[p]: p for p in reversed(matrices) if p in owners}
    linked, before = {}, matrices[0] if matrices else None
    for parameter, role in roles.items():
        if role.is_matrix:
            linked[parameter], before = role, parameter
            continue
        owner, layer = owners.get(parameter), before
        if owner in first_of and before is not None and owners[before] is not owner:
            layer = first_of[owner]
        linked[parameter] = replace(role, layer=layer)
    return linked


def guessed(names: Mapping[Tensor, str], new: Sequence[Tensor], first_place: int) -> Roles:
    """Return the roles of the `new` ones among a sampler's tensors, which no model has told."""
    roles = _linked({p: _by_shape(p, first_place + i) for i, p in enumerate(names)}, {})
    # An embedding comes first and is tall, and neither a bias nor a next layer fits its rows.
    fitting = {p.shape[p.dim() > 1] for p in names if p.dim()}
    tables = itertools.takewhile(
        lambda p: p.dim() == 2 and len(p) > p.shape[1] > 0 and len(p) not in fitting, names
    )
    roles |= {p: replace(roles[p], kind=Kind.EMBEDDING) for p in tables}
    known = {name: parameter for parameter, name in names.items()}
    return {
        p: replace(
            roles[p],
            padding=_lone_row_of_zeros(p),
            is_direction=_parts_of_weight_norm(names[p], known)[1],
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


def measured(roles: Roles, told: Mapping[Tensor, bool | None]) -> Roles:
    """Return the roles of the tensors in `told`, which says of each whether it came trained.

    Where it does not, a matrix's weights decide. A vector is too small to judge, and goes with its
    matrix.
    """

    @functools.cache
    def is_trained(parameter: Tensor) -> bool:
        if (answer := told.get(parameter)) is not None:
            return answer
        if parameter not in roles or roles[parameter].is_matrix:
            return looks_trained(parameter)
        role = roles[parameter]
        is_vector = parameter.dim() > 0 and parameter.numel() > 0 and role.kind is not Kind.NOISE
        return is_vector and role.layer is not None and is_trained(role.layer)

    found = {parameter: mean_and_std(parameter) for parameter in told}
    return {
        p: replace(roles[p], mean=mean, std=std, trained=is_trained(p))
        for p, (mean, std) in found.items()
    }


def is_regression(roles: Roles) -> bool:
    return any(role.kind is Kind.NOISE for role in roles.values())


def is_factorisation(roles: Roles) -> bool:
    return all(role.kind is Kind.EMBEDDING for role in roles.values() if role.is_matrix)


def is_mostly_trained(roles: Roles) -> bool:
    sizes = [(p.numel(), bool(role.trained)) for p, role in roles.items() if p.requires_grad]
    return 2 * sum(size * trained for size, trained in sizes) >= sum(size for size, _ in sizes)
