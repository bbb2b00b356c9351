"""Unwrapping, borrowing and copying a user's model."""

import copy
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DataParallel, DistributedDataParallel


def unwrap(model: nn.Module) -> nn.Module:
    """Return the model inside `torch.compile` and data-parallel wrappers, which rename it all."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    while True:
        if isinstance(model, DataParallel | DistributedDataParallel):
            model = model.module
        elif hasattr(model, "_orig_mod"):
            model = model.get_submodule("_orig_mod")
        else:
            return model


def copied(model: nn.Module, convert: Callable[[Tensor], Tensor] = lambda x: x) -> nn.Module:
    """Return a copy whose tensors went through `convert`. By default they share their memory."""
    return copied_with(model, None, convert)[0]


def copied_with(
    model: nn.Module, others: Any, convert: Callable[[Tensor], Tensor]
) -> tuple[nn.Module, Any]:
    """Copy also some `others` that refer to the model's tensors, and then refer to the copy's."""
    loose = (
        x for module in model.modules() for x in vars(module).values() if isinstance(x, Tensor)
    )
    memo: dict[int, Any] = {}
    for tensor in itertools.chain(model.parameters(), model.buffers(), loose):
        if nn.parameter.is_lazy(tensor):
            raise ValueError("a lazy parameter has no shape yet: run one forward pass first")
        if id(tensor) not in memo:
            new = convert(tensor.detach())
            is_parameter = isinstance(tensor, nn.Parameter)
            memo[id(tensor)] = nn.Parameter(new, tensor.requires_grad) if is_parameter else new
    model, others = copy.deepcopy((model, others), memo)
    for layer in model.modules():
        if isinstance(layer, nn.RNNBase):  # or cuDNN would gather its weights in every call
            layer.flatten_parameters()
    return model, others


def is_plain_rnn(layer: nn.Module) -> bool:
    """Say whether this is one of torch's recurrent layers, whose mode decides only its dropout.

    cuDNN differentiates them only in training mode.
    """
    return type(layer) in (nn.RNN, nn.LSTM, nn.GRU)


def precision_of(model: nn.Module) -> torch.dtype:
    """Return the dtype of the first real weights, which is that of the inputs that they take."""
    return next((p.dtype for p in model.parameters() if p.is_floating_point()), torch.float32)


def fails(forward_pass: Callable[[], object]) -> bool:
    """Say whether torch refuses a pass. Any fault but the one that is tried shows again later."""
    try:
        forward_pass()
    except (RuntimeError, ValueError):
        return True
    return False


class StandIn:
    """A `forward` that this package gives to one layer. This one is that of its class."""

    def __init__(self, layer: nn.Module) -> None:
        self.layer: Any = layer

    def __call__(self, input: Tensor) -> Tensor:
        return type(self.layer).forward(self.layer, input)


def is_transposed_linear(layer: nn.Module) -> bool:
    """Say whether this is transformers' `Conv1D`: a linear layer whose weight is [in, out]."""
    module = sys.modules.get("transformers.pytorch_utils")
    return module is not None and isinstance(layer, module.Conv1D)


def set_evaluating(model: nn.Module) -> None:
    with suppress(NotImplementedError):  # an exported model has been fixed in one mode
        model.eval()


@contextmanager
def borrowed(model: nn.Module) -> Iterator[None]:
    """Evaluate inside the block; afterwards modes and random streams are as they were."""
    modes = {module: module.training for module in model.modules()}
    # Hooks such as torch.nn.utils.prune's keep computed weights in plain attributes.
    attributes = [
        (module, name, value)
        for module in modes
        for name, value in vars(module).items()
        if isinstance(value, Tensor)
    ]
    devices = {parameter.device for parameter in model.parameters() if parameter.is_cuda}
    try:
        # Iterating over a DataLoader draws from the global generator, even without shuffling.
        with torch.random.fork_rng(list(devices), device_type="cuda"), torch.no_grad():
            set_evaluating(model)
            yield
    finally:
        for module, training in modes.items():
            module.training = training
        for module, name, value in attributes:
            vars(module)[name] = value
