"""What all the estimators share: reading tables, selecting columns, and reporting on them."""

import warnings
from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
from numpy import ndarray
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import _safe_indexing, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from sparse_sgld._checks import check_integer, check_number

from .reports.selection import Selection
from .reports.sets import CredibleSet, credible_sets
from .tables import cautions as warn_of
from .tables.factors import Encoding
from .tables.reading import factors_of, has_gaps, numeric_frame, plain
from .tables.responses import misaligned, read_response, read_weights
from .tables.standardising import Table, correlations, make_table
from .tables.switches import switch_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMS: dict[str, Any] = {
    "accept_sparse": ("csc", "csr"),
    "dtype": (np.float64, np.float32),
    "ensure_all_finite": False,
}


@dataclass
class Training:
    """The rows that have weight, with encoded columns."""

    X: Any
    table: Table
    y: ndarray
    weights: ndarray
    labels: ndarray  # of each encoded column: see `switch_labels`


class Selector(SelectorMixin, BaseEstimator):
    """Subclasses set the arguments, sample, and predict."""

    force_in: Any
    groups: Any
    n_jobs: int | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @abstractmethod
    def _check_arguments(self) -> dict[str, bool]:
        """Refuse what is out of range, and return the options of `make_table`."""

    @abstractmethod
    def _sample(self, data: Training) -> list[Warning]:
        """Set the fitted attributes, and return what the user should be warned of."""

    def _mean(self, X: Any) -> ndarray:
        """Return a regressor's prediction for encoded rows."""
        raise NotImplementedError

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> Self:
        """A fit that fails changes nothing."""
        before = dict(vars(self))
        try:
            options = self._check_arguments()
            data, cautions = self._read_training(X, y, sample_weight, options)
            cautions += self._sample(data)
            if not is_classifier(self):
                rows = slice(None, None, len(data.y) // warn_of.MOST_ROWS + 1)
                fitted = self._mean(data.X[rows])
                cautions += warn_of.response(data.y[rows], fitted, data.weights[rows])
        except BaseException:
            self.__dict__ = before
            raise
        for caution in cautions:
            warnings.warn(caution, stacklevel=3)
        return self

    def _numbers(self, X: Any, levels: dict[int, pd.Index], found: Any, *, reset: bool) -> Any:
        """Return a table of numbers, in which factors hold positions, and whether it has gaps."""
        if levels and scipy.sparse.issparse(X):
            raise TypeError("the estimator was fitted with categorical columns: pass a DataFrame")
        if getattr(getattr(X, "dtype", None), "kind", None) in ("m", "M"):
            raise ValueError("X holds dates or times: turn them into numbers, such as days")
        forms, names = {**_FORMS, "ensure_min_samples": 2 if reset else 1}, None
        if levels or isinstance(X, pd.DataFrame):
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = numeric_frame(pd.DataFrame(X), levels, found)
            X, names = check_array(frame, **forms, estimator=self), list(frame.columns)
        else:
            X = validate_data(self, X, reset=reset, **forms)
        return X, has_gaps(X, names)

    def _read(self, X: Any) -> Any:
        """Return a table like the one that was fitted as an array or sparse matrix, encoded."""
        return self._read_new(X)[1]

    def _read_new(self, X: Any) -> tuple[Any, Any]:
        """Return such a table as numbers, and encoded."""
        check_is_fitted(self)
        encoding = self._encoding
        X, gaps = self._numbers(plain(X), encoding.levels, encoding.found, reset=False)
        if gaps and encoding.means is None and np.isnan(X).any():
            raise ValueError(
                "X contains NaN, and this estimator is from a release that could not fill that: "
                "fit it again"
            )
        return X, encoding.expand(X, gaps)

    def _read_training(
        self, X: Any, y: Any, sample_weight: Any, options: dict[str, bool]
    ) -> tuple[Training, list[Warning]]:
        levels, found = factors_of(X := plain(X))
        cautions = misaligned(X, y=y, sample_weight=sample_weight)
        X, gaps = self._numbers(X, levels, found, reset=True)
        y = read_response(y, X.shape[0], numeric=not is_classifier(self))
        weights = read_weights(sample_weight, X.shape[0])
        named, encoding = hasattr(self, "feature_names_in_"), Encoding(self._names(), levels, found)
        if gaps:
            encoding = Encoding.learned(encoding.names, levels, found, X, weights)
        self._encoding = encoding
        labels = switch_labels(self.groups, self.force_in, encoding, named=named)
        X, rows = encoding.expand(X, gaps), np.flatnonzero(weights)
        if len(rows) < len(y):
            X, y, weights = X[rows], y[rows], weights[rows]
        table = make_table(X, weights, scales=encoding.scales(X, weights), **options)
        if not gaps:  # for the gaps of later rows
            means = table.centre if options["centre"] else weights @ X / weights.sum()
            encoding.means = np.append(means, 0)[encoding.firsts[:-1]]
        cautions += warn_of.columns(X, table, encoding, rows)
        cautions += [] if is_classifier(self) else warn_of.targets(y, rows)
        return Training(X, table, y, weights, labels[encoding.source]), cautions

    def _names(self) -> list[str]:
        numbered = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", numbered))

    def _select(
        self, table: Table, switch_of: ndarray, forced: ndarray, draws: Any, batches: ndarray
    ) -> None:
        """Set the probabilities. `switch_of` and the positions `forced` are of encoded columns."""
        source, p = self._encoding.source, self.n_features_in_
        of_input = np.full(p, -1)
        np.maximum.at(of_input, source, switch_of)
        is_forced = np.isin(np.arange(p), source[forced])
        selection = Selection(of_input, is_forced, draws, batches)
        self._set_selection(selection, correlations(table.design, switch_of, selection.seen))

    def _set_selection(self, selection: Selection, correlation: ndarray) -> None:
        self._selection, self._correlation = selection, correlation
        self.chain_inclusion_probability_ = self._selection.by_chain
        self.inclusion_probability_ = self.chain_inclusion_probability_.mean(0)
        self.support_ = self.inclusion_probability_ > 0.5

    def _disagreement(self, remedy: str) -> list[Warning]:
        if (gap := self._selection.widest_gap()) is None:
            return []
        message = (
            f"the chains disagree: they give column {self._encoding.names[gap[0]]!r} inclusion "
            f"probabilities from {gap[1]:.2f} to {gap[2]:.2f}. {remedy}"
        )
        return [ConvergenceWarning(message)]

    def _get_support_mask(self) -> ndarray:
        check_is_fitted(self)
        return self.support_

    def transform(self, X: Any) -> Any:
        """Return the columns whose inclusion probability is above one half; factors as factors.

        Args:
            X: A table with the columns that were fitted.

        Returns:
            Those columns, with their text and their gaps as they are.
        """
        X = plain(X) if type(X).__module__.startswith("pyarrow") else X
        self._read(X)
        if hasattr(X, "columns") and (self._encoding.levels or _has_text(X)):
            return _safe_indexing(X, np.flatnonzero(self.support_), axis=1)
        return super().transform(X if hasattr(X, "columns") else plain(X))

    def credible_sets(self, level: float = 0.95, min_correlation: float = 0.5) -> list[CredibleSet]:
        """Return, for each signal, few columns that hold it with a probability of `level` or more.

        Sets share no column, and those of one set all correlate by at least `min_correlation`.

        Args:
            level: The probability that a set has an active column.
            min_correlation: The least between two columns of a set.

        Returns:
            A record for each set, with `columns`, `names`, `probability` and `min_correlation`.
        """
        check_is_fitted(self)
        level = check_number("level", level, "(0, 1)")
        least = check_number("min_correlation", min_correlation, "[0, 1]")
        return credible_sets(self._selection, self._correlation, self._encoding.names, level, least)

    def _summary(self, level: float, effects: pd.DataFrame, sources: ndarray) -> pd.DataFrame:
        """Return the rows of `effects`, likeliest first, with what is known of their `sources`."""
        set_of = np.full(self.n_features_in_, -1)
        for number, found in enumerate(self.credible_sets(level)):
            set_of[found.columns] = number
        facts = {"credible_set": set_of, "mc_error": self._selection.error}
        facts |= self._selection.diagnostics()
        if missing := self._encoding.missing:
            facts["missing"] = np.array([missing.get(j, 0) for j in range(self.n_features_in_)])
        frame = effects.assign(**{name: values[sources] for name, values in facts.items()})
        frame.insert(0, "inclusion_probability", self.inclusion_probability_[sources])
        return frame.iloc[np.lexsort((sources, -self.inclusion_probability_[sources]))]

    def plot_inclusion(self, top: int = 20) -> "Figure":
        """Plot the `top` inclusion probabilities, each chain's estimate, and the credible sets.

        Args:
            top: How many columns to show.

        Returns:
            A matplotlib `Figure`.
        """
        from .reports import plots

        sets, top = self.credible_sets(), check_integer("top", top, 1)
        return plots.inclusion(self.chain_inclusion_probability_, self._encoding.names, sets, top)


def _has_text(frame: Any) -> bool:
    return any(str(kind).lower().startswith(("str", "object")) for kind in frame.dtypes)


def tails(level: float) -> list[float]:
    tail = (1 - check_number("level", level, "(0, 1)")) / 2
    return [tail, 1 - tail]
