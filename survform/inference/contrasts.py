"""Ratios: between two covariate settings, and laid out for a forest plot."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, listed, suggestion
from survform.formula.evaluation.design import MAIN, Design
from survform.formula.input.source import Source
from survform.formula.prepare import apply_design
from survform.formula.syntax.expression import Expression, describe
from survform.inference.pooling import Wald
from survform.inference.prediction import checked_times
from survform.inference.record import Fit

BASES = {"ns", "rcs", "bs", "cr", "cc", "te", "poly", "pspline"}


class Difference(NamedTuple):
    """Log ratios as `offset + rows @ params`, with their labels."""

    offset: FloatArray
    rows: FloatArray
    labels: pd.Index

    def ratios(self, wald: Wald, alpha: float) -> pd.DataFrame:
        """The table `ratio, lower, upper, pvalue`."""
        estimate = self.offset + self.rows @ wald.estimate
        limits = estimate[:, None] + wald.margin(self.rows, alpha)[:, None] * [-1, 1]
        return ratio_table(estimate, limits, wald.pvalues(self.rows, self.offset), self.labels)


def ratio_table(
    log_ratio: FloatArray, limits: FloatArray, pvalues: FloatArray, index: Any
) -> pd.DataFrame:
    """The table `ratio, lower, upper, pvalue`, from the log scale."""
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([log_ratio, *limits.T])
    return pd.DataFrame({"ratio": ratio, "lower": lower, "upper": upper, "pvalue": pvalues}, index)


def _inputs(design: Design, expression: Expression) -> set[str]:
    """The columns that an expression reads, and the names of its time terms."""
    clocks = {describe(call) for call in expression.uses.clocks.values()}
    return {name for name in expression.uses.names if name in design.columns} | clocks


def _settings(a: Any, b: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both settings with the same rows and columns."""
    frames = [Source(setting).frame().rename(columns=str) for setting in (a, b)]
    longer = max(frames, key=len)
    if any(len(frame) not in (1, len(longer)) for frame in frames):
        raise SurvformError(
            "The two settings of contrast() must be equally long, or one be single."
        )
    first, second = (f.iloc[np.arange(len(longer)) % len(f)].set_axis(longer.index) for f in frames)
    return (
        first.assign(**{name: second[name].array for name in second if name not in first}),
        second.assign(**{name: first[name].array for name in first if name not in second}),
    )


def at_times(a: Any, b: Any, time: Any) -> tuple[pd.DataFrame, pd.DataFrame, FloatArray]:
    """Both settings and their times, equally long; several times of one setting are the index."""
    first, second = _settings(a, b)
    times = checked_times(time, 1)[0]
    if len(first) == 1 < len(times):
        index = pd.Index(times, name="time")
        first, second = (frame.iloc[[0] * len(times)].set_axis(index) for frame in (first, second))
    if len(times) not in (1, len(first)):
        raise SurvformError(
            f"contrast() has {len(first)} settings and {len(times)} times. Give a time for each "
            "setting, or one of either."
        )
    return first, second, np.resize(times, len(first))


def difference(design: Design, params: list[str], a: Any, b: Any, time: Any) -> Difference:
    """Only the terms that differ are evaluated, so the other covariates need no values."""
    first, second = _settings(a, b)
    if time is not None:
        first, second, time = at_times(first, second, time)
    differ = {name for name in first if first[name].tolist() != second[name].tolist()}
    known = set(design.columns).union(*(_inputs(design, e) for e in design.expressions))
    misspelt = {name for name in first if suggestion(name, known - set(first))}
    if unknown := sorted((differ | misspelt if isinstance(a, dict) else differ) - known):
        raise SurvformError(f"{unknown[0]!r} is not in the model.{suggestion(unknown[0], known)}")
    others = [f for name, side in design.sides.items() if name != MAIN for f in side.factors]
    for expression in (*design.role("strata"), *others):
        if names := sorted(differ & _inputs(design, expression)):
            raise SurvformError(
                f"The settings differ in {listed(names)}, which changes the shape of the baseline, "
                "so no single ratio compares them."
            )

    changed = [any(differ & _inputs(design, f) for f, _ in c.parts) for c in design.coding.columns]
    coding = design.coding.keeping(changed)
    offsets = [offset for offset in design.role("offset") if differ & _inputs(design, offset)]
    needed = {name for factor in coding.factors for name in factor.uses.direct}
    if lacking := sorted(needed.intersection(design.columns) - set(first)):
        raise SurvformError(
            f"The ratio depends on {listed(lacking)}: give contrast() a value for it."
        )
    part = replace(design, codings={MAIN: coding})

    def row(setting: pd.DataFrame) -> FloatArray:
        sample = apply_design(part, setting, time=time, only=[*coding.factors, *offsets])
        offset = sum(
            (np.asarray(sample.column(o), dtype=float) for o in offsets), np.zeros(len(sample))
        )
        return sample.with_gaps(np.column_stack([offset, sample.exog]))

    change, rows = row(first) - row(second), np.zeros((len(first), len(params)))
    rows[:, [params.index(name) for name in coding.names]] = change[:, 1:]
    return Difference(change[:, 0], rows, first.index)


def restriction(design: Design, term: str) -> tuple[Expression, FloatArray] | None:
    """If a term holds in some rows only, as in one transition: the factor, and marks of its levels.

    The factor is then the last part of each of the term's columns, and is not in the formula.
    """
    coding = design.coding
    parts = next((column.parts for column in coding.columns if column.term == term), ())
    if len(parts) > 1 and parts[-1][0] in coding.levels and parts[-1][0] not in design.side.factors:
        return parts[-1][0], np.asarray(parts[-1][1])
    return None


def forest_table(fit: Fit, ratios: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The ratios by term and level, with a row for the reference of each treatment-coded factor.

    The coefficients of a basis compare nobody with anybody: a note names them instead.
    """
    design, names = fit.design, fit.names
    columns = {} if design is None else {column.name: column for column in design.coding.columns}
    rows: list[dict[str, Any]] = []
    bases, null = [], 1.0 if fit.model.ratio_name else 0.0
    for term, positions in fit.terms.items():
        shown = [names[k] for k in positions if names[k] in ratios.index]
        parts = [columns[name].parts for name in shown if name in columns]
        if parts and restriction(design, term):
            parts = [p[:-1] for p in parts]
        numeric = [f for p in parts for f, _ in p if f not in design.coding.levels]
        if any(factor.uses.functions & BASES for factor in numeric):
            bases.append(term)
            continue
        if parts and all(len(p) == 1 and p[0][0] in design.coding.levels for p in parts):
            codes = np.array([p[0][1] for p in parts])
            levels = design.coding.levels[parts[0][0][0]]
            if (
                len(levels) == len(parts) + 1
                and np.isin(codes, (0, 1)).all()
                and codes.sum() == len(parts)
            ):
                for level, marks in zip(levels, codes.T, strict=True):
                    values = (
                        dict(ratios.loc[shown[marks.argmax()]]) if marks.any() else {"ratio": null}
                    )
                    rows.append(
                        {"term": term, "level": str(level), "reference": not marks.any()} | values
                    )
                continue
        for name in shown:
            level = "" if name == term else name.removeprefix(term)
            rows.append({"term": term, "level": level, "reference": False} | dict(ratios.loc[name]))
    if not rows and not bases:
        raise SurvformError("The model has no terms, so there are no ratios to plot.")
    note = f"Not shown: {listed(bases, quote=False)}, whose basis coefficients are not " + (
        "ratios. dose_response() draws their curve." if null else "differences."
    )
    return pd.DataFrame(rows), note if bases else ""
