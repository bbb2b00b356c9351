"""Factors, groups, weights and frames; and what is named when a table is bad."""

import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import NotFittedError

from sparse_sgld.regression import SpikeSlabClassifier, SpikeSlabRegressor

QUICK = {"n_iter": 400, "n_chains": 2, "n_jobs": 1, "random_state": 0}


def clinic():
    """The dose and the middle site matter."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "dose": rng.standard_normal(200),
            "site": pd.Categorical(rng.integers(3, size=200)),
            "visits": rng.integers(9, size=200),
            "smokes": rng.random(200) < 0.3,
            "ward": pd.Categorical(rng.choice(list("abcd"), 200)),
        }
    )
    return frame, 2 * frame["dose"] + 3 * (frame["site"] == 1) + rng.standard_normal(200)


def fitted(X, y, weights=None, **options):
    return SpikeSlabRegressor(**QUICK, **options).fit(X, y, weights)


def test_a_factor_has_one_switch_and_an_effect_for_each_level():
    X, y = clinic()
    fit = fitted(X, y, prior="learn")
    assert list(fit.get_feature_names_out()) == ["dose", "site"]
    effects = fit.summary()["mean"]
    assert effects["site[1]"] - effects["site[0]"] == pytest.approx(3, abs=0.4)
    assert effects["site[2]"] - effects["site[0]"] == pytest.approx(0, abs=0.4)
    reordered = X.assign(site=X["site"].cat.reorder_categories([2, 0, 1]), ward=list(X["ward"]))
    np.testing.assert_array_equal(fit.predict(reordered), fit.predict(X))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(X), fit.predict(X))
    with pytest.raises(ValueError, match=r"'ward' has the level 'z' in row 0"):
        fit.predict(X.assign(ward="z"))


def test_nullable_and_polars_frames_read_like_plain_ones():
    X, y = clinic()
    X["site"] = X["site"].cat.rename_categories(str)
    polars = pl.DataFrame({name: list(X[name]) for name in X}).with_columns(
        pl.col("site").cast(pl.Enum(list("012"))), pl.col("ward").cast(pl.Categorical)
    )
    expected = fitted(X, y).predict(X)
    for frame, response in ((X.convert_dtypes(), y.convert_dtypes()), (polars, pl.Series(list(y)))):
        fit = fitted(frame, response)
        np.testing.assert_allclose(fit.predict(frame), expected)
        assert fit.transform(frame).shape == (200, 2)


def test_labels_come_back_as_they_went_in():
    X, y = clinic()
    labels = pd.Series(y > 0, dtype="boolean")
    assert SpikeSlabClassifier(**QUICK).fit(X, labels).predict(X).dtype == bool


@pytest.mark.parametrize(
    "groups",
    [["a", None, "a", 1, 2], {"dose": 0, "visits": 0}, pd.Series({"visits": 1, "dose": 1})],
)
def test_a_group_is_selected_whole(groups):
    assert list(fitted(*clinic(), groups=groups).get_feature_names_out()) == [
        "dose",
        "site",
        "visits",
    ]


def test_a_mask_is_read_by_its_names_and_never_as_positions():
    X, y = clinic()
    mask = pd.Series([True, False, False, False, False], index=X.columns[::-1])
    assert list(fitted(X, y, force_in=mask).get_feature_names_out()) == ["dose", "site", "ward"]
    with pytest.raises(ValueError, match="force_in holds a 0 or 1"):
        fitted(X, y, force_in=[0, 0, 0, 0, 1])


@settings(max_examples=10)
@given(st.lists(st.integers(0, 3), min_size=30, max_size=30), st.booleans())
def test_weights_give_the_fit_of_repeated_rows(counts, is_sparse):
    rng, counts = np.random.default_rng(0), np.array([1] * 10 + counts)
    X = rng.standard_normal((40, 3)) * (rng.random((40, 3)) < 0.7)
    y, form = (
        X @ [1, 2, 3] + rng.standard_normal(40),
        scipy.sparse.csr_array if is_sparse else np.array,
    )
    weighted = fitted(form(X), y, counts, force_in=[0, 1, 2])
    repeated = fitted(X.repeat(counts, 0), y.repeat(counts), force_in=[0, 1, 2])
    np.testing.assert_allclose(weighted.predict(X), repeated.predict(X), atol=1e-8)


def spoilt(values, value):
    return pd.Series([*values[:17], value, *values[18:]], dtype=object)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X, spoilt(y, None)), "y contains NaN.*row 17"),
        (lambda X, y: (X, spoilt(y, pd.NA)), "y contains NaN.*row 17"),
        (lambda X, y: (X, spoilt(y, "1,5")), "y is not numeric: row 17"),
        (lambda X, y: (X.assign(dose=spoilt(X["dose"], np.inf)), y), "infinity.*'dose'.*row 17"),
        (lambda X, y: (X.assign(seen=pd.Timestamp(0)), y), "'seen' holds dates"),
        (lambda X, y: (pl.DataFrame({"seen": [datetime.date.min] * 200}), y), "'seen' holds dates"),
        (lambda X, y: (X, y, spoilt(np.ones(200), -1)), "negative.*row 17"),
        (lambda X, y: (X, y, np.full(200, 1 / 200)), "divide relative weights by their mean"),
    ],
)
def test_what_is_wrong_is_named_and_nothing_is_fitted(spoil, message):
    estimator, (X, y) = SpikeSlabRegressor(**QUICK), clinic()
    with pytest.raises(ValueError, match=message):
        estimator.fit(*spoil(X, y))
    with pytest.raises(NotFittedError):
        estimator.predict(X)


def test_an_outlier_is_named_but_a_skewed_column_is_not():
    X, y = clinic()
    with pytest.warns(UserWarning, match="y has 9999 in row 17"):
        fitted(X, spoilt(y, 9999))
    with pytest.warns(UserWarning, match="column 'dose' has -999 in row 17"):
        fitted(X.assign(dose=spoilt(X["dose"], -999)), y, prior="learn")
    with warnings.catch_warnings(action="error"):
        fitted(X.assign(skewed=np.exp(X["dose"][::-1].to_numpy()), rare=X.index == 3), y)
