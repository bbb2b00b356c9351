"""What the linear and the logistic estimator share: running chains, and summarising their draws."""

import inspect
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse
from numpy import ndarray
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from sparse_sgld._files import check_version
from sparse_sgld._migrations import estimators
from sparse_sgld.selection.grouping import FORCED
from sparse_sgld.selection.selector import Selector, Training, tails
from sparse_sgld.selection.tables.standardising import Table

from . import effects
from .lasso import lasso
from .neighbours import neighbours
from .plan import (
    check_arguments,
    has_own_prior,
    is_papers,
    make_plan,
    remedy,
    with_priors,
)
from .problem import (
    MAX_MODEL_SIZE,
    Problem,
    class_contrasts,
    make_problem,
    with_own_prior,
)
from .running import run_chains

PICKLE_VERSION = 3


def _refuse_selection_by_coefficients() -> None:
    """These wrappers take each of `coef_` for a column, and do not say that they will."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        caller = frame.f_locals.get("self") if frame.f_code.co_name in ("fit", "_fit") else None
        if isinstance(caller, RFE | SelectFromModel) and caller.importance_getter == "auto":
            raise ValueError(
                f"with factors or gaps, coef_ has more entries than X has columns, which "
                f"{type(caller).__name__} would misread. Give it importance_getter="
                '"inclusion_probability_", or use this estimator\'s own transform.'
            )


@dataclass(kw_only=True, eq=False, repr=False)
class SpikeSlab(Selector):
    """The arguments, which `SpikeSlabRegressor` describes. Subclasses prepare y, and predict."""

    _logistic: ClassVar[bool]
    _unknown = None  # an `effects.Unknown`, once it is fitted
    prior: str = "auto"
    method: str = "exact"
    u: float | None = None
    expected_size: float | None = None
    slab_precision: float | None = None
    standardize: bool = True
    fit_intercept: bool = True
    force_in: Any = None
    groups: Any = None
    n_iter: int | None = None
    burn_in: int | None = None
    thin: int | None = None
    screen: int = 100
    n_temperatures: int | None = None
    init: str = "null"
    plain: bool = False
    holdout: bool = False
    boost: bool = False
    refit: str = "auto"
    step_size: float | None = None
    batch_size: int = 100
    spike_precision: float | None = None
    n_chains: int = 4
    n_jobs: int | None = -1
    random_state: Any = None
    progress: bool | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior, given an array, a pandas or polars frame, a tensor or sparse X.

        Args:
            X: [n, p]. Text becomes a factor, and missing values are filled and marked.
            y: [n].
            sample_weight: The number of times that each row counts.

        Returns:
            This estimator.
        """
        return self._fit(X, y, sample_weight)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version("estimator", version := state.pop("_format_version", 1), PICKLE_VERSION)
        super().__setstate__(estimators.upgraded(state, version))
        estimators.complete(self)

    def _check_arguments(self) -> dict[str, bool]:
        check_arguments(self, self._logistic)
        intercept = bool(self.fit_intercept)
        ones = self._logistic and intercept
        return {"standardize": bool(self.standardize), "centre": intercept, "ones": ones}

    def _forced(self, data: Training) -> ndarray:
        """The intercept already does all that a constant column could."""
        is_redundant = data.table.constant & (self.fit_intercept | (data.table.ends == 0).all(0))
        return np.flatnonzero((data.labels == FORCED) & ~is_redundant)

    def _run(
        self, data: Training, y: ndarray, y_scale: float = 1.0, noise_variance: float | None = None,
        outputs: int = 1, offset: ndarray | None = None,
    ) -> tuple[ndarray, np.random.RandomState, list[Warning]]:  # fmt: skip
        """Run the chains on y, which is in units of `y_scale`; return the draws of σ² in those.

        `offset` holds coefficients of the forced columns that have been taken out of y.
        """
        table, p, forced = data.table, len(data.labels), self._forced(data)
        if len(forced) > MAX_MODEL_SIZE:
            raise ValueError(
                f"force_in gives {len(forced):,} columns, and a model may have {MAX_MODEL_SIZE:,}: "
                "force fewer, or regress them out of y and X first"
            )
        if p != self.n_features_in_:
            _refuse_selection_by_coefficients()
        problem = self._problem(data, y, noise_variance, outputs)
        plan, width = make_plan(self, problem, table.design), table.design.width
        theta = lasso(table.design, problem) if self.init == "lasso" else np.zeros(width)
        start = np.concatenate([np.arange(p, width), forced, np.flatnonzero(theta)])
        random = check_random_state(self.random_state)
        seeds = random.randint(2**31, size=int(self.n_chains))
        chains = run_chains(
            table.design, problem, plan, start, theta, seeds, self.n_jobs, self.progress
        )

        draws = scipy.sparse.vstack([chain.coef for chain in chains], format="csr")
        self._set_coefficients(draws, table, y_scale, forced, offset)
        self.n_iter_ = plan.iterations
        self.coef_names_ = np.array(self._encoding.encoded_names(), dtype=object)
        on = draws[:, problem.members[problem.first[:-1]]]
        batches = np.stack([chain.inclusion for chain in chains])
        self._select(table, problem.switch_of[:p], forced, on, batches)
        slabs = np.concatenate([chain.slab for chain in chains])
        self._unknown = self._prior_of_unknown(table, problem, draws, slabs, y_scale)
        cautions = self._disagreement(remedy(self, plan))
        return np.concatenate([chain.noise for chain in chains]), random, cautions

    def _set_coefficients(
        self, draws: Any, table: Table, y_scale: float, forced: ndarray, offset: ndarray | None
    ) -> None:
        """Take the draws to the user's units. With several classes, each gets its own logit's."""
        p, width = len(table.scale), table.design.width
        by_output = [draws[:, first : first + width] for first in range(0, draws.shape[1], width)]
        if len(by_output) > 1:
            weights = class_contrasts(len(by_output) + 1)
            by_output = [sum(map(operator.mul, by_output, row)) for row in weights]
        coefficients, intercepts = [], []
        for own in by_output:
            coef = own[:, :p].tocsr()
            coef.data *= y_scale
            if offset is not None:  # every draw has the forced columns
                coef.data += np.bincount(forced, offset, p)[coef.indices]
            coef.data /= table.scale[coef.indices]
            coefficients.append(coef)
            intercepts.append(own[:, p:].sum(axis=1) - coef @ table.centre)
        if len(by_output) == 1:
            self.coef_draws_, self.intercept_draws_ = coefficients[0], intercepts[0]
            self.coef_ = self.coef_draws_.mean(axis=0)
        else:
            self.coef_draws_ = scipy.sparse.hstack(coefficients, format="csr")
            self.intercept_draws_ = np.column_stack(intercepts)
            self.coef_ = self.coef_draws_.mean(axis=0).reshape(-1, p)

    def _prior_of_unknown(
        self, table: Table, problem: Problem, draws: Any, slabs: ndarray, y_scale: float
    ) -> effects.Unknown:
        """A new level's effect is a draw from the prior, wherever its factor is switched on."""
        firsts, is_empty, spreads = self._encoding.firsts, (table.ends == 0).all(0), {}
        for j in self._encoding.levels:
            columns = np.arange(firsts[j], firsts[j + 1])
            spreads[j] = np.zeros(len(slabs))
            for column in columns[~table.constant[columns]][:1]:
                is_on = draws[:, [column]].toarray().ravel() != 0
                precision = (problem.precisions[column] or slabs) * (
                    2 if problem.outputs > 1 else 1
                )
                spreads[j] = is_on * y_scale / table.scale[column] / np.sqrt(precision)
        return effects.Unknown(is_empty, table.deviation, spreads)

    def _problem(
        self, data: Training, y: ndarray, noise_variance: float | None, outputs: int
    ) -> Problem:
        has_groups = self._encoding.levels or self._encoding.marked
        if is_papers(self) and (has_groups or (data.weights != 1).any()):
            raise ValueError(
                'categorical columns, NaN and sample_weight need method="exact" and plain=False'
            )
        problem = make_problem(
            data.table,
            y,
            data.labels,
            logistic=self._logistic,
            noise_variance=noise_variance,
            centred=bool(self.fit_intercept) and not self._logistic,
            outputs=outputs,
        )
        if has_own_prior(self, len(forced := self._forced(data)), data.weights.sum()):
            problem = with_own_prior(problem, data.table, forced, self._encoding.source[forced])
        problem = with_priors(self, problem, data.table)
        if not is_papers(self):
            leaders = problem.members[problem.first[:-1]]
            near_first, near = neighbours(data.table.design, leaders)
            problem = problem._replace(near_first=near_first, near=near)
        return problem

    def _by_output(self) -> list[Any]:
        """Return the draws of the coefficients, for each class if there are over two."""
        p = self.coef_.shape[-1]
        return [self.coef_draws_[:, first : first + p] for first in range(0, self.coef_.size, p)]

    def _over_draws(self, X: Any, summarise: Callable[[ndarray], ndarray]) -> ndarray:
        """Summarise the linear predictors [rows, draws], a few hundred rows at a time.

        With over two classes, they are [classes, rows, draws].
        """
        numbers, X = self._read_new(X)
        X, encoding, unknown = X.tocsr() if scipy.sparse.issparse(X) else X, self._encoding, None
        outputs, parts = self._by_output(), []
        used = np.unique(outputs[0].indices)
        draws = [own[:, used].T for own in outputs]
        if self._unknown is not None:
            unknown = encoding.unknown(numbers, self._unknown.is_empty)
            unknown = unknown[:, inputs := np.unique(unknown.indices)]
            for k, own in enumerate(outputs if len(inputs) else ()):
                new = [effects.unknown_effect(j, k, own, encoding, self._unknown) for j in inputs]
                draws[k] = scipy.sparse.vstack([draws[k], scipy.sparse.csr_array(np.array(new))])
        for first in range(0, X.shape[0], step := max(256 // len(outputs), 16)):
            rows = X[first : first + step][:, used]
            rows = rows.toarray() if scipy.sparse.issparse(rows) else rows
            if unknown is not None:
                rows = np.hstack([rows, unknown[first : first + step].toarray()])
            eta = (
                np.stack([rows @ own for own in draws])
                + np.atleast_2d(self.intercept_draws_.T)[:, None]
            )
            parts.append(summarise(eta if len(outputs) > 1 else eta[0]))
        return np.concatenate(parts)

    def credible_interval(self, level: float = 0.95) -> ndarray:
        """Return the central interval of each of `coef_`. Where inactive, it counts as 0.

        Args:
            level: The probability inside an interval.

        Returns:
            An array shaped like `coef_`, with a last dimension of 2. For a factor, `summary` has
            the contrasts between its levels, which are narrower.
        """
        check_is_fitted(self)
        ends = effects.statistics(self.coef_draws_, tails(level))[:, 2:]
        return ends.reshape(*self.coef_.shape, 2)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a table of all columns, likeliest first, with intervals and credible sets.

        A factor has a row without an effect, and then each level's difference from its `reference`
        level. With over two classes, effects are log-odds against the first class.

        Args:
            level: The probability inside an interval or a set.

        Returns:
            A DataFrame, indexed by the columns' names.
        """
        check_is_fitted(self)
        facts, outputs = (self._encoding, self._unknown, tails(level)), self._by_output()
        if len(outputs) == 1:
            found = {"": effects.contrasts(outputs[0], *facts)}
        else:
            pairs = zip(self.classes_[1:], outputs[1:], strict=True)
            found = {f"[{name}]": effects.contrasts(x - outputs[0], *facts, 2) for name, x in pairs}
        return self._summary(level, *effects.table(found, self._encoding, self._unknown))
