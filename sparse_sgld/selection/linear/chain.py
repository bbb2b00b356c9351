"""The memory of one chain, and the stages of its run."""

import functools
import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy import ndarray

from sparse_sgld._kernels.jit import compiled
from sparse_sgld._kernels.jit.doubles import Random
from sparse_sgld.selection.tables.standardising import Design

from .loops import records
from .loops.records import MAX_MODEL_SIZE, Fit, Gram, Model, Options, Problem

GRAM_ENTRIES = 4_000_000  # 64 MB a thread at most, and only what is used is ever touched
STRETCH = 100  # iterations between two returns to Python, for the progress bar and Ctrl-C
HOTTEST = 0.5  # the power of the likelihood on the last rung
FOCUS, LEAST_SCREEN = 4096, 25

Kernel = Callable[[int, int, int], None]
_compiling = threading.Lock()


@functools.cache
def _machine_code(kernel: Kernel) -> Callable[..., None]:
    logging.getLogger("sparse_sgld").warning(
        "sparse_sgld: compiling the sampler, once in this process"
    )
    return compiled(kernel, 8)


def empty_gram(problem: Problem, entries: int = GRAM_ENTRIES) -> Gram:
    """Return a cache of inner products. Chains on one design may share it if they take turns."""
    width = len(problem.switch_of)
    rows = min(width, max(64, entries // width))
    spare = 0 if rows == width else 16 * width + 2 * int((np.diff(problem.first) ** 2).sum()) + 1
    return Gram(
        rows=rows,
        spare=spare,
        row=np.arange(width) if rows == width else np.zeros(width),
        owner=np.arange(width) if rows == width else np.full(rows, -1),
        tag=np.zeros(rows * width + spare, np.int64),
        values=np.zeros(rows * width + spare),
    )


@dataclass
class Draws:
    """What one chain yields, in the prior's units."""

    coef: scipy.sparse.csr_array
    noise: ndarray
    inclusion: ndarray  # [batches of iterations, switches]


class Chain:
    """One chain, started with the columns `start` active and the coefficients `theta[start]`."""

    def __init__(
        self, kernel: Kernel, X: Design, problem: Problem, options: Options,
        start: ndarray, theta: ndarray, rungs: int, gram: Gram,
    ) -> None:  # fmt: skip
        if len(start) > MAX_MODEL_SIZE:
            raise _too_large()
        with _compiling:
            self._advance, self.iteration = _machine_code(kernel), 0
        # A move's three switches are written out before it is known whether they stay.
        room = min(X.width, MAX_MODEL_SIZE + 3 * np.diff(problem.first).max(initial=0))
        self._models = [_model(X, problem, start, theta, room) for _ in range(rungs)]
        reals, longs, count = (
            np.zeros,
            functools.partial(np.zeros, dtype=np.int64),
            problem.switches,
        )
        self.state = records.State(
            X=X,
            problem=problem,
            options=options,
            log_prior=problem.log_prior,
            random=Random(),
            gram=gram,
            factor=records.Factor(
                stride=room | 1,
                lower=reals(room * (room | 1)),
                **{name: reals(room) for name in ("mean", "position", "spare")},
            ),
            target=records.Target(
                values=reals(X.n), versions=longs(X.width), products=reals(X.width)
            ),
            scan=records.Scan(length=options.screen),
            work=records.Work(
                trial=_fit(X),
                **{name: reals(room) for name in ("proposal", "theta", "spare")},
                **{name: longs(room + 3) for name in ("block", "leaving", "entering")},
                **{name: reals(options.screen) for name in ("spikes", "needs")},
                **{name: longs(options.screen) for name in ("picks", "swaps")},
                order=np.arange(count),
                rows=np.arange(X.n),
            ),
            ladder=records.Ladder(
                rungs=rungs,
                power=np.geomspace(1, HOTTEST, rungs),
                model=[model.address for model in self._models],
                step_size=np.full(rungs, 0.5),
                curvature=np.full(rungs, 0.25),
            ),
            record=records.Record(
                sizes=longs(STRETCH),
                noise=reals(STRETCH),
                columns=longs(STRETCH * room),
                theta=reals(STRETCH * room),
                **{name: reals(count) for name in ("included", "chances", "visits")},
            ),
        )
        self.focus_on(np.ones(count))
        self._kept: list[tuple[ndarray, ...]] = []

    def active(self) -> ndarray:
        model = next(m for m in self._models if m.address == self.state.ladder.model[0])
        return np.sort(model.columns[: model.size])

    def focus_on(self, interest: ndarray) -> None:
        """From now on, visit switches beyond the sweep in proportion to `interest`."""
        if count := len(interest):
            scan, sums = self.state.scan, np.cumsum(interest + 1e-3 / count)
            scan.focus = np.searchsorted(sums, (np.arange(FOCUS) + 0.5) / FOCUS * sums[-1])
            scan.focus_size = FOCUS
            scan.chance = (1 / count + np.bincount(scan.focus, minlength=count) / FOCUS) / 2

    def ease(self, variance: float) -> None:
        """Screen fewer switches from now on if even the most doubtful has only this variance.

        The largest Monte Carlo error then stays that of a probability near ½.
        """
        screen = self.state.options.screen
        self.state.scan.length = min(screen, max(LEAST_SCREEN, int(5 * variance * screen)))

    def advance(self, iterations: int, seed: int) -> None:
        """Run at most `STRETCH` iterations."""
        state, record = self.state, self.state.record
        record.draws, record.entries, state.random.state = 0, 0, seed
        self._advance(state.address, self.iteration, self.iteration + iterations)
        self.iteration += iterations
        if state.fault == records.TOO_LARGE:
            raise _too_large()
        if state.fault == records.DIVERGED:
            raise FloatingPointError("the SGLD steps diverged: give a smaller step_size")
        if draws := record.draws:
            parts = record.sizes[:draws], record.noise[:draws]
            entries = record.columns[: record.entries], record.theta[: record.entries]
            self._kept.append(tuple(part.copy() for part in (*parts, *entries)))

    def tally(self, iterations: int) -> tuple[ndarray, ndarray]:
        """Return how often each switch was on in the last `iterations`, and its mean chance."""
        record = self.state.record
        share = record.included / iterations
        chance = np.divide(record.chances, record.visits, out=share.copy(), where=record.visits > 0)
        record.included[:] = record.chances[:] = record.visits[:] = 0
        return share, chance

    def draws(self, inclusion: ndarray) -> Draws:
        sizes, noise, columns, theta = map(np.concatenate, zip(*self._kept, strict=True))
        shape = len(sizes), self.state.X.width
        coef = scipy.sparse.csr_array((theta, columns, np.append(0, sizes.cumsum())), shape=shape)
        return Draws(coef, noise, inclusion)


def _fit(X: Design) -> Fit:
    return Fit(eta=np.zeros(X.n), residual=np.zeros(X.n))


def _model(X: Design, problem: Problem, start: ndarray, theta: ndarray, room: int) -> Model:
    model = Model(
        size=len(start),
        switches=len(np.setdiff1d(problem.switch_of[start], -1)),
        columns=np.pad(start, (0, room - len(start))),
        theta=np.pad(theta[start], (0, room - len(start))),
        place=np.full(X.width, -1),
        noise=problem.noise or problem.response_square / X.mass or 1.0,
        slab=problem.slab,
        fit=_fit(X),
    )
    model.place[start], model.fit.log_likelihood = (
        np.arange(len(start)),
        -problem.response_square / 2,
    )
    return model


def _too_large() -> ValueError:
    return ValueError(
        f"the model grew beyond {MAX_MODEL_SIZE:,} columns. Raise u or lower expected_size; with "
        'method="async" or "sgld", turn holdout and boost off.'
    )
