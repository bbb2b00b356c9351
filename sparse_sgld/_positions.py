"""Row-major positions: reading and writing a tensor by them, and storing them in few bytes.

MPS has neither `take` nor `put_`.
"""

import torch
from torch import Tensor

GAP_TYPES = torch.uint8, torch.int16, torch.int32


def unravelled(positions: Tensor, shape: torch.Size) -> tuple[Tensor, ...]:
    index = []
    for size in reversed(shape):
        index.append(positions % size)
        positions = positions // size
    return tuple(reversed(index))


def take(tensor: Tensor, positions: Tensor) -> Tensor:
    if tensor.is_contiguous():
        return tensor.view(-1).index_select(0, positions)
    return tensor[unravelled(positions, tensor.shape)]


def put(tensor: Tensor, positions: Tensor, values: Tensor) -> None:
    if tensor.is_contiguous():
        tensor.view(-1)[positions] = values
    else:
        tensor[unravelled(positions, tensor.shape)] = values


def as_gaps(positions: Tensor) -> Tensor:
    """Return the differences of increasing positions, in the integers that take the least room.

    The type's largest number stands for no position, and only adds to the next difference.
    """
    gaps = positions.long().diff(prepend=positions.new_zeros(1))
    long = gaps[gaps >= torch.iinfo(torch.uint8).max]
    fillers = {kind: int((long // torch.iinfo(kind).max).sum()) for kind in GAP_TYPES}
    kind = min(fillers, key=lambda x: x.itemsize * (len(gaps) + fillers[x]))
    if not fillers[kind]:
        return gaps.to(kind)
    ends = (gaps // (most := torch.iinfo(kind).max) + 1).cumsum(0)
    written = gaps.new_full((len(gaps) + fillers[kind],), most, dtype=kind)
    return written.scatter_(0, ends - 1, (gaps % most).to(kind))


def from_gaps(gaps: Tensor) -> Tensor:
    return gaps.long().cumsum(0)[gaps != torch.iinfo(gaps.dtype).max]
