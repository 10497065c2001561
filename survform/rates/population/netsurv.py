"""`netsurv`: the survival that a cohort would have if only its excess mortality acted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray
from survform.core.display import ChiSquareTest, critical_value
from survform.core.errors import SurvformError, check_option, listed, strict_keywords
from survform.core.saving import saved
from survform.curves.confidence_intervals import probability_limits
from survform.curves.counts import Counts
from survform.curves.groups import by_level, group_labels
from survform.curves.reading import (
    SPECIALS,
    curve_groups,
    described,
    reaching,
    rows_of,
    warn_of_empty_risk_sets,
)
from survform.curves.results import Curves
from survform.curves.steps import ROUNDING, as_times
from survform.formula.arguments import Data, PerRow, RowWeights, row_options
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.groups import Groups, with_levels
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.plausibility import doubt_weights
from survform.formula.sample.sample import group_name
from survform.inference.summary import pooled_causes
from survform.inference.variance import is_robust, robust_note
from survform.mortality.expected_hazard import mapped_columns, report_overrun
from survform.mortality.rate_table import RateTable
from survform.rates.population.crude import CAUSES, crude_probabilities
from survform.rates.population.net_test import net_logrank
from survform.rates.population.pohar_perme import Patients, PoharPerme, Rising
from survform.rates.population.standards import standard_weights

NETSURV = Accepts("netsurv", specials=SPECIALS, joins=True, final_events=True)
HOPELESS = 25  # a cumulative population hazard that no living person has passed


@saved
class NetSurvival(Curves):
    """`Curves` of net survival, which may rise and pass 1; `netsurv` makes them.

    They hold the patients' rows, from which they are exact at any time.

    Examples
    --------
    >>> import survform as sf
    >>> rates = sf.RateTable({"age": [0], "rate": [0.1]}, clocks=["age"])
    >>> cohort = {"years": [1, 3], "dead": [1, 0]}
    >>> net = sf.netsurv("Surv(years, dead) ~ 1", cohort, rates, {"age": 60})
    >>> net.summary_frame(times=2)["survival"].round(3).tolist()
    [0.611]
    """

    def __init__(
        self,
        estimator: PoharPerme,
        groups: pd.DataFrame,
        name: str,
        notes: list[str],
        **options: Any,
    ) -> None:
        patients, self._estimator = estimator.patients, estimator
        sample, cohort = patients.sample, patients.cohort
        curves = Groups(estimator.curve[cohort.group], groups)
        rows = rows_of(sample, curves)
        counts = Counts.of(rows)[0]
        warn_of_empty_risk_sets(counts, groups)
        table = counts.table()
        if sample.sampling:  # a plot counts people, and not their sampling weights
            table["people"] = Counts.of(replace(rows, weights=None))[0].at_risk
        values, self._exact = estimator.table(counts.group, counts.time)
        end = _known_until(estimator)
        known = (counts.time <= end[counts.group]) | (values["survival"] == 0)
        errors = (
            robust_note(sample, curves) if patients.robust else "Pohar Perme's standard errors."
        )
        if self._exact is not None:
            errors += (
                " They are exact in summary_frame(), and interpolated for quantiles and plots."
            )
        super().__init__(
            table | {key: np.where(known, v, np.nan) for key, v in values.items()},
            groups,
            errors=estimator,
            start=patients.start,
            bounded=False,
            label=name,
            **described(sample, f"{name} (Pohar Perme)", [errors, *notes]),
            **options,
        )
        self._shape = Rising(self._steps, patients.start, end, estimator)

    def summary_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate net survival, with standard errors, confidence intervals and numbers at risk.

        Parameters
        ----------
        times : float or list, optional
            When to read the curves. The default is each time of a death or a censoring, or for a
            large cohort with a robust variance, evenly spaced times.

        Returns
        -------
        DataFrame
            The columns of `Curves.summary_frame`.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> rates = sf.RateTable({"age": [0, 60], "rate": [0.005, 0.04]}, clocks=["age"])
        >>> formula = "Surv(days / 365.25, dc != 2) ~ sex"
        >>> net = sf.netsurv(formula, melanoma, rates=rates, rmap={"age": "age"})
        >>> net.summary_frame(5)[["sex", "survival", "se"]].round(2)
           sex  survival    se
        0    1      0.86  0.04
        1    2      0.71  0.06
        """
        return super().summary_frame(self._exact if times is None else times)

    def test(self) -> ChiSquareTest:
        """Test that the groups have the same net survival, by a log-rank-type test within `strata()`.

        Returns
        -------
        ChiSquareTest

        References
        ----------
        Graffeo, N., Castell, F., Belot, A. and Giorgi, R. (2016). A log-rank-type test to compare
        net survival distributions. Biometrics 72, 760-769.

        Examples
        --------
        >>> import survform as sf
        >>> rates = sf.RateTable({"age": [0, 60, 75], "rate": [0.004, 0.02, 0.08]}, clocks=["age"])
        >>> melanoma = sf.datasets.load("melanoma")
        >>> sf.netsurv("Surv(days / 365.25, dc != 2) ~ sex", melanoma, rates, {"age": "age"}).test().df
        1
        """
        patients = self._unstandardized("test(), with the age groups in strata(),")
        sample, group = patients.sample, patients.cohort.group
        arm, stratum = np.zeros((2, len(self.groups)), dtype=np.intp)
        arm[group] = sample.groups().codes
        stratum[group] = 0 if sample.strata is None else sample.strata.codes
        if not arm.any():
            raise SurvformError("test() compares groups, but there is only one. Add a term.")
        if not sample.n_events:
            raise SurvformError("test() needs deaths, but there are none.")
        name = "Log-rank-type test of net survival"
        return ChiSquareTest(*net_logrank(patients, arm, stratum), name, sample.df_design)

    def crude(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Estimate the crude probabilities of death, from the disease and from other causes.

        Unlike net survival, they are for the real world, in which both causes act.

        Parameters
        ----------
        times : float or list, optional
            By default 20 even steps to the last follow-up.

        Returns
        -------
        DataFrame
            The grouping columns and `cause, time, incidence, se, lower, upper`, as from `cuminc`.
            The causes are "disease" and "other", which add up to 1 less the Kaplan-Meier estimate.

        References
        ----------
        Cronin, K. A. and Feuer, E. J. (2000). Cumulative cause-specific mortality for cancer
        patients in the presence of other causes. Statistics in Medicine 19, 1729-1740.

        Examples
        --------
        >>> import survform as sf
        >>> rates = sf.RateTable({"age": [0], "rate": [0.1]}, clocks=["age"])
        >>> cohort = {"years": [1, 3], "dead": [1, 0]}
        >>> net = sf.netsurv("Surv(years, dead) ~ 1", cohort, rates, {"age": 60})
        >>> net.crude(2)[["cause", "incidence"]]
             cause  incidence
        0  disease       0.35
        1    other       0.15
        """
        patients, shape = self._unstandardized("crude()"), self._shape
        if times is None:
            times = np.linspace(shape.start, shape.end.max(), 21)[1:]
        times = as_times(times)
        found = crude_probabilities(patients, times + ROUNDING * np.abs(times))
        group, cause, at = np.indices(found[0].shape).reshape(3, -1)
        estimate, se = (np.where(shape.known(group, times[at]), v.ravel(), np.nan) for v in found)
        margin = critical_value(self.alpha, self._df_design) * se
        # Fewer deaths than expected make that of the disease negative, which has no log.
        limits = probability_limits(estimate, margin, self.conf_type)
        lower, upper = np.where(estimate > 0, limits, [estimate - margin, estimate + margin])
        columns = {"cause": np.take(CAUSES, cause), "time": times[at], "incidence": estimate}
        return with_levels(self.groups, group, columns | {"se": se, "lower": lower, "upper": upper})

    def standardize(
        self, weights: str | Sequence[float] | Mapping[Any, float], over: str | None = None
    ) -> "NetSurvival":
        """Standardize net survival for age: take the weighted mean of the curves over one term.

        Parameters
        ----------
        weights : str, list or dict
            The standard's size or share at each level, in their order or by level. Or one of the
            International Cancer Survival Standards: "icss1" (most cancers), "icss2" (those that
            vary little with age) or "icss3" (those of the young), for ages 15-44, 45-54, 55-64,
            65-74 and 75 or more; or "icss1-prostate", for 15-54, 55-64, 65-74, 75-84 and 85 or more.
        over : str, optional
            A column of `groups`. It may be left out if there is only one.

        Returns
        -------
        NetSurvival
            A curve for each combination of the other terms, until one of its parts ends.

        References
        ----------
        Corazziari, I., Quinn, M. and Capocaccia, R. (2004). Standard cancer patient population for
        age standardising survival ratios. European Journal of Cancer 40, 2307-2316.

        Examples
        --------
        >>> import survform as sf
        >>> rates = sf.RateTable({"age": [0], "rate": [0.1]}, clocks=["age"])
        >>> cohort = {"years": [1, 3, 3], "dead": [1, 0, 0], "age": [80, 80, 50]}
        >>> net = sf.netsurv("Surv(years, dead) ~ age", cohort, rates, {"age": "age"})
        >>> net.standardize({50: 0.2, 80: 0.8}).summary_frame(2)["survival"].round(3).tolist()
        [0.733]
        """
        patients, groups = self._unstandardized("standardize()"), self.groups
        if groups.columns.empty:
            raise SurvformError(
                "standardize() averages over a term. Add the age group to the formula."
            )
        over = groups.columns[0] if over is None and groups.shape[1] == 1 else over
        check_option("over", over, list(groups))
        if any(f.uses.timed and group_name(f) == over for f in patients.sample.design.side.factors):
            raise SurvformError(
                f"{over} changes during follow-up, but a standard weights groups that are fixed at "
                "diagnosis. Make a column of them with pd.cut()."
            )
        own = Groups.of({str(over): _in_order(groups[over])}, len(groups))
        others = Groups.of({k: _in_order(groups[k]) for k in groups if k != over}, len(groups))
        if isinstance(weights, str):
            level, age = own.codes[patients.cohort.group], patients.cohort.lives.ages
            standard = standard_weights(weights, str(over), level, age)
        else:
            standard = by_level(weights, own.levels, "weights", whole=True)
        if standard.min() < 0 or not standard.any():
            raise SurvformError(
                f"weights must not be negative nor all 0, but are {weights!r:.200}."
            )
        share = standard[own.codes] / standard.sum()
        if (short := np.bincount(others.codes, share) < 1 - 1e-9).any():
            raise SurvformError(
                f"{listed(group_labels(others.levels[short]), quote=False)} has nobody at some level "
                f"of {over}, so it cannot be standardized. Merge levels, or give that one the weight 0."
            )
        estimator = replace(self._estimator, curve=others.codes, share=share)
        shares = ", ".join(f"{each:.3g}" for each in standard / standard.sum())
        notes = [f"Standardized over {over}, with the weights {shares}.", *self._notes[1:]]
        levels = others.levels.astype(groups.dtypes.drop(over).to_dict())
        options = {"conf_type": self.conf_type, "alpha": self.alpha}
        return NetSurvival(estimator, levels, "Standardized net survival", notes, **options)

    def _unstandardized(self, caller: str) -> Patients:
        if self.groups.shape[1] < len(self._estimator.patients.sample.grouping(strata=True)):
            raise SurvformError(
                f"These curves are standardized. Call {caller} on those of netsurv()."
            )
        return self._estimator.patients


def _in_order(column: pd.Series) -> pd.Categorical:
    """The column of some groups, as a factor that keeps their order."""
    if column.dtype == "category":
        return pd.Categorical(column, pd.Index(column.unique()).astype(column.cat.categories.dtype))
    return pd.Categorical(column, column.unique())


def _known_until(estimator: PoharPerme) -> FloatArray:
    """Each curve's last follow-up, or the first of a part of it in which someone is still alive."""
    cohort, event = estimator.patients.cohort, estimator.patients.sample.times.event
    last = pd.Series(cohort.exit).groupby(cohort.group).max().to_numpy()
    alive = np.bincount(cohort.group, (cohort.exit == last[cohort.group]) & ~event) > 0
    latest = pd.Series(last).groupby(estimator.curve).transform("max")
    ends = latest.where(~alive | (estimator.share == 0), last)
    return ends.groupby(estimator.curve).min().to_numpy()


@strict_keywords
def netsurv(
    formula: str,
    data: Data,
    rates: RateTable,
    rmap: Mapping[str, Any],
    *,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    start_time: float | None = None,
    conf_type: Literal["log", "plain"] = "log",
    alpha: float = 0.05,
    robust: bool | None = None,
    timefix: bool = True,
) -> NetSurvival:
    """Pohar Perme's estimate of net survival: that which the excess hazard alone would give.

    Parameters
    ----------
    formula : str
        As in `survfit`, with death from any cause as the event and diagnosis as time 0. If the
        response has plain numbers they must be years. Late entry gives a period analysis.
    data : DataFrame
    rates, rmap
        As in `smr`. The table must cover each patient from time 0, even before a late entry.
    weights, id, survey, subset, missing, start_time, alpha, robust, timefix
        As in `survfit`.
    conf_type : {"log", "plain"}
        The scale on which confidence intervals are symmetric.

    Returns
    -------
    NetSurvival
        `Curves`, with `test`, `crude` and `standardize`.

    References
    ----------
    Pohar Perme, M., Stare, J. and Esteve, J. (2012). On estimation in relative survival.
    Biometrics 68, 113-120.

    Examples
    --------
    >>> import survform as sf
    >>> nickel = sf.datasets.load("nickel")
    >>> rates = sf.RateTable(sf.datasets.load("nickel_rates"), rate="other", per=1e6)
    >>> rmap = {"age": "agein", "year": "dob + agein"}
    >>> net = sf.netsurv("Surv(ageout - agein, icd > 0) ~ 1", nickel, rates, rmap)
    >>> net.summary_frame(times=20)[["survival", "lower", "upper"]].round(2)
       survival  lower  upper
    0      0.79   0.73   0.85
    """
    check_option("conf_type", conf_type, ("log", "plain"))
    options = row_options(locals())
    sample = prepare(formula, data, NETSURV, columns=mapped_columns(rates, rmap, data), **options)
    doubt_weights(sample, robust)
    robust = is_robust(sample, robust)
    sample, start, notes = reaching(sample, start_time)
    patients = Patients(sample, rates, start, robust)
    cohort, rows = patients.cohort, np.arange(len(sample))
    refuse_rows(
        cohort.at_exit > HOPELESS,
        sample.labels,
        "The population's chance of living as long as the patient is below 1e-10",
        "Check that times are in years, and that the rate table's per= is right.",
    )
    notes += report_overrun(rates, cohort.lives.overrun(rows, cohort.entry, cohort.exit))
    estimator = PoharPerme(patients, np.arange(cohort.size), np.ones(cohort.size))
    levels, notes = curve_groups(sample).levels, notes + pooled_causes(sample)
    return NetSurvival(estimator, levels, "Net survival", notes, conf_type=conf_type, alpha=alpha)
