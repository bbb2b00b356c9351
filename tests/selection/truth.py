"""Exact posteriors of small regressions, computed without any of the package's code."""

import itertools

import numpy as np
import scipy.special
from scipy.special import comb, expit, log_softmax, logsumexp, softmax
from scipy.stats import multivariate_t


def standardised(values):
    return (values - values.mean(0)) / values.std(0)


def _slabs(learn, shape, rate):
    """Return precisions of the slab, and the logarithms of their weights."""
    if not learn:
        return np.ones(1), np.zeros(1)
    precisions = np.exp(np.arange(-8, 6, 0.7))
    return precisions, shape * np.log(precisions) - rate * precisions


def _inclusion(log_evidence, groups, u, learn):
    """Sum over all settings of the switches. `groups` has the switch of each column."""
    p = max(groups) + 1
    models = np.array(list(itertools.product([False, True], repeat=p)))
    sizes, models = models.sum(1), models[:, groups]
    log_prior = -u * np.log(p) * sizes
    if learn:
        log_prior = sizes * np.log(min(p / (p + 4), 0.8)) - np.log(comb(p, sizes))
    log_weight = log_prior + [log_evidence(model) for model in models]
    return np.exp(log_weight - logsumexp(log_weight)) @ models


def linear_inclusion(X, y, u=1.5, noise_variance=None, *, learn=False, groups=None):
    """With a noise given, the paper's model; else the estimators' default one."""
    (n, p), variances = X.shape, np.array([noise_variance])
    groups = np.arange(p) if groups is None else groups
    if noise_variance is None:
        X, y, n = standardised(X), standardised(y), n - 1
        variances = np.exp(np.linspace(-9, 2, 250))
    slabs, log_weights = _slabs(learn, 0.5, 0.05 / np.median(np.bincount(groups)))

    def log_evidence(model):
        columns = X[:, model]
        eigenvalues, vectors = np.linalg.eigh(columns.T @ columns)
        shifted = variances[:, None] + eigenvalues / slabs[:, None, None]
        explained = ((vectors.T @ columns.T @ y) ** 2 / shifted).sum(-1) / slabs[:, None]
        log_det = np.log(shifted).sum(-1) + (n - sum(model)) * np.log(variances)
        return logsumexp(log_weights[:, None] - ((y @ y - explained) / variances + log_det) / 2)

    return _inclusion(log_evidence, groups, u, learn)


def _logistic_evidence(columns, y, precision):
    """Gauss-Hermite quadrature around the mode."""
    mode, (nodes, weights) = np.zeros(len(precision)), np.polynomial.hermite_e.hermegauss(5)
    for _ in range(12):
        mean = expit(columns @ mode)
        covariance = np.linalg.inv(columns.T * mean * (1 - mean) @ columns + np.diag(precision))
        mode += covariance @ (columns.T @ (y - mean) - precision * mode)
    root = np.linalg.cholesky(covariance)
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=len(mode))))
    theta = mode + nodes[grid] @ root.T
    eta = theta @ columns.T
    prior = (np.log(precision / (2 * np.pi)) - precision * theta**2).sum(1) / 2
    terms = (y * eta - np.logaddexp(0, eta)).sum(1) + prior
    terms += (np.log(weights[grid]) + nodes[grid] ** 2 / 2).sum(1)
    return logsumexp(terms) + np.log(np.diag(root)).sum()


def logistic_inclusion(X, y, u=1.5, *, learn=False, groups=None):
    """The default classifier's model."""
    X, groups = standardised(X), np.arange(X.shape[1]) if groups is None else groups
    slabs, log_weights = _slabs(learn, 1, 0.5 / np.median(np.bincount(groups)))

    def log_evidence(model):
        columns = np.column_stack([np.ones(len(y)), X[:, model]])
        precisions = (np.array([0.01] + [slab] * sum(model)) for slab in slabs)
        return logsumexp(
            log_weights + [_logistic_evidence(columns, y, each) for each in precisions]
        )

    return _inclusion(log_evidence, groups, u, learn)


def softmax_inclusion(X, y, u):
    """Three classes: importance sampling, with a coefficient for each class that is N(0, 1/2)."""
    X, rng, labels = standardised(X), np.random.default_rng(0), np.eye(3)[y]

    def log_evidence(model):
        columns = np.column_stack([np.ones(len(y)), X[:, model]])
        precision = np.repeat([0.02] + [2.0] * sum(model), 3)
        mode = np.zeros(len(precision))
        for _ in range(15):
            mean = softmax(columns @ mode.reshape(-1, 3), 1)
            weights = mean[:, :, None] * (np.eye(3) - mean[:, None])
            hessian = np.einsum("ia,ib,ikl->akbl", columns, columns, weights).reshape(len(mode), -1)
            covariance = np.linalg.inv(hessian + np.diag(precision))
            mode += covariance @ ((columns.T @ (labels - mean)).ravel() - precision * mode)
        proposal = multivariate_t(mode, covariance, df=8, seed=rng)
        theta = proposal.rvs(5000)
        logits = log_softmax(columns @ theta.reshape(len(theta), -1, 3), 2)
        prior = (np.log(precision / (2 * np.pi)) - precision * theta**2).sum(1) / 2
        return logsumexp((logits * labels).sum((1, 2)) + prior - proposal.logpdf(theta))

    return _inclusion(log_evidence, np.arange(X.shape[1]), u, False)


def cancelling(kind, size, correlation, p, seed):
    """Return X, y and `size` correlated columns, at random places, whose effects sum to 0.

    They explain two fifths of the variance, or spread the log-odds with a deviation of 1.5.
    """
    rng = np.random.default_rng(seed)
    X, true = rng.standard_normal((500, p)), rng.choice(p, size, replace=False)
    shared = np.sqrt(correlation) * rng.standard_normal((500, 1))
    X[:, true] = shared + np.sqrt(1 - correlation) * X[:, true]
    signal = X[:, true] @ {0: [], 2: [1, -1], 3: [1, 1, -2]}[size]
    signal /= signal.std() or 1
    if kind == "linear":
        return X, np.sqrt(2 / 3) * signal + rng.standard_normal(500), true
    return X, rng.random(500) < scipy.special.expit(1.5 * signal), true
