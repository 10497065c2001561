"""check_ph and concordance of frailty, Fine-Gray and exact fits."""

import numpy as np
import pytest

import survform as sf
from tests.contract.analyses import COHORT
from tests.parametric.data import DEATH, lung
from tests.reference import assert_close, read_data, stored


def fit_of(name):
    if name == "exact":
        formula = "Surv(ceiling(time / 30), status == 2) ~ age + sex"
        return sf.coxph(formula, lung(), ties="discrete").fit()
    if name != "finegray":
        term = f"frailty(inst, dist='{name}', theta=0.2)"
        return sf.coxph(f"{DEATH} ~ age + sex + {term}", lung()).fit()
    data = read_data("mgus2").head(500)
    data["time"] = data["ptime"].where(data["pstat"] == 1, data["futime"])
    data["cause"] = np.where(data["pstat"] == 1, 1, 2 * data["death"])
    return sf.finegray("Surv(time, cause, censored=0) ~ age + sex", data, cause=1).fit()


@pytest.mark.parametrize("name", stored("everyday")["checks"])
def test_against_r(name):
    fit, expected = fit_of(name), stored("everyday")["checks"][name]
    for transform in ("km", "identity", "log"):
        assert_close(fit.check_ph(transform).table["statistic"], expected[transform])
    found = fit.concordance()
    assert_close([found.estimate, found.se], [expected["concordance"], expected["se"]])
    assert fit.check_ph().plot().lines


def test_fine_gray_with_strata_and_weights_is_repeated_rows():
    formula = "Surv(entry, time, status, censored=0) ~ x + k + strata(site)"
    weighted = sf.finegray(formula, COHORT, weights="w", ties="breslow").fit()
    repeated = sf.finegray(
        formula, COHORT.loc[COHORT.index.repeat(COHORT["w"])], ties="breslow"
    ).fit()
    assert_close(*(fit.concordance().summary_frame() for fit in (weighted, repeated)))
    for robust in (None, True):
        assert_close(*(fit.check_ph(robust=robust).table for fit in (weighted, repeated)))


def test_without_competing_events_fine_gray_is_cox():
    terms = "x + k + strata(site) + cluster(family)"
    cox = sf.coxph(f"Surv(entry, time, event) ~ {terms}", COHORT).fit()
    other = sf.finegray(f"Surv(entry, time, event, censored=0) ~ {terms}", COHORT).fit()
    assert_close(*(fit.check_ph(robust=True).table for fit in (cox, other)))
    assert_close(*(fit.concordance().summary_frame() for fit in (cox, other)))


def test_new_data_have_no_frailties():
    fit = fit_of("gamma")
    plain = sf.coxph(f"{DEATH} ~ age + sex", lung()).fit(fit.params, maxiter=0)
    assert_close(fit.concordance(lung()).estimate, plain.concordance().estimate)


@pytest.mark.slow
def test_with_heavy_exact_ties_the_test_keeps_its_size():
    rng, pvalues = np.random.default_rng(1), []
    for _ in range(200):
        x = rng.normal(size=200)
        time = rng.geometric(1 / (1 + np.exp(1.5 - 0.7 * x)))
        endog = np.column_stack([np.minimum(time, 6), time <= 6])
        check = sf.CoxPH(endog, x, ties="discrete").fit().check_ph()
        pvalues.append(check.table["pvalue"].iloc[0])
    assert np.mean(np.array(pvalues) < 0.05) == pytest.approx(0.05, abs=0.035)
