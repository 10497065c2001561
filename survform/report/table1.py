"""The characteristics of the people in a study, by group."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from survform.core.errors import (
    SurvformError,
    check_option,
    listed,
    strict_keywords,
    suggestion,
    warn,
)
from survform.core.labels import LabelMap, bare
from survform.core.parallel.partitions import is_dask
from survform.effects import ratios
from survform.formula.arguments import Data, PerRow, RowWeights
from survform.formula.evaluation.design import MAIN, Accepts
from survform.formula.input.columns import as_factor
from survform.formula.input.source import Source
from survform.formula.input.weights import EstimatedWeights, Survey
from survform.formula.prepare import design_columns, read_sample
from survform.formula.sample.partitioned import keeping
from survform.formula.sample.plausibility import doubt_weights
from survform.formula.sample.sample import Sample
from survform.formula.sample.term_checks import check_terms
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.parse import Side, parse_side, term_name
from survform.formula.syntax.spelling import split_sides
from survform.report.description import MOST_GROUPS, OVERALL, Description, key_of
from survform.report.description_layout import laid_out, note_on_tests
from survform.report.models import frames_of
from survform.tables.table import Table

ACCEPTS = Accepts("table1", ("plain",), dask="rows")


@strict_keywords
def table1(
    formula: str,
    data: Data,
    skewed: str | Sequence[str] = (),
    tests: bool = False,
    *,
    overall: bool = False,
    labels: LabelMap = None,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: Literal["drop", "raise"] = "drop",
    robust: bool | None = None,
) -> Table:
    """Describe the people in each group: means, medians or percentages, and what is missing.

    Parameters
    ----------
    formula : str
        "group ~ age + sex", or "~ age + sex" for no groups. Text, Categoricals, conditions and
        columns of 0 and 1 get percentages; write `C(stage)` for other codes.
    data : DataFrame, or the list of them from `impute`
    skewed : list of str
        The variables to show by their median and quartiles, and to test by ranks.
    tests : bool
        Add P values: Welch's test, Kruskal and Wallis's, or chi-square (Fisher's in a sparse 2 x 2
        table). With sampling weights or imputed data, Wald's test of the same hypothesis.
    overall : bool
        Add the group "Overall".
    labels : dict, optional
        Words for columns, as in {"age": "Age, years"}, and for levels, as in {"sex=1": "Women"}.
    weights : str or array, optional
        Whole numbers count as repeated rows. Others are sampling weights, which `n` ignores.
    id : str or array, optional
        Each person is described once, by the first of their rows.
    survey : Survey, optional
        Sampling weights and their design, for design-based tests.
    subset : str or boolean array, optional
        The rows to use, such as "age >= 50".
    missing : {"drop", "raise"}
        For a row with no group. One that lacks a variable is left out of that variable only.
    robust : bool, optional
        True takes whole numbers as sampling weights too.

    Returns
    -------
    Table
        Its frame has `variable, level, group, n, missing, percent, mean, sd, median, q1, q3, smd`,
        and with `tests` also `pvalue`. `n` counts those at a level, or those with a value; `smd` is
        the absolute standardized mean difference, averaged over the pairs of groups.

    References
    ----------
    Yang, D. and Dalton, J. E. (2012). A unified approach to measuring the effect size between two
    groups using SAS. SAS Global Forum, paper 335-2012.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.table1("sex ~ age + thick", sf.datasets.load("melanoma"), skewed=["thick"])
    >>> table.frame[["variable", "group", "n", "median"]]
      variable group    n  median
    0      age     1  126    54.0
    1      age     2   79    55.0
    2    thick     1  126   162.0
    3    thick     2   79   258.0
    """
    for option, value in {"tests": tests, "overall": overall}.items():
        check_option(option, value, (False, True))
    check_option("robust", robust, (None, False, True))
    frames = frames_of(data)
    group, side = _parsed(
        formula,
        frames[0],
        spare=(weights, id, *design_columns(survey), getattr(survey, "weights", None)),
    )
    if tests and group is None:
        raise SurvformError('tests=True compares groups. Name them first, as in "arm ~ age + sex".')
    ranked = _skewed(skewed, side.factors)
    options = {"weights": weights, "id": id, "survey": survey, "subset": subset, "missing": missing}
    with ratios.named_warnings("table1"):
        read = [_read(group, side, frame, options) for frame in frames]
        samples, changing = zip(*(_one_row_each(s, side.factors) for s in read), strict=True)
        doubt_weights(samples[0], robust, view=lambda rows: _as_people(rows, side, group))
    sampled = samples[0].weighted and bool(robust or samples[0].fractional_weights)
    if robust is False and sampled:
        raise SurvformError(
            "robust=False takes weights as numbers of people, so they must be whole."
        )
    described = Description.of(list(samples), side.factors, ranked if tests else [], sampled)
    if group is not None and len(described.groups) > MOST_GROUPS:
        raise SurvformError(
            f"{group.label} has {len(described.groups):,} values, too many for groups. Use cut()."
        )
    if overall and group is not None and OVERALL in described.groups:
        raise SurvformError(
            f'A group is called "{OVERALL}" already. Rename it, or leave out overall=True.'
        )
    with keeping(samples[0]):
        parts = [described.rows(v, overall and group is not None) for v in side.factors]
    notes = []
    if tests:
        found = [described.test(v, v in ranked) for v in side.factors]
        parts = [part.assign(pvalue=p) for part, (p, _) in zip(parts, found, strict=True)]
        notes.append(note_on_tests([name for _, name in found], side.factors, labels))
        notes += ["The tests take the estimated weights as known."] * isinstance(
            weights, EstimatedWeights
        )
    notes += ["Percentages, means and quartiles are weighted; counts are not."] * sampled
    notes += ["Each person is described by their first row in the data."] * changing[0]
    notes += [f"Numbers are means over {len(frames)} imputations."] * (len(frames) > 1)
    lost = ratios.dropped(samples[0].omitted, labels)
    notes.append(ratios.sentence(lost))
    sizes = described.sizes(overall and group is not None)
    shown = laid_out(parts, sizes, group, side.factors, ranked, list(filter(None, notes)), labels)
    return Table(ratios.whole(pd.concat(parts, ignore_index=True)), shown)


def _parsed(formula: str, data: Any, spare: tuple[Any, ...]) -> tuple[Expression | None, Side]:
    if not isinstance(formula, str):
        raise SurvformError(
            'table1 takes a formula such as "arm ~ age + sex" first, and then the data.'
        )
    names = Source(data._meta if is_dask(data) else data, "table1").names
    left, right = split_sides(formula)
    group = Expression.parse(left.strip(), names) if left.strip() else None
    if group is not None and (
        group.function in ("Surv", "Grouped")
        or (hasattr(group.node, "right") and group.label.count("+"))
    ):
        raise SurvformError(
            f'Before the ~ stands one column of groups, as in "arm ~ age + sex", and not {group.label}.'
        )
    taken = (*(s for s in spare if isinstance(s, str)), *(group.uses.names if group else ()))
    side = parse_side(right, names, taken, formula)
    odd = [term_name(t) for t in side.terms if len(t) > 1 or t[0].uses.timed]
    if (odd := odd + [special.label for special in side.specials]) or not side.terms:
        found = f", and cannot describe {listed(odd, quote=False)}" * bool(odd)
        raise SurvformError(f'table1 takes variables joined by +, as in "arm ~ age + sex"{found}.')
    return group, side


def _skewed(skewed: Any, variables: list[Expression]) -> list[Expression]:
    known = {bare(v.label): v for v in variables} | {v.label: v for v in variables}
    names = [skewed] if isinstance(skewed, str) or not np.iterable(skewed) else list(skewed)
    if unknown := [name for name in names if name not in known]:
        raise SurvformError(
            f"skewed= has {unknown[0]!r}, which is not among the variables {listed(known, 12)}."
            f"{suggestion(unknown[0], known)}"
        )
    return [known[name] for name in names]


def _read(group: Expression | None, side: Side, data: Any, options: dict[str, Any]) -> Sample:
    """The rows, with the variables as extra columns that may be missing."""
    variables = {key_of(v): v.spelling for v in side.factors}
    columns = variables | {"group": repr(OVERALL) if group is None else group.spelling}
    sample = read_sample("0 ~ 1", data, ACCEPTS, columns=columns, optional=variables, **options)
    if isinstance(sample, Sample):
        check_terms(_as_people(sample, side, None).design, sample.frame, ACCEPTS, Source(data))
    return sample


def _as_people(sample: Sample, side: Side, group: Expression | None) -> Sample:
    """The sample as the checks of a model's rows would see it, with the variables as its terms."""
    response = replace(
        sample.design.response, kind="right", parts={"event": group} if group else {}
    )
    return replace(sample, design=replace(sample.design, response=response, sides={MAIN: side}))


def _one_row_each(sample: Sample, variables: list[Expression]) -> tuple[Sample, bool]:
    """Each person's first row, and whether their later ones would have said something else."""
    if sample.id is None:
        return sample, False
    first, person = sample.first_rows, sample.subject
    names = {key_of(variable): variable.label for variable in variables} | {"group": "The group"}
    codes = {name: as_factor(sample.extras[key]).codes for key, name in names.items()}
    changing = [name for name, own in codes.items() if (own != own[first][person]).any()]
    if changing and np.count_nonzero(np.diff(person)) >= len(first):
        warn(
            f"{changing[0]} changes within a person, and a person's rows are not together, so the "
            "first may not be the earliest. Sort the data by person and time."
        )
    return sample.take(np.sort(first)), bool(changing)
