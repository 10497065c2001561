import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from tests.rates.data import (
    FROM_BIRTH,
    FROM_DIAGNOSIS,
    LUNG_CANCER,
    R,
    gompertz,
    lung_rates,
    mgus,
    nickel,
    partitioned,
)
from tests.reference import assert_close

SQUARE = pd.DataFrame({"age": [0, 0, 50, 50], "year": [1980, 2000] * 2, "rate": [1, 2, 4, 8]})


def refiners(terms, data=None, **options):
    data = nickel() if data is None else data
    return sf.smr(f"{LUNG_CANCER} ~ {terms}", data, rates=lung_rates(), rmap=FROM_BIRTH, **options)


def one_person(table=SQUARE, time=10, age=45, year=1998, **rmap):
    data = pd.DataFrame({"time": [time], "event": [1], "age": [age], "year": [year]}, ["Ann"])
    rmap = {"age": "age", "year": "year"} | rmap
    return sf.smr("Surv(time, event) ~ 1", data, sf.RateTable(table, per=100), rmap)


@pytest.mark.parametrize(
    ("terms", "key"), [("dose", "dose"), ("tcut(-agein, [0, 10, 20, 50])", "band")]
)
def test_nickel_refiners_match_epi(terms, key):
    table, r = refiners(terms).table, R["nickel"][key]
    assert_close(
        table[["pyears", "observed", "expected"]].T, [r["lex.dur"], r["lex.Xst"], r["expected"]]
    )
    assert (
        " ".join(table.columns[1:]) == "pyears observed expected smr lower upper statistic pvalue"
    )
    observed, expected = table["observed"], table["expected"]
    assert_close(stats.poisson.sf(observed - 1, table["lower"] * expected), [0.025] * len(table))
    assert_close(stats.poisson.cdf(observed, table["upper"] * expected), [0.025] * len(table))
    assert_close(table["statistic"], (observed - expected) ** 2 / expected)


def test_a_table_by_single_years_and_sex_matches_r():
    rates = pickle.loads(pickle.dumps(sf.RateTable(gompertz().sample(frac=1, random_state=1))))
    table = sf.smr("Surv(years, death) ~ sex", mgus(), rates, FROM_DIAGNOSIS).table
    assert_close(table["expected"], R["mgus_expected"])


def test_comparisons():
    result, r = refiners("dose"), R["nickel"]
    (o0, o1), (e0, e1) = r["dose"]["lex.Xst"][:2], r["dose"]["expected"][:2]
    row = result.compare().iloc[0]
    z = np.log(o1 * e0 / (o0 * e1)) / np.sqrt(1 / e0 + 1 / e1)
    assert row["dose"] == "low"
    assert_close(row[["z", "statistic", "pvalue"]], [z, z**2, 2 * stats.norm.sf(abs(z))])
    assert_close(row[["lower", "upper"]], r["exact"])
    assert_close(row["exact_pvalue"], 2 * stats.binom.sf(o1 - 1, o0 + o1, e1 / (e0 + e1)), atol=0)
    assert_close(result.compare("low")["ratio"][0], 1 / row["ratio"])
    tests = result.tests({"none": 0, "low": 2, "mid": 6, "high": 12})
    assert_close(tests["statistic"], [*r["tests"], r["tests"][0] - r["tests"][1]])
    assert tests["df"].tolist() == [3, 1, 2]


def test_a_group_with_no_deaths_has_exact_limits_only():
    data = nickel().assign(lung=lambda d: d["lung"] & (d["dose"] != "low"))
    result = refiners("dose", data)
    row = result.compare().iloc[0]
    assert_close(row[["ratio", "lower", "z"]], [0, 0, np.nan])
    assert 0 < row["upper"] < 1
    assert_close(result.plot().lines[1].get_xdata(), 1)  # the arrow for an SMR of 0


def test_an_empty_band_takes_no_part_in_the_tests():
    short, long = (refiners(f"tcut(-agein, [0, 10, 50{more}])") for more in ("", ", 60"))
    assert long.table["smr"].isna().tolist() == [False, False, True]
    assert_close(long.tests([1, 2, 3]), short.tests([1, 2]))


def test_the_path_through_a_table_in_closed_form():
    assert_close(one_person().table["expected"], (2 * 1 + 3 * 2 + 5 * 8) / 100, rtol=1e-12)
    chances = SQUARE.assign(q=-1000 * np.expm1(-SQUARE["rate"] / 100)).drop(columns="rate")
    rates = sf.RateTable.from_probabilities(chances, per=1000)
    result = sf.smr("Surv(time) ~ 1", {"time": [10]}, rates, {"age": 45, "year": 1998})
    assert_close(result.table["expected"], 0.48, rtol=1e-12)


@pytest.mark.parametrize(
    ("response", "rmap"),
    [
        ("Surv(doe, dox, dead, origin=dob, unit='years')", {"age": "0", "year": "dob"}),
        ("Surv(dox, dead, origin=doe)", {"age": "doe - dob", "year": "doe"}),
        ("Surv(dox - doe, dead, unit='months')", {"age": "16436 / 365.25", "year": "doe"}),
        ("Surv((dox - doe).dt.days / 365.25, dead)", {"age": "doe - dob", "year": "doe"}),
    ],
)
def test_dates_in_any_unit(response, rmap):
    days = {"dob": ["1953-01-01"], "doe": ["1998-01-01"], "dox": ["2008-01-01"], "dead": [1]}
    in_each = np.diff([16436, 16436 + 730, 50 * 365.25, 16436 + 3652]) / 365.25
    for table in (
        SQUARE,
        SQUARE.assign(year=pd.to_datetime(SQUARE["year"].astype(str), format="%Y")),
    ):
        result = sf.smr(f"{response} ~ 1", days, sf.RateTable(table, per=100), rmap)
        assert_close(result.table["expected"], in_each @ [1, 2, 8] / 100, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"year": 1975.5},
            "Row 'Ann' is at risk at year 1975.5, but the rate table starts at year 1980",
        ),
        ({"table": SQUARE[:3]}, "Row 'Ann' is at risk at age=50, year=2000"),
        ({"table": SQUARE.assign(sex="f"), "sex": "'m'"}, "sex 'm', which the rate table lacks"),
        ({"table": SQUARE.assign(sex="f")}, "no value to 'sex'"),
        ({"table": SQUARE.assign(sex="f"), "sex": "f"}, "quotes of its own: .sex.: .'f'."),
        ({"table": SQUARE.assign(race="not white"), "race": "not white"}, "quotes of its own"),
        ({"yaer": "year"}, "Did you mean 'year'"),
        ({"age": pd.Timestamp("1950-01-01")}, "no calendar"),
        ({"table": SQUARE.iloc[[0, 1, 1]]}, "more than one row for age=0, year=2000"),
        ({"table": SQUARE.assign(rate=-1)}, "negative"),
        ({"table": SQUARE.assign(age="under 50")}, "lower limit"),
        ({"table": SQUARE.assign(age=[0, 0, 50, None])}, "age in the rate table is missing"),
        ({"table": SQUARE.drop(columns="year")}, "no column 'year'"),
    ],
)
def test_what_the_table_does_not_cover_is_named(options, message):
    with pytest.raises(sf.SurvformError, match=message):
        one_person(**options)


def test_other_refusals():
    with pytest.raises(sf.SurvformError, match="must be a RateTable"):
        sf.smr("Surv(time) ~ 1", {"time": [1]}, SQUARE, FROM_BIRTH)
    with pytest.raises(sf.SurvformError, match="probability 1"):
        sf.RateTable.from_probabilities({"age": [0, 110], "q": [0.1, 1]}, clocks=["age"])
    with pytest.raises(sf.SurvformError, match="two or more groups"):
        one_person().compare()


def test_time_outside_the_breaks_needs_no_rate():
    data, rates = {"time": [10], "year": [1975]}, sf.RateTable(SQUARE, per=100)
    with pytest.warns(sf.SurvformWarning, match="outside the breaks"):
        result = sf.smr(
            "Surv(time) ~ tcut(year, [1980, 1990])", data, rates, {"age": 0, "year": "year"}
        )
    assert_close(result.table["expected"], 0.05)
    assert_close(result.outside, [5, 0])


def test_stretching_an_open_band_is_reported():
    with pytest.warns(sf.SurvformWarning, match="starts at 2000.* 5 person-years after year 2040"):
        assert "after year 2040" in repr(one_person(year=2035))
    with pytest.warns(sf.SurvformWarning, match="last band of age.*they are years"):
        one_person(age=45 * 365)


def test_weights_and_missing_values():
    data = nickel().assign(w=lambda d: d["id"] % 3 + 1)
    data.loc[:4, "dob"] = np.nan
    result = refiners("dose", data, weights="w")
    assert result.n_dropped == 5
    repeated = refiners("dose", data.loc[data.index.repeat(data["w"])].dropna())
    pd.testing.assert_frame_equal(result.table, repeated.table)


def test_dask_gives_the_same_table():
    terms, data = "dose + tcut(-agein, [0, 10, 50])", nickel()
    ours, theirs = refiners(terms), refiners(terms, partitioned(data, "dose"))
    pd.testing.assert_frame_equal(ours.table, theirs.table, rtol=1e-10, check_dtype=False)
    rates = sf.RateTable(gompertz())
    result = sf.smr("Surv(years, death) ~ sex", partitioned(mgus(), "sex"), rates, FROM_DIAGNOSIS)
    assert_close(result.table["expected"], R["mgus_expected"], rtol=1e-9)
