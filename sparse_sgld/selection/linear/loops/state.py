"""What the loops work on: tuples of named arrays, and NumPy records for the numbers that change.

numba passes a record as one pointer, but each array as seven numbers, at every call. So arrays over
the active columns have a fixed length and live in records, arrays of one length are joined into a
table, and a function takes only the tuples that it needs.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from sparse_sgld.selection.linear.problem import MAX_MODEL_SIZE, MAX_OUTPUTS
from sparse_sgld.selection.tables.text import WIDEST_SWITCH

TOO_LARGE, DIVERGED = 1, 2  # faults
# A move's three switches are written out before it is known whether they stay.
ROOM = (MAX_MODEL_SIZE + 3 * (WIDEST_SWITCH + 1),)
# With K classes there are K − 1 outputs, and otherwise one. They share the columns and the factor.
# Values that differ between them stand output after output, `stride` apart.
BY_OUTPUT = (2**16,)
FOCUS = 4096
# Records, with the dtypes below.
Model = Any
Fit = Any
Factor = Any
Work = Any
Settings = Any


def _record(*fields: tuple[Any, ...]) -> np.dtype:
    return np.dtype((np.record, list(fields)), align=True)


# What the likelihood makes of a linear predictor.
FIT = _record(
    ("row", "i8"),  # in `Fits.eta` and `Fits.residual`
    ("residual_sum", "f8"),  # times `root`
    ("log_likelihood", "f8"),  # at σ = 1
    ("curvature", "f8"),  # its mean over the rows, in eta
)
# One copy of the chain, for parallel tempering.
MODEL = _record(
    ("number", "i8"),  # its row in `Switches.place`
    ("length", "i8"),  # active columns
    ("switches", "i8"),  # that are on
    ("outputs", "i8"),
    ("stride", "i8"),
    ("columns", "i8", ROOM),
    ("theta", "f8", BY_OUTPUT),
    ("noise", "f8"),
    ("slab", "f8"),
    ("fit", FIT),
)
# One temperature of parallel tempering.
RUNG = _record(
    ("power", "f8"),  # of the likelihood; the first is 1
    ("model", "i8"),  # the copy that is now on it
    ("step_size", "f8"),
    ("curvature", "f8"),
)
# What goes with the Cholesky factor.
FACTOR = _record(
    ("tau", "f8"),  # the likelihood's power over σ², or times the curvature
    ("centre", "f8", BY_OUTPUT),  # L⁻¹·τ·Xᵀy: the whitened posterior mean
    ("position", "f8", BY_OUTPUT),  # Lᵀθ, in the logistic sampler
    ("spare", "f8", ROOM),
    # There are two targets, so that the model's is still at hand if a candidate is refused.
    ("target", "i8"),  # the one in use
    ("target_totals", "f8", (2, MAX_OUTPUTS)),  # `Data.targets` times `root`
    ("target_versions", "i8", (2,)),
)
# What a move needs beside the model.
WORK = _record(
    ("random", "u8"),  # the generator's state
    ("fault", "i8"),
    ("candidate", FIT),
    *((name, "f8", BY_OUTPUT) for name in ("proposal", "theta", "spare")),
    ("block", "i8", (3,)),  # the switches that a move flips,
    *((name, "i8", ROOM) for name in ("leaving", "entering")),  # and their columns
)
# Which switches are visited: all in turn, and those in `focus` at random.
SCAN = _record(
    ("cursor", "i8"),
    ("length", "i8"),  # of the sweep's part in one iteration
    ("focus", "i8", (FOCUS,)),
)
SWITCH = _record(
    ("first", "i8"),  # it has the columns from here in `Switches.members` up to the next's `first`
    ("near_first", "i8"),  # likewise for `Switches.near`
    ("log_prior", "f8"),  # of one model that has as many switches on as this one's number
    ("swap_chance", "f8"),  # with which it is drawn to be swapped in
    ("try_chance", "f8"),  # with which a move that would flip it is tried at all
    ("included", "f8"),  # iterations in which it was on
    ("chances", "f8"),  # the sum over visits of its probability given the other switches
    ("visits", "f8"),
)
# The fields of `Design` and `Problem` that have a value for each column.
COLUMN = _record(
    *((name, "i8") for name in ("start", "end", "switch")),
    *((name, "f8") for name in ("shift", "total", "square", "precision")),
)
CACHED = _record(("tag", "i8"), ("value", "f8"))  # a value, and what it was computed for
DRAW = _record(("length", "i8"), ("noise", "f8"), ("slab", "f8"))
ENTRY = _record(("column", "i8"), ("theta", "f8"))


class Matrix(NamedTuple):
    """A `Design`."""

    is_dense: bool
    values: ndarray
    rows: ndarray
    root: ndarray
    mass: float
    columns: Any  # an array of COLUMN


class Gram(NamedTuple):
    """Inner products, each computed when first needed. Active columns have a row of `products`.

    After the rows come `spare` places, which other pairs share.
    """

    spare: int
    row: ndarray  # the row that each column last had, and at the end the next row to give out
    owner: ndarray  # the column that has each row
    products: Any  # an array of CACHED


class Data(NamedTuple):
    """The linear model that the factor is for. In the logistic sampler it is an approximation."""

    X: Matrix
    gram: Gram
    lower: ndarray  # the Cholesky factor L of τ·XᵀX + diag(ρ₁) over the active columns
    targets: ndarray  # the approximation's response, [2, outputs, rows]
    responses: Any  # CACHED, [2, columns × outputs]: each column times each target, by version


class Fits(NamedTuple):
    """The true likelihood. Each model has a row of `eta`, and so has the candidate."""

    X: Matrix
    y: ndarray
    logistic: bool
    is_weighted: bool
    eta: ndarray  # the linear predictor, output after output, with rows scaled as in `Design`
    residual: ndarray  # y less its mean
    contrasts: ndarray  # [classes, outputs]: from outputs to logits, if there are over two classes
    logits: ndarray  # room for those, and two more rows


class Switches(NamedTuple):
    table: Any  # an array of SWITCH, with one more than there are switches
    members: ndarray
    near: ndarray
    place: ndarray  # [models, columns]: where each is among the model's, or −1


class Output(NamedTuple):
    """The draws of some iterations. Their coefficients stand end to end in `entries`."""

    counts: ndarray  # how many of each of the next two are filled
    draws: Any  # an array of DRAW
    entries: Any  # an array of ENTRY


class State(NamedTuple):
    """All that one chain has, but for its `Fits`."""

    data: Data
    switches: Switches
    rungs: Any  # an array of RUNG
    models: Any  # an array of MODEL
    settings: Settings  # the numbers in `Problem` and `Options`
    factor: Factor
    work: Work
    scan: Any
