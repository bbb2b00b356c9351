"""Averaging the network with a linear model, which is its floor on few rows.

An input costs a network a weight for each hidden unit, so with few rows it drops weak effects that
a linear model keeps. The exact linear sampler therefore runs too. Its draws take the place of the
network's samples, as often as it is likely to predict new rows better.
"""

import warnings
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy.special import logsumexp, ndtr
from torch import Tensor, nn

from sparse_sgld import Posterior
from sparse_sgld.likelihoods import Likelihood
from sparse_sgld.selection.linear.estimators import SpikeSlabClassifier, SpikeSlabRegressor

from .chains import PER_CYCLE, Run, likelihood_for, log_densities, network

STEPS_PER_ITERATION, SWEEPS = 3, 20  # the linear chains take the longer of these


def linear_model(run: Run, u: float | None, **options: Any) -> Any:
    """Fit it on the network's own standardised rows."""
    estimator = SpikeSlabRegressor if run.widths[-1] == 1 else SpikeSlabClassifier
    sweeps = SWEEPS * run.x.shape[1] // estimator.screen
    iterations = max(run.cycles * run.cycle_steps // STEPS_PER_ITERATION, sweeps)
    options |= {"groups": run.groups, "force_in": np.isin(np.arange(run.x.shape[1]), run.forced)}
    model = estimator(prior="learn", u=u, standardize=False, n_iter=iterations, **options)
    with warnings.catch_warnings(action="ignore"):  # the network gives its own
        return model.fit(run.x.astype(np.float64), run.y)


@torch.no_grad()
def average(posterior: Posterior, densities: ndarray, linear: Any, run: Run) -> float:
    """Put draws of the `linear` model among the samples, and return their share.

    `densities` is each sample's log density of each training row.
    """
    model, likelihood = network(run.widths), likelihood_for(run.widths)
    x, y, count = torch.from_numpy(run.x), torch.from_numpy(run.y), len(posterior)
    draws = np.linspace(0, linear.coef_draws_.shape[0], count, endpoint=False).astype(int)
    theirs = []
    for draw in draws:
        load_draw(linear, draw, model, likelihood)
        theirs.append(log_densities(model, likelihood, x, y))
    gains = left_out(np.stack(theirs)) - left_out(densities)
    in_a_cycle = round(PER_CYCLE * chance_of_gain(gains))
    for index in (i for i in range(count) if i % PER_CYCLE < in_a_cycle):
        load_draw(linear, draws[index], model, likelihood)
        posterior._samples.replace(index, model, likelihood)
    return in_a_cycle / PER_CYCLE


def left_out(densities: ndarray) -> ndarray:
    """Return each row's log density as if it had been left out, by importance sampling."""
    return np.log(len(densities)) - logsumexp(-densities, axis=0)


def chance_of_gain(gains: ndarray) -> float:
    """Return the probability that new rows gain on average, given the gains of some.

    The linear model starts one standard error ahead: it is simpler, and importance sampling
    flatters a network, whose samples all fit a row that they could not have predicted.
    """
    return float(ndtr(1 + gains.mean() / max(gains.std() / np.sqrt(len(gains)), 1e-300)))


def load_draw(linear: Any, draw: int, model: nn.Sequential, likelihood: Likelihood) -> None:
    """Make the network compute what one draw of the `linear` model does."""
    layers = [layer for layer in model if isinstance(layer, nn.Linear)]
    slopes = torch.from_numpy(linear.coef_draws_[[draw]].toarray()).view(-1, layers[0].in_features)
    intercepts = torch.tensor(linear.intercept_draws_[draw], device="cpu").view(-1)
    if layers[-1].out_features == 2:  # the draw is of the difference between the two logits
        slopes, intercepts = (torch.cat([-each, each]) / 2 for each in (slopes, intercepts))
    _set_linear(layers, slopes, intercepts)
    for log_std in likelihood.parameters():
        log_std.fill_(np.log(linear.noise_variance_draws_[draw]) / 2)


def _set_linear(layers: list[nn.Linear], slopes: Tensor, intercepts: Tensor) -> None:
    """SiLU(z) − SiLU(−z) is z, so two hidden units in each layer pass an output on unchanged."""
    for layer in layers:
        layer.weight.zero_()
        layer.bias.zero_()
    outputs = len(slopes)
    identity = torch.eye(outputs, device="cpu")
    for layer in layers[:-1]:
        layer.weight[: 2 * outputs, : slopes.shape[1]] = torch.cat([slopes, -slopes])
        slopes = torch.cat([identity, -identity], 1)
    layers[-1].weight[:, : 2 * outputs] = slopes
    layers[-1].bias.copy_(intercepts)
