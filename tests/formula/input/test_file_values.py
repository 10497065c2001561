"""Values as file readers and other libraries leave them give the result of the plain columns."""

import datetime
import decimal
import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import survform as sf
from survform.core.arrays import as_floats
from survform.formula.input.groups import match_levels
from tests.contract.analyses import ALL, COHORT, RATES
from tests.reference import assert_close

every = pytest.mark.parametrize("analysis", ALL.values(), ids=ALL)
SAS_ZERO = 16.0**-65


def cox(formula, data, **options):
    return sf.coxph(formula, data, **options).fit().summary_frame()


def lazy(data):
    return dd.from_pandas(data, 3)


# SAS


@every
def test_zeros_and_bytes_of_a_transport_file(analysis):
    numbers = COHORT.select_dtypes("number").astype(float)
    read = COHORT.assign(**numbers.mask(numbers == 0, SAS_ZERO), g=COHORT.g.map(str.encode))
    assert_close(analysis.numbers(read), analysis.numbers())


@pytest.mark.parametrize("event", ["CNSR == 0", "e > 0", "e", "e, censored=0", "!CNSR"])
@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, lambda d: lazy(pd.DataFrame(d))])
def test_the_sas_zero_is_zero(event, form):
    data = {"t": [1, 2, 3], "e": [1.0, SAS_ZERO, 1], "CNSR": [SAS_ZERO, 1, SAS_ZERO]}
    curve = sf.survfit(f"Surv(t, {event}) ~ 1", form(data)).summary_frame([2, 3])
    assert_close(curve["survival"], [2 / 3, 0])


@pytest.mark.parametrize(
    "form", [lambda c: c, lambda c: c.astype("category"), lambda c: c.astype(pd.ArrowDtype(pa.binary()))]
)  # fmt: skip
@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_bytes_are_text(form, encoding):
    text = COHORT.assign(g=COHORT.g.replace({"c": "é"}))
    data = text.assign(g=form(text.g.map(lambda word: word.encode(encoding))))
    formula, options = 'Surv(time, event) ~ C(g, ref="b")', {"subset": "g != 'a'"}
    pd.testing.assert_frame_equal(cox(formula, data, **options), cox(formula, text, **options))
    fit = sf.survreg("Surv(time, event) ~ g", text).fit()
    assert_close(fit.predict(data), fit.predict(text))


def test_blank_bytes_are_missing_and_iso_bytes_are_dates():
    data = {"end": [b"2020-01-03", b"2020-01-05", b"2020-01-09"], "arm": [b"a", b"b", b""]}
    with pytest.warns(sf.SurvformWarning, match="blank"):
        table = sf.pyears('Surv(end, origin="2020-01-01") ~ arm', data).table
    assert table[["arm", "pyears"]].to_numpy().tolist() == [["a", 2], ["b", 4]]


# Single precision


def test_single_precision_is_read_as_it_prints():
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2**32, 20_000, dtype=np.uint32).view(np.float32)
    usual = rng.lognormal(0, 6, 40_000) * rng.choice([-1, 1], 40_000)
    special = [*2.0 ** np.arange(-50, 50), *10.0 ** np.arange(-15, 15), 0, np.inf, np.nan]
    values = np.concatenate([bits[np.isfinite(bits)], usual, usual.round(2), special], dtype="f4")
    np.testing.assert_array_equal(as_floats(values), values.astype(str).astype(float))
    assert as_floats(np.float16(0.2)) == 0.2
    assert as_floats(np.float32([[0.1, 0.2], [0.3, 0.7]]).T).tolist() == [[0.1, 0.3], [0.2, 0.7]]


SINGLE = {
    "numpy": lambda d: d.astype({"dose": "float32"}),
    "nullable": lambda d: d.astype({"dose": "Float32"}),
    "arrow": lambda d: d.astype({"dose": "float32"}).astype({"dose": "float32[pyarrow]"}),
    "categorical": lambda d: d.astype({"dose": "float32"}).astype({"dose": "category"}),
    "polars": lambda d: pl.from_pandas(d.astype({"dose": "float32"})),
    "dask": lambda d: lazy(d.astype({"dose": "float32"})),
}


@pytest.mark.parametrize("form", SINGLE.values(), ids=SINGLE)
def test_a_single_precision_dose(form):
    data = COHORT.assign(dose=np.resize([0.1, 0.2, 0.3, 0.7], len(COHORT)))
    for term in (
        "I(dose <= 0.2)",
        "C(dose, ref=0.2)",
        "cut(dose, [0, 0.1, 0.3])",
        "I(dose in [0.2])",
    ):
        formula, options = f"Surv(time, event) ~ {term}", {"subset": "dose <= 0.3"}
        pd.testing.assert_frame_equal(
            cox(formula, form(data), **options), cox(formula, data, **options)
        )


def test_single_precision_times_breaks_and_variables():
    data = {"t": np.float32([0.1, 0.2, 0.7, 0.9])}
    curve = sf.survfit("Surv(t) ~ 1", data)
    assert_close(curve.summary_frame([0.1])["survival"], 0.75)
    assert_close(curve.summary_frame(data["t"])["survival"], [0.75, 0.5, 0.25, 0])
    limit = data["t"][2]  # noqa: F841
    assert sf.pyears("Surv(t) ~ 1", data, subset="t <= limit").table["events"][0] == 3
    data = {"t": np.float32([0.3, 0.6, 0.9])}
    for breaks in ([0, 0.3, 0.6, 1], np.float32([0, 0.3, 0.6, 1])):
        assert sf.pyears("Surv(t) ~ tcut(0, breaks)", data).table["events"].tolist() == [1, 1, 1]
        assert sf.survsplit("Surv(t) ~ tcut(0, breaks)", data)["exit"].nunique() == 3
        found, expected = (
            sf.lifetable("Surv(t) ~ 1", d, breaks=b).table
            for d, b in [(data, breaks), ({"t": [0.3, 0.6, 0.9]}, [0, 0.3, 0.6, 1])]
        )
        pd.testing.assert_frame_equal(found, expected)


def test_levels_fitted_on_widened_numbers_match_single_precision():
    data = COHORT.assign(dose=np.resize(np.float32([0.1, 0.2]), len(COHORT)))
    fit = sf.coxph("Surv(time, event) ~ C(dose)", data.astype({"dose": float})).fit()
    assert_close(fit.predict(data), fit.predict())


# Dates

START = pd.Timestamp("2001-03-01") + pd.to_timedelta(COHORT.family, unit="D")
DAYS = (COHORT.time * 365).round()
DATED = COHORT.assign(start=START, end=START + pd.to_timedelta(DAYS, unit="D"), n=DAYS)
DATED["days"] = DATED.end - DATED.start


@pytest.mark.parametrize(
    ("dated", "plain"),
    [
        ("days / 365.25, event", "n / 365.25, event"),
        ("(end - start) / 365, event", "n / 365, event"),
        ("days * (1 / 365.25), event", "n / 365.25, event"),
        ("days / 30.4375 / 12, event", "n / 365.25, event"),
        ("days // 365 + 1, event", "n // 365 + 1, event"),
        ("(end - start + 1) / 365.25, event", "(n + 1) / 365.25, event"),
        ('days / 2, event, unit="years"', "n / 2 / 365.25, event"),
        ('end, event, origin=start - 1, unit="years"', "(n + 1) / 365.25, event"),
        ('start + n, event, origin=start, unit="years"', "n / 365.25, event"),
        ('start + days / 10, event, origin=start, unit="years"', "n / 10 / 365.25, event"),
        ('0.5 + days, event, unit="years"', "(n + 0.5) / 365.25, event"),
    ],
)
def test_arithmetic_on_dates_and_durations(dated, plain):
    expected = sf.smr(f"Surv({plain}) ~ k", DATED, **RATES).table
    for data in (DATED, pl.from_pandas(DATED), lazy(DATED)):
        assert_close(sf.smr(f"Surv({dated}) ~ k", data, **RATES).table, expected)


def test_a_divided_duration_is_not_labelled_or_divided_as_days():
    assert "person-day" not in str(sf.pyears("Surv(days / 365.25, event) ~ 1", DATED))
    assert "(days)" not in sf.survfit("Surv(days / 365.25, event) ~ 1", DATED).plot().get_xlabel()
    with pytest.raises(sf.SurvformError, match="leave unit= out"):
        sf.survfit('Surv(days / 365.25, event, unit="years") ~ 1', DATED)


def test_a_missing_number_of_days_is_missing():
    data = DATED.assign(n=DATED.n.mask(DATED.index < 3))
    assert sf.survfit("Surv(start + n, event, origin=start) ~ 1", data).n_dropped == 3


ZONED = {
    "pandas": lambda d: d,
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype({"start": object, "end": object}),
    "text": lambda d: d.astype({"start": str, "end": str}),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dask": lazy,
}


@pytest.mark.parametrize("form", ZONED.values(), ids=ZONED)
def test_dates_with_a_zone_follow_the_local_calendar(form):
    zoned = DATED.assign(**{k: DATED[k].dt.tz_localize("Asia/Tokyo") for k in ("start", "end")})
    for formula, subset in [
        ("Surv(end - start, event) ~ k", "start.dt.month == 4"),
        (
            "Surv(end, event, origin=start) ~ tcut(start, [2000, 2003, 2040])",
            'start >= "2001-04-01"',
        ),
        ('Surv(pmin(end, "2005-01-01"), event, origin=start) ~ k', 'start in ["2001-04-01"]'),
        ('Surv(ifelse(k == 1, end, start + 9), event, origin="2001-01-01") ~ k', None),
    ]:
        found, expected = (sf.pyears(formula, d, subset=subset).table for d in (form(zoned), DATED))
        pd.testing.assert_frame_equal(found, expected)


def test_time_between_zoned_dates_is_the_time_that_passed():
    start = pd.Series(pd.to_datetime(["2021-03-27 12:00"])).dt.tz_localize("Europe/Paris")
    end = start + pd.Timedelta(hours=24)  # the clocks change in between
    for data in ({"a": start, "b": end}, {"a": start, "b": end.dt.tz_convert("Asia/Tokyo")}):
        for response in ("Surv(b - a)", "Surv(b, origin=a)", "Surv(pmin(b, a + 2), origin=a)"):
            assert sf.pyears(f"{response} ~ 1", data).table["pyears"][0] == 1


@pytest.mark.parametrize(
    "form",
    [lambda c: c, lambda c: c.dt.date, lambda c: c.astype(str), lambda c: c - c.min(),
     lambda c: c.dt.tz_localize("Europe/Paris"), lambda c: c + pd.to_timedelta(c.dt.month % 2, unit="h")],
)  # fmt: skip
def test_dates_as_a_factor_predict(form, tmp_path):
    data = COHORT.assign(
        wave=form(pd.to_datetime("2020-0" + (COHORT.w * 2 + COHORT.k).astype(str)))
    )
    for terms in ("C(wave)", "x + strata(wave)"):
        fit = sf.coxph(f"Surv(time, event) ~ {terms}", data).fit()
        fit.save(tmp_path / "fit")
        for rows in (slice(None), slice(1)):
            found = fit.load(tmp_path / "fit").predict(data[rows], which="survival", times=3)
            assert_close(found, fit.predict(which="survival", times=3)[rows])


# Other libraries

WIDE = {
    "polars": lambda ids: pl.Series(ids, dtype=pl.Int64),
    "polars unsigned": lambda ids: pl.Series([i and i + 2**63 for i in ids], dtype=pl.UInt64),
    "polars 128": lambda ids: pl.Series([i and i + 2**100 for i in ids], dtype=pl.Int128),
    "polars decimal": lambda ids: pl.Series([i and decimal.Decimal(i) for i in ids]),
    "arrow": pa.array,
    "nullable": lambda ids: pd.array(ids, dtype="Int64"),
    "unsigned": lambda ids: pd.array([i and i + 2**63 for i in ids], dtype="UInt64"),
    "list": list,
    "negative": lambda ids: [i and -i for i in ids],
    "python": lambda ids: [i and i + 10**30 for i in ids],
    "decimal": lambda ids: [i and decimal.Decimal(i) for i in ids],
}


@pytest.mark.parametrize("form", WIDE.values(), ids=WIDE)
@pytest.mark.parametrize("gap", [0, 1])
def test_wide_identifiers_keep_every_digit(form, gap):
    ids = [None] * gap + [10**16 + family for family in COHORT.family.tolist()[gap:]]
    data = {**COHORT[["time", "event", "x"]].to_dict("list"), "family": form(ids)}
    for special in ("cluster", "strata"):
        formula = f"Surv(time, event) ~ x + {special}(family)"
        assert_close(cox(formula, data), cox(formula, COHORT[gap:]))
    groups = sf.pyears("Surv(time, event) ~ family", data).table["family"]
    assert len(set(map(int, groups))) == 120
    for subset in (f"family == {groups[5]}", f"family in [{groups[5]}]"):
        assert sf.coxph("Surv(time) ~ 1", data, subset=subset).fit().nobs == 4
    visits = {"family": [str(groups[5])], "day": [0], "sbp": [120]}
    people = {"family": groups, "t": [1] * 120}
    merged = sf.tmerge("Surv(t) ~ 1", people, visits, id="family", time="day")
    assert merged["sbp"].notna().tolist() == [k == 5 for k in range(120)]


def test_wide_identifiers_with_dask_and_in_new_data():
    data = COHORT.assign(family=(COHORT.family.astype("Int64") + 10**16).mask(COHORT.index == 0))
    for special in ("cluster", "strata"):
        formula = f"Surv(time, event) ~ x + {special}(family)"
        assert_close(cox(formula, lazy(data)), cox(formula, COHORT[1:]))
    fit = sf.coxph("Surv(time, event) ~ C(k)", COHORT.assign(k=COHORT.k * 2 + 10**17)).fit()
    with pytest.raises(sf.SurvformError, match="has not seen"):
        fit.predict({"k": [10**17 + 1]})


@pytest.mark.parametrize("levels", [["c", "a", "b"], [30, 10, 20]])
@pytest.mark.parametrize("form", [lambda d: d, lazy])
def test_an_arrow_dictionary_is_the_declared_factor(levels, form):
    data = COHORT.assign(g=pd.Categorical.from_codes(COHORT.w - 1, levels))
    data.to_feather(file := io.BytesIO())
    read = form(pd.read_feather(file, dtype_backend="pyarrow"))
    pd.testing.assert_frame_equal(
        cox("Surv(time, event) ~ g", read), cox("Surv(time, event) ~ g", data)
    )


@every
def test_nested_columns_that_are_not_used_do_no_harm(analysis):
    data = pl.from_pandas(COHORT).with_columns(
        address=pl.struct("g", "k"), both=pl.concat_list("k", "w"), pair=pl.concat_list("k", "w").list.to_array(2),
        nothing=None, clock=datetime.time(9),
    )  # fmt: skip
    assert_close(analysis.numbers(data), analysis.numbers())


def test_visits_without_a_time():
    people = {"id": [1, 2], "days": [10, 4]}
    visits = pd.DataFrame({"id": [1, 1, 2], "day": [0, None, 0], "sbp": [120, None, 135]})

    def merged(visits, **options):
        return sf.tmerge("Surv(days) ~ 1", people, visits, id="id", time="day", **options)

    assert merged(visits)["sbp"].tolist() == [120, 135]
    for held in (visits.fillna({"sbp": 150}), visits.fillna(3).assign(id=[1, None, 2])):
        with pytest.warns(sf.SurvformWarning, match="1 visits hold a value.*rows 1"):
            assert merged(held)["sbp"].tolist() == [120, 135]
    with pytest.raises(sf.SurvformError, match="day is missing among the visits"):
        merged(visits, missing="raise")


@pytest.mark.parametrize(
    "term",
    ["I(arm == b'a')", "I(arm == \"b'a'\")", "I(arm in [b'a'])", "I(arm.str.decode('utf8') == 'a')",
     "C(arm, ref=b'b')", "C(arm, levels=[b'b', b'a'])"],
)  # fmt: skip
def test_bytes_may_be_named_as_bytes(term):
    data = {"t": [1, 2, 3, 4, 5, 6], "arm": [b"a", b"b", b"a", b"a", b"b", b"b"]}
    found, expected = (sf.coxph(f"Surv(t) ~ {x}", data).fit() for x in (term, "I(arm == 'a')"))
    assert found.params.item() == pytest.approx(expected.params.item())


@pytest.mark.parametrize("form", [bytes, str])
def test_the_levels_of_an_older_fit_may_be_bytes(form):
    levels = tuple(form(level) for level in ("é".encode(), b"a"))
    assert match_levels(pd.Categorical(["a", "é"]), levels, "arm").tolist() == [1, 0]
    assert match_levels(pd.Categorical(["a", None]), (b"", b"a"), "arm").tolist() == [1, 0]


def test_a_divided_duration_beside_an_undivided_one():
    data = {"a": pd.to_timedelta([0, 7], "D"), "b": pd.to_timedelta([70, 140], "D"), "e": [1, 1]}
    for response, last in {
        "a, b / 7, e": 20,
        "b * 0.1, b, e": 140,
        "a, b / 7, e, unit='weeks'": 20 / 7,
    }.items():
        with pytest.warns(sf.SurvformWarning, match="read as days.*divide every time alike"):
            assert sf.survfit(f"Surv({response}) ~ 1", data).summary_frame().time.max() == last
    with pytest.raises(sf.SurvformError, match="mixes dates or durations with plain numbers"):
        sf.survfit("Surv(a, as.numeric(b) / 7, e) ~ 1", data)
    for response in ("a / 7, b / 7", "as.numeric(a), b / 7"):
        assert sf.survfit(f"Surv({response}, e) ~ 1", data).summary_frame().time.max() == 20
