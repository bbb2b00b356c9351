"""Changes to the layer that reads the inputs, and what each would lose."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sparse_sgld._modules import borrowed
from sparse_sgld.likelihoods import Likelihood

VALUES_AT_ONCE = 2**20  # of the layer's output
POWERS = [0.5**i for i in range(12)]  # by which a likelihood is tempered
FAR = 2.0  # the nats beyond which a row's loss counts only by its logarithm
RIDGE = 1e-5  # which lets copies of a column be regressed on each other


class Change(NamedTuple):
    """The weights of the columns `leaving` pass to the `remaining`, by a regression on those.

    `slopes` is [remaining + 1, leaving], and its last row is the intercept.
    """

    leaving: Tensor
    remaining: Tensor
    slopes: Tensor


class FirstLayer:
    """A model whose inputs only `layer` reads, with the data on which changes are judged."""

    def __init__(
        self, model: nn.Module, layer: nn.Linear, likelihood: Likelihood, x: Tensor, y: Tensor
    ) -> None:
        self.model, self.layer, self.likelihood, self.x, self.y = model, layer, likelihood, x, y
        self.centre = x.mean(0) * (layer.bias is not None)

    @torch.no_grad()
    def is_only_reader(self) -> bool:
        """Say whether the layer's output on some rows gives the model's own output on them."""
        x = self.x[:32]
        with borrowed(self.model):
            own = self.likelihood.read(self.model(x))
        return torch.allclose(self._finish(self.layer(x)), own, rtol=1e-4, atol=1e-6)

    def output(self, active: Tensor) -> Tensor:
        return F.linear(self.x[:, active], self.layer.weight[:, active], self.layer.bias)

    def products(self, columns: Tensor) -> Tensor:
        """Return the inner products of some columns, centred, on the CPU in float64."""
        some = self.x[:, columns] - self.centre[columns]
        products = (some.T @ some).cpu().double()
        return products + torch.diag(RIDGE * products.diagonal() + 1e-30)

    def change(self, columns: Tensor, inverse: Tensor, leaves: Tensor) -> Change:
        """Return how those of `columns` pass to the rest. `inverse` is that of their products."""
        slopes = -torch.linalg.solve(inverse[leaves][:, leaves], inverse[leaves][:, ~leaves]).T
        leaving, remaining, slopes = columns[leaves], columns[~leaves], slopes.to(self.x)
        intercept = self.centre[leaving] - self.centre[remaining] @ slopes
        return Change(leaving, remaining, torch.cat([slopes, intercept[None]]))

    def exchange(self, j: int, k: int) -> Change:
        """Return how column k takes the place of j, at the same mean and spread."""
        one, other = self.x[:, j] - self.centre[j], self.x[:, k] - self.centre[k]
        slope = (one.norm() / other.norm()).copysign(one @ other)
        slopes = torch.stack([slope, self.centre[j] - slope * self.centre[k]])[:, None]
        return Change(torch.tensor([j], device="cpu"), torch.tensor([k], device="cpu"), slopes)

    def costs(self, active: Tensor, changes: Sequence[Change]) -> Tensor:
        """Return how many nats of log-likelihood each change would lose.

        Before and after, the model may be less sure than it is, as training would soon make it.
        Large losses of single rows are damped: where the noise is skewed or has heavy tails, any
        input could outweigh its penalty by helping to fit a few outliers.
        """
        now, totals = self.output(active), []
        unchanged = self._finish(now)
        before = self._best_densities(unchanged)
        step = max(VALUES_AT_ONCE // now.numel(), 1)
        for first in range(0, len(changes), step):
            outputs = [self._after(now, change) for change in changes[first : first + step]]
            totals.append(self._least_losses(before, self._finish(torch.cat(outputs))))
        # Damping can favour another power even where nothing changes.
        return torch.cat(totals) - self._least_losses(before, unchanged)

    def _after(self, now: Tensor, change: Change) -> Tensor:
        """The layer's output changes by a term whose rank is the number of columns that leave."""
        kept = torch.addmm(change.slopes[-1], self.x[:, change.remaining], change.slopes[:-1])
        lost = self.x[:, change.leaving] - kept
        return torch.addmm(now, lost, self.layer.weight[:, change.leaving].T, alpha=-1)

    def apply(self, change: Change) -> None:
        """Add to the remaining columns' weights. Those that leave are not yet switched off."""
        passed = self.layer.weight[:, change.leaving] @ change.slopes.T
        self.layer.weight[:, change.remaining] += passed[:, :-1]
        if self.layer.bias is not None:
            self.layer.bias.add_(passed[:, -1])

    def gradients(self, active: Tensor) -> tuple[Tensor, Tensor]:
        """Return those of each row's log-likelihood, at the model's output and at the layer's."""
        hidden = self.output(active).detach().requires_grad_()
        with torch.enable_grad():
            output = self._finish(hidden)
            total = self.likelihood.log_density(output, self.y).sum()
            at_output, at_layer = torch.autograd.grad(total, (output, hidden))
        return at_output, at_layer

    def _densities(self, output: Tensor) -> Iterator[Tensor]:
        """Yield the log densities [copies of the data, rows] at each of the powers."""
        y = torch.cat([self.y] * (len(output) // len(self.y)))
        for power in POWERS:
            densities = self.likelihood.tempered_log_density(output, y, power)
            yield densities.cpu().double().view(-1, len(self.y))

    def _best_densities(self, output: Tensor) -> Tensor:
        """Return those at the best power. Their sum is concave in it."""
        for densities, wider in itertools.pairwise(self._densities(output)):
            if wider.sum() <= densities.sum():
                return densities
        return wider

    def _least_losses(self, before: Tensor, output: Tensor) -> Tensor:
        """Return each copy's damped loss, at the power from which it no longer falls."""
        least = torch.tensor(math.inf, device="cpu")
        for densities in self._densities(output):
            lost = before - densities
            totals = (lost.clamp(max=FAR) + FAR * (lost / FAR).clamp(min=1).log()).sum(1)
            if (totals >= least).all():
                break
            least = totals.minimum(least)
        return least

    def _finish(self, hidden: Tensor) -> Tensor:
        """Run the rest of the model on what the layer would have given."""
        self.layer.forward = lambda _: hidden.clone()  # type: ignore[method-assign, assignment]
        try:
            with borrowed(self.model), torch.set_grad_enabled(hidden.requires_grad):
                return self.likelihood.read(self.model(self.x[:1].expand(len(hidden), -1)))
        finally:
            del self.layer.forward
