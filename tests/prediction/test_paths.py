"""Paths that begin where a model's hazard does not."""

import numpy as np
import pandas as pd
import pytest

import survform as sf

MELANOMA = sf.datasets.load("melanoma").assign(entry=0)
PATHS = pd.DataFrame(
    {"id": [1, 1, 2], "entry": [100, 700, 0], "days": [700, 3000, 3000], "age": 60}
)


def test_a_path_that_begins_within_an_interval_is_followed_from_the_next():
    formula = "Surv(entry, days, dc != 2) ~ age"
    fit = sf.discrete_hazard(formula, MELANOMA, breaks=[0, 1000, 2000, 3000, 6000]).fit()
    found = fit.survfit(PATHS, id="id").summary_frame(times=[2000, 3000])
    expected = fit.survfit({"age": [60, 60]}, start_time=[1000, 0]).summary_frame(
        times=[2000, 3000]
    )
    np.testing.assert_allclose(found[["survival", "se"]], expected[["survival", "se"]])
    assert found.survival.notna().all()


def test_a_missing_entry_does_not_move_the_start_in_silence():
    fit = sf.coxph("Surv(entry, days, dc != 2) ~ age", MELANOMA).fit()
    with pytest.warns(sf.SurvformWarning, match="path 1 lack an entry"):
        fit.survfit(PATHS.assign(entry=[None, 700, 0]), id="id")


@pytest.mark.parametrize("model", [sf.coxph, sf.poisson])
def test_a_relative_risk_at_a_time_is_not_taken_for_a_probability(model):
    fit = model("Surv(days, dc != 2) ~ age", MELANOMA).fit()
    with pytest.warns(sf.SurvformWarning, match="probability of the event is 1 - predict"):
        found = fit.predict(PATHS, "risk", times=1826)
    np.testing.assert_allclose(found, fit.predict(PATHS, "risk"))
