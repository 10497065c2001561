"""The functions that a formula may call with no import."""

import builtins
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from survform.core.arrays import FloatArray, as_floats
from survform.core.errors import SurvformError, listed, strict_keywords, suggestion
from survform.formula.evaluation.operators import as_held, is_temporal, is_text, logical, numeric
from survform.formula.evaluation.penalized_terms import PenalizedSpline, Ridge
from survform.formula.evaluation.restricted_spline import checked_knots, restricted_basis
from survform.formula.evaluation.stateful import MAX_DF, StatefulTransform, whole_df
from survform.formula.input.columns import (
    as_factor,
    clean,
    decoded,
    is_factor,
    numbers,
    on_one_clock,
)


@dataclass(frozen=True)
class Coded:
    """A factor, with the patsy contrast or the reference level that was asked for."""

    factor: pd.Categorical
    contrast: Any = None
    ref: Any = None


def as_level(value: Any, levels: pd.Index, what: str) -> Any:
    """The level that a value names, whether as a number or as its text."""
    for level in levels.tolist():
        if level == value or str(decoded(level)) == str(decoded(value)):
            return level
    raise SurvformError(
        f"{what} {value!r} is not among the levels {listed(levels, 10)}.{suggestion(value, levels)}"
    )


@strict_keywords
def C(data: Any, contrast: Any = None, levels: Any = None, ref: Any = None) -> Coded:
    """Treat as a factor, with a reference level `ref` or any of patsy's contrasts."""
    name = getattr(data, "name", None) or "The factor"
    column = data.factor if isinstance(data, Coded) else as_factor(clean(data, name))
    if levels is not None:
        position = pd.Index(as_held(list(levels), pd.Series(column))).get_indexer(column.categories)
        codes = np.append(position, -1)[column.codes]
        if (unlisted := (codes < 0) & (column.codes >= 0)).any():
            raise SurvformError(
                f"{name} holds {listed(column[unlisted].unique())}, not in levels=."
            )
        column = pd.Categorical.from_codes(codes, list(levels))
    if isinstance(contrast, patsy.builtins.Treatment) and ref is None:
        contrast, ref = None, contrast.reference
    if pd.api.types.is_scalar(contrast) and contrast is not None:
        raise SurvformError(
            f"The second argument of C() is a contrast. Did you mean ref={contrast!r}?"
        )
    if ref is not None and contrast is not None:
        raise SurvformError("C() takes a contrast or ref=, not both.")
    return Coded(column, contrast, ref)


@strict_keywords
def factor(x: Any, levels: Any = None, labels: Any = None, ref: Any = None) -> Coded:
    """R's factor(); `labels` rename the `levels`."""
    if labels is not None and levels is None:
        raise SurvformError("factor() needs levels= beside labels=, to say which label is whose.")
    column = C(x, levels=levels).factor
    return Coded(column if labels is None else column.rename_categories(list(labels)), None, ref)


@strict_keywords
def relevel(x: Any, ref: Any) -> Coded:
    """R's relevel()."""
    levels = C(x).factor.categories
    if type(ref) is int and 1 <= ref <= len(levels) and str(levels[ref - 1]) != str(ref):
        raise SurvformError(
            f"relevel() with ref={ref} is ambiguous: to R a number is a position, here that of the "
            f"level {listed(levels[ref - 1 : ref])}. Name the level itself with C(x, ref=...)."
        )
    return C(x, ref=ref)


def checked_breaks(breaks: Any, place: str) -> FloatArray:
    """Breaks as an array of at least two increasing numbers."""
    try:
        values = as_floats(breaks if hasattr(breaks, "dtype") else list(breaks))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or len(values) < 2 or not (values[1:] > values[:-1]).all():
        raise SurvformError(
            f"The breaks of {place} must be two or more increasing numbers, not {breaks!r:.200}."
        )
    return values


def band_labels(limits: Any, right: bool = True) -> list[str]:
    """The names "(a, b]" of the bands between the limits, with digits enough to differ."""
    for digits in (7, 12, 17):
        words = [v if isinstance(v, str) else f"{v:.{digits}g}" for v in limits]
        if len(set(words)) == len(words):
            break
    pattern = "({}, {}]" if right else "[{}, {})"
    return [pattern.format(*pair) for pair in zip(words, words[1:], strict=False)]  # noqa: RUF007


@strict_keywords
class Cut(StatefulTransform):
    """R's cut(): bands (a, b] between the breaks, or so many bands of equal width."""

    def learn(
        self,
        x: FloatArray,
        breaks: Any,
        labels: Any = None,
        right: bool = True,
        include_lowest: bool = False,
    ) -> None:
        if np.ndim(breaks) == 0 and 2 <= breaks <= MAX_DF:
            low, high = np.nanmin(x), np.nanmax(x)
            breaks = np.linspace(low, high, int(breaks) + 1)
            breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        self.breaks = checked_breaks(breaks, "cut()")
        self.right, self.include_lowest = bool(right), bool(include_lowest)
        self.labels = band_labels(self.breaks, self.right) if labels is None else list(labels)
        if len(self.labels) != len(self.breaks) - 1:
            raise SurvformError(f"cut() needs {len(self.breaks) - 1} labels, one for each band.")
        if include_lowest and labels is None and right:
            self.labels[0] = f"[{self.labels[0][1:]}"
        elif include_lowest and labels is None:
            self.labels[-1] = f"{self.labels[-1][:-1]}]"

    def transform(self, x: Any, *args: Any, **options: Any) -> pd.Series:
        codes = np.searchsorted(self.breaks, x, "left" if self.right else "right") - 1
        if self.include_lowest:
            end = 0 if self.right else -1
            codes[np.asarray(x) == self.breaks[end]] = end % len(self.labels)
        codes[codes >= len(self.labels)] = -1
        return pd.Series(pd.Categorical.from_codes(codes, self.labels, ordered=True))


@strict_keywords
class NaturalSpline(StatefulTransform):
    """R's ns(): a cubic spline without its constant, linear beyond the boundary knots."""

    def learn(
        self, x: FloatArray, df: int | None = None, knots: Any = None, boundary_knots: Any = None
    ) -> None:
        low, high = (np.nanmin(x), np.nanmax(x)) if boundary_knots is None else boundary_knots
        if knots is None:
            shares = np.linspace(0, 1, whole_df(1 if df is None else df, "df") + 1)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        elif df is not None and df != np.size(knots) + 1:
            raise SurvformError("ns() takes df= or knots=, not both.")
        inner = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
        if not (np.diff([low, *inner, high]) > 0).all():
            raise SurvformError(
                f"The knots of ns() must differ and lie inside {low:g} to {high:g}, but are "
                f"{listed(inner, 10)}. Lower df=, or give knots=."
            )
        self.knots = np.concatenate([[low] * 4, inner, [high] * 4])

    def transform(self, x: Any, *args: Any, **options: Any) -> FloatArray:
        from scipy.interpolate import BSpline

        ends, size = self.knots[[0, -1]], len(self.knots) - 4
        basis = BSpline(self.knots, np.eye(size)[:, 1:], 3)
        # The combinations of B-splines with no curvature at either end.
        natural = np.linalg.qr(basis(ends, nu=2).T, mode="complete")[0][:, 2:]
        spline = BSpline(self.knots, basis.c @ natural, 3)
        x = np.asarray(x, dtype=float)
        inside = np.clip(x, *ends)
        return spline(inside) + (x - inside)[:, None] * spline(inside, nu=1)


@strict_keywords
class RestrictedSpline(StatefulTransform):
    """rms's rcs(): the curves of ns(), with so many `knots` at Harrell's quantiles, or at these."""

    def learn(self, x: FloatArray, knots: Any = 5) -> None:
        self.knots = checked_knots(x, knots)

    def transform(self, x: Any, *args: Any, **options: Any) -> FloatArray:
        return restricted_basis(np.asarray(x, dtype=float), self.knots)


@strict_keywords
class Polynomial(StatefulTransform):
    """R's poly(): orthonormal polynomials, by their three-term recurrence, or `raw` powers."""

    def learn(self, x: FloatArray, degree: int = 1, raw: bool = False) -> None:
        x = x[~np.isnan(x)]
        self.recur(lambda function: function(x), degree, raw)

    def recur(self, total: Any, degree: int, raw: bool) -> None:
        """Learn from `total(f)`, the sum of the function f over the parts of the column."""
        self.degree, self.raw = whole_df(degree, "degree"), bool(raw)
        self.centres: list[float] = []
        self.norms = [1.0]
        for k in range(0 if raw else self.degree + 1):
            norm, moment = total(self._moments)
            if k and norm <= 1e-20 * self.norms[-1] * (
                self.norms[2] / self.norms[1] if k > 1 else 0
            ):
                raise SurvformError(
                    f"poly() of degree {degree} needs more than {degree} distinct values."
                )
            self.norms.append(float(norm))
            if k < self.degree:
                self.centres.append(float(moment / norm))

    def _moments(self, x: FloatArray) -> tuple[float, float]:
        square = self._monic(x)[-1] ** 2
        return square.sum(), float(x @ square)

    def _monic(self, x: FloatArray) -> list[FloatArray]:
        terms = [np.zeros_like(x), np.ones_like(x)]
        for k, centre in enumerate(self.centres):
            terms.append((x - centre) * terms[-1] - self.norms[k + 1] / self.norms[k] * terms[-2])
        return terms

    def transform(self, x: Any, *args: Any, **options: Any) -> FloatArray:
        x = np.asarray(x, dtype=float)
        if self.raw:
            return x[:, None] ** np.arange(1, self.degree + 1)
        return np.column_stack(self._monic(x)[2:]) / np.sqrt(self.norms[2:])


@strict_keywords
class Scale(StatefulTransform):
    """R's scale(), which divides by the standard deviation on n - 1."""

    def learn(self, x: FloatArray, center: Any = True, scale: Any = True) -> None:
        self.centre = float(np.nanmean(x) if center is True else center)
        spread = np.sqrt(np.nansum((x - self.centre) ** 2) / (np.isfinite(x).sum() - 1))
        self.spread = float(spread if scale is True else scale or 1)

    def transform(self, x: Any, *args: Any, **options: Any) -> Any:
        return (x - self.centre) / self.spread


def check_width(label: str, learner: type, args: list[Any], options: dict[str, Any]) -> None:
    """Refuse a basis of too many columns, from its arguments alone."""
    if learner in (PenalizedSpline, Ridge):  # whose df is not their width
        return
    kind, transform = learner.__name__, learner()
    signature = inspect.signature(getattr(transform, "learn", transform.memorize_chunk))
    given = dict(zip(signature.parameters, args, strict=False)) | options
    if given.get("df") is not None:
        whole_df(given["df"], "df")
    width = 0 if given.get("knots") is None else np.size(given["knots"])
    if kind == "BS":
        width += given.get("degree", 3) + given.get("include_intercept", False)
    elif kind == "TE":
        width = math.prod(math.prod(np.shape(margin)[1:]) for margin in args)
    else:
        width += 1 + (kind == "CR")
    if width - isinstance(given.get("constraints"), str) > MAX_DF:
        raise SurvformError(
            f"{label:.200} would have {width:,} columns, and a basis may have {MAX_DF}. Use fewer "
            "knots, or a lower df."
        )


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """R's ifelse(): missing where the test is."""
    test = logical(test)
    if isinstance(test, bool):
        return yes if test else no
    choice = test.fillna(False).to_numpy(dtype=bool)
    if is_text(yes) or is_text(no) or is_temporal(yes) or is_temporal(no):
        yes, no = (pd.Series(v, index=test.index).astype(object) for v in on_one_clock(yes, no))
    elif not all(pd.Series(v).dtype.kind == "b" for v in (yes, no)):
        yes, no = (v if getattr(v, "dtype", None) == np.int64 else numeric(v) for v in (yes, no))
    return pd.Series(clean(np.where(choice, yes, no), "ifelse()")).mask(test.isna())


def _extreme(method: str, values: tuple[Any, ...], na_rm: bool) -> Any:
    operands = on_one_clock(*map(numeric, values))
    if not any(isinstance(operand, pd.Series) for operand in operands):
        return getattr(np, method)(operands)
    return getattr(pd.DataFrame(dict(enumerate(operands))), method)(axis=1, skipna=bool(na_rm))


def pmin(*values: Any, na_rm: bool = False) -> Any:
    """R's pmin(): the least of several numbers or dates in each row."""
    return _extreme("min", values, na_rm)


def pmax(*values: Any, na_rm: bool = False) -> Any:
    """R's pmax(): the greatest."""
    return _extreme("max", values, na_rm)


def as_numeric(x: Any) -> Any:
    """R's as.numeric(), for text that is numbers; durations become days."""
    if isinstance(x, Coded):
        raise SurvformError(
            "as.numeric() of a factor() is ambiguous: R gives the levels' positions, not their "
            "values. Compute the score as a column."
        )
    column = clean(x, "as.numeric()")
    if not is_factor(column) and column.dtype.kind == "m":
        return pd.Series(column / np.timedelta64(1, "D"))
    name = getattr(x, "name", None)
    if name is None and is_factor(column) and column.ordered:  # the bands of cut(), for a trend
        return pd.Series(np.where(column.codes < 0, np.nan, column.codes + 1.0))
    try:
        return pd.Series(numbers(column, name or "The expression"))
    except SurvformError as error:
        if name is None or x.dtype != "category":
            raise
        scores = f"data[{name!r}].cat.codes.replace(-1, float('nan')) + 1"
        raise SurvformError(f"{error} If it is a Categorical, R's scores are {scores}.") from None


def seq(start: float, end: float, by: float = 1) -> FloatArray:
    """R's seq(), which includes its end."""
    count = np.floor((end - start) / by + 1e-10)
    if not 0 <= count <= 100_000:
        raise SurvformError(f"seq({start}, {end}, {by}) is empty or too long.")
    return start + by * np.arange(int(count) + 1, dtype=float)


def combine(*values: Any) -> list[Any]:
    """R's c()."""
    if any(isinstance(value, pd.Series) for value in values):
        raise SurvformError("c() joins constants. For a factor write C(), with a capital.")
    return [item for v in values for item in (v if pd.api.types.is_list_like(v) else [v])]


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    """A summary of the values that are not missing, so that R's na.rm= has nothing left to do."""

    def of_known(x: Any, *args: Any, na_rm: bool = True, **options: Any) -> Any:
        return function(x.dropna() if isinstance(x, pd.Series) else x, *args, **options)

    return of_known


def quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *args: Any, **options: Any) -> Any:
    """R's quantile(), with numpy's options."""
    return np.quantile(x, options.pop("q", probs), *args, **options)


def log(x: Any, base: float | None = None) -> Any:
    """The logarithm, natural unless a base is given."""
    return np.log(numeric(x)) if base is None else np.log(numeric(x)) / np.log(base)


UFUNCS = ("exp", "sqrt", "log2", "log10", "log1p", "expm1", "abs", "floor", "sign", "sin", "cos")
PATSY = ("bs", "cr", "cc", "te", "center", "standardize", "I", "ContrastMatrix")
LOGICALS = {"T": True, "F": False}
VECTORS = ("quantile", "c", "seq")  # R's functions whose results are there to be indexed
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")

# These come before the caller's names, so that a variable named C or log breaks nothing.
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in UFUNCS},
    **{name: getattr(patsy.builtins, name) for name in (*PATSY, *CONTRASTS)},
    **{f.__name__: f for f in (C, factor, relevel, ifelse, as_numeric, seq, log, pmin, pmax)},
    "cut": Cut,
    "ns": NaturalSpline,
    "rcs": RestrictedSpline,
    "pspline": PenalizedSpline,
    "ridge": Ridge,
    "poly": Polynomial,
    "scale": Scale,
    "c": combine,
    "ceiling": np.ceil,
    "is_na": pd.isna,
    "as_integer": lambda x: np.trunc(as_numeric(x)),
}
# These come after the caller's names.
FALLBACKS: dict[str, Any] = {
    "np": np,
    "pd": pd,
    **dict.fromkeys(("NA", "NaN", "nan"), np.nan),
    **dict.fromkeys(("Inf", "inf"), np.inf),
    "pi": np.pi,
    **LOGICALS,
    "round": np.round,
    **{f.__name__: _summary(f) for f in (np.mean, np.median, quantile, min, max, sum)},
    "sd": _summary(lambda x: np.std(x, ddof=1)),
    **{name: getattr(builtins, name) for name in ("int", "float", "str", "bool", "len")},
    **{name: getattr(builtins, name) for name in ("range", "list", "tuple", "dict", "sorted")},
}
