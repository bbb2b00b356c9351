"""Scores of class probabilities [n, classes] against labels [n]."""

import torch
from torch import Tensor

from ._checks import check_integer

__all__ = ["accuracy", "brier", "calibration_error", "nll"]


def accuracy(probabilities: Tensor, labels: Tensor) -> float:
    """Return the share of inputs whose likeliest class is the right one.

    Args:
        probabilities: [n, classes].
        labels: [n], as class numbers.

    Returns:
        A number from 0 to 1.

    Examples:
        >>> p, y = torch.tensor([[0.75, 0.25], [0.25, 0.75]]), torch.tensor([0, 0])
        >>> metrics.accuracy(p, y)
        0.5
    """
    probabilities, labels = _checked(probabilities, labels)
    return float((probabilities.argmax(1) == labels).double().mean())


def nll(probabilities: Tensor, labels: Tensor) -> float:
    """Return the mean negative log-likelihood in nats. A probability counts as 1e-38 at least.

    Args:
        probabilities: [n, classes].
        labels: [n], as class numbers.

    Returns:
        A number from 0 up; lower is better.

    Examples:
        >>> p, y = torch.tensor([[0.75, 0.25], [0.25, 0.75]]), torch.tensor([0, 0])
        >>> round(metrics.nll(p, y), 3)
        0.837
    """
    probabilities, labels = _checked(probabilities, labels)
    return float(-probabilities.gather(1, labels[:, None]).clamp(min=1e-38).log().mean())


def brier(probabilities: Tensor, labels: Tensor) -> float:
    """Return the mean squared distance to the one-hot label, summed over classes: 0 to 2.

    Args:
        probabilities: [n, classes].
        labels: [n], as class numbers.

    Returns:
        The Brier score; lower is better.

    Examples:
        >>> p, y = torch.tensor([[0.75, 0.25], [0.25, 0.75]]), torch.tensor([0, 0])
        >>> metrics.brier(p, y)
        0.625
    """
    probabilities, labels = _checked(probabilities, labels)
    truth = torch.nn.functional.one_hot(labels, probabilities.shape[1])
    return float((probabilities - truth).square().sum(1).mean())


def calibration_error(probabilities: Tensor, labels: Tensor, bins: int = 15) -> float:
    """Return the expected gap between confidence and accuracy, over bins of equal width.

    Args:
        probabilities: [n, classes].
        labels: [n], as class numbers.
        bins: How many bins of confidence.

    Returns:
        A number from 0 to 1; lower is better.

    Examples:
        >>> p, y = torch.tensor([[0.75, 0.25], [0.25, 0.75]]), torch.tensor([0, 0])
        >>> metrics.calibration_error(p, y)
        0.25
    """
    count, confidence, correct = reliability_bins(probabilities, labels, bins)
    return float((count * (confidence - correct).abs()).sum() / count.sum())


def reliability_bins(
    probabilities: Tensor, labels: Tensor, bins: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the size, mean confidence and accuracy of each bin that is not empty."""
    probabilities, labels = _checked(probabilities, labels)
    confidence, predicted = probabilities.max(1)
    which = (confidence * check_integer("bins", bins, 1)).long().clamp(max=bins - 1)
    count = which.bincount()
    used = count > 0
    sums = which.bincount(confidence), which.bincount((predicted == labels).double())
    return count[used], sums[0][used] / count[used], sums[1][used] / count[used]


def _checked(probabilities: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    probabilities = torch.as_tensor(probabilities, device="cpu").detach().double()
    labels = torch.as_tensor(labels, device="cpu")
    if probabilities.dim() != 2 or labels.shape != probabilities.shape[:1] or not len(labels):
        raise ValueError(
            "probabilities must be [n, classes] and labels [n], with n above 0; got "
            f"{list(probabilities.shape)} and {list(labels.shape)}"
        )
    if not ((probabilities >= 0).all() and ((probabilities.sum(1) - 1).abs() < 0.01).all()):
        raise ValueError("each row of probabilities must sum to 1: apply softmax to logits")
    if (
        (labels != labels.long()).any()
        or labels.min() < 0
        or labels.max() >= probabilities.shape[1]
    ):
        raise ValueError(f"labels must be whole numbers from 0 to {probabilities.shape[1] - 1}")
    return probabilities, labels.long()
