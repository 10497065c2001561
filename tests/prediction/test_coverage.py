"""95% confidence intervals of absolute risk, in studies that are drawn anew, covariates and all."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf

pytestmark = pytest.mark.slow
STUDIES = 1000
SURV = "Surv(t, e) ~ x + z"
HIGH = {"x": 1.0, "z": 1}


def cohort(rng, n, frailty=1.0, rate=0.5, rounded=True):
    """The hazard is rate x exp(x - z / 2), and z is more common where x is high."""
    x = rng.normal(size=n)
    z = (x + rng.logistic(size=n) > 0).astype(int)
    life = rng.exponential(1 / (rate * frailty * np.exp(x - z / 2)))
    # Few times make a Cox fit's curves quick, but would bias a parametric one.
    life, limit = np.ceil(life * 40) / 40 if rounded else life, rng.integers(20, 80, n) / 40
    return pd.DataFrame({"t": np.minimum(life, limit), "e": life <= limit, "x": x, "z": z})


def survival(x, z, rate=0.5):
    """At time 1."""
    return np.exp(-rate * np.exp(x - z / 2))


def adjusted(rate=0.5):
    """The population's survival under z = 0 and 1, and their risk difference."""
    means = [stats.norm.expect(lambda x, z=z: survival(x, z, rate), lb=-9, ub=9) for z in (0, 1)]
    return [*means, means[0] - means[1]]


def intervals(curves):
    return pd.concat([curves.summary_frame(1), curves.compare_risk(1)])


def assert_covers(study, truth):
    rng = np.random.default_rng(1)
    limits = np.array([study(rng)[["lower", "upper"]] for _ in range(STUDIES)])
    coverage = ((limits[..., 0] <= truth) & (truth <= limits[..., 1])).mean(axis=0)
    print(coverage)
    assert ((coverage >= 0.93) & (coverage <= 0.97)).all()


def test_a_curve_under_clusters():
    def study(rng):
        # A Gaussian copula makes a family's lives alike, and leaves each one's hazard as it is.
        family, x = np.arange(600) // 4, rng.normal(size=600)
        shared = 0.8 * rng.normal(size=150)[family] + 0.6 * rng.normal(size=600)
        life, limit = -stats.norm.logsf(shared) / (0.5 * np.exp(x)), rng.uniform(0.5, 1.5, 600)
        data = {"t": np.minimum(life, limit), "e": life < limit, "x": x, "family": family}
        fit = sf.coxph("Surv(t, e) ~ x + cluster(family)", data).fit()
        return fit.get_prediction({"x": [0, 1]}, "survival", 1).summary_frame()

    assert_covers(study, survival(np.array([0, 1]), 0))


def test_a_curve_and_a_mean_under_sampling_weights():
    def study(rng):
        data = cohort(rng, 3000)
        data["w"] = np.where(data["x"] > 0.5, 2.5, 10) * np.where(data["e"], 1, 0.5)
        data = data[rng.random(3000) < 1 / data["w"]]
        fit = sf.coxph(SURV, data, weights="w").fit()
        own = fit.get_prediction(HIGH, "survival", 1).summary_frame()
        return pd.concat([own, intervals(fit.standardize({"z": [0, 1]}))])

    assert_covers(study, [survival(**HIGH), *adjusted()])


def test_a_high_risk_after_ncc_weights():
    def study(rng):
        data = cohort(rng, 2500, rate=0.04)
        sets = sf.sample_ncc("Surv(t, e) ~ 1", data, controls=2, seed=rng)
        kept = sf.ncc_weights("Surv(t, e) ~ 1", data, sets)
        fit = sf.coxph(SURV, kept, weights="weight").fit()
        return fit.get_prediction({"x": 2, "z": 0}, "survival", 1).summary_frame()

    assert_covers(study, survival(2, 0, 0.04))


@pytest.mark.parametrize("model", [sf.coxph, sf.survreg])
def test_the_populations_risks_and_their_difference(model):
    def study(rng):
        data = cohort(rng, 300, rounded=model is sf.coxph)
        return intervals(model(SURV, data).fit().standardize({"z": [0, 1]}))

    assert_covers(study, adjusted())


def test_a_case_cohort_studys_population():
    def study(rng):
        data = cohort(rng, 3000, rate=0.05).assign(drawn=rng.permutation(3000) < 500)
        fit = sf.cch(SURV, data, subcohort="drawn", cohort_size=3000, method="lin-ying").fit()
        return intervals(fit.standardize({"z": [0, 1]}))

    assert_covers(study, adjusted(0.05))


def test_an_incidence_from_fine_and_grays_model():
    def study(rng):
        x, u = rng.normal(size=400), rng.random(400)
        # The incidence is 1 - (1 - 0.4 (1 - exp(-t)))^exp(x / 2), as in their simulation.
        reached = -np.expm1(np.log1p(-u) / np.exp(x / 2)) / 0.4
        first = reached < 1
        life = np.where(first, -np.log1p(-reached * first), rng.exponential(size=400))
        limit = rng.uniform(0, 4, 400)
        data = {"t": np.minimum(life, limit), "s": (life < limit) * (2 - first), "x": x}
        fit = sf.finegray("Surv(t, s, censored=0) ~ x", data, cause=1).fit()
        return fit.get_prediction({"x": [0, 1]}, "incidence", 1).summary_frame()

    assert_covers(study, 1 - (1 - 0.4 * (1 - np.exp(-1))) ** np.exp([0, 0.5]))


def test_a_curve_for_a_frailty_of_1():
    def study(rng):
        family = np.arange(400) // 5
        data = cohort(rng, 400, rng.gamma(2, 0.5, 80)[family]).assign(family=family)
        fit = sf.coxph(SURV + " + frailty(family)", data).fit()
        return fit.get_prediction({"x": 0, "z": 0}, "survival", 1).summary_frame()

    assert_covers(study, survival(0, 0))
