"""The samples' outputs, and pure functions of them. A posterior and its module share these."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sparse_sgld._calling.replicas import with_tensors
from sparse_sgld.likelihoods import IGNORED, Categorical, Gaussian, Likelihood, StudentT, widened

from .reading import KINDS, Assumed

_SHIPPED = Likelihood, Assumed, *KINDS.values()  # which read each row on its own
_WITH_OWN_NOISE = Gaussian(heteroscedastic=True)
MOST_DOUBLINGS = 12
# Near the data the samples already differ as much as the linearised network does. So its variance
# counts only beyond this many times the noise's.
ALREADY_SAMPLED = 2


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
        if self.noise or type(self.reader) not in _SHIPPED or self.stack.dim() < 2:
            return self.each(read)
        return read(self.reader, self.stack.flatten(0, 1)).unflatten(0, self.stack.shape[:2])


def probabilities(outputs: Outputs, power: float) -> Tensor:
    """Return each sample's class probabilities."""
    return outputs.by_row(lambda reader, output: reader.tempered_probabilities(output, power))


def sums_of_classes(outputs: Outputs, power: float) -> tuple[Tensor, Tensor]:
    """Return the sums over samples of their probabilities, and of their entropies."""
    each, reader = probabilities(outputs, power), outputs.reader
    if type(reader) in _SHIPPED and reader.dim == -1:  # so samples may stand before the rows
        return each.sum(0), reader.entropy(each).sum(0)
    entropies = Outputs(each, reader, outputs.noise).by_row(lambda reader, own: reader.entropy(own))
    return each.sum(0), entropies.sum(0)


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


def deviation(reader: Likelihood, stack: Tensor, power: float) -> Tensor:
    """Return the standard deviation of a new observation, given `means_and_spreads`."""
    means, spreads = stack.unbind(1)
    if isinstance(reader, StudentT):  # whose spread is a scale
        power *= max(1 - 2 / reader.df, 0)
    return ((means - means.mean(0)).square() + spreads.square() / power).mean(0).sqrt()


def with_variance(outputs: Outputs, noise_std: float | None = None) -> Outputs:
    """Add any linearised variance to the noise, or to a noise that is given."""
    if outputs.variance is None:
        return outputs
    means, spreads = means_and_spreads(outputs).unbind(1)
    noise = (spreads if noise_std is None else torch.full_like(spreads, noise_std)).square()
    variance = outputs.variance.to(means).view(means.shape[1:])
    log_stds = (noise + (variance - ALREADY_SAMPLED * noise).clamp(min=0)).log() / 2
    return Outputs(torch.stack([means, log_stds], -1), _WITH_OWN_NOISE, {})


def log_densities(outputs: Outputs, labels: Tensor, power: float) -> Tensor:
    """Return each sample's log density of each row. It is NaN if all of its labels are ignored."""

    def of_rows(reader: Likelihood, output: Tensor) -> Tensor:
        if power == 1:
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

    return with_variance(outputs).each(of_rows)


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
