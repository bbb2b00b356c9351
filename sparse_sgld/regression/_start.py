"""The lasso start."""

import warnings

import numpy as np
import scipy.sparse
from numpy import ndarray
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression

from ._types import Design, Problem


def lasso(X: Design, problem: Problem) -> ndarray:
    """Return lasso coefficients for every column, at a tenth of the penalty that zeroes all."""
    theta, columns, y = np.zeros(len(problem.squares)), problem.candidates, problem.y
    pull = problem.response - problem.logistic * 0.5 * _sums(X)
    penalty = np.abs(pull[columns]).max(initial=0) / 10
    if not penalty:
        return theta
    if X.dense.size:
        matrix = X.dense[columns].T
    else:
        stored = X.values, X.rows.astype(np.int32), X.starts.astype(np.int32)
        matrix = scipy.sparse.csc_array(stored, shape=(X.n, len(theta)))[:, columns]
    with warnings.catch_warnings():  # a start need not have converged
        warnings.simplefilter("ignore", ConvergenceWarning)
        if problem.logistic:
            fit = LogisticRegression(l1_ratio=1, C=1 / penalty, solver="liblinear", random_state=0)
        else:
            fit = Lasso(penalty / X.n)
        theta[columns] = fit.fit(matrix, y).coef_.ravel()
    return theta


def _sums(X: Design) -> ndarray:
    return X.total - X.n * X.shift
