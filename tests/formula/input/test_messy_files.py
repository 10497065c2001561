"""Files as people and spreadsheets save them, read with a plain `pd.read_csv`.

Each gives the clean result, or a message that names the cure; and the cure gives the clean result.
"""

import io
import warnings

import pandas as pd
import pytest

import survform as sf
from tests.reference import assert_close

MELANOMA = sf.datasets.load("melanoma").assign(
    thick=lambda d: (d.thick / 100).mask(d.id == 9),
    ulc=lambda d: d.ulc.map({1: "present", 2: "absent"}),
)
DIET = sf.datasets.load("diet").assign(
    energy=lambda d: d.energy.mask(d.id == d.id[9]),
    exposure=lambda d: d.exposure.map({0: "high", 1: "low"}),
)
STUDIES = {
    "melanoma": (MELANOMA, "Surv(days, dc != 2) ~ age + thick + ulc"),
    "diet": (DIET, 'Surv(doe, dox, chd, origin=dob, unit="years") ~ energy + exposure'),
}


def saved(data, **options):
    return data.to_csv(index=False, lineterminator="\n", **options)


def rows(data, change, **options):
    header, *lines = saved(data, **options).splitlines()
    return "\n".join([header, *change(lines)])


def fitted(formula, text, **options):
    data = pd.read_csv(io.BytesIO(text.encode()), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sf.SurvformWarning)
        return sf.coxph(formula, data).fit().summary_frame()


HARMLESS = {
    "byte-order mark": lambda d: "\ufeff" + saved(d),
    "windows line ends": lambda d: saved(d).replace("\n", "\r\n"),
    "blank lines": lambda d: saved(d).replace("\n", "\n\n"),
    "rows of separators": lambda d: saved(d) + ("," * (d.shape[1] - 1) + "\n") * 3,
    "everything quoted": lambda d: saved(d, quoting=1),
    "NA for missing": lambda d: saved(d, na_rep="NA"),
    "an empty last column": lambda d: saved(d).replace("\n", ",\n"),
    "dates with a time": lambda d: saved(d, date_format="%Y-%m-%d %H:%M:%S"),
    "the index saved too": lambda d: d.to_csv(),
}
CURABLE = {
    "semicolons": (lambda d: saved(d, sep=";"), "sep=';'", {"sep": ";"}),
    "semicolons and decimal commas": (lambda d: saved(d, sep=";", decimal=",", na_rep="NA"), "sep=';'.*decimal", {"sep": ";", "decimal": ","}),
    "tabs": (lambda d: saved(d, sep="\t"), r"sep='\\t'", {"sep": "\t"}),
    "quoted decimal commas": (lambda d: saved(d, decimal=","), 'decimal=","', {"decimal": ","}),
    "a title row": (lambda d: "Follow-up 1977\n" + saved(d), "skiprows", {"skiprows": 1}),
    "a padded title row": (lambda d: "Cohort" + "," * (d.shape[1] - 1) + "\n" + saved(d), "skiprows", {"skiprows": 1}),
    "a row of units": (lambda d: rows(d, lambda lines: [",".join(["unit"] * d.shape[1]), *lines]), "skiprows", {"skiprows": [1]}),
    "a dot for missing": (lambda d: saved(d, na_rep="."), r"na_values=\['\.'\]", {"na_values": "."}),
    "spaces after commas": (lambda d: saved(d).replace(",", ", "), "skipinitialspace", {"skipinitialspace": True}),
    "rows that end in a comma": (lambda d: rows(d, lambda lines: [f"{line}," for line in lines]), "index_col=False", {"index_col": False}),
}  # fmt: skip


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize("form", HARMLESS)
def test_harmless_forms_give_the_clean_result(study, form):
    data, formula = STUDIES[study]
    assert_close(fitted(formula, HARMLESS[form](data)), fitted(formula, saved(data)))


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize("form", CURABLE)
def test_the_message_names_the_option_that_cures_it(study, form):
    (data, formula), (write, message, cure) = STUDIES[study], CURABLE[form]
    with pytest.raises((sf.SurvformError, sf.SurvformWarning), match=message):
        fitted(formula, write(data))
    assert_close(fitted(formula, write(data), **cure), fitted(formula, saved(data)))


@pytest.mark.parametrize(
    "spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%b %d, %Y", "%Y/%m/%d", "%Y%m%d"]
)
def test_other_spellings_of_dates(spelling):
    data, formula = STUDIES["diet"]
    text = saved(data, date_format=spelling)
    with pytest.raises(sf.SurvformError, match="parse_dates= and date_format="):
        fitted(formula, text)
    cured = fitted(formula, text, parse_dates=["dob", "doe", "dox"], date_format=spelling)
    assert_close(cured, fitted(formula, saved(data)))


def test_two_digit_years_in_the_wrong_century():
    data, formula = STUDIES["diet"]
    text = saved(data.assign(dob=data.dob.dt.strftime("%d/%m/%y")))
    with pytest.raises(sf.SurvformWarning, match="century"):
        fitted(formula, text, parse_dates=["dob"], date_format="%d/%m/%y")


def test_mixed_letter_case():
    data, formula = STUDIES["melanoma"]
    mixed = data.assign(ulc=data.ulc.mask(data.id % 3 == 0, data.ulc.str.title()))
    with pytest.raises(sf.SurvformWarning, match=r"differ only by case.*str.lower"):
        fitted(formula, saved(mixed))
    with pytest.raises(sf.SurvformError, match="Did you mean 'DAYS'"):
        fitted(formula, saved(data.rename(columns=str.upper)))


def test_a_row_of_totals():
    data, formula = STUDIES["melanoma"]
    totals = data.sum(numeric_only=True).to_frame().T.assign(ulc="absent")
    with pytest.raises(sf.SurvformWarning, match="totals.*skipfooter"):
        fitted(formula, saved(pd.concat([data, totals])))
