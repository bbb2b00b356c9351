"""A checksum that tells one pretrained tensor from another, at about a nanosecond a weight.

It is a sum, with a term for each weight. So shards add up, and the effect of changing a few weights
is known without reading the rest. It depends on the values alone, and not on their dtype, layout
or device. It guards against mistakes, not against forgery.
"""

import torch
from torch import Tensor

from ._rules.draws import bits

WIDTH, CHUNK = 2**10, 2**20
MODULUS = 2**63
_ALL_BITS = 1 + 2**-23  # whose last bit is set, so that a product keeps all the bits of its factor


def _odd_factors(numbers: Tensor, key: int) -> Tensor:
    return bits(numbers, key, 0x2545F491) | 1


def _scrambled(values: Tensor, columns: Tensor) -> Tensor:
    return values.float().view(torch.int32) * _odd_factors(columns, 1)  # which wraps around


def terms(values: Tensor, positions: Tensor) -> int:
    """Return what these values, at these row-major positions, add to a fingerprint."""
    scrambled = _scrambled(values, positions % WIDTH).long()
    return int((scrambled * _odd_factors(positions // WIDTH, 2)).sum()) % MODULUS


def fingerprint(tensor: Tensor, offset: int = 0) -> int:
    """Return the fingerprint of a tensor, or the terms of a shard that starts at `offset`."""
    flat, device = tensor.detach().reshape(-1), tensor.device
    first = min(-offset % WIDTH, len(flat))
    last = first + (len(flat) - first) // WIDTH * WIDTH
    total = sum(
        terms(flat[start:end], torch.arange(offset + start, offset + end, device=device))
        for start, end in ((0, first), (last, len(flat)))
        if start < end
    )
    if first < last:  # whole lines share their factors, which is ten times as fast
        columns = torch.arange(WIDTH, device=device)
        chunks = flat[first:last].view(-1, WIDTH).split(CHUNK // WIDTH)
        sums = torch.cat([_scrambled(chunk, columns).sum(1) for chunk in chunks])
        lines = torch.arange(len(sums), device=device) + (offset + first) // WIDTH
        total += int((sums * _odd_factors(lines, 2)).sum())
    return total % MODULUS


def signs(values: Tensor) -> Tensor:
    """Return numbers for a second fingerprint, since flipped signs can cancel in the first."""
    return (values.detach() < 0).float() * _ALL_BITS


def replaced(whole: int, positions: Tensor, old: Tensor, new: Tensor) -> int:
    """Return a fingerprint once the `old` values at some positions have become `new` ones."""
    return (whole - terms(old, positions) + terms(new, positions)) % MODULUS
