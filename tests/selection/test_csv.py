"""Tables as `read_csv` gives them, and answers that can be reported."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import cross_val_score

from sparse_sgld._progress import progress_bar
from sparse_sgld.regression import SparseNetRegressor, SpikeSlabClassifier, SpikeSlabRegressor
from tests.helpers import FIXTURES
from tests.selection.truth import linear_inclusion

QUICK = {"prior": "learn", "n_iter": 400, "n_chains": 2, "n_jobs": 1, "random_state": 0}


def survey(rows=300):
    """The dose, its being missing, and the town matter."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "dose": np.where(rng.random(rows) < 0.15, np.nan, rng.normal(5, 1, rows).round(2)),
            "town": rng.choice(["Bath", "Hull", "York"], rows),
            "smokes": rng.choice(np.array([True, False, None]), rows),
            "age": rng.integers(20, 70, rows),
        }
    )
    y = 2 * X.dose.fillna(7) + 3 * (X.town == "York") + rng.standard_normal(rows)
    return X, y.to_numpy()


def fitted(X, y, **options):
    return SpikeSlabRegressor(**QUICK | options).fit(X, y)


@pytest.mark.filterwarnings("error")
def test_pandas_and_polars_read_one_messy_file_like_the_clean_table():
    X, y = survey()
    town = X.town.where(X.index % 7 > 0, X.town.str.upper() + " ").where(
        X.index % 9 > 0, " " + X.town
    )
    text = X.assign(town=town).to_csv(index=False, na_rep="NA")
    expected = fitted(X, y)
    for frame in (pd.read_csv(io.StringIO(text)), pl.read_csv(io.StringIO(text))):
        with pytest.warns(UserWarning, match="'town' has .* read as one level"):
            fit = fitted(frame, y)
        np.testing.assert_allclose(fit.predict(frame), expected.predict(X))
        assert list(fit.coef_names_) == list(expected.coef_names_)
        assert list(fit.transform(frame).columns) == ["dose", "town"]
    assert expected.summary().loc["dose", "missing"] == X.dose.isna().sum()


def test_contrasts_and_markers_agree_with_least_squares():
    X, y = survey(3000)
    design = [np.ones(3000), X.dose.fillna(X.dose.mean()), X.dose.isna()]
    design = np.column_stack([*design, X.town == "Hull", X.town == "York"]).astype(float)
    coef, squares = np.linalg.lstsq(design, y, rcond=None)[:2]
    errors = np.sqrt(squares / 2995 * np.diag(np.linalg.inv(design.T @ design)))
    table = fitted(X, y, n_iter=2000).summary()
    rows = table.loc[["dose", "dose[missing]", "town[Hull]", "town[York]"]]
    np.testing.assert_allclose(rows["mean"], coef[1:], atol=0.01)
    np.testing.assert_allclose(rows.upper - rows.lower, 3.92 * errors[1:], rtol=0.1)
    assert table.loc["town[Bath]", ["mean", "std", "reference"]].tolist() == [0, 0, "Bath"]


def test_what_fills_a_gap_comes_from_the_training_rows_alone():
    X, y = survey()
    fit, new = fitted(X.assign(dose=X.dose.fillna(7)), y), X[:40]
    np.testing.assert_allclose(
        fit.predict(new), [fit.predict(new[i : i + 1])[0] for i in range(40)]
    )
    filled = new.assign(dose=new.dose.fillna(X.dose.fillna(7).mean()))
    np.testing.assert_allclose(fit.predict(new), fit.predict(filled))
    widths = np.ptp(fit.predict_interval(new), axis=1)
    assert widths[new.dose.isna()].min() > 2 * widths[new.dose.notna()].max()


def test_a_new_level_has_the_priors_spread():
    X, y = survey()
    fit = fitted(X, y, prior="fixed", u=0.1, n_iter=2000)
    with pytest.warns(UserWarning, match="'town' has the level 'Rye' in row 0"):
        lower, upper = fit.predict_interval(X[:1].assign(town="Rye"), noise=False)[0]
    # The level's own effect, and the mean of the three that the intercept cannot be told from.
    deviation = y.std() / np.sqrt(2 / 3) * np.sqrt(1 + 1 / 3)
    assert upper - lower == pytest.approx(3.92 * deviation, rel=0.1)
    declared = X.assign(town=pd.Categorical(X.town, ["Ayr", "Bath", "Hull", "York"]))
    table = fitted(declared, y, prior="fixed", u=0.1, n_iter=2000).summary()
    assert table.loc["town[Ayr]", "std"] > deviation * 0.9
    assert table.loc["town[Ayr]", "reference"] == "Bath"


@pytest.mark.filterwarnings("ignore:column 'town' has the level")
def test_folds_selectors_and_networks_take_the_table_as_it_is(tmp_path):
    X, y = survey()
    X.loc[0, "town"] = "Rye"
    assert cross_val_score(SpikeSlabRegressor(**QUICK), X, y, cv=2).min() > 0.7
    assert SpikeSlabClassifier(**QUICK).fit(X, y > y.mean()).score(X, y > y.mean()) > 0.8
    selector = SelectFromModel(
        SpikeSlabRegressor(**QUICK), threshold=0.5, importance_getter="inclusion_probability_"
    )
    assert list(selector.fit(X, y).get_feature_names_out()) == ["dose", "town"]
    for estimator in (selector, SpikeSlabRegressor(**QUICK)):
        chosen = estimator.set_output(transform="pandas").fit_transform(X, y)
        pd.testing.assert_frame_equal(chosen, X[["dose", "town"]])
    options = {"n_cycles": 1, "cycle_steps": 40, "n_chains": 1, "force_in": ["dose", "town"]}
    network = SparseNetRegressor(random_state=0, **options).fit(X[1:], y[1:])
    network.save(tmp_path / "file")
    new = X.assign(age=X.age.where(X.index > 3))
    assert np.isfinite(network.predict(new)).all()
    np.testing.assert_array_equal(
        network.load(tmp_path / "file").predict(new), network.predict(new)
    )
    assert len(network.plot_effects(X).axes) >= 2


def test_format_2_opens_with_its_levels_and_fills():
    new = {"dose": [np.nan, 4], "town": ["york", "Bath"], "smokes": [True, None], "age": [30, None]}
    network = SparseNetRegressor.load(FIXTURES / "estimator_v2.safetensors")
    np.testing.assert_allclose(network.predict(pd.DataFrame(new)), [17.178026, 7.882542], rtol=1e-6)


def test_all_that_cannot_be_used_is_named_at_once():
    X, y = survey(60)
    rows = np.arange(60)
    columns = {
        "name": ([f"P-{i}x" for i in rows], "an identifier"),
        "remark": ([f"came in on day {i} of it" for i in rows], "free text"),
        "seen": ([f"{i % 28 + 1}/3/2021" for i in rows], "dates"),
        "born": (pd.Timestamp(0), "dates"),
        "pay": ([f"{1000 * (i + 1):,}" for i in rows], "typed as text"),
        "share": ([f"{i % 3}%" for i in rows], "typed as text"),
        "height": ([f"1,{i}" for i in rows], 'decimal=","'),
        "weight": ([str(i) if i else "?" for i in rows], "na_values"),
    }
    with pytest.raises(ValueError, match="8 columns") as caught:
        fitted(X.assign(**{name: values for name, (values, _) in columns.items()}), y)
    for line, (name, (_, cause)) in zip(
        str(caught.value).splitlines()[1:], columns.items(), strict=True
    ):
        assert repr(name) in line
        assert cause in line


@pytest.mark.parametrize("options", [{"sep": ";"}, {"sep": "\t"}, {"sep": ";", "decimal": ","}])
def test_a_wrong_separator_is_named(options):
    X, y = survey()
    X = pd.read_csv(io.StringIO(X.fillna(1).to_csv(index=False, **options)))
    with pytest.raises(ValueError, match="wrong separator"):
        fitted(X, y)


@pytest.mark.parametrize("prior", ["fixed", "learn"])
def test_a_forced_covariates_size_changes_only_its_own_coefficient(prior):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 6))
    y = 0.3 * X[:, 1] + rng.standard_normal(100)
    small, large = (fitted(X, y + size * X[:, 0], prior=prior, force_in=[0]) for size in (0, 1000))
    np.testing.assert_allclose(
        large.inclusion_probability_, small.inclusion_probability_, atol=1e-6
    )
    np.testing.assert_allclose(large.coef_ - small.coef_, [1000, 0, 0, 0, 0, 0], atol=1e-6)


def test_a_wide_group_is_flipped_seldom_and_still_sampled_exactly():
    rng = np.random.default_rng(0)
    X, groups = rng.standard_normal((150, 77)), np.array([0] * 75 + [1, 2])
    y = 0.4 * X[:, :75].sum(1) + 0.55 * X[:, 75] + 2 * rng.standard_normal(150)
    truth = linear_inclusion(X, y, learn=True, groups=groups)
    fit = fitted(X, y, groups=groups, n_iter=4000)
    np.testing.assert_allclose(fit.inclusion_probability_, truth, atol=0.04)


def said(X, y):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fitted(X, y, n_chains=1, n_iter=100)
    return " ".join(str(warning.message) for warning in caught)


def test_counts_growing_noise_and_codes_are_named_and_sound_tables_are_not():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.standard_normal(400), "b": rng.integers(100, size=400)})
    noise = rng.standard_normal(400)
    assert "np.log1p" in said(X, rng.poisson(np.exp(1 + X.a / 2)))
    assert "noise grows with the mean" in said(X, X.a + np.exp(X.a / 3) * noise)
    assert "'a' has -999 in 12 rows" in said(X.assign(a=X.a.where(X.index > 11, -999)), X.a + noise)
    assert "y has 9999 in 12 rows" in said(X, (X.a + noise).where(X.index > 11, 9999))
    assert "'ID' looks like an identifier" in said(X.assign(ID=X.index), X.a + noise)
    sound = (X.a + rng.standard_normal(400) for _ in range(30))
    assert sum(bool(said(X, y)) + bool(said(X, (50 + 5 * y).round())) for y in sound) <= 2


def test_progress_shows_to_a_person_unless_told_not_to(monkeypatch):
    monkeypatch.setattr("sys.stderr", io.StringIO())
    assert progress_bar(9, None).disable
    monkeypatch.setattr("sys.stderr.isatty", lambda: True, raising=False)
    assert [progress_bar(9, wanted).disable for wanted in (None, False)] == [False, True]
