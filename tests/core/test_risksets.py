import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from survform.core.linalg import independent_columns, quadratic_form
from survform.core.newton import Evaluation, maximize
from survform.core.risksets import RiskSets, Scatter
from survform.core.segments import Segments
from survform.core.times import count_up_to, distinct


@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([1, 60]))
def test_sums_equal_direct_ones_however_far_the_weights_range(seed, late, stratified, spread):
    rng = np.random.default_rng(seed)
    n = 80
    exit = rng.integers(1, 30, n).astype(float)
    entry = exit - rng.integers(1, 8, n) if late else None
    event, strata = rng.random(n) < 0.6, rng.integers(0, 5, n) if stratified else None
    sets = RiskSets.of(entry, exit, event, strata)
    time = sets.times.time[:, None]
    at_risk = (time <= exit) & (time > (entry if late else -1))
    at_risk &= sets.times.stratum[:, None] == (strata if stratified else 0)
    weights, x = np.exp(spread * rng.normal(size=n)), rng.uniform(1, 2, (n, 2))
    s0, s1 = sets.totals(weights, x)
    np.testing.assert_allclose(s0, at_risk @ weights, rtol=1e-8)
    np.testing.assert_allclose(s1, at_risk @ (weights[:, None] * x), rtol=1e-8)
    np.testing.assert_allclose(sets.accumulate(1 / s0), at_risk.T @ (1 / s0), rtol=1e-8)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=12))
def test_running_sums_start_afresh_in_each_run(lengths):
    values = np.arange(2.0 * sum(lengths)).reshape(-1, 2)
    bounds = np.cumsum([0, *lengths])
    runs = np.split(values, bounds[1:-1])
    assert np.array_equal(Segments(bounds).cumsum(values), np.vstack([r.cumsum(0) for r in runs]))
    backwards = np.vstack([r[::-1].cumsum(0)[::-1] for r in runs])
    assert np.array_equal(Segments(bounds).cumsum(values, reverse=True), backwards)


@pytest.mark.parametrize("step", [1, 0.37, 1e9])
def test_fast_paths_rank_as_numpy_does(step):
    values = np.random.default_rng(1).integers(-900, 900, 5000) * float(step)
    grid, counts = np.unique(values, return_counts=True)
    assert all(map(np.array_equal, distinct(values), (grid, counts)))
    assert np.array_equal(count_up_to(grid[3:], values), np.searchsorted(grid[3:], values, "right"))


def test_rank_and_quadratic_forms_ignore_units():
    x = np.random.default_rng(2).normal(size=(30, 3))
    x = np.column_stack([x, x[:, 0] - x[:, 1]])
    units = np.array([1e-9, 1, 1e9, 1])
    cov, vector = x.T @ x, x.sum(axis=0)
    assert independent_columns(cov * np.outer(units, units)).tolist() == [True, True, True, False]
    expected = vector @ np.linalg.pinv(cov) @ vector
    assert quadratic_form(vector * units, cov * np.outer(units, units)) == (
        pytest.approx(expected),
        3,
    )


def test_newton_climbs_from_where_the_surface_is_convex():
    def cauchy(b):
        u = 1 + (b - 3) ** 2
        return Evaluation(-np.log(u[0]), -2 * (b - 3) / u, np.diag((4 - 2 * u) / u**2))

    optimum = maximize(cauchy, np.array([-20.0]))
    assert optimum.converged
    assert optimum.params == pytest.approx([3])


def test_long_runs_in_blocks_give_the_same_sums():
    rng = np.random.default_rng(3)
    n = 90_000
    exit, strata, x = rng.random(n), rng.integers(0, 2, n), rng.random((n, 3))
    sets = RiskSets.of(exit / 2, exit, np.ones(n, dtype=bool), strata)
    s0, s1 = sets.totals(x[:, 0], x)
    sums = sets.accumulate(s1)
    for k in (0, 44_000, 70_000, n - 1):
        time, stratum = sets.times.time, sets.times.stratum
        rows = (exit / 2 < time[k]) & (time[k] <= exit) & (strata == stratum[k])
        np.testing.assert_allclose(
            [s0[k], *s1[k]], [x[rows, 0].sum(), *x[rows, 0] @ x[rows]], rtol=1e-9
        )
        own = (exit[k] / 2 < time) & (time <= exit[k]) & (stratum == strata[k])
        np.testing.assert_allclose(sums[k], s1[own].sum(axis=0), rtol=1e-9)


@pytest.mark.parametrize("n", [0, 40, 4000])
def test_few_rows_and_many_are_scattered_alike(n):
    rng = np.random.default_rng(n)
    bins, weights = rng.integers(8, size=n), rng.random(n)
    scatter = Scatter(bins, 7)
    for p in (3, 2, 0, 3):
        x = rng.normal(size=(p, n)).T
        expected = (np.arange(7)[:, None] == bins) * weights @ x
        np.testing.assert_allclose(scatter(weights, x), expected, atol=1e-11)
