"""What a live run can be told about its cycles, and which way to more of them will work."""

from sparse_sgld.optim import planning
from sparse_sgld.optim.groups import sampling_temperature
from sparse_sgld.optim.optimizer import SparseSGLD, run_of
from sparse_sgld.optim.progress import call_of_sample, overwritten, shortfall
from sparse_sgld.optim.recipe import RECIPE
from sparse_sgld.optim.roles import is_mostly_trained
from sparse_sgld.optim.run import Mode

ONE_MODE = (
    "its samples are versions of a single network. They cannot know where another would answer "
    "differently, as on unfamiliar inputs."
)
USEFUL_CYCLES = 3  # two networks' disagreement is a poor measure


def has_one_cycle(sampler: SparseSGLD | None) -> bool:
    """Say whether a run with a plan has, so far, been through no restart."""
    if sampler is None:
        return False
    return run_of(sampler).mode is not Mode.UNPLANNED and not run_of(sampler).has_restarted


def more_modes(sampler: SparseSGLD | None) -> str:
    """Advise cycles only where they have the steps to learn in, and a restart changes enough."""
    run = None if sampler is None else run_of(sampler)
    call = call_of_sample(None if run is None else run.chain.settings.density)
    otherwise = f"Call {call} for several networks, or merge independent runs."
    if run is None or sampler is None or run.plan is None:
        return otherwise
    if run.plan.count > 1:
        return otherwise if run.has_restarted else "Let the run go on to its next cycles."
    if is_mostly_trained(run.roles) and not run.chain.has_centers:
        return f"More cycles would help little, since they leave trained weights alone. {otherwise}"
    if (count := planning.fitting_count(run, sampler.param_groups, run.plan)) > 1:
        return (
            f"Pass cycles={count} to the sampler: it has the steps, and a scheduler may stay. Or, "
            f"with the model as it is now, call {call}."
        )
    steps = USEFUL_CYCLES * planning.cycle_steps(run, sampler.param_groups, run.plan.warm)
    short = f"More cycles would be too short to learn in: {USEFUL_CYCLES} need about {steps:,.0f}"
    short += " steps."
    return short if run.chain.has_centers else f"{short} {otherwise}"


def on_plan(sampler: SparseSGLD | None) -> list[str]:
    """Return what a summary says of a live run: whether it is unfinished, and its cycles."""
    if sampler is None:
        return []
    run, notes = run_of(sampler), []
    if short := shortfall(run.chain, run.plan) or overwritten(run.chain):
        notes.append(f"The model is not as sparse as was asked: {short}")
    if run.plan is not None and run.plan.count == 1:
        why = " since the script sets lr," * (run.mode is Mode.OBEYING and not run.has_given_cycles)
        notes.append(f"The run has 1 cycle,{why} so {ONE_MODE}")
    elif run.plan is not None:
        notes.append(f"The run has {run.plan.count} cycles.")
        if run.mode is Mode.BESIDE_SCHEDULER:
            notes[-1] += " Each takes the script's highest lr, and lets it decay by itself."
    if run.errors is not None and _has_warmed(sampler):
        notes.append(
            "The chain turned warm, since it had memorised its rows. That suits noisy labels, and "
            "leaves it too unsure of clean ones: for those give temperature="
            f"{RECIPE.cold_temperature}. {call_of_sample(run.chain.settings.density)} measures "
            "which is better."
        )
    return notes


def _has_warmed(sampler: SparseSGLD) -> bool:
    return sampling_temperature(sampler.param_groups[0]) == RECIPE.warmed_temperature
