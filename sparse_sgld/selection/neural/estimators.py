"""The scikit-learn estimators that say which inputs a network needs."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from sklearn.base import ClassifierMixin, RegressorMixin

from sparse_sgld.selection.selector import Training, tails
from sparse_sgld.selection.tables.responses import centre_and_scale, encode_classes

from .base import SparseNet


class SparseNetRegressor(RegressorMixin, SparseNet):
    """A Bayesian network that says how probable it is that each input matters.

    Args:
        hidden_layer_sizes: The widths of the hidden layers, which use SiLU.
        u: An input is active with prior odds p^(−u), p being those that can be selected. None
            is 1.5 for the network, and lets the linear model learn its size.
        force_in: Columns that are always active: names, positions or a mask.
        groups: A label for each column, or a dict of some. Those with one label share a switch.
        n_cycles: Of each chain. Every cycle tries new inputs; the first third are discarded.
        cycle_steps: The steps of a cycle, on 128 rows each. None: 600, or ten epochs.
        n_chains: Independent chains. A `ConvergenceWarning` says when they disagree.
        n_jobs: Processes for them on the CPU; −1 is one for each core.
        device: Where the chains run. Predictions are made on the CPU.
        random_state: A seed or a `RandomState`.
        progress: Show a progress bar. None shows one for a long fit, in a terminal or notebook.

    Attributes:
        inclusion_probability_: [p]. `chain_inclusion_probability_` is [chains, p].
        support_: [p], true where that is above one half.
        linear_share_: The share of the samples that are a linear model's, since on few rows that
            may predict better.
        n_iter_: The steps that each chain took.

    Examples:
        >>> X, y, _ = datasets.simulate_linear(100, 5, signals=1, seed=0)
        >>> model = SparseNetRegressor(n_cycles=1, cycle_steps=40, n_chains=1, random_state=0)
        >>> model.fit(X, y).inclusion_probability_.shape
        (5,)
    """

    def _sample(self, data: Training) -> list[Warning]:
        y, self._y_centre, self._y_scale = centre_and_scale(data.y, data.weights, centre=True)
        return self._run(data, (y / self._y_scale).astype(np.float32), 1)

    def _response(self) -> dict[str, Any]:
        return {"centre": self._y_centre, "scale": self._y_scale}

    def _set_response(self, saved: dict[str, Any]) -> None:
        self._y_centre, self._y_scale = saved["centre"], saved["scale"]

    def _captions(self) -> tuple[list[str], str]:
        return ["y"], "predicted y"

    def _draws(self, x: torch.Tensor) -> ndarray:
        return self._posterior.predict(x).numpy() * self._y_scale + self._y_centre

    def predict(self, X: Any) -> ndarray:
        """Return the posterior mean of the response.

        Args:
            X: A table with the columns that were fitted.

        Returns:
            An array [n].
        """
        return self._over_rows(X, lambda x: self._draws(x).mean(0)[:, 0])

    def _mean(self, X: Any) -> ndarray:
        return self._over_encoded(X, lambda x: self._draws(x).mean(0)[:, 0])

    def predict_interval(self, X: Any, level: float = 0.95, *, noise: bool = True) -> ndarray:
        """Return central intervals [n, 2]: of a new observation, or without `noise` of its mean.

        Args:
            X: A table with the columns that were fitted.
            level: The probability inside an interval.
            noise: Whether the interval includes the noise.

        Returns:
            The lower and the upper ends.
        """
        ends = tails(level)
        if not noise:
            return self._over_rows(X, lambda x: np.quantile(self._draws(x)[..., 0], ends, 0).T)
        both = self._over_rows(
            X, lambda x: np.hstack(self._posterior.predict_interval(x, level)[1:3])
        )
        return both * self._y_scale + self._y_centre


class SparseNetClassifier(ClassifierMixin, SparseNet):
    """The same for two or more classes.

    Arguments and attributes are those of `SparseNetRegressor`, with `classes_`.

    Examples:
        >>> X, y, _ = datasets.simulate_logistic(100, 5, signals=1, seed=0)
        >>> model = SparseNetClassifier(n_cycles=1, cycle_steps=40, n_chains=1, random_state=0)
        >>> model.fit(X, y).inclusion_probability_.shape
        (5,)
    """

    def _sample(self, data: Training) -> list[Warning]:
        self.classes_, y = encode_classes(data.y)
        return self._run(data, y.astype(np.int64), len(self.classes_))

    def _response(self) -> dict[str, Any]:
        return {"classes": list(self.classes_), "dtype": self.classes_.dtype.str}

    def _set_response(self, saved: dict[str, Any]) -> None:
        self.classes_ = np.array(saved["classes"], dtype=saved["dtype"])

    def _captions(self) -> tuple[list[str], str]:
        names = [str(name) for name in self.classes_]
        return (
            (names, "probability") if len(names) > 2 else (names[1:], f"probability of {names[1]}")
        )

    def _draws(self, x: torch.Tensor) -> ndarray:
        probabilities = self._posterior.predict(x).softmax(-1).numpy()
        return probabilities if len(self.classes_) > 2 else probabilities[..., 1:]

    def predict_proba(self, X: Any) -> ndarray:
        """Return the probabilities of the classes, averaged over the samples.

        Args:
            X: A table with the columns that were fitted.

        Returns:
            A column for each of `classes_`.
        """
        return self._over_rows(X, lambda x: self._posterior.predict_proba(x).numpy())

    def predict(self, X: Any) -> ndarray:
        """Return the most probable class.

        Args:
            X: A table with the columns that were fitted.

        Returns:
            An array [n] of `classes_`.
        """
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]

    def predict_interval(self, X: Any, level: float = 0.95) -> ndarray:
        """Return central credible intervals of the probabilities, [n, classes, 2].

        With two classes they are [n, 2], of `classes_[1]`.

        Args:
            X: A table with the columns that were fitted.
            level: The probability inside an interval.

        Returns:
            The lower and the upper ends.
        """
        ends = tails(level)
        each = self._over_rows(
            X, lambda x: np.moveaxis(np.quantile(self._draws(x), ends, 0), 0, -1)
        )
        return each if len(self.classes_) > 2 else each[:, 0]
