from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.multistate.data import melanoma
from tests.reference import assert_close, read_data, stored

R, DATA, TIMES = stored("multistate"), melanoma(), [1000, 2000, 3000]
LATE = "Surv(entry, days, dc != 2) ~ sex + age"


@pytest.mark.parametrize(
    ("name", "formula"), [("aalen", LATE.replace("entry, ", "")), ("aalen_late", LATE)]
)
@pytest.mark.parametrize(("robust", "variance"), [(False, "var.cum"), (True, "robvar.cum")])
def test_cumulative_against_timereg(name, formula, robust, variance):
    table = sf.aareg(formula, DATA, robust=robust).fit().cumulative(TIMES)
    assert_close(table["coef"], np.transpose(R[name]["cum"]).ravel())
    assert_close(table["se"] ** 2, np.transpose(R[name][variance]).ravel(), atol=0)


@pytest.mark.parametrize(("robust", "se"), [(False, "se"), (True, "robust")])
def test_constant_effects_against_timereg(robust, se):
    fit = sf.aareg(LATE.replace("entry, ", ""), DATA, robust=robust).fit()
    assert_close(fit.params, R["lin_ying"]["coef"], atol=0)
    assert_close(fit.bse, R["lin_ying"][se], atol=0)


def test_constant_effects_with_delayed_entry_by_brute_force():
    x, squares, total = DATA[["sex", "age"]].to_numpy(), 0, 0
    for before, time in pairwise(np.unique(DATA[["entry", "days"]])):
        there = (DATA["entry"] < time) & (time <= DATA["days"])
        own = x[there] - x[there].mean(axis=0)
        squares += own.T @ own * (time - before)
        total += ((DATA["days"] == time) & (DATA["dc"] != 2))[there].to_numpy() @ own
    assert_close(sf.aareg(LATE, DATA).fit().params, np.linalg.solve(squares, total), atol=0)


def test_ties_and_the_end_against_r_survival():
    fit, expected = (
        sf.aareg("Surv(time, status == 2) ~ age + sex", read_data("lung")).fit(),
        R["aareg"],
    )
    last = fit.cumulative().groupby("term", sort=False).last()
    assert (last["time"] == expected["last"]).all()
    assert_close(last["coef"], expected["total"])
    assert_close(fit.test_cumulative()["statistic"], np.square(expected["z"]))
    assert fit.cumulative(1000)["coef"].isna().all()


def test_one_factor_gives_nelson_aalen_curves():
    formula = "Surv(days, dc != 2) ~ C(sex)"
    first, second = sf.survfit(formula, DATA).summary_frame(2000)["cumhaz"]
    assert_close(sf.aareg(formula, DATA).fit().cumulative(2000)["coef"], [first, second - first])


def test_scores_are_derivatives_in_the_weights():
    data = DATA.assign(days=DATA["days"] // 200 * 200 + 1500, w=1 + DATA["thick"] / 999)
    fit, change = sf.aareg(LATE, data, weights="w").fit(), np.cos(np.arange(len(data)))
    up, down = (
        sf.aareg(LATE, data, weights=data["w"] * (1 + h * change)).fit() for h in (1e-5, -1e-5)
    )
    assert_close(
        change @ fit.score_obsv @ fit.normalized_cov_params,
        (up.params - down.params) / 2e-5,
        atol=0,
    )
    rows = fit._least_squares()
    slope = (up._increments.step - down._increments.step).sum(axis=0) / 2e-5
    assert_close(change @ rows.influence(np.ones(rows.own_step.shape)), slope)


def test_skipped_times_are_told():
    with pytest.warns(sf.SurvformWarning, match="leave those events out"):
        sf.aareg("Surv(days, dc != 2) ~ after(thick + 300)", DATA).fit().cumulative(2000)
    with pytest.raises(sf.SurvformError, match="smaller nmin="):
        sf.aareg(LATE, DATA, nmin=500).fit().cumulative()


def test_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = sf.aareg(LATE, DATA).fit()
    ax = fit.plot(labels={"sex": "Sex"})
    assert len(ax.figure.axes) == 2 and ax.get_title("left").strip() == "Sex"
    assert_close(ax.lines[-1].get_ydata()[1:], fit.cumulative().query("term == 'sex'")["coef"])
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_coverage(robust):
    rng, hits = np.random.default_rng(1), []
    for _ in range(400):
        x, limit = rng.random(300), rng.uniform(0, 4, 300)
        life = rng.exponential(1 / (0.3 + 0.5 * x))
        data = pd.DataFrame({"x": x, "time": np.minimum(life, limit), "event": life < limit})
        fit = sf.aareg("Surv(time, event) ~ x", data, robust=robust).fit()
        table, true = pd.concat([fit.cumulative(2), fit.summary_frame()]), [0.6, 1, 0.5]
        hits.append((table["lower"] < true) & (table["upper"] > true))
    assert np.abs(np.mean(hits, axis=0) - 0.95).max() < 0.03
