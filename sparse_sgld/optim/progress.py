"""Warnings about a run that ends before its plan does, or long after."""

import atexit
import warnings

from .plan import Plan
from .settings import Settings

_at_exit: dict[str, str] = {}  # what to say if the process ends after the last sampler's last step


def shortfall(settings: Settings, plan: Plan | None, steps: int) -> str | None:
    """Say so, with the remedy, if the budget is still falling."""
    landing = settings.fall_step + settings.density_steps
    if not settings.falls or steps >= landing:
        return None
    remedy = "Give the sampler total_steps, the number of steps that the loop takes"
    if plan is not None:
        remedy = f"Set total_steps, now {plan.total_steps:,}, to the steps that the loop takes"
    return (
        f"the sampler is at step {steps:,}, and its budget reaches density="
        f"{settings.density} only at step {landing:,}. {remedy}, and do not stop it early."
    )


def note_position(settings: Settings, plan: Plan | None, steps: int) -> None:
    """Warn of a run that goes on long after its plan, and be ready for one that ends too soon."""
    _at_exit["shortfall"] = shortfall(settings, plan, steps) or ""
    if plan is not None:
        total = plan.total_steps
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
