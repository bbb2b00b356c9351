"""The sparse matrix that best gives a layer's dense outputs, after ALPS (Meng et al. 2024)."""

import torch
import torch.nn.functional as F
from torch import Tensor

WIDEST = 3072  # inputs that are solved together. A wider layer is cut into blocks.
DAMPING = 0.01  # pulls towards the dense weights, over the inputs' median variance
PENALTIES, ROUNDS, REFINEMENTS = (0.05, 0.11, 0.25, 0.55, 1.2, 2.7), 5, 12
ENOUGH_TO_RANK = 2**16  # weights, from which a threshold is estimated


class Regression:
    """The moments of one layer's inputs and wanted outputs, as [blocks, …].

    Each group of a convolution is a block too. A block has to give what its dense weights gave.
    """

    def __init__(self, matrix: Tensor, groups: int) -> None:
        """`matrix` is [outputs, inputs of a group]."""
        self._shape, self._groups = matrix.shape, groups
        self._cuts = -(-matrix.shape[1] // WIDEST)
        self._width = -(-matrix.shape[1] // self._cuts)
        wide = torch.promote_types(matrix.dtype, torch.float32)
        self._dense = self._in_blocks(matrix.to(wide).unflatten(0, (groups, -1)))
        self._squares = self._dense.new_zeros(len(self._dense), self._width + 1, self._width + 1)
        self._products = F.pad(torch.zeros_like(self._dense), (0, 1))
        self._origin: Tensor | None = None  # near the inputs' mean, which would drown the rest

    def _in_blocks(self, x: Tensor) -> Tensor:
        """Turn [groups, rows, inputs] into [blocks, rows, width]."""
        x = F.pad(x, (0, self._cuts * self._width - x.shape[2]))
        return x.unflatten(2, (self._cuts, -1)).transpose(1, 2).flatten(0, 1)

    def add(self, inputs: Tensor, dense_inputs: Tensor, weights: Tensor) -> None:
        """Take [positions, inputs] of the pruned network and of the dense, and their weights."""
        if not len(weights):
            return
        x, dense = (
            self._in_blocks(own.to(self._dense).unflatten(1, (self._groups, -1)).transpose(0, 1))
            for own in (inputs, dense_inputs)
        )
        self._origin = x.mean(1, keepdim=True) if self._origin is None else self._origin
        root = weights.to(x).sqrt()[:, None]
        x = F.pad(x - self._origin, (0, 1), value=1.0).mul_(root)
        self._squares.baddbmm_(x.mT, x)
        self._products.baddbmm_(self._dense @ ((dense - self._origin) * root).mT, x)

    def solve(self, count: int, importance: Tensor, has_bias: bool) -> tuple[Tensor, Tensor]:
        """Return a matrix of `count` weights, and what to add to the bias.

        `importance` is that of each output's squared error.
        """
        mass, dense = self._squares[:, -1:, -1:].clamp(min=1e-30), self._dense
        origin = torch.zeros_like(dense[:, :1]) if self._origin is None else self._origin
        squares, products = self._squares / mass, self._products / mass
        mean, wanted = squares[:, -1:, :-1], products[..., -1:]
        gram, target = squares[:, :-1, :-1] - mean.mT * mean, products[..., :-1] - wanted * mean
        mean, wanted = mean + origin, wanted + dense @ origin.mT
        variances = gram.diagonal(0, 1, 2)
        usual = variances.where(variances > 0, torch.nan).nanmedian().nan_to_num(1)
        damping = DAMPING * usual + 1e-5 * (variances + mean[:, 0] ** 2)
        if not has_bias:
            gram, target = gram + mean.mT * mean, target + wanted * mean
        gram.diagonal(0, 1, 2).add_(damping)
        scale = gram.diagonal(0, 1, 2).rsqrt()[:, None]
        gram, target = gram.mul_(scale).mul_(scale.mT), (target + damping[:, None] * dense) * scale
        rows = importance.to(dense).view(self._groups, -1, 1).repeat_interleave(self._cuts, 0)
        solved = _sparse_solution(gram, target, dense / scale, rows.sqrt(), count) * scale
        shift = (wanted - solved @ mean.mT).view(self._groups, self._cuts, -1).sum(1).flatten()
        joined = solved.unflatten(0, (self._groups, -1)).transpose(1, 2).flatten(2).flatten(0, 1)
        return joined[:, : self._shape[1]], shift


def _sparse_solution(
    gram: Tensor, target: Tensor, start: Tensor, rows: Tensor, count: int
) -> Tensor:
    """Minimise ½·w·gram·w − target·w for each row, by ADMM and then on the kept weights."""
    sparse, dual, free = start, torch.zeros_like(start), start
    same = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    step = start.numel() // ENOUGH_TO_RANK // 2 * 2 + 1
    for penalty in PENALTIES if 0 < count < start.numel() else ():
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(gram + penalty * same).L)
        for _ in range(ROUNDS):
            solved = (target - dual + penalty * sparse) @ inverse
            sizes = (free := solved + dual / penalty).abs().mul_(rows)
            some = sizes.flatten()[::step]
            least = some.kthvalue(max(round(len(some) * (1 - count / sizes.numel())), 1)).values
            sparse = free * (sizes > least)
            dual = penalty * (free - sparse)
    mask = largest(free.abs() * rows, count)
    return _refined(gram, target, free * mask, mask)


def _refined(gram: Tensor, target: Tensor, weights: Tensor, mask: Tensor) -> Tensor:
    """Take steps of conjugate gradients, for each row on its own."""
    direction = residual = (target - weights @ gram) * mask
    size = residual.square().sum(2, keepdim=True)
    for _ in range(REFINEMENTS):
        change = (direction @ gram) * mask
        length = size / (direction * change).sum(2, keepdim=True).clamp(min=1e-30)
        weights, residual = weights + length * direction, residual - length * change
        before, size = size, residual.square().sum(2, keepdim=True)
        direction = residual + size / before.clamp(min=1e-30) * direction
    return weights


def largest(values: Tensor, count: int) -> Tensor:
    """Return a mask of so many of the largest values."""
    flat = values.flatten()
    chosen = flat.topk(min(count, len(flat)), sorted=False).indices
    return torch.zeros_like(flat, dtype=torch.bool).index_fill_(0, chosen, True).view(values.shape)
