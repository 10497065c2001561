"""Data with heavy ties, and every likelihood written out from its definition."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from tests.reference import assert_close, read_data, stored

R = stored("cox_ties")
RULES = ["efron", "breslow", "discrete", "marginal"]
FULL = "Surv(entry, exit, event) ~ x + z + strata(g) + offset(shift)"


def monthly_lung():
    lung = read_data("lung")
    row, month = np.arange(1, len(lung) + 1), np.ceil(lung["time"] / 30)
    lung = lung.assign(month=month, dead=lung["status"] == 2, begin=month * (row % 4) // 6)
    return lung.assign(
        whole=1 + row % 3, part=0.5 + row % 7 / 4, shift=row % 5 / 10, family=row // 3
    )


def assert_equals_r(fit, case):
    assert fit.converged
    assert_close(fit.params, case["coef"])
    assert_close(fit.bse, case["se"])
    assert_close([fit.llnull, fit.llf], case["loglik"])
    if not fit.model.robust:
        assert_close(fit.global_tests().loc["score", "statistic"], case["score"])


def cohort(seed, n=24):
    rng = np.random.default_rng(seed)
    exit = rng.integers(1, 6, n)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "entry": np.maximum(exit - rng.integers(1, 6, n), 0),
            "exit": exit,
            "event": rng.random(n) < 0.7,
            "x": rng.normal(size=n),
            "z": np.arange(n) // 2 % 2,
            "g": np.arange(n) % 2,
            "shift": rng.normal(size=n) / 3,
            "w": rng.integers(1, 4, n),
        }
    )


def one_time(eta, died, ties):
    """The log of one risk set's factor, by listing all subsets or all orders."""
    dead, alive, d = eta[died], eta[~died], died.sum()
    if ties == "discrete":
        return dead.sum() - logsumexp([sum(subset) for subset in combinations(eta, d)])
    if ties == "marginal":
        orders = np.array(list(permutations(dead)))
        left = np.logaddexp(np.logaddexp.accumulate(orders, axis=1), np.logaddexp.reduce(alive))
        return logsumexp((orders - left).sum(axis=1))
    kept = 1 - np.arange(d) / d * (ties == "efron")
    return dead.sum() - sum(logsumexp(eta, b=np.where(died, k, 1)) for k in kept)


def by_definition(data, linear, ties):
    """The log-likelihood, where `linear(t)` is each row's log risk score."""
    entry, exit, event, g = (data[name].to_numpy() for name in ("entry", "exit", "event", "g"))
    loglike = 0
    for stratum, t in set(zip(g[event], exit[event], strict=True)):
        inside = (g == stratum) & (entry < t) & (t <= exit)
        loglike += one_time(np.asarray(linear(t))[inside], (event & (exit == t))[inside], ties)
    return loglike
