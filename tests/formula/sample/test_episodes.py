import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import survform as sf
from tests.reference import assert_close, read_data

tenths = st.integers(0, 30).map(lambda k: k * 0.1)


@given(
    st.lists(st.tuples(tenths, tenths, tenths, tenths | st.none()), min_size=1, max_size=8),
    st.sets(tenths, max_size=6),
)
def test_episodes_tile_the_follow_up_and_carry_the_right_values(rows, inner):
    data = pd.DataFrame(rows, columns=["a", "length", "age", "wait"], dtype=float)
    data["b"], breaks = data.a + data.length + 0.1, [-1, *sorted(inner), 99]
    episodes = sf.survsplit("Surv(a, b, 1) ~ after(wait) + tcut(age, breaks)", data)
    by_row = episodes.groupby(level=0)
    assert_close((episodes.exit - episodes.entry).groupby(level=0).sum(), data.b - data.a)
    assert (episodes.exit - episodes.entry > 0.09).all()
    assert by_row["event"].sum().eq(1).all()
    assert by_row["event"].last().eq(1).all()
    for moment in (episodes.entry + 0.01, episodes.exit - 0.01):
        assert (episodes["after(wait)"] == (moment > episodes.wait)).all()
        assert (
            episodes.iloc[:, -1].cat.codes == pd.cut(episodes.age + moment, breaks).cat.codes
        ).all()


def test_a_change_on_the_exit_day_leaves_the_death_in_the_earlier_state():
    with pytest.warns(sf.SurvformWarning, match="1 rows end at time 0"):
        episodes = sf.survsplit("Surv(t) ~ after(x)", {"t": [0.1 + 0.2, 0, 2], "x": [0.3, 0, -1]})
    assert episodes["after(x)"].tolist() == [0, 0, 1]
    assert episodes["event"].tolist() == [1, 1, 1]


def test_time_outside_the_breaks_is_reported():
    data = {"t": [5, 5, 1], "e": [1, 0, 1], "age": [38, 48, 60]}
    with pytest.warns(sf.SurvformWarning, match="6 units of person-time, with 1 events"):
        episodes = sf.survsplit("Surv(t, e) ~ tcut(age, [40, 50])", data)
    assert episodes[["entry", "exit", "event"]].to_numpy().tolist() == [[2, 5, 1], [0, 2, 0]]


def test_clocks_that_read_dates():
    data = {
        "born": ["1950-07-01"],
        "in": ["1979-01-01"],
        "out": ["1982-01-01"],
        "op": ["1981-01-01"],
    }
    expected = (pd.to_datetime(["1980", "1981", "1982"]) - pd.Timestamp("1950-07-01")).days / 7
    for breaks in ("[1970, 1980, 1990]", "['1970-01-01', '1980-01-01', '1990-01-01']"):
        formula = (
            f"Surv(`in`, out, 1, origin=born, unit='weeks') ~ tcut(born, {breaks}) + after(op)"
        )
        assert_close(sf.survsplit(formula, data)["exit"], expected)
    with pytest.raises(sf.SurvformError, match="unknown unit"):
        sf.survsplit("Surv(1, 1) ~ after(op)", data)


def test_cox_with_after_equals_the_fit_to_cut_rows():
    stanford = read_data("stanford").replace({"wait": {-1: np.nan}}).assign(id=range(103))
    fit = sf.coxph("Surv(days, cens) ~ age * after(wait)", stanford, robust=True).fit()
    episodes = sf.survsplit("Surv(days, cens) ~ after(wait)", stanford)
    expected = sf.coxph(
        "Surv(entry, exit, event) ~ age * `after(wait)` + cluster(id)", episodes
    ).fit()
    assert_close(fit.summary_frame(), expected.summary_frame())
    assert (fit.nobs, fit.n_dropped) == (103, 0)
    ratio = np.exp(fit.params @ [0, 1, 50])
    assert_close(fit.contrast({"after(wait)": 1, "age": 50}, {"after(wait)": 0})["ratio"], ratio)
    risk = fit.predict({"age": 50, "wait": 10}, "risk", times=[10, 11])
    assert_close(risk[11] / risk[10], ratio)
    with pytest.raises(sf.SurvformError, match="depends on time"):
        fit.predict(stanford)


@given(st.integers(0, 10**6))
def test_tmerge_carries_the_last_value_forward(seed):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {"id": list("abcde"), "a": rng.integers(0, 3, 5), "b": rng.integers(3, 9, 5), "e": 1}
    )
    visits = pd.DataFrame(
        {"id": rng.choice(people.id, 14), "day": rng.integers(-1, 10, 14), "x": rng.random(14)}
    )
    visits = visits.drop_duplicates(["id", "day"]).assign(x=lambda v: v.x.mask(v.x < 0.2))
    episodes = sf.tmerge("Surv(a, b, e) ~ 1", people, visits, id="id", time="day")
    assert (episodes.exit > episodes.entry).all()
    assert (episodes.exit - episodes.entry).sum() == (people.b - people.a).sum()
    assert episodes.groupby("id")["event"].agg(["sum", "last"]).eq(1).all(axis=None)
    for row in episodes.itertuples():
        earlier = (
            visits[(visits.id == row.id) & (visits.day < row.exit)].dropna().sort_values("day")
        )
        assert_close(row.x, earlier.x.iloc[-1] if len(earlier) else np.nan)


def test_tmerge_with_dates_baseline_values_and_mistakes():
    people = {
        "id": [1],
        "start": ["2020-01-01"],
        "end": ["2020-01-31"],
        "e": [1],
        "smoker": ["yes"],
    }
    visits = pd.DataFrame({"id": ["1"], "seen": ["2020-01-11"], "smoker": ["no"]})

    def merge(visits):
        return sf.tmerge("Surv(end, e, origin=start) ~ 1", people, visits, id="id", time="seen")

    assert merge(visits)[["exit", "smoker"]].to_numpy().tolist() == [[10, "yes"], [30, "no"]]
    with pytest.raises(sf.SurvformError, match="two visits"):
        merge(pd.concat([visits, visits]))
    with pytest.warns(sf.SurvformWarning, match="not in the data: 2"):
        assert len(merge(visits.assign(id=2))) == 1
