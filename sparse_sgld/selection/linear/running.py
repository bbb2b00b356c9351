"""Running several chains, from starts that lie apart."""

import itertools
import threading

import joblib
import numpy as np
from numpy import ndarray

from sparse_sgld._progress import progress_bar
from sparse_sgld.selection.tables.standardising import Design

from .problem import ITERATIONS_AT_ONCE, Draws, Plan, Problem, capped, independent_sizes

STAGES, BATCHES = 4, 8  # of the burn-in, and after it
START_SIZES = 0, 10, 3, 30  # of the chains in turn


def run_chains(
    X: Design,
    problem: Problem,
    plan: Plan,
    start: ndarray,
    theta: ndarray,
    seeds: ndarray,
    n_jobs: int | None = 1,
    progress: bool | None = False,
) -> list[Draws]:
    """Run one chain for each seed, on threads that share the design."""
    from .chain import Chain, empty_gram  # which needs numba, as predicting does not

    stop, thread, burn_in = threading.Event(), threading.local(), plan.options.burn_in
    is_spread = not plan.is_papers and burn_in >= STAGES
    ends = _stages(plan, problem.switches)

    def run(number: int, seed: int) -> Draws | None:
        if not hasattr(thread, "gram"):
            thread.gram = empty_gram(problem)
        rng, size = np.random.default_rng(seed), START_SIZES[number % len(START_SIZES)]
        size = int(min(size * is_spread, problem.switches // 2, X.mass // 5))
        columns = _with_switches(problem, start, rng.choice(problem.switches, size, replace=False))
        chain = Chain(X, problem, plan, columns, theta, thread.gram)
        if size:  # through the first stage, under a prior that keeps the model about that large
            chain.use_prior(capped(independent_sizes(problem.switches, 0, size), 2 * size))
        batches, seen = [], np.zeros(problem.switches)
        for count, (first, end) in enumerate(itertools.pairwise(ends), 1):
            while chain.iteration < end:
                if stop.is_set():
                    return None
                iterations = min(ITERATIONS_AT_ONCE, end - chain.iteration)
                chain.advance(iterations, int(rng.integers(2**63)))
                bar.update(iterations)
            share, chance = chain.tally(end - first)
            if first >= burn_in:
                # Conditional probabilities give the better estimate, where they are exact.
                batches.append((end - first) * (share if problem.logistic else chance))
            lately = (share + chance) / 2
            if burn_in // 4 < end <= burn_in:
                chain.screen_fewer((lately * (1 - lately)).max(initial=0))
            # The focus follows all that was seen so far, so it changes less and less.
            seen += (lately - seen) / count
            chain.focus_on(seen * (1 - seen))
            chain.use_prior(problem.log_prior)
        return chain.draws(np.array(batches) * len(batches) / (plan.iterations - burn_in))

    with progress_bar(plan.iterations * len(seeds), progress) as bar:
        try:
            jobs = itertools.starmap(joblib.delayed(run), enumerate(seeds))
            return joblib.Parallel(n_jobs, require="sharedmem")(jobs)
        finally:
            stop.set()  # after Ctrl-C or an error, the other threads end too


def _stages(plan: Plan, switches: int) -> list[int]:
    """Return the iterations between stages. The first is costly, and one sweep is enough for it."""
    burn_in = plan.options.burn_in
    first = min(burn_in // STAGES, max(ITERATIONS_AT_ONCE, switches // max(plan.options.screen, 1)))
    ends = np.linspace(first, burn_in, STAGES), np.linspace(burn_in, plan.iterations, BATCHES + 1)
    return np.unique(np.concatenate([[0], *ends]).astype(int)).tolist()


def _with_switches(problem: Problem, columns: ndarray, switches: ndarray) -> ndarray:
    """Return the columns, with all others of their switches and of `switches`."""
    wanted = np.setdiff1d(np.append(problem.switch_of[columns], switches), -1)
    return np.union1d(columns, np.flatnonzero(np.isin(problem.switch_of, wanted)))
