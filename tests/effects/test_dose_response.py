"""rcs() and dose_response() against R's rms, and against what they must equal."""

import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.formula.evaluation.restricted_spline import default_knots
from tests.reference import assert_close, read_data, stored

R, PBC = stored("effects"), read_data("pbc")
DEATH, AGES, RATIOS = (
    "Surv(time, status == 2) ~ ",
    [25, 35, 50, 60, 85],
    ["ratio", "lower", "upper"],
)
COLUMNS = {
    "age": PBC.age,
    "bili": PBC.bili,
    "few_rows": PBC.age[:40],
    "low_heap": PBC.age.clip(45),
    "both_heaps": PBC.age.clip(40, 62),
    "small_heap": PBC.age[:120].clip(48),
    "rounded": (PBC.age / 8).round(),
    "inner_heap": PBC.age.mask((PBC.age > 40) & (PBC.age < 60), 50),
}


def cox(terms, data=PBC, **options):
    return sf.coxph(DEATH + terms, data, **options).fit()


@pytest.mark.parametrize("name", COLUMNS)
def test_knots_are_those_of_rms(name):
    for count, knots in R["knots"][name].items():
        assert_close(default_knots(COLUMNS[name].to_numpy(), int(count)), knots, 1e-10)


def test_coefficients_curve_and_tests_are_those_of_rms():
    fit, r = cox("rcs(age, 4) + sex"), R["spline"]
    spline = fit.params.index.str.startswith("rcs")
    assert_close(fit.params[spline], r["coef"][:3])
    assert_close(fit.bse[spline], r["se"][:3])
    curve = fit.dose_response("age", ref=50, at=AGES)
    assert list(curve.table) == ["age", *RATIOS]
    assert_close(curve.table[RATIOS].T, [r[name] for name in RATIOS])
    assert list(curve.tests().index) == ["overall", "nonlinear"]
    assert_close(curve.tests()[["statistic", "df"]], r["tests"])


def test_a_spline_of_the_log_is_tested_against_a_line_in_the_log():
    curve = cox("rcs(log(bili)) + age").dose_response("bili", 1, [0.5, 2, 10])
    assert_close(curve.table[RATIOS].T, [R["log"][name] for name in RATIOS])
    assert_close(curve.tests()[["statistic", "df"]], R["log"]["tests"])
    assert "linear in log(bili)" in repr(curve)


def test_a_curve_for_each_level_of_a_modifier():
    fit = cox("rcs(age, [35, 50, 65]) * sex")
    curve = fit.dose_response("age", 50, AGES)
    for sex, rows in curve.table.groupby("sex"):
        assert_close(rows[RATIOS].T, [R["modified"][sex][name] for name in RATIOS])
    assert_close(curve.tests()[["statistic", "df"]], R["modified"]["tests"])
    men = fit.dose_response("age", 50, {"sex": "m", "age": AGES})
    assert_close(men.table[RATIOS], curve.table[RATIOS][5:], 1e-12)
    assert men.tests()["df"].tolist() == [2, 1]


def test_a_continuous_modifier_is_held_at_its_median():
    fit = cox("age * bili")
    table = fit.dose_response("age", 50, [60]).table
    assert table["bili"].tolist() == [PBC.bili.median()]
    assert_close(table["ratio"], np.exp(10 * (fit.params["age"] + fit.params["age:bili"] * 1.4)))


@pytest.mark.parametrize("scale", [1, 1e8, 1e-6])
def test_the_basis_and_the_unit_do_not_matter(scale):
    data = PBC.assign(age=(PBC.age + 2000) * scale)
    knots = (2000 + np.array([30, 45, 55, 70])) * scale
    ours = cox(f"rcs(age, {knots.tolist()})", data).dose_response("age")
    natural = f"ns(age, knots={knots[1:3].tolist()}, boundary_knots={knots[[0, 3]].tolist()})"
    other = cox(natural, data).dose_response("age")
    assert_close(ours.table, other.table)
    assert_close(ours.tests(), other.tests())
    assert ours.tests()["df"].tolist() == [3, 2]


@pytest.mark.parametrize(
    ("terms", "df"),
    [("age", [1, 0]), ("log(age)", [1, 0]), ("age + I(age^2)", [2, 1]), ("poly(age, 3)", [3, 2]),
     ("bs(age, df=6)", [6, 5]), ("cut(age, [0, 45, 60, 99])", [2, 0]), ("age + pmax(age - 50, 0)", [2, 1])],
)  # fmt: skip
def test_any_transform(terms, df):
    fit = cox(terms)
    curve = fit.dose_response("age")
    assert curve.ref == pytest.approx(PBC.age.median())
    assert curve.table.set_index("age").loc[curve.ref].tolist() == [1, 1, 1]
    linear = fit.predict(curve.table) - fit.predict({"age": curve.ref}).item()
    assert_close(np.log(curve.table["ratio"]), linear)
    tests = curve.tests()
    assert tests["df"].tolist() == df
    assert_close(tests["statistic"].iloc[0], fit.global_tests().loc["wald", "statistic"])
    assert np.isnan(tests["pvalue"].iloc[1]) == (df[1] == 0)


def test_ordered_levels_are_tested_for_departure_from_a_trend():
    curve = cox("C(stage)").dose_response("stage", ref=1)
    assert curve.table["stage"].tolist() == [1, 2, 3, 4]
    names = cox("stage + I(stage == 3) + I(stage == 4)").params.index
    departure = cox("stage + I(stage == 3) + I(stage == 4)").wald_test(np.eye(3)[names != "stage"])
    assert_close(curve.tests().loc["nonlinear", "statistic"], departure.statistic)


def test_an_effect_that_changes_with_time():
    fit = cox("age + tt(age * log(t))")
    expected = fit.contrast({"age": 60}, {"age": 50}, time=365)[RATIOS]
    assert_close(fit.dose_response("age", 50, [60], time=365).table[RATIOS], expected, 1e-12)
    with pytest.raises(sf.SurvformError, match="depends on time"):
        fit.dose_response("age")


def test_counts_weight_the_median():
    counted = PBC.assign(w=1 + 3 * (PBC.age > 60))
    weighted = cox("log(age)", counted, weights="w", ties="breslow").dose_response("age")
    repeated = cox("log(age)", counted.loc[counted.index.repeat(counted.w)], ties="breslow")
    assert_close(weighted.table, repeated.dose_response("age").table)


def test_without_the_rows():
    fit = cox("rcs(age, 4)")
    whole = fit.dose_response("age", 50, AGES)
    fit.remove_data()
    bare = pickle.loads(pickle.dumps(fit)).dose_response("age", 50, AGES)
    pd.testing.assert_frame_equal(bare.table, whole.table)
    assert_close(bare.tests(), whole.tests())
    with pytest.raises(sf.SurvformError, match="Give ref="):
        fit.dose_response("age")


@pytest.mark.parametrize("name", ["age", "both_heaps", "rounded"])
def test_dask_has_the_same_knots(name):
    dd = pytest.importorskip("dask.dataframe")
    data = PBC[["time", "status"]].assign(x=COLUMNS[name])
    ours, theirs = (cox("rcs(x, 3)", d).dose_response("x") for d in (data, dd.from_pandas(data, 3)))
    assert_close(theirs.table, ours.table)


def test_fewer_knots_than_asked_for_is_said():
    with pytest.warns(sf.SurvformWarning, match="4 knots and not 5"):
        cox("rcs(x, 5)", PBC.assign(x=PBC.id % 6))


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("rcs(age, 2)", ["age"], "from 3 to"),
        ("rcs(age, [40, 40, 50])", ["age"], "three different knots"),
        ("rcs(stage, 4)", ["stage"], "too many values are equal"),
        ("age", ["agee"], "Did you mean 'age'"),
        ("age + sex", ["sex"], "needs numbers"),
        ("age + sex", ["age", 50, {"sex": "m"}], "no interaction of sex with age"),
        ("age", ["age", [40, 50]], "one number"),
        ("age", ["age", 50, [np.nan]], "must be numbers"),
        ("age + strata(age > 50)", ["age"], "shape of the baseline"),
    ],
)
def test_refusals(terms, arguments, message):
    with pytest.raises(sf.SurvformError, match=message):
        cox(terms).dose_response(*arguments)


def test_the_figure():
    pytest.importorskip("matplotlib")
    curve = cox("rcs(age, 4) * sex").dose_response("age")
    ax = curve.plot(labels={"age": "Age, $ years", "sex": "Sex", "sex=f": "Women"})
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", r"Age, \$ years")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Sex: Women", "Sex: m"]
    assert_close(ax.lines[0].get_ydata(), curve.table.query("sex == 'f'")["ratio"])
    assert "P overall < 0.001\nP for non-linearity = " in ax.texts[0].get_text()
    assert (len(ax.collections), len(ax.patches)) == (2, 1)  # the bands, and the histogram


def test_a_curve_gives_the_knots_of_its_own_splines():
    data = PBC.rename(columns={"age": "age in years"})
    fit = sf.coxph(DEATH + "rcs(`age in years`, 4) + ns(log(bili), 2) + albumin", data).fit()
    (knots,) = fit.dose_response("age in years").knots.values()
    assert_close(knots, R["knots"]["age"]["4"], 1e-10)
    curve = fit.dose_response("bili")
    assert_close(curve.knots["ns(log(bili), 2)"], np.log(PBC.bili).quantile([0, 0.5, 1]))
    assert "The knots of ns(log(bili), 2) are" in str(curve)
    assert fit.dose_response("albumin").knots == {}
