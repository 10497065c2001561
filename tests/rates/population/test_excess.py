import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import survform as sf
from tests.rates.data import (
    AT_DIAGNOSIS,
    REGISTRY,
    mortality,
    on_a_grid,
    partitioned,
    population_rate,
    registry,
)
from tests.reference import assert_close, stored

DATA, POPULATION = registry(), {"rates": sf.RateTable(mortality()), "rmap": AT_DIAGNOSIS}
BANDS = "tcut(0, [0, 1, 3, 13])"


def poisson(terms, data=DATA, response=REGISTRY, **options):
    return sf.poisson(f"{response} ~ {terms}", data, excess=True, **POPULATION | options).fit()


def survreg(terms, data=DATA, response=REGISTRY, **options):
    return sf.survreg(f"{response} ~ {terms}", data, **POPULATION | options).fit()


def test_esteves_model_matches_relsurv():
    r = stored("netsurv")["esteve"]
    fit = poisson(f"0 + {BANDS} + I(age / 10) + I(1 * (stage == 2)) + I(1 * (stage == 3))")
    names = fit.params.index
    order = np.argsort(names.str.contains("tcut") * 2 + names.str.contains("stage"), kind="stable")
    assert_close(fit.params.iloc[order], r["coef"], 0, 1e-3)  # relsurv counts ages in days
    assert_close(fit.bse.iloc[order], r["se"], 1e-3)


def test_the_two_likelihoods_share_the_term():
    data = DATA.assign(entry=DATA["years"] * (DATA.index % 3) / 4, w=0.5 + DATA.index % 2)
    given = (
        f"{BANDS} + age + offset(sex / 9) + cluster(days % 50)",
        data,
        "Surv(entry, years, dead)",
    )
    one, other = (
        poisson(*given, weights="w"),
        survreg(*given, weights="w", dist="exponential", metric="ph"),
    )
    for ask in (
        lambda fit: [*fit.params, *fit.bse, fit.llf],
        lambda fit: fit.residuals("martingale"),
        lambda fit: fit.standardize({"sex": [1, 2]}, data=DATA.head(9)).summary_frame(4)[
            ["survival", "se"]
        ],
    ):
        assert_close(ask(pickle.loads(pickle.dumps(one))), ask(other), 1e-6, 1e-8)


FAMILIES = [
    {"dist": "weibull"},
    {"dist": "lognormal", "ancillary": "sex"},
    {"dist": "gengamma"},
    {"dist": "gompertz"},
    {"dist": "spline", "df": 3},
    {"dist": "weibull", "cure": "1"},
    {"dist": "spline", "df": 2, "cure": "1"},
]


@pytest.mark.parametrize("options", FAMILIES, ids=str)
def test_every_family_has_the_likelihood_of_all_deaths(options):
    data = DATA.head(300)
    model = sf.survreg(f"{REGISTRY} ~ stage", data, **POPULATION, **options)
    params = model.basis @ model.starting_values() * 0.97
    fit, time = model.fit(params, maxiter=0), data[["years"]].to_numpy()
    edges, _, cumhaz = on_a_grid(data, [1])
    expected = cumhaz[np.arange(len(data)), np.searchsorted(edges[1:], data["years"])]
    hazard, excess = (
        np.diag(fit.predict(data, which, time[:, 0])) for which in ("hazard", "cumhaz")
    )
    whole = hazard + population_rate(data, time - 1e-9)[:, 0]
    assert_close(fit.llf, data["dead"] @ np.log(whole) - excess.sum() - expected.sum(), 1e-10)
    steps = 1e-5 * np.eye(len(params))
    for function, slope in [(model.loglike, model.score), (model.score, model.hessian)]:
        differences = [(function(params + h) - function(params - h)) / 2e-5 for h in steps]
        assert_close(slope(params), differences, 1e-4, 1e-4)


def test_a_cure_fraction_is_net():
    rng, n = np.random.default_rng(2), 6000
    cancer = np.where(rng.random(n) < 0.4, np.inf, 1.5 * rng.weibull(1.2, n))
    life = np.minimum(cancer, rng.exponential(10, n))
    data = {"years": np.minimum(life, 10), "dead": life < 10}
    rates = sf.RateTable({"age": [0], "rate": [0.1]}, clocks="age")
    fit = survreg("1", data, rates=rates, rmap={"age": 70}, cure="1")
    truth = [np.log(1.5), -np.log(1.2), special.logit(0.4)]
    assert (np.abs(fit.params - truth) < 2.5 * fit.bse).all()
    assert fit.bse.max() < 0.06


def test_one_rate_in_closed_form_in_any_unit():
    data = pd.DataFrame({"days": [300, 700, 900, 1200] * 9, "dead": [1, 1, 0, 1] * 9})
    data["time"] = pd.to_timedelta(data["days"], "D")
    rates = sf.RateTable({"age": [0], "rate": [0.1]}, clocks="age")
    fit = poisson("1", data, "Surv(time, dead, unit='days')", rates=rates, rmap={"age": 70})
    excess = 3 / 3100 - 0.1 / 365.25
    assert_close([np.exp(fit.params.item()), fit.bse.item()], [excess, 3 / 3100 / 27**0.5 / excess])


@pytest.mark.parametrize("model", [poisson, survreg])
def test_results_say_that_they_are_net(model):
    fit = model("C(stage) + age")
    assert "excess hazard" in str(fit.summary())
    assert "predictions are net" in " ".join(str(fit.summary()).split())
    for curves in (fit.survfit(DATA.head(1)), fit.standardize({"stage": [1, 3]})):
        assert "net survival" in repr(curves)
        assert curves.record.label == "Net survival"
    assert fit.model.ratio_name in ("excess hazard ratio", "net time ratio")
    smaller = model("age")
    assert_close(fit.test_terms("lr")["statistic"].iloc[0], 2 * (fit.llf - smaller.llf))
    with pytest.raises(sf.SurvformError, match="excess hazard model"):
        fit.goodness_of_fit()
    doubled = sf.RateTable(mortality().eval("rate = 1.1 * rate"))
    with pytest.raises(sf.SurvformError):
        sf.anova(model("age", rates=doubled), fit)


@pytest.mark.parametrize("model", [poisson, survreg])
def test_an_excess_below_zero_is_a_warning(model):
    for rate, place in [
        ("rate + 0.2", "in all"),
        ("rate + 0.11 * (sex == 2)", "where C(sex) is 2"),
    ]:
        rates = sf.RateTable(mortality().eval(f"rate = {rate}"))
        with pytest.warns(sf.SurvformWarning) as found:
            model("C(sex)", rates=rates)
        assert f"near or below zero {place}" in str(found[0].message)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: poisson("1", rates=None, rmap=None), "needs the population's rates"),
        (lambda: poisson("1", response="dead"), "each time of death"),
        (lambda: poisson("age").model.fit_regularized(0.1), "does not take excess"),
        (lambda: survreg("1", rates=None), "needs rates= too"),
        (lambda: survreg("1", response="Surv(years, years + 1, type='interval2')"), "each time of death"),
        (lambda: survreg("1", dist="gaussian"), "positive times"),
        (lambda: survreg("1").residuals("deviance"), "excess hazard model"),
        (lambda: survreg("1").plot(kind="survival"), "excess hazard model"),
        (lambda: survreg("1", partitioned(DATA.drop(columns="band"), "sex")), "excess hazard model"),
    ],
)  # fmt: skip
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call()
