"""Statistics of the samples' weights. An inactive weight counts as 0."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from sparse_sgld.pruning import Units
from sparse_sgld.pruning.units import structure_of

from .samples import Sample, Stored

ByName = dict[str, Tensor]
Term = Callable[[Tensor], Tensor]


def inclusion(samples: Sequence[Sample], model: nn.Module) -> ByName:
    return _average(samples, model, torch.ones_like)


def inclusion_of_units(samples: Sequence[Sample], model: nn.Module, units: Units) -> ByName:
    """A unit is in a sample if any weight that reads it is active."""
    names: dict[Tensor, str] = {parameter: name for name, parameter in model.named_parameters()}
    structure = structure_of(units) if isinstance(units, Units) else None
    if structure is None or any(reader.weight not in names for reader in structure.readers):
        raise ValueError("units must be a Units that was built on this posterior's model")
    counts = torch.zeros(structure.size, device="cpu")
    for sample in samples:
        masks = (_mask(sample.tensors[names[r.weight]], r.weight.shape) for r in structure.readers)
        counts += torch.from_numpy(structure.squares(masks) > 0)
    return {name: counts[own] / len(samples) for name, (_, own) in structure.families.items()}


def _mask(stored: Stored, shape: torch.Size) -> Tensor:
    ones = Stored(torch.ones_like(stored.values, dtype=torch.bool), stored.index)
    return ones.write(ones.values.new_empty(shape.numel())).view(shape)


def mean(samples: Sequence[Sample], model: nn.Module) -> ByName:
    return _average(samples, model, Tensor.double)


def std(samples: Sequence[Sample], model: nn.Module) -> ByName:
    found = {}
    for name, parameter in model.named_parameters():
        center, square = (
            _mean_of(samples, name, parameter, x) for x in (Tensor.double, torch.square)
        )
        found[name] = _like(square.sub_(center.square_()).clamp_(min=0).sqrt_(), parameter)
    return found


def _average(samples: Sequence[Sample], model: nn.Module, term: Term) -> ByName:
    return {x: _like(_mean_of(samples, x, p, term), p) for x, p in model.named_parameters()}


def _mean_of(samples: Sequence[Sample], name: str, parameter: Tensor, term: Term) -> Tensor:
    """Average a function of a tensor's active weights over samples, flat and in 64 bits."""
    total = torch.zeros(parameter.numel(), dtype=torch.float64, device="cpu")
    for stored in (sample.tensors[name] for sample in samples):
        own = term(stored.values.double())
        total.add_(own) if stored.index is None else total.index_add_(0, stored.index, own)
    return total.div_(len(samples))


def _like(flat: Tensor, parameter: Tensor) -> Tensor:
    return flat.to(torch.promote_types(parameter.dtype, torch.float32)).view(parameter.shape)
