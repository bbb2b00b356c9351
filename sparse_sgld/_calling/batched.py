"""Running many small samples of a perceptron as one network, by batched matrix products."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from .inputs import Call
from .recorder import Recorder
from .taps import Tap

FEWEST_SAMPLES, MOST_ROWS = 8, 4096  # the rows are counted over all samples
# Layers without weights that treat each row on its own, in evaluation mode.
_ROW_BY_ROW = {
    nn.Flatten, nn.Identity, nn.Dropout, nn.ReLU, nn.GELU, nn.SiLU, nn.Tanh, nn.Sigmoid,
    nn.LeakyReLU, nn.ELU, nn.Softplus,
}  # fmt: skip

Batched = tuple[Tensor, dict[str, Tensor]]  # the outputs and each layer's inputs, by sample
Layers = list[tuple[str, nn.Module]]


def layers_of(model: nn.Module) -> Layers | None:
    """Return the layers in the order in which they run, if the model is no more than that."""
    layers = list(_in_order(model, ""))
    weights = [id(p) for _, layer in layers for p in layer._parameters.values() if p is not None]
    is_plain = all(type(layer) in _ROW_BY_ROW or type(layer) is nn.Linear for _, layer in layers)
    has_hooks = any(_has_hooks(layer) for _, layer in layers)
    flattens_rows = any(isinstance(x, nn.Flatten) and x.start_dim < 1 for _, x in layers)
    is_tied = len(set(weights)) < len(weights)
    return layers if is_plain and not (has_hooks or flattens_rows or is_tied) else None


def _has_hooks(layer: nn.Module) -> bool:
    hooks = (*layer._forward_hooks.values(), *layer._forward_pre_hooks.values())
    return not all(isinstance(hook, Tap | Recorder) for hook in hooks)


def _in_order(module: nn.Module, prefix: str) -> Iterator[tuple[str, nn.Module]]:
    if type(module) is not nn.Sequential or _has_hooks(module):
        yield prefix, module
        return
    for name, child in module._modules.items():
        yield from _in_order(child, f"{prefix}{name}.") if child is not None else ()


def suits(call: Call, count: int) -> bool:
    """Say whether the input is one batch, and small enough for all samples' activations."""
    if count < FEWEST_SAMPLES or len(call.args) != 1 or call.kwargs:
        return False
    x = call.args[0]
    return isinstance(x, Tensor) and x.dim() > 1 and 0 < count * x.shape[:-1].numel() <= MOST_ROWS


def run(model: nn.Module, stacked: dict[str, Tensor], call: Call, count: int) -> Batched | None:
    """Run all samples, given each tensor as [samples, …]. Return None if this cannot."""
    if not suits(call, count) or (layers := layers_of(model)) is None:
        return None
    x, inputs = torch.cat([call.args[0]] * count), {}
    for prefix, layer in layers:
        if not isinstance(layer, nn.Linear):
            x = layer.forward(x)
            continue
        inputs[prefix[:-1]] = x.unflatten(0, (count, -1))
        rows, weight = x.reshape(count, -1, x.shape[-1]), stacked[f"{prefix}weight"].mT
        if layer.bias is None:
            product = torch.bmm(rows, weight)
        else:
            product = torch.baddbmm(stacked[f"{prefix}bias"][:, None], rows, weight)
        x = product.view(*x.shape[:-1], -1)
    return x.unflatten(0, (count, -1)), inputs
