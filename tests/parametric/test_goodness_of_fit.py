"""Tests of fit for ungrouped times, and Lee and Go's Tables 5 and 7."""

import numpy as np
import pytest
from scipy import integrate, stats

import survform as sf
from tests.parametric.data import DEATH, FAMILIES, RELAPSE, fitted, lung
from tests.reference import assert_close

METHODS = ("hollander-proschan", "hyde", "koziol-green")


def against_unit_exponential(time, event, method, entry=None):
    endog = np.column_stack([time, event] if entry is None else [entry, time, event])
    return sf.SurvReg(endog, dist="exponential").fit([0], maxiter=0).goodness_of_fit(method)


def test_the_published_statistics_of_a_given_distribution():
    rng, n = np.random.default_rng(1), 40
    time, event = np.sort(rng.exponential(1.3, n)), np.append(rng.random(n - 1) < 0.7, True)
    at_risk, model = n - np.arange(n), np.exp(-np.append(0, time))
    curve = np.cumprod(np.append(1, 1 - event / at_risk))

    sigma = np.sqrt(np.sum(n / at_risk * -np.diff(model**4)) / 16)
    z = np.sqrt(n) * (model[1:] @ -np.diff(curve) - 0.5) / sigma
    found = against_unit_exponential(time, event, "hollander-proschan")
    assert_close([found.statistic, found.pvalue], [-z, 2 * stats.norm.sf(abs(z))])

    found = against_unit_exponential(time, event, "hyde", entry=time / 4)
    expected = 0.75 * time.sum()
    assert_close([found.statistic, found.df], [(event.sum() - expected) ** 2 / expected, 1])

    parts = zip(curve, model[1:], model, strict=False)
    area = sum(integrate.quad(lambda s, k=k: (s - k) ** 2, a, b)[0] for k, a, b in parts)
    assert_close(against_unit_exponential(time, event, "koziol-green").statistic, n * area)


@pytest.mark.parametrize("mean", [1.005, 1.01, 1.015])
def test_without_censoring_koziol_and_green_give_cramer_and_von_mises_test(mean):
    time = stats.expon(scale=mean).ppf((np.arange(40000) + 0.5) / 40000)
    found = against_unit_exponential(time, np.ones(40000), "koziol-green")
    expected = stats.cramervonmises(time, "expon")
    assert_close(found.statistic, expected.statistic, rtol=1e-5)
    assert_close(found.pvalue, expected.pvalue, rtol=0.06)  # a saddlepoint approximation


@pytest.mark.parametrize("method", METHODS)
def test_weights_are_repeated_rows_and_the_metric_does_not_matter(method):
    repeated = lung().loc[lung().index.repeat(lung()["count"])]
    fits = [
        sf.survreg(f"{DEATH} ~ age + sex", repeated).fit(),
        fitted(weights="count"),
        fitted(metric="ph", weights="count"),
    ]
    whole, weighted, other = (fit.goodness_of_fit(method) for fit in fits)
    assert_close(weighted.statistic, whole.statistic, rtol=0.02)  # the quadrature's points differ
    assert_close(other.summary_frame(), weighted.summary_frame(), rtol=1e-5)


@pytest.mark.parametrize(("dist", "metric"), FAMILIES)
def test_every_family_is_tested_and_wrong_ones_are_rejected(dist, metric):
    pvalues = [fitted(dist, metric).goodness_of_fit(method).pvalue for method in METHODS]
    assert all(0 < p < 1 for p in pvalues)
    if dist in ("exponential", "lognormal"):
        assert min(pvalues) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dist", "until", "n"), [("weibull", 3, 200), ("weibull", 0.8, 800), ("lognormal", 4, 200)]
)
def test_size_with_estimated_parameters(dist, until, n):
    rng, pvalues = np.random.default_rng(3), []
    for _ in range(300):
        x, limit = rng.normal(size=n), rng.uniform(0, until, n)
        life = np.exp(0.3 * x) * (rng.exponential if dist == "weibull" else rng.lognormal)(size=n)
        endog, exog = np.c_[np.minimum(life, limit), life <= limit], np.c_[np.ones(n), x]
        fit = sf.SurvReg(endog, exog, dist=dist).fit()
        pvalues.append([fit.goodness_of_fit(method).pvalue for method in METHODS])
    size = np.mean(np.array(pvalues) < 0.05, axis=0)
    assert (np.abs(size - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 300)).all()


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({}, None, "koziol-green"),
        ({}, "kolmogorov", "hyde"),
        ({"response": 'Surv(left, right, type="interval2")'}, "hyde", "right-censored"),
        ({"response": "Surv(entry, time, status == 2)"}, "koziol-green", 'method="hyde"'),
        ({"rhs": "age + cluster(inst)"}, "hyde", "robust"),
        ({"subset": "inst == 2", "rhs": "1"}, "hyde", "5 events"),
    ],
)
def test_refusals(options, method, message):
    with pytest.raises(sf.SurvformError, match=message):
        fitted(**options).goodness_of_fit(method)


def test_lee_and_go_table_5():
    table = sf.datasets.load("smoking_relapse")
    families = ("exponential", "weibull", "loglogistic")
    found = sf.compare(*(sf.survreg(RELAPSE, table, cure="1", dist=d).fit() for d in families))
    assert (100 * found["rsse"]).round(1).tolist() == [7.5, 2.1, 2.0]


def test_a_cox_model_stands_beside_parametric_ones_without_an_aic():
    cox, weibull = sf.coxph(f"{DEATH} ~ age + sex", lung()).fit(), fitted()
    table = sf.compare(cox, weibull)
    assert list(table.index) == ["Cox: age + sex", "Weibull: age + sex"]
    assert_close(table["statistic"], [2 * (f.llf - f.llnull) for f in (cox, weibull)])
    assert table.iloc[0][["llf", "aic", "bic", "km_gap"]].isna().all()
    assert_close(table["aic"].iloc[1], weibull.aic)
    with pytest.raises(sf.SurvformError, match="same rows"):
        sf.compare(cox, fitted(subset="age > 50"))
