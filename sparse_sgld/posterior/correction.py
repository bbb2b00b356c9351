"""What `calibrate` corrects: a scale for each output, and a shift for each class."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

PRIOR_VARIANCE = 2.0  # of a power's logarithm, or a few rows that are right would make it infinite
SHIFT_VARIANCES = [0.0, *(2.0**exponent for exponent in range(-8, 5))]
MOST_CLASSES, MOST_OUTPUTS = 2048, 1024  # that get values of their own
MOST_HELD, FEWEST_OF_MANY = 2**23, 1000  # numbers, and the rows that must be left of more than fit


class Correction(NamedTuple):
    """A power multiplies logits, or divides the noise's variance. See `per_output` for both."""

    powers: Tensor | None = None
    shifts: Tensor | None = None  # of the logits, before the power

    def power(self, shape: Sequence[int]) -> Tensor | float:
        return 1.0 if self.powers is None else per_output(self.powers, shape)


def per_output(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Return a value for each output of a row. The last one serves rows of any other shape."""
    values = values.flatten()
    return values[:-1].view(shape) if len(values) - 1 == math.prod(shape) else values[-1]


class HeldRows:
    """A random share of the held-out predictions, which fits into memory.

    Their values are [samples, rows, outputs, …]: the logits, or a mean and a spread.
    """

    def __init__(self) -> None:
        self._parts: list[tuple[Tensor, Tensor]] = []
        self._share, self._generator = 1.0, torch.Generator().manual_seed(0)

    def _drawn(self, count: int, share: float) -> Tensor:
        return torch.rand(count, generator=self._generator, device="cpu") < share

    def choose(self, rows: int, numbers_a_row: int) -> Tensor:
        """Make room for a batch, and say which of its rows to add."""
        while (
            sum(len(y) for _, y in self._parts) + self._share * rows
        ) * numbers_a_row > MOST_HELD:
            self._share /= 2
            masks = [self._drawn(len(y), 0.5) for _, y in self._parts]
            self._parts = [(x[:, m], y[m]) for (x, y), m in zip(self._parts, masks, strict=True)]
        return self._drawn(rows, self._share)

    def add(self, values: Tensor, targets: Tensor) -> None:
        self._parts.append((values, targets))

    def joined(self) -> tuple[Tensor, Tensor] | None:
        parts = self._parts
        if len({y.shape[1] for _, y in parts}) > 1:  # so they are positions, and not outputs
            parts = [(x.flatten(1, 2)[:, :, None], y.reshape(-1, 1)) for x, y in parts]
        rows = sum(len(y) for _, y in parts)
        if rows < (1 if self._share == 1 else FEWEST_OF_MANY):
            return None
        return torch.cat([x for x, _ in parts], 1), torch.cat([y for _, y in parts])


def of_classes(logits: Tensor, labels: Tensor, power: float, are_flags: bool) -> Correction:
    """Fit powers and shifts together, starting from the best single `power`."""
    outputs, classes = logits.shape[2:]
    chances = (power * logits).softmax(-1).mean(0)
    slope = (F.one_hot(labels, classes) - chances).sum(0)
    curvature = (chances * (1 - chances)).sum(0)

    def evidence(variance: float) -> float:
        """Laplace's approximation chooses the shifts' prior, lest many classes overfit."""
        spread = 1 + curvature * variance
        return float((slope**2 * variance / spread - spread.log()).sum())

    deviation = math.sqrt(max(SHIFT_VARIANCES, key=evidence))
    places = labels[None, ..., None].expand(len(logits), -1, -1, 1)

    def log_density(powers: Tensor, shifts: Tensor) -> Tensor:
        return (powers[:, None] * logits + deviation * shifts).log_softmax(-1).gather(-1, places)

    powers, shifts = _fitted(log_density, power, outputs, classes if deviation else 0)
    shifts = deviation * shifts / powers[:, None] if deviation else torch.zeros_like(slope)
    shifts = shifts[:, 1] - shifts[:, 0] if are_flags else shifts[0]
    if outputs == 1:
        return Correction(powers, shifts if are_flags else F.pad(shifts, (0, 1)))
    return Correction(F.pad(powers, (0, 1), value=power), F.pad(shifts, (0, 1)))


def of_real_targets(
    both: Tensor, targets: Tensor, power: float, standard: Callable[[Tensor], Tensor]
) -> Correction:
    """Fit a power for each output. `standard` is the noise's log density at unit scale."""
    errors = ((targets - both[..., 0]) / both[..., 1]).float()

    def log_density(powers: Tensor, _: Tensor) -> Tensor:
        return standard(errors * powers.sqrt()) + powers.log() / 2 - both[..., 1].log()

    return Correction(F.pad(_fitted(log_density, power, both.shape[2], 0)[0], (0, 1), value=power))


@torch.inference_mode(False)
@torch.enable_grad()
def _fitted(
    log_density: Callable[[Tensor, Tensor], Tensor], power: float, outputs: int, classes: int
) -> tuple[Tensor, Tensor]:
    """Maximise the density of the samples' mixture. The shifts have a standard normal prior."""
    logs = torch.full((outputs,), math.log(power), device="cpu", requires_grad=True)
    shifts = torch.zeros(outputs, max(classes, 1), device="cpu", requires_grad=True)
    optimizer = torch.optim.LBFGS([logs, shifts], max_iter=30, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        fit = log_density(logs.clamp(-12, 12).exp(), shifts).logsumexp(0).sum(dtype=torch.float64)
        total = (logs.square().sum() / PRIOR_VARIANCE + shifts.square().sum()) / 2 - fit
        total.backward()
        return total

    if outputs > 1 or classes:
        optimizer.step(loss)
    return logs.detach().exp(), shifts.detach()
