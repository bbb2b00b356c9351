"""From the linear estimators' arguments to priors and a plan of the run."""

from typing import Any

import numpy as np

from sparse_sgld._checks import check_choice, check_flag, check_integer, check_number
from sparse_sgld.selection.tables.standardising import Design, Table

from . import problem as problems
from .problem import GAUSSIAN, MALA, SGLD, Options, Plan, Problem

LEAST_ITERATIONS, SWEEPS = 4000, 50  # by default, the more of these
# A logistic iteration goes over all rows. With many, a chain is shortened to save time.
MANY_ROWS, FEWEST_ITERATIONS = 2000, 1400
WIDE, MOST_SLOWNESS = 50, 32  # columns of a switch; see `slowness`
DRAWS = 1000  # kept from a chain by default
U, SLAB_PRECISION = 1.5, 1.0  # where they are neither given nor learned
_REFITS = {"gaussian": GAUSSIAN, "mala": MALA, "sgld": SGLD}


def is_papers(given: Any) -> bool:
    return given.method != "exact" or bool(given.plain)


def _is_size_given(given: Any) -> bool:
    return given.u is not None or given.expected_size is not None


def is_learned(given: Any) -> bool:
    """By default the prior is learned, unless any of it is given, or the algorithm cannot."""
    is_open = not (_is_size_given(given) or given.slab_precision or is_papers(given))
    return given.prior == "learn" or (given.prior == "auto" and is_open)


def check_arguments(given: Any, logistic: bool) -> None:
    """Refuse an argument of the estimator `given` that is out of range or would be ignored."""
    check_choice("method", given.method, ("exact", "async", "sgld"))
    check_choice("prior", given.prior, ("auto", "fixed", "learn"))
    check_choice("refit", given.refit, ("auto", *_REFITS))
    check_choice("init", given.init, ("null", "lasso"))
    if given.u is not None:
        check_number("u", given.u, "[0, inf)")
    for name in ("standardize", "fit_intercept", "plain", "holdout", "boost"):
        check_flag(name, getattr(given, name))
    if given.progress is not None:
        check_flag("progress", given.progress)
    for name in ("n_chains", "screen", "batch_size"):
        check_integer(name, getattr(given, name), 1)
    for name, least in (("n_iter", 1), ("burn_in", 0), ("thin", 1), ("n_temperatures", 1)):
        if getattr(given, name) is not None:
            check_integer(name, getattr(given, name), least)
    for name in (
        "expected_size",
        "slab_precision",
        "spike_precision",
        "step_size",
        "noise_variance",
    ):
        if getattr(given, name, None) is not None:
            check_number(name, getattr(given, name), "(0, inf)")
    if logistic and given.refit == "gaussian":
        raise ValueError('refit="gaussian" is for linear regression: use "mala" or "sgld"')
    if given.method == "sgld" and given.refit not in ("auto", "sgld"):
        raise ValueError(
            f'method="sgld" refits by SGLD: use method="async" for refit={given.refit!r}'
        )
    if not is_papers(given):
        if given.refit != "auto" or given.step_size or given.spike_precision:
            raise ValueError(
                "refit, step_size and spike_precision belong to the paper's algorithms: add "
                "plain=True for Algorithm 1, or leave them out"
            )
    elif (given.n_temperatures or 1) > 1 or given.prior == "learn" or given.groups is not None:
        raise ValueError(
            'prior="learn", groups and n_temperatures above 1 need method="exact" and plain=False'
        )


def with_priors(given: Any, problem: Problem, table: Table) -> Problem:
    count, learn = problem.switches, is_learned(given)
    if learn and given.slab_precision is None:
        problem = problems.with_learned_slab(problem, table)
    else:
        problem = problem._replace(slab=given.slab_precision or SLAB_PRECISION)
    if learn and not _is_size_given(given):
        return problem._replace(log_prior=problems.learned_sizes(count, table.design.mass))
    u = U if given.u is None else given.u
    log_prior = problems.independent_sizes(count, u, given.expected_size)
    return problem._replace(log_prior=log_prior)


def slowness(width: Any) -> Any:
    """Return how many iterations share one factor, which costs the cube of a switch's width."""
    return np.minimum(1 + width**2 // WIDE**2, MOST_SLOWNESS)


def has_own_prior(given: Any, forced: int, rows: float) -> bool:
    """Say whether forced columns are outside the slab. They stay in a model that is fully given."""
    learns_slab = is_learned(given) and given.slab_precision is None
    return 0 < forced <= rows / 2 and (bool(given.standardize) or learns_slab)


def make_plan(given: Any, problem: Problem, X: Design) -> Plan:
    n, p = X.n, problem.switches
    screen = min(int(given.screen), p)
    least = LEAST_ITERATIONS
    if problem.logistic and n > MANY_ROWS and not is_papers(given):
        least = max(least * MANY_ROWS // n, FEWEST_ITERATIONS)
    period = int(slowness(np.diff(problem.first).max(initial=0)))
    if period > 2 and not problem.logistic:  # whose coefficients are drawn exactly
        least = FEWEST_ITERATIONS
    iterations = int(given.n_iter or max(least, SWEEPS * p // max(screen, 1)))
    burn_in = iterations // 4 if given.burn_in is None else int(given.burn_in)
    if burn_in >= iterations:
        raise ValueError(f"burn_in must be below n_iter = {iterations}, got {burn_in}")
    refit = given.refit
    if refit == "auto":
        refit = "sgld" if given.method == "sgld" else "mala" if problem.logistic else "gaussian"
    batch = min(int(given.batch_size), n)
    options = Options(
        screen=screen,
        burn_in=burn_in,
        thin=int(given.thin or max((iterations - burn_in) // DRAWS, 1)),
        period=period,
        exact=given.method == "exact",
        holdout=bool(given.holdout),
        boost=bool(given.boost),
        refit=_REFITS[refit],
        batch=batch if given.method == "sgld" else 0,
        refit_batch=batch,
        step_size=float(given.step_size or 0),
        spike_precision=float(given.spike_precision or 0),
    )
    if is_papers(given):
        return Plan(True, options, iterations, 1)
    # With few rows and many columns, unrelated models explain the data equally well.
    rungs = int(given.n_temperatures or (4 if X.mass <= 200 and p > 30 else 1))
    return Plan(False, options, iterations, rungs)


def remedy(given: Any, plan: Plan) -> str:
    """Say what to do about chains that disagree."""
    if is_papers(given):
        return 'Use method="exact" and plain=False, whose moves suit correlated columns.'
    if not is_learned(given) and not _is_size_given(given):
        return 'Fit with prior="learn": the fixed prior bars the way between distant models.'
    return (
        f"Fit with n_iter={4 * plan.iterations} and n_temperatures={max(plan.rungs, 4)}. If they "
        "still do, the rows are too few for so many columns: drop some, or join them in groups."
    )
