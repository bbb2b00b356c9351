"""What a live run can be told about its cycles, and which way to more of them will work."""

from sparse_sgld._checks import call_of_sample
from sparse_sgld._plan.plan import LrSource
from sparse_sgld._spec.recipe import RECIPE

from .status import Status

ONE_MODE = (
    "its samples are versions of a single network. They cannot know where another would answer "
    "differently, as on unfamiliar inputs."
)
USEFUL_CYCLES = 3  # two networks' disagreement is a poor measure


def more_modes(status: Status | None) -> str:
    """Advise cycles only where they have the steps to learn in, and a restart changes enough."""
    call = call_of_sample(None if status is None else status.density)
    otherwise = f"Call {call} for several networks, or merge independent runs."
    if status is None or (plan := status.plan) is None:
        return otherwise
    if plan.count > 1:
        return otherwise if status.has_restarted else "Let the run go on to its next cycles."
    workload = status.workload
    if workload.is_pretrained and not workload.is_finetuning:
        return f"More cycles would help little, since they leave trained weights alone. {otherwise}"
    if (count := workload.fitting_count(plan)) > 1:
        return (
            f"Pass cycles={count} to the sampler: it has the steps, and a scheduler may stay. Or, "
            f"with the model as it is now, call {call}."
        )
    steps = USEFUL_CYCLES * workload.cycle_steps(plan.warm)
    short = f"More cycles would be too short to learn in: {USEFUL_CYCLES} need about {steps:,.0f}"
    short += " steps."
    return short if workload.is_finetuning else f"{short} {otherwise}"


def on_plan(status: Status) -> list[str]:
    """Return what a summary says of a live run: whether it is unfinished, and its cycles."""
    plan, notes = status.plan, []
    if short := status.shortfall():
        notes.append(f"The model is not as sparse as was asked: {short}")
    if plan is not None and plan.count == 1:
        is_obeying = plan.lr_source is LrSource.SCRIPT and not plan.is_count_given
        notes.append(
            f"The run has 1 cycle,{' since the script sets lr,' * is_obeying} so {ONE_MODE}"
        )
    elif plan is not None:
        notes.append(f"The run has {plan.count} cycles.")
        if plan.lr_source is LrSource.PLAN_AND_SCRIPT:
            notes[-1] += " Each takes the script's highest lr, and lets it decay by itself."
    if status.has_warmed:
        notes.append(
            "The chain turned warm, since it had memorised its rows. That suits noisy labels, and "
            "leaves it too unsure of clean ones: for those give temperature="
            f"{RECIPE.cold_temperature}. {call_of_sample(status.density)} measures which is better."
        )
    return notes
