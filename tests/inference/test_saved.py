"""The fits that release 0.1.0 saved must open, whole, in every later one."""

import gzip
import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import survform as sf
from tests.reference import assert_close

FOLDER = Path(__file__).with_name("saved")
DATA = sf.datasets.load("melanoma")[::2].assign(
    years=lambda d: d.days / 365.25,
    dead=lambda d: d.dc != 2,
    ulcer=lambda d: d.ulc.map({1: "yes", 2: "no"}),
    wait=lambda d: (d.age / 20).where(d.id % 3 == 0),
    family=lambda d: d.year,
)
DEATH = "Surv(years, dead) ~ "
RATES = sf.RateTable({"age": [0, 60], "rate": [0.01, 0.04]}, clocks=["age"])
MODELS = {
    "cox": lambda: sf.coxph(DEATH + "C(ulcer, Sum) + bs(age, df=3) + ns(thick, 2) + strata(sex) + cluster(id)", DATA),
    "cox-time": lambda: sf.coxph(DEATH + "after(wait) + tt(age * log(t)) + ulcer:tcut(0, [0, 3, 20])", DATA),
    "cox-firth": lambda: sf.coxph("Surv(ceiling(years), dead) ~ ulcer + scale(age)", DATA, ties="discrete", firth=True),
    "frailty": lambda: sf.coxph(DEATH + "ulcer + frailty(family, theta=0.2)", DATA),
    "finegray": lambda: sf.finegray("Surv(years, dc, censored=2) ~ ulcer + poly(age, 2)", DATA),
    "weibull-cure": lambda: sf.survreg("Surv(years, dc == 1) ~ ulcer + offset(age / 100)", DATA, cure="1"),
    "spline": lambda: sf.survreg(DEATH + "cut(age, [0, 50, 100])", DATA, dist="spline", df=2),
    "poisson": lambda: sf.poisson(DEATH + "ulcer + tcut(0, [0, 3, 20])", DATA, weights="sex"),
    "smr": lambda: sf.poisson(DEATH + "ulcer", DATA, rates=RATES, rmap={"age": "age"}),
    "discrete": lambda: sf.discrete_hazard(DEATH + "ulcer + age", DATA, breaks=[0, 2, 4, 20]),
    "clogit": lambda: sf.clogit("case ~ ulcer + strata(set)", sf.sample_ncc(DEATH + "1", DATA, controls=2, seed=1), at_risk="at_risk"),
    "cch": lambda: sf.cch(DEATH + "ulcer + age", DATA, subcohort="id % 3 > 0", cohort_size=len(DATA)),
    "gsk": lambda: sf.gsk(DEATH + "ulcer", DATA, breaks=[0, 3, 6], at=6),
}  # fmt: skip


CORRECTED = ("cox", "finegray")  # robust fits, whose baselines were not robust in format 1


def answers(fit, name, bare):
    """Numbers that between them need every part of a fit."""
    new = DATA[3:6]
    found = [fit.summary_frame(), fit.cov_params(), fit.global_tests(), fit.test_terms()]
    which, times = ("risk", None) if name == "smr" else ("survival", 6)
    found.append(fit.predict(new, which, times))
    if name not in ("smr", "frailty"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = fit.get_prediction(new, which, times).summary_frame()
        assert len(caught) == (bare and name in CORRECTED)
        if name in CORRECTED and not bare:  # its rows give it the standard errors of a new fit
            assert_close(table, fit.model.fit().get_prediction(new, which, times).summary_frame())
            table.iloc[:, 1:] = np.nan
        found.append(table)
    if not bare:
        found += [fit.model.fit().params, fit.residuals()]
    return [float(value) for table in found for value in table.to_numpy(dtype=float).ravel()]


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.gz")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_stored_fit_opens_and_answers_as_it_did(path):
    with gzip.open(path) as file:
        fit = sf.CoxPHResults.load(file)
    name, kind = path.stem.split(".")
    expected = json.loads((path.parent / "answers.json").read_text())[path.stem]
    found = np.array(answers(fit, name, kind == "bare"))
    corrected = np.isnan(found) & (name in CORRECTED and kind == "whole")
    assert_close(found, np.where(corrected, np.nan, expected))
    assert fit.summary().as_text()
