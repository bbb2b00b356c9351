"""The samples' outputs, and pure functions of them. A posterior and its module share these."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sparse_sgld._calling.replicas import with_tensors
from sparse_sgld.likelihoods import (
    IGNORED,
    Categorical,
    Gaussian,
    Likelihood,
    StudentT,
    has_classes,
    has_noise,
    is_one,
    widened,
)

from .correction import Correction, per_output
from .doubt.moments import Doubt
from .reading import KINDS, Assumed, are_classes, logits_of

SHIPPED = Likelihood, Assumed, *KINDS.values()  # which read each row on its own
_CLASSES_LAST = Categorical()
MOST_DOUBLINGS = 12
# Near the data the samples already differ as much as a linearised network does. So the variance
# of that, which an older file may hold, counts only beyond this many times the noise's.
ALREADY_SAMPLED = 2
USUAL_NOISE = 0.1  # over the outputs' variance, for a regression whose noise is unknown


class Uncertainty(NamedTuple):
    """Class probabilities averaged over samples, and two measures of uncertainty in nats.

    `entropy` is the total. `mutual_information` is the epistemic part: it comes from samples
    disagreeing, and more data would remove it.
    """

    probabilities: Tensor
    entropy: Tensor
    mutual_information: Tensor


class Interval(NamedTuple):
    """A mean and a central interval: a new observation's if `includes_noise`, else the mean's."""

    mean: Tensor
    lower: Tensor
    upper: Tensor
    includes_noise: bool


class Outputs(NamedTuple):
    """What some samples give for one batch."""

    stack: Tensor  # [samples, rows, …]
    reader: Likelihood
    noise: dict[str, Tensor]  # the reader's parameters by name, as [samples, …]
    doubt: Doubt | None = None  # which these samples share
    variance: Tensor | None = None  # of the linearised network, for each output

    def each(self, read: Callable[[Likelihood, Tensor], Tensor]) -> Tensor:
        """Return what is read from each sample's outputs by its own likelihood, stacked."""
        found = []
        for index, output in enumerate(self.stack.unbind()):
            own = {name: values[index] for name, values in self.noise.items()}
            found.append(read(with_tensors(self.reader, own) if own else self.reader, output))
        return torch.stack(found) if len(found) > 1 else found[0][None]

    def by_row(self, read: Callable[[Likelihood, Tensor], Tensor]) -> Tensor:
        """Return the same as `each`. Where that is safe, all samples are read as one batch."""
        if self.noise or type(self.reader) not in SHIPPED or self.stack.dim() < 2:
            return self.each(read)
        return read(self.reader, self.stack.flatten(0, 1)).unflatten(0, self.stack.shape[:2])


def softened(outputs: Outputs, shifts: Tensor | None = None) -> tuple[Outputs, Tensor | None]:
    """Return the outputs averaged over their logits' variance, and the factor κ that does so.

    By the probit approximation, that average is the softmax of κ times the logits.
    """
    if (doubt := outputs.doubt) is None and shifts is None:
        return outputs, None
    reader, stack, factor = outputs.reader, widened(outputs.stack), None
    if isinstance(reader, Assumed):
        reader, stack = _CLASSES_LAST, outputs.by_row(lambda own, x: logits_of(own, x))
    if doubt is not None:
        factor = (1 + math.pi / 8 * doubt.logit_variance).rsqrt()
        stack = stack * (factor := doubt.spread_over(factor, stack.shape[1:]))
    if shifts is not None:
        dim = getattr(reader, "dim", None)
        after = 0 if dim is None else (stack.dim() - 2 - dim) % (stack.dim() - 1)
        shape = stack.shape[2:] if dim is None else (stack.shape[-1 - after], *[1] * after)
        stack = stack + per_output(shifts, shape)
    return Outputs(stack, reader, outputs.noise), factor


def probabilities(outputs: Outputs, correction: Correction) -> Tensor:
    """Return each sample's class probabilities."""
    outputs = softened(outputs, correction.shifts)[0]
    power = correction.power(outputs.stack.shape[2:])
    return outputs.by_row(lambda own, x: own.tempered_probabilities(x, power))


def sums_of_classes(outputs: Outputs, correction: Correction) -> tuple[Tensor, Tensor]:
    """Return the sums over samples of their probabilities, and of their own entropies.

    Of a softened sample's entropy, the share κ would remain if its logits were known (Houlsby et
    al. 2011). The rest is mutual information.
    """
    outputs, factor = softened(outputs, correction.shifts)
    each, reader = probabilities(outputs, Correction(correction.powers)), outputs.reader
    if type(reader) in SHIPPED and reader.dim == -1:  # so samples may stand before the rows
        entropies = reader.entropy(each).sum(0)
    else:
        own = Outputs(each, reader, outputs.noise)
        entropies = own.by_row(lambda reader, own: reader.entropy(own)).sum(0)
    if factor is not None:
        is_by_class = factor.dim() > entropies.dim()
        entropies = entropies * (factor.mean(getattr(reader, "dim", -1)) if is_by_class else factor)
    return each.sum(0), entropies


def classes_last(reader: Likelihood, chances: Tensor) -> Tensor:
    """Return probabilities with their classes last. A yes or a no has two."""
    if (dim := getattr(reader, "dim", -1)) is not None:
        return chances.movedim(dim, -1)
    yes = chances[:, 0] if chances.dim() == 2 and chances.shape[1] == 1 else chances
    return torch.stack([1 - yes, yes], -1)


def shares_of(reader: Likelihood, y: Tensor, chances: Tensor) -> Tensor:
    """Return labels flat, or as [labels, classes] if they are soft. `chances` has classes last."""
    if y.numel() == chances.numel():
        return y.movedim(getattr(reader, "dim", -1), -1).flatten(0, -2).float()
    y = y.flatten()
    return y.long() if bool((y == y.long()).all()) else torch.stack([1 - y, y], 1)


def uncertainty(reader: Likelihood, sums: tuple[Tensor, Tensor], count: int) -> Uncertainty:
    mean = sums[0] / count
    entropy = reader.entropy(mean)
    return Uncertainty(mean, entropy, entropy.sub(sums[1], alpha=1 / count).clamp(min=0))


def means_and_spreads(outputs: Outputs) -> Tensor:
    """Return [samples, 2, rows, …]: each sample's mean, and the scale of its noise."""
    noise = outputs.noise.get("log_std")
    if type(outputs.reader) in (Gaussian, StudentT) and noise is not None and noise.dim() == 1:
        means = widened(outputs.stack)
        spreads = noise.to(means).exp().view(-1, *[1] * (means.dim() - 1))
        return torch.stack([means, spreads.expand_as(means)], 1)
    both = outputs.by_row(lambda reader, output: torch.stack(reader.mean_and_spread(output), -1))
    return both.movedim(-1, 1)


def deviation(reader: Likelihood, stack: Tensor, correction: Correction) -> Tensor:
    """Return the standard deviation of a new observation, given `means_and_spreads`."""
    means, spreads = stack.unbind(1)
    if not has_noise(reader):
        return means.var(0, correction=0).sqrt()
    power = correction.power(means.shape[2:])
    if isinstance(reader, StudentT):  # whose spread is a scale
        power = power * max(1 - 2 / reader.df, 0)
    return ((means - means.mean(0)).square() + spreads.square() / power).mean(0).sqrt()


def added_variance(outputs: Outputs, means: Tensor, noise: Tensor) -> Tensor | None:
    """Return what a regression's samples lack away from the data, shaped like their `means`."""
    if outputs.variance is not None:
        variance = outputs.variance.to(means).view(means.shape[1:])
        return (variance - ALREADY_SAMPLED * noise).clamp(min=0)
    if (doubt := outputs.doubt) is None or outputs.reader.counts:
        return None
    return doubt.spread_over(doubt.growth, means.shape[1:]) * (doubt.output_variance + noise)


def predictive(outputs: Outputs, noise_std: float | None = None) -> Tensor:
    """Return `means_and_spreads`, with the spreads widened, and with a noise that is given."""
    both = means_and_spreads(outputs)
    means, spreads = both.unbind(1)
    if noise_std is not None:
        spreads = torch.full_like(spreads, noise_std)
    elif not has_noise(outputs.reader) and outputs.doubt is not None:
        # Only conformal intervals use this, and they fit its size.
        spreads = (USUAL_NOISE * outputs.doubt.output_variance).sqrt().expand_as(means)
    added = added_variance(outputs, means, spreads.square())
    if added is None and noise_std is None:
        return both
    return torch.stack([means, spreads if added is None else (spreads.square() + added).sqrt()], 1)


def with_doubt(outputs: Outputs, shifts: Tensor | None = None) -> Outputs:
    """Return outputs whose plain densities include the samples' own doubt."""
    reader = outputs.reader
    if has_classes(reader):
        return softened(outputs, shifts)[0]
    if (outputs.doubt is None and outputs.variance is None) or type(reader) not in (
        Gaussian,
        StudentT,
    ):
        return outputs
    means, spreads = predictive(outputs).unbind(1)
    with torch.device("cpu"):
        own = type(reader)(**reader.arguments() | {"heteroscedastic": True})
    return Outputs(torch.stack([means, spreads.log()], -1), own, {})


def log_densities(outputs: Outputs, labels: Tensor, correction: Correction) -> Tensor:
    """Return each sample's log density of each row. It is NaN if all of its labels are ignored."""
    if isinstance(reader := outputs.reader, Assumed) and not are_classes(outputs.stack[0], labels):
        reader.log_density(outputs.stack[0], labels)  # which says what to do
    outputs, shape = with_doubt(outputs, correction.shifts), outputs.stack.shape[2:]
    power = correction.power(shape[:-1] if getattr(reader, "heteroscedastic", False) else shape)

    def of_rows(reader: Likelihood, output: Tensor) -> Tensor:
        if is_one(power):
            density = reader.log_density(output, labels)
        else:
            density = reader.tempered_log_density(output, labels, power)
        if density.shape != labels.shape[:1]:
            raise ValueError(
                f"log_density must give one value for each of {len(labels)} rows, and gave "
                f"shape {list(density.shape)}: match y to the output, and sum within a row"
            )
        if isinstance(reader, Categorical) and labels.numel():
            is_ignored = (labels == IGNORED).reshape(len(labels), -1).all(1)
            return density.masked_fill(is_ignored, math.nan)
        return density

    return outputs.each(of_rows)


def quantile(means: Tensor, level: float) -> Tensor:
    """Return a quantile over samples."""
    ordered, place = means.sort(0).values, level * (len(means) - 1)
    below = int(place)
    return ordered[below].lerp(ordered[min(below + 1, len(means) - 1)], place - below)


def quantile_with_noise(means: Tensor, spreads: Tensor, noise: Likelihood, level: float) -> Tensor:
    """Return a quantile of the mixture of the samples' distributions, by bisection."""

    def is_below(y: Tensor) -> Tensor:
        return noise.cdf(y.expand_as(means), means, spreads).mean(0) < level

    reach = 8 * spreads + noise.counts
    low, high = (means - reach).amin(0), (means + reach).amax(0)
    for _ in range(MOST_DOUBLINGS):  # for heavy tails
        is_outside = (~is_below(low) | is_below(high)) & (low < high)
        if not is_outside.any():
            break
        low, high = low - (high - low) * is_outside, high + (high - low) * is_outside
    for _ in range(50):
        middle = (low + high) / 2
        too_low = is_below(middle)
        low, high = middle.where(too_low, low), high.where(too_low, middle)
    return high.floor() if noise.counts else high
