"""`SpikeSlabClassifier` with more than two classes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

from sparse_sgld.regression import SpikeSlabClassifier
from tests.selection.truth import softmax_inclusion

QUICK = {"n_chains": 2, "n_jobs": 1, "random_state": 0}


def three_classes(rows, coef, seed=1):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, len(coef))) + 0.8 * rng.standard_normal((rows, 1))
    return X, (X @ coef + rng.gumbel(size=(rows, 3))).argmax(1)


@pytest.mark.parametrize(("form", "rungs"), [(np.array, 1), (scipy.sparse.csr_array, 3)])
def test_the_switches_agree_with_enumeration(form, rungs):
    X, y = three_classes(50, [[0.7, -0.5, 0], [0, 0.4, -0.4], [0, 0, 0]])
    truth = softmax_inclusion(X, y, u=0.5)
    fit = SpikeSlabClassifier(u=0.5, n_iter=8000, n_temperatures=rungs, **QUICK).fit(form(X), y)
    np.testing.assert_allclose(fit.inclusion_probability_, truth, atol=0.03)
    assert ((truth > 0.1) & (truth < 0.9)).any()


def test_with_much_data_it_is_multinomial_regression():
    X, y = three_classes(3000, [[1, -1, 0], [0, 0.5, -0.5], [0, 0, 0]])
    X, labels = pd.DataFrame(3 * X + 5, columns=list("abc")), np.array(["x", "y", "z"])[y]
    weights = 1 + np.arange(3000) % 2
    fit = SpikeSlabClassifier(n_iter=600, **QUICK).fit(X, labels, weights)
    peer = LogisticRegression(C=1e6, max_iter=500).fit(X[["a", "b"]], labels, weights)
    assert list(fit.get_feature_names_out()) == ["a", "b"]
    np.testing.assert_allclose(fit.coef_[:, :2], peer.coef_, atol=0.01)
    np.testing.assert_allclose(fit.intercept_, peer.intercept_, atol=0.05)
    probabilities = fit.predict_proba(X)
    np.testing.assert_allclose(probabilities, peer.predict_proba(X[["a", "b"]]), atol=0.01)
    lower, upper = np.moveaxis(fit.predict_interval(X[:9]), 2, 0)
    assert ((lower < probabilities[:9]) & (probabilities[:9] < upper)).all()
    assert fit.credible_interval().shape == (3, 3, 2)
    row = fit.summary().loc["a"]
    assert row["lower[y]"] < peer.coef_[1, 0] - peer.coef_[0, 0] < row["upper[y]"] < 0


def test_the_papers_algorithms_take_two_classes():
    with pytest.raises(ValueError, match=r"Only binary.*leave method"):
        SpikeSlabClassifier(method="async").fit(*three_classes(50, np.eye(3)))
