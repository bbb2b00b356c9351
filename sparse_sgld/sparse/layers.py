"""Which layers and calls the kernels cover, and the one way in which a layer is given to them."""

import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from sparse_sgld._modules import StandIn, is_transposed_linear

_PLAIN = Tensor, nn.Parameter


def is_linear(layer: nn.Module) -> bool:
    """A subclass with a `forward` of its own may do anything, so it does not count."""
    is_own = type(layer).__module__ == "transformers.pytorch_utils"
    return type(layer).forward is nn.Linear.forward or (is_own and is_transposed_linear(layer))


def is_convolution(layer: Any) -> bool:
    methods = type(layer).forward, getattr(type(layer), "_conv_forward", None)
    is_plain = any(methods == (x.forward, x._conv_forward) for x in (nn.Conv1d, nn.Conv2d))
    return is_plain and layer.groups == 1


def is_free(layer: nn.Module) -> bool:
    """Say whether the layer has no `forward` of its own but ours."""
    return isinstance(vars(layer).get("forward"), StandIn | None)


def suits(x: Any, weight: Any, bias: Any) -> bool:
    """Say whether a call is plain arithmetic on the CPU, which nothing records or transforms.

    GPUs and 16-bit numbers have hardware for dense products.
    """
    return (
        type(x) in _PLAIN
        and type(weight) is nn.Parameter
        and x.dtype == weight.dtype in (torch.float32, torch.float64)
        and (bias is None or (type(bias) in _PLAIN and bias.dtype == x.dtype and bias.is_cpu))
        and x.is_cpu
        and weight.is_cpu
        and x.layout == weight.layout == torch.strided
        and not x.is_nested
        and not torch.is_autocast_enabled("cpu")
        and not torch._C._are_functorch_transforms_active()
        and forward_ad._current_level < 0
    )


def is_recorded() -> bool:
    """Say whether torch's operators are being traced or counted. The kernels would be missed."""
    return torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() > 0


@functools.cache
def kernels() -> Any:
    """Import the module `products`, and numba with it. Return None if nothing can be compiled."""
    try:
        from sparse_sgld._numba import numba
    except ImportError:
        return None
    from . import products

    return None if numba.config.DISABLE_JIT else products
