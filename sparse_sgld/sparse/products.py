"""Products with a sparse matrix, on tensors: this checks what the loops rely on, and runs them."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from . import loops
from .costs import LANES
from .loops import Matrix, Rows
from .vectors import BLOCK

MOST_OUTPUTS = 2048  # of one job, whose sums then take half a megabyte of cache
JOBS_PER_THREAD = 8  # enough for the threads to finish together
WIDEST_BAND = 2**16
WEIGHTS_PER_THREAD = 2**14  # row by row, waking a thread for fewer is a loss
_LINES = np.arange(BLOCK, dtype=np.int64) * LANES


def _flat(tensor: Tensor) -> ndarray:
    if tensor.requires_grad or tensor.is_neg() or not tensor.is_contiguous():
        tensor = tensor.detach().resolve_neg().contiguous()
    return tensor.numpy().ravel()


def matrix_of(
    weight: Tensor, positions: Tensor, band: int, is_transposed: bool = False
) -> tuple[Matrix, ndarray]:
    """Return some weights of [outputs, inputs] or its transpose, and each one's place there."""
    outputs, inputs = reversed(weight.shape) if is_transposed else weight.shape
    band, memory = min(band, WIDEST_BAND), _flat(weight)
    starts = np.zeros(-(-inputs // band) * outputs + 1, np.uint32)
    columns, values, places = (np.empty(len(positions), x) for x in ("u2", memory.dtype, "u4"))
    matrix = Matrix(outputs, inputs, band, starts, columns, values)
    if not loops.index(_flat(positions), memory, is_transposed, matrix, places):
        raise ValueError("the sparse kernels need positions within the weight")
    return matrix, places


@functools.lru_cache(128)
def _layout(
    shape: Sequence[int], kernel: Sequence[int], stride: Sequence[int], dilation: Sequence[int]
) -> tuple[tuple[int, ...], ndarray, ndarray, int]:
    """Return the places of the windows in [batch, …, channels], and the layout of them as rows."""
    steps = np.cumprod([1, *shape[:0:-1]], dtype=np.int64)[::-1]
    starts, pieces, length = np.arange(shape[0]) * steps[0], np.zeros(1, np.int64), shape[-1]
    for size, step, taps, skip, gap in zip(
        shape[1:-1], steps[1:-1], kernel, stride, dilation, strict=True
    ):
        starts = np.add.outer(starts, np.arange(0, size - gap * (taps - 1), skip) * step)
        pieces = np.add.outer(pieces, np.arange(taps) * gap * step)
    if kernel and dilation[-1] == 1:  # then a line of the window is one piece
        pieces, length = pieces[..., 0], length * kernel[-1]
    whole = np.pad(starts.ravel(), (0, -starts.size % LANES), "edge")
    return starts.shape, whole, pieces.flatten(), length


def _rows(x: Tensor) -> Rows:
    return Rows(_flat(x), *_layout(x.shape, (), (), ())[1:], _LINES)


def _bias(matrix: Matrix, bias: Tensor | None) -> ndarray:
    if bias is None:
        return np.zeros(matrix.outputs, matrix.values.dtype)
    flat = _flat(bias)
    return flat if len(flat) == matrix.outputs else _flat(bias.expand(matrix.outputs))


def _require_inputs(matrix: Matrix, inputs: int) -> None:
    if inputs != matrix.inputs:
        raise ValueError(f"the sparse kernels need {matrix.inputs} inputs, got {inputs}")


def _scratch(like: Tensor, threads: int, features: int) -> ndarray:
    """torch aligns its memory to the lines of the cache, and NumPy does not."""
    return like.new_empty(threads, features * LANES).numpy()


def row_by_row(matrix: Matrix, bias: Tensor | None, x: Tensor) -> tuple[Tensor, bool]:
    """Return W·x + b for a few rows, [rows, inputs], and whether x is finite."""
    rows, inputs = x.shape
    _require_inputs(matrix, inputs)
    threads = min(torch.get_num_threads(), rows * len(matrix.values) // WEIGHTS_PER_THREAD + 1)
    y, finite = np.empty((rows, matrix.outputs), matrix.values.dtype), np.empty(threads, bool)
    loops.row_by_row(threads, threads, matrix, _bias(matrix, bias), _flat(x), y, threads, finite)
    return torch.from_numpy(y), all(finite.tolist())


def in_tiles(
    matrix: Matrix,
    bias: Tensor | None,
    x: Tensor,
    kernel: Sequence[int] = (),
    stride: Sequence[int] = (),
    dilation: Sequence[int] = (),
) -> tuple[Tensor, bool]:
    """Do the same for many rows, or for each window of [batch, …, channels].

    The result does not depend on the number of threads.
    """
    places, starts, pieces, length = _layout(x.shape, kernel, stride, dilation)
    _require_inputs(matrix, len(pieces) * length)
    y = x.new_empty(*places, matrix.outputs)
    outputs = _layout((math.prod(places), matrix.outputs), (), (), ())[1:]
    rows = Rows(_flat(x), starts, pieces, length, _LINES), Rows(_flat(y), *outputs, _LINES)
    threads, tiles = torch.get_num_threads(), len(starts) // LANES
    parts = -(-matrix.outputs // MOST_OUTPUTS)
    if tiles < 3 * threads and tiles * parts % threads:  # the threads then share each tile
        parts *= threads
    finite = np.empty(min(tiles, JOBS_PER_THREAD * threads) * parts, bool)
    scratch = _scratch(x, threads, matrix.band + -(-matrix.outputs // parts))
    loops.forward(len(finite), threads, matrix, _bias(matrix, bias), *rows, parts, scratch, finite)
    return y, all(finite.tolist())


def backward(
    active: Matrix, screened: Matrix, x: Tensor, dy: Tensor, wants_dx: bool
) -> tuple[Tensor | None, tuple[ndarray, ndarray]]:
    """Return the gradients of x and of the matrices' values. The screened ones count as zeros."""
    dx, of_x = x.new_empty(x.shape) if wants_dx else None, _rows(x)
    gradients = np.zeros_like(active.values), np.zeros_like(screened.values)
    rows = of_x, _rows(dy), of_x._replace(memory=of_x.memory[:0] if dx is None else _flat(dx))
    threads = min(torch.get_num_threads(), -(-active.inputs // active.band))
    scratch = _scratch(x, threads, 2 * active.band + active.outputs)
    loops.backward(threads, threads, active, screened, gradients, *rows, len(x), threads, scratch)
    return dx, gradients
