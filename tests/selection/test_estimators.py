"""The estimators, on the tables that people have."""

import pickle
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from sparse_sgld.datasets import simulate_linear
from sparse_sgld.regression import SpikeSlabClassifier, SpikeSlabRegressor
from sparse_sgld.selection.linear.chain import Chain, empty_gram
from sparse_sgld.selection.linear.lasso import lasso
from sparse_sgld.selection.linear.paper.model import paper_problem
from sparse_sgld.selection.linear.problem import Options, Plan

BOTH = pytest.mark.parametrize("estimator", [SpikeSlabRegressor, SpikeSlabClassifier])
QUICK = {"n_iter": 600, "n_chains": 2, "n_jobs": 1, "random_state": 0}


def table(estimator=SpikeSlabRegressor):
    """Columns 0 and 1 matter."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((250, 6))
    X[rng.random(X.shape) < 0.4] = 0
    y = 3 * X[:, 0] - 2 * X[:, 1] + rng.standard_normal(250) + 1
    return X, y if estimator is SpikeSlabRegressor else np.where(y > 0, "yes", "no")


@BOTH
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator(n_iter=200, n_chains=1, n_jobs=1), on_fail=None)
    failed = [str(result["exception"]) for result in results if result["status"] == "failed"]
    # One check fits 15 rows exactly, where rounding alone makes weights differ from repeated rows.
    gaps = [
        re.search(r"sample_weight.*absolute difference.*?: (\S+)", x, re.DOTALL) for x in failed
    ]
    assert all(gap and float(gap[1]) < 1e-5 for gap in gaps), failed


def test_names_are_kept_through_a_pipeline_the_summary_and_the_plot(tmp_path):
    X, y = table()
    frame = pd.DataFrame(X, columns=[r"$\frac$", *"bcdef"])
    selector = SpikeSlabRegressor(force_in="f", **QUICK)
    assert make_pipeline(selector, LinearRegression()).fit(frame, y).score(frame, y) > 0.8
    assert list(selector.get_feature_names_out()) == [r"$\frac$", "b", "f"]
    row = selector.summary().loc["b"]
    assert row["lower"] < -2 < row["upper"] < row["lower"] + 5 * row["std"]
    selector.plot_inclusion().savefig(tmp_path / "inclusion.png")


@BOTH
@pytest.mark.parametrize("method", ["exact", "sgld"])
@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        torch.tensor,
        lambda X: torch.tensor(X).to_sparse(),
    ],
)
def test_every_form_of_a_table_gives_the_same_fit(form, method, estimator):
    X, y = table(estimator)
    X[:, 2] += 100
    dense, other = (estimator(method=method, **QUICK).fit(data, y) for data in (X, form(X)))
    np.testing.assert_allclose(other.coef_, dense.coef_, atol=1e-6)
    np.testing.assert_allclose(
        other.predict_interval(form(X)), dense.predict_interval(X), atol=1e-5
    )
    assert other.transform(form(X)).shape == (250, 2)


def test_a_sparse_table_is_never_made_dense():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((20_000, 5_000), density=0.001, format="csr", random_state=rng)
    y = 50 * X[:, [7]].toarray().ravel() + rng.standard_normal(20_000)
    model = SpikeSlabRegressor(**{**QUICK, "n_chains": 1}).fit(X[:50, :50], y[:50])
    tracemalloc.start()
    model.fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.flatnonzero(model.support_).tolist() == [7]
    assert peak < 20_000 * 5_000 * 8 / 5


@BOTH
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_constant_columns_are_never_selected_and_duplicates_share(dtype, estimator):
    X, y = table(estimator)
    rounding = np.where(X[:, 0] > 0, np.nextafter(dtype(0.3), dtype(1)), dtype(0.3))
    X = np.column_stack([X, X[:, 0], rounding, np.zeros(250), np.full(250, 7)]).astype(dtype)
    included = estimator(random_state=0, u=2.5).fit(X, y).inclusion_probability_
    assert included[-3:].tolist() == [0, 0, 0]
    assert 0.45 < included[0] == pytest.approx(included[6], abs=0.06)


@settings(max_examples=8)
@given(st.lists(st.integers(-150, 150), min_size=7, max_size=7), st.floats(-1e4, 1e4))
def test_units_change_nothing(powers, shift):
    X, y = table()
    *units, y_unit = 10.0 ** np.array(powers)
    plain = SpikeSlabRegressor(**QUICK).fit(X, y)
    scaled = SpikeSlabRegressor(**QUICK).fit((X + shift) * units, (y + shift) * y_unit)
    np.testing.assert_allclose(
        scaled.inclusion_probability_, plain.inclusion_probability_, atol=1e-6
    )
    predicted = scaled.predict((X + shift) * units) / y_unit - shift
    np.testing.assert_allclose(predicted, plain.predict(X), atol=1e-5)


@BOTH
def test_pure_noise_selects_nothing_and_one_column_works(estimator):
    X, y = table(estimator)
    noise = np.random.default_rng(1).standard_normal((250, 200))
    assert not estimator(**QUICK).fit(noise, y).support_.any()
    assert estimator(**QUICK).fit(X[:, :1], y).support_.tolist() == [True]
    assert estimator(**QUICK).fit(np.ones((250, 1)), y).coef_.tolist() == [0]


def test_perfect_separation_an_exact_fit_and_a_constant_response():
    X, _ = table()
    X[:, 0] += np.where(X[:, 0] > 0, 1, -1)
    labels = np.where(X[:, 0] > 0, "high", "low")
    classifier = SpikeSlabClassifier(**QUICK).fit(X, labels)
    assert classifier.score(X, labels) == 1
    assert -20 < classifier.coef_[0] < -1
    exact = SpikeSlabRegressor(**QUICK).fit(X, 2 * X[:, 3] + 1)
    np.testing.assert_allclose([*exact.coef_, exact.intercept_], [0, 0, 0, 2, 0, 0, 1], atol=1e-4)
    constant = SpikeSlabRegressor(**QUICK).fit(X, np.full(250, 0.1))
    assert not constant.support_.any()
    assert constant.intercept_ == pytest.approx(0.1, abs=1e-5)


def test_expected_size_is_the_prior_mean_and_threads_change_nothing():
    X, y, _ = simulate_linear(30, 20, signals=0, seed=0)
    # So narrow a slab makes the data irrelevant.
    fits = [
        SpikeSlabRegressor(expected_size=5, slab_precision=1e9, n_jobs=n, random_state=0).fit(X, y)
        for n in (1, 2)
    ]
    assert fits[0].inclusion_probability_.sum() == pytest.approx(5, abs=0.01)
    np.testing.assert_array_equal(fits[0].coef_, fits[1].coef_)


def test_an_estimator_pickled_before_there_were_groups_predicts_reports_and_fits():
    X, y = table()
    fit = SpikeSlabRegressor(prior="fixed", **QUICK).fit(X, y)
    expected = fit.predict_interval(X)
    for name in ("prior", "groups", "coef_names_", "_encoding", "_selection", "_correlation"):
        delattr(fit, name)
    old = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(old.predict_interval(X), expected)
    assert list(old.summary().index[:2]) == ["x0", "x1"]
    np.testing.assert_array_equal(old.fit(X, y).predict_interval(X), expected)


def test_chains_that_disagree_warn():
    X, y = table()
    with pytest.warns(ConvergenceWarning, match="chains disagree"):
        SpikeSlabRegressor(plain=True, n_chains=8, n_iter=200, random_state=0).fit(X[:, [0, 0]], y)


@BOTH
@pytest.mark.parametrize("bad", [np.inf, "many"])
def test_a_bad_value_is_refused_with_its_columns_name(bad, estimator):
    X, y = table(estimator)
    frame = pd.DataFrame(X, columns=list("abcdef"))
    fitted = estimator(**QUICK).fit(frame, y)
    frame["d"] = frame["d"].astype(object if bad == "many" else float)
    frame.loc[4, "d"] = bad
    for call in (
        lambda: estimator().fit(frame, y),
        lambda: fitted.predict(frame),
        lambda: fitted.transform(frame),
    ):
        with pytest.raises(ValueError, match="column 'd'"):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "method must be"),
        ({"u": -1}, "u must be"),
        ({"expected_size": 6}, "below the 6 columns"),
        ({"force_in": ["age"]}, "'age', which is no column"),
        ({"n_iter": 10, "burn_in": 10}, "burn_in must be below"),
        ({"refit": "mala"}, "plain=True"),
        ({"method": "async", "n_temperatures": 2}, "n_temperatures"),
    ],
)
def test_a_bad_argument_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SpikeSlabRegressor(**options).fit(*table())


def test_a_diverging_step_is_named():
    with pytest.raises(FloatingPointError, match="smaller step_size"):
        SpikeSlabRegressor(method="sgld", step_size=10, force_in=[0], noise_variance=1).fit(
            *table()
        )


@pytest.mark.parametrize(("name", "usual"), [("u", 1.5), ("slab_precision", 1.0)])
def test_a_prior_that_is_given_holds_even_at_its_usual_value(name, usual):
    def fit(value):
        model = SpikeSlabRegressor(prior="learn", **QUICK, **{name: value})
        return pickle.loads(pickle.dumps(model)).fit(*table()).inclusion_probability_[2:]

    np.testing.assert_allclose(fit(usual), fit(usual - 1e-9), rtol=1e-6)
    assert not np.allclose(fit(usual), fit(None), rtol=0.05)


@pytest.mark.parametrize("logistic", [False, True])
def test_the_lasso_start_is_sparse(logistic):
    X, y, _ = simulate_linear(400, 50, signals=2, seed=0)
    priors = {"u": 1.5, "slab_precision": 1, "noise_variance": 1}
    theta = lasso(*paper_problem(X, y > 0 if logistic else y, logistic=logistic, **priors))
    assert 2 <= np.count_nonzero(theta) < 20


def test_arrays_that_do_not_fit_never_reach_the_loops():
    X, problem = paper_problem(*table(), logistic=False, u=1, slab_precision=1, noise_variance=1)
    start = np.zeros(0, int), np.zeros(6), empty_gram(problem)
    for spoiled in (
        problem._replace(y=problem.y[1:]),
        problem._replace(members=problem.members + 1),
    ):
        with pytest.raises(ValueError, match="do not fit"):
            Chain(X, spoiled, Plan(False, Options(6, 0, 1), 10, 1), *start)
