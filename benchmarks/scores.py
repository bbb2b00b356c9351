"""Scores of outputs that are stacked as [samples, rows, …]. One network is one sample."""

import math

import torch
from torch import Tensor

from sparse_sgld import metrics
from unfamiliar import auroc


def of_classes(y: Tensor, logits: Tensor, unfamiliar: Tensor) -> dict[str, float]:
    """The AUROC goes by mutual information, or for a single network by entropy."""
    mean = _probabilities(logits).mean(0).flatten(0, -2)
    return {
        "accuracy": 100 * metrics.accuracy(mean, y.flatten()),
        "NLL": metrics.nll(mean, y.flatten()),
        "AUROC": auroc(_doubt(logits), _doubt(unfamiliar)),
    }


def of_values(y: Tensor, outputs: Tensor, unfamiliar: Tensor | None = None) -> dict[str, float]:
    """The AUROC goes by the samples' variance, so a single network has none."""
    scores = {"RMSE": float((outputs.mean(0).view(y.shape) - y).square().mean().sqrt())}
    if unfamiliar is not None and len(outputs) > 1:
        scores["AUROC"] = auroc(*(_by_row(x.var(0)) for x in (outputs, unfamiliar)))
    return scores


def of_normals(
    y: Tensor, means: Tensor, unfamiliar: Tensor, noise: Tensor, unfamiliar_noise: Tensor
) -> dict[str, float]:
    """Score a mixture of normal distributions. The AUROC goes by its variance."""
    each = torch.distributions.Normal(means, noise)
    pairs = (means, noise), (unfamiliar, unfamiliar_noise)
    return {
        "RMSE": of_values(y, means)["RMSE"],
        "NLL": -float(each.log_prob(y).logsumexp(0).mean()) + math.log(len(means)),
        "coverage": 100 * float(((each.cdf(y).mean(0) - 0.5).abs() < 0.475).float().mean()),
        "AUROC": auroc(*(_by_row(x.var(0, correction=0) + s.square().mean(0)) for x, s in pairs)),
    }


def _probabilities(outputs: Tensor) -> Tensor:
    """A model may end in a softmax."""
    has_softmax = outputs.min() >= 0 and (outputs.sum(-1) - 1).abs().max() < 1e-4
    return outputs if has_softmax else outputs.softmax(-1)


def _doubt(outputs: Tensor) -> Tensor:
    each = _probabilities(outputs).double()
    total, own = (torch.special.entr(p).sum(-1) for p in (each.mean(0), each))
    return _by_row(total - own.mean(0) if len(each) > 1 else total)


def _by_row(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).mean(1)
