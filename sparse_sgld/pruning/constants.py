"""Moving what a layer reads from constant units into its bias.

A unit with no input is constant where it is made. It need not be so where it is read: a sum over a
sequence, a mask or padding on the way makes it depend on the input's size, which one example does
not show. So it is folded only if every operation on the way is known to keep a constant.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .example import Example, watching
from .layers import IN, OUT, dims_of, unit_dim
from .layout import INPUTS
from .surrogate import Surrogate
from .unused import touched

# Operations, by the names of their nodes in autograd.
_MOVES = {
    *("Alias", "Cat", "Clone", "Expand", "Permute", "ReshapeAlias", "Select", "Slice", "Split"),
    *("SplitWithSizes", "Squeeze", "Stack", "T", "ToCopy", "Transpose", "Unbind", "UnsafeView"),
    *("Unsqueeze", "View", "Amax", "Max", "Mean", "AdaptiveAvgPool2D", "AdaptiveAvgPool3D"),
    *("AdaptiveMaxPool2D", "MaxPool2DWithIndices", "MaxPool3DWithIndices", "UpsampleNearest2D"),
}
_OF_ALL_OPERANDS = {"Add", "Sub", "Mul"}
_OF_FIRST_OPERAND = {
    *("Celu", "Elu", "Gelu", "Hardsigmoid", "Hardswish", "Hardtanh", "LeakyRelu", "Mish", "Relu"),
    *("PreluKernel", "Sigmoid", "Silu", "Softplus", "Tanh", "NativeBatchNorm", "NativeGroupNorm"),
}
_IF_UNPADDED = {"Convolution", "AvgPool2D", "AvgPool3D"}
_SCALES = {"Sum", "Mul", "Div", "AvgPool2D", "AvgPool3D", "ConstantPadNd"}  # a zero stays one


class Folding:
    def __init__(self, surrogate: Surrogate) -> None:
        self._layout, model = surrogate.layout, surrogate.model
        names = {layer: name for name, layer in model.named_modules() if dims_of(layer)}
        made, read = set(), defaultdict(list)

        def note(layer: nn.Module, args: tuple[Tensor, ...], output: Any) -> Any:
            read[names[layer]].append(args[0].grad_fn if args else None)
            if isinstance(output, Tensor):
                output = output.clone()  # or an operation in place would take its node
                made.add(output.grad_fn)
            return output

        with watching(names, note), torch.enable_grad():
            surrogate.example.map_reals(lambda x: x.detach().requires_grad_()).run(model)
        self._keeps_constants, self._keeps_zeros = (
            {name for name, nodes in read.items() if _is_kept(nodes, made, is_zero)}
            for is_zero in (False, True)
        )

    def fold(self, model: nn.Module, example: Example) -> bool:
        """Fold the units that have no input now, and say whether any weight changed."""
        layout, every = self._layout, np.ones(self._layout.size, bool)
        unfed = layout.flags([f for f in layout.families if not f.obstacle and f.kind != INPUTS])
        unfed &= ~touched(model, layout, OUT, every) & touched(model, layout, IN, every)
        readers: dict[Any, tuple[str, Tensor]] = {
            model.get_submodule(name): (name, torch.from_numpy(np.flatnonzero(unfed[owners])))
            for (name, side), owners in layout.owners.items()
            if side == IN and unfed[owners].any() and name in self._keeps_zeros
        }
        seen = defaultdict(list)

        def note(layer: nn.Module, args: tuple[Tensor, ...]) -> None:
            values = args[0].movedim(unit_dim(layer), 0)[readers[layer][1]]
            seen[layer].append(values.reshape(len(values), -1))

        with watching(readers, before=note):
            for batch in (example, example.jittered()) if readers else ():
                batch.run(model)
        changed = [self._fold(x, *readers[x], torch.cat(values, 1)) for x, values in seen.items()]
        return any(changed)

    def _fold(self, layer: Any, name: str, positions: Tensor, values: Tensor) -> bool:
        """`values` holds all that was read at each position. A gate can make it vary."""
        if getattr(layer, "groups", 1) > 1:
            return False
        level = values[:, 0]
        foldable = torch.isclose(values, level[:, None], 1e-6, 0).all(1)
        if layer.bias is None or name not in self._keeps_constants or not _meets_all(layer):
            foldable &= level == 0
        positions, level = positions.to(level.device)[foldable], level[foldable]
        weight = layer.weight.movedim(dims_of(layer)[IN], 0)
        if not (rows := weight[positions]).any():
            return False
        if layer.bias is not None:
            layer.bias += level.to(rows) @ rows.reshape(*rows.shape[:2], -1).sum(2)
        weight[positions] = 0
        return True


def _is_kept(nodes: list[Any], made: set[Any], is_zero: bool) -> bool:
    """Follow what a layer reads back to the layers that `made` it.

    What arrives as zero may also have been scaled by anything, as the last thing on its way.
    """
    todo, seen = [(node, is_zero) for node in nodes], set()
    while todo:
        node, is_zero = state = todo.pop()
        if node is None:  # a mask or a number, which may depend on the input's size
            return False
        if node in made or state in seen:
            continue
        seen.add(state)
        kind, operands = node.name().partition("Backward")[0], [x for x, _ in node.next_functions]
        if kind in _MOVES:
            todo += [(operand, is_zero) for operand in operands]
        elif is_zero and kind in _SCALES:
            todo += [(operand, True) for operand in operands if operand is not None]
        elif kind in _OF_ALL_OPERANDS:
            todo += [(operand, False) for operand in operands]
        elif kind in _OF_FIRST_OPERAND or (kind in _IF_UNPADDED and _is_unpadded(node)):
            todo.append((operands[0], False))
        else:
            return False
    return True


def _is_unpadded(node: Any) -> bool:
    return not any(node._saved_padding) and not getattr(node, "_saved_transposed", False)


def _meets_all(layer: Any) -> bool:
    """Say whether a constant input adds the same to every output, as it does not beside padding."""
    if not isinstance(layer, nn.modules.conv._ConvNd):
        return type(layer).forward is nn.Linear.forward or not isinstance(layer, nn.Linear)
    is_plain = type(layer) in (nn.Conv1d, nn.Conv2d, nn.Conv3d)
    return is_plain and (
        layer.padding_mode != "zeros" or not any(layer._reversed_padding_repeated_twice)
    )
