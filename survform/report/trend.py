"""The test for trend over the levels of an exposure."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import chi2_pvalue, critical_value
from survform.core.errors import SurvformError, collected_warnings, listed, warn
from survform.core.linalg import inverse
from survform.core.newton import OutOfRange, newton_step
from survform.effects import ratios
from survform.formula.evaluation.coding import Coding, DesignColumn
from survform.formula.evaluation.design import MAIN
from survform.formula.syntax.expression import Expression
from survform.inference.results import Results
from survform.report.models import combined

COLUMNS = ["statistic", "df", "pvalue", "ratio", "lower", "upper"]


def checked_scores(scores: Any, levels: list[Any]) -> dict[Any, float]:
    """The score of each level; none for a number, which is its own, or for `scores=False`."""
    if scores is False or (scores is None and levels == [""]):
        return {}
    if levels == [""]:
        raise SurvformError("scores= needs an exposure with levels. Write C(exposure).")
    if scores is None and len(levels) > 2 and _only_alphabetical(levels):
        warn(
            f"P for trend takes the levels in alphabetical order: {listed(levels, 10)}. Give their "
            "scores by level in scores={...}, or scores=False if they have no order."
        )
    values = range(1, len(levels) + 1) if scores is None else scores
    if isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex):
        values = values.to_dict()
    if isinstance(values, Mapping):
        named = {str(level): value for level, value in values.items()}
        values = [values.get(level, named.get(str(level), np.nan)) for level in levels]
    found = np.asarray(values)
    numbers = found.shape == (len(levels),) and found.dtype.kind in "iuf"
    if not (numbers and np.isfinite(found).all() and np.ptp(found)):
        raise SurvformError(
            f"scores= must give a number for each of the levels {listed(levels, 10)}, and not the "
            f"same for all, but is {scores!r:.200}."
        )
    return dict(zip(levels, found.astype(float).tolist(), strict=True))


def _only_alphabetical(levels: list[Any]) -> bool:
    """Whether these are words as the alphabet sorts them, unlike Q1, Q2, Q3 or A, B, C."""
    if not all(isinstance(level, str) for level in levels) or levels != sorted(levels):
        return False
    numbers = [float(m[0]) if (m := re.search(r"\d*\.?\d+", level)) else np.nan for level in levels]
    return max(map(len, levels)) > 1 and not (np.diff(numbers) > 0).all()


def tests(
    fits: Mapping[str, Any], exposure: Expression, scores: Mapping[Any, float], alpha: float
) -> pd.DataFrame | None:
    """For each model, Wald's test of the slope and the ratio for one unit."""
    rows = {}
    for name, fit in fits.items():
        if scores and (found := _constrained(fit, exposure, scores, alpha)):
            rows[name] = found
            continue
        if scores:
            with collected_warnings():  # those of the fit itself, again
                fit = combined([_scored(f, exposure, scores) for f in ratios.members(fit)])
        elif exposure in ratios.members(fit)[0].model.design.coding.levels:
            return None
        members = ratios.members(fit)
        at = members[0].model.terms[exposure.label][0]
        found = fit.ratios(alpha=alpha, method="wald").loc[fit.params.index[at]].to_dict()
        found |= {"statistic": fit.tvalues.iloc[at] ** 2}
        rows[name] = {"df": 1} | ({} if any(ratios.unreliable(f)[at] for f in members) else found)
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), COLUMNS)


def _slope_column(
    coding: Coding, exposure: Expression, scores: Mapping[Any, float]
) -> tuple[list[DesignColumn], FloatArray]:
    """The exposure's indicators, and each level's score less that of the reference."""
    own = [column for column in coding.columns if column.term == exposure.label]
    values = np.array([scores[level] for level in coding.levels[exposure]])
    return own, values - values @ (1 - sum(np.asarray(column.parts[0][1]) for column in own))


def _constrained(
    fit: Any, exposure: Expression, scores: Mapping[Any, float], alpha: float
) -> dict[str, float] | None:
    """The same test in a third of the time, if the model is `plain`.

    The model of scores is the fitted one with its coefficients on a line, z = D a. So Newton's
    method can go on from the fit, along D, and nothing is set up again.
    """
    model = ratios.members(fit)[0].model
    if len(ratios.members(fit)) > 1 or not model.plain or not fit.converged:
        return None
    own, values = _slope_column(model.design.coding, exposure, scores)
    at = model.terms[exposure.label]
    line = np.delete(np.eye(len(model.names)), at[1:], axis=1)
    line[at, at[0]] = [values @ column.parts[0][1] for column in own]
    line, record = model.inverse_basis @ line, fit.record
    a = newton_step(record.z @ record.information @ line, line.T @ record.information @ line)
    with np.errstate(all="ignore"), suppress(OutOfRange):
        for _ in range(6):
            if not (value := model.evaluate(z := line @ a)).is_finite():
                break
            score, information = value.score @ line, line.T @ value.information @ line
            a = a + (step := newton_step(score, information))
            if step @ score < 1e-12 * abs(value.loglike):
                # The slope's influence is this combination of the influences of the free z.
                along = value.information @ line @ inverse(information)[at[0]]
                slope, se = (
                    a[at[0]],
                    np.sqrt(along @ model.covariance(z, value.information) @ along),
                )
                ends = np.exp(
                    slope + critical_value(alpha, fit.df_design) * se * np.array([0, -1, 1])
                )
                test = [
                    (slope / se) ** 2,
                    1,
                    float(chi2_pvalue((slope / se) ** 2, 1, fit.df_design)),
                ]
                return dict(zip(COLUMNS, [*test, *ends], strict=True)) if se > 0 else None
    return None


def _scored(fit: Results, exposure: Expression, scores: Mapping[Any, float]) -> Results:
    """The fit with one column of scores in place of the exposure's indicators."""
    model, term = fit.model, exposure.label
    sample = model.sample
    coding = sample.design.coding
    own, values = _slope_column(coding, exposure, scores)
    slope = DesignColumn(term, term, ((exposure, values),))
    columns = tuple(
        slope if c is own[0] else c for c in coding.columns if c is own[0] or c.term != term
    )
    codings = sample.design.codings | {MAIN: replace(coding, columns=columns)}
    scored = model.with_design(replace(sample, design=replace(sample.design, codings=codings)))
    return scored.fit()
