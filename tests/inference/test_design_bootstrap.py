"""The bootstrap of a survey."""

from dataclasses import replace

import numpy as np
import pytest

import survform as sf
from survform.inference.bootstrap import reweighted
from tests.contract.analyses import COHORT, MODELS, OTHER_MODELS, SURV, quietly
from tests.reference import assert_close

DATA = COHORT.assign(unit=COHORT.family % 12, weight=COHORT.w + COHORT.age / 50)
DATA = DATA.assign(stratum=np.digitize(DATA.unit, [2, 5]))  # of 2, 3 and 7 units
DESIGN = sf.Survey("weight", psu="unit", strata="stratum")
FORMULA = f"{SURV} ~ x + k"


def weights_of(sample):
    return np.bincount(sample.rows, sample.row_weights, len(DATA))


@pytest.mark.parametrize("fpc", [None, "ifelse(stratum == 1, 1, 0.4)"])
def test_a_total_has_the_mean_and_the_variance_of_the_design(fpc):
    sample = sf.coxph(FORMULA, DATA, survey=replace(DESIGN, fpc=fpc), subset="unit != 3").sample
    rng, y = np.random.default_rng(1), DATA.x + 1
    totals = np.array([weights_of(reweighted(sample, rng)) @ y for _ in range(1500)])
    units = (weights_of(sample) * y).groupby([DATA.stratum, DATA.unit]).sum().groupby("stratum")
    variance = units.var() * units.size() @ ([1, 1, 1] if fpc is None else [0.6, 0, 0.6])
    assert abs(totals.mean() - units.sum().sum()) < 0.1 * np.sqrt(variance)
    assert totals.var() == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("name", sorted((MODELS | OTHER_MODELS).keys() - {"frailty", "cch", "gsk"}))
def test_a_replicate_is_the_fit_with_its_weights(name):
    analysis = (MODELS | OTHER_MODELS)[name]
    options = {"ties": "breslow"} if name == "clogit" else {}
    with quietly():
        fit = analysis.call(DATA, survey=DESIGN, **options).fit()
        sample = sf.coxph(FORMULA, DATA, survey=DESIGN).sample
        weights = weights_of(reweighted(sample, np.random.default_rng(3)))
        again = analysis.call(DATA, weights=weights, **options).fit()
        assert_close(fit.bootstrap(2, seed=3).results.iloc[0], again.params, 1e-5)


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        (sf.Survey("w", replicates=DATA[["w"]].to_numpy() * (1 + np.eye(12)[DATA.unit]), scale=1), "replicate"),
        (sf.Survey("w", "unit", "unit == 0", lonely="adjust"), "one primary unit"),
        (sf.Survey("w", "unit", "unit == 0", lonely="average"), "one primary unit"),
    ],
)  # fmt: skip
def test_designs_that_cannot_be_drawn_from(survey, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(FORMULA, DATA, survey=survey).fit().bootstrap(2)


@pytest.mark.parametrize("survey", [None, DESIGN])
def test_estimated_weights_are_refused(survey):
    weights = sf.ipw("k ~ x", DATA, survey=survey)
    with pytest.raises(sf.SurvformError, match="estimation of weights="):
        sf.coxph(FORMULA, DATA, weights=weights, survey=survey).fit().bootstrap(2)


@pytest.mark.slow
def test_the_spread_is_the_design_based_standard_error():
    fit = sf.coxph(FORMULA, DATA, survey=sf.Survey("weight", "family", "family // 2")).fit()
    assert_close(fit.bootstrap(600, seed=1).std, fit.bse, 0.1)
