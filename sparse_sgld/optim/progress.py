"""Warnings about a run that ends before its plan does, long after it, or with other weights."""

import atexit
import warnings
import weakref
from collections.abc import Callable

from sparse_sgld._shards import is_sharded

from .chain import Chain
from .plan import Plan


class _AtExit:
    """What to say if the process ends after the last sampler's last step."""

    shortfall: str | None = None
    chain: Callable[[], Chain | None] | None = None


def call_of_sample(density: float | None = None) -> str:
    """Return the call that gives a posterior where a loop cannot."""
    return f"sparse_sgld.sample(model, loader, density={density or 0.1})"


def shortfall(chain: Chain, plan: Plan | None) -> str | None:
    """Say so, with the remedy, if the budget is still falling."""
    settings, steps = chain.settings, chain.steps
    landing = settings.fall_step + settings.density_steps
    if not settings.falls or steps >= landing:
        return None
    remedy = "Give the sampler total_steps, the number of steps that the loop takes"
    if plan is not None:
        remedy = f"Set total_steps, now {plan.total_steps:,}, to the steps that the loop takes"
    return (
        f"the sampler is at step {steps:,}, and its budget reaches density={settings.density} only "
        f"at step {landing:,}. {remedy}. If the script stops early, call "
        f"{call_of_sample(settings.density)} after it."
    )


def overwritten(chain: Chain) -> str | None:
    """Say so, with the remedy, if the model has been given denser weights than the sampler's."""
    store = chain.store
    counts = {
        p: count
        for p, count in store.counts().items()
        if count < p.numel() and not (store.is_centered(p) or is_sharded(p) or p.is_meta)
    }
    # Another sample of the same run may divide its budget a little differently.
    extra = sum(int(p.detach().count_nonzero()) - count for p, count in counts.items())
    if extra <= 0.1 * chain.active():
        return None
    return (
        f"the model has {extra:,} more weights than the sampler left in it, as when an earlier "
        "checkpoint has been restored. For a sparse posterior near that model, call "
        f"{call_of_sample(chain.settings.density)}."
    )


def note_position(chain: Chain, plan: Plan | None) -> None:
    """Warn of a run that goes on long after its plan, and be ready for one that ends too soon."""
    _AtExit.shortfall, _AtExit.chain = shortfall(chain, plan), weakref.ref(chain)
    if plan is not None and chain.steps == plan.total_steps + plan.total_steps // 10 + 10:
        warnings.warn(
            f"the run has gone well past total_steps={plan.total_steps:,}, after which no sample "
            "is kept. It counts the optimizer's steps: epochs * len(loader), without accumulation.",
            RuntimeWarning,
            stacklevel=2,
        )


def forget_at_exit() -> None:
    """Say nothing at exit of the last run, whose owner knows that it has ended."""
    _AtExit.shortfall = _AtExit.chain = None


@atexit.register
def _warn_at_exit() -> None:
    """A loop does not tell its optimizer that it has ended, so this is the last chance to warn."""
    chain = _AtExit.chain() if _AtExit.chain else None
    try:
        if chain is not None:
            chain.report(now=True)
    except FloatingPointError as error:
        warnings.warn(str(error), RuntimeWarning, stacklevel=1)
    except RuntimeError:  # the device has been shut down
        return
    if message := _AtExit.shortfall or (chain and overwritten(chain)):
        warnings.warn(
            f"the run ended short of its density: {message}", RuntimeWarning, stacklevel=1
        )
