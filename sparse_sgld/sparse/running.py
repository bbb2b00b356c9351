"""Running a layer's forward pass on its nonzero weights, whenever that is faster."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sparse_sgld._modules import StandIn

from . import layers
from .costs import LANES, TRANSPOSED, fastest
from .matrices import form_of, size_of
from .storage import is_plain

_ROWS = (1, 2, 4, 8, 16, 32, *(LANES * 2**i for i in range(7)))  # at which a layer is tried
_GIVEN = "forward", "__prepare_scriptable__", "__reduce_ex__", "_replicate_for_data_parallel"
# torch 2.6 cannot tell exporting from compiling, so there both are dense.
_is_exporting = getattr(torch.compiler, "is_exporting", lambda: True)


def choose_forward(layer: Any, *_: Any) -> None:
    """Give a layer the sparse `forward` if some batch would gain by it, and otherwise its own.

    The device does not matter, since the layer may yet move to the CPU.
    """
    if not layers.is_free(layer):
        return
    for name in _GIVEN:
        vars(layer).pop(name, None)
    if (forward := forward_for(layer, layer._parameters.get("weight"))) is not None:
        forward(layer).give()


def forward_for(layer: nn.Module, weight: Any) -> "Callable[[nn.Module], SparseForward] | None":
    """Return what makes a sparse `forward` for such a layer, if some batch would gain by it."""
    if not (is_plain(weight) and 0 < weight.numel() < 2**31):
        return None
    is_linear = layers.is_linear(layer)
    size = size_of(weight, is_linear and not isinstance(layer, nn.Linear))
    rows = next((rows for rows in _ROWS if fastest(size, rows) != "dense"), None)
    if rows is None:
        return None
    too_small = (size.inputs if is_linear else weight.shape[1]) * (rows // 2)
    return functools.partial(
        LinearForward if is_linear else ConvolutionForward, too_small=too_small
    )


def _refuse_script() -> None:
    raise TypeError(
        "TorchScript cannot compile the layers of to_sparse: use torch.compile or torch.export, or "
        "script the dense model"
    )


class SparseForward(StandIn):
    """Decides on each call whether to be sparse. An input of `too_small` numbers never is."""

    def __init__(self, layer: nn.Module, too_small: int) -> None:
        self.layer, self._too_small = layer, too_small

    def give(self) -> None:
        """Become the layer's `forward`, in such a way that a shallow copy of it gets its own."""
        parts = self, _refuse_script, self._reduce, self._replicate
        vars(self.layer).update(zip(_GIVEN, parts, strict=True))

    def _reduce(self, _: int) -> tuple[Any, ...]:
        return _blank, (type(self.layer),), self.layer.__getstate__()

    def _replicate(self) -> nn.Module:
        twin = type(self.layer)._replicate_for_data_parallel(self.layer)
        type(self)(twin, self._too_small).give()
        return twin

    def __call__(self, input: Tensor) -> Tensor:
        layer: Any = self.layer
        if torch.compiler.is_compiling():
            is_wanted = not _is_exporting()
        else:
            is_wanted = type(input) is Tensor and input.is_cpu and not layers.is_recorded()
            is_wanted = is_wanted and input.numel() > self._too_small and layers.kernels()
        if is_wanted:
            weight, bias = layer.weight, layer.bias
            if layers.suits(input, weight, bias) and not _wants_gradient(input, weight, bias):
                output = self.sparse(layer, input, weight, bias)
                if output is not None:
                    return output
        return type(layer).forward(layer, input)

    def sparse(self, layer: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor | None:
        raise NotImplementedError


def _blank(kind: Any) -> nn.Module:
    """Return a layer that will take its state, and then a `forward` of its own."""
    layer = kind.__new__(kind)

    def take(state: dict[str, Any]) -> None:
        del vars(layer)["__setstate__"]
        layer.__setstate__(state)
        if isinstance(forward := state.get("forward"), SparseForward):
            type(forward)(layer, forward._too_small).give()

    vars(layer)["__setstate__"] = take
    return layer


def _wants_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)


class LinearForward(SparseForward):
    def sparse(self, layer: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor | None:
        is_transposed = not isinstance(layer, nn.Linear)
        if weight.dim() != 2 or x.shape[-1:] != (weight.shape[not is_transposed],):
            return None  # and the dense layer explains it
        run = _linear_operator if torch.compiler.is_compiling() else _linear
        return run(x, weight, bias, is_transposed)


class ConvolutionForward(SparseForward):
    def sparse(self, layer: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor | None:
        if x.dim() != weight.dim() or x.shape[1] != weight.shape[1]:
            return None
        # As in torch, the output has its channels last if the input or the weight has.
        is_last = _has_channels_last(x) and layer.padding_mode == "zeros"
        is_last = is_last or _has_channels_last(weight)
        run = _convolution_operator if torch.compiler.is_compiling() else _convolution
        options = layer.stride, layer.dilation, layer.padding  # which may be set at any time
        stride, dilation, sides = (
            (n,) * (x.dim() - 2) if isinstance(n, int) else n for n in options
        )
        if isinstance(sides, str):
            spans = (
                d * (k - 1) * (sides == "same")
                for d, k in zip(dilation, weight.shape[2:], strict=True)
            )
            padding = [n for span in reversed(list(spans)) for n in (span // 2, span - span // 2)]
        else:
            padding = [n for n in reversed(sides) for _ in range(2)]
        if layer.padding_mode != "zeros":  # as torch does
            padding = layer._reversed_padding_repeated_twice
        y = run(x, weight, bias, stride, dilation, padding, layer.padding_mode, is_last)
        return y if y is None or is_last else y.contiguous()


def _has_channels_last(x: Tensor) -> bool:
    return x.dim() == 4 and x.stride(1) < x.stride(3) <= x.stride(2)


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None, is_transposed: bool) -> Tensor | None:
    if (form := form_of(weight, is_transposed)) is None:
        return None
    size, products = form.size, layers.kernels()
    rows = x if x.dim() == 2 else x.reshape(-1, size.inputs)
    way = fastest(size, rows.shape[0])
    if way == "dense":
        return None
    if way == "in tiles":
        y, is_finite = products.in_tiles(form.matrix(size.band), bias, rows)
    else:
        y, is_finite = products.row_by_row(form.matrix(size.inputs), bias, rows)
    if not is_finite:
        return None
    return y if rows is x else y.view(*x.shape[:-1], -1)


def _convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None, stride: Sequence[int], dilation: Sequence[int],
    padding: Sequence[int], mode: str, is_last: bool,
) -> Tensor | None:  # fmt: skip
    """Treat each window as a row. The output has its channels last."""
    if (form := form_of(weight, False)) is None:
        return None
    size, kernel, rows = form.size, weight.shape[2:], len(x)
    for i, taps in enumerate(kernel):
        length = x.shape[2 + i] + padding[-2 * i - 1] + padding[-2 * i - 2]
        rows *= max((length - dilation[i] * (taps - 1) - 1) // stride[i] + 1, 0)
    # Copies, for the padding and for torch's other layout. Short pieces are slow to transpose.
    copied = x.numel() * (any(padding) + 2 * (not _has_channels_last(x)))
    copied += 2 * rows * size.outputs * (not is_last)
    copied += 3 * rows * size.inputs * (x.shape[1] * (kernel[-1] if dilation[-1] == 1 else 1) < 16)
    if not rows or size.in_tiles(rows) + TRANSPOSED * copied >= size.dense(rows):
        return None
    x, windows = _padded(x, padding, mode).movedim(1, -1), (kernel, tuple(stride), tuple(dilation))
    y, is_finite = layers.kernels().in_tiles(form.matrix(size.band), bias, x, *windows)
    return y.movedim(-1, 1) if is_finite else None


def _padded(x: Tensor, padding: Sequence[int], mode: str) -> Tensor:
    return F.pad(x, padding, "constant" if mode == "zeros" else mode) if any(padding) else x


# For torch.compile, which cannot look into the kernels.


def _dense_linear(x: Tensor, weight: Tensor, bias: Tensor | None, is_transposed: bool) -> Tensor:
    return F.linear(x, weight.T if is_transposed else weight, bias).contiguous()


def _dense_convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None, stride: Sequence[int], dilation: Sequence[int],
    padding: Sequence[int], mode: str, is_last: bool,
) -> Tensor:  # fmt: skip
    convolve = F.conv2d if x.dim() == 4 else F.conv1d
    y = convolve(_padded(x, padding, mode), weight, bias, stride, 0, dilation)
    return y.movedim(1, -1).contiguous().movedim(-1, 1)


def _operator(name: str, options: str, sparse: Any, dense: Any) -> Any:
    def either(*arguments: Any) -> Tensor:
        output = sparse(*arguments) if layers.kernels() else None
        return dense(*arguments) if output is None else output

    schema = f"(Tensor x, Tensor weight, Tensor? bias, {options}) -> Tensor"
    operator = torch.library.custom_op(name, either, mutates_args=(), schema=schema)
    operator.register_fake(dense)
    return operator


_linear_operator = _operator("sparse_sgld::linear", "bool is_transposed", _linear, _dense_linear)
_convolution_operator = _operator(
    "sparse_sgld::convolution",
    "int[] stride, int[] dilation, int[] padding, str mode, bool is_last",
    _convolution,
    _dense_convolution,
)
