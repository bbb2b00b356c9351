"""What one network knows of its own doubt: the second moments of a layer's inputs in training.

A row's *distance* is its squared Mahalanobis distance from the training rows, in the inputs of the
head. docs/method.md says how that becomes a novelty, a variance of the logits and a regression's.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Call
from sparse_sgld._spec.recipe import RECIPE

OF_A_LAYER = "mean", "scale", "directions", "variances"


@dataclass(frozen=True, eq=False)
class Moments:
    """What is stored for one output of one sample. docs/formats.md lists the tensors."""

    layers: tuple[str, ...]  # the head, and for a regression the first layer too
    has_channels_first: bool  # whether the head is a convolution
    tensors: dict[str, Tensor]


class Doubt(NamedTuple):
    """For a batch. A row has one *position*, or one for each token or pixel."""

    logit_variance: Tensor  # [rows, positions]
    growth: Tensor  # [rows, positions]: a regression's added variance, over `output_variance`
    output_variance: Tensor
    score: Tensor  # [rows]: a novelty, standardised on familiar rows
    has_channels_first: bool

    def spread_over(self, values: Tensor, shape: torch.Size) -> Tensor:
        """Shape values by position so that they broadcast to an output of this shape."""
        positions, ones = values.shape[1], [1] * (len(shape) - 1)
        if positions > 1 and self.has_channels_first and positions == math.prod(shape[2:]):
            return values.view(-1, 1, *shape[2:])
        if positions > 1 and positions == math.prod(shape[1:-1]):
            return values.view(-1, *shape[1:-1], 1)
        if positions > 1 and positions == math.prod(shape[1:]):
            return values.view(-1, *shape[1:])
        return over_positions(values).view(-1, *ones)


def over_positions(values: Tensor) -> Tensor:
    """Average. ONNX would name a node of `Tensor.mean` as a regression's output is named."""
    return values[:, 0] if values.shape[1] == 1 else values.sum(1) / values.shape[1]


def by_position(features: Tensor, rows: int) -> Tensor:
    """Return a layer's inputs as [rows, positions, features], in 32 bits or more."""
    if features.dim() > 2 and features.shape[0] != rows:  # time comes first
        features = features.transpose(0, 1)
    wide = torch.promote_types(features.dtype, torch.float32)
    return (
        features[:, None]
        if features.shape[:-1] == (rows,)
        else features.reshape(rows, -1, features.shape[-1])
    ).to(wide)


def padding_mask(call: Call, rows: int, positions: int) -> Tensor | None:
    """Return which positions are real tokens, if the batch says so."""
    mask = call.kwargs.get("attention_mask")
    return mask != 0 if isinstance(mask, Tensor) and mask.shape == (rows, positions) else None


def distance(features: Tensor, layer: dict[str, Tensor]) -> Tensor:
    """The largest directions have a variance each, and all others share the last one."""
    mean, scale, directions, variances = (layer[name] for name in OF_A_LAYER)
    centered = (features - mean) * scale
    along = centered @ (directions := directions.to(centered.dtype))
    rest = (centered - along @ directions.T).square().sum(-1)
    return (along.square() / variances[:-1]).sum(-1) + rest / variances[-1]


def size_and_direction(distances: Tensor, features: Tensor) -> Tensor:
    """Tables need the distance itself, and images its ratio to the features' length."""
    size = distances.log1p()
    return torch.stack([size, size - features.square().sum(-1).log1p()], -1)


def low_margin(logits: Tensor, call: Call) -> Tensor:
    """Return how little each row's likeliest class stands out, given its classes last."""
    margins = logits.amax(-1) - logits.mean(-1)
    return -row_mean(margins.flatten(1)[..., None], call)[:, 0] if margins.dim() > 1 else -margins


def row_mean(values: Tensor, call: Call) -> Tensor:
    """Average [rows, positions, …] over the positions that are no padding."""
    if (mask := padding_mask(call, *values.shape[:2])) is None:
        return over_positions(values)
    return (values * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)


def novelty_score(signs: Tensor, margin: Tensor | None) -> Tensor:
    """Return a soft maximum of each row's signs of novelty, which are standardised."""
    return (signs if margin is None else torch.cat([signs, margin[:, None]], 1)).logsumexp(1)


def share_below(scores: Tensor, quantiles: Tensor) -> Tensor:
    """Return the share of familiar rows with a lower score. Beyond the ends it keeps moving."""
    gaps = (quantiles[1:] - quantiles[:-1]).clamp(min=1e-6)
    between = ((scores[:, None] - quantiles[:-1]) / gaps).clamp(0, 1).sum(1)
    below, above = (quantiles[0] - scores).clamp(min=0), (scores - quantiles[-1]).clamp(min=0)
    return (1 / (1 + below) + between + above / (1 + above)) / (len(quantiles) + 1)


def quantiles_of(scores: Tensor, count: int) -> Tensor:
    """Return `count` quantiles, at equal steps that leave out 0 and 1."""
    ordered = scores.sort().values
    places = torch.arange(1, count + 1, device=scores.device) * (len(ordered) + 1) / (count + 1)
    places = (places - 1).clamp(0, len(ordered) - 1)
    return ordered[places.floor().long()].lerp(
        ordered[places.ceil().long()], places.frac().to(ordered)
    )


class Gauge(nn.Module):
    """Turns the inputs of a sample's layers into its `Doubt`."""

    def __init__(self, moments: Moments) -> None:
        super().__init__()
        self.layers, self.has_channels_first = moments.layers, moments.has_channels_first
        for name, tensor in moments.tensors.items():
            self.register_buffer(name, tensor.to(torch.float32, copy=True))

    def _distance(self, number: int, features: Tensor) -> Tensor:
        own: Any = self._buffers
        return distance(features, {name: own[f"{name}{number}"] for name in OF_A_LAYER})

    def forward(
        self, inputs: dict[str, Tensor], logits: Tensor | None, rows: int, call: Call
    ) -> Doubt:
        """`logits` have their classes last, and are None unless there are several classes."""
        own: Any = self._buffers
        features = by_position(inputs[self.layers[0]], rows)
        distances = self._distance(0, features)
        centers, spreads = own["signs"].unbind()
        signs = (size_and_direction(distances, features) - centers[:2]) / spreads[:2]
        margin = None if logits is None else (low_margin(logits, call) - centers[2]) / spreads[2]
        score = novelty_score(row_mean(signs, call), margin)
        place = 4 if logits is None else 5
        score = (score - centers[place]) / spreads[place]

        hidden, laplace, beyond, growth = own["strengths"].unbind()
        excess = (signs.sum(-1) / spreads[3] - RECIPE.novel_from).clamp(0, RECIPE.most_excess)
        ratio = distances / own["usual0"]
        if len(self.layers) > 1:
            first = self._distance(1, by_position(inputs[self.layers[1]], rows))
            first = first / own["usual1"]
            ratio = ratio.maximum(
                first if first.shape == ratio.shape else over_positions(first)[:, None]
            )
        # An autoencoder's unfamiliar inputs may be near the others, and only point elsewhere.
        strangeness = RECIPE.novel_distance * (score[:, None] - RECIPE.novel_score_from)
        return Doubt(
            hidden + laplace * distances + beyond * excess.square(),
            growth * ratio.clamp(min=1).log().maximum(strangeness).square(),
            own["output_variance"],
            score,
            self.has_channels_first,
        )
