"""The L-lag coupling bound on mixing time (Biswas, Jacob and Vanetti, 2019), for linear models.

The two chains share their random numbers: the screened columns, their spike values and the noise
that decides them. Each runs the ordinary kernel, so each has exactly its own law. The refit is an
exact draw given the switches, so once those agree the chains can agree from the next iteration on.
That takes the place of the maximal couplings in the paper's appendix, whose separate blocks lose
the correlation between coefficients.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from sparse_sgld._checks import check_choice, check_flag, check_integer, check_number
from sparse_sgld.selection.linear.problem import Options, Plan

from .model import paper_problem

# From the null model these chains pass through large models, so their cache holds up to 400 MB.
GRAM_ENTRIES = 25_000_000


def meeting_times(
    X: Any,
    y: Any,
    *,
    method: str = "exact",
    lag: int = 100,
    replications: int = 50,
    u: float = 1.5,
    slab_precision: float = 1.0,
    noise_variance: float = 1.0,
    screen: int = 100,
    holdout: bool = False,
    boost: bool = False,
    max_iter: int = 100_000,
    seed: int | None = None,
) -> ndarray:
    """Return when pairs of chains from the null model, one `lag` iterations ahead, meet (τ).

    The model is the paper's: no intercept, no standardising, a known noise. `method` is "exact"
    for Algorithm 1 or "async" for Algorithm 2. A pair that is still apart at `max_iter` gives inf.

    Args:
        X: [n, p].
        y: [n].
        method: "exact" or "async".
        lag: How far one chain of a pair is ahead.
        replications: The number of pairs.
        u: A column is active with prior odds p^(−u).
        slab_precision: The prior precision of an active coefficient.
        noise_variance: The linear model's known σ².
        screen: Columns screened in an iteration.
        holdout: As for `SpikeSlabRegressor`.
        boost: Likewise.
        max_iter: The most iterations of a pair.
        seed: Of the random numbers.

    Returns:
        A time for each pair.

    Examples:
        >>> X, y, _ = datasets.simulate_linear(50, 10, signals=2, seed=0)
        >>> meeting_times(X, y, lag=5, replications=3, seed=0).shape
        (3,)
    """
    from sparse_sgld.selection.linear.chain import Chain, empty_gram  # which needs numba

    check_choice("method", method, ("exact", "async"))
    lag = check_integer("lag", lag, 1)
    max_iter = check_integer("max_iter", max_iter, lag + 1)
    design, problem = paper_problem(
        X, y, logistic=False, u=u, slab_precision=slab_precision, noise_variance=noise_variance
    )
    options = Options(
        screen=min(check_integer("screen", screen, 1), problem.switches),
        burn_in=max_iter,
        thin=1,
        exact=method == "exact",
        holdout=check_flag("holdout", holdout),
        boost=check_flag("boost", boost),
    )
    rng, null = np.random.default_rng(seed), (np.empty(0, np.int64), np.empty(0))
    gram = empty_gram(problem, GRAM_ENTRIES)
    new_chain = partial(Chain, design, problem, Plan(True, options, max_iter, 1), *null, gram)
    times = np.full(check_integer("replications", replications, 1), np.inf)
    for replication in range(len(times)):
        ahead, behind = new_chain(), new_chain()
        for iteration in range(max_iter):
            if iteration >= lag and np.array_equal(ahead.active(), behind.active()):
                times[replication] = iteration + 1
                break
            shared = int(rng.integers(2**32))
            for chain in (ahead, behind) if iteration >= lag else (ahead,):
                chain.advance(1, shared)
    return times


def total_variation_bound(times: Any, lag: int, iterations: Any) -> ndarray:
    """Return the bound on the distance to the limit after `iterations`, from meeting times.

    Args:
        times: From `meeting_times`.
        lag: The same as there.
        iterations: One number, or an array of them.

    Returns:
        The bound for each.

    Examples:
        >>> float(total_variation_bound([10, 30], lag=10, iterations=0))
        1.0
    """
    waits = np.asarray(times, dtype=float) - check_integer("lag", lag, 1)
    return np.maximum(np.ceil((waits - np.asarray(iterations)[..., None]) / lag), 0).mean(-1)


def mixing_time(times: Any, lag: int, tolerance: float = 0.25) -> float:
    """Return the first iteration at which that bound is at most `tolerance`; inf if it never is.

    Args:
        times: From `meeting_times`.
        lag: The same as there.
        tolerance: The bound to reach.

    Returns:
        That iteration.

    Examples:
        >>> float(mixing_time([10, 10], lag=10))
        0.0
    """
    check_number("tolerance", tolerance, "(0, 1)")
    if not np.isfinite(times).all():
        return np.inf
    bounds = total_variation_bound(times, lag, np.arange(np.max(times) + 1))
    return float(np.argmax(bounds <= tolerance))
