"""Running a model with a sample's weights, and leaving no trace."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import check_integer

Inputs = Tensor | Iterable[Any]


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
            model.eval()
            yield
    finally:
        for module, training in modes.items():
            module.training = training
        for module, name, value in attributes:
            vars(module)[name] = value


def batches(x: Inputs, batch_size: int, device: torch.device) -> Iterator[Tensor | dict[str, Any]]:
    """Yield the model's inputs, without their labels: tensors, or keyword arguments."""
    check_integer("batch_size", batch_size, 1)
    if isinstance(x, np.ndarray | torch.utils.data.Dataset):
        raise TypeError(
            f"x must be a tensor or a DataLoader, got {type(x).__name__}: wrap it in one"
        )
    if isinstance(x, Tensor):
        x = x.split(batch_size)
    for batch in [x] if isinstance(x, Mapping) else x:
        if isinstance(batch, Mapping):
            yield {
                name: value.to(device) if isinstance(value, Tensor) else value
                for name, value in batch.items()
                if name not in ("label", "labels")
            }
        else:
            yield (batch[0] if isinstance(batch, tuple | list) else batch).to(device)


def output_of(
    model: nn.Module, tensors: dict[str, Tensor], batch: Tensor | dict[str, Any]
) -> Tensor:
    arguments, keywords = ((), batch) if isinstance(batch, dict) else ((batch,), {})
    output = torch.func.functional_call(model, tensors, arguments, keywords)
    if isinstance(output, Mapping):
        output = output.get("logits")
    if not isinstance(output, Tensor):
        raise TypeError(
            'to predict, the model must return a tensor or a mapping with "logits". For other '
            "outputs, call load_sample and run the model yourself."
        )
    return output
