"""Products with a matrix of which only some positions matter, through torch's sparse kernels."""

import itertools
import warnings

import numpy as np
import torch
from torch import Tensor, nn

# Rough costs on a CPU, in weights of a dense layer: of one sparse weight, and of a sparse call.
WEIGHT_COST = 14
CALL_COST = {"training": 150_000, "inference": 20_000}


def pays(use: str, count: int, size: int) -> bool:
    """Say whether computing on `count` of a matrix's `size` weights is faster than on all."""
    return CALL_COST[use] + WEIGHT_COST * count < size


def product(starts: Tensor, indices: Tensor, values: Tensor, columns: Tensor) -> Tensor:
    """Return a CSR matrix times the contiguous `columns`."""
    # A weighted bag of embeddings is this very product, and torch's fastest kernel for it.
    return torch.nn.functional.embedding_bag(
        indices, columns, starts, mode="sum", per_sample_weights=values, include_last_offset=True
    )


_ELEMENTWISE = (nn.ReLU, nn.LeakyReLU, nn.GELU, nn.SiLU, nn.Tanh, nn.Sigmoid, nn.Identity)


def feeding_linear(model: nn.Module) -> set[nn.Module]:
    """Return the layers whose output surely goes, entry by entry, into an `nn.Linear`.

    The kernels want the batch innermost. Such a layer can leave its output that way, where any
    other must copy it to torch's usual layout, on which a `view` may rely.
    """
    safe, unsafe = set[nn.Module](), set[nn.Module]()
    for parent in model.modules():
        if type(parent) is not nn.Sequential:
            unsafe.update(parent.children())
            continue
        layers = [layer for layer in parent if type(layer) not in _ELEMENTWISE]
        for layer, following in itertools.zip_longest(layers, layers[1:]):
            (safe if type(following) is nn.Linear else unsafe).add(layer)
    return safe - unsafe


class Pattern:
    """Increasing row-major positions in a CPU matrix."""

    def __init__(self, index: Tensor, shape: tuple[int, int]) -> None:
        self.index, self.shape = index, shape
        columns = index.numpy().astype(np.int32)
        rows = columns // shape[1]  # which NumPy vectorises, unlike a remainder
        columns -= rows * shape[1]
        self._columns = torch.from_numpy(columns)
        self._starts = torch._convert_indices_from_coo_to_csr(
            torch.from_numpy(rows), shape[0], out_int32=True
        )

    def times(self, values: Tensor, columns: Tensor) -> Tensor:
        """Return this matrix, holding `values`, times `columns`."""
        return product(self._starts, self._columns, values, columns)

    def transposed_times(self, values: Tensor, columns: Tensor) -> Tensor:
        from scipy.sparse import csr_array  # its counting sort is ten times as fast as torch's

        parts = values.numpy(), self._columns.numpy(), self._starts.numpy()
        by_column = csr_array(parts, shape=self.shape).tocsc()
        starts, rows = _int32(by_column.indptr), _int32(by_column.indices)
        return product(starts, rows, torch.from_numpy(by_column.data), columns)

    def sample(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the entries of `left @ right.T` at these positions; both are contiguous."""
        values = torch.from_numpy(np.zeros(len(self.index), left.detach().numpy().dtype))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            result = torch.sparse_csr_tensor(
                self._starts, self._columns, values, self.shape, check_invariants=False
            )
        return torch.sparse.sampled_addmm(result, left, right.t(), out=result).values()


def _int32(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array.astype(np.int32, copy=False))
