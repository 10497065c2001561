"""The tables of docs/options.md. `python -m tests.contract.options [TABLE ...]` writes them anew.

Each cell is a case that is run. It gives numbers, or is refused in words that name the option or the
kind of fit; anything else is an error. Only the choice between "not yet" and a dash is made here.
"""

import re
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import survform as sf
from tests.contract.analyses import quietly
from tests.contract.cases import (
    CURVES,
    FITS,
    FUNCTIONS,
    QUESTIONS,
    REGRESSIONS,
    changed,
    is_ignored,
)

PAGE = Path(__file__).parents[2] / "docs" / "options.md"
WORKS, LATER, NEVER = "\N{CHECK MARK}", "not yet", "\N{EN DASH}"


def attempt(call, names):
    """What a call gives, or None if it is refused by one of the names."""
    try:
        with quietly():
            found = call()
    except sf.SurvformError as error:
        assert re.search("|".join(names), str(error).split("\n")[0]), f"Not by name: {error}"
        return None
    except AttributeError as error:  # a result that has no such method
        if not (
            type(error.obj).__module__.startswith("survform") and error.name in "|".join(names)
        ):
            raise
        return None
    numbers = pd.DataFrame([found] if np.isscalar(found) else found).select_dtypes("number")
    assert np.isfinite(numbers.to_numpy(float)).any(), "It gives no numbers."
    return found


@cache
def table_of(name, *options):
    case = changed(name, *options)
    return attempt(case.table, case.names or ["^$"])


def takes(name, option):
    """Whether a function takes an option."""
    found = table_of(name, option)
    assert found is None or not is_ignored(name, option, found, table_of(name)), "It is ignored."
    return found is not None


def with_dask(name, option):
    return table_of(name, "dask", option) is not None if takes(name, option) else NEVER


def with_cox(row, option):
    first = PAIRED[row]
    return "" if first == option else table_of("coxph", *sorted([first, option])) is not None


@cache
def fit_of(row):
    with quietly():
        return FITS[row].fit()


def fit_gives(row, key):
    fit, case, question = fit_of(row), FITS[row], QUESTIONS[key]
    if key == "table2" and (case.lasso or case.removed):
        return ""  # it makes its own fits
    names = [question.name, *case.names, *(f"{name}=" for name in question.needs)]
    if attempt(partial(question.ask, fit, case), names) is not None:
        return True
    for name, value in question.needs.items():
        if attempt(partial(question.ask, fit, case, **{name: value}), [*names, "."]) is not None:
            return f"`{name}=`"
    return False


@cache
def curves_of(row):
    with quietly():
        return CURVES[row]()


def curves_give(row, key):
    curves, question = curves_of(row), QUESTIONS[key]
    return attempt(lambda: question.ask(curves, None), [question.name]) is not None


class Column(NamedTuple):
    """A heading; its cases, which must agree; and a pattern for the rows that are "not yet"."""

    heading: str
    keys: str
    later: str = "^$"


class Table(NamedTuple):
    corner: str
    rows: Callable
    works: Callable
    columns: list[Column]

    def cell(self, row, column):
        try:
            (found,) = {self.works(row, key) for key in column.keys.split(", ")}
        except Exception as error:
            error.add_note(f"In the row {row} and the column {column.heading}.")
            raise
        if isinstance(found, str):
            return found
        return WORKS if found else LATER if re.search(column.later, row) else NEVER

    def text(self):
        lines = [[self.corner, *(column.heading for column in self.columns)]]
        lines.append(["---", *[":-:"] * len(self.columns)])
        for row in self.rows():
            label = f"`{row}`" if row in FUNCTIONS else row
            lines.append([label, *(self.cell(row, column) for column in self.columns)])
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def only(names):
    return rf"^({names.replace(' ', '|')})$"


PAIRED = {
    "`cluster()`": "cluster",
    "Sampling weights": "fractions",
    "`survey=`": "survey",
    "`ipw` weights": "estimated",
    "`tt()`": "tt",
    "`frailty()`": "frailty",
    "Exact ties": "discrete",
    "`firth=True`": "firth",
    "`pspline()`": "pspline",
    "The lasso": "lasso",
}
TABLES = {
    "responses": Table("Function", FUNCTIONS.keys, takes, [
        Column("Late entry", "entry", only("lifetable gsk")),
        Column("Interval or left censoring", "interval, left", only("coxph finegray poisson discrete_hazard statecox cuminc statefit survdiff validate impute table2")),
        Column("`Grouped()` table", "grouped", only("poisson")),
        Column("A column with no times", "plain"),
        Column("Dask", "dask", "^(?!lexis|timeline)"),
    ]),
    "terms": Table("Function", FUNCTIONS.keys, takes, [
        Column("`strata`", "strata", only("aareg validate")),
        Column("`cluster`", "cluster", only("cch gsk")),
        Column("`offset`", "offset", only("pseudoreg aareg")),
        Column("`after`, `tcut`", "after, tcut"),
        Column("`tt`", "tt", only("finegray survreg cch aareg")),
        Column("`since`", "since", only("finegray survreg discrete_hazard cch aareg")),
        Column("`frailty`", "frailty", only("finegray survreg poisson discrete_hazard statecox")),
        Column("`pspline`, `ridge`", "pspline, ridge", only("cch statecox pseudoreg aareg ipw ipcw")),
    ]),
    "rows": Table("Function", FUNCTIONS.keys, takes, [
        Column("Counts as weights", "counts", only("cch")),
        Column("Sampling weights", "fractions", only("cch")),
        Column("`robust=`", "robust"),
        Column("`id=`", "id"),
        Column("`survey=`", "survey", only("cch")),
        Column("`ipw` weights", "estimated", only("cch")),
    ]),
    "fitting": Table("Model", lambda: REGRESSIONS, takes, [
        Column('`ties="discrete"`', "discrete", only("cch")),
        Column('`ties="marginal"`', "marginal", only("cch")),
        Column("`firth=True`", "firth", "^(?!gsk|pseudoreg|aareg)"),
        Column("The lasso", "lasso", "^(?!gsk)"),
        Column("`rates=`", "rates", only("coxph discrete_hazard")),
    ]),
    "cox": Table("`coxph` with", PAIRED.keys, with_cox, [
        Column("`tt`", "tt", "frailty|lasso"),
        Column("`frailty`", "frailty", "tt|ties|firth|pspline|lasso|weights|survey"),
        Column("Exact ties", "discrete", "frailty|lasso"),
        Column("Firth", "firth", "frailty|pspline"),
        Column("`pspline`", "pspline", "frailty|firth|lasso"),
        Column("Lasso", "lasso", "tt|frailty|ties|pspline"),
        Column("Dask", "dask", "."),
    ]),
    "dask": Table("With Dask", lambda: [name for name in FUNCTIONS if takes(name, "dask")], with_dask, [
        Column("Late entry", "entry", "."),
        Column("Interval", "interval", "."),
        Column("`Grouped`", "grouped", "."),
        Column("`cluster`", "cluster", "."),
        Column("`robust=`", "robust", "."),
        Column("`id=`", "id", "."),
        Column("`survey=`", "survey", "."),
        Column("`ridge`", "ridge", "."),
    ]),
    "inference": Table("Fit", FITS.keys, fit_gives, [
        Column("LR test, profile", "lr, profile", "gaussian|pool"),
        Column("Score test", "score", "gaussian|survey|finegray|cch"),
        Column("AIC", "aic", "gaussian|survey"),
        Column("Stepwise", "stepwise", "pool|statecox"),
        Column("Best subsets", "best_subsets", "gaussian|pspline|statecox|survey|finegray|cch"),
        Column("Bootstrap", "bootstrap", "ipw|Dask|cch|pool"),
        Column("`pool`", "pool", "pspline|lasso"),
    ]),
    "predictions": Table("Fit", FITS.keys, fit_gives, [
        Column("Survival at a time", "predict", "aareg|pseudoreg"),
        Column("Curves", "survfit", "aareg|pool"),
        Column("From a later start", "start_time", "aareg|pool"),
        Column("Adjusted risks", "standardize", "aareg|pseudoreg|Dask"),
        Column("Attributable fraction", "attributable_fraction", "aareg|pseudoreg|Dask|statecox"),
        Column("Validation, internal", "validate", "survey|ipw|Dask|pool|cch|nested|interval|grouped"),
        Column("Validation, external", "validate new", "nested|interval|grouped"),
    ]),
    "effects": Table("Fit", FITS.keys, fit_gives, [
        Column("Dose-response", "dose_response", "aareg"),
        Column("Interaction", "interaction"),
        Column("Subgroups", "subgroups", "aareg"),
        Column("E-values", "evalues"),
        Column("`ratio_table`", "ratio_table"),
        Column("`table2`", "table2", "aareg"),
    ]),
    "checks": Table("Fit", FITS.keys, fit_gives, [
        Column("Residuals", "residuals", "Dask|pseudoreg|aareg"),
        Column("dfbeta", "dfbeta", "Dask|pseudoreg|aareg|frailty|gsk"),
        Column("`check_ph`", "check_ph", "Dask|pool|cch|nested"),
        Column("`assess`", "assess", "survey|frailty|ties|Dask|finegray|cch|tt"),
        Column("C index", "concordance", "Dask|pool|cch|interval|grouped"),
        Column("Calibration", "calibration", "tt|frailty|Dask|finegray|cch|^`survreg`$|^`poisson`$|discrete"),
        Column("Goodness of fit", "goodness_of_fit", "interval|excess"),
    ]),
    "curves": Table("Curves", CURVES.keys, curves_give, [
        Column("Quantiles", "quantile", "."),
        Column("Risk difference and ratio", "compare_risk", "."),
        Column("Restricted mean", "rmst, compare_rmst"),
        Column("Simultaneous band", "band", "."),
        Column("Median follow-up", "median_followup", "with (?!interval|late)"),
    ]),
}  # fmt: skip


def place(name):
    """The pattern of a table in the page, where it follows a comment with its name."""
    return re.compile(rf"(?<=<!-- table: {name} -->\n\n)(\|.*\n)*")


if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        text, page = TABLES[name].text(), PAGE.read_text(encoding="utf-8")
        PAGE.write_text(place(name).sub(text, page), encoding="utf-8")
