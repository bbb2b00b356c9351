"""What a live run can be told about its cycles, and which way to more of them will work."""

from sparse_sgld.optim import planning
from sparse_sgld.optim.optimizer import SparseSGLD, run_of
from sparse_sgld.optim.progress import shortfall
from sparse_sgld.optim.roles import is_mostly_trained
from sparse_sgld.optim.run import Mode

MERGE = "Posterior.merge joins independent runs."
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
    if sampler is None:
        return MERGE
    run, groups = run_of(sampler), sampler.param_groups
    if run.is_measured and is_mostly_trained(run.roles) and not run.chain.has_centers:
        return f"More cycles would help little, since they leave trained weights alone. {MERGE}"
    steps = round(USEFUL_CYCLES * planning.cycle_steps(run, groups))
    if run.plan is None:
        return f"Several cycles need total_steps of about {steps:,}. Or {MERGE}"
    if run.plan.count > 1:
        return MERGE if run.has_restarted else "Let the run go on to its next cycles."
    if (count := planning.fitting_count(run, groups, run.plan)) > 1:
        return f"Pass cycles={count} to the sampler: it has the steps, and a scheduler may stay."
    steps = round(USEFUL_CYCLES * planning.cycle_steps(run, groups, run.plan.warm))
    return (
        f"More cycles would be too short to learn in: {USEFUL_CYCLES} need about {steps:,} steps. "
        f"{MERGE}"
    )


def on_plan(sampler: SparseSGLD | None) -> list[str]:
    """Return what a summary says of a live run: whether it is unfinished, and its cycles."""
    if sampler is None:
        return []
    run, notes = run_of(sampler), []
    if short := shortfall(run.chain.settings, run.plan, run.chain.steps):
        notes.append(f"The model is not yet as sparse as was asked: {short}")
    if run.plan is not None and run.plan.count == 1:
        why = " since the script sets lr," * (run.mode is Mode.OBEYING and not run.has_given_cycles)
        notes.append(f"The run has 1 cycle,{why} so {ONE_MODE}")
    elif run.plan is not None:
        notes.append(f"The run has {run.plan.count} cycles.")
        if run.mode is Mode.BESIDE_SCHEDULER:
            notes[-1] += " Each takes the script's highest lr, and lets it decay by itself."
    return notes
