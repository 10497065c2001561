"""The ratio at each value of an exposure against one reference, through any transform or spline."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import Section, Tabulated, format_number
from survform.core.errors import SurvformError, check_size, listed
from survform.core.saving import saved
from survform.effects.comparisons import Comparisons, quantile
from survform.formula.evaluation.design import Design
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.input.columns import Frame
from survform.formula.syntax.expression import Expression
from survform.inference.contrasts import BASES, Difference

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS, BINS = 100, 40
TAIL = 0.01  # the share of the rows at each end that the default curve leaves out
RANK_TOLERANCE = 1e-9


@saved
@dataclass(frozen=True, repr=False)
class DoseResponse(Tabulated):
    """A curve of ratios, from a fit's `dose_response`.

    Attributes
    ----------
    table : DataFrame
        Any modifiers, the variable, and `ratio, lower, upper`.
    variable : str
        The column whose effect is shown.
    ref : float
        Its reference value, at which the ratio is 1.
    alpha : float
        The confidence intervals have the level 1 - alpha.
    knots : dict
        The knots of each `rcs` or `ns` term of the variable, on the scale of the term's argument.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ rcs(age, 3)", sf.datasets.load("melanoma")).fit()
    >>> fit.dose_response("age").tests()["df"].to_dict()
    {'overall': 2, 'nonlinear': 1}
    """

    table: pd.DataFrame
    variable: str
    ref: float
    alpha: float
    knots: dict[str, FloatArray]
    _ratio_name: str
    _tests: pd.DataFrame
    _line: str  # what the test of non-linearity takes for a straight line
    _histogram: tuple[FloatArray, FloatArray] | None
    _points: bool  # whether the variable is a factor, with nothing between its levels

    def tests(self) -> pd.DataFrame:
        """Test that the variable has no effect, and that its effect is linear, by Wald's tests.

        With modifiers, each tests all the curves together. `nonlinear` is NaN if the model allows
        only a straight line, or does not allow one. For a spline of log(x), it tests a line in log(x).

        Returns
        -------
        DataFrame
            `statistic, df, pvalue` in the rows `overall` (the curve is flat) and `nonlinear` (it is
            straight).

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ rcs(age, 3)", sf.datasets.load("melanoma")).fit()
        >>> fit.dose_response("age").tests()["df"].to_dict()
        {'overall': 2, 'nonlinear': 1}
        """
        return self._tests.copy()

    def plot(self, ax: "Axes | None" = None, *, labels: Mapping[str, str] | None = None) -> "Axes":
        """Draw the curve with its confidence band, the variable's distribution and the P values.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        labels : dict, optional
            The text for each column.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ rcs(age, 3)", sf.datasets.load("melanoma")).fit()
        >>> fit.dose_response("age").plot(labels={"age": "Age, years"}).get_xlabel()
        'Age, years'
        """
        from survform.plots.dose_response import dose_response

        names = {"overall": "overall", "nonlinear": "for non-linearity"}
        if self._line != self.variable:
            names["nonlinear"] += f" in {self._line}"
        return dose_response(
            self.table,
            ref=self.ref,
            pvalues=self._tests["pvalue"].dropna().rename(names).to_dict(),
            histogram=self._histogram,
            points=self._points,
            ylabel=f"{self._ratio_name.capitalize()} ({100 * (1 - self.alpha):g}% CI)",
            labels=labels,
            ax=ax,
        )

    def _sections(self) -> list[Section]:
        rows = self.table
        values = rows.iloc[:, -4].unique()
        if len(values) > 12:
            rows = rows[rows.iloc[:, -4].isin([*values[:: len(values) // 9], self.ref])]
        return [
            f"{self._ratio_name.capitalize()}s against {self.variable} = {format_number(self.ref)}, "
            f"with {100 * (1 - self.alpha):g}% confidence intervals",
            rows.reset_index(drop=True),
            *[f"{len(rows)} of the {len(self.table)} rows of .table."] * (len(values) > 12),
            self._tests.dropna(),
            *[f"Linear here means linear in {self._line}."] * (self._line != self.variable),
            *(
                f"The knots of {term} are {', '.join(map(format_number, knots))}."
                for term, knots in self.knots.items()
            ),
        ]


def dose_response(
    fit: Comparisons, variable: str, ref: Any, at: Any, time: Any, alpha: float
) -> DoseResponse:
    """The curve for each combination of the modifiers' values."""
    fit.require(variable)
    given = dict(at) if isinstance(at, Mapping) else {} if at is None else {variable: at}
    values, levels = given.pop(variable, None), fit.levels(variable)
    groups = fit.held([variable], given, time)

    totals = None
    if fit.samples or ref is None or values is None:
        totals = fit.distribution(variable, "Give ref= and the values at=[...].")
        if totals.index.dtype.kind not in "iuf":
            raise SurvformError(
                f"dose_response() needs numbers, but {variable} holds {listed(totals.index)}. "
                "ratios() and contrast() compare the levels of a factor."
            )
    if ref is None:
        ref = quantile(totals, 0.5 if levels is None else 0.5 - 1e-9)
    ref = _numbers(ref, "ref=", single=True)[0]
    if levels is not None:
        whole = np.sort(levels)
    elif totals is None:
        asked = np.append(_numbers(values, "at="), ref)
        whole = np.linspace(asked.min(), asked.max(), POINTS)
    else:  # even in the values and in their ranks, so that no bend of the curve is missed
        ranked = totals.index[np.linspace(0, len(totals) - 1, 2 * POINTS).astype(int)]
        whole = np.union1d(ranked, np.linspace(ranked[0], ranked[-1], POINTS))
    if values is None and levels is None:
        ends = [quantile(totals, TAIL), quantile(totals, 1 - TAIL), ref]
        values = np.union1d(np.linspace(min(ends), max(ends), POINTS), [ref])
    values = whole if values is None else _numbers(values, "at=")

    def against_reference(x: FloatArray) -> tuple[pd.DataFrame, Difference]:
        what = f"{len(groups):,} curves of {len(x):,} points"
        check_size(
            4.0 * len(groups) * len(x) * len(fit.wald.estimate), what, "Give at= fewer values."
        )
        rows = groups.merge(pd.DataFrame({variable: x}), how="cross")
        return rows, fit.difference(rows, rows.assign(**{variable: ref}), time)

    rows, difference = against_reference(values)
    table = pd.concat([rows, difference.ratios(fit.wald, alpha).iloc[:, :3]], axis=1)
    curves = against_reference(whole)[1].rows.reshape(len(groups), len(whole), -1)
    line, hypotheses = _hypotheses(curves, _lines(fit.design, variable, whole, ref))
    histogram = None
    if totals is not None and np.ptp(values) > 0:
        histogram = _histogram(totals, values.min(), values.max())
    return DoseResponse(
        table,
        variable,
        float(ref),
        alpha,
        _knots(fit.design, variable),
        fit.ratio_name,
        fit.wald.tests(hypotheses),
        line or variable,
        histogram,
        levels is not None,
    )


def _numbers(values: Any, place: str, single: bool = False) -> FloatArray:
    found = np.atleast_1d(values)
    wrong = found.dtype.kind not in "iuf" or found.ndim > 1 or not len(found)
    if wrong or not np.isfinite(found).all() or (single and len(found) > 1):
        wanted = "one number" if single else "numbers"
        raise SurvformError(f"{place} of dose_response() must be {wanted}, not {values!r:.60}.")
    return found


def _knots(design: Design, name: str) -> dict[str, FloatArray]:
    return {
        factor.label: np.unique(design.memory.states[ast.unparse(factor.node)]["knots"])
        for factor in design.coding.factors
        if factor.function in ("rcs", "ns") and name in factor.uses.names
    }


def _lines(
    design: Design, name: str, x: FloatArray, ref: float
) -> Iterator[tuple[str, FloatArray]]:
    """Straight lines through the reference: in the variable, then in what each spline is made of."""
    yield name, x - float(ref)
    values = Evaluator(Frame({name: np.append(x, float(ref))}, len(x) + 1), design.memory)
    for factor in design.coding.factors:
        if factor.function in BASES and isinstance(factor.node, ast.Call) and factor.node.args:
            inner = Expression.of(factor.node.args[0])
            if (
                set(inner.uses.names).intersection(design.columns) == {name}
                and not inner.uses.timed
            ):
                found = np.asarray(values.vector(inner), dtype=float)
                yield inner.label, found[:-1] - found[-1]


def _hypotheses(
    curves: FloatArray, lines: Iterator[tuple[str, FloatArray]]
) -> tuple[str | None, dict[str, FloatArray]]:
    """The combinations of the coefficients that are 0 if the curves are flat, and if straight.

    The log ratios are `curves @ coefficients`, with `curves` of shape (groups, points, p). They are
    flat if the coefficients are orthogonal to its rows, and straight if to what a line leaves of them.
    """
    defined = np.isfinite(curves).all(axis=(0, 2))
    curves = curves[:, defined]
    size = np.sqrt((curves**2).sum(axis=(0, 1)))
    unit = curves / np.where(size > 0, size, 1)

    def spanning(rows: FloatArray) -> FloatArray:
        _, singular, directions = np.linalg.svd(rows.reshape(-1, len(size)), full_matrices=False)
        return directions[singular > RANK_TOLERANCE] * size

    overall = spanning(unit)
    for name, line in lines:
        line = line[defined, None] / (np.linalg.norm(line[defined]) or 1)
        bent = spanning(unit - line * (line.T @ unit))
        if len(bent) < len(overall):  # so the line is one of the model's curves
            return name, {"overall": overall, "nonlinear": bent}
    return None, {"overall": overall, "nonlinear": overall[:0]}


def _histogram(totals: pd.Series, low: float, high: float) -> tuple[FloatArray, FloatArray]:
    """The share of the rows in each bin, and the edges. Whole numbers are spread evenly over bins."""
    x = totals.index.to_numpy(dtype=float)
    edges = np.linspace(low, high, BINS + 1)
    if not (x % 1).any():
        width = np.ceil((high - low) / BINS)
        edges = np.arange(np.ceil(low) - 0.5, high + width, width)
    return np.histogram(x, edges, weights=totals.to_numpy() / totals.sum())[0], edges
