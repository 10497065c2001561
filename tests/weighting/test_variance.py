"""Estimating the weights enters every standard error, with no code in any model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import root
from scipy.special import softmax

import survform as sf
from tests.reference import assert_close
from tests.weighting.studies import cohort, visits

SURV, CAUSES = "Surv(time, event) ~ a", "Surv(time, status, censored=0) ~ a"
# Fine and Gray's variance takes the censoring distribution as known, so give it none to estimate.
UNCENSORED = "Surv(time, ifelse((status == 0) & (time < 8), 2, status), censored=0) ~ a"
DATA = cohort(90, 4).assign(stratum=lambda d: d.index % 3, psu=lambda d: d.index % 15)
T = stats.t.ppf(0.975, 14)  # the limits of a survey with 15 primary units
BREAKS, NEW = [0, 2, 4, 9], {"a": [0, 1], "x": [0.5, 0.0]}
RATES = {"rates": sf.RateTable({"age": [0], "rate": [0.1]}, clocks=["age"]), "rmap": {"age": "w"}}


def coefficients(function, formula=SURV, **own):
    def analysis(data, **options):
        fit = function(formula, data, **own, **options).fit()
        return fit.params, fit.bse

    return analysis


def columns(name, table, function=sf.survfit, formula=SURV, **own):
    def analysis(data, **options):
        found = table(function(formula, data, **own, **options))
        return found[name], found["se"]

    return analysis


def predicted(function, method):
    def table(model):
        return getattr(model.fit(), method)(NEW if method == "survfit" else {"a": [0, 1]})

    return columns("survival", lambda m: table(m).summary_frame([3]), function, SURV + " + x")


def rates(function, name, **own):
    def analysis(data, **options):
        table = function(SURV, data, **own, **options).table
        return np.log(table[name]), np.log(table.upper / table[name]) / T

    return analysis


ANALYSES = {
    "coxph": coefficients(sf.coxph),
    "survreg": coefficients(sf.survreg),
    "poisson": coefficients(sf.poisson),
    "discrete_hazard": coefficients(sf.discrete_hazard, breaks=BREAKS),
    "finegray": coefficients(sf.finegray, UNCENSORED),
    "gsk": coefficients(sf.gsk, breaks=[0, 2, 4], at=4, formula="Surv(time, event) ~ C(a)"),
    "survfit": columns("survival", lambda curves: curves.summary_frame([1, 3])),
    "risk difference": columns("difference", lambda curves: curves.compare_risk(3)),
    "rmst": columns("rmst", lambda curves: curves.rmst(5)),
    "rmst difference": columns("difference", lambda curves: curves.compare_rmst(5)),
    "cuminc": columns("incidence", lambda curves: curves.summary_frame([3]), sf.cuminc, CAUSES),
    "lifetable": columns("survival", lambda t: t.table, sf.lifetable, breaks=[0, 2, 4]),
    "pyears": rates(sf.pyears, "rate"),
    "smr": rates(sf.smr, "smr", **RATES),
    "cox prediction": predicted(sf.coxph, "survfit"),
    "weibull prediction": predicted(sf.survreg, "survfit"),
    "cox standardized": predicted(sf.coxph, "standardize"),
    "weibull standardized": predicted(sf.survreg, "standardize"),
}
QUICK = ("coxph", "risk difference", "rmst difference", "cox standardized")


def probabilities(x, a, counts):
    """The logistic model's estimating equations, solved with each row counted so many times."""
    y = np.eye(a.max() + 1)[a]

    def chances(g):
        return softmax(np.column_stack([0 * a, x @ g.reshape(x.shape[1], -1)]), axis=1)

    start = np.zeros(x.shape[1] * a.max())
    return chances(
        root(lambda g: (x.T * counts @ (y - chances(g))[:, 1:]).ravel(), start, tol=1e-13).x
    )


def by_hand(data, counts, estimand="ate", terms=("x", "k"), numerator=(), limits=(0, np.inf)):
    a, own = data.a.to_numpy(), (np.arange(len(data)), data.a)
    p, top = (
        probabilities(np.column_stack([a * 0 + 1, *(data[name] for name in names)]), a, counts)
        for names in (terms, numerator)
    )
    tilt = {"ate": top[own], "att": p[:, -1], "overlap": 1 / (1 / p).sum(axis=1)}[estimand]
    factors = pd.Series(tilt / p[own])
    return counts * (factors.groupby(data.id).cumprod() if "id" in data else factors).clip(*limits)


def influences(analysis, data, units, base=1, **how):
    """Each unit's influence: solve the stacked equations with a little more of it, and less."""

    def estimate(change):
        return np.ravel(analysis(data, weights=by_hand(data, base * (1 + change), **how))[0])

    steps = 1e-3 * (np.unique(units)[:, None] == np.asarray(units))
    return np.array([estimate(step) - estimate(-step) for step in steps]) / 2e-3


def log_rates(data, weights):
    """The estimating equations of a Poisson regression on the treatment's number."""
    x, w = np.column_stack([np.ones(len(data)), data.a]), weights.to_numpy()
    event, time = data.event.to_numpy(), data.time.to_numpy()
    return [root(lambda b: x.T * w @ (event - time * np.exp(x @ b)), [-2, 0], tol=1e-13).x]


def root_of_squares(influence):
    return np.sqrt((influence**2).sum(axis=0))


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k in QUICK else pytest.mark.slow) for k in ANALYSES]
)
def test_every_analysis_has_the_variance_of_the_stacked_equations(name):
    analysis, survey = ANALYSES[name], sf.Survey(None, psu="psu")
    expected = root_of_squares(influences(analysis, DATA, DATA.psu)) * np.sqrt(15 / 14)
    found = analysis(DATA, weights=sf.ipw("a ~ x + k", DATA), survey=survey)[1]
    assert_close(found, expected, rtol=1e-5)


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
def test_each_estimand_has_it(estimand, arms):
    data = cohort(36, 6, arms)
    w = sf.ipw("a ~ x + k", data, estimand, treated=arms - 1 if estimand == "att" else None)
    expected = root_of_squares(influences(log_rates, data, data.index, estimand=estimand))
    estimated, known = (ANALYSES["poisson"](data, weights=k)[1] for k in (w, w.values))
    assert_close(estimated, expected, rtol=1e-5)
    assert not np.allclose(known, expected, rtol=1e-3)


def test_trimmed_weights_have_it_for_fixed_limits():
    data, analysis = cohort(36, 6), ANALYSES["coxph"]
    w = sf.ipw("a ~ x + k", data, trim=0.1)
    limits = w.values.min(), w.values.max()
    expected = root_of_squares(influences(analysis, data, data.index, limits=limits))
    assert_close(analysis(data, weights=w)[1], expected, rtol=1e-5)


def test_a_stratified_survey_has_it_in_a_domain():
    def analysis(data, **options):
        return ANALYSES["coxph"](data, subset="x > -1", **options)

    totals = pd.DataFrame(influences(analysis, DATA, DATA.psu, base=DATA.w.to_numpy()))
    centred = totals - totals.groupby(totals.index % 3).transform("mean")
    survey = sf.Survey("w", psu="psu", strata="stratum")
    found = analysis(DATA, weights=sf.ipw("a ~ x + k", DATA, survey=survey), survey=survey)[1]
    assert_close(found, root_of_squares(centred) * np.sqrt(5 / 4), rtol=1e-5)


@pytest.mark.parametrize("name", ["cox", "curve"])
def test_weights_that_change_with_time_have_it(name):
    data, formula = visits(36, 2, length=4), "Surv(start, stop, event) ~ "
    analysis = coefficients(sf.coxph, formula + "a")
    if name == "curve":
        analysis = columns(
            "survival", lambda c: c.summary_frame([3]), formula=formula + "1", id="id"
        )
    how = {"terms": ("ill", "previous"), "numerator": ("previous",)}
    w = sf.ipw("a ~ ill + previous", data, stabilize="previous", id="id", time="start")
    expected = root_of_squares(influences(analysis, data, data.id, **how))
    assert_close(analysis(data, weights=w)[1], expected, rtol=1e-5)


def test_a_product_has_the_estimation_of_both():
    data = cohort(36, 6)
    w = sf.ipw("a ~ x + k", data) * sf.ipw("a ~ x + k", data, "att")
    found = ANALYSES["coxph"](data, weights=w)[1]

    def estimate(counts):
        both = by_hand(data, counts) * by_hand(data, counts, "att") / counts
        return ANALYSES["coxph"](data, weights=both)[0].item()

    slopes = [(estimate(1 + step) - estimate(1 - step)) / 2e-3 for step in 1e-3 * np.eye(len(data))]
    assert_close(found, root_of_squares(np.array(slopes)), rtol=1e-5)


def test_tables_and_tests_have_it():
    w = sf.ipw("a ~ x + k", DATA)
    fit = sf.coxph(SURV, DATA, weights=w, ties="breslow").fit()
    table = sf.table2(SURV, DATA, adjust={"Crude": "1"}, weights=w).frame.iloc[-1]
    assert_close(table[["ratio", "lower", "upper"]], fit.ratios()[["ratio", "lower", "upper"]])
    assert table.n == DATA.a.sum()
    estimated, known = (sf.survdiff(SURV, DATA, weights=k).statistic for k in (w, w.values))
    assert_close(estimated, fit.global_tests()["statistic"].filter(like="core"))
    assert estimated > 1.1 * known
