"""The scikit-learn estimators for linear and logistic regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import expit, ndtri, softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from sparse_sgld.selection.selector import Training, tails
from sparse_sgld.selection.tables.responses import centre_and_scale, encode_classes
from sparse_sgld.selection.tables.standardising import least_squares

from .base import SpikeSlab
from .plan import has_own_prior, is_papers
from .problem import MAX_OUTPUTS


@dataclass(kw_only=True, eq=False, repr=False)
class SpikeSlabRegressor(RegressorMixin, SpikeSlab):
    """Linear regression that says how probable it is that each column matters.

    Args:
        prior: "learn" samples the model's size and the slab's scale, each unless it is given: by
            `u` or `expected_size`, and by `slab_precision`. "fixed" is the paper's prior, which
            expects less than one column. "auto" learns, unless any of those three is given or one
            of the paper's algorithms is chosen.
        method: "exact", or the paper's approximate "async" (Algorithm 2) or "sgld" (Algorithm 3).
        u: A column is active with prior odds p^(−u), p being the columns that can be selected.
            None is 1.5, unless the prior is learned.
        expected_size: In place of `u`, the number of those that is active on average a priori.
        slab_precision: The prior precision of an active coefficient. None is 1, unless learned.
        noise_variance: σ², in the units of y; sampled if None.
        standardize: Apply the slab to standardised columns and response, so units change nothing.
        fit_intercept: Add an intercept.
        force_in: Columns that are always active, under a wide prior: names, positions or a mask.
        groups: A label for each column, or a dict of some. Those with one label share a switch.
        n_iter: Iterations of a chain. None: 4,000, or enough to screen each column 50 times; the
            classifier takes down to 1,400 if there are over 2,000 rows.
        burn_in: How many of them to discard. None: a quarter.
        thin: Iterations between two kept draws. None: about 1,000 draws a chain.
        screen: Columns screened in an iteration (J); fewer after a burn-in that was decisive.
        n_temperatures: Rungs of parallel tempering. None: 4 if n ≤ 200 and p > 30, else 1.
        init: Start from the "null" model or from a "lasso" fit.
        plain: With method="exact", run Algorithm 1 as printed: no collapsing, swaps or tempering.
        holdout: Algorithms 2 and 3 take their gradient with the screened columns at zero.
        boost: Algorithms 2 and 3 add the paper's squared term to the score.
        refit: How the paper's algorithms move active coefficients: "gaussian", "mala" or "sgld".
        step_size: γ of MALA or SGLD. None: MALA's is adapted, and SGLD's follows the curvature.
        batch_size: The rows of an SGLD minibatch.
        spike_precision: ρ₀ in the paper's algorithms. None: ‖xⱼ‖²/σ², which is the paper's n.
        n_chains: Independent chains. A `ConvergenceWarning` says when they disagree.
        n_jobs: Threads for them; −1 is one for each core. It does not change the result.
        random_state: A seed or a `RandomState`.
        progress: Show a progress bar. None shows one for a long fit, in a terminal or notebook.

    Attributes:
        inclusion_probability_: [p]. `chain_inclusion_probability_` is [chains, p].
        support_: [p], true where that is above one half.
        coef_, intercept_, noise_variance_: Posterior means over all models, in the data's units.
        coef_names_: What `coef_` belongs to: the columns, with one for each level of a factor.
        coef_draws_: A sparse [draws, p], chain after chain; likewise `intercept_draws_` and
            `noise_variance_draws_`.
        n_iter_: The iterations that each chain ran.

    Examples:
        >>> X, y, coef = datasets.simulate_linear(100, 20, signals=2, seed=0)
        >>> model = SpikeSlabRegressor(random_state=0).fit(X, y)
        >>> bool((model.support_ == (coef != 0)).all())
        True
    """

    _logistic = False
    noise_variance: float | None = None

    def _sample(self, data: Training) -> list[Warning]:
        y, centre, scale = centre_and_scale(data.y, data.weights, centre=self.fit_intercept)
        offset, forced = None, self._forced(data)
        if has_own_prior(self, len(forced), data.weights.sum()):
            # The slab is then scaled by what they leave unexplained, whatever their own size.
            offset, y = least_squares(data.table.design, forced, y)
            y, _, scale = centre_and_scale(y, data.weights, centre=False)
        scale = scale if self.standardize else 1.0
        given = self.noise_variance and self.noise_variance / scale / scale
        noise, random, cautions = self._run(data, y / scale, scale, given, offset=offset)

        deviation = np.sqrt(noise) * scale
        if self.fit_intercept:  # it was integrated out, and is drawn now
            self.intercept_draws_ += random.normal(centre, deviation / np.sqrt(data.weights.sum()))
        self.intercept_ = float(self.intercept_draws_.mean())
        self.noise_variance_draws_ = deviation**2
        self.noise_variance_ = float(self.noise_variance_draws_.mean())
        # Evenly spread normal quantiles give steadier predictive intervals than random ones.
        self._errors = deviation * ndtri((random.permutation(len(noise)) + 0.5) / len(noise))
        return cautions

    def predict(self, X: Any) -> ndarray:
        """Return the posterior mean of the response.

        Args:
            X: A table with the columns that were fitted.

        Returns:
            An array [n].
        """
        return self._mean(self._read(X))

    def _mean(self, X: Any) -> ndarray:
        return X @ self.coef_ + self.intercept_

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
        return self._over_draws(X, lambda eta: np.quantile(eta + noise * self._errors, ends, 1).T)


@dataclass(kw_only=True, eq=False, repr=False)
class SpikeSlabClassifier(ClassifierMixin, SpikeSlab):
    """Logistic regression that says how probable it is that each column matters.

    Arguments and attributes are those of `SpikeSlabRegressor`, without the noise and with
    `classes_`. Coefficients are log-odds of `classes_[1]`. `boost` is on by default, since without
    it the approximate methods seldom switch on a column.

    With K > 2 classes a column still has one switch. `coef_` is then [K, p] and `intercept_` [K],
    and both sum to 0 over the classes. `coef_draws_` is [draws, K·p], class after class.

    Examples:
        >>> X, y, _ = datasets.simulate_logistic(200, 10, signals=2, seed=0)
        >>> model = SpikeSlabClassifier(n_iter=400, random_state=0).fit(X, y)
        >>> int(model.support_.sum())
        2
    """

    _logistic = True
    boost: bool = True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = not is_papers(self) and self.init != "lasso"
        return tags

    def _sample(self, data: Training) -> list[Warning]:
        classes, y = encode_classes(data.y)
        if len(classes) > 2 and not self.__sklearn_tags__().classifier_tags.multi_class:
            raise ValueError(
                "Only binary classification is supported by the paper's algorithms and the lasso "
                f"start, and y has {len(classes)} classes: leave method, plain and init out."
            )
        if len(classes) > MAX_OUTPUTS + 1:
            raise ValueError(
                f"y has {len(classes):,} classes, and may have {MAX_OUTPUTS + 1}: merge rare ones, "
                "or if y is a number, use SpikeSlabRegressor"
            )
        cautions = self._run(data, y, outputs=len(classes) - 1)[2]
        intercept = self.intercept_draws_.mean(0)
        self.classes_, self.intercept_ = classes, intercept if intercept.ndim else float(intercept)
        return cautions

    def predict_proba(self, X: Any) -> ndarray:
        """Return the probabilities of the classes, [n, classes], averaged over the draws.

        Args:
            X: A table with the columns that were fitted.

        Returns:
            A column for each of `classes_`.
        """
        check_is_fitted(self)
        if len(self.classes_) > 2:
            return self._over_draws(X, lambda eta: softmax(eta, 0).mean(2).T)
        second = self._over_draws(X, lambda eta: expit(eta).mean(1))
        return np.column_stack([1 - second, second])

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
        check_is_fitted(self)
        ends = tails(level)
        if len(self.classes_) > 2:
            return self._over_draws(X, lambda eta: np.quantile(softmax(eta, 0), ends, 2).T)
        return self._over_draws(X, lambda eta: expit(np.quantile(eta, ends, 1).T))
