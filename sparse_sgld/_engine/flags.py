"""A set of positions as bits, in which a look-up needs no search."""

import numpy as np
from numpy import ndarray


class Flags:
    """One bit for each position, all off at first."""

    def __init__(self, size: int) -> None:
        self._bytes = np.zeros((size + 7) // 8, np.uint8)

    def at(self, positions: ndarray) -> ndarray:
        bits = self._bytes.take(positions >> 3, mode="clip")
        bits &= _bit(positions)
        return bits != 0

    def flip(self, positions: ndarray) -> None:
        np.bitwise_xor.at(self._bytes, positions >> 3, _bit(positions))


def _bit(positions: ndarray) -> ndarray:
    return 1 << (positions.astype(np.uint8) & 7)
