import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from survform.prediction import averages
from survform.rates import cells
from tests.rates.data import (
    AGE_SCALE,
    FROM_BIRTH,
    LUNG_CANCER,
    SHRINKING,
    R,
    assert_approach,
    cut_in_two,
    lung_rates,
    melanoma,
    nickel,
    partitioned,
    rising_hazard,
)
from tests.reference import assert_close, read_data

BANDS = "tcut(0, [0, 2.5, 5, 99])"
TERMS = f"C(sex) + age + {BANDS}"
MODEL = f"Surv(years, dead) ~ {TERMS}"
FACTORS = f"Surv(years, dead) ~ C(sex) + C(ulc) + {BANDS}"
COUNTS = "events ~ C(sex) + C(ulc) + band + offset(log(pyears))"
SMR = f"{LUNG_CANCER} ~ dose + age1st + tcut(-agein, [0, 10, 20, 50])"


@pytest.fixture(scope="module")
def fit():
    return sf.poisson(MODEL, melanoma()).fit()


def tabulated():
    return sf.pyears(FACTORS, melanoma()).table.rename(columns={BANDS: "band"})


def assert_as_r(fit, r):
    assert_close([fit.params, fit.bse], [r["coef"], r["se"]])


def assert_same(one, other, rtol=1e-8):
    assert_close([one.params, one.bse], [other.params, other.bse], rtol=rtol)


def test_the_slides_melanoma_fit():
    terms = f"C(sex) + I(age / 10) + I(ulc == 1) + I(thick / 100) + {BANDS}"
    fit = sf.poisson(f"Surv(years, dead) ~ {terms}", melanoma()).fit()
    assert fit.params[1:5].round(3).tolist() == [0.396, 0.222, 0.960, 0.095]  # printed as 0.096
    assert fit.bse[1:5].round(3).tolist() == [0.240, 0.076, 0.269, 0.035]
    assert fit.baseline_rates(per=1e5)["rate"].round().tolist() == [614, 719, 699]


def test_the_slides_diet_fit():
    with pytest.warns(sf.SurvformWarning, match="outside the breaks"):
        model = sf.poisson(f"{AGE_SCALE} ~ exposure + tcut(0, [40, 50, 60, 70])", read_data("diet"))
    fit = model.fit()
    assert fit.params.round(3).tolist() == [-5.303, 0.622, 0.204, 0.747]
    assert fit.bse.round(3).tolist() == [0.439, 0.303, 0.472, 0.461]
    rates = fit.baseline_rates()["rate"]
    survival = fit.predict({"exposure": [0]}, "survival", [30, 55, 71])
    assert_close(survival, [1, np.exp(-10 * rates[0] - 5 * rates[1]), np.nan])


def test_the_slides_bissau_fit():
    fit = sf.poisson("Surv(fuptime, dead) ~ C(bcg, ref=2) + C(agem)", read_data("bissau")).fit()
    assert fit.ratios().iloc[0, :3].round(2).tolist() == [0.71, 0.53, 0.94]


def test_follow_up_matches_glm(fit):
    r, data = R["melanoma_poisson"], melanoma()
    assert_as_r(fit, r)
    assert_close(fit.test_terms("lr")["statistic"], r["lr"])
    assert_close(fit.residuals(), r["martingale"])
    rate = fit.get_prediction({"sex": 2, "age": 60}, "rate", [1, 5, 5.1])
    assert_close([rate.predicted.iloc[0], rate.se.iloc[0]], np.array(list(r["rate"].values())))
    assert_close(sf.poisson(MODEL, data, robust=True).fit().bse, r["robust"])
    assert_close(np.sqrt((fit.residuals("dfbeta") ** 2).sum()), r["robust"])
    assert_close(sf.poisson(f"{MODEL} + cluster(year)", data).fit().bse, r["cluster"])
    assert_as_r(sf.poisson(MODEL, data, weights="w").fit(), R["melanoma_weighted"])
    assert_as_r(sf.poisson(MODEL, data, weights="w / 3").fit(), R["melanoma_sampled"])


def test_counts_match_glm_and_follow_up():
    r, table = R["melanoma_counts"], tabulated()
    counts, people = sf.poisson(COUNTS, table).fit(), sf.poisson(FACTORS, melanoma()).fit()
    assert_close([counts.llf, counts.aic], [r["llf"], r["aic"]])
    for kind, expected in r["residuals"].items():
        assert_close(counts.residuals(kind), expected)
    for each in counts, people:
        assert_as_r(each, r)
        test = each.goodness_of_fit()
        assert_close([test.statistic, test.df], [r["deviance"], r["df"]])
        assert_close(
            each.goodness_of_fit("pearson").statistic, np.square(r["residuals"]["pearson"]).sum()
        )
    assert_close(counts.baseline_rates("band").iloc[:, 1:], people.baseline_rates().iloc[:, 1:])
    assert_close(
        counts.predict(table.drop(columns="pyears"), "rate") * table["pyears"],
        counts.predict(which="risk"),
    )


def test_a_model_for_the_smr_matches_glm():
    options = {"rates": lung_rates(), "rmap": FROM_BIRTH}
    assert_as_r(sf.poisson(SMR, nickel(), **options).fit(), R["nickel"]["model"])
    fit = sf.poisson(f"{LUNG_CANCER} ~ dose", nickel(), **options).fit()
    table = sf.smr(f"{LUNG_CANCER} ~ dose", nickel(), **options)
    assert_close(fit.baseline_rates("dose")["smr"], table.table["smr"])
    assert_close(fit.global_tests().loc["score", "statistic"], R["nickel"]["tests"][0])
    assert np.isfinite(fit.bootstrap(3, seed=1).std).all()
    with pytest.raises(sf.SurvformError, match="same rows"):
        sf.anova(sf.poisson(f"{LUNG_CANCER} ~ 1", nickel()).fit(), fit)
    for which in "rate", "survival":
        with pytest.raises(sf.SurvformError, match="rates="):
            fit.predict({"dose": "low"}, which, 1)


def test_it_approaches_cox_as_the_bands_shrink():
    data = rising_hazard()
    cox = sf.coxph("Surv(time, event) ~ x", data).fit()
    fits = [sf.poisson(f"Surv(time, event) ~ x + tcut(0, {b})", data).fit() for b in SHRINKING]
    assert_approach(fits, cox)


def test_it_is_breslows_cox_fit_when_all_exits_are_on_breaks():
    data = melanoma().assign(years=lambda d: np.ceil(d["years"]).clip(upper=8))
    cox = sf.coxph("Surv(years, dead) ~ C(sex) + age", data, ties="breslow").fit()
    fit = sf.poisson("Surv(years, dead) ~ C(sex) + age + tcut(0, seq(0, 8, 1))", data).fit()
    assert_close([fit.params[1:3], fit.bse[1:3]], [cox.params, cox.bse])


def test_derivatives_with_an_offset_and_a_distant_covariate():
    model = sf.poisson(f"{MODEL} + year + offset(thick / 500)", melanoma(), weights="w")
    at = model.fit().params.to_numpy() * [1, 0.9, 1.1, 0.5, 0.5, 1]
    for function, slope in (model.loglike, model.score), (model.score, model.hessian):
        assert_close(approx_fprime(at, function, 1e-8, centered=True), slope(at), rtol=1e-4)
    assert_close(model.score_obs(at).sum(axis=0), model.score(at))


def test_rows_cut_repeated_or_in_blocks_give_one_fit(fit, monkeypatch):
    data = melanoma()
    cut = sf.poisson(f"Surv(entry, years, dead) ~ {TERMS}", cut_in_two(data)).fit()
    assert_same(cut, fit)
    assert_close(cut.llf, fit.llf, rtol=1e-12)
    repeated = data.loc[data.index.repeat(40 * data["w"])]
    repeated = repeated.assign(
        age=repeated["age"] + 1e-10 * np.random.default_rng(1).random(len(repeated))
    )
    monkeypatch.setattr(cells, "LARGEST_KEPT", 0)
    monkeypatch.setattr(cells, "BLOCK", 50_000)
    assert_same(sf.poisson(MODEL, repeated).fit(), sf.poisson(MODEL, data, weights="40 * w").fit())


def test_units_do_not_matter(fit):
    data = melanoma().assign(age=lambda d: 1e8 * d["age"] + 2e13, years=lambda d: 1e7 * d["years"])
    other = sf.poisson(
        "Surv(years, dead) ~ C(sex) + age + tcut(0, [0, 2.5e7, 5e7, 99e7])", data
    ).fit()
    assert_close(other.global_tests(), fit.global_tests())


def test_bands_are_tested_against_a_constant_rate(fit):
    constant = sf.poisson("Surv(years, dead) ~ C(sex) + age", melanoma()).fit()
    assert_close(sf.anova(constant, fit)["statistic"].iloc[1], R["melanoma_poisson"]["lr"][2])
    assert sf.stepwise(fit).fit.model.formula == constant.model.formula


@pytest.mark.parametrize(
    "terms", [f"0 + C(sex) + {BANDS}", f"C(sex, ref=1) + C({BANDS}, ref='(5, 99]')"]
)
def test_baseline_rates_do_not_depend_on_the_coding(terms):
    plain = sf.poisson(f"Surv(years, dead) ~ C(sex) + {BANDS}", melanoma()).fit().baseline_rates()
    other = sf.poisson(f"Surv(years, dead) ~ {terms}", melanoma()).fit().baseline_rates()
    assert_close(other.iloc[:, 1:], plain.iloc[:, 1:])


def test_one_rate_in_closed_form():
    data = melanoma()
    fit = sf.poisson("Surv(years, dead) ~ 1", data).fit()
    rate, margin = 71 / data["years"].sum(), stats.norm.isf(0.025) / np.sqrt(71)
    assert_close(fit.baseline_rates(), rate * np.exp([0, -margin, margin]))
    curve = fit.survfit()
    assert_close(curve.quantile(0.3)["time"], -np.log(0.7) / rate)
    assert_close(curve.rmst(10)["rmst"], -np.expm1(-10 * rate) / rate)


def test_survival_along_two_clocks_and_its_error():
    clocks = f"{BANDS} + tcut(age, [0, 60, 110, 120]) + after(wait) + offset(thick / 500)"
    data = melanoma().assign(wait=lambda d: d["id"] % 7)
    model = sf.poisson(f"Surv(years, dead) ~ {clocks}", data)
    fit, new = model.fit(), pd.DataFrame({"age": [57, 105, None], "wait": 4, "thick": 100})

    def survival(b):
        rates = b[0] + 0.2 + np.array([0, b[1], b[1] + b[3], b[1] + b[3] + b[4], b[2:].sum()])
        return np.exp(-np.exp(rates) @ [2.5, 0.5, 1, 1, 2])

    slope = approx_fprime(fit.params.to_numpy(), survival, centered=True)
    expected = [survival(fit.params.to_numpy()), np.sqrt(slope @ fit.cov_params() @ slope)]
    table = fit.get_prediction(new, "survival", 7).summary_frame()
    assert_close(table[["predicted", "se"]], [expected, [np.nan] * 2, [np.nan] * 2])
    curves = pickle.loads(pickle.dumps(fit.survfit(new[:2])))
    assert_close(curves.summary_frame(7)[["survival", "se"]], [expected, [np.nan] * 2])
    late = fit.survfit(new[:1], start_time=3).summary_frame(7)["survival"]
    assert_close(late, expected[0] / fit.predict(new[:1], "survival", 3))


def test_standardized_curves_are_means_with_delta_method_errors(fit):
    data = melanoma()

    def difference(params):
        at = fit.model.fit(params, maxiter=0)
        return np.diff([at.predict(data.assign(sex=s), "survival", 6).mean() for s in (1, 2)])[0]

    slope = approx_fprime(fit.params.to_numpy(), difference, centered=True)
    row = fit.standardize({"sex": [1, 2]}, target="sample").compare_survival(6).iloc[0]
    assert_close(
        row[["difference", "se"]],
        [difference(fit.params), np.sqrt(slope @ fit.cov_params() @ slope)],
    )


@pytest.mark.parametrize(("effort", "rtol"), [(averages.PANEL_EFFORT, 1e-10), (0, 1e-4)])
def test_standardized_curves_along_each_subjects_own_clock(effort, rtol, monkeypatch):
    monkeypatch.setattr(averages, "PANEL_EFFORT", effort)
    data = melanoma().assign(age=lambda d: d["age"] + d["id"] / 1000)
    clocks = f"{BANDS} + tcut(age, [0, 40, 50, 60, 70, 80, 120])"
    fit = sf.poisson(f"Surv(years, dead) ~ sex + thick + {clocks}", data, weights="w").fit()
    times, curves = [0.01, 2.5, 3.3, 9, 15], fit.standardize({"sex": 2})
    expected = np.average(fit.predict(data.assign(sex=2), "survival", times), 0, data["w"])
    assert_close(curves.summary_frame(times)["survival"], expected, rtol, atol=0)


def test_standardized_curves_hold_no_subjects(fit):
    many = pd.DataFrame({"age": np.linspace(20, 80, 3000)})
    sizes = [len(pickle.dumps(fit.standardize({"sex": 1}, data=d))) for d in (many, many[-9:])]
    assert sizes[0] - sizes[1] == len("3,000") - len("9")  # the note that counts them


def test_standardize_leaves_out_only_those_with_missing_values():
    fit = sf.poisson("Surv(years, dead) ~ tcut(age, [0, 60, 110])", melanoma()).fit()
    with pytest.raises(sf.SurvformError, match="1 are then outside .* fitted bands.* row 1"):
        fit.standardize(data={"age": [50, 111]})
    with pytest.warns(sf.SurvformWarning, match="missing value"):
        curves = fit.standardize(data={"age": [50, None]})
    assert_close(curves.summary_frame(12)["survival"], fit.predict({"age": 50}, "survival", 12))


def test_weighted_counts_are_tested_as_repeated_rows():
    table = tabulated().assign(w=[1, 2, 3] * 4)
    weighted = sf.poisson(COUNTS, table, weights="w").fit()
    repeated = sf.poisson(COUNTS, table.loc[table.index.repeat(table["w"])]).fit()
    assert repr(weighted.goodness_of_fit()) == repr(repeated.goodness_of_fit())


def test_awkward_fits_are_reported():
    data = melanoma()
    with pytest.warns(sf.SurvformWarning, match=r"Left out.*I\(2 \* age\)"):
        assert len(sf.poisson("Surv(years, dead) ~ age + I(2 * age)", data).fit().params) == 2
    with pytest.warns(sf.SurvformWarning, match=r"\(10, 20\].* is infinite"):
        sf.poisson("Surv(years, dead) ~ tcut(0, [0, 10, 20, 30])", data).fit()
    with pytest.warns(sf.SurvformWarning, match="not a whole number"):
        sf.poisson("rate ~ sex", tabulated())
    with pytest.warns(sf.SurvformWarning, match="does not follow chi-square"):
        sf.poisson(MODEL, data).fit().goodness_of_fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sf.poisson("Surv(years, dead) ~ strata(sex)", d), "strata"),
        (lambda d: sf.poisson("Surv(years, dead) ~ tt(age * t)", d), "tt"),
        (lambda d: sf.poisson("dead ~ tcut(0, [0, 1])", d), "tcut"),
        (lambda d: sf.poisson("Surv(years, dc == 9) ~ age", d), "no events"),
        (lambda d: sf.poisson("Surv(0 * years, dead) ~ age", d), "no person-time"),
        (lambda d: sf.poisson("I(dc - 2) ~ age", d), "negative"),
        (lambda d: sf.poisson("dead ~ offset(days)", d), "log scale"),
        (lambda d: sf.poisson(MODEL, d, rmap={"age": "age"}), "needs rates="),
        (
            lambda d: sf.poisson("dead ~ 1", d, rates=lung_rates(), rmap={"age": 50, "year": 1960}),
            "Surv",
        ),
        (
            lambda d: sf.poisson("dead ~ sex", d).fit().survfit({"sex": 1}),
            r"survfit\(\), needs a Surv",
        ),
        (lambda d: sf.poisson(MODEL, d).fit().baseline_rates(3), "by=3"),
        (lambda d: sf.poisson(MODEL, d).fit().survfit(), "needs new data"),
        (lambda d: sf.poisson(MODEL, d).fit().survfit(d, start_time=20), "last follow-up"),
        (lambda d: sf.poisson(MODEL, d).fit().predict(d, "survival"), "times="),
        (lambda d: sf.poisson(MODEL, d).fit().predict(d, "rate"), "depends on time"),
        (lambda d: sf.poisson(MODEL, d, robust=True).fit().goodness_of_fit(), "robust"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call(melanoma())


def test_arrays():
    data = nickel()
    exog = np.column_stack([np.ones(len(data)), data["age1st"]])
    rmap = {"age": 0, "year": data["dob"]}
    model = sf.PoissonRates(data[["agein", "ageout", "lung"]], exog, rates=lung_rates(), rmap=rmap)
    formula = sf.poisson(f"{LUNG_CANCER} ~ age1st", data, rates=lung_rates(), rmap=FROM_BIRTH)
    assert_same(model.fit(), formula.fit())
    assert_close(model.exog, exog)


def test_a_saved_fit_holds_no_rows(fit):
    file, new = io.BytesIO(), {"sex": [2], "age": [60]}
    fit.save(file, remove_data=True)
    loaded = sf.PoissonRatesResults.load(io.BytesIO(file.getvalue()))
    assert melanoma()["years"].to_numpy()[100].tobytes() not in file.getvalue()
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(
        loaded.survfit(new).summary_frame(), fit.survfit(new).summary_frame()
    )
    assert_close(pickle.loads(pickle.dumps(fit)).residuals(), fit.residuals())


@pytest.mark.parametrize(
    "formula", [FACTORS, f"{MODEL} + year + offset(thick / 500) + cluster(age)"]
)
def test_dask_gives_the_same_fit(formula):
    data = melanoma()
    ours, theirs = (
        sf.poisson(formula, d, weights="w").fit() for d in (data, partitioned(data, "sex"))
    )
    assert_same(ours, theirs)
    assert_close(theirs.llf, ours.llf, rtol=1e-12)
    assert (theirs.model.cells is None) == ("age" in formula)
    if formula == FACTORS:
        assert repr(theirs.goodness_of_fit()) == repr(ours.goodness_of_fit())
    with pytest.raises(sf.SurvformError, match=r"residuals\(\).*Dask"):
        theirs.residuals()


def test_dask_with_a_rate_table():
    formula, options = f"{LUNG_CANCER} ~ dose", {"rates": lung_rates(), "rmap": FROM_BIRTH}
    assert_same(
        *(
            sf.poisson(formula, d, **options).fit()
            for d in (nickel(), partitioned(nickel(), "dose"))
        )
    )
