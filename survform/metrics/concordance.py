"""Harrell's concordance of a linear predictor, with the infinitesimal jackknife's standard error."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, linear_predictor
from survform.core.display import Displayed, Section, critical_value
from survform.core.errors import SurvformError, listed, warn
from survform.core.risksets import RiskSets
from survform.core.saving import saved
from survform.formula.evaluation.design import MAIN
from survform.formula.evaluation.response import Outcome, Times
from survform.formula.prepare import apply_design
from survform.formula.sample.sample import Sample
from survform.formula.sample.subjects import ROWS_AS_SUBJECTS
from survform.inference.record import Fit
from survform.inference.variance import Variance
from survform.metrics.horizon import Horizon
from survform.metrics.pairs import concordance_of, pair_counts


@saved
@dataclass(frozen=True, repr=False)
class Concordance(Displayed):
    """The concordance, or C index, of a fit, from its `concordance()`.

    Among pairs of subjects, it is the share in which the one who has the event first has the higher
    predicted risk.

    Attributes
    ----------
    estimate, se : float
        Pairs of equal risk count a half. With no pairs to compare, both are NaN.
    concordant, discordant, tied : float
        The weighted numbers of pairs; `tied` are those of equal risk.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
    >>> fit.concordance().summary_frame().round(2)
       estimate    se  lower  upper
    0      0.65  0.03   0.58   0.71
    """

    estimate: float
    se: float
    concordant: float
    discordant: float
    tied: float
    _notes: list[str] = field(default_factory=list, compare=False)
    _df_design: int | None = None

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the concordance, with its standard error and confidence interval.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `estimate, se, lower, upper`, in one row.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.concordance().summary_frame().round(2)
           estimate    se  lower  upper
        0      0.65  0.03   0.58   0.71
        """
        lower, upper = np.clip(
            self.estimate + critical_value(alpha, self._df_design) * self.se * np.array([-1, 1]),
            0,
            1,
        )
        return pd.DataFrame(
            {"estimate": [self.estimate], "se": self.se, "lower": lower, "upper": upper}
        )

    def _sections(self) -> list[Section]:
        pairs = (
            f"Pairs: {self.concordant:,.0f} concordant, {self.discordant:,.0f} discordant, "
            f"{self.tied:,.0f} of equal risk."
        )
        return [
            "Concordance with a 95% confidence interval",
            self.summary_frame(),
            pairs,
            *self._notes,
        ]


def from_counts(counts: FloatArray, sample: Sample, robust: bool) -> Concordance:
    """The result, from the `pair_counts` of a sample's rows."""
    pairs, net, tied = counts @ sample.row_weights / 2  # each pair was counted at both its rows
    if pairs <= 0:
        return Concordance(np.nan, np.nan, 0.0, 0.0, 0.0)
    estimate, influence = concordance_of(counts, sample.row_weights)
    variance = Variance.of(sample, counts=not robust).covariance(influence[:, None])
    notes = sample.omitted.notes
    if sample.design.response.kind == "counting" and sample.cluster is None and sample.id is None:
        notes.append(ROWS_AS_SUBJECTS)
    return Concordance(
        estimate=estimate,
        se=float(np.sqrt(max(variance.item(), 0))),
        concordant=float(pairs - tied + net) / 2,
        discordant=float(pairs - tied - net) / 2,
        tied=float(tied),
        _notes=notes,
        _df_design=sample.df_design,
    )


def concordance(fit: Fit, sample: Sample, cause: Any = None) -> Concordance:
    """That of a fit's linear predictor in some rows, within their strata."""
    model: Any = fit.model
    if getattr(model, "options", {}).get("rates") is not None:
        raise SurvformError(
            "With rates= the terms rank an excess hazard or an SMR, and not the risks of death. Give "
            "concordance() a time, as in at=5, to rank by the whole risk by then."
        )
    sides = [f"{k}=" for k, coding in fit.design.codings.items() if k != MAIN and coding.factors]
    if sides:
        warn(
            "concordance() ranks by the formula's terms alone, and leaves out those of "
            f"{listed(sides, quote=False)}. The row harrell of validate(at=) uses them all."
        )
    response, strata = sample.response, None if sample.strata is None else sample.strata.codes
    columns = pd.Index(fit.names).get_indexer(pd.Index(sample.design.coding.names))
    eta = linear_predictor(sample.exog, fit.params[columns], sample.offset)
    if getattr(fit.model, "metric", None) == "aft":  # it predicts the time, and not the risk
        eta = -eta
    if model.accepts.name == "pseudoreg":  # its strata are only those of censoring
        of_survival = model.kind != "incidence" and model.cause is None and model.link != "cloglog"
        outcome = Horizon.of(sample, model.at[-1], model.cause)
        counts = outcome.pair_counts(-eta if of_survival else eta, uno=False)
        return from_counts(counts, sample, not model.of_counts)
    if cause is not None:
        if strata is not None or sample.times.start.any():
            raise SurvformError(
                "concordance() of new data with competing risks takes neither strata, nor late "
                "entry, nor terms that change with time. validate() takes strata."
            )
        last = sample.times.exit[sample.times.event].max()
        counts = Horizon.of(sample, last, cause).pair_counts(eta, uno=False)
        return from_counts(counts, sample, fit.model.robust)
    if isinstance(response, Times):
        sets = sample.risk_sets()
    elif isinstance(response, Outcome) and fit.model.accepts.name == "clogit":
        sets = RiskSets.of(None, np.ones(len(sample)), response.values > 0, strata)
    else:
        raise SurvformError(
            f"concordance() needs each subject's time of event or censoring, and "
            f"{sample.design.response.label} does not give them."
        )
    return from_counts(pair_counts(sets, eta, sample.weights, strata), sample, fit.model.robust)


def new_sample(fit: Fit, newdata: Any) -> Sample:
    """Other subjects, with their outcomes."""
    design = fit.design
    if any(design.continuous):
        raise SurvformError("concordance() of new data is not available with tt() or since().")
    terms = [
        *design.coding.factors,
        *(e for r in ("offset", "strata", "cluster") for e in design.role(r)),
    ]
    # Pairs are formed within the new data's own strata, which the fit need not have seen.
    sample = apply_design(replace(design, strata=None), newdata, response=True, only=terms)
    if not sample.n_events:
        raise SurvformError(
            "concordance() needs events, and the new data's complete rows have none."
        )
    return sample
