"""The memory of one chain, and running several."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import joblib
import numpy as np
import scipy.sparse
from numpy import ndarray
from tqdm.auto import tqdm

from ._types import Design, Gram, Ladder, Options, Problem, Record, Work

MAX_MODEL_SIZE = 2000
GRAM_ENTRIES = 4_000_000  # 48 MB a thread at most, and only what is used is ever touched
STRETCH = 100  # iterations between two returns to Python, for the progress bar and Ctrl-C
HOTTEST = 0.5  # the power of the likelihood on the last rung

Kernel = Callable[..., None]


def empty_gram(width: int, entries: int = GRAM_ENTRIES) -> Gram:
    """Return a cache of inner products. Chains on one design may share it if they take turns."""
    cached = min(width, max(64, entries // width))
    return Gram(
        row=np.zeros(width, np.int64),
        owner=np.append(np.full(cached, -1), 0),
        tag=np.zeros((cached, width), np.int32),
        values=np.zeros((cached, width)),
    )


class Chain:
    """One chain, started with the columns `start` active and the coefficients `theta[start]`."""

    def __init__(
        self, kernel: Kernel, X: Design, problem: Problem, options: Options,
        start: ndarray, theta: ndarray, rungs: int, gram: Gram,
    ) -> None:  # fmt: skip
        self._kernel, self._fixed, self._gram = kernel, (X, problem, options), gram
        width, self.iteration = len(problem.squares), 0
        room = min(width, MAX_MODEL_SIZE)
        if len(start) > room:
            raise _too_large()
        self._ladder = ladder = Ladder(
            power=np.geomspace(1, HOTTEST, rungs),
            copy=np.arange(rungs),
            step_size=np.full(rungs, 0.5),
            size=np.full((rungs, 1), len(start)),
            columns=np.zeros((rungs, room), np.int64),
            theta=np.zeros((rungs, room)),
            place=np.full((rungs, width), -1),
            noise=np.full((rungs, 1), problem.noise or problem.response_square / X.n or 1.0),
            fits=np.zeros((rungs + 2, 3, X.n)),
            totals=np.zeros((rungs + 2, 3)),
        )
        ladder.columns[:, : len(start)], ladder.theta[:, : len(start)] = start, theta[start]
        ladder.place[:, start] = np.arange(len(start))
        ladder.totals[:, 0] = -problem.response_square / 2
        self._work = Work(
            factor=np.zeros((room + 1, room + 1)),
            vectors=np.zeros((4, room + 1)),
            order=problem.candidates.copy(),
            picks=np.zeros(options.screen, np.int64),
            draws=np.zeros((3, options.screen)),
            rows=np.arange(X.n),
        )
        self._record = Record(
            filled=np.zeros(2, np.int64),
            sizes=np.zeros(STRETCH, np.int64),
            noise=np.zeros(STRETCH),
            columns=np.zeros(STRETCH * room, np.int64),
            theta=np.zeros(STRETCH * room),
            included=np.zeros(width),
            chance=np.zeros((2, width)),
        )
        self._kept: list[tuple[ndarray, ...]] = []

    def active(self) -> ndarray:
        copy = self._ladder.copy[0]
        return np.sort(self._ladder.columns[copy, : self._ladder.size[copy, 0]])

    def advance(self, iterations: int, seed: int) -> None:
        """Run at most `STRETCH` iterations."""
        record, first = self._record, self.iteration
        record.filled[:] = 0
        self.iteration += iterations
        state = self._gram, self._ladder, self._work, record
        try:
            self._kernel(*self._fixed, *state, first, self.iteration, seed)
        except OverflowError:
            raise _too_large() from None
        except FloatingPointError:
            raise FloatingPointError("the SGLD steps diverged: give a smaller step_size") from None
        draws, entries = record.filled
        if draws:
            parts = record.sizes[:draws], record.noise[:draws]
            parts += record.columns[:entries], record.theta[:entries]  # type: ignore[assignment]
            self._kept.append(tuple(part.copy() for part in parts))

    def result(self) -> "Draws":
        sizes, noise, columns, theta = map(np.concatenate, zip(*self._kept, strict=True))
        record, starts = self._record, np.append(0, sizes.cumsum())
        inclusion = record.included / (self.iteration - self._fixed[2].burn_in)
        # Where the kernel knows conditional probabilities, their mean is the better estimate.
        chances, visits = record.chance
        np.divide(chances, visits, out=inclusion, where=visits > 0)
        coef = scipy.sparse.csr_array((theta, columns, starts), shape=(len(sizes), len(inclusion)))
        return Draws(coef, noise, inclusion)


@dataclass
class Draws:
    """What one chain yields, in the prior's units."""

    coef: scipy.sparse.csr_array
    noise: ndarray
    inclusion: ndarray


def _too_large() -> ValueError:
    return ValueError(
        f"the model grew beyond {MAX_MODEL_SIZE:,} columns. Raise u or lower expected_size; with "
        'method="async" or "sgld", turn holdout and boost off.'
    )


def run_chains(
    new_chain: Callable[[Gram], Chain],
    width: int,
    seeds: ndarray,
    iterations: int,
    n_jobs: int | None,
    progress: bool,
) -> list[Draws]:
    """Run one chain for each seed, on threads that share the design."""
    stop, thread = threading.Event(), threading.local()

    def run(seed: int) -> Draws | None:
        if not hasattr(thread, "gram"):
            thread.gram = empty_gram(width)
        chain, rng = new_chain(thread.gram), np.random.default_rng(seed)
        while chain.iteration < iterations:
            if stop.is_set():
                return None
            count = min(STRETCH, iterations - chain.iteration)
            chain.advance(count, int(rng.integers(2**32)))
            bar.update(count)
        return chain.result()

    with tqdm(total=iterations * len(seeds), disable=not progress, desc="sampling") as bar:
        try:
            return joblib.Parallel(n_jobs, require="sharedmem")(map(joblib.delayed(run), seeds))
        finally:
            stop.set()  # after Ctrl-C or an error, the other threads end too
