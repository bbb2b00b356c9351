"""Whether a posterior's uncertainty can be trusted, in plain words."""

import math
import statistics
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld.likelihoods import Likelihood, has_classes, has_noise
from sparse_sgld.optim.chain import Chain
from sparse_sgld.optim.plan import usual_count
from sparse_sgld.optim.progress import shortfall

from .samples import Sample
from .weights import distance

COLD_BELOW = 0.5
# Samples are alike if their weights differ by less than this share. At the posterior's own
# temperature they may rightly be close: much data leaves little uncertainty.
ALIKE_IF_COLD, ALIKE = 0.1, 0.001
TOLERANCE = 1.5  # the factor by which the measured temperature may be off

MORE_MODES = (
    "Run several cycles (raise total_steps, or set cycles, on the sampler or its SamplingSchedule),"
    " or merge independent chains."
)
WARMER = "Give SparseSGLD.auto the likelihood's parameters too, or set temperature=1."


def _temperatures(samples: Sequence[Sample]) -> list[float]:
    """Return the median temperature asked for, and that measured. Either may be NaN."""
    columns = zip(*(sample.temperatures for sample in samples), strict=True)
    known = ([value for value in column if not math.isnan(value)] for column in columns)
    return [statistics.median(values) if values else math.nan for values in known]


def _spread(samples: Sequence[Sample], model: nn.Module) -> tuple[float, bool]:
    """Return how far the weights are apart, and whether that is too little."""
    apart = max(distance(samples[0], samples[i], model) for i in {len(samples) // 2, -1})
    return apart, apart < (ALIKE if _temperatures(samples)[0] >= COLD_BELOW else ALIKE_IF_COLD)


def warn_of_missing_schedule() -> None:
    warnings.warn(
        "the sampler has run under a SamplingSchedule, in whose cycles most steps are half-trained "
        "networks. Give it to Posterior, or to its load(), as schedule.",
        RuntimeWarning,
        stacklevel=3,
    )


def warn_of_cold_regression(samples: Sequence[Sample]) -> None:
    if (asked := _temperatures(samples)[0]) < COLD_BELOW:
        warnings.warn(
            f"this regression has no likelihood, so its chain ran cold (temperature {asked:.2g}), "
            "and these intervals may be far too narrow. Use likelihoods.Gaussian() as the loss, "
            "give its parameters to the sampler, and give it to Posterior as likelihood.",
            RuntimeWarning,
            stacklevel=3,
        )


def on_plan(chain: Chain) -> list[str]:
    """Return what is to be said of a live run: that it is unfinished, or could have more cycles."""
    plan, notes = chain.plan, []
    if short := shortfall(chain.settings, plan, chain.steps):
        notes.append(f"The model is not yet as sparse as was asked: {short}")
    if plan is not None and plan.obeys_lr and not plan.has_given_cycles:
        count = usual_count(chain, plan.cycles.total_steps, plan.cycles.warm)
        gain = (
            f"With no scheduler, SparseSGLD.auto would fit {count} into these steps, each ending "
            "in a different network, which gives better uncertainty."
        )
        no_gain = "Leaving its scheduler out would gain nothing: only one fits into these steps."
        notes.append(
            f"The script sets lr, so the run has one cycle. {gain if count > 1 else no_gain}"
        )
    return notes


def warn_if_alike(
    samples: Sequence[Sample], model: nn.Module, noise_is_sampled: bool = False
) -> None:
    apart, alike = _spread(samples, model)
    asked = _temperatures(samples)[0]
    if noise_is_sampled and asked < COLD_BELOW:
        message = (
            f"the noise was sampled at temperature {asked:.2g}, where the model can overfit it, so "
            f"these intervals may be far too narrow. {WARMER}"
        )
    elif alike:
        what = f"the {len(samples)} samples are all but identical ({apart:.1%} apart)"
        what = what if len(samples) > 1 else "there is only one sample"
        message = f"{what}, so this understates the model's uncertainty. {MORE_MODES}"
    else:
        return
    warnings.warn(message, RuntimeWarning, stacklevel=3)


class Tally:
    """Sums, over inputs, of how much the samples disagree. It is a fold for `Evaluation`.

    Each batch gives its number of predictions, the disagreement, the total uncertainty, and for
    classes the chance that two samples name different ones.
    """

    def __init__(self, likelihood: Likelihood | None, reader: Likelihood, samples: int) -> None:
        self._reader, self._samples, self._is_assumed = reader, samples, likelihood is None
        self.has_noise, self.is_real = has_noise(likelihood), not has_classes(reader)

    def fold(self, totals: Any, output: Tensor, _: Any) -> Any:
        # With no likelihood, a single output may as well be a regression's as a logit.
        self.is_real |= self._is_assumed and (output.dim() == 1 or output.shape[-1] == 1)
        if self.is_real:
            mean, spread = (x.cpu().double() for x in self._reader.mean_and_spread(output))
            terms = [mean.clone(), mean**2, spread**2]
        else:
            p = self._reader.probabilities(output)
            terms = [p, self._reader.entropy(p), self._votes(p)]
        return terms if totals is None else list(map(Tensor.add_, totals, terms))

    def _votes(self, p: Tensor) -> Tensor:
        """Return a one-hot of the likeliest class, along a new first dimension."""
        if (dim := getattr(self._reader, "dim", -1)) is None:
            return torch.stack([p > 0.5, p <= 0.5]).to(p.dtype)
        return torch.zeros_like(p).scatter_(dim, p.argmax(dim, keepdim=True), 1).movedim(dim, 0)

    def finish(self, totals: Sequence[Tensor]) -> list[Tensor]:
        first, second, third = (total / self._samples for total in totals)
        if self.is_real:
            between = (second - first**2).clamp(min=0)
            columns = between, between + third, torch.zeros_like(between)
        else:
            entropy = self._reader.entropy(first)
            differ = (1 - third.square().sum(0)) * self._samples / max(self._samples - 1, 1)
            columns = (entropy - second).clamp(min=0), entropy, differ
        return [torch.stack([torch.ones_like(columns[0]), *columns]).reshape(4, -1).sum(1)[None]]


def summary(
    samples: Sequence[Sample],
    model: nn.Module,
    tally: Tally,
    sums: list[float],
    chain: Chain | None,
    on_calibration: str,
) -> str:
    paragraphs = [
        _on_spread(samples, model, tally, sums),
        _on_temperature(samples, tally.has_noise),
        on_calibration,
    ]
    paragraphs += [] if chain is None else on_plan(chain)
    return "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in paragraphs)


def _on_spread(samples: Sequence[Sample], model: nn.Module, tally: Tally, sums: list[float]) -> str:
    if len(samples) == 1:
        return f"There is only one sample, which cannot show the model's uncertainty. {MORE_MODES}"
    between, total, differ = (value / max(sums[0], 1) for value in sums[1:])
    apart, alike = _spread(samples, model)
    text = f"The {len(samples)} samples' weights differ by {100 * apart:.3g}% of their size. "
    text += "On these inputs "
    if tally.is_real:
        text += f"their outputs have a standard deviation of {math.sqrt(between):.3g}"
    else:
        text += f"two of them name different classes {differ:.1%} of the time"
    if tally.has_noise or not tally.is_real:
        text += f", and their disagreement is {between / (total or 1):.1%} of the total uncertainty"
    if alike:
        return (
            f"{text}. They are all but identical, so do not trust their uncertainty. {MORE_MODES}"
        )
    return f"{text}. They differ enough to be of use."


def _on_temperature(samples: Sequence[Sample], includes_noise: bool) -> str:
    asked, measured = _temperatures(samples)
    if math.isnan(asked):
        return "The temperature is not in this file: collect the samples anew to see it."
    if math.isnan(measured):
        text = (
            f"The chain was set to temperature {asked:.2g}. To have that measured, give it "
            "momentum, or call collect() before zero_grad()."
        )
    else:
        text = f"The chain ran at temperature {measured:.2g}, and was set to {asked:.2g}."
    if measured > TOLERANCE * max(asked, COLD_BELOW):
        return (
            f"{text} That is too hot: the steps' own error widens the samples, and the intervals "
            "with them. Lower lr, or take larger batches."
        )
    if asked < COLD_BELOW:
        text += " That is cold: within one mode the samples differ less than Bayes' rule says."
        return f"{text} Intervals may be far too narrow. {WARMER}" if includes_noise else text
    if measured < asked / TOLERANCE:
        return f"{text} That is too cold: the chain has not warmed up. Raise burn_in or lr."
    return text if math.isnan(measured) else f"{text} That is as it should be."
