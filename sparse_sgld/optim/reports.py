"""Warnings about a run that ends before its plan does, long after it, or with other weights."""

import atexit
import warnings
import weakref
from collections.abc import Callable

from sparse_sgld._checks import call_of_sample
from sparse_sgld._shards import is_sharded

from .run import Run


class _AtExit:
    """What to say if the process ends after the last sampler's last step."""

    shortfall: str | None = None
    run: Callable[[], Run | None] | None = None


def shortfall(run: Run) -> str | None:
    """Say so, with the remedy, if the budget is still falling."""
    settings, steps, plan, landing = (
        run.chain.settings,
        run.chain.steps,
        run.cycles,
        run.fall.landing,
    )
    if not run.chain.switcher.falls or steps >= landing:
        return None
    remedy = "Give the sampler total_steps, the number of steps that the loop takes"
    if plan is not None:
        remedy = f"Set total_steps, now {plan.total_steps:,}, to the steps that the loop takes"
    return (
        f"the sampler is at step {steps:,}, and its budget reaches density={settings.density} only "
        f"at step {landing:,}. {remedy}. If the script stops early, call "
        f"{call_of_sample(settings.density)} after it."
    )


def overwritten(run: Run) -> str | None:
    """Say so, with the remedy, if the model has been given denser weights than the sampler's."""
    chain, store = run.chain, run.chain.store
    counts = {
        p: count
        for p, count in store.counts().items()
        if count < p.numel() and not (store.is_centered(p) or is_sharded(p) or p.is_meta)
    }
    # Another sample of the same run may divide its budget a little differently.
    extra = sum(int(p.detach().count_nonzero()) - count for p, count in counts.items())
    if extra <= 0.1 * sum(count for p, count in store.counts().items() if store.is_counted(p)):
        return None
    return (
        f"the model has {extra:,} more weights than the sampler left in it, as when an earlier "
        "checkpoint has been restored. For a sparse posterior near that model, call "
        f"{call_of_sample(chain.settings.density)}."
    )


def note_position(run: Run) -> None:
    """Warn of a run that goes on long after its plan, and be ready for one that ends too soon."""
    _AtExit.shortfall, _AtExit.run, plan = shortfall(run), weakref.ref(run), run.cycles
    if plan is not None and run.chain.steps == plan.total_steps + plan.total_steps // 10 + 10:
        warnings.warn(
            f"the run has gone well past total_steps={plan.total_steps:,}, after which no sample "
            "is kept. It counts the optimizer's steps: epochs * len(loader), without accumulation.",
            RuntimeWarning,
            stacklevel=2,
        )


def forget_at_exit() -> None:
    """Say nothing at exit of the last run, whose owner knows that it has ended."""
    _AtExit.shortfall = _AtExit.run = None


@atexit.register
def _warn_at_exit() -> None:
    """A loop does not tell its optimizer that it has ended, so this is the last chance to warn."""
    run = _AtExit.run() if _AtExit.run else None
    try:
        if run is not None:
            run.chain.report()
    except FloatingPointError as error:
        warnings.warn(str(error), RuntimeWarning, stacklevel=1)
    except RuntimeError:  # the device has been shut down
        return
    if message := _AtExit.shortfall or (run and overwritten(run)):
        warnings.warn(
            f"the run ended short of its density: {message}", RuntimeWarning, stacklevel=1
        )
