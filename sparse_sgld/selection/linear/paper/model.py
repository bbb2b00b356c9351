"""The paper's own model: no intercept, no standardising, and a known noise."""

from typing import Any

import numpy as np
from sklearn.utils import check_X_y

from sparse_sgld._checks import check_number
from sparse_sgld.selection.linear.problem import Problem, independent_sizes, make_problem
from sparse_sgld.selection.tables.standardising import Design, make_table


def paper_problem(
    X: Any, y: Any, *, logistic: bool, u: float, slab_precision: float, noise_variance: float
) -> tuple[Design, Problem]:
    X, y = check_X_y(X, y, accept_sparse=True, dtype=np.float64, y_numeric=True)
    table = make_table(X, standardize=False, centre=False, ones=False)
    noise = check_number("noise_variance", noise_variance, "(0, inf)")
    problem = make_problem(
        table, y, np.arange(X.shape[1]), logistic=logistic, noise_variance=noise, centred=False
    )
    log_prior = independent_sizes(problem.switches, check_number("u", u, "[0, inf)"))
    slab = check_number("slab_precision", slab_precision, "(0, inf)")
    return table.design, problem._replace(log_prior=log_prior, slab=slab)
