"""pspline() and ridge(): terms whose coefficients b cost weight x |R b|^2 / 2, as in R's survival.

Each keeps R as `root`, and one way to settle the weight: `theta`, `df`, or df=0 for the least AIC.
"""

from typing import Any

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, check_option, strict_keywords
from survform.formula.evaluation.operators import numeric
from survform.formula.evaluation.stateful import StatefulTransform, whole_df

AIC_PIECES = 15


def _within(value: Any, name: str, low: float, high: float) -> float:
    if not (isinstance(value, int | float | np.number) and low < value < high):
        limits = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise SurvformError(f"{name} must be a number {limits}, not {value!r:.60}.")
    return float(value)


def _by_aic(function: str, df: Any, theta: Any, method: Any) -> bool:
    check_option("method", method, (None, "aic"))
    if (df is not None) + (theta is not None) + (method is not None) > 1:
        raise SurvformError(f'{function}() takes only one of df=, theta= and method="aic".')
    return method == "aic" or (np.ndim(df) == 0 and df == 0)


@strict_keywords
class PenalizedSpline(StatefulTransform):
    """R's pspline(): B-splines on even knots, with a penalty on their second differences.

    It is linear beyond the boundary knots. The weight of the penalty is theta / (1 - theta).

    References
    ----------
    Eilers, P. H. C. and Marx, B. D. (1996). Flexible smoothing with B-splines and penalties.
    Statistical Science 11, 89-121.
    """

    def learn(
        self,
        x: FloatArray,
        df: float | None = None,
        theta: float | None = None,
        nterm: int | None = None,
        degree: int = 3,
        method: str | None = None,
        boundary_knots: Any = None,
    ) -> None:
        # As in R, df= beside theta= only sets the number of pieces.
        aic = _by_aic("pspline", df if theta is None else None, theta, method)
        self.df = 0.0 if aic else _within(4 if df is None else df, "df= of pspline()", 1, 80)
        self.weight = None
        if theta is not None:
            self.weight = _within(theta, "theta= of pspline()", 0, 1) / (1 - theta)
        if nterm is None:
            nterm = AIC_PIECES if aic else round(2.5 * self.df)
        pieces, self.degree = whole_df(nterm, "nterm"), whole_df(degree, "degree")
        if pieces < (least := 3 if theta else max(3, int(np.ceil(self.df)))):
            raise SurvformError(f"pspline() needs nterm={least} or more, and has {pieces}.")
        low, high = (np.nanmin(x), np.nanmax(x)) if boundary_knots is None else boundary_knots
        if x.ndim != 1 or not -np.inf < low < high < np.inf:
            raise SurvformError(
                f"pspline() needs one column with a finite range, but this runs from {low:g} to "
                f"{high:g}."
            )
        self.knots = low + (high - low) / pieces * np.arange(-degree, pieces + degree + 1)
        # The first B-spline is left to the intercept or the baseline.
        self.root = np.diff(np.eye(pieces + degree), 2, axis=0)[:, 1:]

    def transform(self, x: Any, *args: Any, **options: Any) -> FloatArray:
        from scipy.interpolate import BSpline

        spline = BSpline(self.knots, np.eye(self.root.shape[1] + 1)[:, 1:], self.degree)
        x = np.asarray(x, dtype=float)
        inside = np.clip(x, *self.knots[[self.degree, -self.degree - 1]])
        basis, beyond = spline(inside), x != inside
        basis[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
        return basis


@strict_keywords
class Ridge(StatefulTransform):
    """R's ridge(): theta / 2 times the sum of the squared coefficients.

    With `scale` they are those of columns with variance 1. By default df is half their number.
    """

    def memorize_chunk(
        self,
        *columns: Any,
        theta: float | None = None,
        df: float | None = None,
        scale: bool = True,
        method: str | None = None,
    ) -> None:
        check_option("scale", scale, (True, False))
        x, aic = self.transform(*columns), _by_aic("ridge", df, theta, method)
        width = x.shape[1]
        self.df = 0.0 if aic else _within(df or width / 2, "df= of ridge()", 0, width)
        self.weight = None if theta is None else _within(theta, "theta= of ridge()", 0, np.inf)
        spread = np.nanstd(x, axis=0, ddof=1) if scale else np.ones(width)
        # A constant has the coefficient 0 under any penalty but none.
        self.root = np.diag(np.where(np.nanmax(x, axis=0) > np.nanmin(x, axis=0), spread, 1))

    def transform(self, *columns: Any, **options: Any) -> FloatArray:
        if not columns or any(np.ndim(column) == 0 for column in columns):
            raise SurvformError(
                "ridge() takes columns, and then options by name: ridge(a, b, theta=1)."
            )
        values = [np.asarray(numeric(c) if np.ndim(c) == 1 else c) for c in columns]
        if any(value.dtype.kind not in "fiub" for value in values):
            raise SurvformError("ridge() needs numbers, not dates or durations.")
        return np.column_stack(values).astype(float)
