"""Calibrating on held-out rows: one scale, and the scores of split conformal prediction.

The scores are those of the posterior before it is scaled. So nothing that was fitted to these rows
enters them, and the coverage holds exactly (Vovk, Gammerman and Shafer 2005).
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from sparse_sgld._calling.inputs import Call
from sparse_sgld._checks import check_flag, check_integer, check_number
from sparse_sgld.likelihoods import (
    IGNORED,
    Categorical,
    Likelihood,
    has_classes,
    has_noise,
    has_scale,
    shaped_like,
)

from . import summaries
from .reading import Assumed
from .summaries import Outputs

# The scale is a power of the likelihood: it multiplies logits, or divides the noise's variance.
LOG_POWERS = [math.log(2) * half / 2 for half in range(-16, 17)]
PRIOR_VARIANCE = 2.0  # of its logarithm, or a few rows that are all right would make it infinite
MOST_SCORES = 2**20
# Rows may tie with a bound, and rounding differs with the size of a batch. So bounds have this
# share of slack, and the ties stay inside.
SLACK = 1e-4


@dataclass
class Calibration:
    power: float
    scores: Tensor  # in increasing order; a higher one is a worse prediction
    rows: int
    of_classes: bool
    is_stale: bool = False
    by_class: "list[Calibration] | None" = None  # of the rows that have each label
    familiar: Tensor | None = None  # quantiles of the novelty's score on these rows

    def bound(self, level: float) -> Tensor:
        """Return the score that a new row stays within, with probability `level` or more.

        By class there is one for each. A class with too few rows has none, and is in every set.
        """
        if not self._suffices(level):
            raise ValueError(
                f"level={level} needs {math.ceil(round(level / (1 - level), 9))} held-out rows or "
                f"more, and calibrate was given {self.rows}: give it more rows, or lower the level"
            )
        if self.by_class is not None:
            each = [x.bound(level) if x._suffices(level) else math.inf for x in self.by_class]
            return torch.tensor(each, dtype=torch.float64, device="cpu")
        share = level * (self.rows + 1) / self.rows
        score = self.scores[math.ceil(round(share * len(self.scores), 6)) - 1]
        return score + SLACK * score.abs()

    def _suffices(self, level: float) -> bool:
        return level * (self.rows + 1) <= self.rows * (1 + 1e-12)

    def describe(self) -> str:
        """Say what was fitted, for a summary."""
        what = (
            f"logits times {self.power:.2f}"
            if self.of_classes
            else f"noise times {self.power**-0.5:.2f}"
        )
        return f"{self.rows:,} held-out rows; {what}" + "; by class" * bool(self.by_class)

    def to_file(self) -> tuple[dict[str, Any], Tensor]:
        """Return a header, and the scores. Those of each class follow those of all."""
        header = {name: getattr(self, name) for name in ("power", "rows", "of_classes", "is_stale")}
        header["by_class"] = self.by_class and [[x.rows, len(x.scores)] for x in self.by_class]
        return header, torch.cat([each.scores for each in (self, *(self.by_class or ()))])

    @classmethod
    def from_file(cls, header: dict[str, Any], scores: Tensor) -> Self:
        by_class: list[Calibration] = []
        for rows, count in reversed(header.get("by_class") or ()):
            scores, own = scores.tensor_split([len(scores) - check_integer("a count", count, 0)])
            if len(own) != count or bool(count) != bool(rows) or (own.diff() < 0).any():
                raise TypeError("the calibration's scores of a class do not fit")
            by_class.insert(0, cls(1, own.cpu().clone(), check_integer("rows", rows, 0), True))
        if scores.dim() != 1 or not len(scores) or not (scores[1:] >= scores[:-1]).all():
            raise TypeError("the calibration's scores are not in order")
        power = check_number("the calibration's power", header["power"], "(0, inf)")
        rows = check_integer("the calibration's rows", header["rows"], 1)
        of_classes, is_stale = (check_flag(x, header[x]) for x in ("of_classes", "is_stale"))
        return cls(power, scores.cpu().clone(), rows, of_classes, is_stale, by_class or None)


STALE = "The calibration is stale, since samples were collected after it: call calibrate again."


def class_scores(reader: Likelihood, probabilities: Tensor) -> Tensor:
    """Return each class's score, with the classes last: the less probable, the higher."""
    return -summaries.classes_last(reader, probabilities)


def center_and_width(reader: Likelihood, stack: Tensor) -> tuple[Tensor, Tensor]:
    """Return what a real target's score is measured from and in, given [samples, 2, …]."""
    means, spreads = stack.unbind(1)
    if not has_noise(reader):  # the samples' spread alone can be near 0 where the error is not
        return means.mean(0), torch.where(spreads[0] > 0, spreads.mean(0), 1)
    variance = ((means - means.mean(0)).square() + spreads.square()).mean(0)
    return means.mean(0), variance.sqrt().clamp(min=1e-30)


def classes_within(reader: Likelihood, probabilities: Tensor, bound: Tensor) -> Tensor:
    """Return the conformal sets. That of a row that is not finite rules out no class."""
    scores = class_scores(reader, probabilities)
    return ~(scores > bound.to(scores.dtype))


def interval_within(reader: Likelihood, stack: Tensor, bound: Tensor) -> list[Tensor]:
    """Return the mean and the ends of the conformal intervals, given [samples, 2, …]."""
    mean, width = center_and_width(reader, stack)
    reach = bound.to(mean.dtype) * width + 4 * torch.finfo(mean.dtype).eps * mean.abs()
    if reader.counts:
        return [mean, (mean - reach).ceil().clamp(min=0), (mean + reach).floor()]
    return [mean, mean - reach, mean + reach]


class Scoring:
    """A fold for `Ensemble.over`.

    Each batch gives its scores, their labels and rows, and each row's log-likelihood by power.
    """

    def __init__(self, reader: Likelihood, samples: int, targets: Tensor | None) -> None:
        self._reader, self._samples, self._targets = reader, samples, targets
        self.of_classes: bool | None = None if isinstance(reader, Assumed) else has_classes(reader)
        self._rows = self._classes = 0

    def _labels(self, output: Tensor, y: Tensor) -> Tensor:
        """With no likelihood, the targets have to say whether this is a regression."""
        every, has_one_each = (
            y if self._targets is None else self._targets,
            y.numel() == output.numel(),
        )
        are_flags = bool(((every == 0) | (every == 1) | (every == IGNORED)).all())
        of_classes = are_flags if has_one_each else not y.is_floating_point()
        if self.of_classes is None:
            self.of_classes = of_classes
        if self.of_classes and not of_classes:
            raise ValueError(
                "the first batch's targets were all 0 or 1, and later ones are not: give the "
                "posterior a likelihood, to say whether this is a regression"
            )
        return y.long().reshape(-1) if self.of_classes and has_one_each else y

    def fold(self, totals: Any, outputs: Outputs, call: Call) -> Any:
        if (y := call.y) is None:
            raise ValueError("calibrate needs targets: pass y, or batches of (inputs, y)")
        is_assumed = isinstance(self._reader, Assumed)
        labels = self._labels(outputs.stack[0], y) if is_assumed else y

        def by_power(reader: Likelihood, output: Tensor) -> Tensor:
            if isinstance(reader, Assumed):  # it searches the output, so ask it only once
                output, reader = reader.logits_of(output), Categorical()
            powers = map(math.exp, LOG_POWERS)
            return torch.stack([reader.tempered_log_density(output, labels, x) for x in powers])

        densities = y.new_zeros(len(LOG_POWERS), len(y), dtype=torch.float32)
        if self.of_classes or (has_scale(self._reader) and not is_assumed):
            densities = summaries.with_doubt(outputs).each(by_power).logsumexp(0)
        own, before = totals[:2] if totals else ([], densities)
        if self.of_classes:
            own = [sum(own, summaries.probabilities(outputs, 1).sum(0))]
        else:
            own = [*own, summaries.predictive(outputs).cpu()]
        return own, before.logaddexp(densities) if totals else densities, labels

    def finish(self, totals: Any) -> list[Tensor]:
        own, densities, y = totals
        if self.of_classes:
            each = class_scores(self._reader, own[0].div_(self._samples).cpu())
            labels, self._classes = y.cpu().reshape(each.shape[:-1]), each.shape[-1]
            if (labels != labels.long()).any():
                raise ValueError("calibrate needs labels that are whole numbers")
            scores = each.gather(-1, labels.long().clamp(min=0)[..., None])
        else:
            center, width = center_and_width(self._reader, torch.cat(own).double())
            scores = (shaped_like(center, y.cpu()) - center).abs() / width
            labels = torch.zeros_like(scores)
        labels = labels.long().reshape(len(y), -1)
        rows, places = (labels != IGNORED).nonzero(as_tuple=True)
        scores, self._rows = (
            scores.reshape(labels.shape)[rows, places].double(),
            self._rows + len(y),
        )
        return [
            scores,
            labels[rows, places],
            rows + self._rows - len(y),
            densities.cpu().T[rows.unique()],
        ]

    def result(
        self, scores: Tensor, labels: Tensor, rows: Tensor, densities: Tensor, *, by_class: bool
    ) -> Calibration:
        if not len(scores) or not scores.isfinite().all():
            raise ValueError(
                "calibrate got no label, or a target or an output that is not finite: drop its row"
            )
        if by_class and not self.of_classes:
            raise ValueError("by_class is for classes, and these targets are real: leave it out")
        power = _best_power(densities.double().sum(0)) if densities.any() else 1.0
        result = Calibration(power, _ordered(scores), len(densities), bool(self.of_classes))
        if by_class:
            result.by_class = [
                Calibration(1, _ordered(scores[own]), len(rows[own].unique()), True)
                for own in (labels == label for label in range(self._classes))
            ]
        return result


def _ordered(scores: Tensor) -> Tensor:
    """Of too many, keep the highest of each run, which errs on the side of width."""
    return scores.sort(descending=True).values[:: max(-(-len(scores) // MOST_SCORES), 1)].flip(0)


def _best_power(log_likelihoods: Tensor) -> float:
    """Take the top of a parabola through the best three of `LOG_POWERS`."""
    grid = log_likelihoods.new_tensor(LOG_POWERS)
    values = (log_likelihoods - grid**2 / (2 * PRIOR_VARIANCE)).nan_to_num(-1e300, neginf=-1e300)
    best = int(values.argmax())
    if best in (0, len(grid) - 1):
        return math.exp(LOG_POWERS[best])
    before, top, after = values[best - 1 : best + 2].tolist()
    shift = (after - before) / (2 * (2 * top - before - after) or 1)
    return math.exp(LOG_POWERS[best] + shift * (LOG_POWERS[1] - LOG_POWERS[0]))
