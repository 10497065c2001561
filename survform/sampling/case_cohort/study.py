"""Reading a case-cohort study: who was sampled, and from how many.

The design is read from all the rows. So subset= and missing values pick a part of the cohort,
and leave the chance of being sampled as it was.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, collected_warnings, listed
from survform.core.saving import saved
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.columns import is_missing, numbers
from survform.formula.input.groups import Groups
from survform.formula.input.source import Source
from survform.formula.prepare import read_columns
from survform.formula.sample.sample import Sample
from survform.formula.syntax.spelling import quote
from survform.sampling.cohort import by_stratum, flag, is_count, per_person


@saved
@dataclass(frozen=True)
class Study:
    """The numbers of people in each sampling stratum. It holds no rows.

    A sample of the study has the `extras` person, stratum, member (of the subcohort) and case.
    """

    labels: list[str]
    cohort: FloatArray
    subcohort: FloatArray
    cases: FloatArray
    subcohort_cases: FloatArray
    notes: tuple[str, ...] = ()

    @property
    def only_cases_outside(self) -> bool:
        """Whether all who were not drawn are cases, and too many for that to be chance."""
        outside = self.cohort - self.subcohort
        chance = np.prod((self.cases / self.cohort) ** outside)
        return bool((outside == self.cases - self.subcohort_cases).all() and chance < 1e-4)

    def where(self, stratum: int) -> str:
        """A stratum's name, for a message."""
        return f"the stratum {self.labels[stratum]}" if len(self.labels) > 1 else "the cohort"


def read_study(
    source: Source,
    follow_up: Callable[..., Sample],
    analysis: Callable[..., Sample],
    columns: dict[str, Any],
    cohort_size: Any,
    subset: Any,
    missing: str,
) -> tuple[Sample, Study]:
    """The rows of the subcohort and the cases, and the counts.

    `follow_up` reads the response alone and `analysis` the whole formula; both take the options
    of `prepare`. `columns` has subcohort, id and stratum, as the user gave them.
    """
    columns = columns | {"cohort_size": cohort_size if _is_column(cohort_size, source) else None}
    columns |= _stratum_columns(columns.pop("stratum"), source)
    rows = _read_design(source, columns)
    person = rows.subject
    strata = Groups.of({k: v for k, v in rows.extras.items() if k.startswith("stratum")}, len(rows))
    stratum = per_person(rows, person, strata.codes, "stratum=")
    member = per_person(rows, person, flag(rows, "subcohort"), "subcohort=")
    present = np.bincount(stratum)
    sizes = _cohort_sizes(cohort_size, rows, strata, present)

    chosen = read_columns(source, {"subset": subset}, missing)
    wanted = _marked(chosen.rows, len(rows))
    with collected_warnings():  # those that concern the sample come again below
        followed = follow_up(subset=wanted)
    case = _marked(person[followed.rows[followed.times.event]], len(member))
    outside = _marked(followed.rows, len(rows)) & ~(member | case)[person]
    members, cases, both = (sum_by(stratum, k, len(sizes)) for k in (member, case, member & case))
    study = Study(strata.labels, sizes, members, cases, both)
    _check_counts(study, present)
    if outside.any():
        _require_whole_cohort(outside & (present < sizes)[strata.codes], rows)
        note = (
            "The data hold the whole cohort, and are reduced to its sample: the "
            f"{(member | case).sum():,} people who are cases or in the subcohort."
        )
        study = replace(study, notes=(note,))
    if not wanted.all():
        note = "The sizes of the cohort and the subcohort are those before subset=."
        study = replace(study, notes=(*study.notes, note))

    id = columns.pop("id")
    sample = analysis(subset=wanted & ~outside, id=id, columns=columns, missing=missing)
    who = person[sample.rows]
    extras = {"person": who, "stratum": stratum[who], "member": member[who], "case": case[who]}
    sample = replace(sample, extras=extras, omitted=chosen.omitted + sample.omitted)
    return sample, study


def _marked(positions: IntArray, size: int) -> BoolArray:
    return np.bincount(positions, minlength=size) > 0


def _stratum_columns(stratum: Any, source: Source) -> dict[str, Any]:
    """stratum= as one argument, or as one for each column that it lists."""
    several = isinstance(stratum, list | tuple) and 0 < len(stratum) < len(source)
    if several and all(isinstance(name, str) and name in source for name in stratum):
        return {f"stratum {name}": quote(name) for name in stratum}
    return {"stratum": stratum}


def _is_column(cohort_size: Any, source: Source) -> bool:
    """Whether cohort_size= has a value for each row, and not for each stratum."""
    return isinstance(cohort_size, str) or np.shape(cohort_size) == (len(source),)


def _read_design(source: Source, columns: dict[str, Any]) -> Sample:
    if columns["subcohort"] is None:
        raise SurvformError("subcohort= must name the column that marks the subcohort's members.")
    rows = read_columns(source, columns)
    for name, column in rows.extras.items():
        remedy = "The sampling must be known for every row."
        refuse_rows(is_missing(column), rows.labels, f"{name}= is missing", remedy)
    return rows


def _cohort_sizes(given: Any, rows: Sample, strata: Groups, present: IntArray) -> FloatArray:
    """The number of people in each stratum of the cohort."""
    if "cohort_size" in rows.extras:
        column, sizes = numbers(rows.extras["cohort_size"], "cohort_size="), np.empty(len(strata))
        sizes[strata.codes] = column
        if (sizes[strata.codes] != column).any():
            raise SurvformError(
                "cohort_size= differs between rows of one stratum. If the subcohort was drawn "
                'within strata, name them in stratum=, with method="borgan-i" or "borgan-ii".'
            )
    elif isinstance(given, Mapping | pd.Series):
        sizes = by_stratum(given, strata, "cohort_size")
        if sum(bool(size) for _, size in given.items()) > len(strata):
            raise SurvformError(
                "cohort_size= has a stratum with nobody in the data, so nobody stands for it. The "
                f"data have {listed(strata.labels, 10)}. Merge that stratum, or leave it out."
            )
    elif is_count(given) and (len(strata) == 1 or given == present.sum()):
        sizes = np.array([float(given)]) if len(strata) == 1 else present.astype(float)
    else:
        sizes = np.array([np.nan])
    if not (np.isfinite(sizes) & (sizes == np.round(sizes))).all():
        raise SurvformError(
            f"cohort_size={given!r:.60} must be the whole number of people in the cohort; with "
            "stratum=, a dict with the number in each; or a column that holds those numbers."
        )
    return sizes


def _check_counts(study: Study, present: IntArray) -> None:
    if (small := study.cohort < present).any():
        k = int(small.argmax())
        raise SurvformError(
            f"cohort_size= gives {study.where(k)} {study.cohort[k]:,.0f} people, but the data have "
            f"{present[k]:,} of them. It is the size of the whole cohort, and not of the subcohort. "
            "If people have several rows, give id=."
        )
    if not study.subcohort.all():
        where = study.where(int(study.subcohort.argmin()))
        raise SurvformError(f"subcohort= marks nobody in {where}, so nobody stands for it.")


def _require_whole_cohort(stray: BoolArray, rows: Sample) -> None:
    refuse_rows(
        stray,
        rows.labels,
        "Someone is neither a case nor in the subcohort",
        "The data must be the sample, or all the people of cohort_size=. Leave out the cases of "
        'another endpoint with a condition such as subset="subcohort | (cause == 1)". If people '
        "have several rows, give id=.",
    )
