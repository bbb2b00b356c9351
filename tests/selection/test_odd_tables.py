"""Tables that could be misread in silence."""

import io
import unicodedata
from xml.dom import minidom

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_selection import SelectFromModel

from sparse_sgld.regression import SparseNetClassifier, SparseNetRegressor, SpikeSlabRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(300, 2)), columns=["a", "b"])
Y, CODES = 2 * X["a"] + RANDOM.normal(size=300), RANDOM.integers(3, size=300)
SHORT = {"n_chains": 1, "n_jobs": 1, "random_state": 0}
ACCENTS = [unicodedata.normalize(form, "Orléans") for form in ("NFC", "NFD")]


def linear(**options):
    return SpikeSlabRegressor(prior="learn", n_iter=200, **SHORT, **options)


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


def with_levels(levels):
    return X.assign(c=np.array(levels)[CODES])


def test_a_merge_by_case_is_said_and_categories_stay_apart():
    table = with_levels(["aa", "Aa", "AA"])
    with pytest.warns(UserWarning, match="'c' has.*astype"):
        linear().fit(table, Y)
    model = linear().fit(with_levels(["aa", "AA", "AA"]).astype({"c": "category"}), Y + CODES)
    with pytest.raises(ValueError, match="'Aa'"):
        model.predict(table)


def test_accents_are_one_level_however_they_are_stored():
    table = with_levels([*ACCENTS, "Lyon"])
    assert len(linear().fit(table, Y).coef_) == 4
    with pytest.warns(UserWarning, match="look alike"):
        linear().fit(table.astype({"c": "category"}), Y)


@pytest.mark.parametrize("mark", [".", "\t?"])
def test_a_mark_for_missing_is_quoted_as_it_stands_however_common(mark):
    table = X.assign(c=np.where(CODES > 0, mark, X["b"].round(2).astype(str)))
    with pytest.raises(ValueError, match="na_values") as caught:
        linear().fit(table, Y)
    assert repr(mark) in str(caught.value)


@pytest.mark.parametrize("code", [-200, 77, 6666])
def test_any_far_code_is_noticed(code):
    with pytest.warns(UserWarning, match=f"'b' has {code} in"):
        linear().fit(X.assign(b=X["b"].where(CODES > 0, code)), Y)


def test_indexes_that_do_not_match_are_noticed():
    with pytest.warns(UserWarning, match=r"y\.loc\[X\.index\]"):
        linear().fit(X, Y.sample(frac=1, random_state=0))
    assert linear().fit(X[::2].reset_index(drop=True), Y[::2]).support_[0]


@pytest.mark.parametrize("name", ["Weight, kg, dry", "a|b|c|d", "Dose\x0b(mg)", "How old? " * 30])
def test_any_name_fits_and_plots(name):
    table = with_levels(["f", "m", "m"]).rename(columns={"a": name})
    figure, svg = linear().fit(table, Y).plot_inclusion(), io.StringIO()
    figure.savefig(svg, format="svg")
    minidom.parseString(svg.getvalue())
    assert min(label.get_window_extent().x0 for label in figure.axes[0].get_yticklabels()) >= 0


@pytest.mark.parametrize("levels", ["01 02 2A", "1000001 1000002 other", "True False unknown"])
def test_levels_that_read_csv_makes_numbers_of_are_found(levels):
    table = with_levels(levels.split())
    model, new = linear().fit(table, Y + 3 * CODES), table[CODES < 2]
    assert model.predict(through_csv(new)) == pytest.approx(model.predict(new))


def test_a_network_warns_of_a_first_gap_and_refuses_intervals_as_classes():
    model = SparseNetRegressor(n_cycles=1, cycle_steps=80, **SHORT).fit(X, Y)
    with pytest.warns(UserWarning, match="'a' had no missing value"):
        model.predict_interval(X.assign(a=np.nan))
    with pytest.raises(ValueError, match=r"astype\(str\)"):
        SparseNetClassifier().fit(X, pd.cut(Y, 3))


def test_heavy_tails_are_named():
    with pytest.warns(UserWarning, match="heavy tails"):
        linear().fit(X, Y + np.random.default_rng(4).standard_cauchy(300))


def test_select_from_model_is_right_or_refused():
    table, y = with_levels(["u", "v", "w"]), Y + 2 * CODES
    with pytest.raises(ValueError, match="importance_getter"):
        SelectFromModel(linear()).fit(table, y)
    selector = SelectFromModel(linear(), importance_getter="inclusion_probability_", threshold=0.5)
    assert selector.fit(table, y).get_support().tolist() == [True, False, True]


def test_too_many_forced_columns_are_refused():
    with pytest.raises(ValueError, match="force_in gives 2,001"):
        linear(force_in=list(range(2001))).fit(RANDOM.normal(size=(9, 2001)), Y[:9])
