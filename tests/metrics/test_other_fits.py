"""`validate` and `concordance` of fits whose risk is not one less their predicted survival."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import survform as sf
from tests.contract.analyses import COHORT, LOW_RATES, RATES, SURV
from tests.reference import assert_close

OLD, NEW = COHORT[:240], COHORT[240:]
CAUSES = "Surv(time, status, censored=0)"


def check(fit, risk, response=SURV, cause=None, who=None):
    """The fit is judged as the risks are that `risk` works out for some rows."""
    for data, given, own in [(NEW, NEW, {}), (OLD, None, who or {})]:
        rows = data.assign(risk=risk(data))
        expected = sf.validate(f"{response} ~ risk", rows, 4, cause=cause, **own).table
        assert_close(fit.validate(given, 4, cause=cause, nrep=0).table, expected)
    found = fit.concordance(at=4, cause=cause)
    assert_close([found.estimate, found.se], expected.loc["harrell", ["estimate", "se"]].tolist())


def test_additive_risks_are_those_of_least_squares_at_each_event():
    coef = np.zeros(2)
    for time in np.unique(OLD.query("event == 1 and time <= 4")["time"]):
        rows = OLD[OLD["time"] >= time]
        coef += np.polyfit(rows["x"], (rows["time"] == time) * rows["event"] * 1.0, 1)
    fit = sf.aareg(f"{SURV} ~ x", OLD).fit()
    check(fit, lambda data: 1 - np.exp(-np.polyval(coef, data["x"]).clip(0)))
    cox = sf.coxph(f"{SURV} ~ x", OLD).fit()
    for data in (None, NEW):
        assert_close(fit.concordance(data).summary_frame(), cox.concordance(data).summary_frame())


@pytest.mark.parametrize(
    ("kind", "link", "cause", "risk"),
    [
        ("survival", "logit", None, lambda eta: 1 - expit(eta)),
        ("survival", "cloglog", None, lambda eta: 1 - np.exp(-np.exp(eta))),
        ("incidence", "identity", 2, lambda eta: eta.clip(0, 1)),
    ],
)
def test_pseudo_values_predict_the_risk_at_their_own_time(kind, link, cause, risk):
    response = SURV if cause is None else CAUSES
    fit = sf.pseudoreg(f"{response} ~ x + strata(k)", OLD, [2, 4], kind, link, cause=cause).fit()
    start, slope, later = fit.params
    check(fit, lambda data: risk(start + later + slope * data["x"]), response, cause)
    assert abs(fit.concordance().estimate - fit.concordance(at=4).estimate) < 1e-3


def test_a_longer_mean_time_is_a_lower_risk():
    fit, cox = sf.pseudoreg(f"{SURV} ~ x", OLD, 4, "rmst").fit(), sf.coxph(f"{SURV} ~ x", OLD).fit()
    for own, data in [(fit, None), (fit, NEW), (sf.pool([fit, fit]), NEW)]:
        assert_close(
            own.concordance(data).summary_frame(), cox.concordance(data, at=4).summary_frame()
        )


@pytest.mark.parametrize("who", [{}, {"weights": "w"}])
def test_the_risk_of_a_cause_is_the_probability_of_its_state(who):
    fit, kinds = sf.statecox(f"{CAUSES} ~ g", OLD, **who).fit(), OLD[["g"]].drop_duplicates()
    risks = fit.statefit(kinds).summary_frame(4).query("state == 2")["probability"]
    risks = dict(zip(kinds["g"], risks, strict=True))
    check(fit, lambda data: [risks[g] for g in data["g"]], CAUSES, 2, who)


def population(data, rates, start, stop):
    """The expected hazard, of a table with rates from the ages 0, 50 and 60."""
    knots = [0, 50, 60, 200]
    cumhaz = np.append(0, np.cumsum(np.diff(knots) * rates))
    return np.interp(data["age"] + stop, knots, cumhaz) - np.interp(
        data["age"] + start, knots, cumhaz
    )


@pytest.mark.parametrize(("model", "options"), [(sf.survreg, {}), (sf.poisson, {"excess": True})])
def test_an_excess_hazard_is_added_to_the_population(model, options):
    fit = model(f"{SURV} ~ x", OLD, **LOW_RATES, **options).fit()
    low = [0.005, 0.005, 0.01]
    check(fit, lambda d: 1 - fit.predict(d, "survival", 4) * np.exp(-population(d, low, 0, 4)))


def test_an_smr_multiplies_the_population_in_each_band():
    def risk(data):
        early, late = (population(data, [0.05, 0.1, 0.2], *span) for span in [(0, 3), (3, 4)])
        smr = [fit.predict(data, "risk", time) for time in (1, 3.5)]
        return 1 - np.exp(-early * smr[0] - late * smr[1])

    fit = sf.poisson(f"{SURV} ~ x + tcut(0, [0, 3, 30])", OLD, **RATES).fit()
    check(fit, risk)


def test_new_rows_are_placed_in_the_rate_table():
    fit = sf.poisson(f"{SURV} ~ x", OLD, **RATES).fit()
    gappy = NEW.assign(age=NEW["age"].mask(NEW.index % 7 == 0), x=NEW["x"].mask(NEW.index % 5 == 0))
    expected = fit.concordance(gappy.dropna(subset=["age", "x"]), at=4)
    assert fit.concordance(gappy, at=4) == expected
    loaded = pickle.loads(pickle.dumps(fit))
    with pytest.raises(sf.SurvformError, match=r"rmap\[age\]"):
        loaded.validate(NEW, 4)
    assert loaded.concordance(gappy.rename(columns={"age": "rmap[age]"}), at=4) == expected


@pytest.mark.parametrize(
    ("fitter", "cause"),
    [
        (lambda data: sf.statecox(f"{CAUSES} ~ x + age", data).fit(), 1),
        (lambda data: sf.poisson(f"{SURV} ~ x", data, **RATES).fit(), None),
        (lambda data: sf.aareg(f"{SURV} ~ x + age", data).fit(), None),
        (lambda data: sf.pseudoreg(f"{SURV} ~ x + age", data, 4).fit(), None),
    ],
)
def test_optimism_is_that_of_a_sample_drawn_by_hand(fitter, cause):
    drawn = OLD.iloc[np.random.default_rng(5).integers(len(OLD), size=len(OLD))]
    again = fitter(drawn.reset_index(drop=True))
    trained, tested = (again.validate(d, 4, cause=cause).table["estimate"] for d in (drawn, OLD))
    found = fitter(OLD).validate(at=4, cause=cause, nrep=1, seed=5)
    assert_close(found.optimism["apparent"] - found.table["estimate"], trained - tested)


def test_what_is_no_risk_is_refused():
    states = sf.statecox(f"{CAUSES} ~ x", OLD).fit()
    paths = pd.concat([OLD.assign(now="well"), OLD.assign(now="ill")], ignore_index=True)
    for fit, options, message in [
        (states, {}, "cause=1"),
        (sf.pool([states, states]), {}, "each one in fits"),
        (sf.poisson("Surv(time / 3, time, event) ~ x", OLD, **RATES).fit(), {}, "start later"),
        (states, {"cause": 1, "at": 99}, "earlier at="),
        (sf.statecox(f"{CAUSES} ~ x", paths, state="now").fit(), {"cause": 1}, "leave one state"),
        (
            sf.pseudoreg(f"{CAUSES} ~ x", paths, 4, "incidence", cause=1, state="now").fit(),
            {},
            "first",
        ),
        (sf.pseudoreg(f"{SURV} ~ x", OLD, 3).fit(), {}, "its own times"),
        (sf.pseudoreg(f"{SURV} ~ x", OLD, 4, "rmst").fit(), {}, "not a risk"),
        (sf.aareg(f"{SURV} ~ tcut(age, [0, 55, 200])", OLD).fit(), {}, "without tcut"),
        (sf.aareg(f"{SURV} ~ x", OLD).fit(), {"at": 99}, "earlier at="),
        (sf.poisson(f"{SURV} ~ x", OLD, **RATES).fit(), {"at": 99}, "earlier at="),
        (sf.coxph(f"{SURV} ~ x", OLD).fit(), {"cause": 1}, "leave cause= out"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            fit.validate(NEW, **{"at": 4} | options)
