"""One chain: it makes and checks the arrays that the loops work on, and runs those."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy import ndarray

from sparse_sgld.selection.tables.standardising import Design

from .loops import exact, paper
from .loops import state as records
from .loops.state import FOCUS, Data, Fits, Gram, Matrix, Output, State, Switches
from .plan import slowness
from .problem import (
    ITERATIONS_AT_ONCE,
    MAX_MODEL_SIZE,
    Draws,
    Options,
    Plan,
    Problem,
    class_contrasts,
)

GRAM_ENTRIES = 4_000_000  # 64 MB a thread at most, and only what is used is ever touched
HOTTEST = 0.5  # the power of the likelihood on the last rung
LEAST_SCREEN = 25
WIDE_POWER = 1.75  # a flip of a wide switch costs many times what a new factor does


def empty_gram(problem: Problem, entries: int = GRAM_ENTRIES) -> Gram:
    """Return a cache of inner products. Chains on one design may share it if they take turns."""
    width = len(problem.switch_of)
    rows = min(width, max(64, entries // width))
    spare = 0 if rows == width else 16 * width + 2 * int((np.diff(problem.first) ** 2).sum()) + 1
    row, owner = np.zeros(width + 1, np.int64), np.full(rows, -1, np.int64)
    if rows == width:
        row[:-1] = owner[:] = np.arange(width)
    return Gram(spare, row, owner, np.zeros(rows * width + spare, records.CACHED))


class Chain:
    """One chain, started with the columns `start` active and the coefficients `theta[start]`."""

    def __init__(
        self, X: Design, problem: Problem, plan: Plan, start: ndarray, theta: ndarray, gram: Gram
    ) -> None:
        is_papers, options, _, rungs = plan
        if len(start) > MAX_MODEL_SIZE:
            raise _too_large()
        room = min(X.width, MAX_MODEL_SIZE + 3 * np.diff(problem.first).max(initial=0))
        _check_sizes(X, problem, options, gram, room)
        matrix, outputs = _matrix(X, problem), problem.outputs
        responses = np.zeros((2, X.width * outputs), records.CACHED)
        responses["value"][0, ::outputs] = problem.response  # which the logistic sampler replaces
        table = np.zeros(problem.switches + 1, records.SWITCH)
        table["first"], table["near_first"] = problem.first, problem.near_first
        slow = slowness(np.diff(problem.first))
        table["try_chance"][:-1] = np.where(slow > 1, 1 / slow**WIDE_POWER, 1)
        place = np.full((rungs, X.width), -1, np.int64)
        y, (eta, residual) = _plain(problem.y, "f8"), np.zeros((2, rungs + 1, outputs * X.n))
        contrasts = _plain(class_contrasts(outputs + 1)[: None if outputs > 1 else 0], "f8")
        classes = contrasts, np.zeros((len(contrasts) + 2, X.n * (outputs > 1)))
        kind = bool(problem.logistic), bool((X.root != 1).any())
        self._fits = Fits(matrix, y, *kind, eta, residual, *classes)
        lower = np.zeros((room, room | 1))  # an odd length spreads the rows over the cache
        self.state = state = State(
            Data(matrix, gram, lower, np.zeros((2, outputs, X.n)), responses),
            Switches(table, _plain(problem.members, "i8"), _plain(problem.near, "i8"), place),
            np.zeros(rungs, records.RUNG),
            np.zeros(rungs, records.MODEL),
            _numbers_in(problem, options),
            *(np.zeros(1, kind)[0] for kind in (records.FACTOR, records.WORK, records.SCAN)),
        )
        self._start_models(problem, start, theta)
        state.rungs["power"] = np.geomspace(1, HOTTEST, rungs)
        state.rungs["step_size"], state.rungs["curvature"] = 0.5, 0.25
        state.models["outputs"], state.models["stride"] = outputs, max(room, 1)
        state.work["candidate"]["row"] = rungs
        state.scan["length"] = options.screen
        self.use_prior(problem.log_prior)
        self.focus_on(np.ones(problem.switches))
        self._output = Output(
            np.zeros(2, np.int64),
            np.zeros(ITERATIONS_AT_ONCE, records.DRAW),
            np.zeros(ITERATIONS_AT_ONCE * room * outputs, records.ENTRY),
        )
        orders = (np.arange(count, dtype=np.int64) for count in (problem.switches, X.n))
        self._screen = paper.Screen(np.zeros(options.screen, paper.PICK), *orders)
        self._kept: list[tuple[ndarray, ndarray]] = []
        self._is_papers, self.iteration = is_papers, 0

    def _start_models(self, problem: Problem, start: ndarray, theta: ndarray) -> None:
        state, models = self.state, self.state.models
        state.rungs["model"] = models["number"] = models["fit"]["row"] = np.arange(len(models))
        state.switches.place[:, start] = np.arange(len(start))
        models["length"], models["slab"] = len(start), problem.slab
        models["switches"] = len(np.setdiff1d(problem.switch_of[start], -1))
        models["columns"][:, : len(start)], models["theta"][:, : len(start)] = start, theta[start]
        models["noise"] = problem.noise or problem.response_square / state.data.X.mass or 1.0
        models["fit"]["log_likelihood"] = -problem.response_square / 2

    def active(self) -> ndarray:
        model = self.state.models[self.state.rungs["model"][0]]
        return np.sort(model["columns"][: model["length"]])

    def use_prior(self, log_prior: ndarray) -> None:
        self.state.switches.table["log_prior"] = log_prior

    def focus_on(self, interest: ndarray) -> None:
        """From now on, visit switches beyond the sweep in proportion to `interest`."""
        if count := len(interest):
            sums = np.cumsum(interest + 1e-3 / count)
            focus = np.searchsorted(sums, (np.arange(FOCUS) + 0.5) / FOCUS * sums[-1])
            shares = np.bincount(focus, minlength=count) / FOCUS
            self.state.switches.table["swap_chance"][:-1] = (1 / count + shares) / 2
            self.state.scan["focus"] = focus

    def screen_fewer(self, variance: float) -> None:
        """Screen fewer switches from now on if even the least certain has only this variance.

        The largest Monte Carlo error then stays that of a probability near ½.
        """
        screen = self.state.settings["screen"]
        self.state.scan["length"] = min(screen, max(LEAST_SCREEN, int(5 * variance * screen)))

    def advance(self, iterations: int, seed: int) -> None:
        if iterations > ITERATIONS_AT_ONCE:
            raise ValueError(f"a chain has room for {ITERATIONS_AT_ONCE} iterations at once")
        work, ends = self.state.work, (self.iteration, self.iteration + iterations)
        self._output.counts[:], work["random"] = 0, seed
        if not self._is_papers:
            fits = self._fits if self._fits.logistic else None
            exact.advance(self.state, fits, self._output, *ends)
        else:
            paper.advance(self.state, self._fits, self._screen, self._output, *ends)
        self.iteration += iterations
        if work["fault"] == records.TOO_LARGE:
            raise _too_large()
        if work["fault"] == records.DIVERGED:
            raise FloatingPointError("the SGLD steps diverged: give a smaller step_size")
        counts, draws, entries = self._output
        if counts[0]:
            self._kept.append((draws[: counts[0]].copy(), entries[: counts[1]].copy()))

    def tally(self, iterations: int) -> tuple[ndarray, ndarray]:
        """Return how often each switch was on in the last `iterations`, and its mean chance."""
        table = self.state.switches.table[:-1]
        included, chances, visits = table["included"], table["chances"], table["visits"]
        share = included / iterations
        chance = np.divide(chances, visits, out=share.copy(), where=visits > 0)
        included[:] = chances[:] = visits[:] = 0
        return share, chance

    def draws(self, inclusion: ndarray) -> Draws:
        draws, entries = map(np.concatenate, zip(*self._kept, strict=True))
        starts = np.append(0, draws["length"].cumsum())
        parts = entries["theta"].copy(), entries["column"].copy(), starts
        coef = scipy.sparse.csr_array(parts, shape=(len(draws), self.state.data.responses.shape[1]))
        return Draws(coef, draws["noise"], draws["slab"], inclusion)


def _plain(array: ndarray, dtype: str) -> ndarray:
    """Return the one kind of array that the loops are compiled for."""
    return np.require(array, dtype, ["C", "A", "W"])


def _matrix(X: Design, problem: Problem) -> Matrix:
    columns = np.zeros(X.width, records.COLUMN)
    starts = X.n * np.arange(X.width + 1, dtype=np.int64) if X.is_dense else X.starts
    columns["start"], columns["end"], columns["switch"] = starts[:-1], starts[1:], problem.switch_of
    columns["shift"], columns["square"] = X.shift, X.squares
    columns["precision"] = problem.precisions
    columns["total"] = 0 if X.is_dense else X.total
    values, rows, root = _plain(X.values, "f8"), _plain(X.rows, "i8"), _plain(X.root, "f8")
    return Matrix(bool(X.is_dense), values, rows, root, float(X.mass), columns)


def _numbers_in(*tuples: Any) -> Any:
    """Return one record with the fields of some named tuples that are not arrays."""
    kinds = {name: x for each in tuples for name, x in type(each).__annotations__.items()}
    values = {name: x for each in tuples for name, x in each._asdict().items()}
    fields = [(name, "f8" if x is float else "i8") for name, x in kinds.items() if x is not ndarray]
    return np.array([tuple(values[name] for name, _ in fields)], (np.record, fields))[0]


def _check_sizes(X: Design, problem: Problem, options: Options, gram: Gram, room: int) -> None:
    """The loops trust these lengths and positions."""
    if room * problem.outputs > records.BY_OUTPUT[0]:
        raise ValueError(
            f"with {problem.outputs + 1} classes the table may have "
            f"{records.BY_OUTPUT[0] // problem.outputs - 1:,} columns: drop some, or merge classes"
        )
    by_row = X.root, problem.y
    by_column = X.shift, X.squares, problem.switch_of, problem.response, problem.precisions
    by_switch = problem.first, problem.near_first, problem.log_prior
    stored = X.n * X.width if X.is_dense else X.starts[X.width]
    ranges = (X.rows, X.n), (problem.members, X.width), (problem.near, problem.switches)
    if not (
        all(array.shape == (X.n,) for array in by_row)
        and all(array.shape == (X.width,) for array in (*by_column, gram.row[:-1]))
        and all(array.shape == (problem.switches + 1,) for array in by_switch)
        and all(0 <= x.min(initial=0) <= x.max(initial=0) < max(end, 1) for x, end in ranges)
        and X.values.shape == (stored,)
        and (problem.first[-1], problem.near_first[-1]) == (len(problem.members), len(problem.near))
        and options.screen <= problem.switches
        and max(options.batch, options.refit_batch) <= X.n
        and room <= records.ROOM[0]
        and (problem.outputs == 1 or 0 <= problem.y.min() <= problem.y.max() <= problem.outputs)
    ):
        raise ValueError("the arrays of this regression do not fit each other: please report this")


def _too_large() -> ValueError:
    return ValueError(
        f"the model grew beyond {MAX_MODEL_SIZE:,} columns. Raise u or lower expected_size; with "
        'method="async" or "sgld", turn holdout and boost off.'
    )
