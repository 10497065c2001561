import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import survform as sf
from survform.curves.estimators.recurrences import backward
from survform.multistate.markov import MarkovModel
from tests.multistate.data import (
    PATHS,
    RECOVERY,
    WHO,
    by_state,
    generator,
    melanoma,
    mgus,
    simulated,
)
from tests.reference import assert_close, read_data, stored

R = stored("multistate")
DEATHS = [("well", "dead"), ("ill", "dead")]
SHARED = {"terms": dict.fromkeys(DEATHS, "x + arm"), "shared": ["arm"]}
CAUSES = "Surv(days, dc, censored=2) ~ age + sex"


def fit(rhs="x + arm", data=RECOVERY, **options):
    return sf.statecox(f"{PATHS} ~ {rhs}", data, **WHO | options).fit()


@pytest.mark.parametrize(
    ("name", "data", "rhs", "options", "new"),
    [
        ("mgus", mgus(), "age + sex", {}, {"age": 70, "sex": "M"}),
        ("myeloid", read_data("myeloid"), "trt", {}, {"trt": "B"}),
        ("recovery", RECOVERY, "x + arm", {}, {"x": 0.5, "arm": 1}),
        ("shared", RECOVERY, "x", SHARED, {"x": 0.5, "arm": 1}),
    ],
)
def test_against_r(name, data, rhs, options, new):
    expected, found = R[f"cox_{name}"], fit(rhs, data, **options)
    states = expected["states"]
    assert_close(found.llf, expected["loglik"])
    for pair, places in expected["cmap"].items():
        if pair != "_row":
            own = found.transition(*(states[int(k) - 1] for k in pair.split(":")))
            places = [k - 1 for k in np.ravel(places) if k]
            assert_close(own.params, np.take(expected["coef"], places), atol=1e-7)
            assert_close(own.bse, np.take(expected["se"], places))
    assert_close(np.sort(found.bse), np.sort(expected["se"]))
    found = fit(rhs, data, ties="breslow", **options)
    for key, method in {"product": "product-limit", "exponential": "exponential"}.items():
        table = found.statefit(new, method=method).summary_frame(expected["times"])
        assert_close(table.groupby("time")["probability"].sum(), 1, 1e-12)
        if key in expected:
            assert_close(by_state(table, "probability", states), expected[key])


def as_riskregression(model, chain, weights):
    """Its derivative of S = product of (1 - dA) is that of exp(-A): it lacks 1 / (1 - dA)."""
    (when, who), to = chain.place, model.cohort.pairs[chain.transition, 1]
    added = np.einsum("kt,ab->katb", weights, np.eye(3)).reshape(len(weights), 1, 3, -1)
    worth = backward(chain.matrices, added * np.ones((chain.matrices.shape[1], 1, 1)))
    before, after = (chain.probability[k, who, :1] for k in (when - 1, when))
    return before * worth[when, who, to] - after * worth[when, who, 0]


@pytest.mark.parametrize("within", [0.005, 1e-6])
def test_absolute_risk_against_riskregression(within, monkeypatch):
    if within < 0.005:  # that factor is the whole difference between its standard errors and ours
        monkeypatch.setattr(MarkovModel, "_slopes", as_riskregression)
    found, times = sf.statecox(CAUSES, melanoma(), id="id").fit(), [1000, 2000, 3000]
    curves = found.statefit({"age": [40, 70], "sex": [1, 2]}, method="product-limit")
    table = curves.summary_frame(times).query("state == 1")
    assert_close(table["probability"], np.ravel(R["absolute_risk"]["risk"]))
    assert_close(table["se"], np.ravel(R["absolute_risk"]["se"]), within)
    means, expected = found.standardize({"sex": [1, 2]}, method="product-limit"), R["standardized"]
    table, contrast = (
        t.query("state == 1") for t in (means.summary_frame(times), means.compare(times))
    )
    assert_close(table["probability"], expected["risk"])
    assert_close(table["se"], expected["se"], within)
    assert_close(contrast["difference"], expected["difference"])
    assert_close(contrast["se"], expected["difference_se"], within)


def test_robust_errors_are_the_infinitesimal_jackknife():
    data = simulated(14, np.random.default_rng(7)).assign(z=lambda d: np.cos(d["id"]))

    def table(weights=None):
        found = fit("z", data, weights=weights, shared="z")
        curves = found.statefit({"z": 0.3}), found.standardize(method="product-limit")
        return pd.concat([own.summary_frame(2) for own in curves])

    usual = table()
    slopes = [
        table(1 + 1e-6 * (data["id"] == k))["probability"] - usual["probability"] for k in range(14)
    ]
    assert_close(usual["se"], np.linalg.norm(slopes, axis=0) / 1e-6, 1e-4)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"weights": "1 + thick / 777"}])
def test_one_transition_is_coxph(options):
    data, times = melanoma(), [800, 3000]
    formula = "Surv(days, dc != 2) ~ age + sex + strata(ulc) + after(thick * 3)"
    ours, theirs = (f(formula, data, **options).fit() for f in (sf.statecox, sf.coxph))
    assert_close(ours.summary_frame(), theirs.summary_frame())
    new = {"age": [40, 70], "sex": 1, "ulc": [1, 2], "thick": 300}
    for a, b in [
        (ours.statefit(new, start_time=300), theirs.survfit(new, start_time=300)),
        (ours.standardize({"sex": [1, 2]}), theirs.standardize({"sex": [1, 2]})),
    ]:
        own = a.summary_frame(times).query("state == 'start'")
        assert_close(own[["probability", "se"]], b.summary_frame(times)[["survival", "se"]])
        own = a.compare_rmst(3000).query("state == 'start'")
        assert_close(own[["difference", "se"]], b.compare_rmst(3000)[["difference", "se"]])


def test_with_no_terms_it_is_statefit():
    data = simulated(150, np.random.default_rng(1))
    model = fit("1", data).statefit(method="product-limit")
    plain = sf.statefit(f"{PATHS} ~ 1", data, **WHO)
    assert_close(model.summary_frame([2, 6]).iloc[:, 1:], plain.summary_frame([2, 6]).iloc[:, 1:])
    assert_close(model.rmst(6).iloc[:, 1:], plain.rmst(6).iloc[:, 1:])


@pytest.mark.parametrize(
    ("method", "x"), [("exponential", 1), ("product-limit", 1), ("product-limit", 9)]
)
def test_derivatives_in_the_hazards(method, x):
    model = fit().statefit({"x": x, "arm": 1}, method=method)._estimator
    hazards, times = model.cohort.hazards, np.array([3.0, 8.0])
    change = (
        np.random.default_rng(2).normal(size=len(hazards.baseline.hazard)) * hazards.baseline.hazard
    )

    def linear(h):
        baseline = replace(hazards.baseline, hazard=hazards.baseline.hazard + h * change)
        cohort = replace(model.cohort, hazards=replace(hazards, baseline=baseline))
        return replace(model, cohort=cohort)._linear(0, times, True)

    slope = (linear(1e-6).values - linear(-1e-6).values) / 2e-6
    assert_close(change @ linear(0).by_step, slope, 1e-5)


def test_a_transition_is_its_own_cox_model():
    data = mgus().assign(onset=lambda d: d["start"].where(d["state"] == "pcm"))
    terms = {("pcm", "dead"): "age + onset"}
    found = fit("age + strata(sex)", data, terms=terms, clock="reset")
    assert found.nobs == len(data) and found.n_dropped == 0
    formula = "Surv(stop - start, to == 'dead') ~ age + onset + strata(sex)"
    alone = sf.coxph(formula, data.query("state == 'pcm'"), robust=True).fit()
    own = found.transition("pcm", "dead")
    pd.testing.assert_frame_equal(own.summary_frame(), alone.summary_frame())
    assert_close(own.baseline_hazard().iloc[:, 1:], alone.baseline_hazard().iloc[:, 1:])
    assert_close(own.residuals(), alone.residuals())


def test_a_transition_reads_new_rows_by_its_own_event():
    own = sf.statecox(CAUSES, melanoma()).fit().transition("start", 3)
    assert own.model.formula == "Surv(days, dc == 3) ~ age + sex"
    assert_close(own.concordance(melanoma()).estimate, own.concordance().estimate)


def test_a_survey_reaches_the_probabilities():
    data = RECOVERY.query("id <= 160").assign(
        psu=lambda d: d["id"] // 5, area=lambda d: d["id"] // 50
    )
    options = {"survey": sf.Survey("w", psu="psu", strata="area"), "subset": "x > -1"}
    model = fit("1", data, ties="breslow", **options).standardize(method="product-limit")
    plain = sf.statefit(f"{PATHS} ~ 1", data, **WHO, **options)
    assert_close(model.summary_frame(3).iloc[:, 1:], plain.summary_frame([3] * 30).iloc[::30, 1:])


def test_shared_terms():
    listed = fit(shared={"arm": DEATHS})
    assert listed.params.index[-1] == "arm" and len(listed.params) == 7
    found = fit("x", **SHARED)
    whole = found.baseline_hazard().query("transition == 'ill -> dead'")
    assert_close(found.transition("ill", "dead").baseline_hazard(), whole.iloc[:, 1:])
    assert "Shared" in repr(found.transition("ill", "dead"))
    tests = sf.anova(fit(shared="x", robust=False), fit(robust=False))
    assert tests["df"].iloc[-1] == 3


def test_reset_clock_of_competing_risks_is_the_forward_one():
    data, at = melanoma(), {"sex": [1, 2]}
    forward, reset = (
        sf.statecox(CAUSES, data, clock=c).fit().standardize(at, nsim=50_000)
        for c in ("forward", "reset")
    )
    for name, value, within in [
        ("summary_frame", "probability", 0.006),
        ("compare_rmst", "difference", 6),
    ]:
        exact, simulation = (getattr(curves, name)(2500) for curves in (forward, reset))
        assert_close(simulation[value], exact[value], 0, within)
        assert_close(simulation["se"], exact["se"], 0.15)


@pytest.mark.slow
def test_reset_clock_recovers_a_semi_markov_process():
    rng = np.random.default_rng(3)
    found = fit("x", simulated(2000, rng, shape=2.0), clock="reset")
    curves = found.statefit({"x": 1}, nsim=10_000, seed=1)
    table, large = curves.summary_frame(1.9), simulated(40_000, rng, shape=2.0).query("x == 1")
    truth = sf.statefit(f"{PATHS} ~ 1", large, **WHO).summary_frame(1.9)["probability"]
    assert (np.abs(table["probability"] - truth) < 3 * table["se"]).all() and table[
        "se"
    ].max() < 0.02
    assert_close(table["probability"].sum(), 1)
    pd.testing.assert_frame_equal(curves.summary_frame(1.9), table)


def test_subsets_missing_rows_and_saving():
    data = mgus()
    chosen = ~data["id"].isin(data.query("state == 'pcm' and to == 'dead'")["id"])
    with pytest.warns(sf.SurvformWarning, match="never occurs"):
        part = fit("age", data, subset=chosen, terms={("pcm", "dead"): "1"})
    assert part.transitions.loc["pcm", "dead"] == 0
    with pytest.raises(sf.SurvformError, match="Nobody goes from 'pcm' to 'dead'"):
        part.transition("pcm", "dead")
    new = {"age": [70, np.nan]}
    table, file = part.statefit(new).summary_frame(100), io.BytesIO()
    assert table["probability"].isna().tolist() == [False] * 3 + [True] * 3
    part.save(file, remove_data=True)
    again = sf.StateCoxResults.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(again.statefit(new).summary_frame(100), table)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(terms={("well", "daed"): "x"}), "Did you mean 'dead'"),
        (lambda: fit(terms={"well": "x"}), "names a transition as"),
        (lambda: fit(terms={DEATHS[0]: "x + strata(arm)"}), "Put it in the formula"),
        (lambda: fit(shared=["amr"]), "Did you mean 'arm'"),
        (lambda: fit("x + after(w)", clock="reset"), "ambiguous"),
        (lambda: fit().survfit({"x": 0}), "statefit"),
        (lambda: fit().predict({"x": 0}, "survival", 1), "statefit"),
        (lambda: fit().statefit(), "needs new data, with 'x' and 'arm'"),
        (lambda: fit().standardize(), "start_state='well'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call()


def truth(x):
    return linalg.expm(4 * generator(x))[0, [1, 0, 2]]


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_coverage(robust):
    rng, hits = np.random.default_rng(5), []
    true = np.concatenate([truth(1), (truth(0) + truth(1)) / 2])
    for _ in range(200):
        found = fit("x", simulated(300, rng), robust=robust)
        table = pd.concat(
            [c.summary_frame(4) for c in (found.statefit({"x": 1}), found.standardize())]
        )
        hits.append((table["lower"] < true) & (true < table["upper"]))
    assert np.abs(np.mean(hits, axis=0) - 0.95).max() < 0.045


@pytest.mark.slow
def test_coverage_with_a_reset_clock():
    rng, hits = np.random.default_rng(6), []
    for _ in range(60):
        found = fit("x", simulated(200, rng), clock="reset")
        table = found.statefit({"x": 1}, nsim=10_000).summary_frame(4)
        hits.append((table["lower"] < truth(1)) & (truth(1) < table["upper"]))
    assert abs(np.mean(hits) - 0.95) < 0.045


def test_a_table_counts_each_transition_by_itself():
    result = fit("C(arm) + x", shared={"x": DEATHS})
    table = sf.ratio_table(result).frame
    columns = ["n", "events", "ratio"]
    for origin, to in [("well", "ill"), ("ill", "dead")]:
        own = table[table["variable"] == f"{origin} -> {to}: arm"]
        rows = RECOVERY[RECOVERY["state"] == origin].assign(event=lambda d, to=to: d["to"] == to)
        assert own["n"].tolist() == rows.groupby("arm")["id"].nunique().tolist()
        assert own["events"].tolist() == rows.groupby("arm")["event"].sum().tolist()
        assert_close(own[columns], sf.ratio_table(result.transition(origin, to)).frame[columns][:2])
    assert table.set_index("variable").loc["x", "events"] == (RECOVERY["to"] == "dead").sum()
    assert str(sf.ratio_table(result, labels={"arm=1": "Active"})).count("Active") == 4
    result.remove_data()
    assert sf.ratio_table(result).frame["events"].isna().all()


def test_table2_and_subgroups_of_one_transition():
    data = RECOVERY.assign(old=RECOVERY["id"] % 3 == 0)
    rows = data[data["state"] == "ill"]
    plain = PATHS.partition(", to")[0] + ", to == 'dead') ~ arm"
    result, expected = fit("arm", data), sf.coxph(plain, rows, id="id", robust=True).fit()
    with pytest.raises(sf.SurvformError, match=r"fit.transition\('\w+', '\w+'\).subgroups"):
        result.subgroups("arm", "old")
    both = (
        one.subgroups("arm", "old").frame for one in (result.transition("ill", "dead"), expected)
    )
    pd.testing.assert_frame_equal(*both)
    arguments = (f"{PATHS} ~ arm", data, {"Adjusted": "x"})
    with pytest.raises(sf.SurvformError, match=r"transition=\('\w+', '\w+'\)"):
        sf.table2(*arguments, model=sf.statecox, **WHO)
    found = sf.table2(*arguments, model=sf.statecox, transition=("ill", "dead"), **WHO)
    expected = sf.table2(plain, rows, {"Adjusted": "x"}, id="id", robust=True)
    pd.testing.assert_frame_equal(found.frame, expected.frame)


def test_a_state_that_is_spelt_in_two_ways():
    data = RECOVERY.assign(state=RECOVERY["state"].astype(str).replace({"well": "Well"}))
    with pytest.raises(sf.SurvformError, match="state= has 'Well' where the status has 'well'"):
        fit(data=data)
