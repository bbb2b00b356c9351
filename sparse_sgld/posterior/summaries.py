"""The samples' outputs, and pure functions of them. A posterior and its module share these."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sparse_sgld.likelihoods import Gaussian, Likelihood, StudentT, widened

from .predictive import KINDS, Assumed, Uncertainty
from .replicas import with_tensors

_SHIPPED = Likelihood, Assumed, *KINDS.values()  # which read each row on its own


class Outputs(NamedTuple):
    """What some samples give for one batch."""

    stack: Tensor  # [samples, rows, …]
    reader: Likelihood
    noise: dict[str, Tensor]  # the reader's parameters by name, as [samples, …]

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
