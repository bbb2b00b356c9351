"""Summaries of outputs stacked as [samples, batch, …]."""

from typing import NamedTuple

import torch
from torch import Tensor


class Uncertainty(NamedTuple):
    """Class probabilities averaged over samples, and two measures of doubt in nats.

    `entropy` is all of the doubt. `mutual_information` is the part that comes from samples
    disagreeing, which more data would remove.
    """

    probabilities: Tensor
    entropy: Tensor
    mutual_information: Tensor


class Interval(NamedTuple):
    """A mean and a central interval: a new observation's if `includes_noise`, else the mean's."""

    mean: Tensor
    lower: Tensor
    upper: Tensor
    includes_noise: bool


def widened(outputs: Tensor) -> Tensor:
    return outputs.to(torch.promote_types(outputs.dtype, torch.float32))


def class_probabilities(logits: Tensor) -> Tensor:
    """Return each sample's probabilities. A single logit per input stands for two classes."""
    logits = widened(logits if logits.dim() > 2 else logits.unsqueeze(-1))
    if logits.shape[-1] == 1:
        return torch.cat([-logits, logits], -1).sigmoid()
    return logits.softmax(-1)


def uncertainty(logits: Tensor) -> Uncertainty:
    each = class_probabilities(logits)
    mean = each.mean(0)
    entropy = torch.special.entr(mean).sum(-1)
    information = entropy - torch.special.entr(each).sum(-1).mean(0)
    return Uncertainty(mean, entropy, information.clamp(min=0))


def quantile(outputs: Tensor, level: float, noise_std: float | None) -> Tensor:
    """Return a quantile over samples, or that of their mixture with Gaussian noise around each."""
    if noise_std is None:
        ordered, place = outputs.sort(0).values, level * (len(outputs) - 1)
        below = int(place)
        return ordered[below].lerp(ordered[min(below + 1, len(outputs) - 1)], place - below)
    low, high = outputs.amin(0) - 8 * noise_std, outputs.amax(0) + 8 * noise_std
    for _ in range(50):
        middle = (low + high) / 2
        too_low = torch.special.ndtr((middle - outputs) / noise_std).mean(0) < level
        low, high = middle.where(too_low, low), high.where(too_low, middle)
    return high
