"""Validation of a column of risks: against R, the definitions, and finite differences."""

import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.metrics.horizon import Horizon
from survform.metrics.measures import Scored
from tests.reference import assert_close, read_data, stored

GBSG = read_data("gbsg").assign(
    time=lambda d: d.rfstime,
    a=lambda d: (d.nodes + 4) / (d.nodes + 12),
    b=lambda d: 0.6 - 0.04 * np.log1p(d.pgr),
)
MGUS = read_data("mgus2").assign(
    time=lambda d: d.ptime.where(d.pstat == 1, d.futime),
    status=lambda d: np.where(d.pstat == 1, 1, 2 * d.death),
    a=lambda d: (130 - d.age) / 900,
    b=lambda d: 0.05 + 0.02 * (d.sex == "F"),
)
SURV = "Surv(time, status, censored=0)"


def simulated(n, seed, competing=True):
    """Subjects whose true risk of cause 1 by time 1 is `risk`."""
    rng = np.random.default_rng(seed)
    rate, other = np.exp(rng.normal(size=n) - 1), 0.3 * competing
    life, limit = rng.exponential(1 / (rate + other)), rng.exponential(1.5, n)
    status = (life <= limit) * (1 + (rng.random(n) > rate / (rate + other)))
    risk = rate / (rate + other) * -np.expm1(-rate - other)
    return pd.DataFrame({"time": np.minimum(life, limit), "status": status, "risk": risk})


def validate(data, risk="risk", at=1, **options):
    return sf.validate(f"{SURV} ~ {risk}", data, at, cause=1, **options)


TIED = simulated(90, 1).assign(
    time=lambda d: np.ceil(d.time * 6) / 6,
    risk=lambda d: np.ceil(d.risk * 20) / 21,
    w=np.random.default_rng(2).integers(1, 4, 90),
)


@pytest.mark.parametrize(("name", "data", "at"), [("gbsg", GBSG, 1826), ("mgus", MGUS, 120)])
def test_against_r(name, data, at):
    r, (a, b) = stored("metrics")[name], (validate(data, risk, at) for risk in "ab")
    estimate, se = (np.array([a.table[k], b.table[k]]).T for k in ("estimate", "se"))
    assert_close(estimate[2], r["auc"]["AUC"])
    assert_close(estimate[3:5], [r["brier"]["Brier"][1:], r["brier"]["IPA"][1:]])
    assert_close(estimate[5, 0] * data["a"].mean(), r["observed"][0])
    assert_close(estimate[6, 0], r["slope"])
    for kind in {"harrell", "uno"} & r.keys():
        assert_close(a.table.loc[kind, ["estimate", "se"]], r[kind])
    # Score divides by n - 1, and differentiates the censoring curve as if it were continuous.
    assert_close(se[2:4], [r["auc"]["se"], r["brier"]["se"][1:]], rtol=3e-3)
    gaps = b.compare(a).loc[["auc", "brier"]]
    assert_close(gaps["estimate"], [r["auc_difference"]["delta.AUC"], r["brier_difference"]["delta.Brier"]])  # fmt: skip
    assert_close(gaps["se"], [r[f"{k}_difference"]["se"] for k in ("auc", "brier")], rtol=3e-3)
    everyone = a.net_benefit(0).table
    assert_close(everyone[["net_benefit", "se"]], r["observed"])
    assert_close(everyone["treat_all"], r["observed"][0])
    roc = a.roc().table.set_index("threshold")
    roc = roc.reindex(r["roc"]["risk"], method="nearest")
    assert_close(roc["sensitivity"], r["roc"]["TPR"])
    assert_close(1 - roc["specificity"], r["roc"]["FPR"])


def test_against_the_definitions():
    time, status, risk, w = (TIED[k].to_numpy() for k in ("time", "status", "risk", "w"))
    steps = {
        t: 1 - (lost := w[(time == t) & (status == 0)].sum()) / (lost + w[time > t].sum())
        for t in np.unique(time[time <= 1])
    }
    g = np.array([np.prod([step for s, step in steps.items() if s < t]) for t in time])
    case, known = (status == 1) & (time <= 1), (status > 0) | (time > 1)
    right = (np.sign(risk[:, None] - risk) + 1) / 2
    alive = (time > time[:, None]) | ((time == time[:, None]) & (status != 1))
    partners = alive + ~alive * (status == 2) * g[:, None] / g
    v = w * known / g
    pairs = [np.outer(w * case / g**k, w) * partners for k in (0, 2)] + [
        np.outer(v * case, v * ~case)
    ]
    result = validate(TIED, weights="w")
    assert_close(result.table["estimate"].iloc[:3], [np.average(right, weights=p) for p in pairs])
    treated = v * (risk >= 0.25) / w.sum()
    assert_close(
        result.net_benefit(0.25).table["net_benefit"], treated @ case - treated @ ~case / 3
    )
    point, roc = result.roc([0.25]).table, result.roc().table
    assert_close(point["sensitivity"], np.average(risk >= 0.25, weights=v * case))
    assert_close(point["specificity"], np.average(risk < 0.25, weights=v * ~case))
    area = roc["specificity"].diff() * roc["sensitivity"].rolling(2).mean()
    assert_close(area.sum(), result.table.loc["auc", "estimate"])


@pytest.mark.parametrize(
    "name", ["measures", "net_benefit", "sensitivity", "specificity", "calibration"]
)
def test_influences_are_derivatives_in_the_weights(name):
    time, status, risk, w = (TIED[k].to_numpy() for k in ("time", "status", "risk", "w"))

    def find(weights):
        method = getattr(Scored(Horizon(time, status > 0, status == 1, weights, 1.0), risk), name)
        return method() if name == "measures" else method(np.array([0.2, 0.4]))

    steps = np.random.default_rng(0).normal(size=(4, len(w)))
    slopes = [
        (find(w * (1 + 1e-4 * s)).value - find(w * (1 - 1e-4 * s)).value) / 2e-4 for s in steps
    ]
    first = 2 * (name == "measures")  # as in R, the concordances take the censoring curve as known
    assert_close((steps @ find(1.0 * w).influence)[:, first:], np.array(slopes)[:, first:], 1e-4)


def test_counts_are_repeated_rows_and_a_cluster_of_copies_is_one():
    copies = TIED.loc[TIED.index.repeat(TIED["w"])].rename_axis("family").reset_index()
    assert_close(validate(TIED, weights="w").table, validate(copies).table)
    sampled = validate(TIED, weights=TIED["w"] / 7).table
    assert_close(validate(copies, "risk + cluster(family)").table, sampled)
    surveyed = validate(TIED, survey=sf.Survey("w")).table
    assert_close(surveyed["se"], sampled["se"] * np.sqrt(90 / 89))


def test_rows_are_chosen_as_everywhere():
    data = simulated(200, 7).assign(w=np.arange(200) % 3)
    expected = validate(data[data["w"] > 0]).table
    gaps = data.assign(risk=data["risk"].where(data["w"] > 0))
    assert validate(gaps).n_dropped == 67
    for result in (
        validate(gaps[::-1]),
        validate(data, subset="w > 0"),
        validate(data, weights="w > 0"),
    ):
        assert_close(result.table, expected)
    with pytest.raises(sf.SurvformError, match="risk"):
        validate(gaps, missing="raise")


def test_nothing_after_the_horizon_counts():
    data = simulated(300, 3)
    closed = data.assign(
        time=data["time"].clip(upper=1), status=data["status"] * (data["time"] <= 1)
    )
    assert_close(validate(closed).table, validate(data).table)


def test_true_risks_are_calibrated_and_doubled_ones_are_not():
    data = simulated(30000, 4)
    result = validate(data)
    curve = result.calibration().table
    assert_close(curve["observed"], curve["predicted"], atol=0.025)
    assert_close(result.table.loc[["oe", "slope"], "estimate"], [1, 1], atol=0.03)
    overfitted = validate(data, "I(1 - exp(-log(1 - risk) ** 2))").table
    assert_close(overfitted.loc["slope", "estimate"], result.table.loc["slope", "estimate"] / 2)


@pytest.mark.slow
def test_coverage():
    def table(result):
        benefit = result.net_benefit(0.3).table.rename(columns={"net_benefit": "estimate"})
        return pd.concat([result.table, benefit], join="inner")

    truth = table(validate(simulated(400000, 0)))["estimate"]
    tables = [table(validate(simulated(600, seed))) for seed in range(1, 401)]
    covered = np.mean([(t["lower"] < truth) & (truth < t["upper"]) for t in tables], axis=0)
    assert_close(covered, np.full(8, 0.95), atol=0.03)


def test_risks_that_are_certain_or_all_alike():
    data = simulated(300, 5)
    rounded = validate(data.assign(risk=data["risk"].round(1)))
    assert rounded.table.notna().all().all()
    assert "risks of 0 or 1" in str(rounded)
    alike = validate(data.assign(risk=0.3))
    assert_close(alike.table["estimate"].iloc[[0, 1, 2, 6]], [0.5, 0.5, 0.5, np.nan])
    for result in (alike, validate(data.assign(risk=1.0 * (data["risk"] > 0.3)))):
        with pytest.raises(sf.SurvformError, match="no calibration curve"):
            result.calibration()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{SURV} ~ risk", {"cause": None}, "cause=1"),
        (f"{SURV} ~ risk", {"cause": 3}, "cause"),
        ("Surv(time, status == 1) ~ risk", {}, "censored=0"),
        (f"{SURV} ~ I(100 * risk)", {}, "percentage"),
        (f"{SURV} ~ risk + w", {}, "one column"),
        (f"{SURV} ~ risk", {"at": 365}, "earlier at="),
        (f"{SURV} ~ risk", {"at": 0.01}, "later at="),
        (f"{SURV} ~ risk", {"at": [1, 2]}, "one positive time"),
        ("Surv(time - 99, time, status, censored=0) ~ risk", {}, "from time 0"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.validate(formula, TIED, **{"at": 1, "cause": 1} | options)


def test_survival_in_place_of_risk_is_noticed():
    with pytest.warns(sf.SurvformWarning, match="If it is survival"):
        validate(simulated(300, 6), "I(1 - risk)")


def test_comparison():
    a, b = validate(GBSG, "a", 1826), validate(GBSG, "b", 1826)
    gap = a.net_benefit(0.5).table["net_benefit"] - b.net_benefit(0.5).table["net_benefit"]
    assert_close(a.compare(b, [0.5]).loc["net_benefit(0.5)", "estimate"], gap)
    for other in (validate(GBSG, "b", 1000), validate(GBSG[1:], "b", 1826)):
        with pytest.raises(sf.SurvformError, match="same rows"):
            a.compare(other)
    with pytest.raises(sf.SurvformError, match="must be risks"):
        a.net_benefit([10, 20])


@pytest.mark.parametrize("kind", ["calibration", "net_benefit", "roc"])
def test_curves_share_axes_and_are_saved(kind):
    a, b = (getattr(validate(GBSG, risk, 1826), kind)() for risk in "ab")
    ax = b.plot(pickle.loads(pickle.dumps(a)).plot(labels={"a": "Nodes"}), label="Receptors")
    assert [text.get_text() for text in ax.get_legend().get_texts()][-2:] == ["Nodes", "Receptors"]


def test_comparing_with_and_without_competing_risks_says_what_differs():
    data = sf.datasets.load("melanoma").eval("risk = thick / (thick + 800)")
    competing = sf.validate("Surv(days, dc, censored=2) ~ risk", data, 1826, cause=1)
    with pytest.raises(sf.SurvformError, match="other outcomes or weights"):
        sf.validate("Surv(days, dc == 1) ~ risk", data, 1826).compare(competing)
