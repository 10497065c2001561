"""Bias, standard errors, coverage and efficiency, over seeded cohorts.

`python -m tests.sampling.test_simulations 2000` prints the figures for more replicates.
"""

import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.core.errors import collected_warnings
from tests.sampling.data import BETA, RATE, assert_calibrated, cohort

Y, SIZE, REPLICATES = "Surv(entry, exit, event)", 1500, 45
METHODS = ["prentice", "self-prentice", "lin-ying", "barlow", "borgan-i", "borgan-ii"]
NEW, TIME = pd.DataFrame({"x": [0.5], "z": [0]}), 8
TRUTH = [*BETA, np.log(RATE * TIME) + 0.5 * BETA[0]]


def estimates(fit):
    """The coefficients and the log of one cumulative hazard; and their standard errors."""
    hazard = fit.get_prediction(NEW, "cumhaz", TIME)
    value, se = hazard.predicted[0], hazard.se[0]
    return [*fit.params, np.log(value)], [*fit.bse, se / value]


@cache
def drawn(design, seed):
    data = cohort(SIZE, seed)
    if design == "stratified":
        return sf.sample_case_cohort(f"{Y} ~ proxy", data, size={0: 120, 1: 80}, seed=seed + 10**6)
    return sf.sample_case_cohort(f"{Y} ~ 1", data, size=200, seed=seed + 10**6)


def case_cohort(method, seed):
    stratum = "proxy" if method.startswith("borgan") else None
    study = drawn("stratified" if stratum else "simple", seed)
    options = {"subcohort": "subcohort", "cohort_size": "cohort_size", "stratum": stratum}
    return estimates(sf.cch(f"{Y} ~ x + z", study, method=method, **options).fit())


def nested(controls, seed):
    sets = sf.sample_ncc(f"{Y} ~ 1", cohort(SIZE, seed), controls=controls, seed=seed + 10**6)
    return estimates(sf.clogit("case ~ x + z + strata(set)", sets, at_risk="at_risk").fit())


@cache
def with_deaths(seed):
    """A cohort in which a quarter of the cases die, at random, and the sets of all its cases."""
    data = cohort(2 * SIZE, seed)
    data["died"] = (data["event"] == 1) & (data["id"] % 4 == 0)
    return data, sf.sample_ncc(f"{Y} ~ 1", data, seed=seed + 10**6)


def rare_endpoint(method, seed):
    """The deaths, by their own sets, or with everyone re-used."""
    data, sets = with_deaths(seed)
    if method == "own sets":
        own = sets.groupby("set")["died"].transform("first")
        fit = sf.clogit("case ~ x + z + strata(set)", sets, subset=own).fit()
    else:
        weighted = sf.ncc_weights(f"{Y} ~ 1", data, sets, method=method)
        fit = sf.coxph("Surv(entry, exit, died) ~ x + z", weighted, weights="weight").fit()
    return fit.params, fit.bse


@cache
def replicated(design, option, replicates=REPLICATES):
    return np.swapaxes([design(option, seed) for seed in range(replicates)], 0, 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_case_cohort_estimates_and_risks(method):
    assert_calibrated(*replicated(case_cohort, method), TRUTH)


@pytest.mark.parametrize("controls", [1, 5])
def test_nested_estimates_and_risks(controls):
    assert_calibrated(*replicated(nested, controls), TRUTH)


def test_efficiency_rises_with_the_number_of_controls():
    """With no effect, m controls have the efficiency m / (m + 1)."""
    data, counts = cohort(20_000, 1), np.array([1, 2, 5, 10, 20])
    full = sf.coxph(f"{Y} ~ age", data).fit().bse["age"]
    samples = (sf.sample_ncc(f"{Y} ~ 1", data, controls=m, seed=m) for m in counts)
    errors = np.array([sf.clogit("case ~ age + strata(set)", s).fit().bse["age"] for s in samples])
    assert (np.diff(errors) < 0).all()
    np.testing.assert_allclose((full / errors) ** 2, counts / (counts + 1), atol=0.03)


def test_breslows_table_9():
    """Breslow (1979): 13 deaths from leukaemia, with the doses and risk sets of his Table 8.

    The controls' doses are unpublished. These are mostly 0 and very skewed, as he describes, with
    a geometric mean of dose + 1 near 3. His errors are one draw's, so should lie among ours.
    """
    doses = [0, 14, 325, 163, 0, 24, 238, 574, 867, 8, 38, 0, 13]
    sizes = [303, 303, 73, 79, 251, 508, 445, 345, 116, 96, 293, 419, 30]
    published = {1: 0.201, 2: 0.205, 5: 0.163, 10: 0.134, 20: 0.131}
    rng, group = np.random.default_rng(1), np.repeat(np.arange(13), sizes)
    dead = np.diff(group, prepend=-1) > 0
    rads = np.where(rng.random(len(group)) < 0.65, 0, rng.lognormal(2.9, 1.7, len(group)))
    rads[dead] = doses
    data = pd.DataFrame({"group": group, "year": 1, "dead": dead, "z": np.log1p(rads)})
    copies = pd.concat([data.assign(draw=draw) for draw in range(40)])

    def errors(controls):
        sets = sf.sample_ncc("Surv(year, dead) ~ draw + group", copies, controls=controls, seed=1)
        draws = sets.sort_values("draw")[["case", "z", "set"]].to_numpy().reshape(40, -1, 3)
        with collected_warnings():  # 13 pairs may all point one way
            return [
                sf.ConditionalLogit(d[:, 0], d[:, 1], strata=d[:, 2]).fit().bse.item()
                for d in draws
            ]

    low, median, high = np.quantile([errors(m) for m in published], [0, 0.5, 1], axis=1)
    assert (low < list(published.values())).all() and (high > list(published.values())).all()
    assert (np.diff(median) < 0).all()
    assert median[4] > 0.9 * median[3]  # twenty controls gain little on ten
    assert (median[4] / median[0]) ** 2 < 0.5  # a strong effect gains more than m / (m + 1) says


@pytest.mark.parametrize("method", ["samuelsen", "logistic"])
@pytest.mark.slow
def test_reusing_controls_gains_efficiency_for_a_rare_endpoint(method):
    values, errors = replicated(rare_endpoint, method)
    assert_calibrated(values, errors, BETA)
    # So few replicates measure a spread poorly, but the errors, which match it, well.
    own = replicated(rare_endpoint, "own sets")[1]
    assert (np.median(own / errors, axis=0) ** 2 > 1.5).all()


if __name__ == "__main__":
    designs = {
        case_cohort: METHODS,
        nested: [1, 5],
        rare_endpoint: ["own sets", "samuelsen", "logistic"],
    }
    for design, options in designs.items():
        for option in options:
            values, errors = replicated(design, option, int(sys.argv[1]))
            missed = values - TRUTH[: values.shape[1]]
            figures = {"bias": missed.mean(0), "sd": missed.std(0), "se": errors.mean(0)}
            figures["coverage"] = (np.abs(missed) < 1.96 * errors).mean(0)
            print(design.__name__, option, *(f"{k} {v.round(3)}" for k, v in figures.items()))
