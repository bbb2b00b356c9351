"""Exact posteriors of small regressions, computed without any of the package's code."""

import itertools

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp


def standardised(values):
    return (values - values.mean(0)) / values.std(0)


def _inclusion(models, log_evidence, p, u):
    models = np.array(models)
    log_weight = np.array(log_evidence) - u * np.log(p) * models.sum(1)
    return np.exp(log_weight - logsumexp(log_weight)) @ models


def linear_inclusion(X, y, u=1.5, noise_variance=None):
    """With a noise given, the paper's model; else the estimators' default one."""
    n, p = X.shape
    variances = np.array([noise_variance])
    if noise_variance is None:
        X, y, n = standardised(X), standardised(y), n - 1
        variances = np.exp(np.linspace(-9, 2, 250))
    models, evidence = list(itertools.product([False, True], repeat=p)), []
    for model in models:
        columns = X[:, model]
        eigenvalues, vectors = np.linalg.eigh(columns.T @ columns)
        shifted = variances[:, None] + eigenvalues
        quadratic = (y @ y - ((vectors.T @ columns.T @ y) ** 2 / shifted).sum(1)) / variances
        log_det = np.log(shifted).sum(1) + (n - sum(model)) * np.log(variances)
        evidence.append(logsumexp(-(quadratic + log_det) / 2))
    return _inclusion(models, evidence, p, u)


def logistic_inclusion(X, y, u=1.5):
    """The default classifier's model, by Gauss-Hermite quadrature around each model's mode."""
    X, p = standardised(X), X.shape[1]
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    models, evidence = list(itertools.product([False, True], repeat=p)), []
    for model in models:
        columns = np.column_stack([np.ones(len(y)), X[:, model]])
        precision = np.array([0.01] + [1.0] * sum(model))

        def log_joint(theta, columns=columns, precision=precision):
            eta = theta @ columns.T
            prior = (np.log(precision / (2 * np.pi)) - precision * theta**2).sum(-1) / 2
            return (y * eta - np.logaddexp(0, eta)).sum(-1) + prior

        mode = minimize(lambda theta: -log_joint(theta), np.zeros(len(precision))).x
        mean = expit(columns @ mode)
        root = np.linalg.cholesky(
            np.linalg.inv(columns.T * mean * (1 - mean) @ columns + np.diag(precision))
        )
        grid = np.array(list(itertools.product(range(len(nodes)), repeat=len(mode))))
        terms = log_joint(mode + nodes[grid] @ root.T) + (
            np.log(weights[grid]) + nodes[grid] ** 2 / 2
        ).sum(1)
        evidence.append(logsumexp(terms) + np.log(np.diag(root)).sum())
    return _inclusion(models, evidence, p, u)
