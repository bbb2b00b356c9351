"""Warnings about a run as a whole: a loss that collapses, and an end that comes early or late."""

import atexit
import math
import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld.likelihoods import is_noise

from .groups import Member
from .settings import Plan, Settings

WINDOWS, LEAST_IN_WINDOW, MOST_IN_WINDOW = 10, 4, 40
RECOVERY = 1.3  # the loss is judged after this many times the length of the budget's first fall
# It has collapsed if it is this many times its lowest, and back to this share of its first value.
RISE, OF_FIRST = 2.0, 0.25

_at_exit: dict[str, str] = {}  # what to say if the process ends after the last sampler's last step


def mean_residual(params: Iterable[Tensor]) -> Tensor | None:
    """Return the gradient of the model's last bias, by which an optimizer can follow the loss.

    That is a batch's mean residual. Its square is, on average, proportional to the squared error,
    or for classes to the Brier score. A sampled noise rescales it, and it then says nothing.
    """
    gradients = [p.grad for p in params if p.dim() == 1 and p.grad is not None]
    return gradients[-1] if gradients and gradients[-1].layout == torch.strided else None


class LossWatch:
    """Follows the `mean_residual` through the budget's first fall."""

    def __init__(self) -> None:
        self._squares: list[Tensor] = []
        self._temperature = math.inf  # of the last step

    def note(self, settings: Settings, steps: int, members: list[Member]) -> None:
        if not settings.falls or settings.fall_step:
            return
        end = math.ceil(RECOVERY * settings.density_steps)
        stride = -(-end // (WINDOWS * MOST_IN_WINDOW))
        if steps > end or any(is_noise(member.parameter) for member in members):
            return
        if (steps - 1) % stride == 0:
            bias = mean_residual(member.parameter for member in members)
            if bias is not None:
                self._squares.append(_shards.local(bias).float().square().sum())
        # Warmth raises the loss too, so a chain that turns warm is judged at once.
        before, self._temperature = self._temperature, members[-1].temperature
        if steps < end and self._temperature <= before:
            return
        squares, self._squares = self._squares, []
        # A run that was resumed lacks its first readings.
        is_whole = len(squares) >= max(steps // stride, WINDOWS * LEAST_IN_WINDOW)
        if is_whole and (rise := _collapse([float(x) for x in squares])):
            warnings.warn(
                f"the loss seems to have collapsed as the budget fell to density="
                f"{settings.density}: the last layer's errors are {rise:.0f} times what they "
                "were. Raise density, run for more steps, or keep lr from decaying so early.",
                RuntimeWarning,
                stacklevel=2,
            )


def _collapse(squares: list[float]) -> float | None:
    """Return how many times its lowest mean the last window's is, if that is beyond chance."""
    values = torch.tensor(squares, dtype=torch.float64, device="cpu")
    windows = values[len(values) % WINDOWS :].view(WINDOWS, -1)
    means = windows.mean(1)
    relative_variances = windows.var(1) / windows.shape[1] / means**2
    error = (relative_variances[-1] + relative_variances[means.argmin()]).sqrt()
    rise = means[-1] / means.min()
    is_high = means[-1] > OF_FIRST * values[:5].median()
    return float(rise) if is_high and rise > RISE * error.exp() else None


def shortfall(settings: Settings, plan: Plan | None, steps: int) -> str | None:
    """Say so, with the remedy, if the budget is still falling."""
    landing = settings.fall_step + settings.density_steps
    if not settings.falls or steps >= landing:
        return None
    remedy = "Give the sampler total_steps, the number of steps that the loop takes"
    if plan is not None:
        remedy = (
            f"Set total_steps, now {plan.cycles.total_steps:,}, to the steps that the loop takes"
        )
    return (
        f"the sampler is at step {steps:,}, and its budget reaches density="
        f"{settings.density} only at step {landing:,}. {remedy}, and do not stop it early."
    )


def note_position(settings: Settings, plan: Plan | None, steps: int) -> None:
    """Warn of a run that goes on long after its plan, and be ready for one that ends too soon."""
    _at_exit["shortfall"] = shortfall(settings, plan, steps) or ""
    if plan is not None:
        total = plan.cycles.total_steps
        if steps == total + total // 10 + 10:
            warnings.warn(
                f"the run has gone well past total_steps={total:,}, after which no sample is kept. "
                "It counts the optimizer's steps: epochs * len(loader), without accumulation.",
                RuntimeWarning,
                stacklevel=2,
            )


@atexit.register
def _warn_at_exit() -> None:
    """A loop does not tell its optimizer that it has ended, so this is the last chance to warn."""
    if message := _at_exit.get("shortfall"):
        warnings.warn(
            f"the run ended short of its density: {message}", RuntimeWarning, stacklevel=1
        )
