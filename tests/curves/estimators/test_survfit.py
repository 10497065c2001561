import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from pandas.testing import assert_frame_equal

import survform as sf
from survform.curves.counts import Counts, Rows
from tests.curves import data as made
from tests.reference import assert_close, read_data, stored

R = stored("curves")
DAYS = [30, 180, 365, 600, 900]
ESTIMATES = ["at_risk", "events", "survival", "se", "lower", "upper", "cumhaz", "cumhaz_se"]
TIMES = np.arange(1.0, 13)


def curve(time, event=1, **options):
    return sf.survfit("Surv(t, e) ~ 1", pd.DataFrame({"t": time, "e": event}), **options)


def assert_equals_r(curves, case, times, tau, names, robust=False):
    expected = R["km"][case]
    table = curves.summary_frame(times).dropna(subset="survival")  # R leaves those times out
    for name in names:
        assert_close(table[name], expected[name])
    quantiles = curves.quantile([0.25, 0.5, 0.75])
    assert_close(quantiles[["time", "lower", "upper"]].T, list(expected["quantile"].values()))
    assert_close(curves.rmst(tau)["rmst"], expected["rmst"])
    if not robust:  # R's error of the mean takes no notice of clusters or sampling weights
        assert_close(curves.rmst(tau)["se"], expected["rmst_se"])


@pytest.mark.parametrize(
    ("case", "options"),
    [(name, {"conf_type": name}) for name in ["log", "log-log", "plain", "logit", "arcsin"]]
    + [("alpha", {"alpha": 0.1}), ("start", {"start_time": 11})]
    + [(name, {"weights": name}) for name in ["whole", "part"]],
)
def test_lung_against_r(case, options):
    curves = sf.survfit("Surv(time, dead) ~ sex", made.lung(), **options)
    assert_equals_r(curves, case, DAYS, 700, [*ESTIMATES, "censored"], robust=case == "part")


@pytest.mark.parametrize(("case", "more"), [("entry", ""), ("entry_cluster", "+ cluster(id)")])
def test_delayed_entry_against_r(case, more):
    curves = sf.survfit(f"Surv(start, stop, event) ~ surgery {more}", read_data("heart"))
    assert_equals_r(curves, case, DAYS, 700, ESTIMATES[1:], robust=bool(more))


def test_clusters_against_r():
    curves = sf.survfit("Surv(futime, status) ~ trt + cluster(id)", read_data("retinopathy"))
    assert_equals_r(curves, "cluster", [5, 20, 40, 60], 60, ESTIMATES, robust=True)


@pytest.mark.parametrize(
    ("case", "terms"), [("followup", "trt"), ("robust_followup", "laser + cluster(id)")]
)
def test_median_followup_against_r(case, terms):
    table = sf.survfit(
        f"Surv(futime, status) ~ {terms}", read_data("retinopathy")
    ).median_followup()
    assert_close(table[["time", "lower", "upper"]].T, np.squeeze(list(R[case].values())))
    dated = read_data("retinopathy").assign(start=0)  # as when the origin is the date of entry
    assert_close(
        sf.survfit(f"Surv(start, futime, status) ~ {terms}", dated).median_followup().iloc[:, 1:],
        table.iloc[:, 1:],
    )


def test_breslows_table_4():
    curves = sf.survfit("Surv(months, relapse) ~ arm", read_data("rhabdomyosarcoma"))
    table = curves.summary_frame().query("arm == 'IA' and events > 0")
    assert table["at_risk"].tolist() == [15, 14, 13, 12, 9, 7, 4]
    assert table["survival"].round(3).tolist() == [0.933, 0.867, 0.8, 0.667, 0.593, 0.508, 0.381]


def test_robust_errors_equal_the_numerical_jackknife():
    data = made.cohort(1)
    arms = [(data["arm"] == arm).to_numpy() for arm in (0, 1)]

    def statistic(weights):
        (s0, h0, _), (s1, _, _) = (made.direct_curves(data, weights * a, TIMES) for a in arms)
        mean0, mean1 = 1 + s0[:9].sum(), 1 + s1[:9].sum()
        return np.concatenate([s0, h0, s1 - s0, [mean0, mean1 - mean0, np.log(mean1 / mean0)]])

    influence = made.numerical_influence(statistic, data, data["part"].to_numpy(), "family")
    curves = sf.survfit("Surv(entry, exit, event) ~ arm + cluster(family)", data, weights="part")
    table, means = curves.summary_frame(TIMES)[:12], curves.compare_rmst(10).iloc[0]
    ours = [*table["se"], *table["cumhaz_se"], *curves.compare_survival(TIMES)["se"][:12]]
    ours += [curves.rmst(10)["se"][0], means["se"]]
    ours += [np.log(means["ratio_upper"] / means["ratio"]) / 1.959963984540054]
    assert_close(ours, np.linalg.norm(influence, axis=0))


def test_the_jackknife_of_independent_subjects_is_greenwoods():
    plain, robust = (sf.survfit("Surv(time, dead) ~ sex", made.lung(), robust=r) for r in (0, 1))
    assert_close(robust.summary_frame()["se"], plain.summary_frame()["se"], rtol=1e-10)
    assert_frame_equal(robust.compare_rmst(500), plain.compare_rmst(500), rtol=1e-10)
    assert_frame_equal(robust.compare_survival(DAYS), plain.compare_survival(DAYS), rtol=1e-10)


def test_compared_means_follow_from_rs():
    mean, se = (np.array(R["km"]["log"][name]) for name in ("rmst", "rmst_se"))
    row = sf.survfit("Surv(time, dead) ~ sex", made.lung()).compare_rmst(700, reference=2).iloc[0]
    assert_close(row[["sex", "difference", "se"]], [1, mean[0] - mean[1], np.hypot(*se)])
    assert_close(row["ratio_lower"], mean[0] / mean[1] * np.exp(-1.959964 * np.hypot(*se / mean)))


@given(made.SEEDS)
def test_weights_are_repeated_rows_and_a_split_changes_nothing(seed):
    data, formula = made.cohort(seed), "Surv(entry, exit, event) ~ arm"
    weighted = sf.survfit(formula, data, weights="whole")
    other = sf.survfit(formula, made.cut_in_two(made.repeated(data)))
    assert_frame_equal(*(c.summary_frame(TIMES)[ESTIMATES] for c in (weighted, other)))
    assert_frame_equal(weighted.rmst(9), other.rmst(9))
    assert_frame_equal(weighted.quantile(), other.quantile())


@pytest.mark.parametrize("untied", [False, True])
def test_each_of_many_groups_is_as_it_would_be_alone(untied):
    data = made.cohort(2, 6000).assign(group=np.arange(6000) % 200)
    data["exit"] += untied * data["part"]
    together = sf.survfit("Surv(exit, event) ~ group", data).summary_frame()
    for group in (0, 77, 199):
        alone = sf.survfit("Surv(exit, event) ~ group", data[data["group"] == group])
        assert_close(together[together["group"] == group], alone.summary_frame(), rtol=1e-12)


def test_the_counts_of_parts_add_up():
    def count(data):
        columns = data[["entry", "exit", "cause", "part", "arm"]]
        return Counts.of(Rows(*(c.to_numpy() for _, c in columns.items()), 3, 2))[0]

    data = made.cohort(3)
    whole, joined = count(data), Counts.combine([count(data[:2]), count(data[2:])])
    for name in ("group", "time", "exits", "at_risk"):
        assert_close(getattr(joined, name), getattr(whole, name))


def test_an_entry_at_a_death_time_is_not_at_risk():
    data = pd.DataFrame([(0, 1, 1), (0, 3, 0), (1, 3, 0)], columns=["a", "b", "e"])
    table = sf.survfit("Surv(a, b, e) ~ 1", data).summary_frame([0.5, 1, 2])
    assert table["survival"].tolist() == [1, 0.5, 0.5]
    assert table["at_risk"].tolist() == [2, 2, 2]


def test_a_median_on_a_flat_step_is_its_middle():
    assert curve([1, 2, 3, 4]).quantile()["time"][0] == 2.5
    assert curve([1, 2, 3, 4, 5, 6], [1, 1, 1, 0, 0, 0]).quantile()["time"][0] == 4.5


def test_nothing_is_estimated_past_the_last_follow_up():
    open_ended, finished = curve([1, 2], [1, 0]), curve([1, 2])
    assert_close(open_ended.summary_frame([3, 2, 0])["survival"], [np.nan, 0.5, 1])
    assert finished.summary_frame(9)["survival"][0] == 0
    assert finished.rmst(9)["rmst"][0] == 1.5
    with pytest.raises(sf.SurvformError, match="at most 2"):
        open_ended.rmst(3)


def test_no_events_and_an_empty_group():
    data = pd.DataFrame({"t": [1, 2], "e": 0, "g": pd.Categorical(["b", "b"], ["a", "b"])})
    curves = sf.survfit("Surv(t, e) ~ g", data, conf_type="log-log")
    assert curves.groups["g"].tolist() == ["b"]
    assert (curves.summary_frame()[["survival", "lower", "upper"]] == 1).all(axis=None)
    assert curves.quantile()["time"].isna().all()
    assert curves.band().empty


def test_times_that_differ_by_rounding_are_tied():
    assert curve([0.1 + 0.2, 0.3], [1, 0]).summary_frame(0.3)["survival"][0] == 0.5
    assert curve([0.1 + 0.2, 1], [1, 0]).summary_frame(0.3)["survival"][0] == 0.5
    assert curve([0.1 + 0.2, 0.3], [1, 0], timefix=False).summary_frame()["survival"][1] == 0


def test_millions_at_risk():
    table = curve([1, 2], [1, 0], weights=[10**6, 4 * 10**9]).summary_frame()
    p = 4000 / 4001
    assert_close(table["se"][0], np.sqrt(p * (1 - p) / 4001e6))


@pytest.mark.parametrize(("event", "message"), [(1, "falls to 0"), (0, "nobody is left")])
@pytest.mark.parametrize("weights", [None, [0.1, 0.7, 0.2]])
def test_an_emptied_risk_set_gets_a_warning(event, message, weights):
    data = pd.DataFrame([(0, 1, event), (2, 4, 1), (2, 5, 0)], columns=["a", "b", "e"])
    with pytest.warns(sf.SurvformWarning, match=f"At time 1.*{message}.*start_time"):
        sf.survfit("Surv(a, b, e) ~ 1", data, weights=weights)
    later = sf.survfit("Surv(a, b, e) ~ 1", data, start_time=2)
    assert later.summary_frame(4)["survival"][0] == 0.5


def test_groups_that_change_equal_episodes_made_by_hand():
    data = pd.DataFrame({"t": [0, 4, 6, 7, 9], "e": [1, 1, 1, 0, 0], "w": [None, None, 2, 1, None]})
    table = sf.survfit("Surv(t, e) ~ after(w)", data).summary_frame([0, 4, 6])
    assert table["at_risk"].tolist() == [5, 2, 1, 0, 2, 2]
    assert_close(table["survival"], [0.8, 0.4, 0.4, 1, 1, 0.5])


def test_curves_print_and_pickle():
    with pytest.warns(sf.SurvformWarning, match="Only one cluster has rows for .ph.ecog=3"):
        curves = sf.survfit("Surv(time, dead) ~ ph.ecog + cluster(inst)", made.lung())
    again = pickle.loads(pickle.dumps(curves))
    assert_frame_equal(again.rmst(100), curves.rmst(100))
    assert curves.n_dropped == 2
    assert "18 clusters" in repr(again)
    assert "<table" in again._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: curve([1], conf_type="loglog"), "log-log"),
        (lambda: curve([1], start_time=2), "past the last"),
        (lambda: curve([1]).quantile(50), "between 0 and 1"),
        (lambda: curve([1]).summary_frame(["a"]), "finite number"),
        (lambda: curve([1]).rmst(0), "after the start"),
        (lambda: curve([1]).compare_rmst(1), "two curves"),
        (lambda: curve([1], robust=True).band(), "Greenwood"),
        (lambda: sf.survfit("Surv(exit) ~ offset(part)", made.cohort(0)), "offset"),
        (lambda: sf.survfit("Surv(exit) ~ cluster(id)", made.cohort(0), robust=False), "ignore"),
        (lambda: sf.survfit("Surv(exit) ~ arm", made.cohort(0)).compare_rmst(3, 7), "0, 1 and 2"),
        (
            lambda: sf.survfit("Surv(entry, exit, event) ~ 1", made.cohort(0)).median_followup(),
            "entry",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call()


@pytest.mark.parametrize("unit", [1, 0.1])
def test_many_plain_rows_are_counted_as_weighted_ones_are(monkeypatch, unit):
    monkeypatch.setattr("survform.curves.counts.BLOCK_TIMES", 700)
    rng = np.random.default_rng(1)
    group, event = rng.integers(3, size=3000), rng.integers(2, size=3000)
    data = {"t": unit * (5 + 2 * rng.integers(20 + 9 * group)), "d": event, "g": group}
    plain = sf.survfit("Surv(t, d) ~ g", data).summary_frame()
    weighted = sf.survfit("Surv(t, d) ~ g", data, weights=np.ones(3000)).summary_frame()
    pd.testing.assert_frame_equal(plain, weighted, check_exact=True)
