"""The products with a sparse matrix, in numba.

A *tile* is LANES rows of a batch, transposed, so that each weight costs one multiply-add of vectors
(Elsen et al. 2020; Nikdan et al. 2023). The inputs are taken a *band* at a time, so that they stay
in the cache while all outputs use them. The weights of one output in one band are a *run*.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from sparse_sgld._numba import compiled, jitable, jitable_with
from sparse_sgld._threads import in_parallel

from .costs import LANES
from .vectors import BLOCK, load, multiply_add, splat, store, total, transpose


class Matrix(NamedTuple):
    """The nonzero weights, by band and then by output."""

    outputs: int
    inputs: int
    band: int
    starts: ndarray  # uint32: where each run starts, and where the last one ends
    columns: ndarray  # uint16, within the band
    values: ndarray


class Rows(NamedTuple):
    """Where a batch lies in memory. A row has one piece, or for a convolution, several."""

    memory: ndarray
    starts: ndarray  # of each row. The last is repeated until the last tile is full.
    pieces: ndarray  # where each starts, within a row
    length: int  # of a piece
    lines: ndarray  # the first BLOCK multiples of LANES


@compiled
def index(
    positions: ndarray, weight: ndarray, is_transposed: bool, matrix: Matrix, places: ndarray
) -> bool:
    """Fill a matrix from some positions of a flat weight, and say whether they all lie in it.

    `places` gets the place of each position among the values. The starts are given as zeros.
    """
    outputs, inputs, band, starts, columns, values = matrix
    width = outputs if is_transposed else inputs
    per_line, per_band = 1 / width, 1 / band  # integer division is slower
    for position in positions:
        if not 0 <= position < len(weight):
            return False
    for k in range(len(positions)):
        line = np.int32((positions[k] + 0.5) * per_line)
        rest = positions[k] - line * width
        row, column = (rest, line) if is_transposed else (line, rest)
        places[k] = np.int32((column + 0.5) * per_band) * outputs + row
    for run in places:
        starts[run] += 1
    for run in range(1, len(starts)):
        starts[run] += starts[run - 1]
    for k in range(len(positions) - 1, -1, -1):  # which turns the runs' ends into their starts
        run, position = places[k], positions[k]
        starts[run] = places[k] = place = starts[run] - np.uint32(1)
        line = np.int32((position + 0.5) * per_line)
        column = line if is_transposed else position - line * width
        columns[place] = column - np.int32((column + 0.5) * per_band) * band
        values[place] = weight[np.uint32(position)]
    return True


@in_parallel
def row_by_row(
    _: int, job: int, given: tuple[Matrix, ndarray, ndarray, ndarray, int, ndarray]
) -> None:
    """Write a share of the outputs of W·x + b, for too few rows to fill a tile."""
    matrix, bias, x, y, jobs, finite = given
    starts, columns, values = matrix.starts, matrix.columns, matrix.values
    finite[job] = _is_finite(x, job, jobs)
    for row in range(len(y)):
        for output in range(*_share(matrix.outputs, job, jobs)):
            result = bias[output]
            for band in range((len(starts) - 1) // matrix.outputs):
                run, first = band * matrix.outputs + output, band * matrix.band
                some = slice(starts[run], starts[run + 1])
                result += _dot(values[some], columns[some], x[row * matrix.inputs + first :])
            y[row, output] = result


@in_parallel
def forward(
    thread: int, job: int, given: tuple[Matrix, ndarray, Rows, Rows, int, ndarray, ndarray]
) -> None:
    """Write W·x + b for a share of the tiles, and one of the `parts` of the outputs."""
    matrix, bias, x, y, parts, scratch, finite = given
    starts, columns, values = matrix.starts, matrix.columns, matrix.values
    packed = scratch[thread]
    sums, (low, high) = packed[matrix.band * LANES :], _share(matrix.outputs, job % parts, parts)
    finite[job] = _is_finite(x.memory, job, len(finite))
    for tile in range(*_share(len(x.starts) // LANES, job // parts, len(finite) // parts)):
        for band, first in enumerate(range(0, matrix.inputs, matrix.band)):
            _exchange(x, tile, first, min(first + matrix.band, matrix.inputs), packed, True)
            for output in range(low, high):
                run, at = band * matrix.outputs + output, (output - low) * LANES
                result = load(sums, at) if band else splat(bias[output])
                for i in range(starts[run], starts[run + 1]):
                    line = load(packed, np.int64(columns[i]) * LANES)
                    result = multiply_add(splat(values[i]), line, result)
                store(result, sums, at)
        _exchange(y, tile, low, high, sums, False)


@in_parallel
def backward(thread: int, job: int, given: tuple[Any, ...]) -> None:
    """For a share of the bands, add to both matrices' gradients, and write any `dx`."""
    active, screened, gradients, x, dy, dx, count, jobs, scratch = given
    of_x, zero = scratch[thread], x.memory.dtype.type(0)
    of_dx, of_dy = of_x[active.band * LANES :], of_x[2 * active.band * LANES :]
    for tile in range(len(x.starts) // LANES):
        _exchange(dy, tile, 0, active.outputs, of_dy, True)
        for band in range(*_share(-(-active.inputs // active.band), job, jobs)):
            first, end = band * active.band, min((band + 1) * active.band, active.inputs)
            _exchange(x, tile, first, end, of_x, True)
            for at in range(0, (end - first) * LANES, LANES):
                store(splat(zero), of_dx, at)
                of_x[at + min(count - tile * LANES, LANES) : at + LANES].fill(0)  # the repeats
            for output in range(active.outputs):
                run, line = band * active.outputs + output, load(of_dy, output * LANES)
                for i in range(active.starts[run], active.starts[run + 1]):
                    column = np.int64(active.columns[i]) * LANES
                    gradients[0][i] += total(line, load(of_x, column))
                    if len(dx.memory):
                        share = multiply_add(splat(active.values[i]), line, load(of_dx, column))
                        store(share, of_dx, column)
                for i in range(screened.starts[run], screened.starts[run + 1]):
                    column = np.int64(screened.columns[i]) * LANES
                    gradients[1][i] += total(line, load(of_x, column))
            if len(dx.memory):
                _exchange(dx, tile, first, end, of_dx, False)


@jitable
def _share(count: int, part: int, parts: int) -> tuple[int, int]:
    return count * part // parts, count * (part + 1) // parts


@jitable
def _is_finite(memory: ndarray, part: int, parts: int) -> bool:
    """Say so of one share. Only then is a product with a zero weight zero."""
    low, high = _share(len(memory), part, parts)
    some, result = memory[low:high], True
    for i in range(len(some)):
        result &= some[i] - some[i] == 0
    return result


@jitable
def _exchange(rows: Rows, tile: int, first: int, end: int, packed: ndarray, reads: bool) -> None:
    """Read the features from `first` to `end` of a tile into `packed`, or write them from it."""
    memory, lines = rows.memory, rows.lines
    for piece in range(first // rows.length, -(-end // rows.length)):
        low, high = max(first, piece * rows.length), min(end, (piece + 1) * rows.length)
        shift = rows.pieces[piece] - piece * rows.length
        for lane in range(0, LANES, BLOCK):
            starts = rows.starts[tile * LANES + lane :][:BLOCK]
            for feature in range(low, high, BLOCK) if high - low >= BLOCK else range(0):
                feature = min(feature, high - BLOCK)  # the last two squares may overlap
                at = (feature - first) * LANES + lane
                if reads:
                    transpose(memory, starts, shift + feature, packed, lines, at)
                else:
                    transpose(packed, lines, at, memory, starts, shift + feature)
            for feature in range(low, high) if high - low < BLOCK else range(0):
                at = (feature - first) * LANES + lane
                for i in range(BLOCK):
                    if reads:
                        packed[at + i] = memory[starts[i] + shift + feature]
                    else:
                        memory[starts[i] + shift + feature] = packed[at + i]


@jitable_with(fastmath=("contract",), forceinline=True)
def _dot(values: ndarray, columns: ndarray, x: ndarray) -> float:
    """Keep four sums. A vectorised loop would use gathers, which many processors run slowly."""
    a = b = c = d = values.dtype.type(0)
    whole = len(values) // 4
    for k in range(whole):
        i = np.uint32(4 * k)
        a += values[i] * x[columns[i]]
        b += values[i | 1] * x[columns[i | 1]]
        c += values[i | 2] * x[columns[i | 2]]
        d += values[i | 3] * x[columns[i | 3]]
    for k in range(4 * whole, len(values)):
        a += values[k] * x[columns[k]]
    return (a + b) + (c + d)
