"""How a posterior reads a model's outputs when it was given no likelihood."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld.likelihoods import (
    IGNORED,
    Bernoulli,
    Categorical,
    Gaussian,
    Likelihood,
    Poisson,
    Power,
    StudentT,
    defines,
    is_one,
    widened,
)

KINDS = {kind.__name__: kind for kind in (Bernoulli, Categorical, StudentT, Gaussian, Poisson)}
# A subclass that has one of these methods of its own cannot be rebuilt as one of ours.
READING = (
    "read",
    "log_density",
    "tempered_log_density",
    "probabilities",
    "entropy",
    "mean_and_log_std",
    "mean_and_spread",
    "cdf",
)
ENOUGH = 20  # outputs between 0 and 1 to suggest that they are probabilities


def description(likelihood: Likelihood | None) -> dict[str, Any] | None:
    """Return what a file says of a likelihood: its kind and arguments, or the name of its class."""
    if likelihood is None:
        return None
    for name, kind in KINDS.items():
        is_same = not any(defines(likelihood, method, kind) for method in READING)
        if isinstance(likelihood, kind) and is_same:
            return {"kind": name, "arguments": likelihood.arguments()}
    return {"own": type(likelihood).__name__}


class Assumed(Categorical):
    """Classes along the last dimension, where a single output stands for two."""

    def __init__(self, model: nn.Module, samples: int = 1, is_quiet: bool = False) -> None:
        super().__init__()
        # Where a layer like these has as many outputs, the last dimension is surely its.
        layers = list(model.modules())
        self._widths = {
            vars(x).get(name) for x in layers for name in ("out_features", "num_embeddings")
        }
        self._enough = ENOUGH * samples  # whose outputs may come as one batch
        self._ends_in_linear = _ends_in_linear(model)
        self._ends_in_sigmoid, self._is_quiet = isinstance(layers[-1], nn.Sigmoid), is_quiet

    def _as_logits(self, output: Tensor) -> Tensor:
        """Undo a final softmax or sigmoid, which would otherwise be applied twice.

        Each row is judged on its own, so that its answer does not depend on the others.
        """
        if self._ends_in_linear:
            return widened(output)
        rounding, output = min(32 * torch.finfo(output.dtype).eps, 0.01), widened(output)
        tiny = torch.finfo(output.dtype).tiny
        if output.shape[-1] > 1:
            # Shares that add up to 1, none of them negative, are as far from 1 as their sizes are.
            total, size = output.sum(-1, keepdim=True), output.abs().sum(-1, keepdim=True)
            are_shares = (total - 1).abs() + (size - total) < rounding
            logits = torch.where(are_shares, output.clamp(min=tiny).log(), output)
        elif self._ends_in_sigmoid:
            are_shares = (output >= 0) & (output <= 1)
            logits = output.clamp(min=tiny).log() - (1 - output).clamp(min=tiny).log()
            logits = torch.where(are_shares, logits, output)
        else:
            logits = output
        if not self._is_quiet and output.numel():
            self._warn_if_probabilities(logits)
        return logits

    def _warn_if_probabilities(self, logits: Tensor) -> None:
        if not (self._ends_in_sigmoid and logits.shape[-1] > 1) and logits.numel() < self._enough:
            return
        low, high = map(float, logits.detach().aminmax())
        if 0 <= low <= high <= 1 and (
            high - low > 0.6 or (self._ends_in_sigmoid and logits.shape[-1] > 1)
        ):
            self._is_quiet = True
            warnings.warn(
                "the model's outputs all lie between 0 and 1, but are read as logits. If they are "
                "probabilities, use predict(x).mean(0), or leave the final sigmoid out.",
                RuntimeWarning,
                stacklevel=2,
            )

    def logits_of(self, logits: Tensor) -> Tensor:
        """Return a model's output as `Categorical` takes it."""
        if not self._is_quiet and logits.dim() > 2 and logits.shape[-1] not in self._widths:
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

    def probabilities(self, output: Tensor) -> Tensor:
        return self.tempered_probabilities(output, 1)

    def tempered_probabilities(self, output: Tensor, power: Power) -> Tensor:
        logits = self.logits_of(output)
        return (logits if is_one(power) else power * logits).softmax(-1)

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        return self.tempered_log_density(output, y, 1)

    def tempered_log_density(self, output: Tensor, y: Tensor, power: Power) -> Tensor:
        if not are_classes(output, y):
            raise ValueError(
                "for targets that are not class numbers, give Posterior a likelihood, such as "
                "likelihoods.Gaussian() or Bernoulli()"
            )
        return Categorical().log_density(power * self.logits_of(output), y)


def are_classes(output: Tensor, y: Tensor) -> bool:
    """Say whether targets are classes and not a regression's, where no likelihood says so."""
    if y.numel() != output.numel():
        return not y.is_floating_point() or bool((y == y.round()).all())
    if output.dim() > 1 and output.shape[-1] > 1:  # each class's share
        return bool((y >= 0).all() and ((y.sum(-1) - 1).abs() < 1e-3).all())
    return bool(((y == 0) | (y == 1) | (y == IGNORED)).all())


def place_of_targets(reader: Likelihood, output: Tensor, items: Sequence[Tensor]) -> int | None:
    """Return which of a batch's further items are the targets, if only one can be."""
    output = reader.mean_and_spread(output)[0]

    def fits(y: Tensor) -> bool:
        if y.shape[:1] != output.shape[:1] or not y.numel():
            return False
        if y.numel() == output.numel():
            return y.is_floating_point() or reader.counts or are_classes(output, y)
        classes, labels = output.numel() / y.numel(), y[y != IGNORED]
        are_numbers = (labels == labels.long()) & (labels >= 0) & (labels < classes)
        return classes in output.shape[1:] and bool(are_numbers.all())

    places = [place for place, y in enumerate(items) if fits(y)]
    return places[0] if len(places) == 1 else None


def logits_of(reader: Likelihood, output: Tensor) -> Tensor:
    """Return the logits with their classes last. A yes or a no has a single one."""
    if isinstance(reader, Assumed):
        return reader.logits_of(output)
    dim = getattr(reader, "dim", -1)
    return widened(output[..., None] if dim is None else output.movedim(dim, -1))


def _ends_in_linear(model: nn.Module) -> bool:
    """Say whether the outputs are surely a linear layer's, and so no probabilities."""
    while type(model) is nn.Sequential and len(model) and not model._forward_hooks:
        model = model[-1]
    return type(model) is nn.Linear and not model._forward_hooks
