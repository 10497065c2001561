"""Paths through several states, and brute-force answers."""

import numpy as np
import pandas as pd

from tests.reference import read_data

PATHS = "Surv(start, stop, to, censored='none')"
WHO = {"id": "id", "state": "state"}
RECOVERY = read_data("recovery")


def mgus():
    """As multistate.R lays it out."""
    m = read_data("mgus2")
    ill, end = m["pstat"] == 1, np.where(m["death"] == 1, "dead", "none")
    time = m["ptime"] - 0.1 * (ill & (m["ptime"] == m["futime"]))
    first = m.assign(start=0.0, stop=time, state="mgus", to=np.where(ill, "pcm", end))
    second = m.assign(start=time, stop=m["futime"], state="pcm", to=end)[ill]
    return pd.concat([first, second], ignore_index=True)


def melanoma():
    """With no ties, as in multistate.R."""
    data = read_data("melanoma")
    data["days"] = data["days"] + np.arange(1, len(data) + 1) / 1000
    return data.assign(entry=np.where(data["id"] % 3 == 0, data["days"] // 4, 0))


def generator(x):
    """The constant hazards among well, ill and dead."""
    rates = np.array([[0, 0.3 * np.exp(0.5 * x), 0.1], [0.3, 0, 0.3 * np.exp(0.3 * x)], [0, 0, 0]])
    return rates - np.diag(rates.sum(axis=1))


def simulated(n, rng, shape=1.0):
    """Subjects with x = 0 or 1 under `generator`; a stay is Weibull, in the time since entry."""
    x, limit = rng.integers(0, 2, n), rng.uniform(2, 10, n)
    rates, names = (
        np.maximum([generator(0), generator(1)], 1e-100),
        np.array(["well", "ill", "dead"]),
    )
    who, now, state, parts = np.arange(n), np.zeros(n), np.zeros(n, dtype=int), []
    while len(who):
        waits = (rng.exponential(size=(len(who), 3)) / rates[x[who], state]) ** (1 / shape)
        to, stop = waits.argmin(axis=1), np.minimum(now + waits.min(axis=1), limit[who])
        seen = stop < limit[who]
        row = {"id": who, "x": x[who], "start": now, "stop": stop, "state": names[state]}
        parts.append(pd.DataFrame(row | {"to": np.where(seen, names[to], "none")}))
        on = seen & (to < 2)
        who, now, state = who[on], stop[on], to[on]
    return pd.concat(parts, ignore_index=True)


def by_state(table, column, states):
    """A tidy column as R has it: a row for each group and time, and a column for each state."""
    return np.column_stack([table.loc[table["state"] == state, column] for state in states])
