"""Stata and Excel files as surveys ship them, Series for rows, and rows that are there twice."""

import gzip

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import log_expit

import lifestage as ls
from lifestage.estimation.samples import Sample
from lifestage.exceptions import InvalidDataError
from lifestage.io.tables import read_table
from lifestage.problem import Axis
from lifestage.results.front_end import problem_of
from lifestage.typing import ScalarInt

pytestmark = pytest.mark.filterwarnings("error")


@ls.categorical(ordered=False)
class Life:
    alive: ScalarInt
    dead: ScalarInt


@ls.categorical(ordered=False)
class Health:
    poor: ScalarInt
    very_good: ScalarInt


@ls.categorical(ordered=False)
class Works:
    no: ScalarInt
    yes: ScalarInt


ALIVE = ls.Regime(
    transition=lambda age: jnp.where(age < 1, Life.alive, Life.dead),
    states={
        "health": ls.DiscreteGrid(Health),
        "kids": ls.LinSpacedGrid(start=0, stop=4, n_points=5),
    },
    state_transitions={name: ls.fixed_transition(name) for name in ("health", "kids")},
    actions={"works": ls.DiscreteGrid(Works)},
    taste_shocks=ls.ExtremeValueTasteShocks(),
    functions={"utility": lambda health, kids, works: works * (health - 0.25 * kids)},
)
MODEL = ls.Model(
    regimes={
        "alive": ALIVE,
        "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
    },
    ages=ls.AgeGrid(start=0, stop=2, step="Y"),
    regime_id_class=Life,
)
PARAMS = {"discount_factor": 0.9, "scale": 1.0}
PEOPLE = pd.DataFrame({"age": 0, "health": [0, 1, 1], "kids": [0, 1, 4], "works": 1})
TERMS = log_expit(np.array([0, 0.75, 0]))
HEALTH = Axis("health", 2, labels=("poor", "very_good"))


def stata(folder, labels, version=114, **columns):
    frame = PEOPLE.assign(**columns)
    frame.to_stata(folder / "a.dta", write_index=False, value_labels=labels, version=version)
    return folder / "a.dta"


def terms(data, **options):
    return ls.log_likelihood(MODEL, PARAMS, data, by="row", **options)


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize(
    ("labels", "columns"),
    [
        ({"health": {1: "Poor ", 5: "VERY GOOD", -9: "refused"}}, {"health": [1, 5, 5]}),
        ({"health": {1: "1.poor", 2: "[2] Very good"}}, {"health": [1, 2, 2]}),
        ({"health": {1: "poor", 2: "very good", 3: "very good"}}, {"health": [1, 2, 3]}),
        ({"health": {0: "poor"}}, {}),
        ({"health": {-9: "keine Angabe", 9: "Don't know"}}, {}),
        ({"kids": {0: "None", 4: "many", -9: "refused"}}, {}),
        ({"kids": {0: "None", 1: "1 child", 4: "4 or more"}}, {}),
        ({"kids": {1: "0", 2: "1", 3: "4"}}, {"kids": [1, 2, 3]}),
        ({"age": {0: "under 1"}, "town": {1: "Genève", 2: "Genève"}}, {"town": [1, 2, -9]}),
    ],
)
def test_value_labels_name_categories_and_leave_numbers_alone(tmp_path, labels, columns, version):
    np.testing.assert_allclose(terms(stata(tmp_path, labels, version, **columns)), TERMS)


@pytest.mark.parametrize(
    ("labels", "columns", "words"),
    [
        ({"health": {2: "very good"}}, {"health": [1, 2, 2]}, "health=1 in row 0 .*no value label"),
        ({"health": {0: "very good"}}, {}, "health=1 in row 1 .*no value label"),
        ({"health": {0: "poor", 1: "fair"}}, {}, "label 'fair'.*among 'poor', 'very_good'"),
        ({"health": {1: "refused"}}, {}, "row 1 .*label 'refused'"),
        ({"kids": {-9: "refused"}}, {"kids": [0, -9, 4]}, "kids=-9 in row 1 .*'refused'.*missing"),
        ({"kids": {-1: "keine Angabe"}}, {"kids": [0, -1, 4]}, "'keine Angabe'"),
        ({"kids": {1: "0", 2: "1", 3: "2+"}}, {"kids": [1, 2, 3]}, "row 2 .*label '2\\+'"),
        ({"kids": {3: "3. DK"}}, {"kids": [0, 3, 4]}, "'3. DK'"),
        (
            {"kids": {7: "other"}},
            {"kids": [0, 7, 4]},
            "'other'. 7 lies outside the grid, from 0 to 4",
        ),
        ({"kids": {0: "none"}}, {"kids": [0, np.nan, 4]}, "missing value.* row 1"),
    ],
)
def test_a_stata_code_that_is_no_observation_is_reported(tmp_path, labels, columns, words):
    with pytest.raises(InvalidDataError, match=words):
        terms(stata(tmp_path, labels, **columns))


def test_an_extended_missing_value_is_missing_whatever_its_label(tmp_path):
    path = stata(
        tmp_path, {"health": {0: "poor", 1: "very good"}}, health=np.int8([0, 77, 1]), version=118
    )
    before, start, rest = path.read_bytes().partition(b"<data>")
    path.write_bytes(before + start + rest.replace(bytes([77]), bytes([102]), 1))  # That is `.a`.
    assert ls.read_data(path)["health"].isna().tolist() == [False, True, False]
    with pytest.raises(InvalidDataError, match="missing value.* row 1"):
        terms(path)


def test_read_data_keeps_numbers_but_not_the_codes_of_missing_answers(tmp_path):
    labels = {"health": {1: "1. poor", 2: "2. very good"}, "kids": {4: "4+"}, "pay": {998: "k. A."}}
    frame = ls.read_data(stata(tmp_path, labels, health=[1, 2, 2], pay=[10, 998, 20]))
    assert (frame["kids"].tolist(), frame["pay"].tolist()) == ([0, 1, 4], [10, "k. A.", 20])
    np.testing.assert_allclose(terms(frame), TERMS)


def test_read_data_keeps_or_reports_the_labels_of_some_codes(tmp_path):
    path = stata(tmp_path, {"health": {1: "very good", 2: "poor"}}, health=[2, 1, 7])
    np.testing.assert_allclose(terms(ls.read_data(path)[:2]), TERMS[:2])
    with pytest.warns(UserWarning, match="only some codes of .'health'., such as 'poor'"):
        assert ls.read_data(stata(tmp_path, {"health": {1: "poor"}}))["health"].sum() == 2


def test_a_number_beside_the_label_that_it_would_stand_for_gets_a_warning(tmp_path):
    frame = pd.read_stata(stata(tmp_path, {"health": {2: "very good"}}, health=[1, 2, 2]))
    frame.to_csv(tmp_path / "a.csv")
    for data in (frame, tmp_path / "a.csv"):
        with pytest.warns(UserWarning, match="both the label 'very_good' and the number 1"):
            terms(data)
    np.testing.assert_allclose(terms(PEOPLE.assign(health=[0, "very good", "very good"])), TERMS)


def test_a_zero_that_is_labelled_inapplicable_is_zero(tmp_path):
    with pytest.warns(UserWarning, match="'Inap.: no children' for kids=0"):
        found = terms(stata(tmp_path, {"kids": {0: "Inap.: no children"}}))
    np.testing.assert_allclose(found, TERMS)


def test_stata_years_are_numbers_and_days_are_dates(tmp_path):
    days = pd.to_datetime(["1999-03-01", "2001-07-01"])
    frame = pd.DataFrame({"year": days, "period": days, "born": days})
    formats = {"year": "ty", "period": "tq", "born": "td"}
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, convert_dates=formats)
    (packed := tmp_path / "a.dta.gz").write_bytes(gzip.compress(path.read_bytes()))
    found = ls.read_data(packed)
    assert (found["year"].tolist(), found["period"].tolist()) == ([1999, 2001], [156, 166])
    assert found["born"].tolist() == days.tolist()


def test_an_excel_file_is_read_as_a_csv_file_is(tmp_path):
    path, people = (
        tmp_path / "a.xlsx",
        PEOPLE.assign(health=[0, " Very good", "very good"], note="None"),
    )
    people.assign(kids=[0, "1", 4.0]).to_excel(path, startrow=2, startcol=1)
    np.testing.assert_allclose(terms(path), TERMS)
    assert ls.read_data(path)["note"].tolist() == ["None"] * 3
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["From the survey"]}).to_excel(
            book, sheet_name="about", index=False
        )
        pd.DataFrame(columns=["Wave 3"]).to_excel(book, sheet_name="data", index=False)
        people.assign(kids=[0, None, 4]).to_excel(book, sheet_name="data", startrow=2, index=False)
        people.to_excel(book, sheet_name="notes")
    with (
        pytest.warns(UserWarning, match="only 'data' is read|column names on line 3") as caught,
        pytest.raises(InvalidDataError, match="missing value.* line 5 .*column 'kids'"),
    ):
        terms(path)
    assert len(caught) == 2
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InvalidDataError, match="no readable Excel file"):
        terms(path)


def test_a_series_of_weights_goes_by_its_index(tmp_path):
    weights = pd.Series([8.0, 2, 1])
    np.testing.assert_allclose(terms(PEOPLE[::-1], weights=weights), (TERMS * [8, 2, 1])[::-1])
    assert read_table(PEOPLE.iloc[[2, 0, 0]]).weights(weights).tolist() == [1, 8, 8]
    assert read_table(dict(PEOPLE[::-1].items())).weights(weights).tolist() == [1, 2, 8]
    assert read_table(stata(tmp_path, {})).weights(weights[::-1]).tolist() == [8, 2, 1]
    by_subject = weights.rename_axis("subject_id")
    assert read_table(PEOPLE.assign(subject_id=[2, 0, 2])).weights(by_subject).tolist() == [1, 8, 1]
    assert read_table({"x": [1, 2, 3]}).weights(weights.set_axis([4, 9, 7])).tolist() == [8, 2, 1]
    with pytest.warns(UserWarning, match="rows have no index"):
        assert read_table({"x": [1, 2, 3]}).weights(weights[::-1]).tolist() == [8, 2, 1]
    with pytest.raises(InvalidDataError, match="`weights` .* lacks the row 0.*to_numpy"):
        read_table(PEOPLE.set_axis([0, 2, 4])).weights(weights.set_axis([1, 2, 3]))
    for rows, own in (([0, 2, 4], [0, 1, 2]), ([0, 1, 2], [0, 2, 4])):
        with pytest.warns(UserWarning, match="index has other labels .* by position"):
            found = read_table(PEOPLE.set_axis(rows)).weights(weights.set_axis(own))
        assert found.tolist() == [8, 2, 1]
    with pytest.raises(InvalidDataError, match="repeats labels"):
        read_table(PEOPLE.set_axis([1, 1, 0])).weights(weights.set_axis([0, 1, 1]))


def test_series_in_a_dict_and_in_a_query_go_by_their_index():
    columns = {"health": PEOPLE["health"], "kids": PEOPLE["kids"][::-1]}
    np.testing.assert_allclose(terms(columns | {"age": [0] * 3, "works": [1] * 3}), TERMS)
    values = MODEL.solve(params=PARAMS).value(age=1, **columns)
    np.testing.assert_allclose(np.diff(values), np.diff(np.logaddexp(0, [0, 0.75, 0])))
    with pytest.raises(InvalidDataError, match="unclear to which rows the entries of 'works'"):
        read_table(columns | {"works": [1, 0, 0]})
    with pytest.raises(InvalidDataError, match="'health' is a Series whose index lacks the row 3"):
        read_table(columns | {"kids": pd.Series([0, 1, 4, 2])})


def test_an_accent_makes_no_second_subject_however_it_is_stored():
    table = read_table(pd.DataFrame({"id": ["Jos\u00e9", "Anna", "Jose\u0301"]}))
    assert table.groups("id").tolist() == [1, 0, 1]


def test_repeated_rows_for_a_subject_and_age_get_a_warning():
    terms(PEOPLE.assign(subject_id=[7, 8, 7], age=[0, 0, 1]))
    terms(dict(PEOPLE.assign(subject_id=["a", "b", "c"]).items()))
    data = PEOPLE.assign(subject_id=[7, 8, 7])
    words = "repeat a subject and age in 1 of 3 rows, first subject_id=7, age=0 in row 2"
    with pytest.warns(UserWarning, match=words):
        np.testing.assert_allclose(terms(data), TERMS)


def test_moments_read_labels_indexes_and_repeats_as_the_likelihood_does(tmp_path):
    def sample(data, weights=None):
        return Sample(problem_of(MODEL), data, weights).frame

    labels = {"kids": {0: "None", 1: "one", 4: "many", 7: "other"}}
    assert sample(stata(tmp_path, labels))["kids"].tolist() == [0, 1, 4]
    frame = sample(dict(PEOPLE[::-1].items()), pd.Series([8.0, 2, 1]))
    assert frame[["kids", "weight"]].to_numpy().tolist() == [[4, 1], [1, 2], [0, 8]]
    with pytest.warns(UserWarning, match="repeat a subject and age"):
        sample(PEOPLE.assign(subject_id=1))
    data = stata(tmp_path, labels, kids=[0, 1, 7])
    with pytest.raises(InvalidDataError, match="'other'.*outside the grid"):
        ls.estimate(MODEL, PARAMS, free=["scale"], data=data, moments=["works"])
