"""Watching a model multiply its inputs by its weights, in whichever layer or function it does."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from sparse_sgld._positions import unravelled

_CONVOLUTIONS = torch.conv1d, torch.conv2d, torch.conv3d
_OF_CONVOLUTION = {"input": None, "weight": None, "bias": None, "stride": 1, "padding": 0}
_OF_CONVOLUTION |= {"dilation": 1, "groups": 1}
_OF_ATTENTION = inspect.signature(F.multi_head_attention_forward)


class Product(NamedTuple):
    """One use of a weight. It is that of a linear layer, unless there is a `convolution`."""

    weight: Tensor
    bias: Tensor | None
    is_transposed: bool = False  # whether the weight is [inputs, outputs]
    part: int | None = None  # of three, if the weight holds an attention's projections
    convolution: dict[str, Any] | None = None  # its stride, padding, dilation and groups
    bias_part: int | None = None

    def matrix(self, like_weight: Tensor) -> Tensor:
        """Return a view of the part that is used, with the outputs first."""
        own = like_weight if self.part is None else like_weight.chunk(3)[self.part]
        return own.T if self.is_transposed else own

    def own_bias(self) -> Tensor | None:
        is_whole = self.bias is None or self.bias_part is None
        return self.bias if is_whole else self.bias.chunk(3)[self.bias_part]  # type: ignore[union-attr, index]

    def by_position(self, output: Tensor) -> Tensor:
        """Return an output, or its gradient, as [positions, outputs]."""
        if self.convolution is not None:
            output = output.movedim(1 - self.weight.dim(), -1)
        return output.reshape(-1, output.shape[-1])

    def inputs_at(self, x: Tensor, positions: Tensor) -> Tensor:
        """Return what the weight reads at some of those positions, as [positions, inputs]."""
        if self.convolution is None:
            return x.reshape(-1, x.shape[-1])[positions]
        kernel = self.weight.shape[2:]
        given = (self.convolution[name] for name in ("stride", "padding", "dilation"))
        each: list[Any] = [[own] if isinstance(own, int | str) else [*own] for own in given]
        stride, padding, dilation = (own * (len(kernel) // len(own)) for own in each)
        spans, sides = [d * (k - 1) for d, k in zip(dilation, kernel, strict=True)], list[int]()
        for span, side in zip(spans, padding, strict=True):
            total = span * (side == "same") if isinstance(side, str) else 2 * side
            sides = [total // 2, total - total // 2, *sides]
        x = F.pad(x if x.dim() == self.weight.dim() else x[None], sides)
        for axis, (span, step, gap) in enumerate(zip(spans, stride, dilation, strict=True)):
            x = x.unfold(2 + axis, span + 1, step)[..., ::gap]
        windows = x.movedim(1, 1 + len(kernel))
        return windows[unravelled(positions, windows.shape[: 1 + len(kernel)])].flatten(1)


class Products(TorchFunctionMode):
    """In its block, `watch` gets each product with a parameter, its input and its output."""

    def __init__(self, watch: Callable[[Product, Tensor, Tensor], object]) -> None:
        super().__init__()
        self._watch = watch

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is F.multi_head_attention_forward:
            return self._attention(_OF_ATTENTION.bind(*args, **kwargs).arguments)
        result, product = func(*args, **kwargs), None
        if func is F.linear or func in _CONVOLUTIONS:
            named: Any = _OF_CONVOLUTION | dict(zip(_OF_CONVOLUTION, args, strict=False)) | kwargs
            x, product = named.pop("input"), Product(named.pop("weight"), named.pop("bias"))
            product = product if func is F.linear else product._replace(convolution=named)
        elif func is torch.addmm and len(args) == 3 and not kwargs:  # as GPT-2's `Conv1D` does
            x, product = args[1], Product(args[2], args[0], is_transposed=True)
        elif func in (torch.matmul, Tensor.matmul, Tensor.__matmul__) and len(args) == 2:
            x, product = args[0], Product(args[1], None, is_transposed=True)
        if product is not None and (product.convolution or product.weight.dim() == 2):
            self._seen(product, x, result)
        return result

    def _seen(self, product: Product, x: Tensor, output: Tensor) -> Tensor:
        if isinstance(product.weight, nn.Parameter) and x.layout == torch.strided and x.numel():
            self._watch(product, x, output)
        return output

    def _linear(self, product: Product, x: Tensor) -> Tensor:
        output = F.linear(x, product.matrix(product.weight), product.own_bias())
        return self._seen(product, x, output)

    def _attention(self, named: dict[str, Any]) -> Any:
        """Take the projections out of the function, which hides them, and leave it identities."""
        out = Product(named["out_proj_weight"], named["out_proj_bias"])
        same = torch.eye(out.weight.shape[1], dtype=out.weight.dtype, device=out.weight.device)
        for part, name in enumerate(("query", "key", "value")):
            own = f"{name[0]}_proj_weight"
            product = Product(
                named["in_proj_weight"], named["in_proj_bias"], False, part, None, part
            )
            if named.get("use_separate_proj_weight"):
                product = product._replace(weight=named[own], part=None)
            named |= {name: self._linear(product, named[name]), own: same}
        named |= dict.fromkeys(["in_proj_weight", "in_proj_bias", "out_proj_bias"])
        named |= {"use_separate_proj_weight": True, "out_proj_weight": same}
        output, weights = F.multi_head_attention_forward(**named)
        return self._linear(out, output), weights
