"""Products with a matrix of which only some positions matter, through torch's CSR kernels."""

import warnings
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


# Measured on a CPU: a weight costs the sparse kernels about 14 times what it costs the dense
# ones, and a call costs as much as 150,000 dense weights.
WEIGHT_COST, CALL_COST = 14, 150_000


def pays(count: int, size: int) -> bool:
    """Say whether computing on `count` of a matrix's `size` weights is faster than on all."""
    return CALL_COST + WEIGHT_COST * count < size


def product(starts: Tensor, indices: Tensor, values: Tensor, columns: Tensor) -> Tensor:
    """Return a CSR matrix times the contiguous `columns`."""
    # A weighted bag of embeddings is this very product, and torch's fastest kernel for it.
    return torch.nn.functional.embedding_bag(
        indices, columns, starts, mode="sum", per_sample_weights=values, include_last_offset=True
    )


def csr(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(starts, columns, values, shape, check_invariants=False)


class Pattern:
    """Increasing row-major positions in a CPU matrix."""

    def __init__(self, index: Tensor, shape: tuple[int, int]) -> None:
        self.index, self.shape = index, shape
        firsts = np.arange(shape[0] + 1) * shape[1]
        starts = index.numpy().searchsorted(firsts)
        self._lengths = np.diff(starts)
        columns = index.numpy() - firsts[:-1].repeat(self._lengths)
        self._starts, self._columns = _int32(starts), _int32(columns)

    def times(self, values: Tensor, columns: Tensor) -> Tensor:
        """Return this matrix, holding `values`, times `columns`."""
        return product(self._starts, self._columns, values, columns)

    def transposed_times(self, values: Tensor, columns: Tensor) -> Tensor:
        starts, rows, order = self._by_column
        return product(starts, rows, values.index_select(0, order), columns)

    @cached_property
    def _by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        height, width = self.shape
        columns = self._columns.numpy()
        # For 16-bit keys NumPy's stable sort is a radix sort, in linear time.
        order = columns.astype(np.min_scalar_type(width)).argsort(kind="stable")
        starts = np.concatenate([[0], np.bincount(columns, minlength=width).cumsum()])
        rows = np.arange(height, dtype=np.int32).repeat(self._lengths).take(order)
        return _int32(starts), _int32(rows), torch.from_numpy(order)

    def sample(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the entries of `left @ right.T` at these positions."""
        zeros = csr(self._starts, self._columns, left.new_zeros(len(self.index)), self.shape)
        return torch.sparse.sampled_addmm(zeros, left, right.t(), beta=0).values()


def _int32(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array.astype(np.int32, copy=False))
