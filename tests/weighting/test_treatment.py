"""Weights for treatment: their values, their checks, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import survform as sf
from tests.reference import assert_close
from tests.weighting.studies import cohort, visits

TWO, THREE, LONG = cohort(300, 1), cohort(300, 2, arms=3), visits(200, 3, loss=True)
FORMULA, OVER_TIME = "a ~ x + k", {"id": "id", "time": "start"}


def received(formula, data):
    """statsmodels' own probability of each row's treatment."""
    p = smf.logit(formula, data).fit(disp=0).predict(data)
    return p.where(data.a == 1, 1 - p)


def test_the_weights_of_two_treatments_are_the_textbook_ones():
    fit, a = smf.logit(FORMULA, TWO).fit(disp=0), TWO.a
    e = fit.predict()
    plain = a / e + (1 - a) / (1 - e)
    assert_close(sf.ipw(FORMULA, TWO, stabilize=False).values, plain)
    assert_close(sf.ipw(FORMULA, TWO).values, plain * np.where(a, a.mean(), 1 - a.mean()))
    assert_close(sf.ipw(FORMULA, TWO, stabilize="k").values, plain * received("a ~ k", TWO))
    assert_close(sf.ipw(FORMULA, TWO, "att").values, plain * e)
    assert_close(sf.ipw(FORMULA, TWO, "att", treated=0).values, plain * (1 - e))
    w = sf.ipw(FORMULA, TWO, "overlap")
    assert_close(w.values, np.where(a, 1 - e, e))
    assert_close(w.propensity, e)
    assert_close(w.params[1], fit.params)
    assert_close(w.ess, w.values.sum() ** 2 / (w.values**2).sum())


def test_three_treatments_named_by_text():
    fit = smf.mnlogit(FORMULA, THREE).fit(disp=0)
    e, data = fit.predict(), THREE.assign(a=np.array(["p", "q", "r"])[THREE.a])
    own = e[np.arange(len(e)), THREE.a]
    assert_close(sf.ipw(FORMULA, data, stabilize=False).values, 1 / own)
    assert_close(sf.ipw(FORMULA, data, "att", treated="q").values, e[:, 1] / own)
    w = sf.ipw(FORMULA, data, "overlap")
    assert_close(w.values, 1 / (1 / e).sum(axis=1) / own)
    assert_close(w.params, fit.params)
    assert list(w.summary_frame()["group"]) == [*w.propensity, "All"] == ["p", "q", "r", "All"]
    means = (w.values * data.x).groupby(data.a).sum() / w.values.groupby(data.a).sum()
    assert_close(
        w.balance().smd_after["x"], np.ptp(means) / data.groupby("a").x.var().mean() ** 0.5
    )
    with pytest.warns(sf.SurvformWarning, match="treated='r'"):
        sf.ipw(FORMULA, data, "att")


@pytest.mark.parametrize("data", [TWO, THREE], ids=["two", "three"])
def test_sampling_weights_act_as_repeated_rows_and_count_once(data):
    data = data.assign(w=data.w.round())
    repeated = sf.ipw(FORMULA, data.loc[data.index.repeat(data.w)]).values.groupby(level=0).first()
    surveyed = sf.ipw(FORMULA, data, survey=sf.Survey("w"))
    assert_close(surveyed.values, repeated)
    assert_close((surveyed * surveyed).values, repeated**2)
    with pytest.raises(sf.SurvformError, match="same survey= here"):
        sf.survfit("Surv(time, event) ~ a", data, weights=surveyed)
    with pytest.warns(sf.SurvformWarning, match="taken as sampling weights"):
        plain = sf.ipw(FORMULA, data, weights="w")
    assert_close(plain.values, repeated * data.w)
    assert_close((plain * plain).values, repeated**2 * data.w)
    assert_close(plain.balance(), surveyed.balance())
    assert_close(plain.ess, surveyed.ess)


def test_trimming_moves_weights_to_their_quantiles():
    whole = sf.ipw(FORMULA, TWO).values
    assert_close(sf.ipw(FORMULA, TWO, trim=0.05).values, whole.clip(*whole.quantile([0.05, 0.95])))
    capped = sf.ipw(FORMULA, TWO, trim=(0, 0.9))
    assert_close(capped.values, whole.clip(upper=whole.quantile(0.9)))
    assert "30 weights were trimmed" in repr(capped)


def test_balance_is_that_of_table1_and_overlap_weights_make_it_exact():
    balance = sf.ipw(FORMULA, TWO, "overlap").balance()
    table = sf.table1(FORMULA, TWO).frame.groupby("variable")["smd"].first()
    assert_close(balance.smd_before, table[["x", "k"]])
    assert_close(balance.smd_after, [0, 0])


def test_weights_multiply_over_visits_in_any_order_of_rows():
    ratio = received("a ~ previous", LONG) / received("a ~ ill + previous", LONG)
    shuffled = LONG.sample(frac=1, random_state=0)
    w = sf.ipw("a ~ ill + previous", shuffled, stabilize="previous", **OVER_TIME)
    assert w.values.index.equals(shuffled.index)
    assert_close(w.values.sort_index(), ratio.groupby(LONG.id).cumprod())
    assert (w.balance().smd_after.abs() < w.balance().smd_before / 3).all()


def test_a_visit_with_no_choice_keeps_the_weight():
    data = LONG.assign(a=LONG.groupby("id").a.cummax())
    data["previous"] = data.groupby("id").a.shift(fill_value=0)
    factor = 1 / received("a ~ ill", data[data.previous == 0]).reindex(data.index, fill_value=1)
    data["ill"] = data.ill.where(data.previous == 0)
    w = sf.ipw("a ~ ill", data, stabilize=False, eligible="previous == 0", **OVER_TIME)
    assert_close(w.values, factor.groupby(data.id).cumprod())


def test_an_incomplete_visit_leaves_the_later_weights_unknown():
    first = LONG.index[LONG.start == 5][0] - 5
    data = LONG.assign(ill=LONG.ill.mask(LONG.index == first + 2))
    with pytest.warns(sf.SurvformWarning, match="3 complete rows get no weight"):
        w = sf.ipw("a ~ ill", data, stabilize="previous", **OVER_TIME)
    assert list(data.index[w.values.isna()]) == list(range(first + 2, first + 6))
    assert sf.coxph("Surv(start, stop, event) ~ a", data, weights=w).fit().nobs == len(data) - 4


def test_cutting_a_subject_into_rows_changes_nothing():
    people = TWO.assign(id=np.arange(len(TWO)), start=0.0)
    halves = [people.assign(time=people.time / 3, event=0), people.assign(start=people.time / 3)]
    rows, formula = pd.concat(halves, ignore_index=True), "Surv(start, time, event) ~ a"
    whole = sf.ipw(FORMULA, people, trim=0.02)
    cut = sf.ipw(FORMULA, rows, trim=0.02, id="id")
    pd.testing.assert_frame_equal(cut.summary_frame(), whole.summary_frame())
    fits = [sf.coxph(formula, d, weights=w).fit() for d, w in ((rows, cut), (people, whole))]
    assert_close(fits[0].summary_frame(), fits[1].summary_frame())


def test_rows_left_out_get_no_weight_and_the_units_of_a_term_do_not_matter():
    data = TWO.assign(x=(1e6 + TWO.x * 1e3).mask(TWO.index < 5)).set_axis([7] * len(TWO))
    used = (TWO.index >= 5) & (TWO.w > 1.5).to_numpy()
    w, expected = sf.ipw(FORMULA, data, subset="w > 1.5"), sf.ipw(FORMULA, TWO[used])
    assert w.values[~used].isna().all()
    assert_close(w.values[used], expected.values)
    pairs = (data, w), (TWO[used], expected)
    assert_close(*(sf.coxph("Surv(time, event) ~ a", d, weights=k).fit().bse for d, k in pairs))
    with pytest.raises(sf.SurvformError, match="x is missing"):
        sf.ipw(FORMULA, data, missing="raise")


def test_positivity_is_about_the_population_that_is_asked_for():
    data = TWO.assign(never=(TWO.x > 1) & (TWO.a == 0))
    with pytest.warns(sf.SurvformWarning, match=f"Positivity.* {data.never.sum()} rows"):
        sf.ipw("a ~ x + never", data)
    for estimand in ("att", "overlap"):
        pairs = ("a ~ x + never", data), ("a ~ x", data[~data.never])
        fits = [
            sf.coxph("Surv(time, event) ~ a", d, weights=sf.ipw(f, d, estimand)).fit()
            for f, d in pairs
        ]
        assert_close(fits[0].summary_frame(), fits[1].summary_frame())
    with pytest.warns(sf.SurvformWarning, match="one row has"):
        sf.ipw("ulc ~ log(thick) + sex", sf.datasets.load("melanoma"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x > 0 ~ x", {}, "Positivity fails"),
        ("a ~ x + I(2 * a)", {}, "Positivity fails"),
        ("x ~ k", {}, "x has 300"),
        (FORMULA, {"subset": "a == 1"}, "a has 1 in"),
        ("~ x", {}, "Before the ~"),
        ("Surv(time, event) ~ x", {}, "there is ipcw"),
        ("a ~ x + strata(k)", {}, "not supported by ipw"),
        (FORMULA, {"estimand": "ato"}, "overlap"),
        (FORMULA, {"trim": 0.99}, r"trim=\(0, 0.99\)"),
        (FORMULA, {"trim": True}, "quantiles"),
        (FORMULA, {"time": "time"}, "give id="),
        (FORMULA, {"id": "k"}, "changes between rows"),
        (FORMULA, {"id": "k", "time": "event"}, "time= is repeated"),
        (FORMULA, {"id": "k", "time": "time", "estimand": "att"}, '"ate" only'),
        (FORMULA, {"id": "k", "time": "time", "eligible": "x"}, "true or false"),
        (FORMULA, {"eligible": "x > 0"}, "needs time="),
        (FORMULA, {"treated": 1}, "belongs to"),
        (FORMULA, {"weights": "w", "survey": sf.Survey("w")}, "once"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.ipw(formula, TWO, **options)


def test_only_weights_of_the_same_rows_multiply():
    w = sf.ipw(FORMULA, TWO)
    for other in (TWO.w, TWO.w.to_numpy(), 2):
        with pytest.raises(sf.SurvformError, match="only with other Weights"):
            other * w
    with pytest.raises(sf.SurvformError, match="different rows"):
        w * sf.ipw(FORMULA, TWO[::-1])
    with pytest.raises(sf.SurvformError, match="same survey="):
        w * sf.ipw(FORMULA, TWO, weights="w")
    with pytest.raises(sf.SurvformError, match="each of the 299 rows"):
        sf.survfit("Surv(time, event) ~ a", TWO[1:], weights=w)


def test_weights_are_saved_whole():
    w = sf.ipw("a ~ ill", LONG, stabilize="previous", **OVER_TIME)
    again = pickle.loads(pickle.dumps(w))
    assert repr(again) == repr(w)
    assert_close(again.slopes, w.slopes)


def test_the_plots_show_the_numbers_under_their_labels():
    w, labels = sf.ipw("a ~ C(k) + x", TWO), {"k": "Sex", "k=1": "Men", "a": "Drug", "a=1": "New"}
    love, overlap, spread = Figure().subplots(3)
    w.plot(ax=love, labels=labels)
    assert [t.get_text() for t in love.get_yticklabels()] == ["Sex: Men", "x"]
    assert_close(love.lines[-1].get_xdata(), w.balance().smd_after.abs())
    assert w.plot("overlap", ax=overlap, labels=labels).get_xlabel() == "Probability of Drug = New"
    assert_close([patch.get_data().values.sum() for patch in overlap.patches], [100] * 4)
    w.plot("weights", ax=spread)
    assert_close(spread.lines[-1].get_ydata(), w.summary_frame()["mean"][:2])


@pytest.mark.parametrize("estimand", ["ate", "overlap"])
def test_table1_does_not_test_a_difference_that_the_weights_have_cancelled(estimand):
    w = sf.ipw(FORMULA, TWO, estimand)
    found, known = (sf.table1("a ~ x + k + w", TWO, tests=True, weights=k) for k in (w, w.values))
    pd.testing.assert_frame_equal(found.frame, known.frame)
    assert ["as known" in " ".join(str(table).split()) for table in (found, known)] == [True, False]
    assert (found.frame.query("variable != 'w'").pvalue > 0.8).all()
    assert found.frame.query("variable == 'x'").n.sum() == len(TWO)


def test_rows_that_were_sorted_after_the_weights_are_refused():
    data = LONG.reset_index(drop=True)
    moved = data.sort_values("start", ascending=False, ignore_index=True)
    model, loss = "Surv(start, stop, lost) ~ a", "Surv(start, stop, lost) ~ ill"
    treatment, censoring = sf.ipw("a ~ ill", data, **OVER_TIME), sf.ipcw(loss, data, id="id")
    for w in (treatment, censoring, pickle.loads(pickle.dumps(treatment * censoring))):
        with pytest.raises(sf.SurvformError, match="another order"):
            sf.coxph(model, moved, weights=w)
        recoded = sf.coxph(model, data.assign(ill=data.ill + 5), weights=w).fit()
        assert_close(recoded.params, sf.coxph(model, data, weights=w.values).fit().params)
    with pytest.raises(sf.SurvformError, match="another order"):
        treatment * sf.ipcw(loss, moved, id="id")


def test_weights_from_rows_are_doubted_in_an_analysis_of_subjects():
    with pytest.warns(sf.SurvformWarning, match="each row as a person"):
        sf.coxph("Surv(start, stop, lost) ~ a", LONG, id="id", weights=sf.ipw("a ~ ill", LONG))


def test_the_balance_has_every_level_of_a_factor_and_words_for_a_spline():
    data = TWO.assign(g=np.array(list("pqr"))[np.arange(300) % 3])
    first, second = (sf.ipw(f"a ~ {g} + rcs(x, 3)", data) for g in ("g", "C(g, ref='q')"))
    table = first.balance(labels={"g": "Grade", "g=p": "Poor", "x": "Age"})
    splines = ["Age (spline), part 1", "Age (spline), part 2"]
    assert list(table.index) == ["Grade: Poor", "Grade: q", "Grade: r", *splines]
    assert_close(table, second.balance().to_numpy()[[1, 0, 2, 3, 4]])
    assert len(sf.ipw("a ~ C(g, Sum)", data).balance()) == 2
