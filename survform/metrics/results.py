"""`validate` and `concordance`, for every fit that predicts."""

import ast
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.errors import (
    SurvformError,
    called_function,
    check_seed,
    collected_warnings,
    listed,
)
from survform.effects.results import EffectResults
from survform.formula.arguments import Columns, Data, Missing, PerRow, RowWeights, Seed
from survform.formula.call import variables_of
from survform.formula.evaluation.scope import pinned
from survform.formula.input.weights import Survey
from survform.formula.prepare import read_sample
from survform.formula.sample.sample import Sample
from survform.inference.record import Model
from survform.metrics.concordance import Concordance, concordance, new_sample
from survform.metrics.horizon import Horizon
from survform.metrics.measures import Scored
from survform.metrics.optimism import optimism
from survform.metrics.validate import VALIDATE, checked_horizon, validation
from survform.metrics.validation import Validation

NREP = 200


class ValidatingResults(EffectResults):
    """A fit whose `predict` gives survival, and so can be held against outcomes."""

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

    def concordance(self, newdata: Columns | None = None) -> Concordance:
        """Harrell's C of the linear predictor, within strata, with its standard error.

        Parameters
        ----------
        newdata : DataFrame, optional
            Other subjects, with their outcomes, on whom to validate the fit; they have no weights.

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
        if newdata is None:
            return self._own_concordance(self._own_sample())
        sample = new_sample(self.record, newdata)
        return concordance(self.record, sample, getattr(self.model, "cause", None))

    def validate(
        self,
        newdata: Data | None = None,
        at: float | None = None,
        *,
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
            The time by which the risk is predicted.
        nrep : int, optional
            The number of bootstrap samples, by default 200. With 0 nothing is corrected.
        seed : int or numpy Generator
        weights, id, survey, subset, missing
            Those of `newdata`, as in `sf.validate`. The fit's own subjects keep the fit's.
        alpha : float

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
        who = {"weights": weights, "id": id, "survey": survey, "subset": subset}
        if newdata is None:
            if given := [name for name, value in who.items() if value is not None]:
                raise SurvformError(
                    f"{given[0]}= belongs to newdata=. The fit's own subjects keep those of the fit."
                )
            nrep = NREP if nrep is None else nrep
            return _internal(self, self._own_sample(), at, nrep, seed, alpha)
        if nrep:
            raise SurvformError("nrep= corrects for optimism, and new data need no correction.")
        sample = _outcomes(self, newdata, at, missing=missing, **who)
        return validation(_scored(model, sample, at), sample, model.design.formula, "Model", alpha)


def _check_predicts(model: Any, at: float) -> None:
    """Refuse a fit whose predictions are not the risk of the outcome, as known at time 0."""
    design = model.design
    if design.response.kind not in VALIDATE.responses:
        raise SurvformError(
            f"validate() needs each subject's time of event or censoring, and {design.response.label} "
            "does not give them. Where you have them, add a column risk of 1 - fit.predict(data, "
            '"survival", times=at), and use sf.validate("Surv(time, event) ~ risk", data, at).'
        )
    if model.options.get("rates") is not None:
        raise SurvformError(
            "validate() is not available with rates=, since the outcome depends on the population's "
            "rates too. Give sf.validate a column with each subject's whole risk."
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


def _risks(fit: Any, data: Any, at: float) -> FloatArray:
    """The predicted risks. A new subject's frailty is not known, so it is averaged over."""
    which = "marginal" if "marginal" in getattr(fit, "_own_quantities", ()) else "survival"
    return 1 - fit.predict(data, which, at).to_numpy()


def _outcomes(fit: Any, data: Any, at: float, **options: Any) -> Sample:
    """The rows that have an outcome and a predicted risk, which is among their `extras`."""
    design, risk = fit.model.design, _risks(fit, data, at)
    if (unknown := np.isnan(risk)).any():
        with collected_warnings():
            unknown &= ~np.isnan(_risks(fit, data, 0.0))  # others lack a covariate
        if unknown.any():
            raise SurvformError(
                f"The fit predicts no risk by at={at:g} for {unknown.sum():,} rows: its follow-up, or "
                "that of their stratum, ends before then. Give an earlier at=."
            )
    clusters = "".join(f" + cluster({e.spelling})" for e in design.role("cluster"))
    with pinned(variables_of(design)):
        formula, timefix = f"{design.response.label} ~ 1{clusters}", design.tolerance > 0
        return read_sample(
            formula, data, VALIDATE, timefix=timefix, columns={"risk": risk}, **options
        )


def _internal(fit: Any, own: Sample, at: float, nrep: Any, seed: Seed, alpha: float) -> Validation:
    """Validate a fit on its `own` subjects, whose rows it may have cut into episodes."""
    check_seed(seed)
    if not isinstance(nrep, int | np.integer) or nrep < 0:
        raise SurvformError(f"nrep={nrep!r} must be a whole number, 0 or more.")
    if nrep and own.sampling is not None:
        raise SurvformError(
            "The bootstrap for optimism would repeat neither the sampling of survey= nor the "
            "estimation of weights=. Give newdata=, or nrep=0 for the uncorrected measures."
        )
    data, firsts = own.data(), np.flatnonzero(own.firsts)
    weights = None if own.weights is None else own.weights[firsts]
    id = None if own.id is None else own.subject[firsts]
    with collected_warnings():  # the model has given them
        sample = _outcomes(fit, data, at, weights=weights, id=id)
    rows, subjects = firsts[sample.rows], data.iloc[sample.rows]
    scored = _scored(fit.model, sample, at)
    found, note = None, "These are the subjects of the fit, so the measures are optimistic."
    if nrep:
        risks = partial(_risks, data=subjects, at=at)
        found = optimism(fit.model, scored, own.rows[rows], risks, int(nrep), seed)
        note = (
            f"Corrected for optimism by {found.nrep:,} bootstrap fits. They keep this fit's terms "
            "and knots: a choice made before it, as by stepwise(), is not repeated."
        )
    result = validation(scored, own, fit.model.design.formula, "Model", alpha, rows, [note])
    return replace(result, _optimism=found)


def _scored(model: Model, sample: Sample, at: float) -> Scored:
    outcome = Horizon.of(sample, at, getattr(model, "cause", None))
    return Scored(outcome.checked(), np.asarray(sample.extras["risk"]))
