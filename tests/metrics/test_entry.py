"""Validation with delayed entry: against the whole cohort, survfit and finite differences."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.metrics.horizon import Horizon
from survform.metrics.measures import Scored
from tests.reference import assert_close

LATE = "Surv(entry, time, status, censored=0) ~ risk"
ANY = "Surv(entry, time, status > 0)"


def cohort(n, seed=1):
    """Everyone, seen or not, with the true risk of cause 1 by time 2."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    own, other = 0.3 * np.exp(x), 0.15
    life, end = rng.exponential(1 / (own + other)), rng.exponential(5, n)
    cause = np.where(rng.random(n) < own / (own + other), 1, 2)
    columns = {
        "entry": np.maximum(rng.uniform(-0.6, 2.4, n), 0),
        "time": np.minimum(life, end),
        "status": cause * (life < end),
        "risk": own / (own + other) * -np.expm1(-2 * (own + other)),
        "w": rng.integers(1, 4, n),
    }
    return pd.DataFrame(columns).assign(x=x)


SEEN = cohort(400).query("entry < time")
TIED = SEEN.assign(entry=np.floor(SEEN["entry"] * 4) / 4, time=np.ceil(SEEN["time"] * 4) / 4)


def scored(data, weights):
    entry, time, status, risk = (data[k].to_numpy() for k in ("entry", "time", "status", "risk"))
    return Scored(Horizon(time, status > 0, status == 1, weights, 2.0, entry), risk)


def test_each_measure_is_near_that_of_the_whole_cohort():
    whole = cohort(20_000)
    truth = scored(whole, np.ones(len(whole)))
    truth = replace(truth, outcome=replace(truth.outcome, entry=None)).measures().value
    table = sf.validate(LATE, whole.query("entry < time"), 2, cause=1).table
    assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert (table["se"].drop("slope") < 0.025).all()


def test_entry_at_0_changes_nothing():
    data = TIED.assign(entry=0.0)
    late, plain = (sf.validate(f, data, 2, cause=1) for f in (LATE, LATE.replace("entry, ", "")))
    pd.testing.assert_frame_equal(late.table, plain.table, check_exact=True)
    # The weights for entry, made to work on these data, are those of censoring.
    found = scored(data, np.ones(len(data))).measures()
    assert_close(np.delete(found.value, 5), plain.table["estimate"].drop("oe"))
    se = np.sqrt((found.influence**2).sum(axis=0))
    assert_close(se[[2, 3, 4, 6]], plain.table["se"].drop(["harrell", "uno", "oe"]))


@pytest.mark.parametrize("data", [SEEN, TIED, TIED.query("status > 0")])
@pytest.mark.parametrize("name", ["measures", "net_benefit", "sensitivity", "calibration"])
def test_influences_are_derivatives_in_the_weights(data, name):
    def find(weights):
        method = getattr(scored(data, weights), name)
        return method() if name == "measures" else method(np.array([0.2, 0.4]))

    w = data["w"].to_numpy(float)
    steps = np.random.default_rng(0).normal(size=(2, len(w)))
    slopes = [find(w * (1 + 1e-4 * s)).value - find(w * (1 - 1e-4 * s)).value for s in steps]
    assert_close(steps @ find(w).influence, np.array(slopes) / 2e-4, 1e-4)


def test_the_observed_risk_is_kaplan_and_meiers():
    result = sf.validate(f"{ANY} ~ risk", TIED, 2, weights="w")
    curve = sf.survfit(f"{ANY} ~ 1", TIED, weights="w").summary_frame(times=[2])
    assert_close(result.net_benefit(0).table["net_benefit"], 1 - curve["survival"].to_numpy())


def test_counts_are_repeated_rows_and_id_joins_rows():
    result = sf.validate(LATE, TIED, 2, cause=1, weights="w")
    copies = TIED.loc[TIED.index.repeat(TIED["w"])].reset_index(drop=True)
    assert_close(sf.validate(LATE, copies, 2, cause=1).table, result.table)
    assert_close(pickle.loads(pickle.dumps(result)).table, result.table)
    one = SEEN.rename_axis("who").reset_index()
    middle = (one["entry"] + one["time"]) / 2
    two = pd.concat([one.assign(time=middle, status=0), one.assign(entry=middle)])
    two = two.reset_index(drop=True)
    joined = sf.validate(LATE, two, 2, cause=1, id="who")
    assert_close(joined.table, sf.validate(LATE, one, 2, cause=1).table)
    with pytest.warns(sf.SurvformWarning, match="give id="):
        sf.validate(LATE, two.sort_values(["who", "entry"]), 2, cause=1)
    with pytest.raises(sf.SurvformError, match="one risk and one spell"):
        sf.validate(LATE, two.assign(risk=np.linspace(0.1, 0.9, len(two))), 2, cause=1, id="who")


def test_a_fit_is_validated_by_its_risks():
    fit = sf.coxph(f"{ANY} ~ x", SEEN).fit()
    data = SEEN.assign(risk=1 - fit.predict(SEEN, "survival", 2))
    table = sf.validate(f"{ANY} ~ risk", data, 2).table
    assert_close(fit.validate(SEEN, 2).table, table)
    assert_close(fit.validate(at=2, nrep=2).optimism["apparent"], table["estimate"])
    harrell = fit.concordance(at=2)
    assert_close([harrell.estimate, harrell.se], table.loc["harrell", ["estimate", "se"]])
    later = SEEN.query("time > 1").assign(entry=lambda d: d["entry"].clip(1))
    with pytest.warns(sf.SurvformWarning, match="Nobody enters before time 1,"):
        fit.validate(later, 2)


def test_few_at_risk_early():
    data = SEEN.assign(entry=SEEN["entry"] + 1, time=SEEN["time"] + 1)

    def with_early(time, status):
        early = pd.DataFrame({"entry": 0.0, "time": time, "status": status, "risk": 0.5})
        return sf.validate(LATE, pd.concat([data, early], ignore_index=True), 3, cause=1)

    with pytest.raises(sf.SurvformError, match=r"infinite\. Start after time 0\.5"):
        with_early([0.5], [2])
    with pytest.warns(sf.SurvformWarning, match=r"Only 2 are at risk.*Start after time 0\.5"):
        with_early([0.5, 4], [1, 0])
    with pytest.warns(sf.SurvformWarning, match="Everyone at risk at time 0.5 is censored"):
        assert_close(with_early([0.5], [0]).table, sf.validate(LATE, data, 3, cause=1).table)
