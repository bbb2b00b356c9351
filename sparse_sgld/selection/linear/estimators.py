"""The scikit-learn estimators for linear and logistic regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import expit, ndtri
from sklearn.base import ClassifierMixin, RegressorMixin

from sparse_sgld.selection.selector import Training, tails
from sparse_sgld.selection.tables.responses import centre_and_scale, encode_classes

from .base import SpikeSlab


@dataclass(kw_only=True, eq=False, repr=False)
class SpikeSlabRegressor(RegressorMixin, SpikeSlab):
    """Linear regression that says how probable it is that each column matters.

    Args:
        prior: "learn" samples the model's size and the slab's scale, each unless it is given: by
            `u` or `expected_size`, and by `slab_precision`.
        method: "exact", or the paper's approximate "async" (Algorithm 2) or "sgld" (Algorithm 3).
        u: A column is active with prior odds p^(−u), p being the columns that can be selected.
            None is 1.5, unless the prior is learned.
        expected_size: In place of `u`, the number of those that is active on average a priori.
        slab_precision: The prior precision of an active coefficient. None is 1, unless learned.
        noise_variance: σ², in the units of y; sampled if None.
        standardize: Apply the slab to standardised columns and response, so units change nothing.
        fit_intercept: Add an intercept.
        force_in: Columns that are always active: names, positions or a mask.
        groups: A label for each column, or a dict of some. Those with one label share a switch.
        n_iter: Iterations of a chain. None: 4,000, or enough to screen each column 50 times; the
            classifier takes down to 1,400 if there are over 10,000 rows.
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
        progress: Show a progress bar.

    Attributes:
        inclusion_probability_: [p]. `chain_inclusion_probability_` is [chains, p].
        support_: [p], true where that is above one half.
        coef_, intercept_, noise_variance_: Posterior means over all models, in the data's units.
        coef_names_: What `coef_` belongs to: the columns, with one for each level of a factor.
        coef_draws_: A sparse [draws, p], chain after chain; likewise `intercept_draws_` and
            `noise_variance_draws_`.
        n_iter_: The iterations that each chain ran.
    """

    _logistic = False
    noise_variance: float | None = None

    def _sample(self, data: Training) -> list[Warning]:
        y, centre, scale = centre_and_scale(data.y, data.weights, centre=self.fit_intercept)
        scale = scale if self.standardize else 1.0
        given = self.noise_variance and self.noise_variance / scale / scale
        noise, random, cautions = self._run(data, y / scale, scale, given)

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
        """Return the posterior mean of the response."""
        return self._read(X) @ self.coef_ + self.intercept_

    def predict_interval(self, X: Any, level: float = 0.95, *, noise: bool = True) -> ndarray:
        """Return central intervals [n, 2]: of a new observation, or without `noise` of its mean."""
        ends = tails(level)
        return self._over_draws(X, lambda eta: np.quantile(eta + noise * self._errors, ends, 1).T)


@dataclass(kw_only=True, eq=False, repr=False)
class SpikeSlabClassifier(ClassifierMixin, SpikeSlab):
    """Logistic regression for two classes that says how probable it is that each column matters.

    Arguments and attributes are those of `SpikeSlabRegressor`, without the noise and with
    `classes_`. Coefficients are log-odds of `classes_[1]`. `boost` is on by default, since without
    it the approximate methods seldom switch on a column.
    """

    _logistic = True
    boost: bool = True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _sample(self, data: Training) -> list[Warning]:
        classes, y = encode_classes(data.y)
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(classes)} classes: wrap the "
                "estimator in OneVsRestClassifier."
            )
        cautions = self._run(data, y)[2]
        self.classes_, self.intercept_ = classes, float(self.intercept_draws_.mean())
        return cautions

    def predict_proba(self, X: Any) -> ndarray:
        """Return the probabilities of the two classes, [n, 2], averaged over the draws."""
        second = self._over_draws(X, lambda eta: expit(eta).mean(1))
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> ndarray:
        """Return the more probable class."""
        likelier = self.predict_proba(X).argmax(1)
        return self.classes_[likelier]

    def predict_interval(self, X: Any, level: float = 0.95) -> ndarray:
        """Return central credible intervals [n, 2] of the probability of `classes_[1]`."""
        ends = tails(level)
        return self._over_draws(X, lambda eta: expit(np.quantile(eta, ends, 1).T))
