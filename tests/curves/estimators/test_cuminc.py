import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from pandas.testing import assert_frame_equal

import survform as sf
from survform.curves.counts import Counts, Rows
from survform.curves.logrank.gray import gray_tests
from tests.curves import data as made
from tests.reference import assert_close, stored

R = stored("curves")
MGUS = "Surv(time, cause, censored=0) ~ "
LATE = "Surv(entry, exit, cause, censored=0) ~ "
TIMES = np.arange(1.0, 13)


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("plain", MGUS + "sex", {}),
        ("loglog", MGUS + "sex", {"conf_type": "log-log"}),
        ("entry", "Surv(entry, time, cause, censored=0) ~ sex", {}),
        ("part", MGUS + "sex", {"weights": "part"}),
        ("cluster", MGUS + "sex + cluster(family)", {}),
    ],
)
def test_incidence_against_r(case, formula, options):
    table = sf.cuminc(formula, made.mgus(), **options).summary_frame([12, 60, 120, 240, 360])
    for name, expected in R["aj"][case].items():
        assert_close(table.pivot(index=["sex", "time"], columns="cause", values=name), expected)


@pytest.mark.parametrize(
    ("case", "formula", "rho"),
    [
        ("sex", MGUS + "sex", 0),
        ("four", MGUS + "four", 0),
        ("rho", MGUS + "four", 1),
        ("strata", MGUS + "four + strata(sex)", 0),
        ("coarse", "Surv(coarse, cause, censored=0) ~ four + strata(decade)", 0),
    ],
)
def test_grays_test_against_cmprsk(case, formula, rho):
    data = made.mgus()
    table = sf.cuminc(formula, data.assign(coarse=np.ceil(data["time"] / 60))).test(rho)
    assert_close(table["statistic"], R["gray"][case])
    assert table["df"].tolist() == [1 if case == "sex" else 3] * 2
    assert table.index.tolist() == [1, 2]


@pytest.mark.slow
def test_grays_test_keeps_its_size_with_delayed_entry():
    """Group 1 enters later, and its competing events come sooner; cause 1 has one incidence."""
    rng, statistics = np.random.default_rng(11), []
    for _ in range(500):
        group, cause = rng.integers(0, 2, 500), rng.integers(1, 3, 500)
        life = rng.exponential(size=500) / np.where(cause == 2, 1 + group, 1)
        entry = rng.uniform(-0.5, 0.5 + 0.5 * group).clip(0)
        exit = np.minimum(life, entry + rng.uniform(0, 2, 500))
        seen, status = exit > entry, cause * (exit == life)
        counts = Counts.of(Rows(entry[seen], exit[seen], status[seen], None, group[seen], 2, 2))[0]
        statistics.append(gray_tests(counts, np.arange(2), np.zeros(2, dtype=int), 0)[0][0])
    assert 0.025 < np.mean(np.array(statistics) > 3.8415) < 0.075
    assert 0.85 < np.mean(statistics) < 1.15


def test_errors_equal_the_numerical_jackknife():
    data = made.cohort(1)
    influence = made.numerical_influence(
        lambda w: made.direct_curves(data, w, TIMES)[2], data, data["part"].to_numpy(), "family"
    )
    table = sf.cuminc(LATE + "cluster(family)", data, weights="part").summary_frame(TIMES)
    assert_close(table.query("cause == 1")["se"], np.linalg.norm(influence, axis=0))


@given(made.SEEDS)
def test_weights_are_repeated_rows(seed):
    data = made.cohort(seed)
    weighted = sf.cuminc(LATE + "arm", data, weights="whole")
    repeated = sf.cuminc(LATE + "arm", made.repeated(data))
    assert_frame_equal(weighted.summary_frame(), repeated.summary_frame(), atol=1e-7)
    assert_frame_equal(weighted.test(), repeated.test())


def test_a_split_changes_nothing_once_the_subject_is_named():
    data = made.cohort(2)
    whole, halves = sf.cuminc(LATE + "arm", data), made.cut_in_two(data)
    named = sf.cuminc(LATE + "arm + cluster(id)", halves)
    assert_frame_equal(named.summary_frame(TIMES), whole.summary_frame(TIMES))
    assert_frame_equal(sf.cuminc(LATE + "arm", halves).test(), whole.test())


def test_one_cause_is_the_complement_of_kaplan_meier():
    ours = sf.cuminc("Surv(time, dead) ~ sex", made.lung(), start_time=100).summary_frame()
    usual = sf.survfit("Surv(time, dead) ~ sex", made.lung(), start_time=100).summary_frame()
    assert_close(ours["incidence"], 1 - usual["survival"])
    assert_close(ours["se"], usual["se"])


def test_tied_causes_with_names_and_the_end_of_follow_up():
    status = ["relapse", "death", "death", "alive", "relapse"]
    data = pd.DataFrame({"t": [1, 1, 2, 3, 1], "s": status, "g": [0, 0, 0, 1, 1]})
    result = pickle.loads(pickle.dumps(sf.cuminc("Surv(t, s, censored='alive') ~ g", data)))
    table = result.summary_frame([1, 9])
    assert table["cause"].tolist() == ["death", "death", "relapse", "relapse"] * 2
    assert_close(table["incidence"], [1 / 3, 2 / 3, 1 / 3, 1 / 3, 0, np.nan, 0.5, np.nan])
    assert "relapse" in repr(result)


@pytest.mark.parametrize(
    ("terms", "message"),
    [("1", "only one"), ("strata(arm)", "only one")],
)
def test_refusals_of_grays_test(terms, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.cuminc(LATE + terms, made.cohort(0)).test()
