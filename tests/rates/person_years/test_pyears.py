import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import survform as sf
from survform.core import episodes
from survform.rates.person_years.person_years import _mantel_haenszel
from tests.rates.data import AGE_SCALE, R, cut_in_two, melanoma, partitioned
from tests.reference import assert_close, read_data

BANDS = "tcut(0, [0, 2, 5, 20])"
NUMBERS = ["pyears", "events", "rate", "lower", "upper"]


def test_dates_on_two_clocks_match_r():
    formula = (
        f"{AGE_SCALE} ~ exposure + tcut(0, [40, 50, 60, 70]) + tcut(dob, [1965, 1975, 1980, 1990])"
    )
    with pytest.warns(sf.SurvformWarning, match="outside the breaks"):
        result = sf.pyears(formula, read_data("diet"), per=1000)
    table, r = result.table, R["diet_pyears"]
    assert list(table)[3:] == ["n", *NUMBERS]
    assert_close(table[["n", "pyears", "events"]].T, [r["n"], r["pyears"], r["event"]])
    assert_close(table[["lower", "upper"]].mul(table["pyears"] / 1000, axis=0), r["limits"])
    assert_close(result.outside, [r["offtable"], 0])
    assert "outside the breaks" in repr(result)


def test_three_clocks_with_weights_match_r():
    clocks = "tcut(age, [0, 50, 70, 110]) + tcut(year, [1960, 1972, 1980])"
    table = sf.pyears(
        f"Surv(years, dead) ~ {BANDS} + sex + {clocks}", melanoma(), weights="w"
    ).table
    r = R["melanoma_pyears"]
    assert_close(table[["pyears", "events"]].T, [r["pyears"], r["event"]])


breaks = st.lists(st.integers(-8, 60), min_size=2, max_size=8, unique=True).map(sorted)


@pytest.mark.filterwarnings("ignore:Follow-up outside")
@given(breaks, breaks, st.integers(0, 1000))
def test_any_breaks_conserve_time_and_events(first, second, seed):
    rng = np.random.default_rng(seed)
    entry, age = rng.integers(0, 20, (2, 40))  # whole tenths, so that many fall on a break
    exit, event, change = (
        entry + rng.integers(1, 30, 40),
        rng.random(40) < 0.5,
        rng.integers(0, 40, 40),
    )
    data = {
        "entry": entry / 10,
        "exit": exit / 10,
        "event": event,
        "age": age / 10,
        "x": change / 10,
    }
    clocks = (
        f"tcut(0, {[b / 10 for b in first]}) + tcut(age, {[b / 10 for b in second]}) + after(x)"
    )

    expected, outside = np.zeros((2, len(first) - 1, len(second) - 1, 2)), np.zeros(2)
    for i in range(40):
        for t in range(entry[i] + 1, exit[i] + 1):
            a, b = np.searchsorted(first, t) - 1, np.searchsorted(second, age[i] + t) - 1
            inside = 0 <= a < len(first) - 1 and 0 <= b < len(second) - 1
            cell = expected[:, a, b, int(t > change[i])] if inside else outside
            cell += [0.1, event[i] and t == exit[i]]
    if not expected.any():
        with pytest.raises(sf.SurvformError, match="outside the breaks"):
            sf.pyears(f"Surv(entry, exit, event) ~ {clocks}", data)
        return
    result = sf.pyears(f"Surv(entry, exit, event) ~ {clocks}", data)
    sums = result.table[["pyears", "events"]]
    assert_close(sums.T, expected.reshape(2, -1), rtol=1e-12)
    assert_close(sums.sum() + result.outside, [(exit - entry).sum() / 10, event.sum()], rtol=1e-12)


def test_rows_repeated_cut_shuffled_or_in_small_blocks_give_one_table(monkeypatch):
    data, terms = melanoma(), f"sex + {BANDS} + tcut(age, [0, 60, 110])"
    whole = sf.pyears(f"Surv(years, dead) ~ {terms}", data, weights="w").table
    repeated = data.loc[data.index.repeat(data["w"])].sample(frac=1, random_state=1)
    monkeypatch.setattr(episodes, "BLOCK_EPISODES", 50)
    pd.testing.assert_frame_equal(sf.pyears(f"Surv(years, dead) ~ {terms}", repeated).table, whole)
    cut = sf.pyears(f"Surv(entry, years, dead) ~ {terms}", cut_in_two(data), weights="w").table
    assert_close(cut[NUMBERS], whole[NUMBERS])


def test_bands_beyond_the_data_are_empty_and_time_0_counts():
    data = {"time": [0, 1, 3], "event": [1, 1, 0]}
    table = sf.pyears("Surv(time, event) ~ tcut(0, [0, 1, 5, 10])", data).table
    assert table.iloc[:, 0].cat.categories.tolist() == ["(0, 1]", "(1, 5]", "(5, 10]"]
    assert_close(
        table[["n", "pyears", "events", "rate"]].T,
        [[3, 1, 0], [2, 2, 0], [2, 0, 0], [1, 0, np.nan]],
    )


def test_a_person_counts_once_in_merged_bands():
    data = {"time": [9, 2], "event": [1, 0], "a": [1, 1], "b": [4, np.nan]}
    table = sf.pyears("Surv(time, event) ~ I(after(a) + after(b) > 0)", data).table
    assert_close(table[["n", "pyears", "events"]], [[2, 2, 0], [2, 9, 1]])


def test_rate_ratios():
    result = sf.pyears(f"Surv(years, dead) ~ {BANDS} + sex", melanoma())
    row = result.rate_ratios(reference=2, alpha=0.1).iloc[0]
    (d1, d0), (t1, t0) = (result.table[c].to_numpy().reshape(3, 2).T for c in ("events", "pyears"))
    z, total = stats.norm.isf(0.05), t0 + t1
    crude = d1.sum() / t1.sum() / (d0.sum() / t0.sum())
    assert_close(row[["ratio", "upper"]], crude * np.exp([0, z * np.sqrt(1 / 35 + 1 / 36)]))
    q, r = (d1 * t0 / total).sum(), (d0 * t1 / total).sum()
    v, u = ((d0 + d1) * t0 * t1 / total**2).sum(), (d1 - (d0 + d1) * t1 / total).sum()
    assert_close(row[["mh_ratio", "mh_lower"]], q / r * np.exp([0, -z * np.sqrt(v / q / r)]))
    assert_close(row["mh_pvalue"], stats.chi2.sf(u**2 / v, 1))


def test_levels_keep_their_order_when_a_stratum_lacks_one():
    level = pd.Categorical(["high", "low", "high"], ["low", "high"])
    data = {"time": [1, 2, 4], "event": [1, 1, 1], "site": [1, 2, 2], "level": level}
    ratios = sf.pyears("Surv(time, event) ~ site + level", data).rate_ratios("level")
    assert ratios["level"].tolist() == ["low", "high"]
    assert_close(ratios[["ratio", "mh_ratio"]], [[1, 1], [0.8, 0.5]])


def test_the_reference_of_a_factor_is_that_of_the_ratios():
    result = sf.pyears("Surv(years, dead) ~ ulc + C(sex, ref=2)", melanoma())
    assert result.rate_ratios("sex")["sex"].tolist() == [2, 1]


def test_standardized_rates():
    result = sf.pyears("Surv(years, dead) ~ sex + tcut(age, [0, 60, 110])", melanoma(), per=100)
    row = result.standardize({"(60, 110]": 1, "(0, 60]": 3}).iloc[0]
    events, each = result.table["events"][:2], [75, 25] / result.table["pyears"][:2]
    mean, variance, most = each @ events, each**2 @ events, each.max()
    lower = stats.gamma.ppf(0.025, mean**2 / variance, scale=variance / mean)
    wider = variance + most**2
    upper = stats.gamma.ppf(0.975, (mean + most) ** 2 / wider, scale=wider / (mean + most))
    assert_close(row[["rate", "se", "lower", "upper"]], [mean, np.sqrt(variance), lower, upper])
    # With a group's own person-time as the standard, all is as for its crude rate.
    own = result.standardize(result.table["pyears"][:2].tolist()).iloc[0]
    crude = sf.pyears("Surv(years, dead) ~ sex", melanoma(), per=100).table.iloc[0]
    assert_close(own[["rate", "lower", "upper"]], crude[["rate", "lower", "upper"]])


def from_counts(cells):
    """Weighted rows with the events and the person-time of some cells."""
    cells = pd.DataFrame(cells)
    died = cells.assign(time=0, event=True, w=cells["events"])
    return pd.concat([died, cells.assign(time=cells["size"], event=False, w=1)])


def test_mantel_haenszel_for_the_british_doctors():
    """Coronary deaths by smoking and age (Doll and Hill, 1966), as in Rothman and Greenland."""
    cells = {
        "smokes": [1] * 5 + [0] * 5,
        "age": [35, 45, 55, 65, 75] * 2,
        "events": [32, 104, 206, 186, 102, 2, 12, 28, 28, 31],
        "size": [52407, 43248, 28612, 12663, 5317, 18790, 10673, 5710, 2585, 1462],
    }
    result = sf.pyears("Surv(time, event) ~ smokes + age", from_counts(cells), weights="w")
    row = result.rate_ratios().iloc[1][["ratio", "mh_ratio", "mh_lower", "mh_upper"]]
    assert row.round(2).tolist() == [1.72, 1.42, 1.15, 1.76]


def test_mantel_haenszel_limits_cover_in_sparse_strata():
    rng = np.random.default_rng(1)
    time = rng.uniform(0.2, 2, (60, 1)) * rng.dirichlet([1, 1], 60)
    means = time * rng.uniform(0.3, 1.5, (60, 1)) * [1, 2]
    found = [_mantel_haenszel(rng.poisson(means), time, 0) for _ in range(2000)]
    assert 0.94 < np.mean([abs(np.log(r[1] / 2)) < 1.96 * se[1] for r, se, *_ in found]) < 0.97


def test_fay_and_feuers_example():
    """Down's syndrome in fifth and later births in Michigan; the digits are R dsrTest's."""
    cells = {
        "age": range(6),
        "events": [0, 8, 63, 112, 262, 295],
        "size": [327, 30666, 123419, 149919, 104088, 34392],
    }
    result = sf.pyears("Surv(time, event) ~ age", from_counts(cells), weights="w", per=1e5)
    row = result.standardize([319933, 931318, 786511, 488235, 237863, 61313])
    assert_close(row[["rate", "lower", "upper"]], [75.52901, 67.70212, 188.30017])


def test_no_part_of_the_standard_is_passed_over():
    result = sf.pyears("Surv(years, dead) ~ sex", melanoma())
    with pytest.raises(sf.SurvformError, match="weights has 3, which the table lacks"):
        result.standardize({1: 1, 2: 1, 3: 5})
    assert_close(result.standardize({1: 1, 2: 1, 3: 0}), result.standardize([1, 1]))


def test_no_standardized_rate_without_time_in_a_band():
    result = sf.pyears("Surv(years, dead) ~ tcut(0, [0, 20, 30])", melanoma())
    with pytest.warns(sf.SurvformWarning, match="no person-time"):
        assert result.standardize([1, 1])[["rate", "lower", "upper"]].isna().all(axis=None)
    assert_close(result.standardize([1, 0])["rate"], result.table["rate"][0])


def test_sampling_weights_give_the_robust_limits_of_the_model():
    call = {"formula": "Surv(years, dead) ~ C(sex)", "data": melanoma(), "weights": "age / 7"}
    ratios = sf.pyears(**call).rate_ratios().iloc[1][["ratio", "lower", "upper", "pvalue"]]
    assert_close(ratios, sf.poisson(**call).fit().ratios())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sf.pyears("Surv(years, dead) ~ offset(id)", d), "offset"),
        (lambda d: sf.pyears("Surv(years, dead) ~ since(age)", d), "since"),
        (lambda d: sf.pyears("Surv(years, dead) ~ ns(age, 2)", d), "several columns"),
        (lambda d: sf.pyears("dead ~ sex", d), "plain column"),
        (lambda d: sf.pyears("Surv(years, dead) ~ 1", d, per=0), "per=0"),
        (lambda d: sf.pyears("Surv(years, dead) ~ 1", d).rate_ratios(), "no terms"),
        (lambda d: sf.pyears("Surv(years, dead) ~ sex", d).rate_ratios("sx"), "Did you mean"),
        (lambda d: sf.pyears("Surv(years, dead) ~ sex", d).standardize([1]), "each of the 2"),
        (lambda d: sf.pyears("Surv(years, dead) ~ sex", d).standardize([1, -1]), "negative"),
        (lambda d: sf.lexis("Surv(years, dead) ~ sex", d), "tcut"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call(melanoma())


def test_dask_gives_the_same_table():
    data = melanoma().assign(site=lambda d: np.where(d["ulc"] == 1, "b", "a"))
    formula = "Surv(years, dead) ~ site + tcut(age, [5, 50, 70, 90]) + after(thick / 100)"
    with pytest.warns(sf.SurvformWarning, match="outside the breaks"):
        ours, theirs = (
            sf.pyears(formula, d, weights="w") for d in (data, partitioned(data, "ulc"))
        )
    pd.testing.assert_frame_equal(ours.table, theirs.table, rtol=1e-10, check_dtype=False)
    assert repr(ours) == repr(theirs)
    assert_close(theirs.rate_ratios()["mh_ratio"], ours.rate_ratios()["mh_ratio"], rtol=1e-10)


def test_the_plot_shows_the_table():
    result = pickle.loads(pickle.dumps(sf.pyears(f"Surv(years, dead) ~ sex + {BANDS}", melanoma())))
    ax = result.plot()
    assert_close(np.ravel([line.get_ydata() for line in ax.lines]), result.table["rate"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["sex=1", "sex=2"]
    assert len(result.plot(x="sex", log=True).lines) == 3
    assert "<table" in result._repr_html_()


def test_the_lexis_diagram_draws_each_life():
    data = {"time": [4, 2], "event": [1, 0], "age": [41, 55], "year": [1990, 1993], "x": [1, None]}
    clocks = "tcut(age, [40, 50, 60]) + tcut(year, [1990, 1995])"
    ax = sf.lexis(f"Surv(time, event) ~ {clocks} + after(x)", data)
    before, _, _, after, _, dots = (line.get_xydata() for line in ax.lines)
    assert_close(before[[0, 1, 3, 4]], [[1990, 41], [1991, 42], [1993, 55], [1995, 57]])
    assert_close([after[0], dots[0]], [[1991, 42], [1994, 45]])
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["40", "50", "60"]
