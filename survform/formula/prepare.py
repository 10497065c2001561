"""The one way in: from a formula and data to a `Sample`, and from a `Design` to new rows."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from survform.core.errors import SurvformError, collected_warnings, listed, warn
from survform.core.parallel.partitions import is_dask
from survform.formula.dask.scan import read_partitions, with_arguments
from survform.formula.evaluation.design import MAIN, Accepts, Design
from survform.formula.evaluation.request import Request
from survform.formula.evaluation.response import Counts, Times
from survform.formula.evaluation.surv import ResponseSpec
from survform.formula.input.columns import (
    clean,
)
from survform.formula.input.source import Source
from survform.formula.input.weights import (
    EstimatedWeights,
    Survey,
    check_same_order,
    checksums,
    survey_columns,
)
from survform.formula.sample.episodes import read_at, report_outside, split_episodes
from survform.formula.sample.grouped_checks import check_counts
from survform.formula.sample.matrices import with_codings
from survform.formula.sample.partitioned import PartitionedSample
from survform.formula.sample.reader import SURVEY_WEIGHTS, Reader
from survform.formula.sample.sample import Sample
from survform.formula.sample.sampling import Sampling, numbered, read_survey
from survform.formula.sample.subjects import check_nested, check_subjects, joined
from survform.formula.sample.term_checks import check_rows, check_timed, with_whole_column
from survform.formula.syntax.expression import Expression, describe
from survform.formula.syntax.parse import parse, parse_side, plain_parts
from survform.formula.syntax.spelling import quote, respelt
from survform.formula.syntax.vocabulary import CUTTING


def prepare(formula: str, data: Any, accepts: Accepts, **options: Any) -> Sample:
    """The validated rows of an analysis, cut into episodes, with their design.

    The options are those of `read_sample`.
    """
    sample = read_sample(formula, data, accepts, split=True, **options)
    return sample if isinstance(sample, PartitionedSample) else complete(sample, accepts)


def read_sample(
    formula: str,
    data: Any,
    accepts: Accepts,
    *,
    weights: Any = None,
    id: Any = None,
    survey: Survey | None = None,
    subset: Any = None,
    missing: str = "drop",
    timefix: bool = True,
    columns: Mapping[str, Any] | None = None,
    optional: Collection[str] = (),
    sides: Mapping[str, str | None] | None = None,
    split: bool = False,
) -> Sample:
    """The first half of `prepare`: complete rows, not yet cut into episodes nor coded.

    Parameters
    ----------
    formula, data, weights, id, survey, subset, missing, timefix
        As the user gave them.
    accepts : Accepts
    columns : dict
        Further arguments that are a column's name, an expression or an array; None is passed
        over. They become `Sample.extras`, and a missing value costs its row.
    optional : names in `columns`
        Those that may be missing.
    sides : dict
        Further right-hand sides, for `Sample.matrix(name)`; None is passed over.
    split : bool
        Whether a Dask DataFrame's partitions are to be cut and coded, which cannot be done later.

    Returns
    -------
    Sample
        Or, for a Dask DataFrame, the `PartitionedSample` that stands in for one.
    """
    if not isinstance(formula, str):
        raise SurvformError(
            f'{accepts.name} takes a formula such as "Surv(time, event) ~ x" first, and then the '
            f"data, but was given a {type(formula).__name__} first."
        )
    partitioned = accepts.dask is not None and is_dask(data)
    estimated = weights if isinstance(weights, EstimatedWeights) else None
    _check_who(id, survey, estimated, partitioned)
    if estimated is not None:
        weights, id = estimated.values, estimated.subjects if id is None else id
    arguments = {"weights": weights, "id": id, "subset": subset, **(columns or {})}
    arguments[SURVEY_WEIGHTS] = None if survey is None else survey.weights
    if partitioned:
        data, arguments = with_arguments(data, arguments)
    source = Source(data._meta if partitioned else data, accepts.name)
    source.warn_if_shifted()
    if estimated is not None:
        names = [name for name, *_ in estimated.checksums]
        check_same_order(estimated.checksums, checksums(source, names))
    rules = {"optional": optional, "missing": missing, "timefix": timefix}
    request = plan(formula, source, accepts, arguments, sides or {}, rules, design_columns(survey))
    if partitioned:
        return cast(Sample, read_partitions(request, data, accepts, split))
    reader = Reader(request, source, learning=True)
    sample = reader.read()
    if id is not None:
        check_subjects(sample, accepts)
        if estimated is not None and estimated.subjects is None and sample.n_subjects < sample.nobs:
            warn(
                "weights= were estimated with each row as a person, but here subjects have several "
                "rows. Give ipw() the same id=, and time= if the treatment changes."
            )
    check_rows(reader, sample, source, accepts)
    sample = with_whole_column(sample)
    if survey is not None or estimated is not None:
        sample = _with_sampling(sample, source, id, survey, estimated)
    return joined(sample) if id is not None and accepts.joins else sample


def design_columns(survey: Survey | None) -> tuple[str, ...]:
    """The columns of a survey's design, which `~ .` leaves out."""
    columns = survey_columns(survey) if isinstance(survey, Survey) else {}
    return tuple(column for column in columns.values() if isinstance(column, str))


def _check_who(id: Any, survey: Any, estimated: Any, partitioned: bool) -> None:
    if survey is not None and not isinstance(survey, Survey):
        raise SurvformError(
            'survey= takes a design, such as sf.Survey("weight", psu="psu", strata="stratum"), '
            f"and not a {type(survey).__name__}."
        )
    if survey is None and estimated is not None and estimated.surveyed:
        raise SurvformError(
            "weights= were estimated with survey=, and do not hold its weights. Give the same "
            "survey= here too."
        )
    for name, given in {"id=": id, "survey=": survey, "Estimated weights=": estimated}.items():
        if partitioned and given is not None:
            raise SurvformError(
                f"{name} is not supported with a Dask DataFrame. Select the columns that are "
                "needed, and pass data.compute(). A model's variance by subject needs only cluster()."
            )


def read_columns(source: Source, arguments: Mapping[str, Any], missing: str = "drop") -> Sample:
    """Arguments that are columns or expressions as `extras`, with no formula to cost a row."""
    request = plan("y ~ 1", source, Accepts("", responses=("plain",)), arguments, {})
    request = replace(request, response=False, optional=list(arguments), missing=missing)
    request.bind(source)
    return Reader(request, source, learning=True).read()


def _with_sampling(
    sample: Sample,
    source: Source,
    id: Any,
    survey: Survey | None,
    estimated: EstimatedWeights | None,
) -> Sample:
    """The sample with a survey's design and the estimation of its weights, read from all rows."""
    clusters = {f"cluster {k}": e.spelling for k, e in enumerate(sample.design.role("cluster"))}
    if isinstance(sample.response, Counts):
        raise SurvformError(
            "survey= and estimated weights need a row for each person, and not a Grouped() table."
        )
    if survey is not None and clusters:
        raise SurvformError("With survey=, the clusters are its psu=. Leave out cluster().")
    with collected_warnings():  # what concerns the rows in use has been said
        wanted = (survey_columns(survey) if survey else {}) | (clusters or {"id": id})
        columns = read_columns(source, wanted).extras
    if survey is None:
        sampling = Sampling(numbered(list(columns.values()), len(source)))
    else:
        sampling = read_survey(survey, columns, source.index, sample.rows)
    sample = replace(sample, sampling=sampling.estimating(estimated) if estimated else sampling)
    if survey is not None and survey.replicates is None and id is not None:
        check_nested(sample, sampling.units[sample.rows], "The survey's stratum or psu")
    return sample


def plan(
    formula: str,
    source: Source,
    accepts: Accepts,
    arguments: Mapping[str, Any],
    sides: Mapping[str, str | None],
    bind: Mapping[str, Any] | None = None,
    spare: tuple[str, ...] = (),
) -> Request:
    """Parse the formulas and the arguments, and refuse what the function does not take.

    With `bind`, further fields of the request, its names are looked up too. If it fails because
    of how columns were named, the error shows the right spelling. `~ .` leaves out the
    arguments' columns, and the `spare` ones.
    """

    def attempt(spelt: Callable[[Any], Any]) -> Request:
        # An argument that is just a column's name needs no backticks.
        named = {
            k: v if isinstance(v, str) and v in source else spelt(v) for k, v in arguments.items()
        }
        request = _plan(
            spelt(formula), source, accepts, named, {k: spelt(v) for k, v in sides.items()}, spare
        )
        if bind is not None:
            request = replace(request, **bind)
            request.bind(source)
        return request

    def mend(text: Any) -> Any:
        if isinstance(text, str) and (new := respelt(text, source.names)) != text:
            mended.append(new)
            return new
        return text

    try:
        return attempt(lambda text: text)
    except SurvformError as error:
        mended: list[str] = []
        remaining = ""
        try:
            with collected_warnings():
                attempt(mend)
        except SurvformError as other:
            if str(other).split("\n")[0] == str(error).split("\n")[0]:
                raise error from error.__cause__
            remaining = f"\nBesides: {other}"
    raise SurvformError(
        "Name a column by itself, with no frame$ before it, and in backticks if it has spaces or "
        "signs. Write:" + "".join(f"\n    {text}" for text in mended) + remaining
    )


def _plan(
    formula: str,
    source: Source,
    accepts: Accepts,
    arguments: Mapping[str, Any],
    sides: Mapping[str, str | None],
    spare: tuple[str, ...],
) -> Request:
    spare += tuple(v for k, v in arguments.items() if isinstance(v, str) and k != "subset")
    response, side = parse(formula, source.names, spare)
    parsed = {MAIN: side}
    for name, text in sides.items():
        if text is not None and not isinstance(text, str):
            raise SurvformError(f'{name}= must be a right-hand side, such as "1" or "sex + age".')
        if text is not None:
            text = text.strip().removeprefix("~")
            parsed[name] = parse_side(text, source.names, (*spare, *response.uses.names), text)
    design = Design(replace(ResponseSpec.of(response), lowest=accepts.lowest), parsed)
    accepts.check(design)
    request = Request(design, design.expressions)
    for name, value in arguments.items():
        request.add(name, value, source)
    return request


def complete(sample: Sample, accepts: Accepts) -> Sample:
    """The second half of `prepare`: cut into episodes, and let patsy code the terms."""
    if isinstance(sample.response, Counts):
        if sample.design.timed:
            raise SurvformError(
                f"{accepts.name} cannot cut a Grouped() table with after() or tcut()."
            )
        check_counts(sample)
    if sample.time_terms:
        sample = split_episodes(sample)
        report_outside(sample.omitted, len(sample))
    check_timed(sample)
    return sample if accepts.intercept is None else with_codings(sample, accepts)


def _check_outside(design: Design, terms: list[Expression], source: Source) -> None:
    """A term that was read from the caller's variables, as d.x is, knows nothing of new rows."""
    for term in terms:
        names = list(term.uses.names)
        lacking = [name for name in names if name in design.outside and name not in source]
        if not lacking and (term.uses.timed or not names or {*names} & {*design.columns}):
            continue
        frame = re.escape((lacking or names)[0])
        plain = re.sub(
            rf"""\b{frame}(?:\.(\w+)\b(?!\()|\[['"](.*?)['"]\])""",
            lambda m: quote(m[1] or m[2]),
            term.label,
        )
        remedy = f"Write {plain} in the formula, and fit again."
        if plain == term.label:
            remedy = "Make it a column of the data."
        message = (
            f"{term.label} was read from outside the data, so new rows do not change it. {remedy}"
        )
        if lacking:
            raise SurvformError(f"The new data have no column {lacking[0]!r}: {message}")
        warn(message)


def apply_design(
    design: Design,
    newdata: Any,
    *,
    strata: bool = False,
    time: Any = None,
    until: float | None = None,
    entry: float | None = None,
    response: bool = False,
    only: list[Expression] | None = None,
) -> Sample:
    """New rows under a fitted design. Incomplete rows are dropped: see `Sample.with_gaps`.

    A time-dependent term needs one of `time`, `until` and `response`, or else a column that is
    named as the term itself, such as "after(wait)".

    Parameters
    ----------
    strata : bool
        Whether the rows' strata are needed.
    time : float or array
        Read the time-dependent terms at this time.
    until : float
        Follow each row from 0 to this time, cut into episodes by after() and tcut().
    entry : float
        With `until`: follow from this time and not from 0; -inf includes the instant 0.
    response : bool
        Read the response too, and cut it into episodes.
    only : list of Expression
        Read these, and not all the terms and offsets.
    """
    source = Source(newdata, "Prediction")
    if only is None:
        only = [factor for coding in design.codings.values() for factor in coding.factors]
        only += design.role("offset") + (design.role("strata") if strata else [])
    terms = plain_parts(only)
    if stuck := [term.label for term in terms if term.label in design.whole_column]:
        raise SurvformError(
            f"{listed(stuck, quote=False)} depends on all the rows together, so it would mean "
            "something else in new data. Compute it as a column, and fit again."
        )
    _check_outside(design, terms, source)
    spelled = {"".join(name.split()): name for name in source.names}
    given = {
        key: spelled[label]
        for key, call in design.time_terms.items()
        if (label := "".join(describe(call).split())) in spelled and key.startswith(CUTTING)
    }
    request = Request(design, terms, response, given_clocks=given, timefix=design.tolerance > 0)
    for key, name in given.items():
        request.arguments[key] = Expression.column(f"{name}=")
        request.arrays[f"{name}="] = clean(source[name], name)
    sample = Reader(request, source, learning=False).read()
    sample = replace(sample, bands={key: sample.extras[key] for key in given})
    if until is not None:
        exit = np.full(len(sample), float(until))
        start = None if entry is None else np.full(len(sample), entry)
        sample = replace(sample, response=Times(start, exit, np.zeros(len(sample), dtype=bool)))
    if until is not None or response:
        return split_episodes(sample, align=False)
    if time is not None:
        return read_at(
            sample, np.broadcast_to(np.asarray(time, dtype=float), len(source))[sample.rows]
        )
    if timed := [
        t.label for t in terms if t.uses.continuous or t.uses.clocks.keys() - given.keys()
    ]:
        raise SurvformError(
            f"{listed(timed, quote=False)} depends on time. Say at which time, or for after() and "
            "tcut() give the term's own value in a column that is named as the term."
        )
    return sample
