"""The settings of `SparseSGLD.auto`. docs/method.md gives the reason for each."""

import math
import statistics
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from sparse_sgld._checks import check_number
from sparse_sgld._rules.cycles import COLD, WARM_FROM
from sparse_sgld.likelihoods import is_noise

from .groups import LEARN, Group, names_of
from .initial_weights import InitialWeights, describe
from .start import check_parameter

LARGEST_LR = 0.02
DENSE_SHARE = 0.05  # of the budget, for the smallest tensors
# The spike is this many times narrower than a tensor's weights.
SPIKE_NARROWNESS = 25
SIZE_POWER = 0.125  # how much more a large tensor is thinned


def groups_for(
    params: Iterable[Any], num_data: int, density: float, overrides: dict[str, Any]
) -> list[Group]:
    groups = _single_groups(params)
    tensors = [item[1] if isinstance(item, tuple) else item for g in groups for item in g["params"]]
    for tensor, name in names_of([{"params": tensors}]).items():
        check_parameter(tensor, name)
    # Cold weights fit a regression's data too well to tell how large its noise is.
    temperature = overrides.get("temperature", 1 if any(map(is_noise, tensors)) else COLD)
    temperature = check_number("temperature", temperature, "[0, inf)")
    if overrides.get("units") is None:
        chosen = _options_for(tensors, num_data, density, temperature)
    else:  # a layer loses outputs as well as inputs
        chosen = _options_for(tensors, num_data, math.sqrt(density), temperature)
        chosen = [options | {"sparse": False} for options in chosen]
    return [
        {name: value for name, value in options.items() if name not in overrides} | group
        for group, options in zip(groups, chosen, strict=True)
    ]


def _single_groups(params: Iterable[Any]) -> list[Group]:
    """Return a group for each tensor, with the options of the group that it came in.

    So the groups do not depend on the weights, and a checkpoint fits any new sampler.
    """
    if isinstance(params, Tensor):
        raise TypeError("params must be an iterable of tensors or of groups, got one tensor")
    items = list(params)
    groups: dict[int, Group] = {}
    for given in items if items and isinstance(items[0], dict) else [{"params": items}]:
        members = given["params"]
        for item in [members] if isinstance(members, Tensor) else members:
            tensor = item[1] if isinstance(item, tuple) else item
            if not isinstance(tensor, Tensor):
                raise TypeError(f"params must hold tensors, as model.parameters() does: {item!r}")
            groups.setdefault(id(tensor), {**given, "params": [item]})
    return list(groups.values())


def _options_for(
    params: list[Tensor], num_data: int, density: float, temperature: float
) -> list[dict[str, Any]]:
    """Return the recommended group options of each tensor."""
    initials = describe(params)
    matrices = [p.numel() for p in params if p.dim() > 1 and p.numel()]
    depth, usual_size = max(len(matrices), 1), statistics.median(matrices or [1])
    sparse = _sparse(params, initials, density)
    # Before a normalisation the prior cannot shrink what is computed, and only makes steps larger.
    slab = num_data**0.75 / (1400 if any(map(_is_scale, params, initials)) else 460)
    options, lr, bulk = [], LARGEST_LR / math.sqrt(depth), 1.0
    for parameter, initial, is_sparse in zip(params, initials, sparse, strict=True):
        size = math.hypot(initial.mean, initial.std)
        if parameter.dim() > 1 and parameter.numel():  # a vector goes with the matrix before it
            lr = _step_size(parameter, size, initial.trained, depth, density)
            bulk = (parameter.numel() / usual_size) ** SIZE_POWER
        scale = bulk * max(size, lr if initial.trained else 10 * lr)  # where training will take it
        fixed = slab / 10 if initial.trained else slab
        options.append(
            {
                "lr": lr,
                "temperature": temperature,
                "slab_precision": LEARN if temperature >= WARM_FROM else fixed,
                "spike_precision": (SPIKE_NARROWNESS / scale) ** 2,
                "sparse": is_sparse,
            }
        )
    return options


def _step_size(parameter: Tensor, size: float, trained: bool, depth: int, density: float) -> float:
    if trained:
        return min(LARGEST_LR / math.sqrt(depth), size * (0.02 if parameter.dim() > 2 else 0.008))
    inputs = density * parameter.numel() / len(parameter)  # of a unit, once it is sparse
    return LARGEST_LR / math.sqrt(depth * max(inputs / 16, 1))


def _is_scale(parameter: Tensor, initial: InitialWeights) -> bool:
    """Say whether a tensor looks like the scales of a normalisation layer: all of them near 1."""
    return parameter.dim() == 1 and len(parameter) > 1 and initial.mean > max(2 * initial.std, 0.25)


def _sparse(params: list[Tensor], initials: list[InitialWeights], density: float) -> list[bool]:
    """Leave scalars and normalisation scales dense, and the smallest tensors while they fit."""
    sizes = [parameter.numel() for parameter in params]
    room, sparse = DENSE_SHARE * density * sum(sizes), [True] * len(params)
    for index in sorted(range(len(params)), key=sizes.__getitem__)[:-1]:
        room -= sizes[index]
        is_scale = _is_scale(params[index], initials[index])
        sparse[index] = not (room >= 0 or sizes[index] <= 1 or is_scale)
    return sparse
