"""What a posterior predicts, and how it reads outputs when it was given no likelihood."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld.likelihoods import Bernoulli, Categorical, Gaussian, widened

KINDS = {kind.__name__: kind for kind in (Bernoulli, Categorical, Gaussian)}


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
    """Classes along the last dimension, where a single logit stands for two."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        # Where a layer like these has as many outputs, the last dimension is surely its.
        sizes = ("out_features", "num_embeddings")
        self._widths = {getattr(layer, name, 0) for layer in model.modules() for name in sizes}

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
        logits = widened(logits if logits.dim() > 1 else logits.unsqueeze(-1))
        return logits if logits.shape[-1] > 1 else torch.cat([torch.zeros_like(logits), logits], -1)

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        if y.is_floating_point():
            raise ValueError(
                "for targets that are not class numbers, give Posterior a likelihood, such as "
                "likelihoods.Gaussian() or Bernoulli()"
            )
        return super().log_density(output, y)


def quantile(means: Tensor, level: float, noise: Tensor | None) -> Tensor:
    """Return a quantile over samples, or that of their mixture with Gaussian noise around each."""
    if noise is None:
        ordered, place = means.sort(0).values, level * (len(means) - 1)
        below = int(place)
        return ordered[below].lerp(ordered[min(below + 1, len(means) - 1)], place - below)
    low, high = (means - 8 * noise).amin(0), (means + 8 * noise).amax(0)
    for _ in range(50):
        middle = (low + high) / 2
        too_low = torch.special.ndtr((middle - means) / noise).mean(0) < level
        low, high = middle.where(too_low, low), high.where(too_low, middle)
    return high
