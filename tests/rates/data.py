"""Cohorts and rate tables that several test modules use."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.reference import read_data, stored

R = stored("rates")
AGE_SCALE = "Surv(doe, dox, chd, origin=dob, unit='years')"
LUNG_CANCER = "Surv(agein, ageout, lung)"
FROM_BIRTH = {"age": "0", "year": "dob"}
FROM_DIAGNOSIS = {"age": "exact", "year": "start", "sex": "sex"}


def melanoma():
    data = read_data("melanoma")
    return data.assign(years=data["days"] / 365.25, dead=data["dc"] != 2, w=data["id"] % 3 + 1)


def nickel():
    data = read_data("nickel")
    dose = pd.cut(data["exposure"], [-1, 0, 4, 8, 99], labels=["none", "low", "mid", "high"])
    return data.assign(lung=data["icd"].isin([162, 163]), dose=dose)


def lung_rates():
    return sf.RateTable(read_data("nickel_rates"), rate="lung", per=1e6)


def mgus():
    data = read_data("mgus2")
    start, exact = data["dxyr"] + data["id"] % 10 / 10, data["age"] + data["id"] % 7 / 7
    return data.assign(years=data["futime"] / 12, start=start, exact=exact)


def gompertz():
    axes = {"age": range(20, 106), "sex": ["F", "M"], "year": range(1960, 2001)}
    grid = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    shift = 0.4 * (1 + (grid["sex"] == "M")) - 0.01 * (grid["year"] - 1960)
    return grid.assign(rate=np.exp(grid["age"] / 11 - 10 + shift))


SHRINKING = [np.linspace(0, 1, n + 1).tolist() for n in (2, 8, 64)]


def rising_hazard(n=3000):
    """A hazard far from constant, a strong effect, and censoring at any time."""
    rng = np.random.default_rng(1)
    x, limit = rng.normal(size=n), np.minimum(rng.uniform(0, 2, n), 1)
    life = np.log1p(3 * rng.exponential(size=n) / np.exp(x)) / 2
    return {"time": np.minimum(life, limit), "event": life < limit, "x": x}


def assert_approach(fits, cox):
    """Each fit is nearer to Cox's than the last, in its estimate and in its standard error."""
    gaps = np.abs(
        [[f.params["x"] / cox.params["x"] - 1, f.bse["x"] / cox.bse["x"] - 1] for f in fits]
    )
    assert (np.diff(gaps, axis=0) < 0).all()
    assert (gaps[-1] < gaps[0] / 10).all()


def cut_in_two(data):
    """The melanoma patients as two start-stop rows each."""
    middle = data["years"] * (data["id"] % 9 + 1) / 10
    return pd.concat([data.assign(entry=0.0, years=middle, dead=False), data.assign(entry=middle)])


def partitioned(data, by):
    """A Dask DataFrame with an empty partition, and others that lack a level of `by`."""
    frames = pytest.importorskip("dask.dataframe")
    data = data.sort_values(by)
    parts = [data.iloc[:40], data.iloc[:0], data.iloc[40:150], data.iloc[150:]]
    return frames.from_map(lambda k: parts[k], range(len(parts)), meta=data.iloc[:0])


REGISTRY = "Surv(years, dead)"
AT_DIAGNOSIS = {"age": "age", "year": "year", "sex": "sex"}


def mortality():
    """The population of tests/reference/netsurv.R."""
    axes = {"age": range(106), "year": range(1999, 2025), "sex": [1, 2]}
    grid = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    trend = 0.095 * (grid["age"] + 0.5) - 0.015 * (grid["year"] - 1999.5)
    return grid.assign(rate=np.exp(-10.3 + trend + 0.4 * (grid["sex"] == 1)))


def registry():
    data = read_data("registry")
    band = pd.cut(data["age"], [15, 45, 55, 65, 75, 200], right=False)
    return data.assign(years=data["days"] / 365.25, band=band)


def population_rate(data, time):
    """Each patient's rate at each time, (patients, times), without the rate table."""
    age, year, sex = (data[name].to_numpy()[:, None] for name in ("age", "year", "sex"))
    age, year = np.minimum(np.floor(age + time), 105), np.floor(year + time)
    return np.exp(-10.3 + 0.095 * (age + 0.5) - 0.015 * (year - 1999.5) + 0.4 * (sex == 1))


def on_a_grid(data, times):
    """Edges between which no rate changes, the rates between them, and their integrals."""
    turns = [
        (-data[name].to_numpy()[:, None] % 1 + np.arange(13)).ravel() for name in ("age", "year")
    ]
    edges = np.unique(np.concatenate([[0], times, data["years"], *turns]))
    edges = edges[edges <= max(data["years"].max(), np.max(times))]
    rate = population_rate(data, (edges[1:] + edges[:-1]) / 2)
    return edges, rate, np.cumsum(rate * np.diff(edges), axis=1)
