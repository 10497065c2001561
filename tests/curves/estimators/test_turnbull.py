import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import survform as sf
from survform.curves.estimators import turnbull, turnbull_curves
from tests.curves import data as made
from tests.reference import assert_close

FORMULA = 'Surv(left, right, type="interval2") ~ 1'


def inspected(seed, n=80, exact=0.1, digits=1):
    rng = np.random.default_rng(seed)
    life = rng.weibull(1.5, n)
    first = rng.uniform(0.1, 1.5, n).round(digits)
    second = (first + rng.uniform(0.1, 0.8, n)).round(digits)
    left = np.select([life > second, life > first], [second, first], 0)
    right = np.select([life > second, life > first], [np.inf, second], first)
    seen, time = rng.random(n) < exact, (life + 0.1).round(digits)
    return pd.DataFrame({"left": np.where(seen, time, left), "right": np.where(seen, time, right)})


def holds(data, points):
    """Which points lie in each subject's interval."""
    left, right = data[["left"]].to_numpy(), data[["right"]].to_numpy()
    return ((left < points) | (left == right) & (left == points)) & (points <= right)


def masses(curves):
    table = curves.summary_frame()
    return np.append(table["time"], 1e9), -np.diff([1, *table["survival"], 0])


@given(made.SEEDS)
def test_no_point_of_time_could_use_more_mass(seed):
    """Gentleman and Geyer's condition, which a merely self-consistent estimate can fail."""
    data = inspected(seed)
    points, mass = masses(sf.survfit(FORMULA, data))
    anywhere = np.arange(0, 100).round() / 20
    gain = holds(data, anywhere).T @ (1 / (holds(data, points) @ mass))
    assert gain.max() <= len(data) * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_the_maximum_with_delayed_entry(seed):
    data = inspected(seed, 150)
    data["entry"] = (data["left"] * (data.index % 3) / 3).round(1)
    formula = 'Surv(left, right, type="interval2", entry=entry) ~ 1'
    points, mass = masses(sf.survfit(formula, data))
    anywhere, entry = np.arange(1, 100) / 20, data[["entry"]].to_numpy()
    gain = holds(data, anywhere).T @ (1 / (holds(data, points) @ mass))
    loss = (anywhere > entry).T @ (1 / ((points > entry) @ mass))
    assert (gain <= loss * (1 + 1e-8)).all()


def test_a_case_where_self_consistency_is_not_enough():
    data = pd.DataFrame([(0, 1), (1, 3), (1, 3), (0, 2), (0, 2), (2, 3)], columns=["left", "right"])
    table = sf.survfit(FORMULA, data).summary_frame()
    assert_close(
        table[["earliest", "time", "survival"]].T, [[0, 1, 2], [1, 2, 3], [2 / 3, 1 / 3, 0]]
    )
    assert_close(table["events"], [2, 2, 2])


@pytest.mark.parametrize("entry", [False, True])
def test_right_censored_data_give_kaplan_meier_and_greenwood(entry):
    data = made.cohort(4, 200)
    data["right"] = data["exit"].where(data["event"])
    more = ", entry=entry" * entry
    ours = sf.survfit(f'Surv(exit, right, type="interval2"{more}) ~ arm', data, weights="whole")
    usual = sf.survfit(f"Surv(exit, event{more}) ~ arm", data, weights="whole")
    times, columns = np.arange(15), ["survival", "se", "lower", "upper"]
    assert_close(ours.summary_frame(times)[columns], usual.summary_frame(times)[columns])
    assert_close(ours.compare_survival(5), usual.compare_survival(5))


def test_left_censoring_is_right_censoring_in_reversed_time():
    data = made.cohort(5, 200)
    times = np.arange(1.5, 12)
    left = sf.survfit('Surv(exit, event, type="left") ~ 1', data).summary_frame(times)
    # "At or before t" becomes "at or after 20 - t": censored just before that time.
    data["back"] = 20 - data["exit"] - 0.25 * ~data["event"]
    right = sf.survfit("Surv(back, event) ~ 1", data).summary_frame(20 - times)
    assert_close(left["survival"], 1 - right["survival"])
    assert_close(left["se"], right["se"])


def test_errors_are_those_of_the_observed_information():
    data = inspected(7)
    curves = sf.survfit(FORMULA, data)
    table = curves.summary_frame().query("events > 0 and survival > 0")
    points, mass = masses(curves)
    inside = holds(data, points[mass > 0])
    hessian = approx_hess(
        table["survival"].to_numpy(), lambda s: np.log(inside @ -np.diff([1, *s, 0])).sum(), 1e-5
    )
    assert_close(table["se"], np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)


def test_too_many_steps_for_errors(monkeypatch):
    for module in (turnbull, turnbull_curves):
        monkeypatch.setattr(module, "MOST_JUMPS", 3)
    with pytest.warns(sf.SurvformWarning, match="too many for standard errors"):
        assert sf.survfit(FORMULA, inspected(7)).summary_frame()["se"].isna().all()


def test_the_gradient():
    first, stop = np.array([0, 0, 1, 2]), np.array([1, 3, 3, 3])
    likelihood = turnbull.Likelihood(first, stop, np.array([1, 2, 3, 1.5]), np.array([5, 3, 1.0]))
    jumps = np.array([0.2, 0.1, 0.7])
    assert_close(likelihood.slopes(jumps)[0], approx_fprime(jumps, likelihood.value, centered=True))


def test_no_events():
    data = pd.DataFrame({"left": [1, 2], "right": np.nan})
    assert_close(sf.survfit(FORMULA, data).summary_frame([2, 3])["survival"], [1, np.nan])


def test_an_estimate_that_is_not_unique_says_so():
    data = pd.DataFrame([(0, 0, 4), (0, 4, None), (1, 1, None)], columns=["a", "left", "right"])
    with pytest.warns(sf.SurvformWarning, match="not unique at time 1"):
        curves = sf.survfit('Surv(left, right, type="interval2", entry=a) ~ 1', data)
    assert_close(curves.summary_frame(4)[["survival", "se"]], [0.5, np.sqrt(1 / 8)])


def test_stopping_short_gets_a_warning(monkeypatch):
    monkeypatch.setattr(turnbull, "MOST_ITERATIONS", 1)
    with pytest.warns(sf.SurvformWarning, match="did not converge"):
        sf.survfit(FORMULA, inspected(0))


def test_refusals():
    data = inspected(0)
    with pytest.raises(sf.SurvformError, match="start_time"):
        sf.survfit(FORMULA, data, start_time=1)
    with pytest.raises(sf.SurvformError, match="rmst"):
        sf.survfit(FORMULA, data).rmst(1)
