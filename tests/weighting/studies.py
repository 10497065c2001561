"""Simulated studies whose true effects are known."""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax


def cohort(n, seed, arms=2):
    """Treatment multiplies the hazard by 0.6 at each step, and the frail get more of it."""
    rng = np.random.default_rng(seed)
    x, k = rng.uniform(-1.7, 1.7, n), rng.integers(0, 2, n)
    chances = softmax(np.outer(0.8 * x + 0.5 * k - 0.3, np.linspace(0, 1, arms)), axis=1)
    a = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    life, limit = rng.exponential(1 / hazard(x, k, a)), np.minimum(rng.uniform(2, 20, n), 8)
    event = (life <= limit).astype(int)
    return pd.DataFrame(
        {
            "time": np.minimum(life, limit),
            "event": event,
            "status": event * rng.integers(1, 3, n),
            "a": a,
            "x": x,
            "k": k,
            "w": rng.uniform(1, 4, n),
        }
    )


def hazard(x, k, a):
    return 0.15 * np.exp(1.1 * x + 0.4 * k) * 0.6**a


def visits(n, seed, confounded=True, loss=False, length=6, carryover=True):
    """Treatment lowers the hazard at once by 0.6, and makes a frail person less often ill.

    Illness brings treatment and loss. It only marks frailty, so the true ratio is 0.6 among the
    frail and among the others, and not far from it in all. With `carryover`, treatment is more
    likely after treatment.
    """
    rng = np.random.default_rng(seed)
    frail, previous, here, rows = rng.integers(0, 2, n), np.zeros(n, int), np.ones(n, bool), []
    for visit in range(length):
        ill = (rng.random(n) < expit(-1.5 + 3 * frail - 0.7 * previous)).astype(int)
        a = (rng.random(n) < expit(-1.2 + 1.5 * ill * confounded + previous * carryover)).astype(
            int
        )
        life = rng.exponential(1 / (0.02 * 6**frail * 0.6**a))
        event = life < 1
        lost = ~event & (rng.random(n) < loss * -np.expm1(-0.06 * np.exp(1.6 * ill)))
        columns = {"id": np.arange(n), "start": visit, "stop": visit + np.minimum(life, 1)}
        columns |= {"event": event, "lost": lost, "a": a, "previous": previous, "ill": ill}
        rows.append(pd.DataFrame(columns)[here])
        here, previous = here & ~event & ~lost, a
    return pd.concat(rows).sort_values(["id", "start"], ignore_index=True)
