"""What the linear and the logistic estimator share: running chains, and summarising their draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse
from numpy import ndarray
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from sparse_sgld._files import check_version
from sparse_sgld.selection.grouping import FORCED
from sparse_sgld.selection.reports.selection import Selection
from sparse_sgld.selection.selector import Selector, Training, tails
from sparse_sgld.selection.tables.factors import Encoding
from sparse_sgld.selection.tables.standardising import Table

from .lasso import lasso
from .neighbours import neighbours
from .plan import check_arguments, is_papers, make_plan, remedy, short_plan, with_priors
from .problem import Plan, Problem, capped, make_problem
from .running import run_chains

PICKLE_VERSION = 2
MOST_HIDDEN = 60  # columns that the look at what a prior hides may add, which keeps it cheap


@dataclass(kw_only=True, eq=False, repr=False)
class SpikeSlab(Selector):
    """The arguments, which `SpikeSlabRegressor` describes. Subclasses prepare y, and predict."""

    _logistic: ClassVar[bool]
    prior: str = "fixed"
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
    progress: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior. X is an array, a pandas or polars frame, a tensor or sparse.

        A row's weight is the number of times that it counts.
        """
        return self._fit(X, y, sample_weight)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Complete an estimator that an earlier release pickled. Those have no version."""
        state = {"prior": "fixed", "groups": None} | state
        check_version("estimator", version := state.pop("_format_version", 1), PICKLE_VERSION)
        for name, default in (("u", 1.5), ("slab_precision", 1.0)):
            if version == 1 and state[name] == default:  # which then stood for "not given"
                state[name] = None
        super().__setstate__(state)
        if "coef_" in state and "_selection" not in state:
            self._encoding, inputs = Encoding(self._names(), {}), np.arange(self.n_features_in_)
            batches = self.chain_inclusion_probability_[:, None]
            self._selection = Selection(inputs, inputs < 0, self.coef_draws_, batches)
            self._correlation = np.eye(len(self._selection.seen))

    def _check_arguments(self) -> dict[str, bool]:
        check_arguments(self, self._logistic)
        intercept = bool(self.fit_intercept)
        ones = self._logistic and intercept
        return {"standardize": bool(self.standardize), "centre": intercept, "ones": ones}

    def _run(
        self, data: Training, y: ndarray, y_scale: float = 1.0, noise_variance: float | None = None
    ) -> tuple[ndarray, np.random.RandomState, list[Warning]]:
        """Run the chains on y, which is in units of `y_scale`; return the draws of σ² in those."""
        table, p = data.table, len(data.labels)
        problem = self._problem(data, y, noise_variance)
        plan, width = make_plan(self, problem, table.design), table.design.width
        # The intercept already does all that a constant column could.
        forced = np.flatnonzero((data.labels == FORCED) & ~(table.constant & self.fit_intercept))
        theta = lasso(table.design, problem) if self.init == "lasso" else np.zeros(width)
        start = np.concatenate([np.arange(p, width), forced, np.flatnonzero(theta)])
        random = check_random_state(self.random_state)
        seeds = random.randint(2**31, size=int(self.n_chains))
        chains = run_chains(
            table.design, problem, plan, start, theta, seeds, self.n_jobs, self.progress
        )

        draws = scipy.sparse.vstack([chain.coef for chain in chains], format="csr")
        self.coef_draws_ = draws[:, :p]
        self.coef_draws_.data *= (y_scale / table.scale)[self.coef_draws_.indices]
        self.intercept_draws_ = draws[:, p:].sum(axis=1) - self.coef_draws_ @ table.centre
        self.coef_, self.n_iter_ = self.coef_draws_.mean(axis=0), plan.iterations
        self.coef_names_ = np.array(self._encoding.encoded_names(), dtype=object)
        on = draws[:, problem.members[problem.first[:-1]]]
        batches = np.stack([chain.inclusion for chain in chains])
        self._select(table, problem.switch_of[:p], forced, on, batches)
        cautions = self._disagreement(remedy(self, plan))
        last = draws[[-1]]
        cautions += self._hidden(table, problem, plan, last.indices, last.toarray()[0], seeds)
        return np.concatenate([chain.noise for chain in chains]), random, cautions

    def _problem(self, data: Training, y: ndarray, noise_variance: float | None) -> Problem:
        if is_papers(self) and (self._encoding.levels or (data.weights != 1).any()):
            raise ValueError(
                'categorical columns and sample_weight need method="exact" and plain=False'
            )
        problem = make_problem(
            data.table,
            y,
            data.labels,
            logistic=self._logistic,
            noise_variance=noise_variance,
            centred=bool(self.fit_intercept) and not self._logistic,
        )
        problem = with_priors(self, problem, data.table, learn=self.prior == "learn")
        if not is_papers(self):
            leaders = problem.members[problem.first[:-1]]
            near_first, near = neighbours(data.table.design, leaders)
            problem = problem._replace(near_first=near_first, near=near)
        return problem

    def _hidden(
        self, table: Table, problem: Problem, plan: Plan,
        start: ndarray, theta: ndarray, seeds: ndarray,
    ) -> list[Warning]:  # fmt: skip
        """After the default prior, go on briefly under the learned one, to see what enters."""
        if (short := short_plan(self, plan)) is None or not problem.switches:
            return []
        problem = with_priors(self, problem, table, learn=True)
        problem = problem._replace(log_prior=capped(problem.log_prior, len(start) + MOST_HIDDEN))
        (chain,) = run_chains(table.design, problem, short, start, theta, seeds[:1])
        learned = self._selection.by_input(chain.inclusion.mean(0), 0.0)
        fixed = np.where(self._selection.switch_of < 0, 0, self.inclusion_probability_)
        gain = np.where((learned > 0.5) & (fixed <= 0.5), learned - fixed, 0)
        j = gain.argmax()
        # One column that passes ½ by a little is what chance alone often gives.
        if gain.sum() <= 0.9 or (learned > 0.5).sum() <= (fixed > 0.5).sum():
            return []
        message = (
            "the default prior expects less than one column, and seems to hide some: it gives "
            f"column {self._encoding.names[j]!r} {fixed[j]:.2f}, where a short run with "
            f'prior="learn" gives {learned[j]:.2f}. Fit with prior="learn", or give expected_size.'
        )
        return [UserWarning(message)]

    def _over_draws(self, X: Any, summarise: Callable[[ndarray], ndarray]) -> ndarray:
        """Summarise the linear predictors [rows, draws], a few hundred rows at a time."""
        X = self._read(X)
        X = X.tocsr() if scipy.sparse.issparse(X) else X
        used = np.unique(self.coef_draws_.indices)
        draws, parts = self.coef_draws_[:, used].T, []
        for first in range(0, X.shape[0], 256):
            predictors = X[first : first + 256][:, used] @ draws
            dense = predictors.toarray() if scipy.sparse.issparse(predictors) else predictors
            parts.append(summarise(dense + self.intercept_draws_))
        return np.concatenate(parts)

    def credible_interval(self, level: float = 0.95) -> ndarray:
        """Return each coefficient's central interval, [p, 2]. Where inactive, it counts as 0."""
        check_is_fitted(self)
        ends, columns = tails(level), self.coef_draws_.tocsc()
        result = np.zeros((len(self.coef_), 2))
        used = np.flatnonzero(np.diff(columns.indptr))
        for some in np.array_split(used, len(used) // 256 + 1) if len(used) else ():
            result[some] = np.quantile(columns[:, some].toarray(), ends, axis=0).T
        return result

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a table of all columns, likeliest first, with intervals and sets at `level`.

        A factor has a row without an effect, and then one for each level.
        """
        lower, upper = self.credible_interval(level).T
        variance = self.coef_draws_.power(2).mean(axis=0) - self.coef_**2
        effects = {"mean": self.coef_, "std": np.sqrt(variance.clip(0))}
        encoding, factors = self._encoding, np.array(list(self._encoding.levels), int)
        frame = pd.DataFrame(
            {
                name: np.append(np.full(len(factors), np.nan), values)
                for name, values in (effects | {"lower": lower, "upper": upper}).items()
            },
            index=[encoding.names[j] for j in factors] + encoding.encoded_names(),
        )
        return self._summary(level, frame, np.append(factors, encoding.source))
