"""Cumulative residuals: against their definition, against refits, and their size by simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.cox.diagnostics import cumulative_residuals
from survform.cox.diagnostics.cumulative_residuals import Axis, Processes
from tests.reference import assert_close, read_data

FORMULA = "Surv(begin, time, status) ~ karno + age + offset(prior / 20) + strata(trt)"


def veteran():
    data = read_data("veteran")
    return data.assign(begin=np.floor(data["time"] * (data.index % 4) / 6), w=1.0 + data.index % 3)


def observed_paths(fit, data):
    """Over age, and over time for each coefficient, from the residuals."""
    martingale = fit.residuals(weighted=True).groupby(data["age"]).sum().cumsum()
    scores = fit.residuals("schoenfeld", weighted=True).groupby("time").sum().cumsum()
    return [martingale.to_numpy(), *scores.to_numpy().T]


def processes(fit, data, robust):
    cov = np.linalg.inv(fit.record.information)
    return Processes(
        fit.model.likelihood.at(fit.record.z), cov, [Axis(data["age"].to_numpy())], robust
    )


def test_statistics_are_suprema_of_cumulated_residuals():
    data = veteran()
    fit = sf.coxph(FORMULA, data, weights="w").fit()
    form, *scores = np.abs(observed_paths(fit, data)[0]), *np.abs(observed_paths(fit, data)[1:])
    scores = scores * fit.bse.to_numpy()[:, None]
    expected = [form.max(), *scores.max(axis=1), scores.sum(axis=0).max()]
    assert_close(fit.assess("age", nsim=1).table["statistic"], expected)


def test_a_robust_path_is_the_derivative_of_the_observed_one_in_the_weights():
    data = veteran()
    multipliers = np.random.default_rng(1).normal(size=len(data))
    fit, up, down = (
        sf.coxph(FORMULA, data, weights=data["w"] * (1 + h * multipliers), ties="breslow").fit()
        for h in (0, 1e-4, -1e-4)
    )
    paths = processes(fit, data, True).paths(multipliers[:, None])
    pairs = zip(observed_paths(up, data), observed_paths(down, data), strict=True)
    for path, (a, b), scale in zip(paths, pairs, [1, *fit.bse], strict=True):
        assert_close(path, scale * (a - b) / 2e-4, atol=1e-4)


def test_simulated_paths_are_those_of_lin_wei_and_ying():
    data = read_data("veteran")
    fit = sf.coxph("Surv(time, status) ~ karno + age", data, ties="breslow").fit()
    x, time, dead = fit.exog, data["time"].to_numpy(), np.flatnonzero(data["status"])
    g = np.random.default_rng(2).normal(size=len(data))
    share = (time >= time[dead, None]) * np.exp(x @ fit.params)  # events x rows
    share /= share.sum(axis=1, keepdims=True)
    centred = x - (share @ x)[:, None]
    score = g[dead, None] * (x[dead] - share @ x)
    change = fit.cov_params().to_numpy() @ score.sum(axis=0)
    below = (x[:, 1, None] <= np.unique(x[:, 1])).astype(float)
    form = (
        g[dead] @ (below[dead] - share @ below) - (share * (centred @ change)).sum(axis=0) @ below
    )
    information = np.einsum("ki,kij,ki->kj", share, centred, centred @ change)
    scores = (time[dead] <= np.unique(time[dead])[:, None]) @ (score - information)
    expected = [form, *(scores * fit.bse.to_numpy()).T]
    for path, wanted in zip(processes(fit, data, False).paths(g[:, None]), expected, strict=True):
        assert_close(path, wanted, atol=1e-8)


@pytest.mark.parametrize("robust", [False, True])
def test_under_efrons_rule_every_path_returns_to_zero(robust):
    data = veteran().assign(time=lambda d: np.ceil(d["time"] / 50) * 50)
    fit = sf.coxph(FORMULA, data, weights="w").fit()
    made = processes(fit, data, robust)
    made.forms[:] = [Axis(data["karno"].to_numpy())]
    paths = list(made.paths(np.random.default_rng(3).normal(size=(len(data), 2))))
    assert_close([path[-1] for path in paths], np.zeros((3, 2)), atol=1e-8)


def test_a_seed_fixes_the_result_whatever_the_blocks(monkeypatch):
    fit = sf.coxph(FORMULA, veteran()).fit()
    first = fit.assess(nsim=50, seed=4)
    monkeypatch.setattr(cumulative_residuals, "BLOCK", 5000)
    second = fit.assess(nsim=50, seed=4)
    pd.testing.assert_frame_equal(first.table, second.table)
    assert_close(first._processes[0].simulated, second._processes[0].simulated)


@pytest.mark.parametrize("robust", [False, True])
def test_a_grid_reads_the_same_paths_at_fewer_points(robust, monkeypatch):
    monkeypatch.setattr(cumulative_residuals, "GRID", 10)
    data = veteran()
    whole = processes(sf.coxph(FORMULA, data, weights="w").fit(), data, robust)
    form = whole.forms[0].grid(whole.state.expected())
    clock = whole.clock.grid(whole.state.steps.events)
    assert len(form) <= 10 and len(clock) <= 10
    ages = Axis(data["age"].to_numpy(), whole.forms[0].values[form])
    coarse = replace(whole, forms=[ages], times=whole.clock.values[clock])
    multipliers = np.random.default_rng(3).normal(size=(len(data), 2))
    pairs = zip(whole.paths(multipliers), coarse.paths(multipliers), strict=True)
    for (path, fewer), at in zip(pairs, [form, clock, clock], strict=True):
        assert_close(fewer, path[at], atol=1e-10)


def test_a_grid_keeps_the_statistics_and_its_seed_whatever_the_threads(monkeypatch):
    fit = sf.coxph(FORMULA, veteran()).fit()
    exact, found = fit.assess(nsim=1), []
    monkeypatch.setattr(cumulative_residuals, "GRID", 20)
    for count, block in ((1, 2**19), (2, 1000)):
        monkeypatch.setattr(cumulative_residuals, "BLOCK", block)
        former = sf.set_threads(count)
        found.append(fit.assess(nsim=50, seed=4))
        sf.set_threads(former)
    pd.testing.assert_frame_equal(found[0].table, found[1].table)
    assert_close(found[0].table["statistic"], exact.table["statistic"])
    assert_close(found[0]._processes[0].observed, exact._processes[0].observed)


def test_whole_weights_simulate_as_repeated_rows():
    data = veteran()
    fits = [
        sf.coxph(FORMULA, data, weights="w", ties="breslow").fit(),
        sf.coxph(FORMULA, data.loc[data.index.repeat(data["w"])], ties="breslow").fit(),
    ]
    assert_close(*(fit.assess(nsim=2000, seed=5).table["pvalue"] for fit in fits), atol=0.03)


def test_a_wrong_form_is_found_and_a_saturated_one_has_no_test():
    pbc = read_data("pbc")
    pvalues = [
        sf.coxph(f"Surv(time, status == 2) ~ {term}", pbc)
        .fit()
        .assess(nsim=200, seed=6)
        .table["pvalue"][0]
        for term in ("bili + age", "log(bili) + age", "poly(edema, 2)")
    ]
    assert pvalues[0] < 0.01 < pvalues[1]
    assert np.isnan(pvalues[2])


@pytest.mark.parametrize(
    ("clustered", "grid"),
    [(False, 5000), (True, 5000), pytest.param(False, 5, marks=pytest.mark.slow)],
)
def test_size(clustered, grid, monkeypatch):
    """With clusters, each subject appears twice. The coarsest grid must keep the size too."""
    monkeypatch.setattr(cumulative_residuals, "GRID", grid)
    rng, n, pvalues = np.random.default_rng(7), 150, []
    for _ in range(200):
        x = rng.normal(size=n)
        life, limit = rng.exponential(np.exp(-0.5 * x)), rng.uniform(0, 4, n)
        rows = np.arange(n).repeat(1 + clustered)
        data = {
            "t": np.minimum(life, limit)[rows],
            "d": (life < limit)[rows],
            "x": x[rows],
            "id": rows,
        }
        fit = sf.coxph("Surv(t, d) ~ x" + " + cluster(id)" * clustered, data).fit()
        pvalues.append(fit.assess(nsim=99, seed=rng).table["pvalue"][:2])
    rejected = (np.array(pvalues) <= 0.1).mean(axis=0)
    assert np.abs(rejected - 0.1).max() < 3 * np.sqrt(0.1 * 0.9 / 200)
