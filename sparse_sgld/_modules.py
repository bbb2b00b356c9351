"""Unwrapping and borrowing a user's model."""

import sys
from collections.abc import Iterator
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


def is_plain_rnn(layer: nn.Module) -> bool:
    """Say whether this is one of torch's recurrent layers, whose mode decides only its dropout.

    cuDNN differentiates them only in training mode.
    """
    return type(layer) in (nn.RNN, nn.LSTM, nn.GRU)


def precision_of(model: nn.Module) -> torch.dtype:
    """Return the dtype of the first real weights, which is that of the inputs that they take."""
    return next((p.dtype for p in model.parameters() if p.is_floating_point()), torch.float32)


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
