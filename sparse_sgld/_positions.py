"""Reading and writing a tensor by row-major positions. MPS has neither `take` nor `put_`."""

from torch import Tensor


def _index(tensor: Tensor, positions: Tensor) -> tuple[Tensor, ...]:
    index = []
    for size in reversed(tensor.shape):
        index.append(positions % size)
        positions = positions // size
    return tuple(reversed(index))


def take(tensor: Tensor, positions: Tensor) -> Tensor:
    if tensor.is_contiguous():
        return tensor.view(-1).index_select(0, positions)
    return tensor[_index(tensor, positions)]


def put(tensor: Tensor, positions: Tensor, values: Tensor) -> None:
    if tensor.is_contiguous():
        tensor.view(-1)[positions] = values
    else:
        tensor[_index(tensor, positions)] = values
