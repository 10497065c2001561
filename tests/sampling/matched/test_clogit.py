"""Conditional logistic regression: against R, enumeration, closed forms and the Cox model."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.stats import contingency

import survform as sf
from tests.reference import assert_close, read_data, stored
from tests.sampling.data import cohort

INFERT = read_data("infert")
MODEL = "case ~ spontaneous + induced + strata(stratum)"
COHORT = cohort(200, 4, tied=True, rate=0.04)
Y, NESTED = "Surv(entry, exit, event)", "case ~ x + proxy + strata(set)"
NEW = {"x": [0.5, -1], "proxy": [0, 1], "z": [1, 0]}


def pairs(both, case_only, control_only, neither):
    """Matched pairs, by who is exposed."""
    exposed = np.repeat(
        [[1, 1], [1, 0], [0, 1], [0, 0]], [both, case_only, control_only, neither], 0
    )
    rows = np.arange(exposed.size)
    return pd.DataFrame({"pair": rows // 2, "case": 1 - rows % 2, "x": exposed.ravel()})


@pytest.mark.parametrize("case", stored("sampling")["clogit"], ids=lambda case: case["formula"])
def test_against_r(case):
    fit = sf.clogit(case["formula"], read_data(case["data"]), ties=case["ties"]).fit()
    assert_close(fit.params, case["coef"])
    assert_close(fit.cov_params(), case["cov"])
    assert_close(
        [fit.llnull, fit.llf, fit.aic, fit.bic], [*case["loglik"], case["aic"], case["bic"]]
    )
    assert_close(fit.global_tests()["statistic"][1:], [case["score"], case["wald"]])


def test_influence_and_the_robust_variance_against_r():
    expected, fit = stored("sampling")["influence"], sf.clogit(MODEL, INFERT).fit()
    table = fit.influence()
    assert_close(fit.residuals(), expected["martingale"])
    assert_close(table[["dfbeta_spontaneous", "dfbeta_induced"]], expected["dfbeta"])
    assert_close(fit.residuals("dfbeta").groupby(INFERT["stratum"]).sum(), expected["dfbeta"])
    assert table[["stratum", "cases", "controls"]].iloc[73].tolist() == [74, 1, 1]
    for robust in (
        sf.clogit(MODEL, INFERT, robust=True),
        sf.clogit(f"{MODEL} + cluster(stratum)", INFERT),
    ):
        assert_close(robust.fit().cov_params(), expected["cov"])
    worst = table.loc[table["distance"].idxmax()]
    without = sf.clogit(MODEL, INFERT, subset=INFERT["stratum"] != worst["stratum"]).fit()
    assert_close(fit.params - without.params, worst.iloc[-2:], rtol=0.3)


def test_sets_of_any_composition_by_enumeration():
    rng = np.random.default_rng(1)
    sets = np.repeat(np.arange(40), rng.integers(1, 8, 40))
    data = pd.DataFrame(rng.normal(size=(len(sets), 3)), columns=["a", "b", "o"])
    data = data.assign(set=sets, case=rng.random(len(sets)) < 0.4).sample(frac=1, random_state=1)
    fit = sf.clogit("case ~ a + b + offset(o) + strata(set)", data).fit()
    loglike, information, chance = 0, 0, pd.Series(0.0, data.index)
    for _, one in data.groupby("set"):
        ways = [
            w for w in itertools.product([0, 1], repeat=len(one)) if sum(w) == one["case"].sum()
        ]
        eta, x = one[["a", "b"]] @ fit.params + one["o"], one[["a", "b"]].to_numpy()
        loglike += eta @ one["case"] - special.logsumexp(ways @ eta.to_numpy())
        p = special.softmax(ways @ eta.to_numpy())
        information += np.cov((ways @ x).T, aweights=p, ddof=0)
        chance[one.index] = p @ ways
    assert_close(fit.llf, loglike, 1e-10)
    assert_close(fit.cov_params(), np.linalg.inv(information))
    assert_close(fit.residuals(), data["case"] - chance)
    assert_close(fit.residuals() @ data[["a", "b"]], [0, 0], atol=1e-8)
    share = data.groupby("set")["case"].mean()
    expected = [share.between(0, 1, "neither").sum(), 0, (share == 0).sum(), (share == 1).sum()]
    assert fit.set_counts.tolist() == expected


def test_a_set_of_2000_is_fishers_conditional_odds_ratio():
    table = pd.DataFrame(
        {"case": [1, 1, 0, 0], "x": [1, 0, 1, 0], "n": [450, 250, 300, 1000], "s": 1}
    )
    ratio = contingency.odds_ratio(table["n"].to_numpy().reshape(2, 2)).statistic
    variance = stats.nchypergeom_fisher(2000, 750, 700, ratio).var()
    rows = table.loc[table.index.repeat(table["n"])]
    for data, weights in (rows, None), (table, "n"):
        fit = sf.clogit("case ~ x + strata(s)", data, weights=weights).fit()
        assert_close([np.exp(fit.params["x"]), fit.bse["x"]], [ratio, variance**-0.5])


def test_pairs_give_mcnemars_test():
    data = pairs(10, 25, 9, 6)
    fit = sf.clogit("case ~ x + strata(pair)", data).fit()
    assert fit.set_counts.to_dict() == {
        "informative": 34,
        "concordant": 16,
        "no_case": 0,
        "no_control": 0,
    }
    assert "Uninformative sets: 16" in " ".join(str(fit.summary()).split())
    # Holt and Prentice: in survival pairs, the first to die is the case.
    times = data.assign(time=data["pair"] + 2 - data["case"], dead=data["case"] | data["pair"] % 2)
    for found in fit, sf.coxph("Surv(time, dead) ~ x + strata(pair)", times).fit():
        assert_close([found.params["x"], found.bse["x"]], [np.log(25 / 9), np.sqrt(1 / 25 + 1 / 9)])
        assert_close(found.global_tests().loc["score", "statistic"], (25 - 9) ** 2 / (25 + 9))
    limits = fit.conf_int(method="profile").loc["x"]
    fall = fit.llf - (
        25 * special.log_expit(limits) + 9 * special.log_expit(-limits) - 16 * np.log(2)
    )
    assert_close(2 * fall, [stats.chi2.isf(0.05, 1)] * 2)
    assert fit.plot().get_xlabel() == "Odds ratio"


def test_a_table_of_pairs_needs_breslows_rule():
    table = pairs(1, 1, 1, 1).assign(n=np.repeat([10, 25, 9, 6], 2))
    fit = sf.clogit("case ~ x + strata(pair)", table, weights="n", ties="breslow").fit()
    assert_close([fit.params["x"], fit.bse["x"]], [np.log(25 / 9), np.sqrt(1 / 25 + 1 / 9)])
    with pytest.warns(sf.SurvformWarning, match='ties="breslow"'):
        sf.clogit("case ~ x + strata(pair)", table, weights="n")
    with pytest.raises(sf.SurvformError, match="draws whole sets"):
        fit.bootstrap()


def test_firth_adds_a_half_to_each_kind_of_discordant_pair():
    data = pairs(3, 7, 0, 2)
    with pytest.warns(sf.SurvformWarning, match="infinite.*firth=True"):
        sf.clogit("case ~ x + strata(pair)", data).fit()
    fit = sf.clogit("case ~ x + strata(pair)", data, firth=True).fit()
    assert_close(fit.ratios("profile")["ratio"], 7.5 / 0.5)
    assert isinstance(fit, sf.ConditionalLogitResults) and "Firth" in str(fit.summary())


def test_the_bootstrap_draws_whole_sets():
    data = pairs(0, 30, 20, 0)
    replicates = sf.clogit("case ~ x + strata(pair)", data).fit().bootstrap(10, seed=1).results
    drawn = np.random.default_rng(1).integers(50, size=(10, 50))
    assert_close(replicates, special.logit((drawn < 30).mean(axis=1)))


def test_arrays_comparisons_and_terms_that_matching_removes():
    fit = sf.clogit(MODEL, INFERT).fit()
    model = sf.ConditionalLogit(INFERT["case"], INFERT[fit.params.index], strata=INFERT["stratum"])
    assert_close(model.fit().bse, fit.bse)
    assert_close(model.endog, INFERT["case"])
    with pytest.warns(sf.SurvformWarning, match="Left out.*age"):
        assert_close(sf.clogit(f"{MODEL} + age", INFERT).fit().params, fit.params)
    smaller = sf.clogit("case ~ spontaneous + strata(stratum)", INFERT).fit()
    assert_close(
        sf.anova(smaller, fit)["statistic"].iloc[1], fit.test_terms("lr")["statistic"].iloc[1]
    )
    assert_close(
        sf.stepwise(sf.clogit(f"{MODEL} + induced:age", INFERT), criterion="lr").fit.llf, fit.llf
    )
    assert_close(fit.predict({"spontaneous": 1, "induced": 2}), fit.params @ [1, 2])


@pytest.mark.parametrize("matched, shift", [(False, 0), (True, 0), (True, 1e5)])
def test_every_control_gives_the_cox_model(matched, shift):
    data, new = COHORT.assign(x=COHORT["x"] + shift), NEW | {"x": np.add(NEW["x"], shift)}
    sets = sf.sample_ncc(f"{Y} ~ {'z' if matched else 1}", data, controls="all")
    fit = sf.clogit(NESTED, sets, at_risk="at_risk", end=10).fit()
    cox = sf.coxph(f"{Y} ~ x + proxy{' + strata(z)' * matched}", data, ties="breslow").fit()
    assert_close(fit.summary_frame(), cox.summary_frame())
    assert_close(fit.llf, cox.llf)
    for use in (
        lambda f: f.baseline_hazard(),
        lambda f: f.get_prediction(new, "survival", times=[0.5, 4, 10, 11]).summary_frame(),
        lambda f: f.survfit(new, start_time=2).compare_rmst(9),
        lambda f: f.standardize({"proxy": [0, 1]}, data=data).compare_survival(5),
    ):
        assert_close(use(fit), use(cox))


def test_the_baseline_is_langholz_and_borgans():
    sets = sf.sample_ncc(f"{Y} ~ z", COHORT, controls=2, seed=1)
    fit = sf.clogit(NESTED, sets, at_risk="at_risk").fit()
    risk = np.exp(sets[["x", "proxy"]] @ fit.params) * sets["at_risk"] / 3
    steps = 1 / risk.groupby([sets["z"], sets["time"], sets["set"]]).sum()
    expected = steps.groupby(["z", "time"]).sum().groupby("z").cumsum().reset_index()
    assert_close(fit.baseline_hazard()[["z", "time", "cumhaz"]], expected)
    with pytest.warns(sf.SurvformWarning, match="past the last case, at time 10, .*end="):
        assert fit.predict(NEW, "survival", 10.5).isna().all()
    arrays = {"at_risk": sets["at_risk"], "time": sets["time"], "pool": sets["z"]}
    model = sf.ConditionalLogit(sets["case"], sets[["x", "proxy"]], strata=sets["set"], **arrays)
    assert_close(model.fit().baseline_hazard(), fit.baseline_hazard())


def test_the_sets_say_what_they_were_matched_on():
    def risks(sets, new, **options):
        fit = sf.clogit(NESTED, sets, at_risk="at_risk", **options).fit()
        return fit.get_prediction(new, "cumhaz", 5).summary_frame()

    data = COHORT.assign(**{"age group": np.where(COHORT["age"] > 49, "old, a=b", "young")})
    new = NEW | {"age group": "young"}
    sets = sf.sample_ncc(f"{Y} ~ C(z) + strata(`age group`)", data, controls=2, seed=1)
    expected = risks(sets, new, pool=["z", "age group"])
    from_file = pd.read_csv(io.StringIO(sets.sample(frac=1, random_state=0).to_csv()))
    assert_close(risks(from_file, new | {"pool": [0, 1]}), expected)

    sets = sf.sample_ncc(f"{Y} ~ z + I(age <= 49)", data, controls=2, seed=1)
    labels = [f"z={z}, I(age <= 49)=True" for z in NEW["z"]]
    assert_close(risks(sets, NEW | {"pool": labels}), risks(sets, new, pool=["z", "age group"]))
    with pytest.raises(sf.SurvformError, match="a column pool, such as 'z=0, I"):
        risks(sets, new)


@pytest.mark.parametrize("matching", ["1", "z"])
@pytest.mark.filterwarnings("ignore:The sample has its own column")
def test_columns_of_the_cohort_are_not_taken_for_those_of_the_sets(matching):
    clashing = COHORT.rename(columns={"exit": "time", "event": "case", "id": "set", "age": "pool"})
    baselines = []
    for response, data in (Y, COHORT), ("Surv(entry, time, case)", clashing):
        sets = sf.sample_ncc(f"{response} ~ {matching}", data, controls=2, seed=1)
        baselines.append(sf.clogit(NESTED, sets, at_risk="at_risk").fit().baseline_hazard())
    pd.testing.assert_frame_equal(*baselines)


def test_counter_matching():
    """A row that is drawn from like people, and weighted by their number, stands for them exactly."""
    everyone = sf.sample_ncc(f"{Y} ~ 1", COHORT, controls="all")
    sets = everyone.assign(w=everyone.groupby(["set", "proxy"])["x"].transform("size"))
    sets = sets.drop_duplicates(["set", "proxy"])
    fit = sf.clogit("case ~ proxy + offset(log(w)) + strata(set)", sets, at_risk="at_risk").fit()
    cox = sf.coxph(f"{Y} ~ proxy", COHORT, ties="breslow").fit()
    assert_close(fit.summary_frame(), cox.summary_frame())
    assert_close(*(f.get_prediction({"proxy": 1}, "cumhaz", 5).summary_frame() for f in (fit, cox)))


@pytest.mark.parametrize("options", [{}, {"at_risk": "at_risk", "pool": "z", "firth": True}])
def test_a_saved_fit_holds_no_rows(options):
    sets = sf.sample_ncc(f"{Y} ~ z", COHORT, controls=2, seed=1)
    sets["set"] = "patient " + sets["set"].astype(str)
    fit, file = sf.clogit(NESTED, sets, **options).fit(), io.BytesIO()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).influence(), fit.influence())
    fit.save(file, remove_data=True)
    assert sets["x"].to_numpy()[:1].tobytes() not in file.getvalue()
    assert b"patient" not in file.getvalue()
    bare = sf.ConditionalLogitResults.load(io.BytesIO(file.getvalue()))
    assert str(bare.summary()) == str(fit.summary())
    if options:
        assert_close(*(f.survfit(NEW).summary_frame() for f in (bare, fit)))


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("case ~ induced", {}, "needs the matched sets"),
        ("induced ~ age + strata(stratum)", {}, "must be 0/1.*induced == 2"),
        ("Surv(age, case) ~ induced + strata(stratum)", {}, "does not take Surv"),
        ("case ~ induced + strata(case)", {}, "both a case and a control"),
        (f"{MODEL} + cluster(induced)", {}, "keep each set whole"),
        (f"{MODEL} + after(age)", {}, "after"),
        (MODEL, {"ties": "exact"}, "discrete"),
        (MODEL, {"at_risk": "age"}, "needs time="),
        (MODEL, {"time": "age"}, "with at_risk="),
        (MODEL, {"pool": "age"}, "with at_risk="),
        (MODEL, {"at_risk": "parity", "time": "age"}, "less than the number in the set"),
        (MODEL, {"at_risk": "age", "time": "induced"}, "differs within a set"),
        (MODEL, {"at_risk": "age", "time": "age", "end": 30}, "last case"),
        (MODEL, {"at_risk": "age", "time": "age", "weights": "induced + 1"}, "weights="),
    ],
)
@pytest.mark.filterwarnings("ignore:The term .* is made of the response")
def test_refusals(formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.clogit(formula, INFERT, **options)


@pytest.mark.parametrize(
    "sampling, formula, options, message",
    [
        ({}, NESTED, {"at_risk": None}, "only ratios"),
        ({}, NESTED, {"subset": "x < 1"}, "lost theirs"),
        ({}, NESTED, {"pool": "time"}, "leaves out something"),
        ({}, NESTED, {"pool": []}, "leaves out something"),
        ({"caliper": {"age": 5}}, NESTED, {}, "calipers"),
        ({}, f"{NESTED} + offset(age / 50)", {}, "sampling weights"),
        ({"caliper": {"age": 5}}, NESTED, {"pool": "z"}, "calipers"),
    ],
)
def test_absolute_risk_that_would_be_wrong_is_refused(sampling, formula, options, message):
    sets = sf.sample_ncc(f"{Y} ~ z", COHORT, seed=1, **sampling)
    fit = sf.clogit(formula, sets, **{"at_risk": "at_risk"} | options).fit()
    for use in fit.baseline_hazard, fit.standardize, lambda: fit.predict(NEW, "survival", 5):
        with pytest.raises(sf.SurvformError, match=message):
            use()


def test_absolute_risk_needs_single_cases_and_a_population():
    with pytest.raises(sf.SurvformError, match="several"):
        sf.clogit(
            "case ~ induced + strata(age)", INFERT, at_risk="10 * age", time="age"
        ).fit().survfit(INFERT)
    with pytest.raises(sf.SurvformError, match="needs data="):
        sf.clogit(MODEL, INFERT, at_risk="age", time="age").fit().standardize()
