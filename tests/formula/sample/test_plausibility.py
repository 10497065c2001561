"""Input that cannot be meant gets a message, its remedy works, and ordinary input stays quiet."""

import io
import re
from contextlib import suppress

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.contract.analyses import COHORT, ESTIMATES, MODELS, STATISTICS, TOOLS
from tests.reference import assert_close

TIMED = {k: v for k, v in (STATISTICS | TOOLS).items() if k not in ("clogit", "cch", "ncc_weights")}
timed = pytest.mark.parametrize("analysis", TIMED.values(), ids=TIMED)
SURV = "Surv(time, event)"


def cox(formula, data, **options):
    return sf.coxph(formula, data, **options).fit().summary_frame()


def said(function, *args, **options):
    """All the warnings of a call, which may go on to fail."""
    with pytest.warns(sf.SurvformWarning) as caught, suppress(sf.SurvformError):
        function(*args, **options)
    return " ".join(str(warning.message) for warning in caught)


def refusal(function, *args, **options):
    with pytest.raises(sf.SurvformError) as caught:
        function(*args, **options)
    return str(caught.value)


def pasted(pattern, message, **names):
    return eval(re.search(pattern, message)[0], {"pd": pd, **names})


def lazy(data):
    return dd.from_pandas(data.reset_index(drop=True), 3)


# Follow-up


@timed
def test_times_that_only_the_dead_have(analysis):
    data = COHORT.assign(time=COHORT.time.where(COHORT.event == 1))
    count = (COHORT.event == 0).sum()
    assert f"time is missing in {count} of the {count} censored rows" in said(analysis.call, data)
    assert f"time is 0 in {count} of the {count} censored" in said(
        analysis.call, data.fillna({"time": 0})
    )


def test_other_ways_to_lose_one_status():
    died = pd.Timestamp("2000") + pd.to_timedelta(COHORT.time.where(COHORT.event == 1), unit="D")
    data = COHORT.assign(died=died, seen=COHORT.time.where(COHORT.event == 0))
    data["most"] = COHORT.time.where((COHORT.event == 1) | (COHORT.index < 20))
    for response, lost in [
        ('died, !is.na(died), origin="1999-01-01"', "censored rows"),
        ("most, status, censored=0", "censored rows"),
        ("entry, seen, event", "events"),
        ("ifelse(event == 1, time, NA), event", "censored rows"),
    ]:
        for form in (data, lazy(data), lazy(data.sort_values("event"))):
            assert f"{lost}, which are dropped" in said(sf.survfit, f"Surv({response}) ~ 1", form)


def test_times_that_are_missing_here_and_there_are_ordinary():
    data = COHORT.assign(time=COHORT.time.mask(COHORT.index % 3 == 0))
    for form in (data, lazy(data.sort_values("time"))):
        assert sf.survfit(f"{SURV} ~ 1", form).n_dropped == 160
    dead = COHORT.assign(time=COHORT.time.where(COHORT.event == 1))
    assert sf.survfit(f"{SURV} ~ 1", dead, subset="event == 1").n_dropped == 0


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        (sf.survreg, f"{SURV} ~ x + time"),
        (sf.survdiff, f"{SURV} ~ event"),
        (sf.coxph, "Surv(entry, time, event) ~ x:log(time)"),
        (sf.coxph, f"{SURV} ~ x + strata(event)"),
        (sf.survfit, "Surv(time, status > 0) ~ C(status)"),
        (sf.pyears, "Surv(age, age + time, event) ~ cut(time, 3)"),
        (sf.poisson, f"{SURV} ~ offset(log(time))"),
    ],
)
def test_a_term_made_of_the_response(function, formula):
    assert "made of the response's own" in said(function, formula, COHORT)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(entry, t, event) ~ entry",
        "Surv(t, event) ~ tt(x * log(t))",
        "Surv(t, event) ~ x:tcut(0, [0, 2, 30])",
        "Surv(age, age + t, event) ~ age",
        "Surv(age + t, event, origin=age) ~ age",
        "Surv(t, event == 1 & k == 1) ~ x + I(k * x)",
    ],
)
def test_terms_that_are_known_at_entry_are_ordinary(formula):
    assert np.isfinite(cox(formula, COHORT.assign(t=COHORT.time))["coef"]).all()


def test_rows_that_go_on_from_an_event():
    data = {
        "id": [1, 1, 2, 3],
        "a": [0, 1, 0, 0],
        "b": [1, 2, 3, 4],
        "s": ["ill", "dead", "dead", "none"],
    }
    formula = "Surv(a, b, s, censored='none') ~ cluster(id)"
    assert "goes on from an event: 1" in said(sf.cuminc, formula, data)
    ended = data | {"s": ["none", "ill", "dead", "none"]}
    assert "goes on" not in said(sf.cuminc, formula, ended)  # it warns of having three clusters
    sf.cuminc("Surv(entry, time, status, censored=0) ~ cluster(family)", COHORT)


# Dates

DATES = pd.DataFrame({"start": ["2019-12-31", "2020-02-01"], "end": ["2020-01-01", "2020-03-01"]})


@pytest.mark.parametrize(
    "response", ["Surv(end, origin=start)", "Surv(end - start)", "Surv(start, end, 1)"]
)
@pytest.mark.parametrize("dtype", [int, float, str])
def test_dates_as_digits(response, dtype):
    data = DATES.replace("-", "", regex=True).astype(dtype)
    assert "yyyymmdd" in said(sf.pyears, f"{response} ~ 1", lazy(data))
    message = said(sf.pyears, f"{response} ~ 1", data)
    for name in data:
        data[name] = pasted(rf"pd.to_datetime\(data\['{name}.*?%d.\)", message, data=data)
    assert sf.pyears("Surv(end - start) ~ 1", data).table["pyears"][0] == 30


def test_seconds_are_not_dates():
    assert sf.survfit("Surv(2e7 + time * 1e4, event) ~ 1", COHORT).n_dropped == 0
    assert sf.survfit(f"{SURV} ~ 1", COHORT.assign(time=2e7 + COHORT.time * 1e4)).n_dropped == 0


@pytest.mark.parametrize(
    ("name", "date"), [("end", "9999-12-31"), ("end", "2262-04-11"), ("start", "0001-01-01"), ("start", "1753-01-01")]
)  # fmt: skip
@pytest.mark.parametrize(
    "response", ["end, origin=start", "(end - start) / 365.25", "(end - start).dt.days"]
)
def test_placeholder_dates(name, date, response):
    text = DATES.assign(**{name: [DATES[name][0], date]})
    dates = pd.DataFrame({k: np.array(text[k].tolist(), dtype="M8[s]") for k in text})
    for data in (text, dates, lazy(text)):
        assert re.search(
            f"{name} is {date}.* 1 rows: 1", said(sf.pyears, f"Surv({response}) ~ 1", data)
        )


def test_placeholders_in_terms_and_harmless_ones():
    data = DATES.assign(other=["2020-01-01", "9999-12-31"])
    assert "9999-12-31" in said(
        sf.survsplit, "Surv(end - start) ~ I((other - start).dt.days)", data
    )
    for formula in ("Surv(pmin(end, other), origin=start) ~ 1", "Surv(end, origin=start) ~ after(other)",
                    'Surv(end, other < "9999-01-01", origin=start) ~ 1',
                    'Surv(ifelse(other == "9999-12-31", end, other), origin=start) ~ 1'):  # fmt: skip
        assert sf.pyears(formula, data).table["pyears"].sum() == 30
    parish = {"born": ["1700-01-01", "1850-01-01"], "died": ["1750-01-01", "1890-01-01"]}
    assert sf.pyears("Surv(died - born) ~ 1", parish).table["events"][0] == 2


def test_durations_that_were_computed_beforehand():
    days = pd.to_timedelta((COHORT.time * 365).round(), unit="D")
    data = COHORT.assign(days=days, years=days / 365.25, hours=days / 24)
    expected = sf.pyears("Surv(days / 365.25, event) ~ 1", data).table
    for time in ("years", "days.div(365.25)", "np.divide(days, 365.25)"):
        message = said(sf.pyears, f"Surv({time}, event) ~ 1", data)
        plain = re.search(r"write (.*), without", message)[1]
        assert_close(sf.pyears(f"Surv({plain}, event) ~ 1", data).table, expected)
    assert sf.survfit("Surv(hours, event) ~ 1", data).n_dropped == 0
    assert "centuries" in said(sf.pyears, "Surv(t) ~ 1", {"t": np.array([9, 2914000], "m8[D]")})


def test_text_with_summer_and_winter_offsets():
    data = pd.DataFrame({"t": [1, 2], "seen": ["2000-01-01T00:30+01:00", "2000-07-01T00:30+02:00"]})
    options = {"subset": "seen.dt.year == 2000"}
    message = said(sf.pyears, "Surv(t) ~ 1", data, **options)
    data["seen"] = pasted(r"pd.to_datetime.*\(zone\)", message, data=data, zone="Europe/Paris")
    assert sf.pyears("Surv(t) ~ 1", data, **options).table["pyears"][0] == 3


def test_the_scores_of_a_categorical():
    data = pd.DataFrame({"t": [1, 2, 3], "size": pd.Categorical(["S", None, "L"], ["S", "L"])})
    message = refusal(sf.survfit, "Surv(t) ~ as.numeric(size)", data)
    assert_close(pasted(r"data\[.*\+ 1", message, data=data), [1, np.nan, 2])


def test_day_numbers_and_a_death_on_the_day_of_entry():
    data = {"start": [13696, 13696], "end": [13696, 13781]}
    assert '"1960-01-01"' in refusal(sf.pyears, "Surv(end, unit='years') ~ 1", data)
    assert "half a day" in said(sf.pyears, "Surv(start, end, end > 0) ~ 1", data)


def test_a_partly_labelled_status():
    data = {"t": [1, 2, 3], "s": pd.Categorical([0, "dead", 0])}
    assert "convert_categoricals" in refusal(sf.survfit, "Surv(t, s == 1) ~ 1", data)


# Rate tables


@pytest.mark.parametrize("rates", [[200, 900, 4500], [2, 9, 45], [0.2, 0.9, 4.5]])
def test_rates_without_their_denominator(rates):
    frame = {"age": [40, 60, 80], "rate": rates}
    assert "per=100000" in said(sf.RateTable, frame, clocks=["age"])
    assert "100,000" in str(sf.RateTable(frame, clocks=["age"], per=100000))


@pytest.mark.parametrize(("q", "per"), [([0.998, 0.991, 0.955], 1), ([1000, 991, 955], 1000)])
def test_survival_given_as_death(q, per):
    frame = pd.DataFrame({"age": [40, 60, 80], "q": q})
    message = said(sf.RateTable.from_probabilities, frame, clocks=["age"], per=per)
    exec(re.search(r"frame\['q'\] = .*?\]", message)[0], {"frame": frame})
    assert sf.RateTable.from_probabilities(frame, clocks=["age"], per=per).record.rates.max() < 0.05


def test_the_oldest_ages_are_ordinary():
    frame = pd.DataFrame({"age": [95, 100, 105, 110], "rate": [0.3, 0.5, 0.9, 2]})
    assert sf.RateTable(frame, clocks=["age"]).clocks == ("age",)
    frame = frame.assign(q=1 - np.exp(-frame.pop("rate")))
    assert sf.RateTable.from_probabilities(frame, clocks=["age"]).clocks == ("age",)


# Weights

SURVEY = COHORT.assign(w=np.random.default_rng(0).integers(900, 1100, len(COHORT)))
COUNTING = {k: (MODELS | ESTIMATES)[k] for k in ("coxph", "survreg", "poisson", "discrete_hazard", *ESTIMATES) if k != "cox_f_test"}  # fmt: skip


@pytest.mark.parametrize("analysis", COUNTING.values(), ids=COUNTING)
def test_whole_weights_of_a_survey(analysis):
    assert said(analysis.call, SURVEY, weights="w").count("look like a survey's") == 1
    analysis.call(COHORT, weights="w")


def test_survey_weights_in_other_forms_and_the_remedy():
    formula, coarse = f"{SURV} ~ k", SURVEY.assign(time=np.ceil(SURVEY.time / 4))
    for data in (lazy(SURVEY), coarse, SURVEY.assign(w=np.exp(9 + SURVEY.x).round())):
        assert "robust=True" in said(sf.coxph, formula, data, weights="w")
    robust = cox(formula, SURVEY, weights="w", robust=True)
    assert_close(robust["se"], cox(formula, SURVEY)["se"], rtol=0.1)
    assert cox(formula, SURVEY, weights="w", robust=False)["se"].item() < 0.01
    with pytest.warns(sf.SurvformWarning, match="survey"):
        fit = sf.coxph(formula, SURVEY, weights="w").fit()
    fit.test_terms("lr")  # and not again


@pytest.mark.parametrize("terms", ["1", "k", "k + g"])
def test_collapsed_tables_are_ordinary(terms):
    cells = pd.MultiIndex.from_product(
        [range(1, 21), [0, 1], [0, 1], list("abc")], names=["time", "event", "k", "g"]
    )
    table = cells.to_frame(index=False).assign(
        n=np.random.default_rng(0).integers(50, 5000, len(cells))
    )
    for data in (table, table[:-7], lazy(table), table.sample(frac=1, random_state=1)):
        assert sf.survfit(f"{SURV} ~ {terms}", data, weights="n").n_dropped == 0


# Text and categories


@pytest.mark.parametrize(
    "form", [lambda d: d, lazy, lambda d: d.assign(age=d.age.astype(str).astype("category"))]
)
def test_many_numbers_as_a_categorical(form):
    data = form(COHORT.astype({"age": "category"}))
    message = said(sf.coxph, f"{SURV} ~ age", data)
    number, factor = re.search(r"write (\S+); for a factor, (\S+)\.", message).groups()
    assert_close(cox(f"{SURV} ~ {number}", data), cox(f"{SURV} ~ age", COHORT))
    assert len(cox(f"{SURV} ~ {factor}", data)) == 29
    assert len(cox(f"{SURV} ~ w", COHORT.astype({"w": "category"}))) == 2


@pytest.mark.parametrize(
    "code", ["[Not Available]", "[Not Applicable]", "[Unknown]", "not reported", "Missing", "'--", "#VALUE!", "Unknown", ".a"]
)  # fmt: skip
def test_codes_for_missing(code):
    data = COHORT.assign(g=COHORT.g.replace({"c": code}))
    message = said(sf.survfit, f"{SURV} ~ g", data)
    option = pasted(r"(?<=na_values=).*?(?= to pd)", message)
    read = pd.read_csv(io.StringIO(data.to_csv()), na_values=option)
    for mended in (read, pasted(r"data.mask\(.*\)\)", message, data=data)):
        assert_close(cox(f"{SURV} ~ g", mended), cox(f"{SURV} ~ g", COHORT, subset="g != 'c'"))


def test_ordinary_levels():
    for levels in (
        ["None", "Other", "Mild"],
        ["-", "+", "++"],
        ["Nil", "N", "A"],
        ["[0, 1)", "(1, 2]", "<3>"],
    ):
        assert len(cox(f"{SURV} ~ g", COHORT.assign(g=np.take(levels, COHORT.w - 1)))) == 2
    declared = pd.Categorical.from_codes(COHORT.k, ["Known", "Unknown"])
    assert len(cox(f"{SURV} ~ g", COHORT.assign(g=declared))) == 1


@pytest.mark.parametrize(
    "levels", [["1", "2", "3", "4", "4S"], ["0", "1", "2", "3+"], ["1", "2", "X"], ["<1", "1", "2"]]
)
def test_a_few_codes_are_a_factor(levels):
    data = COHORT.assign(stage=np.resize(levels, len(COHORT)))
    for form in (data, lazy(data)):
        assert sf.survdiff(f"{SURV} ~ stage", form).table["stage"].tolist() == sorted(levels)
    assert len(cox(f"{SURV} ~ stage", data)) == len(levels) - 1


@pytest.mark.parametrize(
    "labels", [("LIVING", "DECEASED"), ("Survived", "Died"), ("No event", "Event"), ("Remission", "Relapse"), (2, 1)]
)  # fmt: skip
@pytest.mark.parametrize(
    "response", ["time, {}", "entry, time, {}, origin=k - 2", 'time, {}, type="left"']
)
def test_both_status_labels_are_offered_whole(labels, response):
    data = COHORT.assign(state=np.take(labels, COHORT.event))
    message = refusal(sf.survreg, f"Surv({response.format('state')}) ~ x", data)
    offers = re.findall(r"Surv\([^)]*==[^)]*\)", message)
    (right,) = [offer for offer in offers if f"== {labels[1]!r}" in offer]
    assert len(offers) == 2
    found, expected = (
        sf.survreg(f"{left} ~ x", data) for left in (right, f"Surv({response.format('event')})")
    )
    assert_close(found.endog, expected.endog)


@pytest.mark.parametrize("event", ["state == 1", "state in [1]", "state, censored=0", "1 - state"])
def test_a_labelled_status_compared_with_its_code(event, tmp_path):
    data = COHORT[["time", "x"]].assign(state=COHORT.event)
    data.to_stata(file := tmp_path / "a.dta", value_labels={"state": {0: "alive", 1: "dead"}})
    formula = f"Surv(time, {event}) ~ x"
    assert re.search(
        "'alive' and 'dead'.*convert_categoricals=False", refusal(cox, formula, pd.read_stata(file))
    )
    assert_close(cox(formula, pd.read_stata(file, convert_categoricals=False)), cox(formula, data))


HEADER, *LINES = COHORT[["time", "event", "age", "w"]].to_csv(index=False).splitlines()
FILES = {
    "units": [HEADER, "days,,years,", *LINES],
    "units of a term": [HEADER, ",,years,", *LINES],
    "two rows of units": [HEADER, ",,Age,", ",,years,", *LINES],
    "a note": [HEADER, *LINES, ",,From the registry,"],
    "units and a note": [HEADER, "days,yes/no,years,", *LINES, "End,,End,"],
    "a code first": [HEADER, "1,1,[Not Available],1", *LINES],
    "a code inside": [HEADER, *LINES[:9], "1,1,[Not Available],1", *LINES[9:]],
}


@pytest.mark.parametrize("lines", FILES.values(), ids=FILES)
@pytest.mark.parametrize("term", ["age", "log(age)"])
def test_the_option_that_is_offered_reads_the_file(lines, term):
    def fitted(options=""):
        options = eval(f"dict({options})")
        return cox(f"{SURV} ~ {term}", pd.read_csv(io.StringIO("\n".join(lines)), **options))

    options = ""
    for _ in range(2):  # the units may hide the note
        try:
            fitted(options)
        except sf.SurvformError as error:
            assert ("skip" in str(error)) != ("[Not Available]" in str(error))
            options += re.search(r"pass (.*?) to pd.read_csv", str(error))[1] + ","
    assert options or term != "age"  # log() needs only the rows in use
    assert_close(fitted(options), cox(f"{SURV} ~ {term}", COHORT))


def test_units_that_would_make_a_score_a_factor():
    data = pd.read_csv(io.StringIO("\n".join([HEADER, ",,,points", *LINES])))
    assert "skiprows=[1]" in said(sf.coxph, f"{SURV} ~ w", data)


def test_a_word_among_the_rows_is_not_to_be_skipped():
    data = COHORT.assign(age=COHORT.age.astype(str).mask(COHORT.index == 9, "refused"))
    message = refusal(cox, f"{SURV} ~ age", data)
    assert "skip" not in message
    data["age"] = pasted(r"pd.to_numeric\(.*?\)", message, data=data)
    assert_close(cox(f"{SURV} ~ age", data), cox(f"{SURV} ~ age", COHORT.drop(9)))
