"""`validate` and `concordance` of every kind of fit, and the correction for optimism."""

import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.metrics import results
from tests.contract.analyses import COHORT, MODELS, SURV, VARIANTS
from tests.reference import assert_close, read_data, stored

PREDICTING = {
    name: analysis
    for name, analysis in (MODELS | VARIANTS).items()
    if name in ("coxph", "frailty", "finegray", "survreg", "poisson", "discrete_hazard", "firth", "ancillary")
}  # fmt: skip
OLD, NEW = COHORT[:240], COHORT[240:]


@pytest.mark.parametrize("name", PREDICTING)
def test_a_fit_is_validated_as_its_risks_are(name):
    fit = PREDICTING[name].call(OLD).fit()
    which = "marginal" if name == "frailty" else "survival"
    for data, result in [(NEW, fit.validate(NEW, 4)), (OLD, fit.validate(at=4, nrep=0))]:
        data = data.assign(risk=1 - fit.predict(data, which, 4))
        assert_close(result.table, sf.validate(f"{SURV} ~ risk", data, 4).table)
    corrected = fit.validate(at=4, nrep=2)
    assert_close(corrected.optimism["apparent"], result.table["estimate"])
    assert_close(pickle.loads(pickle.dumps(corrected)).table, corrected.table)


@pytest.mark.parametrize("name", [*PREDICTING][:-1])
def test_with_one_covariate_every_model_has_the_same_concordance(name):
    fit, cox = PREDICTING[name].call(OLD, "x").fit(), sf.coxph(f"{SURV} ~ x", OLD).fit()
    assert_close(fit.concordance(NEW).estimate, cox.concordance(NEW).estimate)
    if name not in ("frailty", "discrete_hazard"):  # these have frailties, and grouped times
        assert_close(fit.concordance().summary_frame(), cox.concordance().summary_frame())
    assert abs(fit.concordance().estimate - cox.concordance().estimate) < 0.2


def test_concordance_of_an_accelerated_model_and_of_matched_sets():
    found = (
        sf.survreg("Surv(days, dc != 2) ~ sex + thick", read_data("melanoma")).fit().concordance()
    )
    assert_close([found.estimate, found.se], stored("metrics")["weibull"])
    sets = sf.clogit("event ~ x + strata(family)", COHORT).fit().concordance()
    cox = sf.coxph("Surv(one, event) ~ x + strata(family)", COHORT.assign(one=1)).fit()
    assert_close(sets.summary_frame(), cox.concordance().summary_frame())


def test_concordance_says_which_terms_it_leaves_out():
    with pytest.warns(sf.SurvformWarning, match="leaves out those of ancillary="):
        VARIANTS["ancillary"].call().fit().concordance()


def test_competing_risks_have_one_concordance():
    fit = sf.finegray("Surv(time, status, censored=0) ~ x + k", COHORT, cause=2).fit()
    assert_close(fit.concordance(COHORT).estimate, fit.concordance().estimate)
    data = COHORT.assign(risk=fit.predict(COHORT, "incidence", 4))
    direct = sf.validate("Surv(time, status, censored=0) ~ risk", data, 4, cause=2)
    assert_close(fit.validate(at=4, nrep=0).table, direct.table)


@pytest.mark.parametrize("who", [{"weights": "w"}, {"survey": sf.Survey("w", psu="family")}])
def test_own_subjects_keep_the_weights_of_the_fit(who):
    data = COHORT.assign(x=COHORT["x"].mask(COHORT.index % 9 == 0))
    fit = sf.poisson(f"{SURV} ~ x + tcut(0, [0, 3, 30])", data, **who).fit()
    expected = fit.validate(data, 4, **who).table
    assert_close(fit.validate(at=4, nrep=0).table, expected)


def test_rows_that_were_merely_cut_are_one_subject():
    rows = pd.concat([
        OLD.assign(entry=0, time=OLD["time"] / 2, event=0), OLD.assign(entry=OLD["time"] / 2)
    ]).rename_axis("who").reset_index()  # fmt: skip
    cut = sf.coxph("Surv(entry, time, event) ~ x + k", rows, id="who").fit().validate(at=4, nrep=3)
    assert_close(cut.table, sf.coxph(f"{SURV} ~ x + k", OLD).fit().validate(at=4, nrep=3).table)


@pytest.mark.parametrize(
    "fitter",
    [
        lambda data: sf.coxph(f"{SURV} ~ x + g + age", data).fit(),
        lambda data: sf.coxph(f"{SURV} ~ x + g + age", data).fit_regularized(0.03),
    ],
)
def test_optimism_is_that_of_a_loop_by_hand(fitter):
    def values(result):
        benefit, point = result.net_benefit(0.3).table, result.roc(0.3).table
        return np.r_[result.table["estimate"], benefit["net_benefit"], point["sensitivity"], point["specificity"]]  # fmt: skip

    fit, rng, gaps = fitter(OLD), np.random.default_rng(5), []
    for _ in range(3):
        drawn = OLD.iloc[rng.integers(len(OLD), size=len(OLD))].reset_index(drop=True)
        again = fitter(drawn)
        gaps.append(values(again.validate(drawn, 4)) - values(again.validate(OLD, 4)))
    expected = values(fit.validate(OLD, 4)) - np.mean(gaps, axis=0)
    assert_close(values(fit.validate(at=4, nrep=3, seed=5)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lasso", "pspline"])
def test_each_bootstrap_fit_chooses_its_penalty(kind, monkeypatch):
    lasso, chosen, risks = kind == "lasso", [], results._risks
    model = sf.coxph(f"{SURV} ~ g + k + age + {'x' if lasso else 'pspline(x, df=0)'}", OLD)
    fit = model.fit_regularized(folds=3) if lasso else model.fit()

    def watched(fit, *args, **options):
        chosen.append(fit.alpha if lasso else float(np.sum(fit.edf)))
        return risks(fit, *args, **options)

    monkeypatch.setattr(results, "_risks", watched)
    assert fit.validate(at=4, nrep=2).table.notna().all(axis=None)
    assert len(set(chosen)) == 3
    assert 0.5 < fit.concordance().estimate < 1


@pytest.mark.slow
def test_the_correction_finds_out_a_model_of_noise():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(240, 15))).add_prefix("z")
    fit = sf.coxph(f"{SURV} ~ {' + '.join(noise)}", OLD.join(noise)).fit()
    result = fit.validate(at=8, nrep=15)
    assert (
        result.optimism.loc["harrell", "apparent"] > 0.58 > result.table.loc["harrell", "estimate"]
    )
    assert result.table.loc["slope", "estimate"] < 0.7
    curves = (r.calibration().table["observed"] for r in (result, fit.validate(at=8, nrep=0)))
    assert np.ptp(next(curves)) < 0.8 * np.ptp(next(curves))


def test_pooled_and_bare_fits_are_validated_on_new_data():
    fit = sf.coxph(f"{SURV} ~ x + k", OLD).fit()
    expected, pooled = fit.validate(NEW, 4).table, sf.pool([fit, fit])
    assert_close(pooled.validate(NEW, 4).table, expected)
    assert_close(pooled.concordance(NEW).estimate, fit.concordance(NEW).estimate)
    with pytest.raises(sf.SurvformError, match="newdata="):
        pooled.validate(at=4)
    fit.remove_data()
    assert_close(fit.validate(NEW, 4).table, expected)


def test_refusals():
    cox = sf.coxph(f"{SURV} ~ x", OLD).fit()
    rates = sf.RateTable({"age": [0], "rate": [0.01]}, clocks=["age"])
    excess = sf.survreg(f"{SURV} ~ x", OLD, rates=rates, rmap={"age": "age"}).fit()
    for call, message in [
        (lambda: cox.validate(NEW), "at=None"),
        (lambda: cox.validate(NEW, 4, nrep=10), "need no correction"),
        (lambda: cox.validate(at=4, weights="w"), "belongs to newdata="),
        (lambda: cox.validate(NEW.assign(time=NEW["time"] * 9), 50), "earlier at="),
        (lambda: sf.coxph(f"{SURV} ~ after(wait)", OLD).fit().validate(at=4), "happens later"),
        (
            lambda: sf.coxph(f"{SURV} ~ x", OLD, survey=sf.Survey("w")).fit().validate(at=4),
            "nrep=0",
        ),
        (lambda: MODELS["discrete_hazard"].call().fit().validate(at=3), "at its breaks"),
        (lambda: excess.concordance(), "excess hazard"),
        (lambda: VARIANTS["smr model"].call().fit().concordance(), "rates="),
        (lambda: sf.pool([excess, excess]).validate(NEW, 4), "rates="),
        (lambda: MODELS["cch"].call().fit().validate(at=4), "whole cohort"),
        (lambda: MODELS["clogit"].call().fit().validate(at=4), "sf.validate"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            call()
