"""From an analysis's formula to its imputation model (White and Royston, 2009)."""

import ast
from typing import Any, Literal

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, check_size, listed, strict_keywords, warn
from survform.core.parallel.progress import progress
from survform.formula.arguments import Data, PerRow, RowWeights, Seed
from survform.formula.evaluation.design import Accepts, Design
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.evaluation.response import Times
from survform.formula.input.columns import Column, Frame, as_factor, clean, is_factor, is_missing
from survform.formula.input.source import Source
from survform.formula.input.weights import Survey
from survform.formula.prepare import plan, read_sample
from survform.formula.sample.sample import Sample, group_name
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.parse import split_sides
from survform.formula.syntax.vocabulary import SPECIALS
from survform.imputation.chained_equations import Variable, donor_rows

ACCEPTS = Accepts("impute", ("right", "counting", "plain"), tuple(SPECIALS))
MOST_LEVELS = 50
FACTORS = ("C", "factor", "relevel")
SCALES = ("log", "log2", "log10", "log1p", "sqrt")


@strict_keywords
def impute(
    formula: str,
    data: Data,
    m: int = 20,
    *,
    seed: Seed = None,
    maxiter: int = 10,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: Literal["drop", "raise"] = "drop",
    timefix: bool = True,
) -> list[pd.DataFrame]:
    """Fill in the missing covariates of a formula `m` times, by chained equations.

    Each is predicted from the other covariates, the event and the Nelson-Aalen estimate of the
    cumulative hazard: a number by predictive mean matching, and a binary or categorical column by
    logistic regression. Fit the model to each frame, and give the fits to `pool`.

    Parameters
    ----------
    formula : str
        That of the largest model to be fitted, with any auxiliary columns added as terms.
    data : DataFrame
    m : int
        The number of imputations.
    seed : int or numpy Generator, optional
        Give one to make the random draws repeatable.
    maxiter : int
        The rounds of the chain, if several columns are incomplete.
    weights : str or array, optional
        They weight the cumulative hazard, and are a predictor.
    id : str or array, optional
        What joins the rows of one subject, who is then imputed once.
    survey : Survey, optional
        Its weights count as `weights` do. Add its strata to the formula as a term.
    subset : str or array, optional
        Other rows are neither used nor changed.
    missing : {"drop", "raise"}
        The response is never imputed: a row that lacks it stays as it is, or is an error.
    timefix : bool
        Treat times that differ only by rounding as tied.

    Returns
    -------
    list of DataFrame
        Copies of the data, with their rows, columns and dtypes.

    References
    ----------
    White, I. R. and Royston, P. (2009). Imputing missing covariate values for the Cox model.
    Statistics in Medicine 28, 1982-1998.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> melanoma["thick"] = melanoma.thick.where(melanoma.id % 5 > 0)
    >>> frames = sf.impute("Surv(days, dc != 2) ~ log(thick) + age", melanoma, m=5, seed=1)
    >>> len(frames), int(frames[0].thick.isna().sum())
    (5, 0)
    """
    for name, value, least in (("m", m, 2), ("maxiter", maxiter, 1)):
        if not isinstance(value, int | np.integer) or value < least:
            raise SurvformError(f"{name}={value!r} must be a whole number, {least} or more.")
    who = {"weights": weights, "id": id}
    options: dict[str, Any] = who | {
        "survey": survey,
        "subset": subset,
        "missing": missing,
        "timefix": timefix,
    }
    if not isinstance(formula, str):
        read_sample(formula, data, ACCEPTS)  # for its error
    source = Source(data, "impute")
    named = {name: column for name, column in who.items() if isinstance(column, str)}
    design = plan(formula, source, ACCEPTS, named, {}, bind={}).design
    sample = read_sample(f"{split_sides(formula)[0]} ~ 1", data, ACCEPTS, **options)
    subjects = sample.subject
    if id is None and sample.design.response.kind == "counting" and design.role("cluster"):
        warn(
            "impute() takes each start-stop row for a subject. If a subject has several, name the "
            "column that joins them with id=."
        )
    variables, origins = _variables(design, source, sample.rows, subjects)
    if not origins:
        warn("No covariate of the formula has a missing value, so the frames are all alike.")
    frame, rng = source.frame(), np.random.default_rng(seed)
    check_size(float(m) * frame.size, f"{m:,} copies of the data", "Pass only the columns needed.")
    outcome, frames = _outcome(sample, subjects), []
    for _ in progress(range(m), "Imputing"):
        donors = dict(
            zip(variables, donor_rows([*variables.values()], outcome, maxiter, rng), strict=True)
        )
        completed = frame.copy()
        for name, origin in origins.items():
            rows, lacking = np.arange(len(frame)), np.isnan(variables[name].values)[subjects]
            rows[sample.rows[lacking]] = origin[donors[name][subjects[lacking]]]
            place = source.names.index(name)
            completed.isetitem(place, frame.iloc[rows, place].set_axis(frame.index))
        frames.append(completed)
    return frames


def _outcome(sample: Sample, subjects: IntArray) -> FloatArray:
    """For each subject and cause, the events and the cumulative hazard met during follow-up."""
    weights, size = sample.row_weights, int(subjects.max()) + 1
    if isinstance(times := sample.response, Times):
        sets = sample.risk_sets()
        causes = times.event[:, None]
        if times.cause is not None:
            causes = times.cause[:, None] == np.arange(len(times.causes))
        steps = sets.dying(weights, causes.astype(float)) / sets.total(weights)[:, None]
        columns = np.hstack([causes, sets.accumulate(steps)])
    else:
        columns = sample.outcome[:, None]
    totals = sum_by(subjects, columns, size)
    if sample.weights is None:
        return totals
    return np.column_stack([totals, np.bincount(subjects, weights) / np.bincount(subjects)])


def _variables(
    design: Design, source: Source, rows: IntArray, subjects: IntArray
) -> tuple[dict[str, Variable], dict[str, IntArray]]:
    """Each covariate by subject, and for the incomplete ones each subject's row in the data."""
    strata = design.role("strata")
    terms = [
        *(f for f in design.side.factors if f.function != "strata"),
        *strata,
        *design.role("offset"),
    ]
    names = list(
        dict.fromkeys(name for term in terms for name in term.uses.names if name in source)
    )
    needed = {name for term in terms for name in term.uses.required | term.uses.conditional}
    as_levels = {group_name(term) for term in terms if term.function in FACTORS or term in strata}
    first = np.unique(subjects, return_index=True)[1]

    found: dict[str, tuple[FloatArray, int]] = {}
    for name in names:
        column = clean(source[name], name)[rows]
        lacking = is_missing(column)
        if name not in needed:  # as in after(wait), where a missing value means never
            found[name] = lacking[first].astype(float), 0
            continue
        if lacking.all():
            raise SurvformError(f"{name} has no values at all to impute from. Leave it out.")
        values, levels = _as_floats(name, column, name in as_levels, terms, design)
        if lacking.any() and not np.array_equal(values, values[first][subjects], equal_nan=True):
            raise SurvformError(
                f"impute() fills in one value of {name} for each subject, but some subjects' rows "
                "differ in it, or only some of them have it. Fill those in first."
            )
        if levels <= MOST_LEVELS:
            found[name] = values[first], levels
        elif lacking.any() or name not in map(group_name, strata):
            raise SurvformError(
                f"{name} has {levels:,} levels, such as {listed(column[~lacking][:3])}, and impute() "
                f"takes {MOST_LEVELS}. Merge some, or if it is a number convert it with pd.to_numeric."
            )

    joined = [{name for f in term for name in f.uses.names} for term in design.side.terms]
    variables = {}
    for name, (values, levels) in found.items():
        partners = set().union(*(term for term in joined if name in term)) - {name}
        at = tuple(k for k, other in enumerate(found) if other in partners)
        variables[name] = Variable(values, levels, at)
    return variables, {name: rows[first] for name in found if len(variables[name].lacking)}


def _as_floats(
    name: str, column: Column, as_levels: bool, terms: list[Expression], design: Design
) -> tuple[FloatArray, int]:
    """A column's codes and number of levels; or its numbers, on the scale of the analysis."""
    lacking = is_missing(column)
    if as_levels or is_factor(column) or len(pd.unique(column[~lacking])) <= 2:
        factor = as_factor(column).remove_unused_categories()
        return np.where(lacking, np.nan, factor.codes), len(factor.categories)
    label, values = name, column
    if column.dtype.kind in "Mm":
        dates = pd.Series(column)
        values = (dates - dates.min()).dt.total_seconds()
    for node in (node for term in terms for node in ast.walk(term.node)):
        if isinstance(node, ast.Call) and ast.unparse(node.func).removeprefix("np.") in SCALES:
            scaled = Expression.of(node)
            if scaled.uses.names.keys() - {"np"} == {name} and not scaled.uses.timed:
                evaluator = Evaluator(Frame({name: column}, len(column)), design.memory, True)
                label, values = scaled.label, evaluator.vector(scaled)
    values = np.where(lacking, np.nan, np.asarray(values).astype(float))
    if not np.isfinite(values[~lacking]).all():
        raise SurvformError(f"{label} is infinite or undefined in some rows. Correct those values.")
    return values, 0
