"""Reading and writing chosen positions of several tensors as one vector."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


def scatter(tensor: Tensor, index: Tensor, values: Tensor) -> None:
    """Write `values` at row-major positions of a CPU tensor, whatever its strides."""
    # Tensor.put_ does this too, but torch.use_deterministic_algorithms forbids it.
    if tensor.is_contiguous():
        tensor.view(-1).index_copy_(0, index, values)
    else:
        coordinates = np.unravel_index(index.numpy(), tensor.shape)
        tensor.index_put_(tuple(torch.from_numpy(axis) for axis in coordinates), values)


def gather(tensor: Tensor, index: Tensor) -> Tensor:
    """Read row-major positions of a tensor, which may be a sparse embedding gradient."""
    if not tensor.is_sparse:
        return tensor.take(index)
    tensor = tensor.coalesce()
    values = tensor.values()
    if not values.numel():
        return values.new_zeros(len(index))
    width = values[0].numel()
    stored = np.ravel_multi_index(
        tuple(tensor.indices().numpy()), tensor.shape[: tensor.sparse_dim()]
    )
    rows, wanted = torch.from_numpy(stored), index // width
    at = torch.searchsorted(rows, wanted).clamp_(max=len(rows) - 1)
    return values.take(at * width + index % width).masked_fill_(rows[at] != wanted, 0)


class Selection:
    """Increasing positions in a list of CPU tensors laid end to end from `offsets`."""

    def __init__(self, positions: np.ndarray, offsets: np.ndarray) -> None:
        self.positions = positions
        self._offsets = offsets
        bounds = positions.searchsorted(offsets)
        self.counts = bounds[1:] - bounds[:-1]
        self._pieces = [slice(*ends) for ends in itertools.pairwise(bounds.tolist())]

    @cached_property
    def _local(self) -> list[np.ndarray]:
        pairs = zip(self._pieces, self._offsets.tolist(), strict=False)
        return [self.positions[piece] - offset for piece, offset in pairs]

    @cached_property
    def parts(self) -> list[Tensor]:
        """The positions within each tensor."""
        return [torch.from_numpy(local) for local in self._local]

    def read(self, tensors: Sequence[Tensor | None], dtype: torch.dtype) -> Tensor:
        """Return the selected values. A missing tensor reads as zeros."""
        result = np.zeros(len(self.positions), np.float64 if dtype == torch.float64 else np.float32)
        for number, (tensor, local) in enumerate(zip(tensors, self._local, strict=True)):
            if tensor is None or not len(local):
                continue
            if _suits_numpy(tensor):
                tensor.numpy().take(local, out=result[self._pieces[number]], mode="clip")
            else:
                result[self._pieces[number]] = gather(tensor, self.parts[number]).to(dtype).numpy()
        return torch.from_numpy(result)

    def write(self, tensors: Sequence[Tensor], values: Tensor) -> None:
        array = values.numpy()
        for number, (tensor, local) in enumerate(zip(tensors, self._local, strict=True)):
            if not len(local):
                continue
            if _suits_numpy(tensor):
                tensor.numpy().ravel()[local] = array[self._pieces[number]]
            else:
                scatter(tensor, self.parts[number], values[self._pieces[number]].to(tensor.dtype))
        # NumPy's writes are hidden from autograd, which must know that the tensors changed.
        torch.autograd.graph.increment_version(tensors)


def _suits_numpy(tensor: Tensor) -> bool:
    """Say whether NumPy can index a tensor's memory, which costs half of what torch's call does."""
    return (
        not torch.is_grad_enabled()
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.dtype in (torch.float32, torch.float64)
        and tensor.layout == torch.strided
        and tensor.is_contiguous()
    )
