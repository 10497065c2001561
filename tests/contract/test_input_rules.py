"""Each kind of awkward input, against every function that it can reach."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import survform as sf
from tests.contract.analyses import ALL, COHORT, ESTIMATES, MODELS, PENALIZED, STATISTICS, quietly
from tests.reference import assert_close


def each(analyses, but=()):
    names = [name for name in analyses if name not in but]
    return pytest.mark.parametrize("analysis", [analyses[name] for name in names], ids=names)


every, timed = each(ALL | PENALIZED), each(ALL | PENALIZED, but=["clogit"])
NO_ENTRY = ["clogit", "gsk", "lifetable", "pseudo", "pseudoreg"]
FIRST = COHORT.index == 0


def refused(analysis, message, *args, **options):
    with pytest.raises(sf.SurvformError, match=message):
        analysis.numbers(*args, **options)


def warned(analysis, message, *args, **options):
    with quietly(), pytest.warns(sf.SurvformWarning) as caught:
        numbers = analysis.numbers(*args, **options)
    assert any(message in str(warning.message) for warning in caught)
    return numbers


def with_group(analysis, values):
    """The cohort with these values in the factor that the analysis uses."""
    return COHORT.assign(**{analysis.terms[-1]: values})


# Columns


@every
def test_any_container_and_dtype_gives_the_plain_result(analysis):
    expected = analysis.numbers()
    for data in (
        COHORT.convert_dtypes(),
        COHORT.convert_dtypes(dtype_backend="pyarrow"),
        COHORT.astype(object),
        COHORT.astype(
            {"g": "category", "k": "int8", "age": "uint8", "event": bool, "time": "float32"}
        ),
        COHORT.assign(time=" " + COHORT.time.astype(str), event=COHORT.event.astype(str)),
        COHORT.assign(unused=np.nan),
        pl.from_pandas(COHORT),
        pa.Table.from_pandas(COHORT),
        {name: column.to_numpy() for name, column in COHORT.items()},
        COHORT.set_axis(["same"] * len(COHORT)),
        COHORT.set_index(["site", "w"], drop=False),
    ):
        assert_close(analysis.numbers(data), expected)


@every
def test_text_that_should_be_numbers_is_refused(analysis):
    text = COHORT.age.astype(str)
    refused(analysis, "to_numeric", COHORT.assign(z=text), "z")
    refused(analysis, "'1,5'.*decimal", COHORT.assign(z=text.mask(FIRST, "1,5")), "z")


@every
def test_lookalike_levels_are_listed_and_blank_text_is_missing(analysis):
    words = COHORT.k.map({0: "male", 1: "Male "})
    warned(analysis, "'Male ' and 'male'", with_group(analysis, words))
    words = COHORT.k.map({0: "no", 1: "yes"})
    blank = warned(analysis, "blank", with_group(analysis, words.mask(FIRST, " ")))
    with quietly():
        assert_close(blank, analysis.numbers(with_group(analysis, words.mask(FIRST))))


@timed
def test_dates(analysis):
    start = pd.Timestamp("2000-01-01") + pd.to_timedelta(COHORT.age, "D")
    data = COHORT.assign(start=start, end=start + pd.to_timedelta(COHORT.time * 365.25, "D"))
    response = 'Surv(end, event, origin=start, unit="years")'
    assert_close(analysis.numbers(data.astype({"end": str}), None, response), analysis.numbers())
    refused(
        analysis,
        "pd.to_datetime",
        data.assign(end=data.end.dt.strftime("%d/%m/%Y")),
        None,
        response,
    )
    refused(analysis, "dates", data, "start")


@each(ALL, but=["finegray"])  # which takes any codes
def test_badly_coded_events_are_refused(analysis):
    if analysis.function != sf.poisson:
        refused(analysis, "1 and 2.*== 2", COHORT.assign(event=COHORT.event + 1))
    refused(analysis, "'no' and 'yes'", COHORT.assign(event=COHORT.event.map({0: "no", 1: "yes"})))
    if analysis.function != sf.clogit:
        refused(analysis, "swapped", response="Surv(event, time)")


@each(ALL, but=["cch"])
def test_a_missing_value_costs_its_row_and_is_counted(analysis):
    data = COHORT.assign(
        status=COHORT.status.mask(COHORT.index < 3), age=COHORT.age.mask(COHORT.index == 5)
    )
    response, terms = analysis.response.replace("event", "status > 0"), "I(age > 55)"
    with quietly():
        expected = analysis.numbers(COHORT.drop([0, 1, 2, 5]), terms, response)
        assert_close(analysis.numbers(data, terms, response), expected)
    refused(analysis, "is missing", data, terms, response, missing="raise")
    if analysis in STATISTICS.values():
        result = analysis.call(data, terms, response)
        result = result if analysis in ESTIMATES.values() else result.fit()
        assert result.n_dropped == 4
        assert "missing status: 3" in repr(result)


@timed
def test_impossible_numbers_name_their_rows(analysis):
    data = COHORT.set_axis(COHORT.index + 700)
    refused(analysis, "time is negative.*700", data.assign(time=data.time.mask(FIRST, -1)))
    refused(analysis, "time.*infinite.*700", data.assign(time=data.time.mask(FIRST, np.inf)))
    refused(analysis, r"log\(w\).*infinite.*700", data.assign(w=data.w.mask(FIRST, 0)), "log(w)")
    refused(analysis, "negative.*700|weights", data.assign(w=data.w.mask(FIRST, -1)), weights="w")


@each(ALL, but=NO_ENTRY)
def test_entry_at_or_after_exit(analysis):
    response = "Surv(entry, time, event)"
    refused(
        analysis,
        "before the entry",
        COHORT.assign(entry=COHORT.entry.mask(FIRST, 99)),
        None,
        response,
    )
    data = COHORT.assign(entry=COHORT.entry.mask(FIRST, COHORT.time))
    found = warned(analysis, "entry equals", data, None, response)
    if analysis.function != sf.cch:  # whose sampling fractions count the row
        with quietly():
            assert_close(found, analysis.numbers(COHORT[1:], None, response))


@each(STATISTICS | PENALIZED, but=["clogit"])
def test_time_zero_is_kept_or_named(analysis):
    data = COHORT.assign(time=COHORT.time.mask(FIRST, 0), event=COHORT.event.mask(FIRST, 1))
    if analysis.function == sf.survreg:
        refused(analysis, "1 row: 0", data)
    else:
        assert not np.allclose(
            analysis.numbers(data), analysis.numbers(data, subset=~FIRST), equal_nan=True
        )


@timed
def test_near_ties_are_ties(analysis):
    rounded = COHORT.time * (1 + 1e-13 * np.resize([1, -1, 0], len(COHORT)))
    assert_close(analysis.numbers(COHORT.assign(time=rounded)), analysis.numbers())


# Formulas


@every
def test_awkward_names_and_rs_spellings(analysis):
    data = COHORT.assign(
        **{"ph.ecog": COHORT.k, "âge x": 2, "C": 1, "log": 0, "class": COHORT.event}
    )
    response = analysis.response.replace("event", "class == TRUE")
    terms = "factor(ph.ecog^`âge x` == C & !log)"
    assert_close(analysis.numbers(data, terms, response), analysis.numbers(terms="factor(k == 1)"))


@every
def test_mistakes_offer_the_right_spelling(analysis):
    refused(analysis, "Did you mean 'site'", terms="sitte")
    refused(analysis, "Did you mean 'subset'", subsett="k == 1")
    refused(analysis, "Did you mean 'drop'", missing="dorp")
    refused(analysis, "frailty", terms="g + (1 | family)")


@every
def test_the_callers_variables_and_unused_levels(analysis):
    cutoff = 0  # noqa: F841
    formula = f"{analysis.response} ~ I(k > cutoff){analysis.extra}"
    found = analysis.table(analysis.function(formula, COHORT, **analysis.options))
    assert found.shape == analysis.table(analysis.call(terms="I(k > 0)")).shape
    words = COHORT.site.map({0: "no", 1: "yes"})
    padded = pd.Categorical(words, ["unused", "no", "other", "yes"])
    assert_close(*(analysis.numbers(with_group(analysis, values)) for values in (padded, words)))


@each(ALL, but=["cch", "sample_case_cohort", "ncc_weights"])
def test_subset_is_a_selection_of_rows(analysis):
    with quietly():
        expected = analysis.numbers(COHORT[COHORT.age > 43])
        for subset in ("age > 43", COHORT.age > 43):
            assert_close(analysis.numbers(subset=subset), expected)


# Fits


@each(MODELS)
def test_a_collinear_column_is_left_out_by_name(analysis):
    found = warned(analysis, "I(2 * k)", terms="k + I(2 * k) + g")
    assert_close(found, analysis.numbers(terms="k + g"))


@each(MODELS, but=["gsk"])
def test_a_level_with_no_events_is_named_and_marked(analysis):
    data = COHORT.assign(spared=(COHORT.event == 0) & (COHORT.site == 0))
    with pytest.warns(sf.SurvformWarning, match=r"spared\[T.True\].* is infinite"):
        fit = analysis.call(data, "x + spared").fit()
    with quietly():
        assert "(!)" in str(fit.summary())
    fit.plot().figure.draw_without_rendering()


@each(MODELS)
def test_location_and_scale_change_no_test(analysis):
    expected = analysis.call(terms="k + g").fit()
    for term in ("I(k + 20000)", "I(k * 1e8)"):
        fit = analysis.call(terms=f"{term} + g").fit()
        assert_close(fit.global_tests(), expected.global_tests())
        assert_close(fit.test_terms(), expected.test_terms())


@each(MODELS, but=["clogit", "gsk", "discrete_hazard"])
def test_time_in_seconds_changes_no_test(analysis):
    seconds = analysis.call(response="Surv(time * 31557600, event)").fit()
    assert_close(seconds.global_tests(), analysis.call().fit().global_tests())


@every
def test_no_rows(analysis):
    refused(analysis, "no rows", COHORT[:0])
    refused(analysis, "no rows", subset="age > 100")


@each(MODELS | {name: ESTIMATES[name] for name in ("survdiff", "cox_f_test")})
def test_no_events_is_a_plain_error(analysis):
    refused(
        analysis, "no (events|deaths)|None of the 120 sets|0 and 0 events", COHORT.assign(event=0)
    )


@pytest.mark.parametrize("name", ["survfit", "lifetable"])
def test_a_curve_with_no_events_is_flat(name):
    analysis = ESTIMATES[name]
    assert (analysis.table(analysis.call(COHORT.assign(event=0)))["survival"] == 1).all()


@pytest.mark.parametrize("name", ["survdiff", "cox_f_test"])
def test_one_group_cannot_be_tested(name):
    refused(ESTIMATES[name], "group", terms="1")


@each(MODELS)
def test_the_null_model_fits_and_predicts(analysis):
    fit = analysis.call(terms="1").fit()
    assert fit.df_model == 0
    assert np.isfinite(fit.predict(COHORT[:2])).all()
    assert fit.summary().as_text()


def test_a_group_censored_before_the_first_death_has_no_degree_of_freedom():
    early = COHORT[:5].assign(time=0.01, event=0, g="d")
    with quietly():
        assert ESTIMATES["survdiff"].call(pd.concat([COHORT, early])).df == 2


def test_breaks_beyond_the_last_time_give_empty_intervals():
    life = ESTIMATES["lifetable"].call(terms="1", breaks=[0, 30, 40]).table.iloc[-1]
    rates = ESTIMATES["pyears"].call(terms="tcut(0, [0, 30, 40])").table.iloc[-1]
    assert (life["at_risk"], life["died"], rates["pyears"], rates["events"]) == (0, 0, 0, 0)
    assert np.isnan([life["q"], life["hazard"], rates["rate"]]).all()


@each(STATISTICS | PENALIZED, but=["cch", "clogit", "frailty"])
def test_millions_at_risk_do_not_overflow(analysis):
    with quietly():  # such weights look like a survey's
        small, large = (
            analysis.numbers(weights=np.full(len(COHORT), size, dtype=np.int32))
            for size in (2, 20_000)
        )
    assert np.isfinite(large[np.isfinite(small)]).all()
    if analysis in MODELS.values():
        assert_close(large[:, 1] * 100, small[:, 1])


@each(MODELS, but=["gsk"])  # whose groups would be refused first, as too small
def test_a_factor_with_thousands_of_levels_is_refused(analysis):
    data = pd.concat([COHORT] * 5, ignore_index=True).reset_index(names="who")
    options = {"cohort_size": len(data)} if analysis.function == sf.cch else {}
    refused(analysis, "levels, and a factor may have 2,000", data, "C(who)", **options)


# After the fit


@each(STATISTICS | PENALIZED)
def test_shuffling_rows_changes_nothing(analysis):
    assert_close(analysis.numbers(COHORT.sample(frac=1, random_state=1)), analysis.numbers())


@each(STATISTICS | PENALIZED, but=["cch"])
def test_weights_are_repeated_rows(analysis):
    assert_close(
        analysis.numbers(weights="w"), analysis.numbers(COHORT.loc[COHORT.index.repeat(COHORT.w)])
    )


@each(STATISTICS | PENALIZED, but=[*NO_ENTRY, "lasso"])  # whose n, without id=, counts rows
def test_cutting_rows_in_two_changes_nothing(analysis):
    whole, middle = COHORT.reset_index(names="id"), (COHORT.entry + COHORT.time) / 2
    halves = pd.concat([whole.assign(time=middle, event=0), whole.assign(entry=middle)])
    terms = analysis.terms + " + cluster(id)" * (
        analysis.function in (sf.finegray, sf.cuminc, sf.statefit)
    )
    options = {"id": "id"} if analysis.function == sf.cch else {}
    tables = [
        analysis.table(analysis.call(d, terms, "Surv(entry, time, event)", **options))
        for d in (halves, whole)
    ]
    # These count rows.
    assert_close(
        *(
            t.select_dtypes("number").drop(columns=["n", "censored"], errors="ignore")
            for t in tables
        )
    )


def test_a_subject_is_not_at_risk_at_its_own_entry():
    data = {"a": [0, 0, 1], "b": [1, 3, 3], "e": [1, 0, 0], "age": 0}
    formula = "Surv(a, b, e) ~ 1"
    assert sf.survfit(formula, data).summary_frame([1])["survival"].item() == 0.5
    assert sf.cuminc(formula, data).summary_frame([1])["incidence"].item() == 0.5
    assert sf.coxph(formula, data).fit().baseline_hazard()["cumhaz"].item() == 0.5
    assert (
        sf.finegray("Surv(a, b, e, censored=0) ~ 1", data).fit().baseline_hazard()["cumhaz"].item()
        == 0.5
    )
    assert sf.sample_ncc(formula, data)["at_risk"].tolist() == [2, 2]
    assert (
        ESTIMATES["survexp"].call(data, "1", "Surv(a, b, e)").summary_frame([1])["observed"].item()
        == 0.5
    )
    assert_close(
        sf.discrete_hazard(formula, data, breaks=[0, 1, 3]).fit().baseline_hazard()["hazard"],
        [0.5, 0],
    )
