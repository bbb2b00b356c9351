"""Calibrating on held-out rows: one scale, and the scores of split conformal prediction.

The scores are those of the posterior before it is scaled. So nothing that was fitted to these rows
enters them, and the coverage holds exactly (Vovk, Gammerman and Shafer 2005).
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from sparse_sgld._checks import check_flag, check_integer, check_number
from sparse_sgld.likelihoods import Likelihood, has_classes, has_noise, has_scale, shaped_like

from .predictive import Assumed

# The scale is a power of the likelihood: it multiplies logits, or divides the noise's variance.
LOG_POWERS = [math.log(2) * half / 2 for half in range(-16, 17)]
PRIOR_VARIANCE = 2.0  # of its logarithm, or a few rows that are all right would make it infinite
MOST_SCORES = 2**20
IGNORED = -100


@dataclass
class Calibration:
    power: float
    scores: Tensor  # in increasing order; a higher one is a worse prediction
    rows: int
    of_classes: bool
    is_stale: bool = False

    def bound(self, level: float) -> float:
        """Return the score that a new row stays within, with probability `level` or more."""
        share = level * (self.rows + 1) / self.rows
        if share > 1 + 1e-12:
            raise ValueError(
                f"level={level} needs {math.ceil(round(level / (1 - level), 9))} held-out rows or "
                f"more, and calibrate was given {self.rows}: give it more rows, or lower the level"
            )
        return float(self.scores[math.ceil(round(share * len(self.scores), 6)) - 1])

    def describe(self) -> str:
        if self.is_stale:
            return STALE
        scale = "with no scale to fit"
        if self.power != 1:
            scale = f"which multiply its logits by {self.power:.2f}"
            if not self.of_classes:
                scale = f"which multiply its noise by {self.power**-0.5:.2f}"
        what = "sets" if self.of_classes else "intervals"
        return (
            f"The posterior is calibrated on {self.rows:,} rows, {scale}. Its {what} have their "
            "coverage on average over new rows like those."
        )

    def header(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "scores"}

    @classmethod
    def from_file(cls, header: dict[str, Any], scores: Tensor) -> Self:
        if scores.dim() != 1 or not len(scores) or not (scores[1:] >= scores[:-1]).all():
            raise TypeError("the calibration's scores are not in order")
        power = check_number("the calibration's power", header["power"], "(0, inf)")
        rows = check_integer("the calibration's rows", header["rows"], 1)
        flags = (check_flag(name, header[name]) for name in ("of_classes", "is_stale"))
        return cls(power, scores.cpu().clone(), rows, *flags)


STALE = "The calibration is stale, since samples were collected after it: call calibrate again."
NONE = "The posterior is not calibrated. With held-out rows, calibrate makes its coverage exact."


def class_scores(reader: Likelihood, probabilities: Tensor) -> Tensor:
    """Return each class's score, with the classes last: the less probable, the higher."""
    if (dim := getattr(reader, "dim", -1)) is not None:
        return -probabilities.movedim(dim, -1)
    is_single = probabilities.dim() == 2 and probabilities.shape[1] == 1
    yes = probabilities[:, 0] if is_single else probabilities
    return -torch.stack([1 - yes, yes], -1)


def center_and_width(reader: Likelihood, stack: Tensor) -> tuple[Tensor, Tensor]:
    """Return what a real target's score is measured from and in, given [samples, 2, …]."""
    means, spreads = stack.double().unbind(1)
    if not has_noise(reader):  # the samples' spread alone can be near 0 where the error is not
        return means.mean(0), torch.ones_like(means[0])
    variance = means.var(0, correction=0) + spreads.square().mean(0)
    return means.mean(0), variance.sqrt().clamp(min=1e-30)


class Scoring:
    """A fold for `Evaluation`. Each batch gives its scores, and its log-likelihood by power."""

    def __init__(self, reader: Likelihood, samples: int) -> None:
        self._reader, self._samples = reader, samples
        self.of_classes: bool | None = None if isinstance(reader, Assumed) else has_classes(reader)

    def fold(self, totals: Any, output: Tensor, y: Tensor | None) -> Any:
        if y is None:
            raise ValueError("calibrate needs targets: pass y, or batches of (inputs, y)")
        reader = self._reader
        if self.of_classes is None:
            is_flag = y.numel() == output.numel() and bool(((y == 0) | (y == 1)).all())
            self.of_classes = is_flag or not y.is_floating_point()
        if isinstance(reader, Assumed) and self.of_classes:
            y = y.long().reshape(-1) if y.numel() == output.numel() else y
        densities = y.new_zeros(len(LOG_POWERS), len(y), dtype=torch.float32)
        if self.of_classes or (has_scale(reader) and not isinstance(reader, Assumed)):
            powers = map(math.exp, LOG_POWERS)
            densities = torch.stack([reader.tempered_log_density(output, y, x) for x in powers])
        if self.of_classes:
            own = reader.probabilities(output)
            if totals is None:
                return [own], densities, y
            return [totals[0][0].add_(own)], totals[1].logaddexp(densities), y
        own = torch.stack(reader.mean_and_spread(output)).cpu()
        if totals is None:
            return [own], densities, y
        return [*totals[0], own], totals[1].logaddexp(densities), y

    def finish(self, totals: Any) -> list[Tensor]:
        own, densities, y = totals
        if self.of_classes:
            each = class_scores(self._reader, own[0].div_(self._samples).cpu())
            labels = y.cpu().reshape(each.shape[:-1])
            if (labels != labels.long()).any():
                raise ValueError("calibrate needs labels that are whole numbers")
            scores = each.gather(-1, labels.long().clamp(min=0)[..., None])[labels != IGNORED]
        else:
            center, width = center_and_width(self._reader, torch.stack(own))
            scores = (shaped_like(center, y.cpu()) - center).abs() / width
        return [scores.reshape(-1).double(), densities.T]

    def result(self, scores: Tensor, densities: Tensor) -> Calibration:
        if not len(scores) or not scores.isfinite().all():
            raise ValueError(
                "calibrate got no label, or a target or an output that is not finite: drop its row"
            )
        scores, every = scores.sort().values, -(-len(scores) // MOST_SCORES)
        scores = scores.flip(0)[::every].flip(0)  # the highest of each run, which errs on width
        power = _best_power(densities.double().sum(0)) if densities.any() else 1.0
        return Calibration(power, scores, len(densities), bool(self.of_classes))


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
