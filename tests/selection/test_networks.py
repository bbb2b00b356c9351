"""The network estimators."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import scipy.sparse
import torch
from safetensors import safe_open
from scipy.stats import norm
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss
from sklearn.utils.estimator_checks import estimator_checks_generator

from sparse_sgld.regression import (
    SparseNetClassifier,
    SparseNetRegressor,
    SpikeSlabClassifier,
    SpikeSlabRegressor,
)
from sparse_sgld.selection.neural import schedule
from sparse_sgld.selection.neural.averaging import left_out, load_draw
from sparse_sgld.selection.neural.chains import likelihood_for, network
from tests.helpers import ROOT

ONE = {"n_chains": 1, "random_state": 0}
SHORT = {"n_cycles": 3, "cycle_steps": 300, **ONE}
TINY = {"n_cycles": 1, "cycle_steps": 40, "hidden_layer_sizes": 8, **ONE}


def clinic(seed=0, n=500):
    """A curve in `a`, whose copy is `h`; a product of `b` and `c`; and the middle site."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((n, 7)), columns=[*"abcdef", r"$\frac$"])
    X = X.assign(h=1 - 3 * X["a"], one=1.0, site=pd.cut(rng.random(n), [0, 0.3, 0.6, 1]))
    mean = 2 * np.abs(X["a"]) + X["b"] * X["c"] + 2 * (X["site"].cat.codes == 1) + 100
    return X, mean + rng.standard_normal(n), mean


@pytest.fixture(scope="module")
def regressor():
    return SparseNetRegressor(force_in=r"$\frac$", **SHORT).fit(*clinic()[:2])


def test_curves_products_and_factors_are_found_and_copies_share(regressor):
    included = regressor.summary()["inclusion_probability"]
    assert included[["b", "c", "site", r"$\frac$"]].min() == 1
    assert included[["d", "e", "f", "one"]].max() == regressor.linear_share_ == 0
    assert included["a"] + included["h"] == pytest.approx(1)
    assert 0 < included["a"] < 1  # of 16 fair coins; `test_input_schedule` tests that they are fair
    assert {"a", "h"} in [set(found.names) for found in regressor.credible_sets()]


def test_intervals_cover_new_rows(regressor):
    X, y, mean = clinic(1, 2000)
    assert np.sqrt(np.mean((regressor.predict(X) - mean) ** 2)) < 0.6
    lower, upper = regressor.predict_interval(X).T
    assert np.mean((lower <= y) & (y <= upper)) == pytest.approx(0.95, abs=0.025)
    assert np.diff(regressor.predict_interval(X, noise=False)).mean() < (upper - lower).mean() / 2


def test_the_plot_shows_a_factors_effect(regressor, tmp_path):
    figure = regressor.plot_effects(clinic()[0])
    figure.savefig(tmp_path / "effects.png")
    (site,) = (axes for axes in figure.axes if axes.get_xlabel() == "site")
    assert np.diff(site.lines[-1].get_ydata()) == pytest.approx([2, -2], abs=0.35)


def test_three_classes_from_a_product_without_main_effects(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1500, 60))
    y = np.array(["low", "mid", "top"])[np.digitize(X[:, 7] * X[:, 9] + 0.3 * X[:, 0], [-0.4, 0.4])]
    X = np.delete(X, 0, 1)  # which is then noise
    fit = SparseNetClassifier(**SHORT).fit(X[:500], y[:500])
    assert np.flatnonzero(fit.support_).tolist() == [6, 8]
    assert fit.score(X[500:], y[500:]) > 0.7
    mean, ends = fit.predict_proba(X[:50]), fit.predict_interval(X[:50])
    assert np.mean((ends[..., 0] <= mean) & (mean <= ends[..., 1])) > 0.95
    assert len(fit.plot_effects(X).axes[0].lines) == 3
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(
        fit.load(tmp_path / "fit").predict(X), fit.predict(X), strict=True
    )


def test_chains_that_settle_on_different_inputs_warn():
    """Any two of the three columns give y, and none is close enough to another to be swapped."""
    a, b, noise = np.random.default_rng(0).standard_normal((3, 300))
    X = np.column_stack([a, -0.5 * a + 0.87 * b, -0.5 * a - 0.87 * b])
    options = {"n_cycles": 1, "cycle_steps": 200, "n_jobs": 1, "random_state": 0}
    with pytest.warns(ConvergenceWarning, match="chains disagree.*n_chains=8"):
        fit = SparseNetRegressor(**options).fit(X, b**2 + a + 0.3 * noise)
    assert fit.chain_inclusion_probability_.sum(1).tolist() == [2] * 4


def test_pure_noise_selects_nothing():
    X = np.random.default_rng(0).standard_normal((200, 101))
    assert not SparseNetRegressor(**SHORT).fit(X[:, 1:], X[:, 0]).support_.any()


@pytest.mark.parametrize("kind", ["skewed", "counts", "rare"])
def test_far_rows_select_only_the_inputs_that_explain_them(kind):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 40))
    X[:, 2] = np.arange(400) < 4
    y, true = {
        "skewed": (rng.lognormal(0, 1.5, 400), []),
        "counts": (rng.poisson(np.exp(X[:, 0] - 1)), [0]),
        "rare": (rng.normal(8 * X[:, 2]), [2]),
    }[kind]
    assert np.flatnonzero(SparseNetRegressor(**SHORT).fit(X, y).support_).tolist() == true


@pytest.mark.parametrize(("rows", "classes", "true"), [(60, 2, 0), (200, 2, 0), (200, 3, 3)])
def test_a_classifier_does_not_select_inputs_to_memorise_few_rows(rows, classes, true):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows + 1000, 40))
    y = (2 * (true > 0) * X[:, :classes] + rng.gumbel(size=(len(X), classes))).argmax(1)
    fit = SparseNetClassifier(**SHORT).fit(X[:rows], y[:rows])
    assert fit.support_[:true].all()
    assert fit.support_[true:].sum() <= 1  # which the exact linear posterior may give by chance
    assert log_loss(y[rows:], fit.predict_proba(X[rows:])) < 0.8  # a coin has 0.69


def test_on_few_rows_with_many_weak_effects_it_is_as_good_as_the_linear_model():
    X, y = load_wine(return_X_y=True)
    fit = SparseNetClassifier(**SHORT).fit(X[::2], y[::2])
    linear = SpikeSlabClassifier(prior="learn", n_iter=500, random_state=0).fit(X[::2], y[::2])
    assert fit.linear_share_ > 0.8
    assert fit.score(X[1::2], y[1::2]) > 0.92  # the network alone gets about 0.85
    assert np.abs(fit.predict_proba(X) - linear.predict_proba(X)).mean() < 0.04


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_a_linear_draw_becomes_a_network_with_the_same_outputs(classes):
    X = np.random.default_rng(0).standard_normal((80, 3))
    y = np.digitize(X[:, 0], [0, 0.7][: classes - 1]) if classes else X[:, 0] + 0.3 * X[:, 2] ** 2
    estimator = SpikeSlabClassifier if classes else SpikeSlabRegressor
    linear = estimator(n_iter=40, n_chains=1, random_state=0).fit(X, y)
    widths = [3, 7, 6, classes or 1]
    model, likelihood, x, each = network(widths), likelihood_for(widths), torch.tensor(9 * X), []
    with torch.no_grad():
        for draw in range(linear.coef_draws_.shape[0]):
            load_draw(linear, draw, model, likelihood)
            each.append(model(x.float()).softmax(1) if classes else model(x.float())[:, 0])
    expected = (linear.predict_proba if classes else linear.predict)(9 * X)
    np.testing.assert_allclose(torch.stack(each).mean(0), expected, atol=1e-4)


def test_leaving_a_row_out_agrees_with_the_closed_form():
    rng = np.random.default_rng(0)
    y = rng.standard_normal(12)
    means = rng.normal(y.mean(), 12**-0.5, (40_000, 1))
    exact = norm.logpdf(y, (y.sum() - y) / 11, (1 + 1 / 11) ** 0.5)
    np.testing.assert_allclose(left_out(norm.logpdf(y, means)), exact, atol=0.01)


def test_one_column_works_and_processes_change_nothing_and_move_the_bar(capsys):
    X, options = np.random.default_rng(0).standard_normal((100, 1)), TINY | {"n_chains": 2}
    options["progress"] = True
    one, two = (SparseNetRegressor(n_jobs=n, **options).fit(X, X[:, 0]) for n in (1, 2))
    assert one.support_.tolist() == [True]
    np.testing.assert_array_equal(one.predict(X), two.predict(X))
    assert capsys.readouterr().err.count("80/80") >= 2


def test_a_fit_neither_follows_nor_changes_torchs_settings_and_sparse_is_as_dense():
    X = np.random.default_rng(0).standard_normal((60, 4)).clip(0)
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    plain = SparseNetRegressor(**TINY).fit(X, X[:, 0])
    with torch.inference_mode():
        other = SparseNetRegressor(**TINY).fit(scipy.sparse.csr_array(X), X[:, 0])
        np.testing.assert_allclose(other.predict(X), plain.predict(X), atol=1e-3)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.get_num_threads() == threads


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "only"), [(SparseNetRegressor, "check"), (SparseNetClassifier, "classif")]
)
def test_scikit_learns_checks(kind, only, monkeypatch):
    """The two share all but their predictions, so the classifier takes only its own checks.

    The linear estimators take those on `transform` and the forms of X, whose code is shared.
    """
    monkeypatch.setattr(schedule, "ROUNDS", 4)  # or every step of so short a cycle would be one
    shared, taken = "sparse_(array|matrix)|not_an_array|array_api|transformer", 0
    for estimator, check in estimator_checks_generator(kind(**TINY | {"hidden_layer_sizes": 32})):
        name = getattr(check, "func", check).__name__
        if only in name and not re.search(shared, name):
            check(estimator)
            taken += 1
    assert taken > 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden_layer_sizes": (8, 0)}, "hidden_layer_sizes must be"),
        ({"cycle_steps": 5}, "cycle_steps must be"),
        ({"device": "abacus"}, "device 'abacus' does not work"),
        ({"force_in": "age"}, "'age', which is no column"),
    ],
)
def test_a_bad_argument_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SparseNetRegressor(**options).fit(*clinic()[:2])


def test_a_saved_estimator_loads_whole(regressor, tmp_path):
    regressor.save(tmp_path / "fit")
    loaded, X = SparseNetRegressor.load(tmp_path / "fit"), clinic(1)[0]
    np.testing.assert_array_equal(loaded.predict_interval(X), regressor.predict_interval(X))
    pd.testing.assert_frame_equal(loaded.summary(), regressor.summary())
    assert loaded.get_params() == regressor.get_params() | {"force_in": [6]}


def test_format_1_opens_and_bad_files_are_refused(tmp_path):
    fixture, path = ROOT / "tests" / "fixtures" / "estimator_v1.safetensors", tmp_path / "fit"
    loaded = SparseNetRegressor.load(fixture)
    np.testing.assert_allclose(
        loaded.predict(clinic(1, 3)[0]), [101.22072, 103.38072, 101.16403], rtol=1e-6
    )
    assert list(loaded.get_feature_names_out()) == ["b", "c", "site"]
    with pytest.raises(ValueError, match="use SparseNetRegressor"):
        SparseNetClassifier.load(fixture)
    path.write_bytes(fixture.read_bytes()[:-9])
    with pytest.raises(ValueError, match="truncated"):
        SparseNetRegressor.load(path)
    with safe_open(fixture, "pt") as file:
        ((key, text),) = file.metadata().items()
    for change, message in (({"format_version": 3}, "upgrade"), ({"levels": 1}, "damaged")):
        header = {key: json.dumps(json.loads(text) | change)}
        safetensors.torch.save_file(safetensors.torch.load_file(fixture), path, header)
        with pytest.raises(ValueError, match=message):
            SparseNetRegressor.load(path)
