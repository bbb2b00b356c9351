"""Gathering a sample's moments, by running it in evaluation mode on some training rows."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.conv import _ConvNd

from sparse_sgld._calling import taps
from sparse_sgld._calling.inputs import Call, is_sequence
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.likelihoods import Likelihood, has_classes
from sparse_sgld.posterior.borrowing import Borrowed
from sparse_sgld.posterior.reading import Assumed, logits_of
from sparse_sgld.posterior.sample_set import Samples
from sparse_sgld.posterior.samples import Sample

from . import moments
from .moments import Moments

# The mean and a few directions of so many raw rows give none of them away.
FEWEST_ROWS, FEWEST_RAW_ROWS, ROWS_A_DIRECTION = 8, 32, 8
MOST_DIRECTIONS, MOST_OUTPUTS, QUANTILES = 64, 4, 99
MOST_POSITIONS, MOST_FEATURES = 32, 2**25  # that are kept of a row, and of all rows
MOST_LOGITS = 2**18  # of a row, that are all looked at
# All moments of a posterior take so many bytes, or if that is more, this share of its samples'.
SPARE_BYTES, SHARE_OF_SAMPLE = 40_000, 0.25


def gather(
    held: Samples, places: Sequence[int], calls: Sequence[Call], num_data: int, count: int
) -> None:
    """Give these samples moments, sized for `count` such samples. Raise if there can be none."""
    for place in places:
        sample = held.items[place]
        with Borrowed(held.model, [sample]) as networks:
            found = _moments_of(
                held, sample, networks.start(None, held.base), calls, num_data, count
            )
        held.items[place] = dataclasses.replace(sample, moments=found)


def _outputs(result: Any, reader: Likelihood, chosen: str | int | None) -> dict[str, Tensor]:
    """Return the tensors in a model's result that have rows, by the key that `select` takes."""
    if chosen is not None:
        return {str(chosen): reader.read(result[chosen])}
    items: Any = enumerate(result) if is_sequence(result) else ()
    items = result.items() if isinstance(result, Mapping) else items
    found = {str(key): x for key, x in items if isinstance(x, Tensor) and x.is_floating_point()}
    try:
        usual = reader.read(result)
    except TypeError:
        usual = None
    found = {} if usual is not None and getattr(reader, "heteroscedastic", False) else found
    found = ({} if usual is None else {"": usual}) | {
        x: y for x, y in found.items() if y is not usual
    }
    return dict([(key, output) for key, output in found.items() if output.dim()][:MOST_OUTPUTS])


def _moments_of(
    held: Samples,
    sample: Sample,
    networks: Borrowed,
    calls: Sequence[Call],
    num_data: int,
    count: int,
) -> dict[str, Moments]:
    reader = held.likelihood or Assumed(held.model, is_quiet=True)

    def outputs(result: Any) -> dict[str, Tensor]:
        return _outputs(result, reader, held.output)

    def whole(result: Any) -> Any:
        return result

    calls = [networks.readable(call._replace(y=None), whole) for call in calls]
    networks.run(0, calls[:1], whole)  # which finds out whether a replica can run this model
    first, heads = taps.heads_of(networks.model, calls[0].map(Tensor.clone), outputs)
    if not heads:
        raise ValueError(
            "the model's output comes from no linear, convolutional or recurrent layer"
        )
    is_regression = not has_classes(reader)
    rows = {
        key: _Rows(reader, (head, first) if is_regression and first and first != head else (head,))
        for key, head in heads.items()
    }
    layers = list(dict.fromkeys(name for each in rows.values() for name in each.layers))
    for call in calls:
        ((result, inputs),) = networks.run(0, [call], whole, layers)
        for key, output in outputs(result).items():
            if key in rows:
                rows[key].add(call, output, inputs)
    own = (sample.tensors[x] for x, p in held.model.named_parameters() if p.requires_grad)
    size = sum(x.stored_bytes for x in own)
    room = max(SPARE_BYTES / count, SHARE_OF_SAMPLE * size) / len(rows)
    # A warm chain's samples already differ as Laplace's method says, and a linear model's do so
    # everywhere.
    coldness = 1 - min(sample.temperatures[0], 1) if sample.temperatures[0] >= 0 else 1.0
    is_linear = sum(p.dim() > 1 for p in held.model.parameters()) == 1
    shares = coldness / count * (not is_linear), coldness / num_data, coldness if is_linear else 1.0
    found = {key: each.tensors(room, first, *shares) for key, each in rows.items()}
    return {
        key: Moments(
            x.layers, isinstance(held.model.get_submodule(x.layers[0]), _ConvNd), found[key]
        )
        for key, x in rows.items()
    }


class _Rows:
    """What one output and the inputs of its layers were, on all batches."""

    def __init__(self, reader: Likelihood, layers: tuple[str, ...]) -> None:
        self.layers, self._reader = layers, reader
        self._parts: defaultdict[str, list[Tensor]] = defaultdict(list)

    def add(self, call: Call, output: Tensor, inputs: dict[str, Tensor]) -> None:
        rows, parts = len(output), self._parts
        if sum(x.numel() for x in parts[self.layers[0]]) > MOST_FEATURES:
            return
        found = {}
        for name in self.layers:
            features = moments.by_position(inputs[name], rows)
            mask = moments.padding_mask(call, *features.shape[:2])
            found[name] = _some_positions(features, mask)
        if has_classes(self._reader):
            logits = logits_of(self._reader, output).clamp(min=-1e4)
            margin = moments.low_margin(logits, call)
            if logits[0].numel() > MOST_LOGITS:  # of a large vocabulary, or of many pixels
                logits = _some_positions(logits.reshape(rows, -1, logits.shape[-1]), None, 4)
            spread = logits.var(-1, correction=0) if logits.shape[-1] > 1 else logits[..., 0] ** 2
            chances = logits.softmax(-1) if logits.shape[-1] > 1 else logits.sigmoid()
            each = margin, spread, (chances * (1 - chances)).sum(-1)
            found["/classes"] = torch.stack([x.reshape(rows, -1).mean(1) for x in each], 1)
        means = self._reader.mean_and_spread(output)[0]
        is_small = means.dim() <= 2 and means[0].numel() <= 1024
        found["/means"] = (
            means.reshape(rows, -1)
            if is_small
            else _some_positions(means.reshape(rows, -1, 1), None)
        )
        is_finite = (
            torch.stack([x.flatten(1).isfinite().all(1) for x in found.values()]).all(0).cpu()
        )
        for name, values in found.items():
            parts[name].append(values.cpu().float()[is_finite])

    def _joined(self, name: str) -> Tensor:
        """Batches of unequal lengths are cut to the shortest."""
        parts = self._parts[name]
        width = min(part.shape[1] for part in parts)
        return torch.cat([part[:, :width] for part in parts])

    def tensors(
        self, room: float, first: str | None, hidden: float, laplace: float, beyond: float
    ) -> dict[str, Tensor]:
        """Fit three quarters of the rows. The others show what a familiar row looks like."""
        means, found = self._joined("/means"), dict[str, Tensor]()
        if len(means) < (fewest := FEWEST_RAW_ROWS if self.layers[0] == first else FEWEST_ROWS):
            raise ValueError(f"there are only {len(means)} rows, and it takes {fewest}")
        self.layers = self.layers[: None if len(means) >= FEWEST_RAW_ROWS else 1]
        is_held = torch.arange(len(means), device="cpu") % 4 == 3
        for number, name in reversed(list(enumerate(self.layers))):  # the head comes last
            features = self._joined(name)
            layer = _fitted(features[~is_held], room / (number + 1), is_raw=name == first)
            distances = moments.distance(features := features[is_held], layer)
            layer["usual"] = distances.flatten().quantile(RECIPE.usual_share).clamp(min=1e-6)
            found |= {f"{key}{number}": tensor for key, tensor in layer.items()}
            room -= sum(tensor.nbytes for tensor in layer.values())
        classes = (
            self._joined("/classes")
            if "/classes" in self._parts
            else torch.zeros(len(means), 3, device="cpu")
        )
        columns: list[Tensor] = []

        def standardised(values: Tensor, usual_std: float | None = None) -> Tensor:
            std, mean = torch.std_mean(values)
            if usual_std is not None:  # which counts as a few rows, since there may be few
                std = std.square().lerp(std.new_tensor(usual_std**2), 4 / (4 + len(values))).sqrt()
            columns.append(torch.stack([mean, std.clamp(min=1e-3)]))
            return (values - mean) / columns[-1][1]

        both = moments.size_and_direction(distances, features)
        signs = torch.stack([standardised(each, 0.7) for each in both.unbind(-1)], -1)
        margin = standardised(classes[is_held, 0])
        standardised(signs.sum(-1), 1.7)
        scores = [standardised(moments.novelty_score(signs.mean(1), x)) for x in (None, margin)]
        logit_variance, curvature = classes[:, 1].mean(), classes[:, 2].mean().clamp(min=0.01)
        strengths = [
            RECIPE.hidden_variance * hidden,
            RECIPE.laplace_share
            * min(RECIPE.most_directions_unsure / float(found["usual0"]), 1)
            * laplace
            / float(curvature),
            RECIPE.novel_logit_share * beyond * float(logit_variance),
            RECIPE.novel_output_share * beyond,
        ]
        return found | {
            "signs": torch.stack(columns, 1),
            "familiar": torch.stack([moments.quantiles_of(x, QUANTILES) for x in scores]),
            "strengths": torch.tensor(strengths, device="cpu"),
            "output_variance": means.var(0) if means.dim() == 2 else means.var(0).mean().view(1),
        }


def _some_positions(features: Tensor, mask: Tensor | None, most: int = MOST_POSITIONS) -> Tensor:
    """Return a few positions of each row, evenly spaced over those that are no padding."""
    rows, positions = features.shape[:2]
    if positions == 1:
        return features
    mask = features.new_ones(rows, positions, dtype=torch.bool) if mask is None else mask
    count, real = min(positions, most), mask.long().argsort(descending=True, stable=True)
    # A step of the golden ratio does not fall into step with an image's lines.
    steps = torch.arange(rows * count, device=features.device).view(rows, count) * 0.618034 % 1
    places = real.gather(1, (steps * mask.sum(1, keepdim=True)).long().clamp(max=positions - 1))
    return features.gather(1, places[..., None].expand(-1, -1, features.shape[2]))


def _fitted(features: Tensor, room: float, is_raw: bool) -> dict[str, Tensor]:
    """Return a mean and the largest directions that fit into `room` bytes, with their variances.

    Raw inputs may have any units, so each is first divided by its spread.
    """
    rows, x = len(features), features.flatten(0, 1).double()
    width, mean, scale = x.shape[1], x.mean(0), torch.ones_like(x[0])
    if is_raw:
        spreads = x.std(0)
        usual = spreads[spreads > 0].median() if spreads.any() else 1.0
        scale = 1 / torch.where(spreads > 0, spreads, usual)
    centered = ((x - mean) * scale).float()
    floor = RECIPE.variance_floor * max(float((centered if is_raw else x).square().mean()), 1e-12)
    fitting = int((room - 2000) / (2 * width)) - 4
    rank = max(min(MOST_DIRECTIONS, width, rows // ROWS_A_DIRECTION, fitting), 1)
    # Subspace iteration, from fixed numbers so that the result repeats.
    generator = torch.Generator().manual_seed(0)
    basis = torch.randn(width, min(rank + 8, width), generator=generator, device="cpu")
    for _ in range(3):
        basis = torch.linalg.qr(centered.T @ (centered @ basis)).Q
    inside = (centered @ basis).double()
    directions = (basis @ torch.linalg.eigh(inside.T @ inside)[1][:, -rank:].float()).half()
    along = centered @ directions.float()
    rest = (centered - along @ directions.float().T).square().mean()
    return {
        "mean": mean.float(),
        "scale": scale.float(),
        "directions": directions.contiguous(),
        "variances": torch.cat([along.square().mean(0), rest[None]]) + floor,
    }
