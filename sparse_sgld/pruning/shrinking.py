"""`shrink`, and loading what it made."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from sparse_sgld._copying import copied
from sparse_sgld._files import PathLike
from sparse_sgld._modules import unwrap
from sparse_sgld._rules.units import Flags

from . import layers
from .constants import Folding
from .example import Example, agree
from .layers import PICKED, WIDTH, dims_of, sides_of
from .surrogate import Surrogate
from .unused import read_units, spare_for_idle


@torch.inference_mode(False)
def shrink(model: nn.Module, example: Any) -> nn.Module:
    """Return a copy with narrower layers that computes the same function, in evaluation mode.

    It lacks every neuron, channel and head that nothing reads, or that is constant and can be
    added to the next bias. It takes the same inputs, and picks those that it still reads.

    Args:
        model: Sampled with `Units`, or sparse in any other way. It is not changed.
        example: A small batch of inputs, as for `Units`. The result is checked on it.

    Returns:
        The narrower copy.

    Raises:
        RuntimeError: If the two models differ on the example.

    Examples:
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))
        >>> model[2].weight.data[:, 3:] = 0
        >>> shrink(model, torch.randn(16, 4))[0].out_features
        3
    """
    model, batch = unwrap(model), Example.of(example)
    surrogate = Surrogate(model, batch)
    layout, tensor = surrogate.layout, next(model.parameters(), torch.zeros(()))
    batch = batch.map(lambda x: x.to(tensor.device))
    small = copied(model, torch.clone).eval()
    with torch.no_grad():
        expected = batch.run(copied(model).eval())
        if any(output.isnan().any() for output in expected):
            raise ValueError("the model gives NaN on the example, so nothing can be checked")
        if idle := spare_for_idle(model, layout, surrogate.idle):
            warnings.warn(
                f"the example does not reach {', '.join(idle)}, so the units that could meet there "
                "stay whole. Give an example that runs every layer, or delete the unused ones.",
                RuntimeWarning,
                stacklevel=3,
            )
        folding = Folding(surrogate)
        while folding.fold(small, batch):
            pass
        on = _verified(small, surrogate)
        layout.narrow(small, on)
        # Off the CPU, float32 products may be taken in 11 bits.
        bits = max(
            torch.finfo(p.dtype).eps
            for p in (*model.parameters(), torch.zeros(()))
            if p.is_floating_point()
        )
        if not agree(expected, batch.run(small), max(10 * bits, 1e-3 if tensor.is_cpu else 1e-2)):
            raise RuntimeError(
                "the narrower model differs from this one on the example. If `forward` is random "
                "even in evaluation mode, make it deterministic."
            )
    return small


def _verified(model: nn.Module, surrogate: Surrogate) -> Flags:
    """Return the units that stay. One that turns out to be needed may need others in turn."""
    while True:
        on = read_units(model, surrogate.layout)
        narrowed = [family for family in surrogate.layout.families if not on[family.units].all()]
        if len(surrogate.removable(narrowed, [on])) == len(narrowed):
            return on


def load_shrunk(model: nn.Module, weights: PathLike | Mapping[str, Tensor]) -> nn.Module:
    """Narrow a fresh model to a shrunk one's weights, load them, and return it, in evaluation mode.

    Args:
        model: Of the original architecture. Weights that do not fit it leave it unchanged.
        weights: The shrunk model's `state_dict()`, or a safetensors file of it.

    Returns:
        `model` itself.

    Examples:
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))
        >>> model[2].weight.data[:, 3:] = 0
        >>> weights = shrink(model, torch.randn(16, 4)).state_dict()
        >>> load_shrunk(model, weights)[2].in_features
        3
    """
    model = unwrap(model)
    if not isinstance(weights, Mapping):
        try:
            weights = safetensors.torch.load_file(os.fspath(weights))
        except safetensors.SafetensorError as error:
            raise ValueError(
                f"{weights} is not a whole safetensors file ({error}): save the shrunk model with "
                "safetensors.torch.save_model"
            ) from error
    state = _with_tied(model, weights)
    narrowed = _narrowed_to(copied(model), state).state_dict()
    for name in {**narrowed, **state}:
        theirs, ours = (tuple(x[name].shape) if name in x else "missing" for x in (state, narrowed))
        if theirs != ours:
            raise ValueError(
                f"these weights are not from shrink() of this architecture: {name} is {theirs} in "
                f"them, and {ours} in the model"
            )
    _narrowed_to(model, state).load_state_dict(state)
    return model.eval()


def _with_tied(model: nn.Module, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """safetensors keeps a tied tensor under just one of its names."""
    own = model.state_dict(keep_vars=True)
    saved = {id(own[name]): tensor for name, tensor in weights.items() if name in own}
    return {name: saved[id(x)] for name, x in own.items() if id(x) in saved} | dict(weights)


def _narrowed_to(model: nn.Module, state: Mapping[str, Tensor]) -> nn.Module:
    """Resize the layers whose saved tensors could be narrower ones. The rest will not fit."""
    tensors = {}
    for prefix, layer in model.named_modules():
        if not sides_of(layer):
            continue
        own = layers.own_tensors(layer)
        names = {name: f"{prefix}.{name}".lstrip(".") for name in (*own, PICKED, WIDTH)}
        saved = {name: state[key] for name, key in names.items() if key in state}
        free = {"weight": tuple(dims_of(layer).values()) or (0,)}
        if saved and all(
            name in saved and _is_narrower(saved[name], x, free.get(name, (0,)))
            for name, x in own.items()
        ):
            tensors[layer] = {name: x.clone() for name, x in saved.items()}
    layers.resize(model, tensors)
    return model


def _is_narrower(saved: Tensor, own: Tensor, dims: tuple[int, ...]) -> bool:
    return saved.dim() == own.dim() and all(
        0 < theirs <= ours if dim in dims else theirs == ours
        for dim, (theirs, ours) in enumerate(zip(saved.shape, own.shape, strict=True))
    )
