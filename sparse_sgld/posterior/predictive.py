"""What a posterior predicts, and how it reads outputs when it was given no likelihood."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld.likelihoods import (
    Bernoulli,
    Categorical,
    Gaussian,
    Likelihood,
    Poisson,
    StudentT,
    widened,
)

KINDS = {kind.__name__: kind for kind in (Bernoulli, Categorical, StudentT, Gaussian, Poisson)}
MOST_DOUBLINGS = 12
ENOUGH = 20  # outputs between 0 and 1 to suggest that they are probabilities


class Uncertainty(NamedTuple):
    """Class probabilities averaged over samples, and two measures of uncertainty in nats.

    `entropy` is the total. `mutual_information` is the epistemic part: it comes from samples
    disagreeing, and more data would remove it.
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


class Assumed(Categorical):
    """Classes along the last dimension, where a single output stands for two."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        # Where a layer like these has as many outputs, the last dimension is surely its.
        sizes = ("out_features", "num_embeddings")
        self._widths = {getattr(layer, name, 0) for layer in model.modules() for name in sizes}
        self._ends_in_sigmoid = isinstance([*model.modules()][-1], nn.Sigmoid)
        self._has_warned = False

    def _as_logits(self, output: Tensor) -> Tensor:
        """Undo a final softmax or sigmoid, which would otherwise be applied twice."""
        rounding, output = min(32 * torch.finfo(output.dtype).eps, 0.01), widened(output)
        if not (output.numel() and output.min() >= 0 and output.max() <= 1):
            return output
        tiny, is_single = torch.finfo(output.dtype).tiny, output.shape[-1] == 1
        if not is_single and (output.sum(-1) - 1).abs().max() < rounding:
            return output.clamp(min=tiny).log()
        if is_single and self._ends_in_sigmoid:
            return output.clamp(min=tiny).log() - (1 - output).clamp(min=tiny).log()
        fills_the_range = output.numel() >= ENOUGH and output.max() - output.min() > 0.6
        if (self._ends_in_sigmoid or fills_the_range) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "the model's outputs all lie between 0 and 1, but are read as logits. If they are "
                "probabilities, use predict(x).mean(0), or leave the final sigmoid out.",
                RuntimeWarning,
                stacklevel=2,
            )
        return output

    def _checked(self, logits: Tensor) -> Tensor:
        if logits.dim() > 2 and logits.shape[-1] not in self._widths:
            self._widths.add(logits.shape[-1])
            warnings.warn(
                f"logits of shape {list(logits.shape)} are read with their classes last. Say where "
                "they are by Posterior(..., likelihood=likelihoods.Categorical(dim)), with dim=1 "
                "for images, or use Bernoulli() for several labels at once.",
                RuntimeWarning,
                stacklevel=2,
            )
        logits = self._as_logits(logits if logits.dim() > 1 else logits.unsqueeze(-1))
        return logits if logits.shape[-1] > 1 else torch.cat([torch.zeros_like(logits), logits], -1)

    def tempered_probabilities(self, output: Tensor, power: float) -> Tensor:
        return (power * self._checked(output)).softmax(-1)

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        return self.tempered_log_density(output, y, 1)

    def tempered_log_density(self, output: Tensor, y: Tensor, power: float) -> Tensor:
        if y.is_floating_point():
            raise ValueError(
                "for targets that are not class numbers, give Posterior a likelihood, such as "
                "likelihoods.Gaussian() or Bernoulli()"
            )
        return Categorical().log_density(power * self._checked(output), y)


def quantile(means: Tensor, level: float) -> Tensor:
    """Return a quantile over samples."""
    ordered, place = means.sort(0).values, level * (len(means) - 1)
    below = int(place)
    return ordered[below].lerp(ordered[min(below + 1, len(means) - 1)], place - below)


def quantile_with_noise(means: Tensor, spreads: Tensor, noise: Likelihood, level: float) -> Tensor:
    """Return a quantile of the mixture of the samples' distributions, by bisection."""

    def is_below(y: Tensor) -> Tensor:
        return noise.cdf(y.expand_as(means), means, spreads).mean(0) < level

    reach = 8 * spreads + noise.counts
    low, high = (means - reach).amin(0), (means + reach).amax(0)
    for _ in range(MOST_DOUBLINGS):  # for heavy tails
        is_outside = (~is_below(low) | is_below(high)) & (low < high)
        if not is_outside.any():
            break
        low, high = low - (high - low) * is_outside, high + (high - low) * is_outside
    for _ in range(50):
        middle = (low + high) / 2
        too_low = is_below(middle)
        low, high = middle.where(too_low, low), high.where(too_low, middle)
    return high.floor() if noise.counts else high
