"""Reading and writing chosen positions of several tensors as one vector."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor.to(dtype)`, without the call's cost when there is nothing to do."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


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
    stored = np.ravel_multi_index(tuple(tensor.indices().numpy()), tensor.shape[: tensor.sparse_dim()])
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

    @cached_property
    def parts(self) -> Sequence[Tensor]:
        """The positions within each tensor."""
        local = self.positions - self._offsets[:-1].repeat(self.counts)
        return torch.from_numpy(local).split_with_sizes(self.counts.tolist())

    def read(self, tensors: Sequence[Tensor | None], dtype: torch.dtype) -> Tensor:
        """Return the selected values. A missing tensor reads as zeros."""
        pieces = [
            torch.zeros(count, dtype=dtype) if tensor is None else gather(tensor, part)
            for tensor, part, count in zip(tensors, self.parts, self.counts.tolist(), strict=True)
            if count
        ]
        return cast(torch.cat(pieces), dtype) if pieces else torch.zeros(0, dtype=dtype, device="cpu")

    def write(self, tensors: Sequence[Tensor], values: Tensor) -> None:
        counts = self.counts.tolist()
        pieces = cast(values, tensors[0].dtype).split_with_sizes(counts)
        for tensor, part, piece, count in zip(tensors, self.parts, pieces, counts, strict=True):
            if count:
                scatter(tensor, part, piece)
