"""What a posterior predicts, and how it reads outputs when it was given no likelihood."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld.likelihoods import Bernoulli, Categorical, Gaussian, widened

KINDS = {kind.__name__: kind for kind in (Bernoulli, Categorical, Gaussian)}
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
