"""Calibrating on held-out rows: a `Correction`, and the scores of split conformal prediction.

The scores are those of the posterior before it is corrected. So nothing that was fitted to these
rows enters them, and the coverage holds exactly (Vovk, Gammerman and Shafer 2005).
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from sparse_sgld._calling.inputs import Call
from sparse_sgld._checks import check_flag, check_integer, check_number
from sparse_sgld.likelihoods import (
    IGNORED,
    Categorical,
    Gaussian,
    Likelihood,
    has_classes,
    has_noise,
    has_scale,
    shaped_like,
    widened,
)

from . import correction, summaries
from .correction import PRIOR_VARIANCE, Correction, HeldRows, per_output
from .reading import Assumed, logits_of
from .summaries import Outputs

# The scale is a power of the likelihood: it multiplies logits, or divides the noise's variance.
LOG_POWERS = [math.log(2) * half / 2 for half in range(-16, 17)]
MOST_SCORES = 2**20
# Rows may tie with a bound, and rounding differs with the size of a batch. So bounds have this
# share of slack, and the ties stay inside.
SLACK = 1e-4
BINS, BINNED = 256, 64  # for the logits of a row with many classes, and the span that they cover
OPTIONAL = "familiar", "powers", "shifts"


@dataclass
class Calibration:
    power: float
    scores: Tensor  # in increasing order; a higher one is a worse prediction
    rows: int
    of_classes: bool
    is_stale: bool = False
    by_class: "list[Calibration] | None" = None  # of the rows that have each label
    familiar: Tensor | None = None  # quantiles of the novelty's score on these rows
    is_by_output: bool = False  # whether `by_class` holds the scores of each output instead
    powers: Tensor | None = None  # as in a `Correction`; None if `power` serves all outputs
    shifts: Tensor | None = None

    def correction(self, device: torch.device) -> Correction:
        powers = torch.tensor([self.power], device="cpu") if self.powers is None else self.powers
        return Correction(*(x if x is None else x.to(device) for x in (powers, self.shifts)))

    def bound(self, level: float) -> Tensor:
        """Return the score that a new row stays within, with probability `level` or more.

        By class there is one for each. A class with too few rows has none, and is in every set.
        By output there is one for each, as `per_output` takes them.
        """
        if not self._suffices(level):
            raise ValueError(
                f"level={level} needs {math.ceil(round(level / (1 - level), 9))} held-out rows or "
                f"more, and calibrate was given {self.rows}: give it more rows, or lower the level"
            )
        share = level * (self.rows + 1) / self.rows
        score = self.scores[math.ceil(round(share * len(self.scores), 6)) - 1]
        score = score + SLACK * score.abs()
        if self.by_class is None:
            return score
        each = [x.bound(level) if x._suffices(level) else math.inf for x in self.by_class]
        return torch.tensor(each + [score] * self.is_by_output, dtype=torch.float64, device="cpu")

    def _suffices(self, level: float) -> bool:
        return level * (self.rows + 1) <= self.rows * (1 + 1e-12)

    def describe(self) -> str:
        """Say what was fitted, for a summary."""
        powers = self.correction(torch.device("cpu")).powers
        assert powers is not None
        factors = powers if self.of_classes else powers.rsqrt()
        span = " to ".join(dict.fromkeys(f"{x:.2f}" for x in factors.aminmax()))
        text = (
            f"{self.rows:,} held-out rows; {'logits' if self.of_classes else 'noise'} times {span}"
        )
        if self.shifts is not None and (largest := float(self.shifts.abs().max())) >= 0.01:
            text += f", and shifted by up to {largest:.2f}"
        return text + "; by class" * bool(self.by_class and not self.is_by_output)

    def to_file(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Return a header and tensors. The scores of each class follow those of all."""
        names = "power", "rows", "of_classes", "is_stale", "is_by_output"
        header = {name: getattr(self, name) for name in names}
        header["by_class"] = self.by_class and [[x.rows, len(x.scores)] for x in self.by_class]
        scores = torch.cat([each.scores for each in (self, *(self.by_class or ()))])
        others = {name: x for name in OPTIONAL if (x := getattr(self, name)) is not None}
        return header, {"scores": scores, **others}

    @classmethod
    def from_file(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        by_class: list[Calibration] = []
        scores, others = tensors["scores"], {x: tensors[x].cpu() for x in OPTIONAL if x in tensors}
        if not all(x.isfinite().all() and x.dim() == 1 and len(x) for x in others.values()):
            raise TypeError("the calibration's correction is not finite")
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
        result = cls(power, scores.cpu().clone(), rows, of_classes, is_stale, by_class or None)
        vars(result).update(others, is_by_output=bool(header.get("is_by_output")))
        return result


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
    if getattr(reader, "dim", -1) is None and bound.numel() > 2:  # by label, and not by yes and no
        bound = per_output(bound, scores.shape[1:-1])[..., None]
    return ~(scores > bound.to(scores.dtype))


def interval_within(reader: Likelihood, stack: Tensor, bound: Tensor) -> list[Tensor]:
    """Return the mean and the ends of the conformal intervals, given [samples, 2, …]."""
    mean, width = center_and_width(reader, stack)
    bound = per_output(bound, mean.shape[1:]).to(mean.dtype)
    reach = bound * width + 4 * torch.finfo(mean.dtype).eps * mean.abs()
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
        self._held, self._widths = HeldRows(), set[int]()  # the numbers of targets in a row
        self._are_flags = getattr(reader, "dim", -1) is None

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
        is_assumed, first = isinstance(self._reader, Assumed), outputs.stack[0]
        if isinstance(self._reader, Categorical) and y.shape == first.shape and y.dim() > 1:
            dim = self._reader.dim
            y = (
                y.argmax(dim)
                if ((y.amax(dim) == 1) & (y.sum(dim) == 1)).all() and y.shape[dim] > 1
                else y
            )
        labels = self._labels(first, y) if is_assumed else y

        def by_power(reader: Likelihood, output: Tensor) -> Tensor:
            if isinstance(reader, Assumed):  # it searches the output, so ask it only once
                output, reader = reader.logits_of(output), Categorical()
            powers = [*map(math.exp, LOG_POWERS)]
            is_plain = type(reader) is Categorical and labels.shape == output.shape[:-1]
            if is_plain and reader.dim == -1 and output.shape[-1] > 4 * BINS:
                return _of_many_classes(output, labels, powers)
            return torch.stack([reader.tempered_log_density(output, labels, x) for x in powers])

        densities = y.new_zeros(len(LOG_POWERS), len(y), dtype=torch.float32)
        if self.of_classes or (has_scale(self._reader) and not is_assumed):
            densities = summaries.with_doubt(outputs).each(by_power).logsumexp(0)
        own, before, _, chosen, logits = totals or ([], densities, None, None, [])
        if self.of_classes:
            own = [sum(own, summaries.probabilities(outputs, Correction()).sum(0))]
            if (every := self._logits(outputs)) is not None:
                if chosen is None:
                    chosen = self._held.choose(every.shape[1], self._samples * every[0, 0].numel())
                logits = [*logits, every[:, chosen.to(every.device)].cpu()]
        else:
            own = [*own, summaries.predictive(outputs).cpu()]
        return own, before.logaddexp(densities) if totals else densities, labels, chosen, logits

    def _logits(self, outputs: Outputs) -> Tensor | None:
        """Return [samples, rows, outputs, classes], if the classes can have shifts."""
        if type(self._reader) not in summaries.SHIPPED:
            return None
        logits = summaries.softened(outputs)[0].each(logits_of).clamp(min=-1e4)
        if not self._are_flags:
            return (
                logits.flatten(1, -2)[:, :, None]
                if logits.shape[-1] <= correction.MOST_CLASSES
                else None
            )
        width = logits[0, 0].numel() if _are_outputs(logits.shape[2:-1]) else 1
        return F.pad(logits.reshape(len(logits), -1, width, 1), (1, 0))

    def finish(self, totals: Any) -> list[Tensor]:
        own, densities, y, chosen, logits = totals
        if self.of_classes:
            each = class_scores(self._reader, own[0].div_(self._samples).cpu())
            if y.numel() != each[..., 0].numel() or (y != y.long()).any():
                raise ValueError("calibrate needs labels that are whole numbers, or one-hot")
            labels, self._classes = y.cpu().long().reshape(each.shape[:-1]), each.shape[-1]
            scores = each.gather(-1, labels.clamp(min=0)[..., None])
            if logits:
                some = labels.reshape(len(chosen), -1)[chosen]
                is_known = (some != IGNORED).all(1)
                self._held.add(torch.cat(logits)[:, is_known].float(), some[is_known])
        else:
            center, width = center_and_width(self._reader, both := torch.cat(own).double())
            scores = ((y := shaped_like(center, y.cpu())) - center).abs() / width
            labels = torch.zeros_like(scores)
            if isinstance(self._reader, Gaussian) and _are_outputs(y.shape[1:]):
                chosen = self._held.choose(len(y), both[:, :, 0].numel())
                self._held.add(both.movedim(1, -1).flatten(2, -2)[:, chosen], y.flatten(1)[chosen])
        has_outputs = (self._are_flags or not self.of_classes) and _are_outputs(labels.shape[1:])
        labels = labels.long().reshape(len(y), -1)
        self._widths.add(labels.shape[1] * has_outputs)
        rows, places = (labels != IGNORED).nonzero(as_tuple=True)
        scores, before = scores.reshape(labels.shape)[rows, places].double(), self._rows
        self._rows += len(y)
        return [scores, labels[rows, places], rows + before, densities.cpu().T[rows.unique()]]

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
        width = max(self._widths) if len(self._widths) == 1 else 0
        if by_class:
            counts, order = labels.bincount(minlength=self._classes).tolist(), labels.argsort()
            result.by_class = [
                Calibration(1, _ordered(scores[own]), len(rows[own].unique()), True)
                for own in order.split(counts)
            ]
        elif width and len(scores) == width * result.rows:
            columns, result.is_by_output = scores.view(-1, width).T, True
            result.by_class = [Calibration(1, _ordered(x), result.rows, True) for x in columns]
        if (held := self._held.joined()) is not None:
            if self.of_classes:
                result.powers, result.shifts = correction.of_classes(*held, power, self._are_flags)
            elif width and isinstance(self._reader, Gaussian):
                standard = self._reader._standard_log_density
                result.powers = correction.of_real_targets(*held, power, standard).powers
        return result


def _of_many_classes(logits: Tensor, labels: Tensor, powers: list[float]) -> Tensor:
    """Return each row's log density under each power. Logits that are close count as their mean."""
    logits = widened(logits).clamp(min=-1e4)
    depths = logits.amax(-1, keepdim=True) - logits
    width = depths.amax(-1, keepdim=True).clamp(1e-6, BINNED) / BINS
    bins = (depths / width).nan_to_num_(0).clamp_(max=BINS - 1).long()
    zeros = depths.new_zeros(*labels.shape, BINS)
    counts = zeros.scatter_add(-1, bins, depths.new_ones(()).expand_as(depths))
    means, logs = zeros.scatter_add(-1, bins, depths) / counts.clamp(min=1), counts.log()
    own = depths.gather(-1, labels.long().clamp(min=0)[..., None])[..., 0]
    each = torch.stack([-x * own - (logs - x * means).logsumexp(-1) for x in powers])
    return (each * (labels != IGNORED)).reshape(len(powers), len(labels), -1).sum(2)


def _are_outputs(shape: torch.Size) -> bool:
    """Say whether a row of this shape has a few outputs, and not the pixels of an image."""
    return len(shape) <= 2 and 1 < shape.numel() <= correction.MOST_OUTPUTS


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
