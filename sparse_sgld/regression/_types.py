"""The records that the compiled loops work on."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numba
from numpy import ndarray

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile with numba, cached on disk and free of the GIL.

    These functions allocate nothing, so reference counting is off, and they are inlined: counting,
    and passing the records below field by field, would each cost more than the arithmetic of a
    flip. Sums may be reordered, which lets them be vectorised.
    """
    arithmetic = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    calls = {"nogil": True, "_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    return numba.njit(cache=True, **arithmetic, **calls)(function)


class Design(NamedTuple):
    """The columns as the prior sees them.

    Dense: column j is `dense[j]`. Sparse: `dense` is empty, and it is the compressed column
    (`starts`, `rows`, `values`) less `shift[j]` in every row.
    """

    n: int
    dense: ndarray
    starts: ndarray
    rows: ndarray
    values: ndarray
    shift: ndarray
    total: ndarray  # each stored column's sum


class Problem(NamedTuple):
    """A posterior to sample."""

    y: ndarray
    logistic: bool
    candidates: ndarray  # the columns that have a switch
    selectable: ndarray  # the same, as a flag for each column
    log_odds: float  # of a switch being on, a priori
    precision: ndarray  # of each column's slab
    squares: ndarray  # ‖xⱼ‖²
    response: ndarray  # xⱼ·y
    response_square: float  # ‖y‖²
    freedom: float  # rows, less one if an intercept was integrated out by centring
    noise: float  # σ², or 0 if it is sampled
    noise_rate: float  # its prior is σ⁻²·exp(−noise_rate/σ²)


class Options(NamedTuple):
    """How to sample it."""

    screen: int
    burn_in: int
    thin: int
    exact: bool
    holdout: bool
    boost: bool
    refit: int
    batch: int  # rows that screening uses; 0: all
    refit_batch: int  # rows that an SGLD step uses
    step_size: float  # 0: chosen by the sampler
    spike_precision: float  # 0: the column's ‖xⱼ‖²/σ², the paper's n


GAUSSIAN, MALA, SGLD = range(3)


class Fit(NamedTuple):
    """The linear predictor, and what the likelihood makes of it."""

    eta: ndarray
    residual: ndarray  # y less its mean
    weight: ndarray  # the curvature in eta
    totals: ndarray  # the log-likelihood at σ = 1, then the sums of `residual` and `weight`


class Model(NamedTuple):
    """The active columns, first to last in `columns`, and their coefficients."""

    size: ndarray  # [1]
    columns: ndarray
    theta: ndarray
    place: ndarray  # where each column is in `columns`, or −1
    noise: ndarray  # [1]: σ²


class Gram(NamedTuple):
    """Inner products of recently active columns with others, each computed when first needed."""

    row: ndarray  # the row of `values` that each column last had
    owner: ndarray  # the column that has each row, and at the end the next row to give away
    tag: ndarray  # one more than the column for which each entry was computed
    values: ndarray


class Work(NamedTuple):
    """Scratch space."""

    factor: ndarray  # a Cholesky factor
    vectors: ndarray  # [4, largest model]
    order: ndarray  # a permutation of the candidates
    picks: ndarray
    draws: ndarray  # [3, J]: spike values, logistic noise, gradients
    rows: ndarray  # a permutation of the rows, which starts with the minibatch


class Ladder(NamedTuple):
    """The copies of one chain at several temperatures; the arrays stack `Model`s and `Fit`s."""

    power: ndarray  # of the likelihood on each rung; the first is 1
    copy: ndarray  # the copy on each rung
    step_size: ndarray  # of MALA on each rung
    size: ndarray
    columns: ndarray
    theta: ndarray
    place: ndarray
    noise: ndarray
    fits: ndarray  # [copies + 2 for proposals, 3, n]
    totals: ndarray


class Record(NamedTuple):
    """What a stretch of iterations yields: its draws end to end, and running inclusion sums."""

    filled: ndarray  # draws, and their entries
    sizes: ndarray
    noise: ndarray
    columns: ndarray
    theta: ndarray
    included: ndarray  # iterations in which each column was active
    chance: ndarray  # [2, columns]: conditional inclusion probabilities summed, and how many
