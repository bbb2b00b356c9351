"""Each tensor's state on the CPU, as one block of memory that the passes find by its address."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from . import passes
from .arrays import FIELDS, State, block_size, state_in
from .passes import BLOCK, HELD, NEW_BLOCK

PIECE = 2**18


class States:
    """`places` says where each state is. A pass changes it, so Ctrl-C cannot leave it stale."""

    def __init__(self, count: int, dtype: np.dtype) -> None:
        self.places = np.zeros((count, passes.COLUMNS), np.int64)
        self._like = np.zeros(0, dtype)
        self._blocks: dict[int, ndarray] = {}  # by address

    def __getitem__(self, row: int) -> State:
        """Return views of a tensor's state."""
        address, slots, listed, held = self.places[row, : HELD + 1].tolist()
        return state_in(self._blocks[address], slots, bool(listed), held, self._like)

    def put(self, row: int, age: ndarray, positions: ndarray | None, **fields: ndarray) -> None:
        """Copy in a new state. It is listed if it has positions."""
        shape = len(age), positions is not None, sum(1 << FIELDS.index(name) for name in fields)
        address = self._allocate(*shape)
        new: Any = state_in(self._blocks[address], *shape, self._like)
        new.age[:], new.positions[:] = age, () if positions is None else positions
        for name, values in fields.items():
            getattr(new, name)[:] = values
        self.places[row, : HELD + 1] = address, *shape
        self.free_old_blocks()

    def make_listed(self, row: int, active: int, fields: set[str]) -> None:
        """Keep the state of the active weights alone. Small pieces need no further memory."""
        old, shape, end = self[row], (active, True, int(self.places[row, HELD])), 0
        address = self._allocate(*shape)
        new: Any = state_in(self._blocks[address], *shape, self._like)
        for first in range(0, len(old.age), PIECE):
            slots = first + np.flatnonzero(old.age[first : first + PIECE] != 0)
            own = slice(end, end := end + len(slots))
            new.positions[own] = slots
            for name in ("age", *fields):
                getattr(new, name)[own] = getattr(old, name).take(slots)
        self.places[row, : HELD + 1] = address, *shape
        self.free_old_blocks()

    def prepare(self, row: int, slots: int, held: int) -> None:
        """Give a listed tensor the block to which `passes.apply_changes` moves it."""
        self.places[row, NEW_BLOCK] = self._allocate(slots, True, held)

    def _allocate(self, slots: int, listed: bool, held: int) -> int:
        block = np.empty(block_size(slots, listed, held, self._like), np.uint8)
        self._blocks[address := block.ctypes.data] = block
        return address

    def snapshot(self) -> Callable[[], None]:
        """Return a function that puts back the states' values. They must not have moved."""
        saved = [(block, block.copy()) for block in self._blocks.values()]

        def restore() -> None:
            for block, values in saved:
                block[:] = values

        return restore

    def free_old_blocks(self) -> None:
        for address in self._blocks.keys() - self.places[:, BLOCK].tolist():
            del self._blocks[address]


def fields_of(state: Any, names: set[str]) -> dict[str, ndarray]:
    return {name: getattr(state, name) for name in names}
