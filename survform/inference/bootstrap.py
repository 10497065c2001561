"""The bootstrap of whole subjects or clusters."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, expand
from survform.core.display import format_number
from survform.core.errors import (
    SurvformError,
    SurvformWarning,
    check_alpha,
    check_size,
    listed,
    strict_keywords,
    warn,
)
from survform.core.labels import LabelMap, coefficient_label
from survform.core.parallel.progress import progress
from survform.core.saving import envelope, saved
from survform.formula.evaluation.response import Counts
from survform.formula.sample.sample import Sample
from survform.formula.sample.sampling import Strata
from survform.inference.record import Fit
from survform.plots.panels import MOST_PANELS, draw_histogram, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@saved
class Bootstrap(NamedTuple):
    """The replicates of a statistic, from a fit's `bootstrap`.

    Attributes
    ----------
    mean, std : Series
        The mean of each quantity's replicates, and their standard deviation.
    results : DataFrame
        A row for each replicate, which is NaN where the fit failed.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ age", sf.datasets.load("melanoma")).fit()
    >>> list(fit.bootstrap(20, seed=1).summary_frame())
    ['mean', 'se', 'lower', 'upper']
    """

    mean: pd.Series
    std: pd.Series
    results: pd.DataFrame

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the bootstrap standard errors and percentile confidence intervals.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `mean, se, lower, upper`, with a row for each quantity.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.bootstrap(20, seed=1).summary_frame().shape
        (2, 4)
        """
        check_alpha(alpha)
        lower, upper = (self.results.quantile(q) for q in (alpha / 2, 1 - alpha / 2))
        return pd.DataFrame({"mean": self.mean, "se": self.std, "lower": lower, "upper": upper})

    @strict_keywords
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        term: Hashable | Sequence[Hashable] | None = None,
        alpha: float = 0.05,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw a histogram of each quantity's replicates, with its percentile confidence interval.

        Parameters
        ----------
        ax : Axes, optional
            It takes one panel, so with several quantities choose one with `term`.
        term : label or list, optional
            The columns of `results` to draw. By default all that vary are drawn, if there are no
            more than twelve.
        alpha : float
            The confidence intervals have the level 1 - alpha.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes
            The first panel; its `figure` holds them all.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ age", sf.datasets.load("melanoma")).fit()
        >>> fit.bootstrap(20, seed=1).plot().get_ylabel()
        'Replicates'
        """
        every = list(self.results)
        varying = [name for name, spread in self.std.items() if spread > 0] or every
        chosen = varying if term is None else term if isinstance(term, list) else [term]
        for name in chosen or [term]:
            if name not in every:
                raise SurvformError(f"term={name!r} is not one of {listed(every)}.")
        if len(chosen) > (room := MOST_PANELS if ax is None else 1):
            raise SurvformError(
                f"There are {len(chosen)} quantities to draw, and room for {room}. "
                f"Choose among the columns of .results, as in term={chosen[0]!r}."
            )
        table, made = self.summary_frame(alpha), panels(len(chosen), ax)
        for panel, name in zip(made, chosen, strict=True):
            interval = table.iloc[k := every.index(name)][["lower", "upper"]]
            draw_histogram(panel, self.results.iloc[:, k].to_numpy(), interval.to_numpy())
            parts = name if isinstance(name, tuple) else [name]
            title = ", ".join(coefficient_label(str(part), labels) for part in parts)
            result = f"{100 * (1 - alpha):g}% CI {' to '.join(map(format_number, interval))}"
            label(panel, title, result, "Bootstrap estimate", "Replicates")
        return made[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return envelope(self)

    def __repr__(self) -> str:
        return f"Bootstrap with {len(self.results)} replicates\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        return self.summary_frame().to_html(border=0)


def draw_units(sample: Sample, units: IntArray, drawn: IntArray) -> Sample:
    """The rows of the drawn units; a unit that is drawn twice counts as two."""
    order, sizes = np.argsort(units, kind="stable"), np.bincount(units)
    draw, within = expand(sizes[drawn])
    return replace(sample.take(order[(np.cumsum(sizes) - sizes)[drawn][draw] + within]), draws=draw)


def resample(sample: Sample, rng: np.random.Generator, weights_are_counts: bool) -> Sample:
    """One bootstrap sample of clusters, frailty groups or subjects."""
    units = sample.cluster
    if units is None and sample.frailty is not None:
        units = sample.frailty.codes
    if units is None and sample.weights is not None and weights_are_counts:
        # A row stands for so many people, and it is people who are drawn.
        counts = sample.weights[sample.first_rows]
        if np.array_equal(counts[sample.subject], sample.weights):
            weights = rng.multinomial(round(counts.sum()), counts / counts.sum())[sample.subject]
            return replace(sample, weights=weights.astype(float)).take(weights > 0)
    units = sample.subject if units is None else units
    size = int(units.max()) + 1
    return draw_units(sample, units, rng.integers(size, size=size))


def reweighted(sample: Sample, rng: np.random.Generator) -> Sample:
    """One bootstrap sample of a survey, as other weights. All its units are drawn, in use or not."""
    sampling = sample.sampling
    if sampling is None or not sample.surveyed or sampling.slopes is not None:
        raise SurvformError(
            "bootstrap() would not repeat the estimation of weights=. Use the fit's own standard "
            "errors, or draw the subjects yourself and estimate the weights in each sample."
        )
    if sampling.strata is None:
        raise SurvformError(
            "bootstrap() needs the strata and primary units of survey=, which replicate weights do "
            "not show. The fit's own standard errors use the replicates."
        )
    _, first, units = np.unique(sampling.units, return_index=True, return_inverse=True)
    design = sampling.strata._replace(strata=sampling.strata.strata[first])
    weights = sample.row_weights * _rescaled(design, rng)[units[sample.rows]]
    return replace(sample, weights=weights).take(weights > 0)


def _rescaled(design: Strata, rng: np.random.Generator) -> FloatArray:
    """Rao and Wu's multiplier of each primary unit: n - 1 are drawn from the n of each stratum.

    Their counts have the covariance (1 - 1/n) (I - J/n), which is scaled to the design's `factor`.
    """
    strata, sizes = design.strata, np.bincount(design.strata, minlength=len(design.factor))
    kept = design.factor * (sizes - 1) / np.maximum(sizes, 1)  # 1 less the sampling fraction
    if (kept > 1 + 1e-9).any() or (
        (sizes == 1) & np.isinf(design.drawn) & (design.factor > 0)
    ).any():
        raise SurvformError(
            'bootstrap() cannot draw from a stratum of survey= with one primary unit, as lonely="adjust" '
            'and "average" would need. Merge such strata.'
        )
    stratum = np.repeat(np.arange(len(sizes)), np.maximum(sizes - 1, 0))
    drawn = (np.cumsum(sizes) - sizes)[stratum] + rng.integers(sizes[stratum])
    counts = np.bincount(np.argsort(strata, kind="stable")[drawn], minlength=len(strata))
    n, share = sizes[strata], np.sqrt(np.where(kept > 1 - 1e-9, 1, kept))[strata]
    return 1 - share + share * counts * n / np.maximum(n - 1, 1)


def _as_numbers(value: Any) -> pd.Series:
    """A statistic as labelled numbers. Those of a table are its numeric cells, row by row."""
    if isinstance(value, pd.DataFrame):
        table = value.select_dtypes("number")
        labels = [table.index.to_flat_index(), table.columns.to_flat_index()]
        value = pd.Series(table.to_numpy(dtype=float).ravel(), pd.MultiIndex.from_product(labels))
    elif not isinstance(value, pd.Series | dict):
        value = np.ravel(value) if pd.api.types.is_list_like(value) else {"statistic": value}
    numbers = pd.Series(value)
    if numbers.dtype.kind not in "biuf":
        raise SurvformError(
            "statistic= must give numbers: one, or an array, dict, Series or DataFrame of them. "
            "Of a result, take its table, as in lambda fit: fit.dose_response('x', 1, [2]).table."
        )
    return numbers.astype(float)


def bootstrap(fit: Fit, nrep: int, seed: Any, statistic: Any, results: Any) -> Bootstrap:
    """Refit the model to `nrep` samples, and keep a statistic of each fit, as of these `results`."""
    statistic = attrgetter("params") if statistic is None else statistic
    if not callable(statistic):
        raise SurvformError("statistic= must be a function of a fit, such as lambda fit: fit.llf.")
    own = _as_numbers(statistic(results))
    labels, defined = own.index, own.notna().to_numpy()
    if not isinstance(nrep, int | np.integer) or nrep < 2:
        raise SurvformError(f"nrep={nrep!r} must be a whole number, 2 or more.")
    model, rng = fit.model, np.random.default_rng(seed)
    designed = getattr(model.rows, "sampling", None) is not None
    advice = "Give a smaller nrep: 2,000 is enough for percentile confidence intervals."
    check_size(4.0 * nrep * (len(labels) + 1), f"{nrep:,} bootstrap samples", advice)
    replicates = np.full((nrep, len(labels)), np.nan)
    start = pd.Series(fit.params, fit.names) if fit.converged else None
    reason = ""
    for k in progress(range(nrep), "Bootstrap"):
        sample = reweighted(model.sample, rng) if designed else model.resample(rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurvformWarning)
            try:
                again = model.with_sample(sample).fit(start)
                if not again.converged or again.model.names != model.names:
                    continue
                value = statistic(again)
            except SurvformError as error:  # no events, or what this sample cannot estimate
                reason = f" One said: {error}"
                continue
        if not (found := _as_numbers(value)).index.equals(labels):
            raise SurvformError(
                "statistic= must give the same quantities for every sample, but their number or "
                "labels changed. Ask for fixed times or values."
            )
        replicates[k] = found
    if failed := int(np.isnan(replicates[:, defined]).any(axis=1).sum()):
        warn(
            f"{failed} of {nrep} bootstrap samples gave no finite estimate and are left out, so "
            f"the spread of the others understates the uncertainty.{reason}"
        )
    table = pd.DataFrame(replicates, columns=labels)
    return Bootstrap(table.mean(), table.std(), table)


def default_resample(sample: Sample, rng: np.random.Generator, robust: bool) -> Sample:
    """What a model draws unless it says otherwise."""
    if isinstance(sample.response, Counts):
        raise SurvformError("bootstrap() draws subjects, and a Grouped() table has none to draw.")
    return resample(sample, rng, weights_are_counts=not robust and not sample.fractional_weights)
