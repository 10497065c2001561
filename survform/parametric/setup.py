"""From the user's options and a sample to a family, and to columns that can be estimated."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, check_option, check_size, listed, warn
from survform.core.linalg import independent_columns
from survform.formula.dask.scan import MAX_TIMES
from survform.formula.evaluation.coding import MAX_LEVELS
from survform.formula.evaluation.design import MAIN, Accepts, Design
from survform.formula.evaluation.response import Counts, Intervals
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.sample.matrices import without_columns
from survform.formula.sample.sample import Sample
from survform.parametric.distributions import families, whole_line
from survform.parametric.distributions.base import Distribution, FixedScale
from survform.parametric.distributions.spline import Spline, centile_knots, checked_knots
from survform.parametric.followup import FollowUp
from survform.parametric.layout import ANCILLARY, CURE, Layout
from survform.parametric.likelihood import Moments

# By name, the family in each metric that it has; the first is the default.
FAMILIES: dict[str, dict[str, Distribution | None]] = {
    "exponential": {"aft": families.Exponential("aft"), "ph": families.Exponential("ph")},
    "weibull": {"aft": families.Weibull(), "ph": families.ProportionalWeibull()},
    "lognormal": {"aft": families.Lognormal()},
    "loglogistic": {"aft": families.Loglogistic()},
    "gamma": {"aft": families.Gamma()},
    "gengamma": {"aft": families.GeneralizedGamma()},
    "gompertz": {"ph": families.Gompertz()},
    "spline": {"ph": None},  # its knots come from the data
    "gaussian": {"aft": whole_line.Gaussian()},
    "logistic": {"aft": whole_line.Logistic()},
    "extreme": {"aft": whole_line.ExtremeValue()},
    "t": {"aft": whole_line.StudentT(4)},
}
DEFAULT_DF = 3


def accepting(accepts: Accepts, dist: Any) -> Accepts:
    """What the formula may hold: for a distribution on the whole line, times of either sign."""
    family = FAMILIES.get(dist, {}).get("aft") if isinstance(dist, str) else dist
    return replace(accepts, lowest=getattr(family, "origin", 0.0))


def with_scale(family: Distribution, scale: Any) -> Distribution:
    """The family with its scale fixed. As in R, 0 leaves it to be estimated."""
    if scale is None or not _positive("scale", scale, zero=True):
        return family
    if family.parameters != ("log(scale)",):
        raise SurvformError(
            f"scale= does not apply to the {family.name} model with metric={family.metric!r}. It is "
            'for dist="weibull" (with metric="aft"), "lognormal", "loglogistic", "gaussian", '
            '"logistic", "extreme" and "t".'
        )
    return FixedScale(family, float(scale))


def _positive(name: str, value: Any, above: float = 0, zero: bool = False) -> float:
    number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not number or not (above < value < np.inf or (zero and value == 0)):
        raise SurvformError(f"{name}={value!r} must be a number above {above}.")
    return float(value)


def chosen_family(dist: Any, metric: Any, df: Any, knots: Any, sample: Sample) -> Distribution:
    """The family that the options name."""
    check_option("metric", metric, (None, "aft", "ph"))
    if isinstance(dist, type) and issubclass(dist, Distribution):
        dist = dist()
    if isinstance(dist, Distribution):
        check_option(f"{type(dist).__name__}.metric", dist.metric, ("aft", "ph"))
        if isinstance(dist.parameters, str):
            raise SurvformError(f"{type(dist).__name__}.parameters must be a tuple of names.")
        name, forms = dist.name, {str(dist.metric): dist}
    else:
        check_option("dist", dist, FAMILIES)
        name, forms = dist, FAMILIES[dist]  # type: ignore[assignment]
    if metric is not None and metric not in forms:
        raise SurvformError(
            f"metric={metric!r} does not apply to dist={name!r}, which has only "
            f"metric={next(iter(forms))!r}. The exponential and the Weibull model have both."
        )
    family = forms[metric or next(iter(forms))]
    if family is None:
        return _spline(df, knots, sample)
    if dist == "t" and df is not None:
        family, df = whole_line.StudentT(_positive("df", df, above=2)), None
    if df is not None or knots is not None:
        option, other = ("knots", "") if df is None else ("df", ' and "t"')
        raise SurvformError(
            f'{option}= applies only to dist="spline"{other}, not to dist={name!r}.'
        )
    return family


def _spline(df: Any, knots: Any, sample: Sample) -> Spline:
    if knots is not None and df is not None:
        raise SurvformError("Give the spline df= or knots=, not both: the knots settle its df.")
    if knots is not None:
        return Spline(checked_knots(knots))
    # Frequencies count as repeated rows; the scale of other weights must not move the knots.
    times, counts = sample.sum(_event_table, not sample.fractional_weights, combine=_pooled_tables)
    return Spline(centile_knots(times, counts, DEFAULT_DF if df is None else df))


def _event_table(sample: Sample, weighted: bool) -> tuple[FloatArray, FloatArray]:
    return FollowUp.of(sample if weighted else replace(sample, weights=None)).event_table()


def _pooled_tables(parts: Sequence[tuple[FloatArray, FloatArray]]) -> tuple[FloatArray, FloatArray]:
    times, cell = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    if len(times) > MAX_TIMES:
        raise SurvformError(
            f"Placing a spline's knots among more than {MAX_TIMES:,} distinct event times needs "
            "them all in one place. Give knots=."
        )
    return times, np.bincount(cell, np.concatenate([part[1] for part in parts])).astype(float)


def check_terms(design: Design, family: Distribution) -> None:
    """Refuse the terms and options that this family cannot honour."""
    varying = ["strata()"] * (design.strata is not None) + ["ancillary="] * (
        ANCILLARY in design.sides
    )
    if varying and isinstance(family, FixedScale):
        raise SurvformError(f"{varying[0]} acts on the scale, which scale= fixes. Leave one out.")
    if family.origin < 0 and (CURE in design.sides or design.timed):
        raise SurvformError(
            f"{'after() or tcut()' if design.timed else 'cure='} needs follow-up from time 0, and "
            f'the {family.name} distribution lies on the whole line. Use dist="lognormal".'
        )
    if varying and not family.parameters:
        raise SurvformError(
            f"{varying[0]} acts on the shape, and the {family.name} distribution has none. Use "
            'dist="weibull", or an ordinary term for a rate in each group.'
        )
    if CURE in design.sides and design.timed:
        raise SurvformError(
            "cure= cannot be combined with after() or tcut(): who is cured is settled at time 0, "
            "by covariates that do not change."
        )
    for side, coding in design.codings.items():
        if not coding.columns and (side != MAIN or not family.parameters):
            where = "The formula" if side == MAIN else f"{side}="
            raise SurvformError(f'{where} has no terms and no intercept. Write "1" for a constant.')
    if (
        design.strata is not None
        and ANCILLARY in design.sides
        and not design.sides[ANCILLARY].intercept
    ):
        raise SurvformError(
            "With strata(), ancillary= must keep its intercept, which they replace."
        )


def check_strata(sample: Sample) -> None:
    """Each stratum has a parameter of its own, so an identifier cannot be one."""
    size = 0 if sample.design.strata is None else len(sample.design.strata)
    advice = "Use fewer strata; for matched sets or subjects, coxph() with the same formula."
    if size > max(MAX_LEVELS, sample.n_events / 2):
        raise SurvformError(
            f"strata() gives each of {size:,} strata a shape of its own, and there are only "
            f"{sample.n_events:,.0f} events. {advice}"
        )
    check_size(12.0 * size**2, f"A shape for each of {size:,} strata", advice)


def warn_of_unit(design: Design, family: Distribution) -> None:
    """A shape that varies alone makes the cumulative hazards cross at time 1, in whatever unit."""
    shaping = [*design.role("strata"), *getattr(design.sides.get(ANCILLARY), "factors", ())]
    main = {name for f in design.side.factors if f.function != "strata" for name in f.uses.names}
    alone = {name for e in shaping for name in e.uses.names if name in design.columns} - main
    if alone and family._unit_bound:
        warn(
            f"The shape depends on {listed(sorted(alone), quote=False)}, but the level of the "
            "hazard does not, so this fit changes with the unit of time. Add an ordinary term too."
        )


def check_times(sample: Sample, family: Distribution) -> None:
    """Name the rows whose times the family cannot take."""
    response, label = sample.response, sample.design.response.label
    if isinstance(response, Counts) or family.origin < 0:
        return
    if isinstance(response, Intervals):
        entry, last = response.entry, response.right
    else:
        entry, last = sample.times.entry, sample.times.exit
    if entry is not None:
        remedy = "A parametric model starts at time 0: choose an earlier origin."
        refuse_rows(
            (entry < 0) & (entry > -np.inf), sample.labels, f"{label} starts before 0", remedy
        )
    if not family._allows_zero:
        remedy = (
            f"The {family.name} model takes its logarithm. Give those rows a small positive time, "
            "such as half a unit, or leave them out with subset=."
        )
        refuse_rows(last == 0, sample.labels, f"The time of {label} is 0", remedy)


def estimable(design: Design, layout: Layout, moments: Moments) -> Design:
    """The design without the columns that repeat earlier ones, or the strata."""
    for side, gram in dict(zip(layout.sides, moments.grams, strict=True)).items():
        if not np.isfinite(gram).all():
            raise SurvformError("The design matrix is too large to square. Rescale its columns.")
        keep, why = independent_columns(gram), "they are constant or collinear with earlier columns"
        if side == ANCILLARY and design.strata is not None:
            if not keep[: len(design.strata)].all():
                raise SurvformError("A stratum has no follow-up, so its shape cannot be estimated.")
            keep, why = keep[len(design.strata) - 1 :], f"{why} or the strata"
        if not keep.all():
            design = without_columns(design, keep, why, side)
    return design
