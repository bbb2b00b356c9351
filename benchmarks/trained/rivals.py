"""Other ways to uncertainty after training. Each returns its figures."""

import copy
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from benchmarks import detectors
from benchmarks.networks import outputs_and_features
from benchmarks.results import Row, resumable
from benchmarks.scores import of_normals, of_outputs
from benchmarks.timing import interleaved, ratio

from .scripts import Problem, problem_of, trained

EXTRA_STEPS = 2000  # for SWAG: what `sample` takes on all of these problems
SWAG_LR, SNAPSHOTS, SWAG_SAMPLES = 0.01, 20, 12
MEMBERS = 4
MOST_LABELS = 2**16  # on which laplace-torch is fitted, since it takes a pass for each class


class Prediction(NamedTuple):
    outputs: Tensor  # [samples, rows, …]
    unfamiliar: Tensor
    shifted: Tensor
    weights: int  # that have to be stored
    predict: Callable[[Tensor], object]
    noise: tuple[Tensor, Tensor] | None = None  # a regression's, on both


def _of_networks(
    problem: Problem, models: list[nn.Module], rows: tuple[Tensor, Tensor] | None = None
) -> Prediction:
    """A regression's noise is that of its errors on the training rows, or on other `rows`."""
    x, y = rows or (problem.x, problem.y)
    with torch.no_grad():
        outputs = [torch.stack([m(some) for m in models]) for some in problem.sets()]
        errors = [problem.loss(m(x), y).sqrt() for m in models if problem.is_regression]
    noise = (torch.stack(errors).view(-1, 1, 1),) * 2 if errors else None
    return Prediction(
        *outputs,
        sum(p.numel() for m in models for p in m.parameters()),
        lambda x: [m(x) for m in models],
        noise,
    )


def network(problem: Problem, model: nn.Module) -> Prediction:
    return _of_networks(problem, [model])


@torch.no_grad()
def temperature_scaling(problem: Problem, model: nn.Module) -> Prediction:
    found = _of_networks(problem, [model], problem.held)
    if problem.is_regression:
        return found
    logits, y = model(problem.held[0]), problem.held[1]
    power = min(torch.logspace(-1, 1, 101), key=lambda x: problem.loss(x * logits, y))
    return Prediction(*(power * outputs for outputs in found[:3]), found.weights, found.predict)


def laplace(problem: Problem, model: nn.Module) -> Prediction:
    rows = MOST_LABELS // problem.y[0].numel()
    _, known, head = outputs_and_features(model, problem.x[:rows])
    found = [outputs_and_features(model, x)[:2] for x in problem.sets()]
    y = problem.y if problem.is_regression else problem.y[:rows].flatten()
    fitted = detectors.fitted_laplace(copy.deepcopy(head), known.flatten(0, -2), y)
    weights = sum(p.numel() for p in model.parameters()) + sum(x**2 for x in head.weight.shape)

    def predict(x: Tensor) -> object:
        features = outputs_and_features(model, x)[1]
        if problem.is_regression:
            return fitted(features)
        return detectors.laplace_probabilities(
            fitted, features.flatten(0, -2), y.dim() < problem.y.dim()
        )

    if problem.is_regression:
        means, variances = zip(*(fitted(features) for _, features in found), strict=True)
        noise = tuple((x[None, :, 0] + fitted.sigma_noise**2).sqrt() for x in variances[:2])
        return Prediction(*(mean[None] for mean in means), weights, predict, noise)
    drawn = (
        detectors.laplace_probabilities(
            fitted, features.flatten(0, -2), y.dim() < problem.y.dim()
        ).view(-1, *outputs.shape)
        for outputs, features in found
    )
    return Prediction(*drawn, weights, predict)


def swag(problem: Problem, model: nn.Module) -> Prediction:
    """Maddox et al. (2019): a Gaussian of low rank plus a diagonal, fitted to SGD's iterates."""
    optimizer, seen = torch.optim.SGD(model.parameters(), SWAG_LR, 0.9, weight_decay=5e-4), []
    for _ in range(SNAPSHOTS):
        problem.steps(model, optimizer, EXTRA_STEPS // SNAPSHOTS)
        seen.append(parameters_to_vector(model.parameters()).detach())
    std, mean = torch.std_mean(torch.stack(seen), 0)
    deviations, models = (torch.stack(seen) - mean) / (SNAPSHOTS - 1) ** 0.5, []
    for _ in range(SWAG_SAMPLES):
        noise = std * torch.randn_like(std) + torch.randn(SNAPSHOTS) @ deviations
        models.append(copy.deepcopy(model))
        vector_to_parameters(mean + noise / 2**0.5, models[-1].parameters())
        torch.optim.swa_utils.update_bn(problem.x[:2048].split(256), models[-1])
    return _of_networks(problem, models)._replace(weights=(SNAPSHOTS + 2) * len(mean))


METHODS = {
    "the trained network": network,
    "temperature scaling": temperature_scaling,
    "laplace-torch": laplace,
    "SWAG": swag,
    "dense ensemble": None,
}


def scored(problem: Problem, found: Prediction) -> Row:
    if found.noise is None:
        return of_outputs(
            problem.scored[1], dict(zip(("x", "far", "shifted"), found, strict=False))
        )
    return of_normals(problem.scored[1], found.outputs, found.unfamiliar, *found.noise)


@torch.no_grad()
def time_to_predict(predict: Callable[[Tensor], object], problem: Problem, model: nn.Module) -> Row:
    """Return the time for one batch, over the trained network's."""
    x = problem.scored[0][: 4 * problem.batch_size]
    rivals = {"plain": {"run": partial(model.eval(), x)}, "own": {"run": partial(predict, x)}}
    times = interleaved(rivals, 3, x.device)
    return {"time to predict": ratio(times["own"]["all"], times["plain"]["all"])}


def _figures(method: str, task: str, seed: int, part: str) -> Row:
    """The seconds are those after the script has run. The ensemble runs it three more times."""
    problem, model = problem_of(task, seed, part), trained(task, seed, part)[0]
    torch.manual_seed(seed)
    if (after := METHODS[method]) is not None:
        start = time.process_time()
        found = after(problem, model)
        seconds = time.process_time() - start
    else:
        others = [trained(task, seed, part, member) for member in range(1, MEMBERS)]
        found = _of_networks(problem, [model, *(run[0] for run in others)])
        seconds = sum(run[2] for run in others)
    costs = {"kB": found.weights * 4 / 1000, "seconds": seconds}
    return scored(problem, found) | costs | time_to_predict(found.predict, problem, model)


figures = resumable(_figures, of_a_rival=True)
