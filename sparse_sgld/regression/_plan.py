"""From an estimator's arguments to a kernel and its options."""

from dataclasses import dataclass
from typing import Any

from .._checks import check_choice, check_flag, check_integer, check_number
from . import _collapsed, _jumps, _printed
from ._chain import Kernel
from ._types import GAUSSIAN, MALA, SGLD, Options, Problem

LEAST_ITERATIONS, SWEEPS = 4000, 50  # by default, the more of these
DRAWS = 1000  # kept from a chain by default
_REFITS = {"gaussian": GAUSSIAN, "mala": MALA, "sgld": SGLD}


@dataclass
class Plan:
    kernel: Kernel
    options: Options
    iterations: int
    rungs: int


def check_arguments(given: Any, logistic: bool) -> None:
    """Refuse an argument of the estimator `given` that is out of range or would be ignored."""
    check_choice("method", given.method, ("exact", "async", "sgld"))
    check_choice("refit", given.refit, ("auto", *_REFITS))
    check_choice("init", given.init, ("null", "lasso"))
    check_number("u", given.u, "[0, inf)")
    check_number("slab_precision", given.slab_precision, "(0, inf)")
    for name in ("standardize", "fit_intercept", "plain", "holdout", "boost", "progress"):
        check_flag(name, getattr(given, name))
    for name in ("n_chains", "screen", "batch_size"):
        check_integer(name, getattr(given, name), 1)
    for name, least in (("n_iter", 1), ("burn_in", 0), ("thin", 1), ("n_temperatures", 1)):
        if getattr(given, name) is not None:
            check_integer(name, getattr(given, name), least)
    for name in ("expected_size", "spike_precision", "step_size", "noise_variance"):
        if getattr(given, name, None) is not None:
            check_number(name, getattr(given, name), "(0, inf)")
    if logistic and given.refit == "gaussian":
        raise ValueError('refit="gaussian" is for linear regression: use "mala" or "sgld"')
    if given.method == "sgld" and given.refit not in ("auto", "sgld"):
        raise ValueError(
            f'method="sgld" refits by SGLD: use method="async" for refit={given.refit!r}'
        )
    if given.method == "exact" and not given.plain:
        if given.refit != "auto" or given.step_size or given.spike_precision:
            raise ValueError(
                "refit, step_size and spike_precision belong to the paper's algorithms: add "
                "plain=True for Algorithm 1, or leave them out"
            )
    elif (given.n_temperatures or 1) > 1:
        raise ValueError('n_temperatures above 1 needs method="exact" and plain=False')


def make_plan(given: Any, problem: Problem) -> Plan:
    n, p = len(problem.y), len(problem.candidates)
    screen = min(int(given.screen), p)
    iterations = int(given.n_iter or max(LEAST_ITERATIONS, SWEEPS * p // max(screen, 1)))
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
        exact=given.method == "exact",
        holdout=bool(given.holdout),
        boost=bool(given.boost),
        refit=_REFITS[refit],
        batch=batch if given.method == "sgld" else 0,
        refit_batch=batch,
        step_size=float(given.step_size or 0),
        spike_precision=float(given.spike_precision or 0),
    )
    if given.method != "exact" or given.plain:
        return Plan(_printed.advance, options, iterations, 1)
    # With few rows and many columns, unrelated models explain the data equally well.
    rungs = int(given.n_temperatures or (4 if n <= 200 and p > 30 else 1))
    return Plan(
        _jumps.advance if problem.logistic else _collapsed.advance, options, iterations, rungs
    )
