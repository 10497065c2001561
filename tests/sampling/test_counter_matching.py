"""Counter-matched sets, and absolute risk after matching within calipers."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.contract.analyses import COHORT
from tests.reference import assert_close

DESIGN, WEIGHT = "Surv(entry, time, event) ~ site", "offset(log(sampling_weight))"


@pytest.mark.parametrize("caliper", [None, {"age": 3}])
@pytest.mark.parametrize("controls", [1, 3])
def test_each_set_has_its_share_of_each_level(controls, caliper):
    people = COHORT.head(120)
    sets = sf.sample_ncc(
        DESIGN, people, controls=controls, countermatch="g", caliper=caliper, seed=1
    )
    for _, members in sets.groupby("set"):
        case = members.iloc[0]
        at_risk = people[(people["entry"] < case["time"]) & (people["time"] >= case["time"])]
        pool = at_risk[at_risk["site"] == case["site"]]
        if caliper:
            pool = pool[(pool["age"] - case["age"]).abs() <= 3]
            assert case["cohort_at_risk"] == len(at_risk)
        assert members.index.is_unique
        assert members.index.isin(pool.index).all()
        sizes, levels = pool.groupby("g").size(), members.groupby("g")
        assert levels.size().to_dict() == sizes.clip(upper=controls).to_dict()
        assert_close(levels["sampling_weight"].sum(), sizes)


def test_matching_on_the_exposure_itself_loses_nothing():
    sets = sf.sample_ncc(DESIGN, COHORT, countermatch="k", seed=1)
    fit = sf.clogit(f"case ~ k + {WEIGHT} + strata(set)", sets, at_risk="at_risk").fit()
    cox = sf.coxph("Surv(entry, time, event) ~ k + strata(site)", COHORT, ties="breslow").fit()
    assert_close(fit.summary_frame(), cox.summary_frame())
    assert_close(fit.baseline_hazard(), cox.baseline_hazard())


def test_misuse_is_named():
    sets = sf.sample_ncc(DESIGN, COHORT, countermatch="k", seed=1)
    with pytest.warns(sf.SurvformWarning, match="counter-matched"):
        sf.clogit("case ~ k + strata(set)", sets)
    with pytest.raises(sf.SurvformError, match="counter-matched"):
        sf.ncc_weights(DESIGN, COHORT, sets)
    with pytest.raises(sf.SurvformError, match="2 to 20 levels"):
        sf.sample_ncc(DESIGN, COHORT, countermatch="x")


def test_a_caliper_that_excludes_nobody_gives_the_cohorts_baseline():
    design = "Surv(entry, time, event) ~ 1"
    sets = sf.sample_ncc(design, COHORT.head(120), controls="all", caliper={"age": 99})
    fit = sf.clogit("case ~ x + strata(set)", sets, at_risk="cohort_at_risk").fit()
    cox = sf.coxph("Surv(entry, time, event) ~ x", COHORT.head(120), ties="breslow").fit()
    assert_close(fit.baseline_hazard(), cox.baseline_hazard())


def cohort(rng, n=2000):
    """Age confounds a rare exposure, of which `proxy` is a noisy copy."""
    age = rng.uniform(-10, 10, n)
    x = rng.random(n) < 0.1 + age / 200
    life, limit = rng.exponential(20 / np.exp(0.7 * x + age / 20)), rng.uniform(1, 3, n)
    data = {"time": np.minimum(life, limit), "event": life <= limit, "x": x * 1, "age": age}
    return pd.DataFrame(data | {"proxy": x ^ (rng.random(n) < 0.1)})


@pytest.mark.slow
def test_counter_matching_covers_and_gains():
    rng, found = np.random.default_rng(1), []
    for _ in range(200):
        data, fits = cohort(rng), []
        for option, term in ((None, ""), ("proxy", f" + {WEIGHT}")):
            sets = sf.sample_ncc("Surv(time, event) ~ 1", data, countermatch=option, seed=rng)
            fits.append(sf.clogit(f"case ~ x + age + strata(set){term}", sets).fit())
        found.append([fits[1].params["x"], fits[1].bse["x"], fits[0].bse["x"]])
    estimate, se, simple = np.transpose(found)
    assert np.mean(np.abs(estimate - 0.7) < 1.96 * se) == pytest.approx(0.95, abs=0.04)
    assert np.mean(se**2) < 0.85 * np.mean(simple**2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few possible controls")
def test_absolute_risk_after_calipers_covers():
    rng, design, covered = np.random.default_rng(2), "Surv(time, event) ~ 1", []
    averaged = np.mean(np.exp(0.7 + np.linspace(-0.5, 0.5, 999))) / 20
    for _ in range(200):
        data = cohort(rng)
        sets = sf.sample_ncc(design, data, controls=3, caliper={"age": 1}, seed=rng)
        matched = sf.clogit("case ~ x + strata(set)", sets, at_risk="cohort_at_risk").fit()
        rows = sf.ncc_weights(design, data, sets, caliper={"age": 1})
        weighted = sf.coxph("Surv(time, event) ~ x + age", rows, weights="weight").fit()
        for fit, truth in ((matched, averaged), (weighted, np.exp(0.7 + 0.25) / 20)):
            low, high = fit.get_prediction({"x": 1, "age": 5}, "cumhaz", 1).conf_int()[0]
            covered.append(low < truth < high)
    assert np.reshape(covered, (-1, 2)).mean(axis=0) == pytest.approx([0.95, 0.95], abs=0.04)
