"""The records that the compiled loops work on."""

from sparse_sgld._kernels.jit.doubles import Random
from sparse_sgld._kernels.jit.structs import Longs, Reals, Struct
from sparse_sgld.selection.tables.standardising import Design

GAUSSIAN, MALA, SGLD = range(3)
TOO_LARGE, DIVERGED = 1, 2  # faults
MAX_MODEL_SIZE = 2000
INTERCEPT_PRECISION = 0.01  # logistic only: the linear model's intercept has a flat prior


class Problem(Struct):
    """A posterior to sample."""

    y: Reals
    logistic: bool
    intercept: int  # its column, or −1
    switches: int
    first: Longs  # switch g has the columns `members[first[g]:first[g + 1]]`
    members: Longs
    switch_of: Longs  # each column's, or −1
    near_first: Longs  # likewise for `near`: the switches most correlated with each, closest first
    near: Longs
    log_prior: Reals  # of one model with so many switches on
    slab: float  # its precision, or where the chains start if it is sampled
    slab_shape: float  # of its Gamma prior, or 0
    slab_rate: float
    response: Reals  # xⱼ·y
    response_square: float  # ‖y‖²
    freedom: float  # rows, less one if an intercept was integrated out by centring
    noise: float  # σ², or 0 if it is sampled
    noise_rate: float  # its prior is σ⁻²·exp(−noise_rate/σ²)


class Options(Struct):
    """How to sample it. All from `exact` on are for the paper's algorithms."""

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


class Fit(Struct):
    """The linear predictor, and what the likelihood makes of it. Rows are scaled as in `Design`."""

    eta: Reals
    residual: Reals  # y less its mean
    residual_sum: float  # times `root`
    log_likelihood: float  # at σ = 1
    curvature: float  # its mean over the rows, in eta


class Model(Struct):
    """The active columns, first to last in `columns`, and their coefficients."""

    size: int
    switches: int
    columns: Longs
    theta: Reals
    place: Longs  # where each column is in `columns`, or −1
    noise: float
    slab: float
    fit: Fit


class Gram(Struct):
    """Inner products, each computed when first needed. Active columns have a row of `values`.

    After the rows come `spare` places, which other pairs share.
    """

    rows: int
    next_row: int
    spare: int
    row: Longs  # the row that each column last had
    owner: Longs  # the column that has each row
    tag: Longs  # the pair for which each place was computed, plus 1
    values: Reals


class Factor(Struct):
    """The Cholesky factor L of τ·XᵀX + diag(ρ₁) over the active columns."""

    tau: float  # the likelihood's power over σ², or times the curvature
    stride: int
    lower: Reals
    mean: Reals  # L⁻¹·τ·Xᵀy: the whitened posterior mean
    position: Reals  # Lᵀθ, in the logistic sampler
    spare: Reals


class Target(Struct):
    """The response of the linear model that stands in for the logistic one near a given fit."""

    values: Reals
    total: float  # times `root`
    version: int
    versions: Longs  # for which each of `products` was computed
    products: Reals


class Scan(Struct):
    """Which switches are visited: all in turn, and those in `focus` at random."""

    cursor: int
    length: int  # of the sweep's part in one iteration
    focus: Longs
    focus_size: int
    chance: Reals  # with which each is drawn to be swapped in


class Work(Struct):
    """Scratch space."""

    trial: Fit
    proposal: Reals  # like the next two, as long as the largest model
    theta: Reals
    spare: Reals
    block: Longs  # the switches that a move flips
    leaving: Longs  # and their columns
    entering: Longs
    order: Longs  # from here on the paper's: a permutation of the switches
    picks: Longs
    spikes: Reals
    needs: Reals
    swaps: Longs
    rows: Longs  # a permutation of the rows, which starts with the minibatch


class Ladder(Struct):
    """The copies of one chain at several temperatures."""

    rungs: int
    power: Reals  # of the likelihood on each rung; the first is 1
    model: Longs  # the address of the copy on each rung
    step_size: Reals
    curvature: Reals


class Record(Struct):
    """What iterations yield: their draws end to end, and for each switch some running sums."""

    draws: int
    entries: int
    sizes: Longs
    noise: Reals
    columns: Longs
    theta: Reals
    included: Reals  # iterations in which it was on
    chances: Reals  # its probability given the other switches, at each visit
    visits: Reals


class State(Struct):
    """All that one chain has."""

    X: Design
    problem: Problem
    options: Options
    log_prior: Reals  # the problem's, except while the chain is being dispersed
    random: Random
    gram: Gram
    factor: Factor
    target: Target
    scan: Scan
    work: Work
    ladder: Ladder
    record: Record
    fault: int
