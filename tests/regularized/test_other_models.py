"""Penalties in Fine and Gray's model, in matched sets and in a discrete hazard; and their tables."""

import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.regularized.folds import assign_folds
from tests.contract.analyses import COHORT, MODELS
from tests.reference import assert_close, read_data, stored

R, PBC, INFERT = stored("other_penalties"), read_data("pbc"), read_data("infert")
CAUSES, SPLINE = "Surv(time, status, censored=0) ~ ", "pspline(age, theta=0.8) + bili"
FOUR, MATCHED = "age + bili + albumin + edema", "case ~ spontaneous + induced + strata(stratum)"


def test_a_spline_in_fine_and_grays_model_is_that_of_r():
    fit = sf.finegray(CAUSES + SPLINE, PBC, cause=2).fit()
    assert_close(fit.params, R["finegray_spline"]["coef"])
    assert_close(fit.bse, R["finegray_spline"]["se"])


def test_a_spline_in_a_discrete_hazard_is_that_of_mgcv():
    options = {"breaks": [0, 1000, 2000, 3000, 5000], "withdrawals": "full"}
    fit = sf.discrete_hazard(f"Surv(time, status == 2) ~ {SPLINE}", PBC, **options).fit()
    assert_close(fit.params, R["discrete_spline"]["coef"])
    assert_close(fit.bse, R["discrete_spline"]["se"])


@pytest.mark.parametrize("name", ["finegray", "discrete_hazard"])
def test_a_penalty_tells_collinear_columns_apart(name):
    one, twins = (
        MODELS[name].call(COHORT.assign(twin=COHORT.x), terms).fit().params
        for terms in ("ridge(x, theta=20)", "ridge(x, twin, theta=40)")
    )
    assert_close(twins.iloc[-2:], [one.iloc[-1] / 2] * 2)


@pytest.mark.slow
def test_intervals_of_a_smooth_subhazard_ratio_cover():
    rng, covered = np.random.default_rng(4), []
    for _ in range(150):
        x = rng.uniform(-2, 2, 400)
        ratio = np.exp(0.5 * np.sin(1.2 * x))
        u, limit = rng.random(400), rng.uniform(0.5, 4, 400)
        first = u < 1 - 0.5**ratio  # the incidence is 1 - (1 - (1 - exp(-t)) / 2)^ratio
        time = rng.exponential(size=400)
        time[first] = -np.log(2 * (1 - u[first]) ** (1 / ratio[first]) - 1)
        status = (2 - first) * (time < limit)
        data = pd.DataFrame({"time": np.minimum(time, limit), "status": status, "x": x})
        table = (
            sf.finegray(CAUSES + "pspline(x)", data).fit().dose_response("x", 0, [-1, 1.5]).table
        )
        truth = np.exp(0.5 * np.sin(1.2 * table["x"]))
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
    assert 0.92 < np.mean(covered) < 0.99


def check_optimal(model, fit, alpha):
    """The score of the plain model is the penalty's slope, or at a 0 is within it."""
    pull = model.score(fit.params) / model.nobs / model.exog.std(axis=0) / alpha
    chosen = (fit.params != 0).to_numpy()
    assert_close(pull[chosen], np.sign(fit.params[chosen]), 1e-5)
    assert 0 < chosen.sum() < len(chosen) and (np.abs(pull[~chosen]) < 1).all()


def test_the_lasso_of_fine_and_grays_model():
    model = sf.finegray(CAUSES + FOUR, PBC, cause=2, ties="breslow")
    fit = pickle.loads(pickle.dumps(model.fit_regularized(0.2)))
    check_optimal(model, fit, 0.2)
    plain = sf.finegray(CAUSES + " + ".join(fit.selected), PBC, cause=2, ties="breslow")
    plain = plain.fit(fit.params[fit.selected], maxiter=0)
    assert_close(*(each.predict(PBC[:3], "incidence", 2000) for each in (fit, plain)))
    assert "cumulative incidence" in repr(fit.survfit(PBC[:1]))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_fold_keeps_the_weights_that_its_rows_have_in_the_whole(ties):
    data = PBC.assign(time=np.ceil(PBC.time / 30))
    model = sf.finegray(CAUSES + "bili + strata(sex)", data, cause=1, ties=ties)
    sets, linear = model.likelihood.sets, np.log(PBC.bili.to_numpy())
    rows, k = np.arange(0, len(PBC), 2), np.arange(len(sets.times))[:, None]
    own, late = ((each.first <= k) & (k < each.stop) for each in (sets, sets.lingering))
    risks = ((own + late * np.outer(sets.time_factor, sets.row_factor)) * np.exp(linear))[:, rows]
    died = (sets.event & (sets.stop - 1 == k))[:, rows]
    expected = linear[rows] @ died.sum(0) - sum(
        np.log(risk.sum() - (ties == "efron") * j / dead.sum() * risk[dead].sum())
        for risk, dead in zip(risks, died, strict=True)
        for j in range(dead.sum())
    )
    fold = model.linear_likelihood()[0].take(rows)
    assert_close(fold.residuals(linear[rows])[0] + fold.saturated, expected)


def test_without_competing_events_cross_validation_is_that_of_cox():
    data, options = PBC.assign(status=1 * (PBC.status == 2)), {"folds": 3, "alphas": [0.2, 0.05]}
    fits = [f(CAUSES + FOUR, data).fit_regularized(**options) for f in (sf.finegray, sf.coxph)]
    assert_close(fits[0].path, fits[1].path)


def test_the_lasso_of_matched_sets_keeps_them_whole():
    model = sf.clogit(MATCHED, INFERT)
    check_optimal(model, model.fit_regularized(0.08), 0.08)
    assert (
        pd.Series(assign_folds(model.sample, 5, 1)).groupby(INFERT.stratum).nunique() == 1
    ).all()
    assert "odds ratio" in repr(model.fit_regularized(folds=3, alphas=[0.1, 0.01]))
    with pytest.raises(sf.SurvformError, match="different folds"):
        model.fit_regularized(folds=np.arange(len(INFERT)) % 4)
    with pytest.raises(sf.SurvformError, match='ties="discrete"'):
        sf.clogit(MATCHED.replace("stratum", "stratum // 2"), INFERT).fit_regularized(0.03)


def test_a_table_shows_shrunk_ratios_without_intervals():
    model = sf.coxph("Surv(time, status == 2) ~ sex + bili + C(stage) + C(edema)", PBC)
    fit = model.fit_regularized(0.03)
    table = sf.ratio_table(model.fit(), fit, names=["Cox", "Lasso"])
    assert table.plot().get_xlabel() == "Hazard ratio"
    assert_close(*(part["events"] for _, part in table.frame.groupby("model")))
    own = table.frame.query("model == 'Lasso' and ratio != 1")
    assert_close(own["ratio"], fit.ratios()["ratio"])
    assert own[["lower", "upper", "pvalue"]].isna().all(axis=None)
    assert str(table).count("95% CI") == 1 and "shrunk" in str(table)
