"""Whether a posterior's uncertainty can be trusted, in plain words."""

import math
import statistics
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Call
from sparse_sgld._spec.recipe import WARM_FROM
from sparse_sgld.likelihoods import IGNORED, Likelihood, has_classes, has_noise

from . import summaries
from .samples import Sample
from .summaries import Outputs
from .weights import distance

COLD_BELOW = 0.5
# Samples are alike if their weights differ by less than this share. At the posterior's own
# temperature they may rightly be close: much data leaves little uncertainty.
ALIKE_IF_COLD, ALIKE = 0.1, 0.001
TOLERANCE = 1.5  # the factor by which the measured temperature may be off

WARMER = "Give the sampler the likelihood, or set temperature=1."
DEAD = (
    "The prediction is the same for all of these inputs. Unless they are all alike, the network is "
    "dead, and its uncertainty means nothing. Lower lr, which means what it does to SGD or Adam, "
    "or raise density."
)
USE_GAUSSIAN = "Use likelihoods.Gaussian() as the loss, and give it to the sampler as likelihood."


class Advice(NamedTuple):
    """What a live run can say of itself."""

    one_mode: str | None  # what follows from its having had one cycle, if it has
    more_modes: str  # the way to more that will work
    notes: list[str]


def _temperatures(samples: Sequence[Sample]) -> list[float]:
    """Return the median temperature asked for, and that measured. Either may be NaN."""
    columns = zip(*(sample.temperatures for sample in samples), strict=True)
    known = ([value for value in column if not math.isnan(value)] for column in columns)
    return [statistics.median(values) if values else math.nan for values in known]


def spread_of(samples: Sequence[Sample], model: nn.Module) -> tuple[float, bool]:
    """Return how far the weights are apart, and whether that is too little."""
    apart = max(distance(samples[0], samples[i], model) for i in {len(samples) // 2, -1})
    return apart, apart < (ALIKE if _temperatures(samples)[0] >= COLD_BELOW else ALIKE_IF_COLD)


def warn_of_cold_regression(samples: Sequence[Sample]) -> None:
    if (asked := _temperatures(samples)[0]) < COLD_BELOW:
        warnings.warn(
            f"this regression has no likelihood, so its chain ran cold (temperature {asked:.2g}), "
            f"and these intervals may be far too narrow. {USE_GAUSSIAN}",
            RuntimeWarning,
            stacklevel=3,
        )


def understatement(
    samples: Sequence[Sample],
    spread: tuple[float, bool],
    advise: Callable[[bool], Advice],
    noise_is_sampled: bool,
) -> str | None:
    """Return why the samples understate the uncertainty, if they do, with the remedy."""
    (apart, alike), asked = spread, _temperatures(samples)[0]
    if noise_is_sampled and asked < COLD_BELOW:
        return (
            f"the noise was sampled at temperature {asked:.2g}, where the model can overfit it, so "
            f"these intervals may be far too narrow. {WARMER}"
        )
    causes, advice = [], advise(False)
    if alike:
        what = f"the {len(samples)} samples are all but identical ({apart:.1%} apart)"
        what = what if len(samples) > 1 else "there is only one sample"
        causes.append(f"{what}, so this understates the model's uncertainty.")
    if _is_one_cold_cycle(samples, advice):
        causes.append(f"{'The' if causes else 'the'} run has one cycle, so {advice.one_mode}")
    return " ".join([*causes, advice.more_modes]) if causes else None


def _is_one_cold_cycle(samples: Sequence[Sample], advice: Advice) -> bool:
    return advice.one_mode is not None and _temperatures(samples)[0] < WARM_FROM


class Tally:
    """Sums, over inputs, of how much the samples disagree. It is a fold for `Ensemble.over`.

    Each batch gives its number of predictions, the disagreement, the total uncertainty, and for
    classes the chance that two samples name different ones. Last come whether it has several rows,
    and whether their predictions differ.
    """

    def __init__(self, likelihood: Likelihood | None, reader: Likelihood, samples: int) -> None:
        self._reader, self._samples, self.is_assumed = reader, samples, likelihood is None
        self.has_noise, self.is_real = has_noise(likelihood), not has_classes(reader)

    def fold(self, totals: Any, outputs: Outputs, call: Call) -> Any:
        stack = outputs.stack
        if not stack.isfinite().logical_or(stack == -math.inf).all():
            raise ValueError("an output is not finite: check x for rows with NaN, and drop them")
        # With no likelihood, a single output may as well be a regression's as a logit.
        self.is_real |= self.is_assumed and (stack.dim() == 2 or stack.shape[-1] == 1)
        if self.is_real:
            mean, spread = summaries.means_and_spreads(outputs).cpu().double().unbind(1)
            terms = [mean.sum(0), mean.square().sum(0), spread.square().sum(0)]
        else:
            votes = outputs.each(lambda reader, output: self._votes(reader.probabilities(output)))
            terms = [*summaries.sums_of_classes(outputs, 1), votes.sum(0)]
        return terms if totals is None else list(map(Tensor.add_, totals[0], terms)), call.y

    def _votes(self, p: Tensor) -> Tensor:
        """Return a one-hot of the likeliest class, along a new first dimension."""
        if (dim := getattr(self._reader, "dim", -1)) is None:
            return torch.stack([p > 0.5, p <= 0.5]).to(p.dtype)
        return torch.zeros_like(p).scatter_(dim, p.argmax(dim, keepdim=True), 1).movedim(dim, 0)

    def finish(self, totals: tuple[Sequence[Tensor], Any]) -> list[Tensor]:
        (first, second, third), labels = (x / self._samples for x in totals[0]), totals[1]
        if self.is_real:
            between = (second - first**2).clamp(min=0)
            columns = between, between + third, torch.zeros_like(between)
        else:
            entropy = self._reader.entropy(first)
            differ = (1 - third.square().sum(0)) * self._samples / max(self._samples - 1, 1)
            columns = (entropy - second).clamp(min=0), entropy, differ
        each = torch.stack([torch.ones_like(columns[0]), *columns])
        if not self.is_real and getattr(labels, "shape", None) == columns[0].shape:
            each = each * (labels != IGNORED)  # padding is no prediction
        sums = each.reshape(4, -1).sum(1)
        varies = not torch.allclose(first, first[:1], rtol=1e-6, atol=0)
        return [torch.cat([sums.cpu(), torch.tensor([len(first) > 1, varies], device="cpu")])[None]]


def summary(
    samples: Sequence[Sample],
    model: nn.Module,
    tally: Tally,
    sums: list[float],
    advice: Advice,
    notes: list[str],
) -> str:
    *sums, has_several_rows, varies = sums
    on_temperature = _on_temperature(samples, tally.has_noise)
    paragraphs = [DEAD, on_temperature]
    if varies or not has_several_rows:
        paragraphs = [
            _on_spread(samples, model, tally, sums, advice),
            *_on_reading(tally),
            on_temperature,
            *notes,
            *advice.notes,
        ]
    return "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in paragraphs)


def _on_spread(
    samples: Sequence[Sample],
    model: nn.Module,
    tally: Tally,
    sums: list[float],
    advice: Advice,
) -> str:
    remedy = advice.more_modes
    if len(samples) == 1:
        return f"There is only one sample, which cannot show the model's uncertainty. {remedy}"
    between, total, differ = (value / max(sums[0], 1) for value in sums[1:])
    apart, alike = spread_of(samples, model)
    text = f"The {len(samples)} samples' weights differ by {100 * apart:.3g}% of their size. "
    text += "On these inputs "
    if tally.is_real:
        text += f"their outputs have a standard deviation of {math.sqrt(between):.3g}"
    else:
        text += f"two of them name different classes {differ:.1%} of the time"
    if tally.has_noise or not tally.is_real:
        text += f", and their disagreement is {between / (total or 1):.1%} of the total uncertainty"
    if alike:
        return f"{text}. They are all but identical, so do not trust their uncertainty. {remedy}"
    if _is_one_cold_cycle(samples, advice):
        return f"{text}. They come from one cycle, so they understate the uncertainty. {remedy}"
    if tally.is_assumed and tally.is_real:
        return f"{text}."
    return f"{text}. They differ enough to be of use."


def _on_reading(tally: Tally) -> list[str]:
    if not tally.is_assumed:
        return []
    read = "a single output may be a logit" if tally.is_real else "the outputs are read as logits"
    return [
        f"There is no likelihood, so {read}. If this is a regression, do not trust its intervals: "
        f"they leave out the noise, and are far too narrow. {USE_GAUSSIAN}"
    ]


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
