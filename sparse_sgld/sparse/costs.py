"""Whether a sparse product is faster than a dense one.

Formulas decide, and not a timer, so that a resumed run stays the same bit for bit. The unit of cost
is one weight of a dense layer on one row. The constants are rough, and err on the side of dense.
"""

import functools
from typing import NamedTuple

LANES = 64  # rows of a batch that are computed together
READING, PACKING = 14, 10  # a dense weight, once for each call; the second from four rows
CALL = 4_000_000
WEIGHT, TRANSPOSED, RUN = 3, 25, 12  # in a tile: a weight, an input or an output, a run
LONE_CALL, LONE_WEIGHT = 2_500_000, 45  # row by row
TRAINING_CALL, INDEXING = 20_000_000, 500


class Size(NamedTuple):
    outputs: int
    inputs: int
    nonzeros: int

    @property
    def band(self) -> int:
        """The inputs that are taken at a time: few, for the cache, but enough for long runs."""
        wanted = min(max(24 * self.outputs * self.inputs // max(self.nonzeros, 1), 256), 1024)
        bands = -(-self.inputs // wanted)
        return 16 * -(-self.inputs // (16 * bands))

    def dense(self, rows: int) -> int:
        return (READING + PACKING * (rows > 3) + rows) * self.outputs * self.inputs

    def in_tiles(self, rows: int) -> int:
        runs = self.outputs * -(-self.inputs // self.band)
        each = WEIGHT * self.nonzeros + TRANSPOSED * (self.inputs + self.outputs) + RUN * runs
        return CALL + LANES * -(-rows // LANES) * each

    def row_by_row(self, rows: int) -> int:
        return LONE_CALL + rows * LONE_WEIGHT * (self.nonzeros + 16 * self.outputs)

    def is_faster_in_training(self, screened: int, rows: int, goes_back: bool = True) -> bool:
        """Compare a forward pass, and perhaps a backward one. The matrix is indexed anew."""
        if 3 * self.dense(rows) < TRAINING_CALL:  # as in every step of a small model
            return False
        sparse = TRAINING_CALL + INDEXING * (self.nonzeros + screened) + self.in_tiles(rows)
        if not goes_back:
            return sparse < self.dense(rows)
        sparse += 3 * self._replace(nonzeros=self.nonzeros + screened // 2).in_tiles(rows)
        return sparse < 3 * self.dense(rows)


@functools.lru_cache(1024)
def fastest(size: Size, rows: int) -> str:
    """Return "dense", "in tiles" or "row by row", for a linear layer."""
    ways = {"dense": size.dense, "in tiles": size.in_tiles, "row by row": size.row_by_row}
    return min(ways, key=lambda way: ways[way](rows)) if rows else "dense"
