"""Every regression has every effect measure, or refuses it by name."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import survform as sf
from tests.contract.analyses import COHORT, MODELS, PENALIZED, VARIANTS, quietly
from tests.reference import assert_close

EVERY = MODELS | VARIANTS
DATA = COHORT.assign(dose=np.ceil(COHORT.x.clip(-2.5, 2.5) * 1.5) + 4)
RATIOS = ["ratio", "lower", "upper"]
models = pytest.mark.parametrize("name", [name for name in EVERY if name != "marginal"])


def fit_of(name, terms, data=DATA):
    options = {"scale": "cloglog"} if name == "gsk" else {}
    with quietly():
        return EVERY[name].call(data, terms, **options).fit()


@cache
def joint(name):
    return fit_of(name, "site * k")


@models
def test_dose_response(name):
    fit = fit_of(name, "rcs(dose, [2, 4, 6])")
    curve = fit.dose_response("dose", ref=4, at=[2, 4, 7])
    linear = fit.predict({"dose": [2, 4, 7], "k": 0, "age": 50, "family": 0}).to_numpy()
    assert_close(np.log(curve.table["ratio"]), linear - linear[1])
    assert curve.table.iloc[1].tolist() == [4, 1, 1, 1]
    bend = fit.params.index.get_loc("rcs(dose, [2, 4, 6])[1]")
    assert_close(curve.tests().loc["nonlinear", "pvalue"], fit.pvalues.iloc[bend])
    assert_close(pickle.loads(pickle.dumps(curve)).table, curve.table)
    assert len(fit.dose_response("dose").table) >= 100


@pytest.mark.parametrize("name", MODELS)
def test_interaction_and_evalues(name):
    fit = joint(name)
    found, ratio = fit.interaction("site", "k"), fit.ratios()["ratio"]
    assert_close(found.measures.loc["multiplicative"], fit.ratios().loc["site:k", RATIOS])
    assert_close(
        found.measures.loc["reri", "estimate"], ratio.prod() - ratio["site"] - ratio["k"] + 1
    )
    evalue = fit.evalues(rare=True)["evalue"]
    assert_close(evalue**2 / (2 * evalue - 1), np.maximum(ratio, 1 / ratio))


@pytest.mark.parametrize("name", MODELS)
def test_attributable_fraction(name):
    fit = joint(name)
    if name in ("clogit", "gsk"):
        with pytest.raises(sf.SurvformError, match=r"attributable_fraction\(\)|baseline|at_risk"):
            fit.attributable_fraction({"k": 0}, 4)
        return
    table = fit.attributable_fraction({"k": 0}, 4)
    risks = [1 - fit.standardize(at).summary_frame(4)["survival"].item() for at in ({"k": 0}, None)]
    assert_close(table["fraction"], 1 - risks[0] / risks[1])
    assert table["lower"].item() < table["fraction"].item() < table["upper"].item()


@pytest.mark.parametrize("name", MODELS)
def test_bootstrap_of_a_statistic(name):
    def reri(fit):
        return fit.interaction({"site": [0, 1]}, {"k": [0, 1]}).measures["estimate"]

    if name == "cch":
        with pytest.raises(sf.SurvformError, match=r"bootstrap\(\) is not available"):
            joint(name).bootstrap(2, statistic=reri)
        return
    own, params = (joint(name).bootstrap(2, statistic=s, seed=1).results for s in (reri, None))
    assert_close(own["multiplicative"], np.exp(params["site:k"]))


@models
def test_pooling(name):
    """The knots differ between imputations, and the pooled curve is that of the first one's."""
    holes = DATA.assign(x=DATA.x.where(DATA.age % 4 > 0), k=DATA.k.where(DATA.age % 7 > 0))
    terms = "k" if name == "gsk" else "rcs(x, 3) + k"
    frames = sf.impute(
        f"{EVERY[name].response} ~ x + k{EVERY[name].extra}", holes, 2, seed=1, maxiter=1
    )
    if name in PENALIZED:
        with pytest.raises(sf.SurvformError, match="cannot combine penalized"):
            sf.pool(fit_of(name, terms, frame) for frame in frames)
        return
    pooled = sf.pool(fit_of(name, terms, frame) for frame in frames)
    for state in pooled.model.design.memory.states.values():
        terms = terms.replace("3", str(state["knots"].tolist()))
    fits = [fit_of(name, terms, frame) for frame in frames]
    b, se = (np.array([getattr(fit, part) for fit in fits]) for part in ("params", "bse"))
    assert_close(pooled.params, b.mean(axis=0), 1e-5)
    assert_close(pooled.bse**2, (se**2).mean(axis=0) + 1.5 * b.var(axis=0, ddof=1), 1e-5)
    assert repr(pickle.loads(pickle.dumps(pooled))) == repr(pooled)
    if name == "ancillary":  # k changes the shape, and so has no ratio
        return
    assert_close(pooled.contrast({"k": 1}, {"k": 0}), pooled.ratios().loc["k"])
    assert_close(pooled.dose_response("k", 0, [1]).table[RATIOS], pooled.ratios().loc["k", RATIOS])
    assert_close(pooled.test_terms().loc["k", "pvalue"], pooled.pvalues["k"])


def test_a_survey_gives_its_degrees_of_freedom_to_every_measure():
    survey, formula = sf.Survey("w", psu="family % 9"), "Surv(time, event) ~ site * k"
    fit = sf.coxph(formula, DATA, survey=survey).fit()
    t, z = stats.t.ppf(0.975, 8), fit.tvalues["site"]
    limits = np.exp(fit.params["site:k"] + t * fit.bse["site:k"] * np.array([0, -1, 1]))
    assert_close(fit.interaction("site", "k").measures.loc["multiplicative"], limits)
    tests = fit.dose_response("site", 0, {"k": 0}).tests()
    assert_close(tests.loc["overall", "pvalue"], 2 * stats.t.sf(abs(z), 8))
    _, fraction, se, lower, _ = fit.attributable_fraction({"k": 0}, 4).iloc[0]
    assert_close(np.log((1 - lower) / (1 - fraction)), t * se / (1 - fraction))
    frames = sf.impute(
        formula, DATA.assign(k=DATA.k.where(DATA.age > 44)), 2, seed=1, survey=survey
    )
    assert sf.pool(sf.coxph(formula, rows, survey=survey).fit() for rows in frames).df.max() < 8
