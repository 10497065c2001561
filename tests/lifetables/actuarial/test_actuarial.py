import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import survform as sf
from tests.lifetables.data import COLON_BREAKS, GROUPED, colon_deaths, patients, table_of, tabulated
from tests.reference import assert_close, stored

ROWS = patients()
COLUMNS = (
    "start end at_risk died withdrawn effective q q_se survival se lower upper density density_se "
    "hazard hazard_se median_residual median_residual_se"
)


def test_kidney_table_of_cutler_and_ederer():
    table = sf.lifetable(f"{GROUPED} ~ 1", sf.datasets.load("kidney_cancer")).table
    assert " ".join(table) == COLUMNS
    assert table["effective"].tolist() == [116.5, 51.5, 30.5, 16.5, 7]
    assert (table.dtypes[["at_risk", "died", "withdrawn"]] == np.int64).all()
    last = table.iloc[-1]
    assert_close([last.survival, (last.se / last.survival) ** 2], [0.442317, 0.018553], 0, 5e-7)
    assert_close(last.lower, 0.442317 * np.exp(-1.959964 * 0.018553**0.5), 1e-5)


def assert_as_kmsurv(ours, theirs):
    """The closed intervals. KMsurv adds an open one, and gives survival at each start."""
    names = {"effective": "nrisk", "density": "pdf", "density_se": "se.pdf", "hazard": "hazard"}
    for name, other in (names | {"hazard_se": "se.hazard"}).items():
        assert_close(ours[name], theirs[other][:-1], 1e-9, 0)
    assert_close(ours[["survival", "se"]].T, [theirs["surv"][1:], theirs["se.surv"][1:]], 1e-9)


def test_angina_table_with_an_open_interval_against_kmsurv():
    """The counts are those of Lee (1992, p. 91), as the manual of SAS LIFETEST gives them."""
    died = [456, 226, 152, 171, 135, 125, 83, 74, 51, 42, 43, 34, 18, 9, 6, 0]
    lost = [0, 39, 22, 23, 24, 107, 133, 102, 68, 64, 45, 53, 33, 27, 23, 30]
    rows = {"years": np.tile(np.arange(16) + 0.5, 2), "dead": np.repeat([1, 0], 16)}
    table = sf.lifetable(
        "Surv(years, dead) ~ 1", rows, weights=died + lost, breaks=[*range(16), np.inf]
    ).table
    assert_as_kmsurv(table[:-1], stored("lifetables")["angina"])
    assert_close(table.loc[15, ["effective", "q"]], [15, 0])
    assert table.loc[15, "survival":].isna().all()


def test_median_residual_life_by_interpolation():
    breaks = np.array([0, 0.5, 1, 2, 4, 5, 7, 10, 13])
    table = sf.lifetable("Surv(years, dead) ~ site", ROWS, breaks=breaks).table
    for _, ours in table.groupby("site"):
        survival = np.append(1, ours["survival"])
        halved = np.interp(-survival[:-1] / 2, -survival, breaks, right=np.nan)
        slope = np.append(-np.diff(survival) / np.diff(breaks), np.nan)
        density = slope[np.searchsorted(breaks, halved) - 1]
        se = survival[:-1] / (2 * density * np.sqrt(ours["effective"]))
        assert np.isfinite(halved[:5]).all()
        assert_close(ours[["median_residual", "median_residual_se"]].T, [halved - breaks[:-1], se])


def test_survdiff_takes_the_table():
    table = sf.lifetable("Surv(years, dead) ~ site", ROWS, breaks=range(6)).table
    n, died = (table.pivot(index="start", columns="site", values=v) for v in ("effective", "died"))
    expected = n.mul(died.sum(axis=1) / n.sum(axis=1), axis=0).sum()
    assert_close(sf.survdiff(f"{GROUPED} ~ site", table).table["expected"], expected)


@pytest.mark.parametrize("make", [sf.lifetable, sf.survdiff])
def test_a_weight_multiplies_a_whole_table(make):
    data = pd.concat([table_of(90, [9, 8], 2, g="a", w=3), table_of(50, [9, 4], 1, g="b", w=1)])
    tripled = pd.concat([table_of(270, [27, 24], 6, g="a"), data[2:]])
    assert repr(make(f"{GROUPED} ~ g", data, weights="w")) == repr(make(f"{GROUPED} ~ g", tripled))
    with pytest.raises(sf.SurvformError, match="whole Grouped"):
        make(f"{GROUPED} ~ g", data, weights=[1, 2, 1, 1])


def test_a_table_that_has_lost_its_first_row():
    late = table_of(90, [9, 8, 7], g="b").assign(withdrawn=[np.nan, 0, 0])
    with pytest.warns(sf.SurvformWarning, match="'g=b' starts at 1, and another at 0"):
        sf.lifetable(f"{GROUPED} ~ g", pd.concat([table_of(90, [9, 8], g="a"), late]))
    for result in sf.lifetable(f"{GROUPED} ~ 1", late), sf.gsk(f"{GROUPED} ~ 1", late, at=3).fit():
        assert "conditional on reaching the start of the table: 1." in repr(result)


def test_against_kmsurv():
    table = sf.lifetable("Surv(time, status) ~ sex", colon_deaths(), breaks=COLON_BREAKS).table
    for sex, ours in table.groupby("sex"):
        assert_as_kmsurv(ours, stored("lifetables")["actuarial"][str(sex)])


@given(st.integers(0, 10_000))
def test_weights_counts_and_shuffled_rows_give_one_table(seed):
    rng, breaks = np.random.default_rng(seed), [0, 1, 2.5, 6, 20, np.inf]
    rows = patients(seed, 30).assign(n=rng.integers(1, 4, 30))
    repeated = rows.loc[rows.index.repeat(rows["n"])].sample(frac=1, random_state=seed)
    counts = tabulated(repeated, ["site"], breaks).sample(frac=1, random_state=seed)
    table = sf.lifetable("Surv(years, dead) ~ site", rows, breaks=breaks, weights="n").table
    assert_frame_equal(
        sf.lifetable("Surv(years, dead) ~ site", repeated, breaks=breaks).table, table
    )
    assert_frame_equal(sf.lifetable(f"{GROUPED} ~ site", counts).table, table)


def test_each_group_is_the_table_of_its_own_rows():
    breaks = np.arange(0, 15, 1.5)
    table = sf.lifetable(
        "Surv(years, dead) ~ I(age > 60) + strata(site)", ROWS, breaks=breaks
    ).table
    for (old, site), ours in table.groupby(["I(age > 60)", "site"]):
        chosen = (ROWS["site"] == site) & ((ROWS["age"] > 60) == old)
        alone = sf.lifetable("Surv(years, dead) ~ 1", ROWS, breaks=breaks, subset=chosen).table
        assert_close(ours[list(alone)], alone, 1e-12)


def test_a_time_on_a_break_belongs_to_the_later_interval():
    rows = {"time": [0, 0.3, 0.4, 0.4], "dead": [1, 1, 1, 0]}
    breaks = [0, 0.1 + 0.2, 0.4]
    table = sf.lifetable("Surv(time, dead) ~ 1", rows, breaks=breaks).table
    assert_close(
        table[["at_risk", "died", "withdrawn", "survival"]], [[4, 1, 0, 0.75], [3, 1, 0, 0.5]]
    )
    exact = sf.lifetable("Surv(time, dead) ~ 1", rows, breaks=breaks, timefix=False).table
    assert exact["died"].tolist() == [2, 0]


def test_intervals_with_no_one_or_no_deaths():
    data = pd.concat(
        [table_of(4, [0, 4, 0], g="died"), table_of(4, [0, 1, 0], [0, 3, 0], g="lost")]
    )
    table = sf.lifetable(f"{GROUPED} ~ g", data).table
    assert_close(table["survival"], [1, 0, 0, 1, 0.6, np.nan])
    assert_close(table["lower"][:3], [1, np.nan, np.nan])
    assert_close(table.loc[0, ["density_se", "hazard_se", "se"]], [0, 0, 0])
    assert table.loc[[2, 5], ["q", "hazard", "density", "median_residual"]].isna().all(axis=None)
    assert_close(table["median_residual"], [1.5, 0.5, *[np.nan] * 4])


def test_the_median_is_where_survival_falls_below_the_half():
    table = sf.lifetable(f"{GROUPED} ~ 1", table_of(6, [1, 2, 0, 2])).table
    assert_close(table["median_residual"], [3, 2.25, 1.75, 0.75])


def test_dates_and_options():
    born = pd.Timestamp("2000-01-01")
    rows = pd.DataFrame({"a": born, "b": born + pd.to_timedelta([100, 400, 800, 900], "D")})
    formula = "Surv(a, b, [1, 1, 0, 1], origin=a, unit='years') ~ 1"
    life = sf.lifetable(formula, rows, breaks=[0, 1, 2], conf_type="plain", alpha=0.1)
    assert_close(life.table.loc[1, ["survival", "lower"]], [0.5, 0.5 - 1.644854 * 0.25], 1e-5)


def test_printing_and_pickling():
    rows = ROWS.assign(site=ROWS["site"].mask(ROWS.index < 3), w=1.5)
    life = sf.lifetable("Surv(years, dead) ~ site", rows, breaks=range(4), weights="w")
    assert life.n_dropped == 3
    assert life.table["at_risk"][::3].sum() == 1.5 * 1497
    assert all(part in repr(life) for part in ("3 rows dropped", "Robust", "median_residual"))
    assert "<table" in life._repr_html_()
    assert_frame_equal(pickle.loads(pickle.dumps(life)).table, life.table)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("died", -1, "negative"),
        ("died", 90, "more leave"),
        ("start", 1.5, "gap"),
        ("start", 0.5, "overlap"),
        ("at_risk", 70, "number at risk"),
    ],
)
@pytest.mark.parametrize("make", [sf.lifetable, lambda *given: sf.gsk(*given, at=2)])
def test_counts_that_do_not_add_up(make, column, value, message):
    data = pd.concat([table_of(90, [9, 8], 2, g=g) for g in "ab"], ignore_index=True)
    data = data.astype({column: float})
    data.loc[3, column] = value
    with pytest.raises(sf.SurvformError, match=rf"interval \[.*, 2\) of the group g=b.*{message}"):
        make(f"{GROUPED} ~ g", data)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(years, dead) ~ 1", {}, "needs breaks="),
        ("Surv(years, dead) ~ 1", {"breaks": [2, 1]}, "increasing"),
        ("Surv(years, dead) ~ 1", {"breaks": [-np.inf, 1]}, "finite"),
        ("Surv(years, dead) ~ 1", {"breaks": [1, 2]}, "before the first break"),
        ("Surv(age, age + years, dead) ~ 1", {"breaks": [40, 90]}, "delayed entry"),
        ("Surv(years, dead) ~ after(dose)", {"breaks": [0, 1]}, r"after\(\) is not supported"),
        ("Surv(years, dead) ~ offset(dose)", {"breaks": [0, 1]}, r"offset\(\) is not"),
        (f"{GROUPED} ~ 1", {"breaks": [0, 1]}, "its own intervals"),
        (f"{GROUPED} ~ 1", {"weights": [1, 2]}, "whole Grouped"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.lifetable(formula, table_of(9, [1, 2]) if "Grouped" in formula else ROWS, **options)


def test_plots_are_labelled_as_those_of_survfit():
    for terms in ("site", "dose"):
        formula = f"Surv(years, dead) ~ {terms}"
        ours = sf.lifetable(formula, ROWS, breaks=range(3)).plot()
        theirs = sf.survfit(formula, ROWS[:50]).plot(at_risk=False)
        assert ours.get_xlabel() == theirs.get_xlabel() == "Time (years)"
        labels = ([text.get_text() for text in ax.get_legend().texts] for ax in (ours, theirs))
        assert next(labels) == next(labels)


def test_plots_draw_the_table():
    life = sf.lifetable("Surv(years, dead) ~ site", ROWS, breaks=[0, 1, 3, np.inf])
    table = life.table.query("site == 'kidney'")
    assert_close(life.plot().lines[1].get_data(), [[0, 1, 3], [1, *table["survival"][:2]]])
    for kind in ("hazard", "density"):
        ax = life.plot(kind=kind, limits=False)
        assert_close(ax.lines[1].get_data(), [[0, 1, 3], table[kind].iloc[[0, 1, 1]]])
        assert not ax.collections
