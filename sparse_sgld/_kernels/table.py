"""What a back end is told about its tensors and about a step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparse_sgld._rules.draws import FRACTION

# The places in `Backend.counters`. The passes add to the first three, and `narrow` sets the rest.
NONFINITE = 0  # above 0, a gradient is not finite and the step changes nothing
IDLE = 1  # active weights in sparse tensors that have no gradient
UNSCREENED = 2  # active weights in the other sparse tensors that are not screened
THRESHOLD = 3  # sort keys above this are kept,
TIES_KEPT = 4  # and this many of those equal to it
COUNTERS = 5

# What the pass `score` does.
MOVE = 0  # move the active weights, and score the screened ones
HOLD_OUT = 1  # move the active weights, and set the screened ones to zero
TRIM = 2  # move nothing, and score the active weights by magnitude

BINS = 2**16  # the threshold is found by radix selection, with half of a key's bits in each round

NATIVE, BFLOAT16, FLOAT16 = 0, 1, 2  # how weights are stored; NATIVE ones have the state's dtype
FORMATS = {torch.bfloat16: BFLOAT16, torch.float16: FLOAT16}


class Round(NamedTuple):
    """What all tensors share in one round of passes."""

    mode: int
    key: tuple[int, int]  # of the step's random numbers
    budget: tuple[int, int, int] | None  # the first arguments of `screening.room`
    is_alone: bool = False  # whether no other back end or rank shares that budget


class Options(NamedTuple):
    """A tensor's settings, as the rules take them. Flags are 0 or 1."""

    lr: float
    momentum: float
    noise_variance: float
    shrinkage: float
    preconditioned: float
    uses_relevance: float
    spike_deviation: float
    curvature: float
    num_data: float
    boost: float
    penalty: float
    gradient_limit: float  # the largest gradient that cannot overflow the update
    moment_rate: float
    log_moment_decay: float
    epsilon: float
    noise_limit: float
    lookahead: float
    decay: float
    row_length: float = 0  # of a matrix whose rows have anchors


class Layout(NamedTuple):
    """A tensor's strides, as those of three dimensions. All are 0 if it is row-major."""

    middle: int = 0
    inner: int = 0
    outer_stride: int = 0
    middle_stride: int = 0
    inner_stride: int = 0


ROW_MAJOR = Layout()
COLUMNS = (
    "number",  # among the sampler's tensors
    "offset",  # the position in the whole tensor at which this rank's shard starts
    "length",  # of the shard
    "sparse",
    "format",
    "first_tile",
    "moving",  # whether it has a gradient
    "screened",  # J
    "screened_width",  # of a stratum, in fixed point
    "probes",  # how many weights estimate its mean rms gradient
    "probes_width",
    "first_key",
    "keys_per_tile",
    *Layout._fields,
)
ROW = np.dtype((np.record, [(name, np.int64) for name in COLUMNS]), align=True)


def layout_of(tensor: Tensor) -> Layout | None:
    """Return None if three dimensions are too few. They are enough for `channels_last`."""
    if tensor.is_contiguous():
        return ROW_MAJOR
    axes: list[tuple[int, int]] = []
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        if axes and axes[-1][1] == size * stride:
            axes[-1] = axes[-1][0] * size, stride
        elif size > 1:
            axes.append((size, stride))
    if len(axes) > 3:
        return None
    outer, middle, inner = [(1, 0)] * (3 - len(axes)) + axes
    return Layout(middle[0], inner[0], outer[1], middle[1], inner[1])


def stratum_width(size: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the width, in fixed point, of `count` strata that cover `size` weights."""
    return -(-(size.astype(np.int64) << FRACTION) // np.maximum(count, 1))


class Table:
    """A row of integers and a row of `Options` for each tensor. Tensors are cut into tiles.

    Every integer is an int64 by name, since NumPy 1 on Windows would choose int32 and overflow.
    """

    def __init__(self, sizes: Sequence[int], lengths: Sequence[int], tile: int, dtype: str) -> None:
        self.integers = np.zeros((len(sizes), len(COLUMNS)), np.int64)
        self.floats = np.zeros((len(sizes), len(Options._fields)), dtype)
        # The same two, with their columns by name.
        self.rows = self.integers.view(ROW)[:, 0]
        named = np.dtype((np.record, [(name, dtype) for name in Options._fields]), align=True)
        self.options = self.floats.view(named)[:, 0]
        self.sizes, self.tile = np.array(sizes, np.int64), tile
        self.rows["length"] = lengths
        self.tiles = -(-self.rows["length"] // tile)
        self.rows["first_tile"] = self.tiles.cumsum() - self.tiles
        self.owner = np.repeat(np.arange(len(sizes), dtype=np.int64), self.tiles)  # of each tile
        self.keys = 0  # the room that the sort keys of all tensors need
        self._screened = b""

    def enter(self, layouts: list[Layout], moving: list[bool]) -> None:
        self.integers[:, -len(ROW_MAJOR) :], self.rows["moving"] = layouts, moving

    def choose(self, name: str, counts: np.ndarray) -> None:
        """Set how many weights of each tensor are "screened", or are "probes"."""
        self.rows[name] = counts
        self.rows[f"{name}_width"] = stratum_width(self.sizes, self.rows[name])

    def screen(self, counts: np.ndarray) -> None:
        """Choose the screened weights, and give each tile room for the sort keys of its own."""
        if counts.tobytes() == self._screened:
            return
        self._screened, rows = counts.tobytes(), self.rows
        self.choose("screened", counts)
        span = np.minimum(rows["length"], self.tile) << FRACTION
        rows["keys_per_tile"] = (span // rows["screened_width"] + 2) * (rows["screened"] > 0)
        keys = rows["keys_per_tile"] * self.tiles
        rows["first_key"], self.keys = keys.cumsum() - keys, int(keys.sum())
