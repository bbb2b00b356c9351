"""The random numbers of one step.

They are a function of the seed and the step's number alone. So a checkpoint needs no generator
state, a failed step consumes nothing, and the screened weights are known before the forward pass.
"""

import hashlib
import math
from typing import Any

import numpy as np
import torch
from numpy.random.bit_generator import ISeedSequence
from torch import Tensor

MAX_TENSOR_SIZE = 2**31  # positions are scaled from 31 random bits
_UNIT = (1 - 2.0**-24) * 2.0**-31  # takes an int32 strictly inside (−1, 1), even in float32


class Strata:
    """Cuts each tensor into J equal stretches, from each of which one weight is screened.

    The cuts are rotated at random on every step, so the J weights are distinct and every weight
    has the same chance J/size. Unlike a permutation, that costs O(J) and has a fixed shape.
    """

    def __init__(self, sizes: list[int], counts: list[int], device: torch.device) -> None:
        self.counts = counts
        size, count = np.repeat(sizes, counts), np.repeat(counts, counts)
        rank = np.arange(len(size)) - np.repeat(np.cumsum(counts) - counts, counts)
        start = rank * size // count
        columns = (
            np.repeat(np.arange(len(sizes)), counts),
            np.repeat(np.cumsum(sizes) - sizes, counts),
            size,
            start,
            (rank + 1) * size // count - start,
        )
        self.host = np.stack(columns).astype(np.int64)
        self.table = torch.from_numpy(self.host).to(device, non_blocking=True)
        self.owner = self.table[0]  # the tensor that each stretch belongs to


def _positions(table: Any, jitter: Any, rotation: Any) -> Any:
    """Turn 31-bit draws into one position for each stretch, in NumPy or in torch."""
    owner, offset, size, start, width = table
    position = start + (jitter * width >> 31) + (rotation[owner] * size >> 31)
    return position - size * (position >= size) + offset


class _Key(ISeedSequence):
    """Seeds a generator with a hash: NumPy's own seeding would be a twentieth of a step."""

    def __init__(self, key: list[int]) -> None:
        self._digest = hashlib.blake2b(",".join(map(str, key)).encode()).digest()

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        return np.frombuffer(self._digest, dtype, n_words).copy()


class HostDraws:
    """Draws for the CPU, from NumPy's raw bits: twice as fast as `torch.randn`."""

    def __init__(self, key: list[int]) -> None:
        self._source = np.random.SFC64(_Key(key))  # type: ignore[arg-type]

    def _int32(self, count: int) -> np.ndarray:
        return self._source.random_raw((count + 1) // 2).view(np.int32)[:count]

    def _uniform(self, count: int) -> np.ndarray:
        return np.multiply(self._int32(count), _UNIT, dtype=np.float32)

    def positions(self, strata: Strata) -> Tensor:
        """Return the positions to screen, in increasing order."""
        tensors = len(strata.counts)
        bits = (self._int32(tensors + strata.host.shape[1]) & 0x7FFFFFFF).astype(np.int64)
        positions = _positions(strata.host, bits[tensors:], bits[:tensors])
        positions.sort(kind="stable")  # a few sorted runs, which this merges in linear time
        return torch.from_numpy(positions)

    def normal(self, count: int) -> Tensor:
        return torch.from_numpy(self._uniform(count)).erfinv_().mul_(math.sqrt(2))

    def logistic(self, count: int) -> Tensor:
        uniform = self._uniform(count)
        return torch.from_numpy(np.log((1 + uniform) / (1 - uniform)))


class DeviceDraws:
    """The same distributions, drawn on a device."""

    def __init__(self, key: list[int], device: torch.device) -> None:
        generator = torch.Generator("cpu" if device.type == "meta" else device)
        generator.manual_seed(int(_Key(key).generate_state(1, np.uint64)[0]))
        self._where: dict[str, Any] = {"generator": generator, "device": device}

    def positions(self, strata: Strata) -> Tensor:
        """Return the positions to screen, tensor by tensor."""
        tensors = len(strata.counts)
        bits = torch.randint(2**31, (tensors + len(strata.owner),), **self._where)
        return _positions(strata.table, bits[tensors:], bits[:tensors])

    def normal(self, count: int) -> Tensor:
        return torch.randn(count, dtype=torch.float32, **self._where)

    def logistic(self, count: int) -> Tensor:
        return torch.rand(count, dtype=torch.float32, **self._where).logit_(1e-7)


Draws = HostDraws | DeviceDraws
