import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import survform as sf
from survform.curves.estimators.recurrences import backward, exponential, range_products, recurrence
from survform.inference.variance import Stratified
from tests.multistate.data import PATHS, RECOVERY, WHO, by_state, generator, mgus, simulated
from tests.reference import assert_close, read_data, stored

R = stored("multistate")
TIMES = [1, 2.5, 5, 9]
BEGIN_WELL = RECOVERY[RECOVERY["id"].isin(RECOVERY.query("start == 0 and state == 'well'")["id"])]


def fit(terms="arm", data=RECOVERY, **options):
    return sf.statefit(f"{PATHS} ~ {terms}", data, **WHO | options)


def numbers(table):
    return table.select_dtypes("number").to_numpy()


@pytest.mark.parametrize(
    ("name", "data", "terms", "options"),
    [
        ("mgus", mgus(), "sex", {}),
        ("myeloid", read_data("myeloid"), "trt", {}),
        ("recovery", RECOVERY, "arm", {}),
        ("weighted", BEGIN_WELL, "1", {"weights": "w"}),
    ],
)
def test_against_r(name, data, terms, options):
    expected, curves = R[name], fit(terms, data, **options)
    states, times = expected["states"], expected["times"]
    table = curves.summary_frame(times)
    assert_close(by_state(table, "probability", states), expected["probability"])
    assert_close(by_state(table, "se", states), expected["se"])
    means = by_state(curves.rmst(expected["tau"]), "rmst", states)
    assert_close(means.T.ravel(), expected["rmst"])
    every = curves.summary_frame()
    assert_close(every.groupby([*curves.groups, "time"])["probability"].sum(), 1, 1e-12)
    # Many times are answered by the recurrence, and few by the influences.
    many = curves.summary_frame(times * 6).drop_duplicates(ignore_index=True)
    assert_close(numbers(many), numbers(table), 1e-9)


def test_products_of_matrices():
    rng = np.random.default_rng(1)
    m, c = rng.normal(size=(2, 13, 3, 3)) / 2
    x, cov, later = np.zeros((3, 3, 3))
    for k in range(13):
        x, cov = x @ m[k] + c[k], m[k].T @ cov @ m[k] + c[k]
        assert_close(recurrence(m, c)[k], x)
        assert_close(recurrence(m, c, both_sides=True)[k], cov)
        later = m[-k] @ later + c[12 - k]
        assert_close(backward(m, c)[12 - k], later)
    first, last = np.triu_indices(13)
    products = [
        np.linalg.multi_dot([np.eye(3), *m[a : b + 1]]) for a, b in zip(first, last, strict=True)
    ]
    assert_close(range_products(m, first, last), products)
    assert_close(exponential(9 * m), linalg.expm(9 * m), 1e-9)


@pytest.mark.parametrize("area", [False, True])
def test_influences_are_derivatives_in_the_weights(area):
    estimator, times = fit(weights="w")._estimator, np.array([0.05, 3.0, 9.0])
    change = np.random.default_rng(2).normal(size=len(RECOVERY))
    up, down = (
        replace(estimator, weights=estimator.weights * (1 + h * change)).values(times, area)
        for h in (1e-6, -1e-6)
    )
    influence = estimator.influence(times, area) * change[:, None]
    found = [influence[estimator.group == g].sum(axis=0) for g in range(2)]
    assert_close(found, (up - down).reshape(2, -1) / 2e-6, atol=1e-8)


def test_every_kind_of_variance_is_had_at_all_times():
    rng, estimator = np.random.default_rng(3), fit(weights="w")._estimator
    units, loadings = RECOVERY["id"].to_numpy() // 3, rng.normal(size=(len(RECOVERY), 2))
    design = {"strata": units % 2, "drawn": np.array([40.0, 35]), "factor": np.array([0.9, 1.1])}
    variance = Stratified(units, loadings=loadings, middle=np.array([[1, 0.3], [0.3, 2]]), **design)
    estimator, times = replace(estimator, variance=variance), np.linspace(0, 9, 12)
    influence = estimator.influence(times, False)
    cov = variance.covariance(
        np.hstack([influence * (estimator.group == g)[:, None] for g in (0, 1)])
    )
    assert_close(estimator.estimates(times).variance.ravel(), np.diag(cov))
    assert_close(estimator.estimates(times, reference=0).covariance[1].ravel(), np.diag(cov, 36))


def test_competing_risks_and_survival_are_special_cases():
    melanoma, times = read_data("melanoma"), [500, 2000, 4000]
    formula = "Surv(days, dc, censored=2) ~ sex"
    table = sf.statefit(formula, melanoma).summary_frame(times)
    incidence = sf.cuminc(formula, melanoma).summary_frame(times)
    assert_close(table.query("state != 'start'").iloc[:, 2:], incidence.iloc[:, 2:])
    pooled = "Surv(days, dc != 2) ~ sex"
    states, curves = sf.statefit(pooled, melanoma), sf.survfit(pooled, melanoma)
    for ours, theirs in [
        (states.rmst(3000), curves.rmst(3000)),
        (states.compare_rmst(3000), curves.compare_rmst(3000)),
        (states.compare(times, reference=2), curves.compare_survival(times, reference=2)),
    ]:
        assert_close(numbers(ours.query("state == 'start'")), numbers(theirs))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(days, dc, censored=2) ~ sex", {"weights": "ulc"}),
        ("Surv(days, dc, censored=2) ~ sex + cluster(year)", {"start_time": 400}),
        ("Surv(thick / 200, days, dc, censored=2) ~ sex", {}),
    ],
)
def test_time_lost_to_each_cause(formula, options):
    incidence, states = (
        f(formula, read_data("melanoma"), **options) for f in (sf.cuminc, sf.statefit)
    )
    lost = incidence.rmst(3000)
    assert_close(
        numbers(lost.drop(columns="cause")), numbers(states.rmst(3000).query("state != 'start'"))
    )
    days = np.arange(incidence._shape.start // 1 + 1, 3000)
    heights = incidence.summary_frame(days).groupby(["sex", "cause"])["incidence"]
    assert_close(
        lost["rmst"], heights.sum() + incidence.summary_frame(days[0] - 1)["incidence"].to_numpy()
    )


def test_cuts_order_and_repeats_change_nothing():
    expected = numbers(fit().summary_frame(TIMES))
    middle = (RECOVERY["start"] + RECOVERY["stop"]) / 2
    cut = pd.concat([RECOVERY.assign(stop=middle, to="none"), RECOVERY.assign(start=middle)])
    shuffled = fit(data=cut.sample(frac=1, random_state=1))
    assert_close(numbers(shuffled.summary_frame(TIMES)), expected)
    pd.testing.assert_frame_equal(shuffled.transitions, fit().transitions)
    twice = pd.concat([RECOVERY, RECOVERY.query("x > 0").eval("id = -id")])
    counted = fit(weights=1 + (RECOVERY["x"] > 0))
    assert_close(numbers(counted.summary_frame()), numbers(fit(data=twice).summary_frame()))
    assert_close(numbers(pickle.loads(pickle.dumps(fit())).summary_frame(TIMES)), expected)


def test_states_follow_from_the_path_even_through_rows_that_are_dropped():
    data = mgus().replace({"state": {"mgus": "start"}})
    data.loc[:300, "sex"] = None
    with pytest.warns(sf.SurvformWarning, match="part of the path of 25 subjects"):
        given, inferred = fit("sex", data), fit("sex", data, state=None)
    assert inferred.states == ["start", "pcm", "dead"]
    pd.testing.assert_frame_equal(inferred.summary_frame(100), given.summary_frame(100))


def test_a_transition_that_a_subset_lacks_keeps_its_place():
    data = mgus()
    whole, chosen = fit("1", data), ~data["id"].isin(data.query("state == 'pcm'")["id"])
    assert whole.transitions.to_numpy().tolist() == [[0, 115, 860, 409], [0, 0, 103, 12], [0] * 4]
    declared = data.astype({"to": pd.CategoricalDtype(["none", "pcm", "dead"])})[chosen]
    for part in (fit("1", data, subset=chosen), fit("1", declared)):
        assert part.states == whole.states
        assert part.transitions.to_numpy().tolist() == [[0, 0, 860, 409], [0] * 4, [0] * 4]
        assert part.summary_frame(100).iloc[1, 2:].tolist() == [0, 0, 0, 0]


def test_landmark():
    chosen = RECOVERY.query("start <= 2 < stop and state == 'ill'")["id"]
    later = RECOVERY[RECOVERY["id"].isin(chosen) & (RECOVERY["stop"] > 2)]
    later = later.assign(start=later["start"].clip(lower=2))
    curves = fit(start_time=2, start_state="ill")
    assert_close(
        numbers(curves.summary_frame([2, 4, 6])), numbers(fit(data=later).summary_frame([2, 4, 6]))
    )
    assert_close(numbers(curves.rmst(6)), numbers(fit(data=later).rmst(6)))
    # Under the Markov assumption the probabilities compose: p(5) = p(2) P(2, 5).
    rows = [
        fit("1", start_time=2, start_state=state, landmark=False).summary_frame(5)["probability"]
        for state in ("ill", "well")
    ]
    at = fit("1").summary_frame([2, 5])["probability"].to_numpy().reshape(3, 2).T
    assert_close(at[0] @ np.vstack([*rows, [0, 0, 1]]), at[1])


def broken(row, **changes):
    data = mgus().query("id < 200")
    for name, value in changes.items():
        data.loc[row, name] = value
    return data


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (broken(1384, start=30), "gap between rows for 1 subject: 56. For 56, one row ends at 29 "),
        (broken(1384, start=20), "overlaps.* 56"),
        (broken(1384, state="mgus"), "another state.*: 56.*ends in 'pcm' at 29 and .* in 'mgus'"),
        (broken(55, to="dead"), "follows an absorbing state for 1 subject: 56"),
        (broken(55, to="dead").replace("dead", "gone"), r"absorbing are \['gone'\]"),
    ],
)
def test_impossible_paths_name_the_subject(data, message):
    with pytest.raises(sf.SurvformError, match=message):
        fit("1", data)
    assert fit("1", data, subset="id != 56").states[0] == "mgus"


def test_refusals_and_warnings():
    with pytest.raises(sf.SurvformError, match="absorbing state"):
        fit(absorbing=["dead", "ill"])
    with pytest.raises(sf.SurvformError, match="Did you mean 'ill'"):
        fit(start_state="il")
    with pytest.raises(sf.SurvformError, match="Nobody is followed until"):
        fit(start_time=99)
    with pytest.raises(sf.SurvformError, match="tau of at most"):
        fit().rmst(99)
    with pytest.warns(sf.SurvformWarning, match="Name the subjects with id="):
        fit(id=None)
    assert fit().summary_frame(99)["probability"].isna().all()
    late = {
        "id": [1, 2, 3, 4],
        "start": [0, 0, 5, 5],
        "stop": [1, 2, 6, 7],
        "to": ["a", "none", "a", "a"],
    }
    with pytest.warns(sf.SurvformWarning, match="At time 2, nobody is left at risk"):
        fit("1", pd.DataFrame(late), state=None)


def test_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    curves = fit()
    ax = curves.plot(labels={"ill": "Unwell"})
    assert len(ax.figure.axes) == 2 and len(ax.collections) == 3
    assert ax.figure.axes[1].get_legend().get_texts()[0].get_text() == "Unwell"
    line = curves.plot(state="ill").lines[0]
    assert_close(
        line.get_ydata()[1:-1],
        curves.summary_frame().query("arm == 0 and state == 'ill'")["probability"],
    )
    texts = {text.get_text() for text in curves.plot_transitions().texts}
    assert {str(n) for n in curves.transitions.iloc[:, :3].to_numpy().ravel() if n} <= texts
    pyplot.close("all")


@pytest.mark.slow
def test_coverage():
    rng, hits = np.random.default_rng(4), []
    truth = [linalg.expm(4 * generator(x))[0, [1, 0, 2]] for x in (0, 1)]
    grid = np.linspace(0.005, 3.995, 400)[:, None, None]
    areas = [4 * linalg.expm(grid * generator(x)).mean(axis=0)[0, [1, 0, 2]] for x in (0, 1)]
    for _ in range(400):
        curves = fit("x", simulated(500, rng))
        table = pd.concat([curves.summary_frame(4), curves.rmst(4), curves.compare(4)])
        true = np.concatenate([*truth, *areas, truth[1] - truth[0]])
        hits.append((table["lower"] < true) & (true < table["upper"]))
    assert np.abs(np.mean(hits, axis=0) - 0.95).max() < 0.035


def test_paths_with_neither_id_nor_state_get_a_warning():
    with pytest.warns(sf.SurvformWarning, match="seem to go on"):
        sf.statefit(f"{PATHS} ~ 1", mgus())
    late = mgus().query("state == 'mgus'").assign(start=lambda d: d["stop"] // 9 * (d["id"] % 2))
    sf.statefit(f"{PATHS} ~ 1", late)
