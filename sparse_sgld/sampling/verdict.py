"""Looking at what `sample` has made: its noise on held-out rows, and its scores."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch

from sparse_sgld.likelihoods import Gaussian, has_classes, has_noise, shaped_like
from sparse_sgld.posterior import Posterior, report
from sparse_sgld.posterior.report import CONSTANT, GIVEN, OURS, Scores, error_of
from sparse_sgld.posterior.sample_set import Samples
from sparse_sgld.posterior.samples import OF_LIKELIHOOD, Sample, Stored

from .task import Task

CLEARLY_WORSE = 0.25  # a share of the others' error


def _load(held: Samples, sample: Sample) -> None:
    with torch.no_grad():
        for name, tensor in (*held.model.named_parameters(), *held.model.named_buffers()):
            if name in sample.tensors:
                flat = sample.tensors[name].write(tensor.new_empty(tensor.numel()))
                tensor.copy_(flat.view(tensor.shape))
    torch.clear_autocast_cache()


def fit_likelihood(held: Samples, task: Task) -> None:
    """Give each sample the likelihood's parameters that suit it best, on the held-out rows."""
    likelihood, batches = task.reader, list(task.held_out or task.kept)
    own = [parameter for parameter in likelihood.parameters() if parameter.requires_grad]
    for place, sample in enumerate(held.items):
        _load(held, sample)
        with torch.no_grad():
            pairs = [task.outputs_and_targets(task.call(batch)) for batch in batches]
            if own and isinstance(likelihood, Gaussian):
                errors = torch.cat([(x - shaped_like(x, y)).flatten() for x, y in pairs])
                likelihood.log_std.fill_(errors.float().square().mean().clamp(min=1e-30).log() / 2)

        def loss(pairs: Any = pairs) -> Any:
            likelihood.zero_grad()
            total: Any = sum(likelihood(*pair) for pair in pairs) / len(pairs)
            total.backward()
            return total

        if own:
            torch.optim.LBFGS(own, line_search_fn="strong_wolfe").step(loss)
        fitted = {
            OF_LIKELIHOOD + name: Stored(x.detach().flatten().to("cpu", copy=True), None)
            for name, x in likelihood.named_parameters()
        }
        held.items[place] = replace(sample, tensors=sample.tensors | fitted)
    held.is_noise_measured = task.held_out is not None or not own


def judge(
    posterior: Posterior, task: Task, validation: Iterable[Any] | None, is_trained: bool
) -> None:
    """Keep the scores for `summary`, and raise if the result is clearly worse than both others."""
    held, batches = posterior._samples, validation or task.kept
    given = held.given
    try:
        if task.own_loss is None and (has_classes(task.reader) or has_noise(task.reader)):
            calls = _Calls(task, batches)
            scores = posterior._scores(posterior._tally(calls, None, None)[0], calls, None, None)
        else:
            scores = _losses(held, task, batches)
    except Exception as error:  # whatever the model or the loader does, the samples are kept
        if "not finite" not in str(error):
            warnings.warn(
                f"the result could not be scored: {error!r}", RuntimeWarning, stacklevel=3
            )
            held.given = None
            return
        scores = {OURS: {"loss": math.inf}, GIVEN: {"loss": 0}}
    held.given = given if is_trained else None
    shown = {name: own for name, own in scores.items() if is_trained or name != GIVEN}
    held.scores = "validation rows" if validation else "training rows", shown
    others = max(error_of(own) for name, own in scores.items() if name != OURS)
    if not error_of(scores[OURS]) <= others + CLEARLY_WORSE * abs(others):
        table = "\n".join(report.table_of(held.scores[0], scores))
        failure = RuntimeError(
            f"the result is clearly worse than both the given model and a constant:\n{table}\n"
            "The likely causes are too few steps, too low a density, or data in units that the "
            "model does not take as they are: raise steps or density, or standardise the data. "
            "The samples are in this error's attribute `posterior`."
        )
        failure.posterior = posterior  # type: ignore[attr-defined]
        raise failure
    if not report.has_learned(scores):
        warnings.warn(report.NOTHING_LEARNED, RuntimeWarning, stacklevel=3)


class _Calls:
    def __init__(self, task: Task, batches: Iterable[Any]) -> None:
        self._task, self._batches = task, batches

    def __iter__(self) -> Any:
        return map(self._task.call, self._batches)


def _losses(held: Samples, task: Task, batches: Iterable[Any]) -> dict[str, Scores]:
    """Score each chain's last sample. With its matrices at zero, one of them is the constant."""

    def loss_of(sample: Sample) -> float:
        _load(held, sample)
        return task.mean_loss(batches)

    assert held.given is not None
    given, lasts = loss_of(held.given), {sample.chain: sample for sample in held.items}.values()
    scores = {OURS: {"loss": sum(map(loss_of, lasts)) / len(lasts)}, GIVEN: {"loss": given}}
    for parameter in (p for p in held.model.parameters() if p.dim() > 1 and p.requires_grad):
        parameter.data.zero_()
    torch.clear_autocast_cache()
    constant = task.mean_loss(batches)
    _load(held, held.items[-1])
    return scores | ({CONSTANT: {"loss": constant}} if math.isfinite(constant) else {})
