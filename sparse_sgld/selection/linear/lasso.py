"""The lasso start."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
from numpy import ndarray
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression

from sparse_sgld.selection.tables.standardising import Design, as_matrix

from .problem import Problem


def lasso(X: Design, problem: Problem) -> ndarray:
    """Return lasso coefficients for every column, at a tenth of the penalty that zeroes all."""
    theta, columns, y = np.zeros(X.width), problem.members, problem.y
    matrix = as_matrix(X)[:, columns]
    pull = problem.response[columns]
    if problem.logistic:
        pull = pull - (X.root @ matrix - X.mass * X.shift[columns]) / 2
    penalty = np.abs(pull).max(initial=0) / 10
    if not penalty:
        return theta
    matrix = scipy.sparse.diags_array(1 / X.root) @ matrix
    if not X.is_dense:
        matrix = matrix.tocsc()
        matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
    with warnings.catch_warnings():  # a start need not have converged
        warnings.simplefilter("ignore", ConvergenceWarning)
        if problem.logistic:
            fit = LogisticRegression(**_l1(), C=1 / penalty, solver="liblinear", random_state=0)
        else:
            fit, y = Lasso(penalty / X.mass), y / X.root
        theta[columns] = fit.fit(matrix, y, X.root**2).coef_.ravel()
    return theta


def _l1() -> dict[str, Any]:
    """Before version 1.8, scikit-learn ignores `l1_ratio` here, and would fit a ridge."""
    is_old = LogisticRegression().get_params().get("penalty") == "l2"
    return {"penalty": "l1"} if is_old else {"l1_ratio": 1}
