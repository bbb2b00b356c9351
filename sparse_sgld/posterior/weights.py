"""Statistics of the samples' weights. An inactive weight counts as 0."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld.pruning import Units
from sparse_sgld.pruning.units import structure_of

from .samples import Sample, Stored

ByName = dict[str, Tensor]


def inclusion(samples: Sequence[Sample], model: nn.Module) -> ByName:
    return _average(samples, model, lambda _, values, __: torch.ones_like(values))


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
    return _average(samples, model, lambda _, values, __: values)


def std(samples: Sequence[Sample], model: nn.Module) -> ByName:
    centre, included = mean(samples, model), inclusion(samples, model)
    spread = _average(
        samples, model, lambda name, at_hand, at: (at_hand - centre[name].view(-1)[at]) ** 2
    )
    return {
        name: (spread[name] + (1 - included[name]) * centre[name] ** 2).sqrt() for name in centre
    }


def _average(
    samples: Sequence[Sample], model: nn.Module, term: Callable[[str, Tensor, Any], Tensor]
) -> ByName:
    """Average a function of the active weights over samples, parameter by parameter."""
    result = {}
    for name, parameter in model.named_parameters():
        total = torch.zeros(parameter.numel(), dtype=torch.float64, device="cpu")
        for stored in (sample.tensors[name] for sample in samples):
            at = slice(None) if stored.index is None else stored.index
            total[at] += term(name, stored.values.double(), at)
        dtype = torch.promote_types(parameter.dtype, torch.float32)
        result[name] = (total / len(samples)).to(dtype).view(parameter.shape)
    return result
