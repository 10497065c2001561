"""Columns as people have them."""

import datetime
import decimal
import linecache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import survform as sf
from survform.formula.evaluation import coding
from survform.formula.input import columns
from tests.reference import assert_close, read_data

FORMULA = "Surv(days, dc != 2) ~ C(sex) + I(age^2) + ulcer + old + thick + strata(year > 1970)"


@pytest.fixture
def data():
    melanoma = read_data("melanoma")
    ulcer = melanoma.ulc.map({1: "yes", 2: "no"})
    return melanoma.assign(ulcer=ulcer, old=melanoma.age > 60, dead=(melanoma.dc != 2).astype(int))


def table(formula, data, **options):
    return sf.coxph(formula, data, **options).fit().summary_frame()


CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "categorical": lambda d: d.astype(dict.fromkeys(["ulcer", "sex", "dc", "days"], "category")),
    "small": lambda d: d.astype({"age": "Int8", "days": "UInt16", "thick": "float32"}),
    "decimal": lambda d: d.assign(thick=d.thick.map(decimal.Decimal, na_action="ignore")),
    "text numbers": lambda d: d.assign(
        days=" " + d.days.astype(str), dc=d.dc.astype("Int64").astype("string")
    ),
    "polars": lambda d: pl.from_pandas(d.convert_dtypes()),
    "arrow": lambda d: pa.Table.from_pandas(d),
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "duplicate index": lambda d: d.set_axis(["a"] * len(d)),
    "multi-index": lambda d: d.set_index(["id", "ulc"]),
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
@pytest.mark.parametrize("gaps", [False, True])
def test_any_dtype_or_container_gives_the_plain_result(data, convert, gaps):
    complete = data[6:] if gaps else data
    if gaps:
        for row, name in enumerate(["dc", "sex", "age", "ulcer", "old", "thick"]):
            data = data.assign(**{name: data[name].mask(data.index == row)})
    given = convert(data)
    before = given.copy() if isinstance(given, pd.DataFrame) else None
    pd.testing.assert_frame_equal(table(FORMULA, given), table(FORMULA, complete))
    if before is not None:
        pd.testing.assert_frame_equal(given, before)


def test_later_edits_do_not_reach_the_model(data):
    arrays = {
        name: data[name].to_numpy(float, copy=True) for name in ("days", "dead", "age", "ulc")
    }
    model = sf.coxph("Surv(days, dead) ~ age + offset(ulc)", arrays, weights=arrays["ulc"])
    expected = model.fit().predict()
    for array in arrays.values():
        array[:] = 1
    assert model.fit().predict().equals(expected)


def test_labels_and_order_come_back(data):
    shuffled = data.sample(frac=1, random_state=1).set_index("ulcer", drop=False)
    fit = sf.coxph("Surv(days, dead) ~ age", shuffled).fit()
    assert fit.predict().index.equals(shuffled.index)
    assert_close(fit.predict(), shuffled.age * fit.params["age"])
    with pytest.warns(sf.SurvformWarning, match="by position"):
        sf.coxph("Surv(days, dead) ~ age", data, weights=data.ulc[::-1])


def test_numbers_as_text(data):
    text = data.astype(str)
    formula = "Surv(days, dead) ~ log(age) + offset(ulc)"
    assert_close(table(formula, text, weights="sex"), table(formula, data, weights="sex"))
    assert list(table("Surv(days, dead) ~ sex", text).index) == ["sex[T.2]"]
    with pytest.raises(sf.SurvformError, match=r"pd.to_numeric.*C\(age\)"):
        table("Surv(days, dead) ~ age", text)


@pytest.mark.parametrize(
    ("odd", "cure"),
    [("1,5", 'decimal=","'), (".", "na_values"), ("<0.1", "to_numeric"), ("1 200", "thousands")],
)
@pytest.mark.parametrize(
    "term", ["thick", "I(thick)", "log(thick)", "I(thick > 2)", "offset(thick)", "bs(thick, 4)"]
)
def test_text_that_is_mostly_numbers_is_refused(data, odd, cure, term):
    data["thick"] = data.thick.astype(str).mask(data.index == 7, odd)
    with pytest.raises(sf.SurvformError, match=f"thick.*{odd}.*{cure}"):
        table(f"Surv(days, dead) ~ {term}", data)


@pytest.mark.parametrize("levels", [["<40", "40-59", "60+"], ["0", "1-2", "3+"], ["I", "II", "2b"]])
def test_bands_written_as_text_are_a_factor(data, levels):
    assert len(table("Surv(days, dead) ~ band", data.assign(band=np.resize(levels, 205)))) == 2


def test_lookalike_blank_and_missing_code_levels(data):
    for odd, message in [("Yes ", "'Yes ' and 'yes'"), (" ", "blank"), (".", "na_values")]:
        changed = data.assign(ulcer=data.ulcer.mask(data.index % 9 == 0, odd))
        with pytest.warns(sf.SurvformWarning, match=message):
            fit = sf.coxph("Surv(days, dead) ~ ulcer", changed).fit()
        assert fit.n_dropped == (23 if odd == " " else 0)


def test_dates_in_every_form():
    diet, dates = read_data("diet"), ["dob", "doe", "dox"]
    ages = diet.assign(
        a=(diet.doe - diet.dob).dt.days / 365.25, b=(diet.dox - diet.dob).dt.days / 365.25
    )
    expected = sf.coxph("Surv(a, b, chd) ~ energy", ages).fit().baseline_hazard()
    formula = 'Surv(doe, dox, chd, origin=dob, unit="years") ~ energy'
    forms = (
        lambda c: c,
        lambda c: c.astype(str),
        lambda c: c.dt.date,
        lambda c: c.dt.tz_localize("UTC"),
    )
    for form in forms:
        changed = diet.assign(**{name: form(diet[name]) for name in dates})
        assert_close(sf.coxph(formula, changed).fit().baseline_hazard(), expected)
    durations = sf.coxph('Surv(doe - dob, dox - dob, chd, unit="years") ~ energy', diet).fit()
    assert_close(durations.baseline_hazard(), expected)
    start = datetime.date(1950, 1, 1)  # noqa: F841
    for origin in ("start", '"1950-01-01"'):
        first = sf.coxph(f"Surv(doe, dox, chd, origin={origin}) ~ 1", diet).fit().baseline_hazard()
        assert first["time"][0] == (diet.dox[diet.chd == 1].min() - pd.Timestamp("1950")).days
    for changed, text, message in [
        (diet.assign(dox=diet.dox.dt.strftime("%d/%m/%Y")), formula, "pd.to_datetime"),
        (
            diet.assign(doe=diet.doe.dt.strftime("%d %b %Y")),
            "Surv(energy, chd) ~ doe",
            "pd.to_datetime",
        ),
        (diet, "Surv(doe, dox, chd) ~ energy", "origin="),
        (diet, formula + " + doe", "dates"),
        (diet, "Surv(energy, dox, chd, origin=dob) ~ 1", "mixes"),
        (diet, 'Surv(energy, chd, unit="years") ~ 1', "plain numbers"),
        (diet, formula.replace("years", "year"), "Did you mean 'years'"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            sf.coxph(text, changed)


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("Surv(days, sex)", r"holds 1 and 2.*Surv\(days, sex == 2\)"),
        ("Surv(days, ulcer)", r"'no' and 'yes'.*ulcer == 'yes'"),
        ("Surv(dead, days)", r"swapped.*Surv\(days, dead\)"),
        ("Surv(dc != 2, days)", "swapped"),
        ("Surv(age, days)", r"Surv\(entry, exit, event\)"),
        ("Surv(days - 31, dead)", "negative in 2 rows: 0 and 1"),
        ("Surv(31, days, dead)", "before the entry.* 2 rows: 0 and 1"),
        ("Surv(days / (id != 4), dead)", "infinite.* 1 row: 3"),
        ("Surv(days, dc, censord=2)", "Did you mean 'censored'"),
        ("surv(days, dead)", "Did you mean 'Surv'"),
        ("Surv(days, dc == 9)", "no events"),
        ("days", "does not take a plain column"),
        ('Surv(days, dead, type="left")', "does not take interval"),
    ],
)
def test_bad_responses(data, response, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(f"{response} ~ age", data)


def test_bad_numbers_name_their_column_and_rows(data):
    data.index += 100
    for terms, options, message in [
        ("log(age - 4)", {}, r"log\(age - 4\) is infinite.*: 273"),
        ("sqrt(age - 5)", {}, "undefined.*: 273"),
        ("big", {}, "big is infinite.*: 100"),
        ("age", {"weights": "id - 2"}, "negative.*: 100"),
        ("age", {"weights": [1, 2]}, "each of the 205 rows"),
        ("age", {"subset": "age > 200"}, "no rows"),
        ("age", {"subset": data.sex}, "true or false"),
        ("gap", {"missing": "raise"}, "gap is missing.*: 101"),
    ]:
        changed = data.assign(big=1 / (data.id - 1), gap=data.age.mask(data.id == 2))
        with pytest.raises(sf.SurvformError, match=message):
            sf.coxph(f"Surv(days, dead) ~ {terms}", changed, **options)


@pytest.mark.parametrize(
    "term", ["I(age > 50)", "cut(age, 3)", "center(age)", "bs(age, df=4)", "ns(age, 3)", "poly(age, 2)", "C(age > 50)",
             "np.where(age > 50, 1, 0)", "I(age - mean(age))", "I(!(age in [50, 60, 41]))"],
)  # fmt: skip
def test_missing_rows_go_before_transforms_learn(data, term):
    gaps = data.assign(
        age=data.age.mask(data.index < 9), dc=data.dc.mask(data.index < 30), year=np.nan
    )
    formula = f"Surv(days, dc != 2) ~ {term}"
    fit = sf.coxph(formula, gaps).fit()
    assert_close(fit.predict(), sf.coxph(formula, data[30:]).fit().predict())
    assert fit.n_dropped == 30
    assert "missing dc: 30; missing age: 9" in str(fit.summary())


def test_asking_whether_a_value_is_missing_keeps_the_row(data):
    data["died"] = data.days.where(data.dead == 1)
    for event in ("died.notna()", "!is.na(died)", "~np.isnan(died)"):
        assert_close(
            table(f"Surv(days, {event}) ~ age", data), table("Surv(days, dead) ~ age", data)
        )


def test_subset_and_zero_weights(data):
    expected = table("Surv(days, dead) ~ ns(age, 2)", data[data.sex == 1])
    women = 1  # noqa: F841
    for options in ({"subset": "sex == women"}, {"subset": data.sex == 1}, {"weights": "2 - sex"}):
        assert_close(
            sf.coxph("Surv(days, dead) ~ ns(age, 2)", data, **options).fit().summary_frame(),
            expected,
        )


def test_empty_rows_time_zero_and_negative_entry(data):
    with pytest.warns(sf.SurvformWarning, match="1 rows, with 1 events"):
        assert sf.coxph("Surv(10, days, dead) ~ age", data).fit().n_dropped == 1
    expected = table("Surv(days, dead) ~ age", data)
    assert_close(table("Surv(days - 10, dead) ~ age", data), expected)
    assert_close(table("Surv(-900, days - 900, dead) ~ age", data), expected)


def test_near_ties_are_ties():
    data = {"t": [0.1 + 0.2, 0.3, 1], "e": [1, 0, 0]}
    for timefix, at_risk in [(True, 3), (False, 2)]:
        fit = sf.coxph("Surv(t, e) ~ 1", data, timefix=timefix).fit()
        assert_close(fit.baseline_hazard()["cumhaz"], 1 / at_risk)
    late = {"a": [0, 0.3, 0], "b": [0.1 + 0.2, 1, 1], "e": [1, 0, 0]}
    assert_close(sf.coxph("Surv(a, b, e) ~ 1", late).fit().baseline_hazard()["cumhaz"], 1 / 2)


def test_a_value_that_is_not_chosen_may_be_missing(data):
    data["relapse"] = (data.days / 2).where(data.id % 3 == 0)
    data["flag"] = (data.id % 2).where(data.id % 5 > 0)
    first = data.assign(days=data.relapse.fillna(data.days), dead=data.dead | (data.id % 3 == 0))
    expected = table("Surv(days, dead) ~ age", first)
    for time in (
        "ifelse(id %% 3 == 0, relapse, days)",
        "pmin(days, 1e9, relapse, na.rm=TRUE)",
        "np.fmin(days, relapse)",
    ):
        assert_close(table(f"Surv({time}, id %% 3 == 0 | dead) ~ age", data), expected)
    # As in R, TRUE | NA is TRUE and FALSE | NA is missing.
    fit = sf.coxph("Surv(days, dead) ~ I(sex == 2 | flag == 1)", data).fit()
    unknown = (data.sex == 1) & data.flag.isna()
    assert f"missing flag: {unknown.sum()})" in str(fit.summary())
    known = data[~unknown].assign(z=(data.sex == 2) | (data.flag == 1))
    assert_close(fit.summary_frame(), table("Surv(days, dead) ~ z", known))
    data["z"] = data.age.where(data.sex == 1, data.relapse)
    for term in ("center({})", "bs({}, df=4)", "ns({}, 2)", "cut({}, 2)"):
        found = sf.coxph(
            "Surv(days, dead) ~ " + term.format("ifelse(sex == 1, age, relapse)"), data
        )
        assert_close(found.exog, sf.coxph("Surv(days, dead) ~ " + term.format("z"), data).exog)


def test_pmin_and_pmax_take_any_number_of_columns_and_dates(data):
    data["z"] = data[["age", "thick"]].assign(floor=70).max(axis=1)
    assert_close(
        table("Surv(days, dead) ~ pmax(age, 70, thick)", data), table("Surv(days, dead) ~ z", data)
    )
    diet = read_data("diet")
    closed = diet.assign(dox=diet.dox.clip(upper=pd.Timestamp("1975")))
    assert_close(
        table('Surv(pmin(dox, "1975-01-01"), chd, origin=dob) ~ energy', diet),
        table("Surv(dox, chd, origin=dob) ~ energy", closed),
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [("np.maximum(age, 70, thick)", "too many"), ("relevel(factor(sex - 1), 1)", "ambiguous"),
     ("as.numeric(factor(year))", "ambiguous"), ("percent", "mostly numbers"), ("price", "mostly numbers")],
)  # fmt: skip
def test_what_would_be_read_in_two_ways_is_refused(data, term, message):
    data = data.assign(percent=data.age.astype(str) + " %", price="$" + data.age.astype(str))
    with pytest.raises(sf.SurvformError, match=message):
        table(f"Surv(days, dead) ~ {term}", data)


def test_a_word_that_no_row_holds_is_reported(data):
    data["state"] = data.dc.map({1: "melanoma", 2: "alive", 3: "other"})
    for event, options in [
        ('state != "Alive"', {}),
        ('state %in% c("melanoma", "others")', {}),
        ('state.isin(["melanoma", "Other"])', {}),
        ('state, censored=["alive", "othr"]', {}),
        ("dead", {"subset": 'ulcer != "absent"'}),
    ]:
        with pytest.warns(sf.SurvformWarning, match="which no row holds"):
            table(f"Surv(days, {event}) ~ age", data, **options)
    assert len(table('Surv(days, state in ["melanoma", "accident"]) ~ age', data)) == 1


def test_arrays_whose_labels_are_in_another_order_are_reported(data):
    with pytest.warns(sf.SurvformWarning, match="by position"):
        sf.CoxPH(data[["days", "dead"]], data[["age"]][::-1])


def test_a_warning_points_at_the_callers_line(data):
    with pytest.warns(sf.SurvformWarning) as caught:
        sf.coxph("Surv(10, days, dead) ~ age", data)
    assert "sf.coxph" in linecache.getline(caught[0].filename, caught[0].lineno)


def test_a_dask_series_outside_the_data_is_refused():
    data = sf.datasets.load("melanoma")
    lazy = pytest.importorskip("dask.dataframe").from_pandas(data["age"], 2)
    with pytest.raises(sf.SurvformError, match="weights= is a Dask"):
        sf.coxph("Surv(days, dc == 1) ~ sex", data, weights=lazy)
    with pytest.raises(sf.SurvformError, match="lazy is a Dask"):
        sf.coxph("Surv(days, dc == 1) ~ lazy", data)


@pytest.mark.parametrize("rare", [[], ["a", None, "zz", None, "a"], [None]])
def test_long_text_in_arrow_is_coded_as_objects_are(monkeypatch, rare):
    monkeypatch.setattr(columns, "THREAD_ROWS", 2000)
    words = np.random.default_rng(1).choice(["m", "c", "\u00e6"], 9000).astype(object)
    words[1 : 1 + len(rare)] = rare  # where the search for the usual words does not look
    words[0] = None
    chunks = pa.chunked_array([["sliced off", *words[:2500]], words[2500:]], pa.string())
    text = pd.Series(pd.arrays.ArrowStringArray(chunks[1:]))
    expected = columns.clean(pd.Series(words, dtype=object), "x")
    pd.testing.assert_extension_array_equal(columns.clean(text, "x"), expected)
    assert np.isnan(columns.clean(text.where(text == "absent"), "x")).all()


def test_long_design_is_filled_alike_in_blocks(monkeypatch, data):
    formula = "Surv(days, dead) ~ ulcer * age + C(sex):ns(thick, 2)"
    whole = sf.survreg(formula, data).exog
    monkeypatch.setattr(coding, "FILLED_CELLS", 100)
    monkeypatch.setattr(columns, "THREAD_ROWS", 30)
    np.testing.assert_array_equal(sf.survreg(formula, data).exog, whole)


def test_a_formula_that_was_seen_before_reads_the_data_anew(data):
    formula = "Surv(days, dead) ~ age + ulcer"
    first = sf.coxph(formula, data).fit()
    expected = first.params
    data.loc[:, "age"] *= 2
    data["ulcer"] = data["ulcer"].map({"yes": "no", "no": "yes"})
    assert_close(sf.coxph(formula, data).fit().params, expected * [0.5, -1])
    assert_close(first.model.with_terms(["age", "ulcer"]).fit().params, expected)
    data.loc[:20, "ulcer"] = "Yes"
    for _ in range(2):
        with pytest.warns(sf.SurvformWarning, match="differ only by case"):
            sf.coxph(formula, data)
