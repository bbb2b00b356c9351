"""Each method at its default settings. For two classes, the mean is a probability."""

from typing import Any, NamedTuple

import lassonet
import numpy as np
import scipy.stats
import stochtree
from numpy import ndarray
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor

from sparse_sgld import regression

from .problems import Problem

_SEEDED = {"verbose": 0, "random_state": 0, "torch_seed": 0}


class Answer(NamedTuple):
    """`inclusion` is a probability or a flag. `path` has the means of all models considered."""

    mean: ndarray
    interval: ndarray | None = None
    inclusion: ndarray | None = None
    path: ndarray | None = None


def _has_classes(problem: Problem) -> bool:
    return problem.y.dtype == bool


def _mean(fit: Any, problem: Problem) -> ndarray:
    if _has_classes(problem):
        return fit.predict_proba(problem.X_test)[:, 1]
    return fit.predict(problem.X_test).ravel()


def _ours(problem: Problem, regressor: Any, classifier: Any, **options: Any) -> Answer:
    estimator = classifier if _has_classes(problem) else regressor
    fit = estimator(random_state=0, **options).fit(problem.X, problem.y)
    interval = None if _has_classes(problem) else fit.predict_interval(problem.X_test)
    return Answer(_mean(fit, problem), interval, fit.inclusion_probability_)


def network(problem: Problem) -> Answer:
    return _ours(problem, regression.SparseNetRegressor, regression.SparseNetClassifier)


def linear(problem: Problem) -> Answer:
    estimators = regression.SpikeSlabRegressor, regression.SpikeSlabClassifier
    return _ours(problem, *estimators, prior="learn")


def _standardised(problem: Problem) -> tuple[Problem, float, float]:
    """LassoNet asks for that. Also return the response's centre and scale."""
    X, y, X_test, *_ = problem
    X, X_test = ((rows - X.mean(0)) / X.std(0) for rows in (X, X_test))
    centre, scale = (0.0, 1.0) if _has_classes(problem) else (y.mean(), y.std())
    y = y if _has_classes(problem) else (y - centre) / scale
    return problem._replace(X=X, y=y, X_test=X_test), centre, scale


def lassonet_path(problem: Problem) -> Answer:
    """The model on the path that does best on the tenth of the rows that LassoNet holds out."""
    problem, centre, scale = _standardised(problem)
    kind = lassonet.LassoNetClassifier if _has_classes(problem) else lassonet.LassoNetRegressor
    model = kind(**_SEEDED)
    path = model.path(problem.X, problem.y.astype(float), return_state_dicts=True)
    means = centre + scale * np.array([_mean(model.load(at.state_dict), problem) for at in path])
    best = np.argmin([at.val_loss for at in path])
    return Answer(means[best], None, path[best].selected.numpy(), means)


def lassonet_cv(problem: Problem) -> Answer:
    """Five folds choose the penalty, which takes six paths."""
    problem, centre, scale = _standardised(problem)
    kind = lassonet.LassoNetClassifierCV if _has_classes(problem) else lassonet.LassoNetRegressorCV
    fit = kind(**_SEEDED).fit(problem.X, problem.y.astype(float))
    return Answer(centre + scale * _mean(fit, problem), None, fit.best_selected_.numpy())


def bart(problem: Problem) -> Answer:
    model, options = stochtree.BARTModel(), dict[str, Any](random_seed=0)
    if _has_classes(problem):
        probit = stochtree.OutcomeModel("binary", "probit")
        options |= {"outcome_model": probit, "sample_sigma2_global": False}
    model.sample(problem.X, problem.y.astype(float), X_test=problem.X_test, general_params=options)
    if _has_classes(problem):
        return Answer(scipy.stats.norm.cdf(model.y_hat_test).mean(1))
    noise = np.random.default_rng(0).normal(0, np.sqrt(model.global_var_samples), (20, 1, 100))
    draws = np.hstack(model.y_hat_test + noise)
    return Answer(model.y_hat_test.mean(1), np.quantile(draws, [0.025, 0.975], 1).T)


def trees(problem: Problem) -> Answer:
    kind = GradientBoostingClassifier if _has_classes(problem) else GradientBoostingRegressor
    return Answer(_mean(kind(random_state=0).fit(problem.X, problem.y), problem))


METHODS = {
    each.__name__: each for each in (network, linear, lassonet_path, lassonet_cv, bart, trees)
}
