"""All that kernels are told about a step, in one block of memory: one copy takes it to a device."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparse_sgld._rules.draws import FRACTION
from sparse_sgld._rules.screening import EVEN

# The ledger. The kernels add to its first three places, and `narrow` sets the next two.
FAULTS = 0  # above 0, a gradient is unfit and the step changes nothing
RESTING = 1  # active weights in sparse tensors that have no gradient
UNSCREENED = 2  # active weights in the other sparse tensors that are not screened
CUT = 3  # keys above this are kept,
WANTED = 4  # and this many of those equal to it
MODE, KEY, TWEAK, BUDGETED = 5, 6, 7, 8
ALLOWED, FINAL, SHARE = 9, 10, 11  # the terms of the budget
LEDGER = 12

# What the pass `score` does. PREVIEW puts the moved weights into the model with the screened ones
# at zero, and leaves the state alone. TRIM moves nothing, and scores active weights by magnitude.
MOVE, PREVIEW, TRIM = 0, 1, 2

BINS = 2**16  # the cut is found in two rounds, half of a key's bits in each

NATIVE, BFLOAT16, FLOAT16 = 0, 1, 2  # NATIVE weights have the state's dtype
KINDS = {torch.bfloat16: BFLOAT16, torch.float16: FLOAT16}


class Options(NamedTuple):
    """A tensor's settings, as the rules take them. Flags are 0 or 1."""

    lr: float
    momentum: float
    heat: float
    shrinkage: float
    preconditioned: float
    relevant: float
    spike_deviation: float
    curvature: float
    num_data: float
    boost: float
    price: float
    limit: float  # the largest gradient that cannot overflow the update


WHOLES = (
    "number",  # among the sampler's tensors
    "offset",  # the position in the whole tensor at which this rank's shard starts
    "length",  # of the shard
    "sparse",
    "kind",
    "first_tile",
    "moving",  # whether it has a gradient
    "screened",  # J
    "screened_stretch",  # the length of a stretch, in fixed point
    "probes",
    "probes_stretch",
    "first_key",
    "keys_per_tile",
    "weights",  # addresses, like the next two
    "gradient",
    "screen_gradient",  # what the scores use; 0 stands for zeros
    "middle",  # with `inner` and the strides, a `Layout`
    "inner",
    "outer_stride",
    "middle_stride",
    "inner_stride",
)
# The last two are for the kernels: the sum of the probed rms gradients, and their number.
REALS = (*Options._fields, "probed_sum", "probed")
COLUMNS = len(WHOLES) + len(REALS)
ROW = np.dtype([(name, "i8") for name in WHOLES] + [(name, "f8") for name in REALS], align=True)

Layout = tuple[int, int, int, int, int]
ROW_MAJOR: Layout = (0, 0, 0, 0, 0)


def layout_of(tensor: Tensor) -> Layout | None:
    """Describe a tensor as having three dimensions, which `channels_last` allows, or give None."""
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
    return middle[0], inner[0], outer[1], middle[1], inner[1]


class Table:
    """The ledger, and a row for each tensor. Tensors are cut into tiles of `tile` weights."""

    def __init__(self, sizes: Sequence[int], lengths: Sequence[int], tile: int) -> None:
        self.words = np.zeros(LEDGER + len(sizes) * COLUMNS, np.int64)
        self.ledger, self.rows = self.words[:LEDGER], self.words[LEDGER:].view(ROW)
        self.wholes, reals = np.split(self.words[LEDGER:].reshape(len(sizes), -1), [len(WHOLES)], 1)
        self.reals = reals.view(np.float64)
        self._sizes, self._tile = np.array(sizes), tile
        self.tiles = -(-np.array(lengths) // tile)
        self.owner = np.repeat(np.arange(len(sizes)), self.tiles)  # the row of each tile
        self.rows["length"], self.rows["first_tile"] = lengths, self.tiles.cumsum() - self.tiles
        self.keys = 0
        self._screened: Sequence[int] = ()

    def begin(self, mode: int, key: tuple[int, int], terms: tuple[int, int, int] | None) -> None:
        """Write a round's first ledger. Without a budget's `terms`, its cut is known."""
        budget = (False, 0, 0, 0) if terms is None else (True, *terms)
        self.ledger[:] = 0, 0, 0, EVEN, 0, mode, *key, *budget

    def choose(self, name: str, counts: Sequence[int]) -> None:
        """Set how many weights of each tensor are "screened", or are "probes"."""
        self.rows[name] = counts
        self.rows[f"{name}_stretch"] = -(-(self._sizes << FRACTION) // np.maximum(counts, 1))

    def screen(self, counts: Sequence[int]) -> None:
        """Choose the screened weights, and give each tile room for the keys of its own."""
        if counts == self._screened:
            return
        self._screened, rows = counts, self.rows
        self.choose("screened", counts)
        span = np.minimum(rows["length"], self._tile) << FRACTION
        rows["keys_per_tile"] = (span // rows["screened_stretch"] + 2) * (rows["screened"] > 0)
        keys = rows["keys_per_tile"] * self.tiles
        rows["first_key"], self.keys = keys.cumsum() - keys, int(keys.sum())
