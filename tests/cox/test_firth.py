import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from tests.cox.ties.tied_data import FULL, RULES, R, by_definition, cohort, monthly_lung
from tests.reference import assert_close

CUT = stats.chi2.ppf(0.95, 1)
every_rule = pytest.mark.parametrize("ties", RULES)


def separated(n=24):
    return cohort(7, n).assign(event=lambda d: d.event & (d.z == 0))


def peak(function, near=0.0):
    found = optimize.minimize_scalar(lambda b: -function(b), (near - 0.1, near + 0.1), tol=1e-6)
    return -found.fun


def penalized(data, ties, formula=FULL):
    """From the plain model, whose likelihood and information are checked elsewhere."""
    plain = sf.coxph(formula, data, ties=ties)

    def objective(beta):
        value = plain.evaluate(np.asarray(beta, dtype=float))
        return value.loglike + np.linalg.slogdet(value.information)[1] / 2

    return objective


@pytest.mark.filterwarnings("ignore:The term .* is made of the response")
def test_closed_forms():
    # Matched pairs, 7 discordant one way and none the other: Firth adds a half to each count.
    pairs = pd.DataFrame({"pair": np.arange(14) // 2, "time": 1, "x": [1, 0] * 7})
    fit = sf.coxph("Surv(time, x) ~ x + strata(pair)", pairs, firth=True).fit()
    assert_close(fit.params, np.log(7.5 / 0.5), 1e-8)
    assert_close(fit.bse, (7 * 15 / 16 / 16) ** -0.5, 1e-8)
    # With one pair the penalty is as curved as the likelihood, and scoring alone would oscillate.
    fit = sf.coxph("Surv(time, x) ~ x", pairs[:2], firth=True).fit()
    assert fit.converged
    assert_close(fit.params, np.log(3), 1e-8)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(RULES), st.sampled_from(["", " + tt(x * t)"]))
def test_the_score_equals_finite_differences(seed, ties, more):
    model = sf.coxph(FULL + more, cohort(seed), weights="w", ties=ties, firth=True)
    beta = np.array([0.4, -0.7, 0.1])[: 2 + bool(more)]
    assert_close(model.score(beta), approx_fprime(beta, model.loglike, centered=True), atol=1e-7)


@every_rule
def test_the_estimate_equals_brute_force(ties):
    data = separated()
    x, shift = data[["x", "z"]].to_numpy(), data["shift"].to_numpy()

    def plain(beta):
        return by_definition(data, lambda t: x @ beta + shift, ties)

    def brute(beta, h=2e-3):
        steps = h * np.eye(2)
        hessian = [
            [plain(beta + a + b) - plain(beta + a - b) - plain(beta - a + b) + plain(beta - a - b) for a in steps]
            for b in steps
        ]  # fmt: skip
        return plain(beta) + np.log(np.linalg.det(np.array(hessian) / (4 * h * h))) / 2

    fit = sf.coxph(FULL, data, ties=ties, firth=True).fit()
    assert fit.converged
    assert_close(fit.llf, brute(fit.params.to_numpy()))
    objective = penalized(data, ties)
    near = fit.params.round(1)
    found = optimize.minimize(lambda b: -objective(b), near, method="Nelder-Mead", tol=1e-7)
    assert_close(fit.params, found.x, atol=1e-6)
    information = sf.coxph(FULL, data, ties=ties).information(fit.params)
    assert_close(fit.cov_params(), np.linalg.inv(information))


@pytest.mark.parametrize("ties", ["discrete", "marginal"])
def test_penalized_limits_under_the_exact_rules_equal_brute_force(ties):
    fit = sf.coxph("Surv(entry, exit, event) ~ z", separated(), ties=ties, firth=True).fit()
    objective = penalized(separated(), ties, fit.model.formula)
    lower, upper = fit.conf_int(method="profile").loc["z"]
    falls = [2 * (fit.llf - objective([z])) for z in (lower, upper, 0)]
    assert_close(falls, [CUT, CUT, fit.test_terms("lr").loc["z", "statistic"]])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_penalized_tests_and_limits_equal_brute_force(ties):
    fit = sf.coxph(FULL, separated(), ties=ties, firth=True).fit()
    objective = penalized(separated(), ties)

    def fall(z):
        return 2 * (fit.llf - peak(lambda x: objective([x, z])))

    row = fit.ratios("profile").loc["z"]
    assert_close([fall(np.log(row["lower"])), fall(np.log(row["upper"]))], [CUT, CUT])
    assert row["lower"] < row["ratio"] < row["upper"]
    assert_close(row["pvalue"], stats.chi2.sf(fall(0), 1))
    assert_close(fit.test_terms("lr").loc["z", "statistic"], fall(0))
    assert_close(fit.global_tests().loc["lr", "statistic"], 2 * (fit.llf - objective([0, 0])))
    smaller = sf.coxph(FULL.replace("+ z", ""), separated(), ties=ties, firth=True).fit()
    assert_close(sf.anova(smaller, fit)["statistic"].iloc[1], fall(0))


def test_tiny_samples_always_converge():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        n = rng.integers(5, 12)
        x = rng.normal(size=(n, 3)) ** 3
        endog = np.column_stack([np.argsort(np.argsort(x[:, 0])) + 1, np.arange(n) % 3 != 1])
        if endog[endog[:, 0] == 1, 1]:
            fit = sf.CoxPH(endog, x, firth=True).fit()
            assert fit.converged
            score = fit.model.score(fit.params)
            assert score @ fit.cov_params() @ score < 1e-9


def test_the_separation_warning_offers_firth_where_it_would_work():
    with pytest.warns(sf.SurvformWarning, match="coefficient of z is infinite.*use firth=True"):
        sf.coxph(FULL, separated()).fit()
    with pytest.warns(sf.SurvformWarning, match="z is infinite") as caught:
        sf.coxph(FULL, separated(), robust=True).fit()
    assert "firth" not in str(caught[0].message)


def test_units_weights_and_saving():
    data = separated(40)
    fit = sf.coxph(FULL, data, weights="w", ties="breslow", firth=True).fit()
    other = data.loc[data.index.repeat(data.w)].assign(x=lambda d: 1e8 * (d.x + 20000))
    other = sf.coxph(FULL, other, ties="breslow", firth=True).fit()
    assert_close(other.test_terms("lr"), fit.test_terms("lr"))
    text = fit.summary().as_text()
    assert "Firth" in text and "Penalized likelihood ratio" in text and "AIC" not in text
    fit.remove_data()
    assert pickle.loads(pickle.dumps(fit)).summary().as_text() == text
    assert sf.coxph("Surv(exit, event) ~ 1", data, firth=True).fit().converged


def test_refusals():
    data = separated().assign(part=lambda d: d.w / 2)
    for formula, options in [
        (f"{FULL} + cluster(id)", {}),
        (FULL, {"robust": True}),
        (FULL, {"weights": "part"}),
    ]:
        with pytest.raises(sf.SurvformError, match="firth=True cannot have a robust"):
            sf.coxph(formula, data, firth=True, **options)
    fit = sf.coxph(FULL, data, firth=True).fit()
    for refused in (lambda: fit.aic, lambda: fit.bic, lambda: sf.stepwise(fit)):
        with pytest.raises(sf.SurvformError, match="IC is not available with firth=True"):
            refused()
    smaller = FULL.replace("x + z", "I(2 * x)")
    with pytest.raises(sf.SurvformError, match="differ in their firth"):
        sf.anova(sf.coxph(smaller, data).fit(), fit)
    with pytest.raises(sf.SurvformError, match="some terms left out"):
        sf.anova(sf.coxph(smaller, data, firth=True).fit(), fit)
    with pytest.raises(sf.SurvformError, match="firth='yes'"):
        sf.coxph(FULL, data, firth="yes")


@pytest.mark.parametrize(("ties", "name"), [("efron", "efron"), ("discrete", "exact")])
def test_plain_profile_limits_equal_r(ties, name):
    fit = sf.coxph("Surv(month, dead) ~ age + sex", monthly_lung(), ties=ties).fit()
    assert_close(fit.conf_int(method="profile").loc["sex"], R["profile"][name])


@pytest.mark.parametrize("ties", ["efron", "marginal"])
def test_plain_profile_limits_with_tt_and_under_separation(ties):
    model = sf.coxph(FULL.replace("~ x", "~ tt(x * t)"), separated(), ties=ties)
    with pytest.warns(sf.SurvformWarning, match="infinite"):
        fit = model.fit()
    lower, upper = fit.conf_int(method="profile").loc["z"]
    assert lower == -np.inf
    assert_close(2 * (fit.llf - peak(lambda x: model.loglike([x, upper]))), CUT)


def test_stepwise_with_discrete_ties_equals_r():
    terms = "age + sex * ph.ecog + ph.karno + wt.loss + meal.cal"
    chosen = sf.stepwise(sf.coxph(f"Surv(month, dead) ~ {terms}", monthly_lung(), ties="discrete"))
    assert chosen.terms == R["step"]["terms"]
    assert_close(chosen.steps["aic"], R["step"]["aic"])


def test_stepwise_keeps_the_penalty_and_the_changing_terms():
    chosen = sf.stepwise(sf.coxph(FULL, separated(60), firth=True), criterion="lr")
    assert chosen.terms == ["z"] and chosen.fit.model.firth and chosen.fit.converged
    formula = "Surv(month, dead) ~ sex + ph.karno + ph.karno:tt(log(t)) + sex:since(begin)"
    full = sf.coxph(formula, monthly_lung()).fit()
    steps = sf.stepwise(full, criterion="lr", direction="backward").steps
    tests = full.test_terms("lr").iloc[2:]
    assert steps["term"][1] == tests["pvalue"].idxmax()
    assert_close(steps["pvalue"][1], tests["pvalue"].max())


@pytest.mark.parametrize(
    ("more", "options"),
    [("", {"ties": "discrete"}), ("", {"ties": "marginal"}), ("", {"firth": True}), (" + tt(x * t) + after(2 + z) + since(w)", {})],
)  # fmt: skip
def test_a_bootstrap_replicate_is_the_fit_to_the_drawn_rows(more, options):
    data = cohort(9, 120)
    replicates = sf.coxph(FULL + more, data, **options).fit().bootstrap(2, seed=3).results
    drawn = data.iloc[np.random.default_rng(3).integers(120, size=120)]
    assert_close(replicates.iloc[0], sf.coxph(FULL + more, drawn, **options).fit().params)
