"""The simulated cohorts that every speed figure is measured on."""

import numpy as np
import pandas as pd

NUMERIC = [f"x{i}" for i in range(1, 9)]
RHS = " + ".join(NUMERIC) + " + region"


def cohort(n, seed=1, tied=True):
    """n subjects, 8 numeric covariates and a 5-level text factor, about 40% events."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 8))
    level = rng.integers(0, 5, n)
    eta = x @ np.linspace(-0.4, 0.4, 8) + 0.1 * level
    life = 4000 * rng.weibull(1.3, n) * np.exp(-eta / 1.3)
    limit = rng.uniform(1, 4500, n)
    time = np.minimum(life, limit)
    frame = pd.DataFrame(x, columns=NUMERIC)
    frame["region"] = np.array(["east", "mid", "north", "south", "west"])[level]
    frame["time"] = np.ceil(time) if tied else time + 1
    frame["event"] = (life <= limit).astype(int)
    frame["entry"] = np.floor(frame["time"] * rng.uniform(0, 0.8, n))
    frame["site"] = rng.integers(0, 100, n)
    frame["family"] = rng.integers(0, n // 4, n)
    frame["age"] = rng.uniform(30, 70, n)
    frame["year"] = rng.uniform(1980, 2005, n)
    frame["years"] = frame["time"] / 365.25
    return frame


def omics(n, p, seed=1):
    """A cohort with p correlated markers m0, m1, ...; one in ten is related to survival."""
    frame, rng = cohort(n, seed), np.random.default_rng(seed + 2)
    markers = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    markers[:, ::10] -= 0.1 * np.log(frame[["time"]].to_numpy())
    return frame.join(pd.DataFrame(markers, columns=[f"m{j}" for j in range(p)]))


def matched(sets, seed=1):
    """1:4 matched sets, the case drawn from the conditional logistic model."""
    frame = cohort(5 * sets, seed)
    utility = frame[NUMERIC].to_numpy() @ np.linspace(-0.4, 0.4, 8)
    utility = (utility + np.random.default_rng(seed + 1).gumbel(size=5 * sets)).reshape(sets, 5)
    frame["case"] = (utility == utility.max(1, keepdims=True)).ravel().astype(int)
    frame["set"] = np.repeat(np.arange(sets), 5)
    return frame


def illness(n, seed=1):
    """Start-stop rows of n subjects who go from well to ill or dead, and from ill to dead."""
    first, rng = cohort(n, seed), np.random.default_rng(seed + 3)
    falls_ill = (first["event"] == 1) & (rng.random(n) < 0.6)
    to = np.where(falls_ill, "ill", np.where(first["event"] == 1, "dead", "none"))
    first = first.assign(id=np.arange(n), start=0.0, stop=first["time"], state="well", to=to)
    second = first[falls_ill]
    wait = np.ceil(rng.exponential(1500, len(second)) * np.exp(-0.3 * second["x1"]))
    stop = np.minimum(second["stop"] + wait, 4600)
    second = second.assign(
        start=second["stop"], stop=stop, state="ill", to=np.where(stop < 4600, "dead", "none")
    )
    return pd.concat([first, second], ignore_index=True)[
        ["id", "start", "stop", "state", "to", *NUMERIC]
    ]
