import pickle

import numpy as np
import pytest

import survform as sf
from tests.rates.data import (
    AT_DIAGNOSIS,
    FROM_DIAGNOSIS,
    REGISTRY,
    R,
    gompertz,
    mgus,
    mortality,
    on_a_grid,
    registry,
)
from tests.reference import assert_close, stored

FORMULA = "Surv(years, death) ~ sex"
TWO_AGES = {"age": [0, 60], "rate": [0.1, 0.4]}


@pytest.fixture(scope="module")
def result():
    return sf.survexp(FORMULA, mgus(), sf.RateTable(gompertz()), FROM_DIAGNOSIS)


def test_expected_survival_matches_r(result):
    r = R["mgus_survexp"]
    assert_close(result.summary_frame(r["times"])["expected"], r["surv"])


def test_relative_survival_is_the_kaplan_meier_curve_rescaled(result):
    table = pickle.loads(pickle.dumps(result)).summary_frame()
    km = sf.survfit(FORMULA, mgus()).summary_frame()
    assert_close(table[["time", "at_risk", "observed"]], km[["time", "at_risk", "survival"]])
    rescaled = table[["relative", "se", "lower"]].mul(table["expected"], axis=0)
    assert_close(rescaled, km[["survival", "se", "lower"]])
    at_5 = result.summary_frame(5)
    assert_close(result.relative.compare_survival(5)["se"], np.hypot(*at_5["se"]))


def test_entry_weights_and_a_gap_in_closed_form():
    data = {
        "entry": [0, 1, 5],
        "exit": [4, 3, 6],
        "dead": [0, 1, 0],
        "age": [58, 70, 20],
        "w": [1, 2, 1],
    }
    arguments = (
        "Surv(entry, exit, dead) ~ 1",
        data,
        sf.RateTable(TWO_AGES, clocks="age"),
        {"age": "age"},
    )
    with pytest.warns(sf.SurvformWarning, match="nobody is left at risk"):
        whole, late = (sf.survexp(*arguments, weights="w", start_time=t) for t in (None, 1.5))
    cumhaz = np.cumsum([0.1, 0.9 / 3, 0.4, 0.4, 0, 0.1, np.nan])
    assert_close(whole.summary_frame(range(1, 8))["expected"], np.exp(-cumhaz), rtol=1e-12)
    assert_close(late.summary_frame(3)["expected"], np.exp(-0.15 - 0.4), rtol=1e-12)


def test_deaths_at_time_0_count():
    data, rates = {"time": [0, 2], "dead": [1, 0]}, sf.RateTable(TWO_AGES, clocks="age")
    table = sf.survexp("Surv(time, dead) ~ 1", data, rates, {"age": 0}).summary_frame()
    assert_close(table["relative"], 0.5 * np.exp([0, 0.2]))


def test_days_and_missing_values():
    data = mgus()
    data.loc[:9, "exact"] = np.nan
    data["span"] = (data["years"] * 365.25 * 86400).round().astype("int64").astype("m8[s]")
    rates = sf.RateTable(gompertz())
    days = sf.survexp("Surv(span, death) ~ sex", data, rates, FROM_DIAGNOSIS)
    years = sf.survexp(FORMULA, data[10:], rates, FROM_DIAGNOSIS)
    assert days.n_dropped == 10
    assert_close(days.summary_frame(4.3 * 365.25).iloc[:, 2:], years.summary_frame(4.3).iloc[:, 2:])


def test_it_prints_and_plots(result):
    assert "Ederer II" in repr(result)
    assert "<table" in result._repr_html_()
    dashed = [line for line in result.plot().lines if line.get_linestyle() == "--"]
    time, survival = dashed[1].get_xydata()[50]
    assert_close(survival, result.summary_frame(time)["expected"][1])
    assert result.plot(kind="relative").get_ylabel() == "Relative survival"


@pytest.mark.parametrize("method", ["ederer1", "hakulinen"])
def test_the_older_methods_match_r_and_their_definitions(method):
    rates, r = sf.RateTable(mortality()), stored("netsurv")
    result = sf.survexp(f"{REGISTRY} ~ 1", registry(), rates, AT_DIAGNOSIS, method=method)
    assert_close(result.summary_frame(np.array(r["times"]) / 365.25)["expected"], r[method], 2e-4)

    data, times = registry().head(50), np.array([0.4, 2.5, 7.7])
    data["until"] = np.where(data["dead"], data["years"] + 1.5, data["years"])
    until = data["until"].to_numpy()[:, None] + (99 if method == "ederer1" else 0)
    edges, rate, cumhaz = on_a_grid(data, np.append(times, data["until"].clip(upper=9)))
    alive = np.exp(-cumhaz) * (edges[1:] <= until)
    alive, earlier = (
        a[:, edges[1:] < 8].sum(0) for a in (alive, alive * np.exp(rate * np.diff(edges)))
    )
    options = {"method": method} | ({"potential": "until"} if method == "hakulinen" else {})
    result = sf.survexp(f"{REGISTRY} ~ 1", data, rates, AT_DIAGNOSIS, **options)
    direct = np.cumprod(alive / earlier)[np.searchsorted(edges[1:], times)]
    assert_close(result.summary_frame(times)["expected"], direct, 1e-7)
    assert ("Hakulinen" in repr(result)) == (method == "hakulinen")


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("Surv(entry, exit, dead)", {"method": "ederer1"}, "begins later"),
        ("Surv(exit, dead)", {"method": "hakulinen"}, "no calendar"),
        ("Surv(exit, dead)", {"method": "hakulinen", "potential": 3.5}, "before the exit"),
        ("Surv(exit, dead)", {"potential": 5}, "only by"),
    ],
)
def test_what_the_older_methods_refuse(response, options, message):
    data = {"entry": [0, 1], "exit": [4, 3], "dead": [0, 1]}
    with pytest.raises(sf.SurvformError, match=message):
        sf.survexp(
            f"{response} ~ 1", data, sf.RateTable(TWO_AGES, clocks="age"), {"age": 50}, **options
        )
