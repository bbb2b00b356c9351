"""Reading and writing chosen positions of several tensors as one vector."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

# From this many positions on, waiting for memory is most of the cost, and threads can share it.
THREADED_FROM = 2**14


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
    if _is_plain(tensor):
        return _gather_flat(tensor.detach().view(-1), index)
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


def _gather_flat(flat: Tensor, index: Tensor) -> Tensor:
    if not _suits_threads(len(index)):
        return flat.index_select(0, index)
    # torch gathers along a row on one thread, so each thread gets a row of the positions.
    result, rows = flat.new_empty(len(index)), torch.get_num_threads()
    even = len(index) // rows * rows
    wanted, out = index[:even].view(rows, -1), result[:even].view(rows, -1)
    torch.gather(flat.expand(rows, -1), 1, wanted, out=out)
    result[even:] = flat[index[even:]]
    return result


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
        result = np.empty(len(self.positions), np.float64 if dtype == torch.float64 else np.float32)
        for number, (tensor, local) in enumerate(zip(tensors, self._local, strict=True)):
            if tensor is None or not len(local):
                result[self._pieces[number]] = 0
            elif _suits_numpy(tensor, len(local)):
                tensor.numpy().take(local, out=result[self._pieces[number]], mode="clip")
            else:
                result[self._pieces[number]] = gather(tensor, self.parts[number]).to(dtype).numpy()
        return torch.from_numpy(result)

    def write(self, tensors: Sequence[Tensor], values: Tensor) -> None:
        array = values.numpy()
        for number, (tensor, local) in enumerate(zip(tensors, self._local, strict=True)):
            if not len(local):
                continue
            if _suits_numpy(tensor, len(local)):
                tensor.numpy().ravel()[local] = array[self._pieces[number]]
            else:
                scatter(tensor, self.parts[number], values[self._pieces[number]].to(tensor.dtype))
        # NumPy's writes are hidden from autograd, which must know that the tensors changed.
        torch.autograd.graph.increment_version(tensors)


def _suits_threads(count: int) -> bool:
    return count >= THREADED_FROM and torch.get_num_threads() > 1


def _suits_numpy(tensor: Tensor, count: int) -> bool:
    """Say whether to index with NumPy, which on one thread costs half of what torch does."""
    return (
        not (torch.is_grad_enabled() or _suits_threads(count))
        and _is_plain(tensor)
        and tensor.dtype in (torch.float32, torch.float64)
    )


def _is_plain(tensor: Tensor) -> bool:
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.layout == torch.strided
        and tensor.is_contiguous()
    )
