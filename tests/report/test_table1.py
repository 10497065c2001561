import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import survform as sf
from survform.report import description as module
from tests.reference import assert_close
from tests.report.data import COLON, R, cells, in_two_rows

FORMULA = "rx ~ age + nodes + C(differ) + obstruct"


def rows(table, variable):
    return table.frame[table.frame["variable"] == variable]


def pvalues(formula, data=COLON, **options):
    frame = sf.table1(formula, data, tests=True, **options).frame
    return frame.groupby("variable", sort=False)["pvalue"].first().tolist()


def test_the_numbers_are_those_of_pandas_and_a_gap_costs_only_its_variable():
    table = sf.table1(FORMULA, COLON)
    assert (
        " ".join(table.frame) == "variable level group n missing percent mean sd median q1 q3 smd"
    )
    for name in ("age", "nodes"):
        expected = COLON.groupby("rx")[name].describe()[
            ["count", "mean", "std", "50%", "25%", "75%"]
        ]
        assert_close(rows(table, name)[["n", "mean", "sd", "median", "q1", "q3"]], expected)
    assert rows(table, "nodes")["missing"].tolist() == [6, 9, 3]
    counts = pd.crosstab(COLON["differ"], COLON["rx"])
    assert_close(rows(table, "differ")["n"], counts.stack())
    assert_close(rows(table, "differ")["percent"], (100 * counts / counts.sum()).stack())


def test_it_prints_as_a_journal_does():
    labels = {"age": "Age, years", "obstruct": "Obstruction", "differ=1": "Well", "nodes": None}
    table = sf.table1(FORMULA, COLON, skewed=["nodes"], overall=True, labels=labels)
    assert table.layout.header[:2] == ["Characteristic", "Overall\n(N = 929)"]
    shown = cells(table)
    assert shown["Age, years, mean (SD)"][0] == "59.8 (11.9)"
    assert shown["nodes, median (IQR)"][0] == "2 (1-5)"
    assert shown["Obstruction, n (%)"][0] == "180 (19.4)"
    assert shown["Well"][0] == "93 (10.3)"
    assert shown["Missing, n"][0] == "23"
    assert "with a known value" in table.notes[0]


def test_standardized_differences_follow_their_formulas():
    table = sf.table1("sex ~ age + obstruct + rx", COLON)
    by_sex = COLON.groupby("sex")
    mean, variance, p = by_sex["age"].mean(), by_sex["age"].var(), by_sex["obstruct"].mean()
    assert_close(rows(table, "age")["smd"], [abs(mean.diff()[1]) / variance.mean() ** 0.5] * 2)
    assert_close(
        rows(table, "obstruct")["smd"], [abs(p.diff()[1]) / (p * (1 - p)).mean() ** 0.5] * 4
    )
    dummies = pd.get_dummies(COLON["rx"], dtype=float).iloc[:, :2]
    a, b = (dummies[COLON["sex"] == k] for k in (0, 1))
    gap, cov = a.mean() - b.mean(), (a.cov(ddof=0) + b.cov(ddof=0)) / 2
    assert_close(rows(table, "rx")["smd"].iloc[0], np.sqrt(gap @ np.linalg.solve(cov, gap)))
    assert sf.table1("sex ~ I(sex == 1)", COLON).frame["smd"].iloc[0] == np.inf


def test_the_tests_are_those_of_r():
    found = pvalues("rx ~ age + nodes + C(differ)", skewed="nodes") + pvalues(
        "sex ~ age + obstruct"
    )
    assert_close(found + pvalues("sex ~ perfor", subset="age > 70"), R["tests"])


def test_sampling_weights_give_the_survey_packages_numbers_at_any_scale():
    table = sf.table1(FORMULA, COLON, weights="w", tests=True)
    found = [rows(table, "nodes")[["mean", "sd"]], rows(table, "age")[["median", "q1", "q3"]]]
    assert_close(np.hstack([*found, rows(table, "obstruct")[["percent"]][3:]]), R["weighted"])
    assert_close(pvalues("rx ~ age + obstruct", weights="w"), R["weighted_tests"])
    assert rows(table, "age")["n"].sum() == len(COLON)
    assert_frame_equal(
        table.frame, sf.table1(FORMULA, COLON, weights="w * 1000.5", tests=True).frame
    )


@pytest.mark.slow
def test_weighted_tests_hold_their_size():
    rng, found = np.random.default_rng(3), []
    for _ in range(150):
        x = rng.normal(size=300)
        data = {"x": x, "g": rng.integers(0, 3, 300), "w": np.exp(x / 2), "z": np.exp(x)}
        found.append(
            pvalues("g ~ x + z + cut(x, [-9, -0.3, 0.6, 9])", data, weights="w", skewed="z")
        )
    assert (np.abs(np.mean(np.array(found) < 0.2, axis=0) - 0.2) < 0.1).all()


def test_whole_weights_are_repeated_rows():
    options = {"skewed": ["nodes"], "tests": True, "overall": True}
    repeated = sf.table1(FORMULA, COLON.loc[COLON.index.repeat(COLON["extent"])], **options)
    assert_frame_equal(sf.table1(FORMULA, COLON, weights="extent", **options).frame, repeated.frame)


def test_with_id_people_are_counted_once():
    split = in_two_rows()
    assert_frame_equal(sf.table1(FORMULA, split, id="id").frame, sf.table1(FORMULA, COLON).frame)
    assert "first row" in sf.table1("rx ~ start", split, id="id").notes[1]
    with pytest.warns(sf.SurvformWarning, match="start changes within a person"):
        sf.table1("rx ~ start", split.sample(frac=1, random_state=1), id="id")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "tests": True},
        {"weights": "1 + age % 3", "tests": True, "robust": False},
    ],
)
def test_dask_gives_the_same(options, monkeypatch):
    monkeypatch.setattr(module, "MOST_VALUES", 100)  # so that the years are condensed
    formula, data = (
        "sex ~ years + nodes + rx + obstruct",
        COLON.drop(columns="band").sort_values("rx"),
    )
    tables = [
        sf.table1(formula, d, overall=True, **options)
        for d in (data, dd.from_pandas(data, 3, sort=False))
    ]
    assert_frame_equal(*(table.frame for table in tables), rtol=1e-9)
    assert str(tables[0]) == str(tables[1])


def test_dask_takes_whole_weights_as_pandas_does():
    data = COLON[["sex", "age"]]
    frames = (data, dd.from_pandas(data, 2))
    assert_frame_equal(*(sf.table1("sex ~ age", d, weights="1 + age % 3").frame for d in frames))


def test_no_groups_an_empty_variable_and_rows_with_no_group():
    table = sf.table1("~ age + gone", COLON.assign(gone=np.nan))
    assert table.frame[["n", "missing"]].to_numpy().tolist() == [[929, 0], [0, 929]]
    assert table.frame["smd"].isna().all()
    assert "23 rows dropped (missing differ: 23)." in sf.table1("differ ~ age", COLON).notes


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("rx ~ age * sex", {}, "cannot describe age:sex"),
        ("rx ~ agee", {}, "Did you mean 'age'"),
        ("rx ~ age", {"skewed": ["ages"]}, "Did you mean 'age'"),
        ("age ~ sex", {}, "too many for groups"),
        ("rx + sex ~ age", {}, "one column of groups"),
        ("~ age", {"tests": True}, "compares groups"),
        ("rx ~ age", {"labels": ["Age"]}, "must be a dict"),
        ("rx ~ text", {}, "mostly numbers"),
        ("rx ~ log(nodes)", {}, "infinite"),
    ],
)
def test_what_cannot_be_meant_is_refused(formula, options, message):
    data = COLON.assign(text=COLON["age"].astype(str).mask(COLON["age"] < 30, "<30"))
    with pytest.raises(sf.SurvformError, match=message):
        sf.table1(formula, data, **options)


def test_a_surveys_design_enters_the_test():
    data = COLON.assign(psu=COLON["id"] % 20)
    frame = sf.table1("sex ~ age", data, survey=sf.Survey("extent", psu="psu"), tests=True).frame
    assert_close(frame["pvalue"][0], R["survey_test"])
    assert frame["n"].sum() == len(COLON)


def test_whole_weights_that_look_like_a_surveys_are_doubted():
    with pytest.warns(sf.SurvformWarning, match="survey="):
        sf.table1("sex ~ years", COLON, weights="1000 + id")
    assert sf.table1("sex ~ years", COLON, weights="1000 + id", robust=True).frame["n"].sum() == 929
