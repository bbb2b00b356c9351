"""The sparse product in plain numba, to show what the vector intrinsics earn. One thread."""

from collections.abc import Callable

import numba
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

TILE, BLOCK, AT_ONCE = 128, 16, 8


@numba.njit(fastmath={"contract", "reassoc"})
def _product(starts: ndarray, at: ndarray, w: ndarray, x: ndarray, y: ndarray) -> None:
    packed, sums = np.empty((x.shape[1], TILE), x.dtype), np.empty((BLOCK, TILE), x.dtype)
    for first in range(0, len(x), TILE):
        rows = min(TILE, len(x) - first)
        for block in range(0, x.shape[1], BLOCK):
            for row in range(rows):
                for j in range(block, min(block + BLOCK, x.shape[1])):
                    packed[j, row] = x[first + row, j]
        for block in range(0, y.shape[1], BLOCK):
            count, sums[:] = min(BLOCK, y.shape[1] - block), 0
            for j in range(count):
                i, end = np.int64(starts[block + j]), np.int64(starts[block + j + 1])
                while i + AT_ONCE <= end:
                    v, c = w[i : i + AT_ONCE], at[i : i + AT_ONCE]
                    a0, a1, a2, a3 = packed[c[0]], packed[c[1]], packed[c[2]], packed[c[3]]
                    a4, a5, a6, a7 = packed[c[4]], packed[c[5]], packed[c[6]], packed[c[7]]
                    v0, v1, v2, v3, v4, v5, v6, v7 = v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7]
                    for r in range(TILE):
                        low = v0 * a0[r] + v1 * a1[r] + v2 * a2[r] + v3 * a3[r]
                        sums[j, r] += low + v4 * a4[r] + v5 * a5[r] + v6 * a6[r] + v7 * a7[r]
                    i += AT_ONCE
                for k in range(i, end):
                    line, weight = packed[at[k]], w[k]
                    for r in range(TILE):
                        sums[j, r] += weight * line[r]
            for row in range(rows):
                for j in range(count):
                    y[first + row, block + j] = sums[j, row]


def in_plain_numba(layer: nn.Linear) -> Callable[[Tensor], Tensor]:
    matrix = layer.weight.to_sparse_csr()
    indices = [x.numpy().astype(np.uint32) for x in (matrix.crow_indices(), matrix.col_indices())]

    def forward(x: Tensor) -> Tensor:
        y = torch.empty(len(x), layer.out_features)
        _product(*indices, matrix.values().numpy(), x.numpy(), y.numpy())
        return y.add_(layer.bias)

    return forward
