"""The layers that can be narrowed, and how.

A *mixing* layer reads units and makes new ones. A *passing* layer treats each unit on its own.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.conv import _ConvNd

from sparse_sgld._modules import is_transposed_linear

IN, OUT = "in", "out"
# Buffers that a narrowed layer may gain: the inputs that it still reads, and its width if no
# other tensor tells it.
PICKED, WIDTH = "picked", "width"

_HEAD_SIZES = "head_dim", "attention_head_size", "key_value_proj_dim", "head_size", "d_head"
_GROWS_WITH_HEADS = (
    *("num_heads", "n_heads", "n_head", "num_attention_heads", "num_key_value_heads"),
    *("all_head_size", "split_size", "inner_dim", "attn_dim", "embed_dim"),
)


def _has_own_weight(layer: nn.Module) -> bool:
    weight = layer._parameters.get("weight")
    return weight is not None and weight.is_floating_point() and weight.numel() > 0


def _is_depthwise(layer: nn.Module) -> bool:
    return isinstance(layer, _ConvNd) and 1 < layer.groups == layer.out_channels


def dims_of(layer: nn.Module) -> dict[str, int]:
    """Return the dimension of a mixing layer's weight for each of its sides; else nothing."""
    if not _has_own_weight(layer) or _is_depthwise(layer):
        return {}
    if isinstance(layer, nn.Embedding):
        return {OUT: 1}
    if is_transposed_linear(layer) or (isinstance(layer, _ConvNd) and layer.transposed):
        return {IN: 0, OUT: 1}
    return {IN: 1, OUT: 0} if isinstance(layer, nn.Linear | _ConvNd) else {}


def passes(layer: Any) -> bool:
    if _is_depthwise(layer):
        return _has_own_weight(layer) and layer.in_channels == layer.out_channels
    if isinstance(layer, nn.PReLU):
        return layer.num_parameters > 1
    return isinstance(layer, _NormBase | nn.GroupNorm)


def sides_of(layer: nn.Module) -> list[str]:
    return [OUT] if passes(layer) else list(dims_of(layer))


def _name_of_width(layer: nn.Module, side: str) -> str:
    if side == IN:
        names: tuple[str, ...] = "in_channels", "in_features", "nx"
    else:
        names = "out_channels", "out_features", "nf", "embedding_dim"
        names += "num_features", "num_channels", "num_parameters"
    return next(name for name in names if hasattr(layer, name))


def width(layer: nn.Module, side: str) -> int:
    return getattr(layer, _name_of_width(layer, side))


def unit_dim(layer: nn.Module) -> int:
    """Return the dimension of a mixing layer's input and output along which the units lie."""
    return -1 - len(layer.kernel_size) if isinstance(layer, _ConvNd) else -1


def along(values: Tensor, weight: Tensor, dim: int) -> Tensor:
    """Shape a value for each position of a side so that it broadcasts along the weight's `dim`.

    The groups of a convolution lose the same positions, so the first group speaks for all.
    """
    shape = [-1 if each == dim else 1 for each in range(weight.dim())]
    return values[: weight.shape[dim]].to(weight.device).view(shape)


def own_tensors(layer: nn.Module) -> dict[str, Tensor]:
    named = *layer.named_parameters(recurse=False), *layer.named_buffers(recurse=False)
    return {name: tensor for name, tensor in named if tensor.dim() and name != PICKED}


def sliced(layer: nn.Module, kept: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a layer's tensors at the positions of each side that are `kept`."""
    tensors, dims = {}, dims_of(layer)
    for name, tensor in own_tensors(layer).items():
        for side, dim in (dims if dims and name == "weight" else {OUT: 0}).items():
            if side in kept:
                index = along(kept[side], tensor, dim).view(-1).nonzero().view(-1)
                tensor = tensor.detach().index_select(dim, index)
        tensors[name] = tensor
    return tensors or {WIDTH: kept[OUT].sum()}


def head_size(module: nn.Module) -> int | None:
    """Return the size of a head, if the module is attention over mixing layers of its own."""
    sizes = [size for name in _HEAD_SIZES if isinstance(size := getattr(module, name, None), int)]
    return sizes[0] if sizes and projections(module) else None


def projections(module: nn.Module) -> list[nn.Module]:
    return [layer for layer in module.children() if IN in dims_of(layer)]


def resize(model: nn.Module, tensors: Mapping[nn.Module, Mapping[str, Tensor]]) -> None:
    """Give layers narrower tensors, and bring the numbers that describe them up to date."""
    attention = {m: projections(m)[0] for m in model.modules() if head_size(m)}
    before = {layer: width(layer, OUT) for layer in attention.values()}
    for layer, own in tensors.items():
        _adopt(layer, own)
    for module, layer in attention.items():
        for name in _GROWS_WITH_HEADS:
            if isinstance(count := vars(module).get(name), int):
                setattr(module, name, count * width(layer, OUT) // before[layer])


def _adopt(layer: Any, tensors: Mapping[str, Tensor]) -> None:
    dims, old, is_depthwise = dims_of(layer), own_tensors(layer), _is_depthwise(layer)
    if dims:
        new = tensors["weight"].shape
        widths = {s: width(layer, s) * new[d] // old["weight"].shape[d] for s, d in dims.items()}
    else:
        widths = {OUT: int(tensors[WIDTH]) if WIDTH in tensors else len(tensors[next(iter(old))])}
    if is_depthwise:
        layer.groups = layer.in_channels = widths[OUT]
    if isinstance(layer, nn.GroupNorm):
        layer.num_groups = layer.num_groups * widths[OUT] // layer.num_channels
    for side, count in widths.items():
        setattr(layer, _name_of_width(layer, side), count)
    if PICKED in tensors and not hasattr(layer, PICKED):
        layer.register_forward_pre_hook(_pick)
    for name, tensor in tensors.items():
        if name not in old:
            layer.register_buffer(name, tensor.to(next(iter(old.values()), tensor).device))
        elif tensor.shape != old[name].shape:
            tensor = tensor.detach().to(old[name])
            is_parameter = isinstance(old[name], nn.Parameter)
            setattr(
                layer,
                name,
                nn.Parameter(tensor, old[name].requires_grad) if is_parameter else tensor,
            )


def _pick(layer: Any, args: tuple[Tensor]) -> tuple[Tensor]:
    """A forward pre-hook, by which a model that reads fewer inputs still takes them all."""
    dim = layer.weight.dim()
    return (torch.index_select(args[0], 1 - dim, layer.picked),)
