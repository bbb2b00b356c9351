"""Score tests, which say what inactive columns the residuals point to."""

import torch
from torch import Tensor

MOST_PAIRED = 1000  # columns among which all products are tested
DIRECTIONS = 6  # of a gradient that has more


def rankings(x: Tensor, at_output: Tensor, at_layer: Tensor, noise: Tensor) -> list[Tensor]:
    """Return four scores for each column, from each row's gradients at two places in the network.

    They are for a main effect, a product with what the network reads, a square, and a product with
    any other column. With Gumbel `noise` [4, p], the top ones are draws by likelihood ratio.
    """
    residuals, x = _directions(at_output), x - x.mean(0)
    squares = x.square()
    squares -= squares.mean(0)
    main, square = _scores(x, residuals), _scores(squares, residuals)
    # A column that is in a product makes the residuals large where it is large itself.
    size = residuals.square().sum(1, keepdim=True)
    promise = main + square + _scores(squares, size - size.mean()) + noise[3]
    some = promise.topk(min(MOST_PAIRED, len(promise))).indices
    paired = torch.zeros_like(main).index_copy_(0, some, _best_products(x[:, some], residuals))
    scores = main, _scores(x, _directions(at_layer)), square, paired
    return [score / 2 + each for score, each in zip(scores, noise, strict=True)]


def _directions(gradient: Tensor) -> Tensor:
    """Return the leading principal components, without those that are all but empty."""
    gradient = gradient.flatten(1) - gradient.flatten(1).mean(0)
    left, sizes, _ = torch.linalg.svd(gradient, full_matrices=False)
    return left[:, : max(int((sizes[:DIRECTIONS] > 1e-3 * sizes[0]).sum()), 1)]


def _scores(features: Tensor, residuals: Tensor) -> Tensor:
    """Return each feature's χ², with a variance that holds whatever the residuals' spread."""
    variance = features.square().T @ residuals.square()
    return ((features.T @ residuals).square() / variance.clamp(min=1e-30)).sum(1)


def _best_products(x: Tensor, residuals: Tensor) -> Tensor:
    total, squares = x.new_zeros(x.shape[1], x.shape[1]), x.square()
    for residual in residuals.T:
        variance = (squares.T * residual.square()) @ squares
        total += ((x.T * residual) @ x).square() / variance.clamp(min=1e-30)
    return total.fill_diagonal_(0).amax(1)
