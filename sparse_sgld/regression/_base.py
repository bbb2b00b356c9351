"""What the two estimators share: fitting, selecting, and summarising the draws."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse
from numpy import ndarray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import check_integer, check_number
from . import _inputs
from ._chain import Chain, run_chains
from ._plan import check_arguments, make_plan
from ._problem import make_problem, make_table
from ._start import lasso

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DISAGREEMENT = 0.3  # between two chains' inclusion probabilities, above which there is a warning
_FORMS = {
    "accept_sparse": ("csc", "csr"),
    "dtype": (np.float64, np.float32),
    "ensure_all_finite": False,
}


class SpikeSlab(SelectorMixin, BaseEstimator):
    """Subclasses set the arguments, check the response, and predict."""

    _logistic: bool
    u: float
    expected_size: float | None
    slab_precision: float
    standardize: bool
    fit_intercept: bool
    force_in: Any
    init: str
    n_chains: int
    n_jobs: int | None
    random_state: Any
    progress: bool

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments untouched, as scikit-learn asks."""
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: Any, y: Any = "no_validation", **options: Any) -> Any:
        """Return X, or X and y, as numeric arrays or sparse matrices."""
        _inputs.refuse_text(X)
        X, y = _inputs.from_torch(X), _inputs.from_torch(y)
        result = validate_data(self, X, y, **_FORMS, **options)
        names = list(X.columns) if isinstance(X, pd.DataFrame) else None
        _inputs.refuse_missing(result[0] if isinstance(result, tuple) else result, names)
        return result

    def _sample(
        self, X: Any, y: ndarray, y_scale: float = 1.0, noise_variance: float | None = None
    ) -> tuple[ndarray, np.random.RandomState]:
        """Run the chains on y, which is in units of `y_scale`; return the draws of σ² in those."""
        p, intercept = X.shape[1], bool(self.fit_intercept)
        forced = _inputs.forced_columns(self.force_in, p, getattr(self, "feature_names_in_", None))
        ones = self._logistic and intercept
        table = make_table(X, standardize=bool(self.standardize), centre=intercept, ones=ones)
        if intercept:  # which already does all that a constant column could
            forced = forced[~table.constant[forced]]
        problem = make_problem(
            table,
            y,
            logistic=self._logistic,
            forced=forced,
            u=self.u,
            expected_size=self.expected_size,
            slab_precision=self.slab_precision,
            noise_variance=noise_variance,
            centred=intercept and not self._logistic,
        )
        plan = make_plan(self, problem)
        theta = lasso(table.design, problem) if self.init == "lasso" else np.zeros(p + ones)
        start = np.concatenate([np.arange(p, p + ones), forced, np.flatnonzero(theta)])
        random = check_random_state(self.random_state)
        chains = run_chains(
            partial(
                Chain, plan.kernel, table.design, problem, plan.options, start, theta, plan.rungs
            ),
            p + ones,
            random.randint(2**31, size=int(self.n_chains)),
            plan.iterations,
            self.n_jobs,
            self.progress,
        )

        draws = scipy.sparse.vstack([chain.coef for chain in chains], format="csr")
        self.coef_draws_ = draws[:, :p]
        self.coef_draws_.data *= (y_scale / table.scale)[self.coef_draws_.indices]
        self.intercept_draws_ = draws[:, p:].sum(axis=1) - self.coef_draws_ @ table.centre
        self.coef_ = self.coef_draws_.mean(axis=0)
        self.chain_inclusion_probability_ = np.stack([chain.inclusion[:p] for chain in chains])
        self.inclusion_probability_ = self.chain_inclusion_probability_.mean(0)
        self.support_ = self.inclusion_probability_ > 0.5
        self.n_iter_ = plan.iterations
        self._warn_if_chains_disagree()
        return np.concatenate([chain.noise for chain in chains]), random

    def _check_arguments(self) -> None:
        check_arguments(self, self._logistic)

    def _warn_if_chains_disagree(self) -> None:
        column = np.ptp(self.chain_inclusion_probability_, axis=0).argmax()
        estimates = self.chain_inclusion_probability_[:, column]
        if np.ptp(estimates) > DISAGREEMENT:
            warnings.warn(
                f"the chains disagree: they give column {self._names()[column]!r} inclusion "
                f"probabilities from {estimates.min():.2f} to {estimates.max():.2f}. Raise n_iter "
                f"(now {self.n_iter_:,}), or n_temperatures.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _names(self) -> list[str]:
        numbered = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", numbered))

    def _get_support_mask(self) -> ndarray:
        check_is_fitted(self)
        return self.support_

    def transform(self, X: Any) -> Any:
        """Return the columns whose inclusion probability is above one half."""
        check_is_fitted(self)
        self._checked(X, reset=False)
        return super().transform(_inputs.from_torch(X))

    def _over_draws(self, X: Any, summarise: Callable[[ndarray], ndarray]) -> ndarray:
        """Summarise the linear predictors [rows, draws], a few hundred rows at a time."""
        check_is_fitted(self)
        X = self._checked(X, reset=False)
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
        result = np.zeros((self.n_features_in_, 2))
        used = np.flatnonzero(np.diff(columns.indptr))
        for some in np.array_split(used, len(used) // 256 + 1) if len(used) else ():
            result[some] = np.quantile(columns[:, some].toarray(), ends, axis=0).T
        return result

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a table of all columns, likeliest first, with the central interval at `level`."""
        lower, upper = self.credible_interval(level).T
        variance = self.coef_draws_.power(2).mean(axis=0) - self.coef_**2
        table = {
            "inclusion_probability": self.inclusion_probability_,
            "mean": self.coef_,
            "std": np.sqrt(np.maximum(variance, 0)),
            "lower": lower,
            "upper": upper,
        }
        frame = pd.DataFrame(table, index=self._names())
        return frame.sort_values("inclusion_probability", ascending=False, kind="stable")

    def plot_inclusion(self, top: int = 20) -> "Figure":
        """Plot the `top` inclusion probabilities, with a dot for each chain's own estimate."""
        from .._figures import BLUE, GREY, new_figure, plain  # matplotlib is slow to import

        check_is_fitted(self)
        shown = np.argsort(-self.inclusion_probability_, kind="stable")[
            : check_integer("top", top, 1)
        ]
        rows, names = np.arange(len(shown)), self._names()
        figure, (axes,) = new_figure(6.5, 1.4 + 0.25 * len(shown))
        colours = [BLUE if selected else GREY for selected in self.support_[shown]]
        axes.barh(rows, self.inclusion_probability_[shown], color=colours)
        each = self.chain_inclusion_probability_[:, shown]
        axes.plot(each.ravel(), np.tile(rows, len(each)), "k.", markersize=3, label="single chains")
        axes.axvline(0.5, color=GREY, linestyle="--", linewidth=1)
        axes.set_yticks(rows, [plain(names[j]) for j in shown])
        axes.set(xlabel="posterior inclusion probability", xlim=(0, 1.02))
        axes.set_title(f"{self.support_.sum()} of {len(names):,} columns selected")
        axes.grid(False, axis="y")
        axes.invert_yaxis()
        axes.legend(loc="lower right")
        return figure


def tails(level: float) -> list[float]:
    tail = (1 - check_number("level", level, "(0, 1)")) / 2
    return [tail, 1 - tail]
