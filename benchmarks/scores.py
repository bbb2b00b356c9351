"""Scores of outputs that are stacked as [samples, rows, …]. One network is one sample."""

import math

import torch
from torch import Tensor

from sparse_sgld import Posterior, metrics
from unfamiliar import auroc

from .data import Scored

Scores = dict[str, float]


def aurocs(doubts: dict[str, Tensor]) -> Scores:
    """Say how well a doubt of each set's rows tells the far and the unseen ones from "x"."""
    others = (name for name in ("far", "unseen") if name in doubts)
    return {f"{name} AUROC": auroc(_by_row(doubts["x"]), _by_row(doubts[name])) for name in others}


def of_probabilities(y: Tensor, means: dict[str, Tensor], doubts: dict[str, Tensor]) -> Scores:
    flat, y = {name: mean.flatten(0, -2) for name, mean in means.items()}, y.flatten()
    scores = {"accuracy": 100 * metrics.accuracy(flat["x"], y), "NLL": metrics.nll(flat["x"], y)}
    if "shifted" in flat:
        scores["shifted NLL"] = metrics.nll(flat["shifted"], y)
    return scores | aurocs(doubts)


def of_outputs(y: Tensor, outputs: dict[str, Tensor]) -> Scores:
    """Score the outputs on each set of rows.

    The AUROC goes by mutual information, or for a single network by entropy. For a regression it
    goes by the samples' variance, so a single network has none.
    """
    outputs = {name: outputs[name] for name in outputs if name != "known"}
    if not y.is_floating_point():
        means = {name: _probabilities(x).mean(0) for name, x in outputs.items()}
        return of_probabilities(y, means, {name: doubt(x) for name, x in outputs.items()})
    variances = {name: x.var(0) for name, x in outputs.items() if len(x) > 1}
    return {"RMSE": _rmse(y, outputs["x"])} | aurocs(variances)


def of_posterior(posterior: Posterior, scored: Scored) -> Scores:
    """Score a posterior by its own methods, by its samples alone, and by one sample's novelty."""
    sets, y = scored.inputs(), scored.y
    alone = of_outputs(y, {name: posterior.predict(x) for name, x in sets.items()})
    if y.is_floating_point():
        # The noise only has to be the same for all rows, since the widths are only ranked.
        found = {name: posterior.predict_interval(x, noise_std=0.1) for name, x in sets.items()}
        scores = {"RMSE": alone["RMSE"]} | aurocs({x: y.upper - y.lower for x, y in found.items()})
    else:
        found = {name: posterior.uncertainty(x) for name, x in sets.items()}
        means, _, doubts = ({name: found[name][i] for name in found} for i in range(3))
        scores = of_probabilities(y, means, doubts)
    scores |= {f"{name} of the samples alone": value for name, value in alone.items()}
    if len(sets) > 1:
        one = posterior.select(samples=1)
        novelty = aurocs({name: one.novelty(x) for name, x in sets.items() if name != "shifted"})
        scores |= {f"{name} of novelty": value for name, value in novelty.items()}
    return scores


def _rmse(y: Tensor, outputs: Tensor) -> float:
    return float((outputs.mean(0).view(y.shape) - y).square().mean().sqrt())


def of_normals(
    y: Tensor, means: Tensor, unfamiliar: Tensor, noise: Tensor, unfamiliar_noise: Tensor
) -> dict[str, float]:
    """Score a mixture of normal distributions. The AUROC goes by its variance."""
    each = torch.distributions.Normal(means, noise)
    pairs = (means, noise), (unfamiliar, unfamiliar_noise)
    return {
        "RMSE": _rmse(y, means),
        "NLL": -float(each.log_prob(y).logsumexp(0).mean()) + math.log(len(means)),
        "coverage": 100 * float(((each.cdf(y).mean(0) - 0.5).abs() < 0.475).float().mean()),
        "far AUROC": auroc(
            *(_by_row(x.var(0, correction=0) + s.square().mean(0)) for x, s in pairs)
        ),
    }


def _probabilities(outputs: Tensor) -> Tensor:
    """A model may end in a softmax."""
    has_softmax = outputs.min() >= 0 and (outputs.sum(-1) - 1).abs().max() < 1e-4
    return outputs if has_softmax else outputs.softmax(-1)


def doubt(outputs: Tensor) -> Tensor:
    each = _probabilities(outputs).double()
    total, own = (torch.special.entr(p).sum(-1) for p in (each.mean(0), each))
    return total - own.mean(0) if len(each) > 1 else total


def _by_row(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).mean(1)
