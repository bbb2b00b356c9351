"""The random numbers of one step.

They are a function of the seed and the step's number alone. So a checkpoint needs no generator
state, a failed step consumes nothing, and the screened weights are known before the forward pass.
"""

import functools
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
        self.counts, self.host_sizes = counts, np.array(sizes)
        self.sizes = torch.from_numpy(self.host_sizes).to(device, non_blocking=True)
        size, count = np.repeat(sizes, counts), np.repeat(counts, counts)
        rank = np.arange(len(size)) - np.repeat(np.cumsum(counts) - counts, counts)
        start, end = rank * size // count, np.repeat(np.cumsum(sizes), counts)
        owner = np.repeat(np.arange(len(sizes)), counts)
        width = (rank + 1) * size // count - start
        self.host = np.stack([owner, end - size + start, width, end, size]).astype(np.int64)
        self.table = torch.from_numpy(self.host).to(device, non_blocking=True)
        self.owner = self.table[0]  # the tensor that each stretch belongs to


def _positions(table: Any, jitter: Any, rotation: Any) -> Any:
    """Turn 31-bit draws into one position for each stretch, in place, in NumPy or in torch."""
    owner, start, width, end, size = table
    jitter *= width
    jitter >>= 31
    jitter += start
    jitter += rotation[owner]
    jitter -= size * (jitter >= end)
    return jitter


class _Key(ISeedSequence):
    """Seeds a generator with a hash: NumPy's own seeding would be a twentieth of a step."""

    def __init__(self, key: list[int]) -> None:
        self._digest = hashlib.blake2b(",".join(map(str, key)).encode()).digest()

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        return np.frombuffer(self._digest, dtype, n_words).copy()


@functools.cache
def _quantiles() -> np.ndarray:
    levels = (torch.arange(2**16, dtype=torch.float64, device="cpu") + 0.5) / 2**16
    values = torch.special.ndtri(levels)
    return (values / values.std(correction=0)).float().numpy()


class HostDraws:
    """Draws for the CPU, from NumPy's raw bits: several times as fast as `torch.randn`."""

    def __init__(self, key: list[int]) -> None:
        self._source = np.random.SFC64(_Key(key))  # type: ignore[arg-type]

    def _int32(self, count: int) -> np.ndarray:
        return self._source.random_raw((count + 1) // 2).view(np.int32)[:count]

    def _uniform(self, count: int) -> np.ndarray:
        return np.multiply(self._int32(count), _UNIT, dtype=np.float32)

    def positions(self, strata: Strata) -> Tensor:
        """Return the positions to screen, in increasing order."""
        tensors = len(strata.counts)
        bits = np.bitwise_and(
            self._int32(tensors + strata.host.shape[1]), 2**31 - 1, dtype=np.int64
        )
        positions = _positions(
            strata.host, bits[tensors:], bits[:tensors] * strata.host_sizes >> 31
        )
        positions.sort(kind="stable")  # a few sorted runs, which this merges in linear time
        return torch.from_numpy(positions)

    def langevin(self, count: int) -> Tensor:
        """Draw from 65,536 normal quantiles. A diffusion needs only the noise's first moments."""
        bits = self._source.random_raw((count + 3) // 4).view(np.uint16)[:count]
        return torch.from_numpy(_quantiles().take(bits, mode="wrap"))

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
        return _positions(strata.table, bits[tensors:], bits[:tensors] * strata.sizes >> 31)

    def normal(self, count: int) -> Tensor:
        return torch.randn(count, dtype=torch.float32, **self._where)

    langevin = normal

    def logistic(self, count: int) -> Tensor:
        return torch.rand(count, dtype=torch.float32, **self._where).logit_(1e-7)


Draws = HostDraws | DeviceDraws
