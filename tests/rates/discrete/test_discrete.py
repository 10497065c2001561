import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from tests.rates.data import SHRINKING, R, assert_approach, cut_in_two, melanoma, rising_hazard
from tests.reference import assert_close, read_data

BREAKS = [0, 1, 2, 3, 5, 8]
MODEL = "Surv(years, dead) ~ C(sex) + age"
TABLE = "Grouped(start, end, at_risk, died, withdrawn)"
pytestmark = pytest.mark.filterwarnings("ignore:Follow-up outside the breaks")


def fitted(formula=MODEL, data=None, breaks=BREAKS, **options):
    return sf.discrete_hazard(
        formula, melanoma() if data is None else data, breaks=breaks, **options
    ).fit()


def assert_same(one, other):
    assert_close([one.params, one.bse], [other.params, other.bse], rtol=1e-7)
    assert_close(one.llf, other.llf, rtol=1e-12)


def life_table():
    return sf.lifetable("Surv(years, dead) ~ sex", melanoma(), breaks=BREAKS).table.query(
        "end <= 8"
    )


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("withdrawals", ["half", "full", "none"])
def test_it_matches_glm(link, withdrawals):
    fit, r = fitted(link=link, withdrawals=withdrawals), R["discrete"][link][withdrawals]
    assert_close([fit.params, fit.bse], [r["coef"], r["se"]])
    assert_close(fit.llf, r["llf"])
    assert_close(np.sqrt(np.diag(np.linalg.inv(-fit.hessv))), r["observed_se"])


def test_interactions_with_the_interval_match_glm():
    r, formula = R["discrete"]["interaction"], "Surv(years, dead) ~ age:tcut(0, [0, 2, 8])"
    fit = fitted(formula)
    assert_close([fit.params, fit.bse], [r["coef"], r["se"]])
    assert_close(fitted(f"{formula} + cluster(year)").bse, r["cluster"])
    for terms in "age * tcut(0, [0, 2, 8])", "age + age:after(2)", "age + tt(age * (t > 2))":
        other = fitted(f"Surv(years, dead) ~ {terms}")
        assert_close(other.llf, fit.llf, rtol=1e-12)
        assert_close(other.predict({"age": 50}, "survival"), fit.predict({"age": 50}, "survival"))
    assert sf.anova(fitted("Surv(years, dead) ~ age"), fit)["df"].tolist() == [0, 1]


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_derivatives(link):
    formula = f"{MODEL} + offset(thick / 500) + strata(ulc)"
    model = sf.discrete_hazard(formula, melanoma(), breaks=BREAKS, link=link, weights="w")
    at = 0.9 * model.fit().params.to_numpy()
    assert_close(approx_fprime(at, model.loglike, centered=True), model.score(at), rtol=1e-5)
    assert_close(approx_fprime(at, model.score, centered=True), model.hessian(at), 1e-5, 1e-6)
    assert_close(model.score_obs(at).sum(axis=0), model.score(at))


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_it_approaches_cox_as_the_intervals_shrink(link):
    data = rising_hazard()
    cox = sf.coxph("Surv(time, event) ~ x", data).fit()
    assert_approach([fitted("Surv(time, event) ~ x", data, b, link=link) for b in SHRINKING], cox)


def test_one_group_is_the_actuarial_table_with_greenwoods_error():
    fit = sf.discrete_hazard(f"{TABLE} ~ 1", read_data("kidney_cancer"), link="cloglog").fit()
    last = fit.baseline_hazard().iloc[-1]
    assert last["hazard"] == 0
    assert_close(
        [last["survival"], (last["se"] / last["survival"]) ** 2], [0.442317, 0.018553], atol=5e-7
    )
    assert "Nobody has the event, so the hazard is 0, in interval[(4, 5]]" in repr(fit)


def test_a_life_table_gives_the_fit_of_its_patients():
    table = life_table()
    counts, people = fitted(f"{TABLE} ~ C(sex)", table, None), fitted("Surv(years, dead) ~ C(sex)")
    assert_same(counts, people)
    x = pd.get_dummies(table["start"]).assign(male=table["sex"] - 1).astype(float)
    outcomes = np.column_stack([table["died"], table["effective"] - table["died"]])
    glm = sm.GLM(outcomes, x, sm.families.Binomial()).fit()
    for fit in counts, people:
        tests = [fit.goodness_of_fit(method) for method in ("deviance", "pearson")]
        assert_close([test.statistic for test in tests], [glm.deviance, glm.pearson_chi2])
        assert tests[0].df == glm.df_resid
    assert_close(counts.residuals(), table["died"] - table["effective"] * glm.mu)


@pytest.mark.parametrize(
    "formula",
    [
        f"{TABLE} ~ C(sex) * C(start)",
        f"{TABLE} ~ strata(sex)",
        f"Surv(years, dead) ~ C(sex) * tcut(0, {BREAKS})",
    ],
)
def test_a_saturated_model_predicts_the_life_table(formula):
    table = life_table()
    fit = fitted(formula, table if "Grouped" in formula else None)
    curves = fit.survfit({"sex": [1, 2]}).summary_frame()
    assert_close(curves[["time", "survival", "se"]], table[["end", "survival", "se"]])
    hazard = fit.get_prediction({"sex": [1, 2]}, "hazard").summary_frame()
    assert_close(hazard[["predicted", "se"]], table[["q", "q_se"]])
    assert_close(
        fit.standardize(data={"sex": [1, 2]}).summary_frame(8)["survival"],
        table["survival"].iloc[[4, 9]].mean(),
    )


def test_intervals_with_no_events_no_survivors_or_nobody():
    data = {"time": [1, 1, 2, 3, 3, 3, 4, 4], "event": [1, 0, 0, 1, 1, 0, 1, 1], "x": [0, 1] * 4}
    fit = fitted("Surv(time, event) ~ x", data, range(7))
    assert fit.converged
    assert list(fit.params.index) == ["interval[(0, 1]]", "interval[(2, 3]]", "x"]
    assert_close(fit.baseline_hazard()["hazard"][[1, 3, 4]], [0, 1, np.nan])
    survival = fit.predict({"x": [0, None]}, "survival", [0.5, 1, 2.9, 4]).to_numpy()
    first = 1 - fit.baseline_hazard()["hazard"][0]
    assert_close(survival, [[1, first, first, 0], [np.nan] * 4])
    assert_close(fit.survfit({"x": [0]}).summary_frame()["survival"].iloc[-1], 0)


@pytest.mark.parametrize("withdrawals", ["half", "none"])
def test_rows_cut_or_repeated_give_one_fit(withdrawals):
    data, options = melanoma(), {"link": "cloglog", "withdrawals": withdrawals}
    whole = fitted(weights="w", **options)
    assert_same(fitted(data=data.loc[data.index.repeat(data["w"])], **options), whole)
    cut = fitted(
        "Surv(entry, years, dead) ~ C(sex) + age", cut_in_two(data), weights="w", **options
    )
    assert_same(cut, whole)


def test_entry_inside_intervals_leaves_the_hazard_nearly_unbiased():
    rng, n = np.random.default_rng(1), 100_000
    entry, x = rng.uniform(0, 2, n), rng.integers(0, 2, n)
    life = entry + rng.exponential(10, n) / 2**x
    data = {"entry": entry, "exit": np.minimum(life, 3), "event": life < 3, "x": x}
    fit = fitted("Surv(entry, exit, event) ~ x", data, range(4), link="cloglog")
    assert (np.abs(fit.params - np.log([0.1, 0.1, 0.1, 2])) < 3 * fit.bse).all()


def late_entrants(n=1500):
    """Entry at any age, and a skewed measurement that gives a few people a very high hazard."""
    rng = np.random.default_rng(1)
    entry, x = rng.uniform(0, 8, n), rng.lognormal(0, 0.8, n)
    life = entry + rng.exponential(40, n) / np.exp(0.5 * x)
    return {"entry": entry, "exit": np.minimum(life, 10), "event": life < 10, "x": x}


def test_late_entrants_who_die_at_once_do_not_unbound_the_likelihood():
    fit = fitted("Surv(entry, exit, event) ~ x", late_entrants(), range(11), link="cloglog")
    assert fit.converged
    assert abs(fit.params["x"] - 0.5) < 2 * fit.bse["x"]
    assert fit.model.loglike(fit.params * ([1] * 10 + [5])) < fit.llf


def test_fits_with_late_entry_are_compared_on_the_same_survivors():
    data = late_entrants(400)
    null, fit = (fitted(f"Surv(entry, exit, event) ~ {x}", data, range(11)) for x in "1x")
    assert_close(sf.anova(null, fit)["statistic"].iloc[1], fit.test_terms("lr")["statistic"])


def test_survival_starts_at_the_first_interval_with_anyone_at_risk():
    fit = fitted("Surv(1, years + 1, dead) ~ 1", breaks=[0, 1, 3, 20])
    expected = fit.survfit().summary_frame()[["survival", "se"]].to_numpy()
    assert_close(fit.baseline_hazard()[["survival", "se"]], [[np.nan] * 2, *expected])


def test_fitted_rows_have_one_linear_predictor_each():
    fit = fitted()
    pd.testing.assert_series_equal(fit.predict(), fit.predict(melanoma()))


def test_standardized_curves_are_means_with_delta_method_errors():
    fit, data = fitted(f"{MODEL} + strata(ulc)", link="cloglog"), melanoma()

    def mean(params):
        return fit.model.fit(params, maxiter=0).predict(data.assign(sex=2), "survival", 4).mean()

    slope = approx_fprime(fit.params.to_numpy(), mean, centered=True)
    table = fit.standardize({"sex": 2}, target="sample").summary_frame([0.5, 4])
    se = np.sqrt(slope @ fit.cov_params() @ slope)
    assert_close(table[["survival", "se"]], [[1, 0], [mean(fit.params), se]])


def test_a_weighted_life_table_is_tested_as_repeated_rows():
    table = life_table()
    weighted = fitted(f"{TABLE} ~ sex", table, None, weights="sex")
    twice = pd.concat([table.assign(copy=0), table.query("sex == 2").assign(copy=1)])
    repeated = fitted(f"{TABLE} ~ sex", twice, None)
    assert repr(weighted.goodness_of_fit()) == repr(repeated.goodness_of_fit())


def test_a_change_inside_an_interval_counts_from_the_next():
    data = melanoma().assign(wait=lambda d: d["id"] % 8 / 2)
    fit = fitted("Surv(years, dead) ~ after(wait)", data, range(9))
    assert_same(
        fit,
        fitted(
            "Surv(years, dead) ~ after(wait)", data.assign(wait=np.ceil(data["wait"])), range(9)
        ),
    )


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_a_level_with_no_events_is_named(link):
    with pytest.warns(
        sf.SurvformWarning, match=r"coefficient of I\(dc == 2\)\[T.True\] is infinite"
    ):
        assert not fitted("Surv(years, dead) ~ I(dc == 2)", link=link).converged


def test_lost_events_are_reported():
    with pytest.warns(
        sf.SurvformWarning, match="outside the breaks, 0 to 8, is left out, with 5 events"
    ):
        assert fitted().n_events == 66


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted(breaks=None), "needs breaks="),
        (lambda: fitted(breaks=[2, 1]), "increasing"),
        (lambda: fitted(breaks=[50, 60]), "outside the breaks"),
        (lambda: fitted(link="probit"), "cloglog"),
        (lambda: fitted("Surv(years, dead) ~ since(age)"), "since"),
        (lambda: fitted("Surv(years / 2, years, dead) ~ 1", withdrawals="full"), "begins inside"),
        (lambda: fitted(f"{TABLE} ~ 1", life_table(), [0, 4, 8]), "its own intervals"),
        (lambda: fitted(f"{TABLE} ~ after(2)", life_table(), None), r"x:C\(start\)"),
        (
            lambda: fitted(f"{TABLE} ~ 1", life_table().eval("end = end * sex"), None),
            "same intervals",
        ),
        (lambda: fitted(f"{TABLE} ~ sex", life_table(), None).standardize({"sex": 1}), "data="),
        (lambda: fitted().survfit({"sex": 1, "age": 1}, start_time=0.5), "must be one of"),
        (lambda: sf.anova(fitted("Surv(years, dead) ~ age", link="cloglog"), fitted()), "link"),
        (lambda: sf.anova(fitted(breaks=[0, 4, 8]), fitted()), "same rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call()


def test_arrays_refits_and_saving():
    data, fit = melanoma(), fitted()
    exog = np.column_stack([data["sex"] - 1, data["age"]])
    assert_same(sf.DiscreteHazard(data[["years", "dead"]], exog, breaks=BREAKS).fit(), fit)
    assert_close(sf.stepwise(fit).fit.llf, fit.llf)
    assert np.isfinite(fit.bootstrap(3, seed=1).std).all()
    assert_close(np.sqrt((fit.residuals("dfbeta") ** 2).sum()), fitted(robust=True).bse)
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    loaded = sf.DiscreteHazardResults.load(io.BytesIO(file.getvalue()))
    assert data["years"].to_numpy()[100].tobytes() not in file.getvalue()
    assert_close(loaded.predict(data[:3], "survival"), fit.predict(data[:3], "survival"))
    assert loaded.survfit(data[:2]).plot().lines[0].get_drawstyle() == "steps-post"
