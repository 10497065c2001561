"""Breslow's other baselines, against their equations solved one risk set at a time."""

import numpy as np
import pytest
from scipy import optimize, special

import survform as sf
from tests.contract.analyses import COHORT
from tests.parametric.data import slopes
from tests.reference import assert_close

DATA = COHORT.head(160).assign(time=lambda d: np.ceil(d["time"] / 2) * 2, x=lambda d: d["x"] + 1)
DATA = DATA.assign(event=DATA["event"] * (DATA["time"] < 14))
FORMULA = "Surv(entry, time, event) ~ x + k + offset(age / 100) + strata(site)"


def steps(method, beta, rows):
    """At each event time: minus the log of the chance to survive it, and the variance of that."""
    found = []
    for time in np.unique(rows.query("event == 1")["time"]):
        present = rows.query(f"entry < {time} <= time")
        eta = present[["x", "k"]].to_numpy() @ beta + present["age"].to_numpy() / 100
        w = present["w"].to_numpy()
        died = w @ (present["event"] * (present["time"] == time))
        if method == "product-limit":
            total = w @ np.exp(eta)
            found.append([-np.log1p(-died / total), died / total / (total - died)])
            continue
        a = optimize.brentq(
            lambda a, e, w, d: w @ special.expit(a + e) - d, -30, 30, (eta, w, died)
        )
        chance = special.expit(a + eta)
        found.append([np.logaddexp(a, 0), special.expit(a) ** 2 / (w @ (chance * (1 - chance)))])
    return np.cumsum(found, axis=0).T


@pytest.mark.parametrize(("method", "ties"), [("product-limit", "efron"), ("logistic", "discrete")])
def test_estimates_and_errors(method, ties):
    fit = sf.coxph(FORMULA, DATA, weights="w", ties=ties).fit()
    for site, table in fit.baseline_hazard(method).groupby("site"):
        rows = DATA[DATA["site"] == site]
        cumhaz, variance = steps(method, fit.params.to_numpy(), rows)
        gradient = slopes(lambda b, rows=rows: steps(method, b, rows)[0], fit.params, [1e-3] * 2)
        variance += (gradient @ fit.cov_params().to_numpy() * gradient).sum(axis=1)
        assert_close(table[["cumhaz", "se"]].T, [cumhaz, np.sqrt(variance)])


@pytest.mark.parametrize("method", ["product-limit", "logistic"])
def test_without_covariates_they_are_kaplan_meier_and_greenwood(method):
    data = {"time": [1, 1, 2, 3, 3, 4, 5, 5], "event": [1, 1, 0, 1, 0, 1, 1, 1]}
    table = sf.coxph("Surv(time, event) ~ 1", data, ties="discrete").fit().baseline_hazard(method)
    curve = sf.survfit("Surv(time, event) ~ 1", data).summary_frame(table["time"])
    assert_close(table["survival"], curve["survival"])
    assert_close(table["se"] * table["survival"], curve["se"])


def test_robust_errors_and_curves_of_the_product_limit():
    formula = "Surv(time, event) ~ 1 + cluster(family)"
    table = sf.coxph(formula, DATA, ties="breslow").fit().baseline_hazard("product-limit")
    curve = sf.survfit(formula, DATA).summary_frame(table["time"])
    assert_close(table["se"] * table["survival"], curve["se"])
    fit = sf.coxph("Surv(time, event) ~ k", DATA).fit()
    curves = fit.survfit({"k": 1}, method="product-limit").summary_frame(table["time"])
    expected = fit.baseline_hazard("product-limit")["survival"] ** np.exp(fit.params["k"])
    assert_close(curves["survival"], expected)


def test_piecewise_rates_maximize_equation_12():
    fit = sf.coxph("Surv(time, event) ~ x + strata(site)", DATA, ties="breslow").fit()
    table = fit.baseline_hazard("piecewise")
    assert table.drop(columns=["start", "rate"]).equals(fit.baseline_hazard())
    for row in table.itertuples():
        rows = DATA[(DATA["site"] == row.site) & (DATA["time"] >= row.time)]
        exposure = (row.time - row.start) * np.exp(fit.params["x"] * rows["x"]).sum()
        assert_close(row.rate, rows.query(f"time == {row.time}")["event"].sum() / exposure)
    assert (table["start"] == table.groupby("site")["time"].shift(fill_value=0)).all()


def test_refusals():
    fit = sf.coxph("Surv(time, event) ~ x", DATA).fit()
    competing = sf.finegray("Surv(time, status, censored=0) ~ x", DATA).fit()
    for call, message in [
        (lambda: fit.baseline_hazard("logistic"), 'ties="discrete"'),
        (lambda: fit.survfit({"x": 0}, method="piecewise"), "baseline_hazard"),
        (lambda: competing.baseline_hazard("product-limit"), "not available for FineGray"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            call()
