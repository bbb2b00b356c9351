"""The posterior that the chains sample (its switches, priors and response), and their options."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import helmert
from scipy.special import gammaln

from sparse_sgld.selection.grouping import numbered
from sparse_sgld.selection.tables.standardising import Table, as_matrix

# The prior on σ² is Jeffreys', faded out below this share of y's variance. That keeps the
# posterior proper when some model fits exactly.
NOISE_FLOOR = 1e-8
# The shape and rate of a learned slab's precision. A standardised effect is then Cauchy with a
# scale of 0.3, and one in log-odds is Student's t with 2 degrees of freedom and a scale of 0.7.
LINEAR_SLAB, LOGISTIC_SLAB = (0.5, 0.05), (1.0, 0.5)
MOST_DECAY = 0.8  # the ratio of the prior probabilities of neighbouring sizes
BARRED = 1000.0  # in nats, for each switch beyond the largest model
MAX_MODEL_SIZE, MAX_OUTPUTS = 2000, 255
# Precisions outside the slab: of the classifier's intercept, and of a forced column.
INTERCEPT_PRECISION, LINEAR_FORCED, LOGISTIC_FORCED = 0.01, 0.01, 0.16
ITERATIONS_AT_ONCE = 100  # between two returns to Python, for the progress bar and Ctrl-C
GAUSSIAN, MALA, SGLD = range(3)  # the ways to refit


class Problem(NamedTuple):
    """A posterior to sample."""

    y: ndarray
    logistic: bool
    outputs: int  # 1, or one less than the classes
    precisions: ndarray  # of each column's own prior, or 0 if it has the slab
    switches: int
    first: ndarray  # switch g has the columns `members[first[g]:first[g + 1]]`
    members: ndarray
    switch_of: ndarray  # each column's, or −1
    near_first: ndarray  # likewise for `near`: the switches most correlated with each, in order
    near: ndarray
    response: ndarray  # xⱼ·y
    response_square: float  # ‖y‖²
    freedom: float  # rows, less one if an intercept was integrated out by centring
    noise: float  # σ², or 0 if it is sampled
    noise_rate: float  # its prior is σ⁻²·exp(−noise_rate/σ²)
    log_prior: ndarray  # of one model with so many switches on
    slab: float = 1.0  # its precision, or where the chains start if it is sampled
    slab_shape: float = 0.0  # of its Gamma prior, or 0
    slab_rate: float = 0.0


class Options(NamedTuple):
    """How to sample it. All from `exact` on are for the paper's algorithms."""

    screen: int
    burn_in: int
    thin: int
    period: int = 1  # iterations between two draws of σ² and of the slab
    exact: bool = True
    holdout: bool = False
    boost: bool = False
    refit: int = GAUSSIAN
    batch: int = 0  # rows that screening uses; 0: all
    refit_batch: int = 0  # rows that an SGLD step uses
    step_size: float = 0.0  # 0: chosen by the sampler
    spike_precision: float = 0.0  # 0: the column's ‖xⱼ‖²/σ², the paper's n


class Plan(NamedTuple):
    is_papers: bool
    options: Options
    iterations: int
    rungs: int  # temperatures


class Draws(NamedTuple):
    """What one chain yields, in the prior's units."""

    coef: Any  # a sparse [draws, outputs × columns]
    noise: ndarray
    slab: ndarray
    inclusion: ndarray  # [batches of iterations, switches]


def make_problem(
    table: Table,
    y: ndarray,
    labels: ndarray,
    *,
    logistic: bool,
    noise_variance: float | None,
    centred: bool,
    outputs: int = 1,
) -> Problem:
    """Return a problem with flat priors and no neighbours.

    Columns with one of `labels` share a switch. `y` is already in the prior's units.
    """
    X, p = table.design, len(table.scale)
    switch_of = np.full(X.width, -1)
    switch_of[:p] = numbered(labels, table.constant).clip(min=-1)
    members = np.flatnonzero(switch_of >= 0)
    members = members[np.argsort(switch_of[members], kind="stable")]
    count = int(switch_of.max(initial=-1)) + 1
    y = np.array(y, dtype=np.float64) * (1 if logistic else X.root)
    with np.errstate(over="ignore"):
        square = float(y @ y)
    if not math.isfinite(square):
        raise ValueError("the squares of y overflow: use standardize=True, or rescale it")
    scaled = y * X.root if logistic else y
    return Problem(
        y=y,
        logistic=logistic,
        outputs=outputs,
        precisions=np.where(np.arange(X.width) < p, 0, INTERCEPT_PRECISION),
        switches=count,
        first=np.searchsorted(switch_of[members], np.arange(count + 1)),
        members=members,
        switch_of=switch_of,
        near_first=np.zeros(count + 1, np.int64),
        near=np.zeros(0, np.int64),
        log_prior=np.zeros(count + 1),
        response=scaled @ as_matrix(X) - X.shift * (scaled @ X.root),
        response_square=square,
        freedom=X.mass - centred,
        noise=1.0 if logistic else noise_variance or 0.0,
        noise_rate=NOISE_FLOOR * (square / X.mass or 1.0),
    )


def independent_sizes(count: int, u: float, expected_size: float | None = None) -> ndarray:
    """Return the log prior of one model of each size, if the switches are independent."""
    log_odds = -u * math.log(max(count, 1))
    if expected_size is not None:
        if expected_size >= count:
            raise ValueError(
                f"expected_size must be below the {count} columns that can be selected, "
                f"got {expected_size}"
            )
        log_odds = math.log(expected_size / (count - expected_size))
    return log_odds * np.arange(count + 1)


def learned_sizes(count: int, rows: float) -> ndarray:
    """Return the same if the size is geometric, and all models of one size are equally likely."""
    size = np.arange(count + 1)
    decay = min(max(count, 1) / (count + 4), MOST_DECAY)
    log_prior = size * math.log(decay) + gammaln(size + 1) + gammaln(count - size + 1)
    # With about as many columns as rows, any model fits exactly, and the data cannot refuse it.
    return capped(log_prior, max(rows // 2, 1)) if count > 0.8 * rows else log_prior


def capped(log_prior: ndarray, largest: float) -> ndarray:
    return log_prior - BARRED * np.maximum(np.arange(len(log_prior)) - largest, 0)


def with_learned_slab(problem: Problem, table: Table) -> Problem:
    """Give the slab's precision its prior, in the units of a typical column."""
    shape, rate = LOGISTIC_SLAB if problem.logistic else LINEAR_SLAB
    squares = table.design.squares[problem.members]
    typical = (
        np.median(np.add.reduceat(squares, problem.first[:-1]))
        if len(squares)
        else table.design.mass
    )
    spread = table.design.mass if problem.logistic else problem.response_square or typical
    slab = typical / spread
    return problem._replace(slab=slab, slab_shape=shape, slab_rate=rate / slab)


def with_own_prior(problem: Problem, table: Table, forced: ndarray, sources: ndarray) -> Problem:
    """Take forced columns out of the slab, and give them a wide prior in their own units.

    `sources` is the input of each. A factor's levels share the variance of one column.
    """
    X, precisions = table.design, problem.precisions.copy()
    squares = np.bincount(sources, X.squares[forced])[sources] / X.mass
    unit = 1.0 if problem.logistic else problem.response_square / X.mass or 1.0
    precision = LOGISTIC_FORCED if problem.logistic else LINEAR_FORCED
    precisions[forced] = precision * np.maximum(squares, 1e-300) / unit
    return problem._replace(precisions=precisions)


def class_contrasts(classes: int) -> ndarray:
    """Return [classes, outputs], under which a difference of two logits has the slab as prior."""
    return helmert(classes).T / math.sqrt(2)
