"""`validate` and `concordance`, for every fit that predicts."""

import ast
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import (
    SurvformError,
    called_function,
    check_seed,
    collected_warnings,
    listed,
    warn,
)
from survform.effects.results import EffectResults
from survform.formula.arguments import Columns, Data, Level, Missing, PerRow, RowWeights, Seed
from survform.formula.call import variables_of
from survform.formula.evaluation.scope import pinned
from survform.formula.input.weights import Survey
from survform.formula.prepare import read_sample
from survform.formula.sample.sample import Sample
from survform.inference.variance import is_robust
from survform.metrics.concordance import Concordance, concordance, from_counts, new_sample
from survform.metrics.horizon import Horizon
from survform.metrics.lives import rmap_columns
from survform.metrics.measures import Scored
from survform.metrics.optimism import optimism
from survform.metrics.validate import VALIDATE, checked_horizon, validation
from survform.metrics.validation import Validation

NREP = 200
UNSEEN = 0.02  # the share of the predicted risk that may fall before anyone is observed


class ValidatingResults(EffectResults):
    """A fit that predicts a risk, and so can be held against outcomes."""

    # Why the fit's own rows do not stand for its cohort, if they do not.
    _not_a_cohort: ClassVar[str] = ""

    def _own_sample(self) -> Sample:
        if self._not_a_cohort:
            raise SurvformError(
                f"{called_function()} needs newdata=, a whole cohort: {self._not_a_cohort}."
            )
        self.model.sample.in_memory(called_function())
        return self.model.sample

    def _own_concordance(self, sample: Sample) -> Concordance:
        """A model whose risk sets are not the plain ones replaces this."""
        return concordance(self.record, sample)

    def _checked_cause(self, at: float, cause: Any) -> Any:
        """The cause whose risk by `at` is predicted; None for any event."""
        own = getattr(self.model, "cause", None)
        if cause is not None and cause != own:
            raise SurvformError(
                f"cause={cause!r} chooses among the causes of a statecox() fit. This one predicts "
                "the outcome that it was fitted to: leave cause= out."
            )
        return own

    def _risk_by(self, data: Any, at: float, cause: Any) -> FloatArray:
        """Each row's predicted risk, or NaN. A new subject's unknown frailty is averaged over."""
        # These models' own results replace this, so only their pooled fits come here.
        name = self.model.accepts.name
        if rmap_columns(self.model) or name in ("aareg", "pseudoreg", "statecox"):
            raise SurvformError(
                f"{called_function()} is not available for pooled fits with rates=, nor those of "
                "aareg, pseudoreg or statecox. Use that of each one in fits."
            )
        which = "marginal" if "marginal" in getattr(self, "_own_quantities", ()) else "survival"
        return 1 - self.predict(data, which, at).to_numpy()

    def concordance(
        self, newdata: Columns | None = None, *, at: float | None = None, cause: Level | None = None
    ) -> Concordance:
        """Harrell's C of the linear predictor, within strata, with its standard error.

        Parameters
        ----------
        newdata : DataFrame, optional
            Other subjects, with their outcomes, on whom to validate the fit; they have no weights.
        at, cause : optional
            Rank by the predicted risk by this time, across strata and up to then, as `validate`
            does. A fit with `rates=` needs `at`.

        Returns
        -------
        Concordance
            With `estimate` and `se`.

        References
        ----------
        Harrell, F. E., Lee, K. L. and Mark, D. B. (1996). Multivariable prognostic models.
        Statistics in Medicine 15, 361-387.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + thick", sf.datasets.load("melanoma")).fit()
        >>> round(fit.concordance().estimate, 1)
        0.7
        """
        if at is not None:
            return _concordance_by(self, newdata, checked_horizon(at, 0.05), cause)
        if cause is not None:
            raise SurvformError("cause= needs at=, the time by which its risk is predicted.")
        if newdata is None:
            return self._own_concordance(self._own_sample())
        sample = new_sample(self.record, newdata)
        return concordance(self.record, sample, getattr(self.model, "cause", None))

    def validate(
        self,
        newdata: Data | None = None,
        at: float | None = None,
        *,
        cause: Level | None = None,
        nrep: int | None = None,
        seed: Seed = 0,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        subset: PerRow | None = None,
        missing: Missing = "drop",
        alpha: float = 0.05,
    ) -> Validation:
        """Measure the discrimination and calibration of the risks that the fit predicts.

        Parameters
        ----------
        newdata : DataFrame, optional
            Other subjects, with their outcomes. Without it the fit's own are used, and a bootstrap
            that repeats the fit corrects for optimism.
        at : float
            The time by which the risk is predicted. With delayed entry too, it is the risk from
            the start of the fit's curves.
        cause : optional
            For a `statecox` fit of competing risks, the one whose risk is judged.
        nrep : int, optional
            The number of bootstrap samples, by default 200. With 0 nothing is corrected.
        seed : int or numpy Generator
            Give one to make the random draws repeatable.
        weights, id, survey, subset, missing
            Those of `newdata`, as in `sf.validate`. The fit's own subjects keep the fit's.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        Validation
            With `table`, `calibration()`, `net_benefit()`, `roc()` and `compare()`.

        References
        ----------
        Harrell, F. E., Lee, K. L. and Mark, D. B. (1996). Multivariable prognostic models.
        Statistics in Medicine 15, 361-387.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + thick", sf.datasets.load("melanoma")).fit()
        >>> fit.validate(at=1826, nrep=20).table.loc[["harrell"], "estimate"].round(1).tolist()
        [0.7]
        """
        at, model = checked_horizon(at, alpha), self.model
        _check_predicts(model, at)
        cause = self._checked_cause(at, cause)
        who = {"weights": weights, "id": id, "survey": survey, "subset": subset}
        if newdata is None:
            if given := [name for name, value in who.items() if value is not None]:
                raise SurvformError(
                    f"{given[0]}= belongs to newdata=. The fit's own subjects keep those of the fit."
                )
            nrep = NREP if nrep is None else nrep
            return _internal(self, self._own_sample(), at, cause, nrep, seed, alpha)
        if nrep:
            raise SurvformError("nrep= corrects for optimism, and new data need no correction.")
        sample = _outcomes(self, newdata, at, cause, missing=missing, **who)
        _check_start(self, newdata, sample, at, cause)
        return validation(_scored(sample, at, cause), sample, _title(model, cause), "Model", alpha)


def _check_predicts(model: Any, at: float) -> None:
    """Refuse a fit whose predictions are not the risk of the outcome, as known at time 0."""
    design = model.design
    if design.response.kind not in VALIDATE.responses:
        raise SurvformError(
            f"validate() needs each subject's time of event or censoring, and {design.response.label} "
            "does not give them. Where you have them, add a column risk of 1 - fit.predict(data, "
            '"survival", times=at), and use sf.validate("Surv(time, event) ~ risk", data, at).'
        )
    if not np.isclose(breaks := getattr(model, "breaks", at), at).any():
        raise SurvformError(
            f"A model in discrete time predicts the risk only at its breaks, and not at={at:g}. "
            f"Give one of {listed(np.ravel(breaks)[1:].tolist(), 12)}."
        )
    for key, call in design.time_terms.items():
        names = {node.id for node in ast.walk(call) if isinstance(node, ast.Name)}
        if key.startswith(("after", "since")) and names & set(design.columns):
            raise SurvformError(
                f"validate() judges predictions made at time 0, but {key} uses what happens later. "
                "concordance() allows for that."
            )


def _risks(fit: Any, data: Any, at: float, cause: Any) -> FloatArray:
    return fit._risk_by(data, at, cause)


def _title(model: Any, cause: Any) -> str:
    return model.design.formula + f", cause {cause}" * (cause is not None)


def _outcomes(fit: Any, data: Any, at: float, cause: Any, **options: Any) -> Sample:
    """The rows that have an outcome and a predicted risk, which is among their `extras`."""
    design, risk = fit.model.design, _risks(fit, data, at, cause)
    if (unknown := np.isnan(risk)).any():
        with collected_warnings():
            unknown &= ~np.isnan(_risks(fit, data, 0.0, cause))  # others lack a covariate
        if unknown.any():
            raise SurvformError(
                f"The fit predicts no risk by at={at:g} for {unknown.sum():,} rows: its follow-up, or "
                "that of their stratum, ends before then. Give an earlier at=, in the unit of "
                f"{design.response.label}."
            )
    clusters = "".join(f" + cluster({e.spelling})" for e in design.role("cluster"))
    with pinned(variables_of(design)):
        formula, timefix = f"{design.response.label} ~ 1{clusters}", design.tolerance > 0
        return read_sample(
            formula, data, VALIDATE, timefix=timefix, columns={"risk": risk}, **options
        )


def _check_start(fit: Any, data: Any, sample: Sample, at: float, cause: Any) -> None:
    """Warn if the fit predicts events at times when nobody has yet entered."""
    if not 0 < (start := float(sample.times.start.min())) < at:
        return
    with collected_warnings():
        early = np.nansum(_risks(fit, data, start, cause)[sample.rows])
    if early > UNSEEN * (whole := np.sum(sample.extras["risk"])):
        warn(
            f"Nobody enters before time {start:g}, but {early / whole:.0%} of the predicted risk "
            "falls before then, so the predictions will look too high. Give sf.validate() the risks "
            f"from then on: (risk by {at:g} - risk by {start:g}) / (chance of no event of any cause "
            f"by {start:g})."
        )


def _own_scored(fit: Any, own: Sample, at: float, cause: Any) -> tuple[Scored, IntArray, Any]:
    """The fit's subjects, a row of `own` for each, and their data. It may cut or stack its rows."""
    firsts = np.flatnonzero(own.firsts)
    once = np.sort(np.unique(own.rows[firsts], return_index=True)[1])
    data, firsts = own.data().iloc[once], firsts[once]
    data = data.assign(**{k: own.extras[k][firsts] for k in rmap_columns(fit.model).values()})
    weights = None if own.weights is None else own.weights[firsts]
    id = None if own.id is None else own.subject[firsts]
    with collected_warnings():  # the model has given them
        sample = _outcomes(fit, data, at, cause, weights=weights, id=id)
    _check_start(fit, data, sample, at, cause)
    return _scored(sample, at, cause), firsts[sample.rows], data.iloc[sample.rows]


def _concordance_by(fit: Any, newdata: Any, at: float, cause: Any) -> Concordance:
    """Harrell's C of the risks by `at`."""
    _check_predicts(fit.model, at)
    cause = fit._checked_cause(at, cause)
    if newdata is None:
        sample = fit._own_sample()
        scored, rows, _ = _own_scored(fit, sample, at, cause)
    else:
        sample = _outcomes(fit, newdata, at, cause)
        scored, rows = _scored(sample, at, cause), np.arange(len(sample))
    counts = np.zeros((3, len(sample)))
    counts[:, rows] = scored.outcome.pair_counts(scored.risk, uno=False)
    return from_counts(counts, sample, is_robust(sample))


def _internal(
    fit: Any, own: Sample, at: float, cause: Any, nrep: Any, seed: Seed, alpha: float
) -> Validation:
    """Validate a fit on its `own` subjects."""
    check_seed(seed)
    if not isinstance(nrep, int | np.integer) or nrep < 0:
        raise SurvformError(f"nrep={nrep!r} must be a whole number, 0 or more.")
    if nrep and own.sampling is not None:
        raise SurvformError(
            "The bootstrap for optimism would repeat neither the sampling of survey= nor the "
            "estimation of weights=. Give newdata=, or nrep=0 for the uncorrected measures."
        )
    scored, rows, subjects = _own_scored(fit, own, at, cause)
    found, note = None, "These are the subjects of the fit, so the measures are optimistic."
    if nrep:
        risks = partial(_risks, data=subjects, at=at, cause=cause)
        found = optimism(fit.model, scored, own.rows[rows], risks, int(nrep), seed)
        note = (
            f"Corrected for optimism by {found.nrep:,} bootstrap fits. They keep this fit's terms "
            "and knots: a choice made before it, as by stepwise(), is not repeated."
        )
    result = validation(scored, own, _title(fit.model, cause), "Model", alpha, rows, [note])
    return replace(result, _optimism=found)


def _scored(sample: Sample, at: float, cause: Any) -> Scored:
    outcome = Horizon.of(sample, at, cause)
    return Scored(outcome.checked(), np.asarray(sample.extras["risk"]))
