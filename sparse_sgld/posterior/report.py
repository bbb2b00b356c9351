"""A posterior's summary: its scores, a few facts, and the findings that need action."""

import math
import statistics
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sparse_sgld._calling.inputs import Call
from sparse_sgld.likelihoods import IGNORED, Likelihood, has_classes, has_noise, shaped_like

from . import summaries
from .correction import Correction
from .reading import Assumed, are_classes
from .sample_set import COLD_BELOW, Samples
from .samples import Change, Sample
from .summaries import Outputs

TOLERANCE = 1.5  # the factor by which the measured temperature may be off
NOVEL = 0.95

DEAD = (
    "The prediction is the same for all of these inputs. Unless they are all alike, the network is "
    "dead, and its uncertainty means nothing. Lower lr, which means what it does to SGD or Adam, "
    "or raise density."
)
COLD_NOISE = (
    "the noise was sampled at temperature {:.2g}, where the model can overfit it, so the intervals "
    "may be far too narrow. Give the sampler the likelihood, or set temperature=1, or call "
    "calibrate(x, y) on held-out rows."
)
NO_MOMENTS = (
    "The samples have no moments{}, so they cannot tell unfamiliar rows. Call linearize(x) on the "
    "training inputs."
)
NOTHING_LEARNED = (
    "The posterior has learned nothing of these targets: a constant does as well. Check that the "
    "inputs can tell them, and then raise density or the steps."
)
OURS, GIVEN, CONSTANT = "this posterior", "the given model", "a constant"
Scores = dict[str, float]


def temperatures(samples: Sequence[Sample]) -> list[float]:
    """Return the median temperature asked for, and that measured. Either may be NaN."""
    columns = zip(*(sample.temperatures for sample in samples), strict=True)
    known = ([value for value in column if not math.isnan(value)] for column in columns)
    return [statistics.median(values) if values else math.nan for values in known]


@dataclass
class Tally:
    """Sums over all rows, as a fold for `Ensemble.over`. Nothing is kept of a single row."""

    reader: Likelihood
    samples: int
    correction: Correction
    is_real: bool = False
    predictions: int = 0
    disagreement: float = 0.0  # the mutual information, or the variance between samples
    varies: bool | None = None  # whether the predictions differ; None with a single row
    labels: int = 0
    loss: float = 0.0
    hits: float = 0.0  # the right classes, or the squared errors
    sums: Any = 0  # of each class's labels, or of the targets and of their squares

    def __post_init__(self) -> None:
        self.is_real = not has_classes(self.reader)

    def fold(self, totals: Any, outputs: Outputs, call: Call) -> Any:
        stack, y = outputs.stack, call.y
        if not stack.isfinite().logical_or(stack == -math.inf).all():
            raise ValueError("an output is not finite: check x for rows with NaN, and drop them")
        if isinstance(self.reader, Assumed):  # then a single output may as well be a regression's
            is_single = stack.dim() == 2 or stack.shape[-1] == 1
            self.is_real = is_single if y is None else not are_classes(stack[0], y)
        if self.is_real:
            means = summaries.means_and_spreads(outputs)[:, 0].cpu().double()
            terms = [means.sum(0), means.square().sum(0)]
        else:
            terms = list(summaries.sums_of_classes(outputs, self.correction))
        density = None
        if y is not None and not (self.is_real and not has_noise(self.reader)):
            density = summaries.log_densities(outputs, y, self.correction).logsumexp(0)
        if totals is not None:
            terms = list(map(Tensor.add_, totals[0], terms))
            density = density if density is None else density.logaddexp(totals[1])
        return terms, density, y

    def finish(self, totals: Any) -> list[Tensor]:
        terms, density, y = totals
        mean, second = (x.cpu() / self.samples for x in terms)
        between = second - mean**2 if self.is_real else self.reader.entropy(mean) - second
        if y is not None and not self.is_real and y.shape == between.shape:
            between = between[y.cpu() != IGNORED]  # padding is no prediction
        self.predictions += between.numel()
        self.disagreement += float(between.clamp(min=0).sum())
        if len(mean) > 1:
            self.varies = self.varies or not torch.allclose(mean, mean[:1], rtol=1e-6, atol=0)
        if density is not None:
            self.loss -= float((density - math.log(self.samples)).nansum())
        if y is not None:
            self._score(mean, y.cpu())
        return []

    def _score(self, mean: Tensor, y: Tensor) -> None:
        if self.is_real:
            y = shaped_like(mean, y).reshape(-1, mean.shape[-1] if mean.dim() == 2 else 1)
            hits, sums = (mean.view_as(y) - y).square().sum(), torch.stack([y, y * y]).sum(1)
            self.labels += y.numel()
        else:
            chances = summaries.classes_last(self.reader, mean)
            truth = summaries.shares_of(self.reader, y, chances)
            chances = chances.flatten(0, -2)
            if truth.dim() == 1:
                hits = (chances.argmax(1) == truth).sum()
                sums = truth[truth != IGNORED].bincount(minlength=chances.shape[1])
            else:
                hits, sums = truth.gather(1, chances.argmax(1, True)).sum(), truth.sum(0)
            self.labels += round(float(sums.sum()))
        self.hits, self.sums = self.hits + float(hits), self.sums + sums.double()

    def scores(self) -> tuple[Scores, Scores]:
        """Return those of the posterior, and of the best constant. The NLL is of one label."""
        count = self.labels
        if not self.is_real:
            shares = self.sums / count
            constant = {"accuracy": float(shares.max()), "NLL": -float(shares.xlogy(shares).sum())}
            return {"accuracy": self.hits / count, "NLL": self.loss / count}, constant
        mean, square = self.sums * self.sums.shape[1] / count
        variances = (square - mean**2).clamp(min=1e-300)
        own, constant = ({"RMSE": math.sqrt(x)} for x in (self.hits / count, variances.mean()))
        if has_noise(self.reader):
            own["NLL"] = self.loss / count
            if not self.reader.counts:
                constant["NLL"] = float((2 * math.pi * math.e * variances).log().mean() / 2)
        return own, constant


def table_of(title: str, scores: dict[str, Scores]) -> list[str]:
    columns = list(scores[OURS])

    def cell(own: Scores, name: str) -> str:
        return "" if name not in own else format(own[name], ".1%" if name == "accuracy" else ".4g")

    rows = {title: columns} | {who: [cell(own, x) for x in columns] for who, own in scores.items()}
    return [(f"{who:<16}" + "".join(f"{x:>11}" for x in row)).rstrip() for who, row in rows.items()]


def error_of(scores: Scores) -> float:
    return next(scores[name] for name in ("RMSE", "NLL", "loss") if name in scores)


def has_learned(scores: dict[str, Scores]) -> bool:
    if (constant := scores.get(CONSTANT)) is None:
        return True
    own, error = scores[OURS], error_of(constant)
    is_more_accurate = own.get("accuracy", 0) > constant.get("accuracy", 0) + 0.01
    return is_more_accurate or error_of(own) < error - 0.002 * abs(error)


def density_of(held: Samples) -> tuple[float, int]:
    """Return the mean share of the trainable weights that is active, and their number."""
    sizes = {x: p.numel() for x, p in held.model.named_parameters() if p.requires_grad}
    sizes = sizes or {name: p.numel() for name, p in held.model.named_parameters()}
    active = statistics.mean(sum(len(x.tensors[name].values) for name in sizes) for x in held.items)
    return active / max(sum(sizes.values()), 1), sum(sizes.values())


def summary(
    held: Samples,
    tally: Tally,
    scores: tuple[str, dict[str, Scores]] | None,
    novelty: Tensor | None,
    notes: list[str],
) -> str:
    """`notes` are the findings of a live run."""
    chains, (density, weights) = len({x.chain for x in held.items}), density_of(held)
    distinct = {stored for sample in held.items for stored in sample.tensors.values()}
    size = sum(x.stored_bytes for x in distinct)
    is_change = any(isinstance(x, Change) for x in distinct)
    between = tally.disagreement / max(tally.predictions, 1)
    facts = {
        "samples": f"{len(held)}" + f", from {chains} chains" * (chains > 1),
        "density": f"{density:.2%} of {weights:,} weights" + " are changed" * is_change,
        "size": f"{size / 1000:,.0f} kB",
        "doubt": f"a standard deviation of {math.sqrt(between):.3g} between the samples"
        if tally.is_real
        else f"a mutual information of {between:.2g} nats",
    }
    if whole := sum(math.prod(held.shapes[name]) for name in held.whole):
        share = (density * weights - whole) / (weights - whole)
        facts["density"] += f", and {share:.2%} without the embeddings, which are whole"
    if novelty is not None:
        facts["unfamiliar"] = f"{(novelty > NOVEL).double().mean():.1%} have a novelty over {NOVEL}"
    if held.calibration is not None and not held.calibration.is_stale:
        facts["calibration"] = held.calibration.describe()
    if held.origin:
        facts["made by"] = held.origin
    lines = [*table_of(*scores), ""] if scores else []
    if scores and not has_learned(scores[1]) and tally.varies is not False:
        lines = [textwrap.fill(NOTHING_LEARNED, 100), "", *lines]
    for name, fact in facts.items():
        lines += textwrap.wrap(fact, 100, initial_indent=f"{name:<16}", subsequent_indent=" " * 16)
    findings = [DEAD] if tally.varies is False else [*_findings(held, tally), *notes]
    return "\n".join([*lines, *(f"\n{textwrap.fill(text, 100)}" for text in findings)])


def _findings(held: Samples, tally: Tally) -> Iterator[str]:
    if not held.carriers():
        yield NO_MOMENTS.format(f" ({held.why_no_moments})" if held.why_no_moments else "")
    if held.calibration is not None and held.calibration.is_stale:
        yield "The calibration is stale, since samples were collected after it: calibrate again."
    if tally.is_real and (tally.labels or held.likelihood) and (problem := held.lack_of_noise()):
        yield f"It gives no intervals, since {problem}"
    asked, measured = temperatures(held.items)
    text = f"The chain ran at temperature {measured:.2g}, and was set to {asked:.2g}."
    if measured > TOLERANCE * max(asked, COLD_BELOW):
        yield (
            f"{text} That is too hot: the steps' own error widens the samples, and the intervals "
            "with them. Lower lr, or take larger batches."
        )
    elif (
        asked < COLD_BELOW
        and has_noise(held.likelihood)
        and held.calibration is None
        and not held.is_noise_measured
    ):
        yield COLD_NOISE.format(asked).replace("the", "The", 1)
    elif asked >= COLD_BELOW and measured < asked / TOLERANCE:
        yield f"{text} That is too cold: the chain has not warmed up. Raise burn_in or lr."
