"""Cox regression in a case-cohort study."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, NoReturn, Self, cast, get_args

import numpy as np

from survform.core.arrays import BoolArray, FloatArray
from survform.core.errors import SurvformError, check_option, warn
from survform.core.linalg import inverse
from survform.core.newton import Evaluation, maximize, newton_step
from survform.core.saving import saved
from survform.cox.setup import estimable
from survform.formula.arguments import Columns, Data, Numbers, PerRow
from survform.formula.arrays import as_sample, named_columns
from survform.formula.call import as_function
from survform.formula.evaluation.design import Accepts
from survform.formula.input.source import Source
from survform.formula.prepare import plan, prepare
from survform.formula.sample.matrices import leave_out
from survform.formula.sample.sample import Sample
from survform.inference.model import LikelihoodModel
from survform.inference.variance import Variance
from survform.prediction.baseline import Baseline
from survform.sampling.case_cohort.pseudo_likelihood import (
    STRATIFIED,
    SUBCOHORT_ONLY,
    Method,
    PseudoLikelihood,
)
from survform.sampling.case_cohort.results import CaseCohortResults
from survform.sampling.case_cohort.study import Study, read_study
from survform.sampling.cohort import refuse_weights, require_events

Ties = Literal["efron", "breslow"]
R_NAMES = {"I.Borgan": "borgan-i", "II.Borgan": "borgan-ii"}
MAX_CROWDING = 0.05  # the bias is of about this relative size


@saved
class CaseCohort(LikelihoodModel):
    """Cox regression in a case-cohort study, from arrays. `cch` makes it from a formula.

    Parameters
    ----------
    endog : array of shape (n, 2) or (n, 3)
        The columns (time, event) or (entry, exit, event).
    exog : array or DataFrame of shape (n, p)
    subcohort, id, stratum : arrays of shape (n,)
    strata, offset : arrays of shape (n,), optional
        The formula's strata() and offset().
    cohort_size, method, ties, missing, timefix
        As in `cch`.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma").eval("dead = dc == 1")
    >>> model = sf.CaseCohort(
    ...     melanoma[["days", "dead"]], melanoma[["ulc"]], subcohort=melanoma.index % 3 == 0,
    ...     cohort_size=205,
    ... )
    >>> model.fit().n_events
    57
    """

    accepts = Accepts("cch", specials=("strata", "offset", "after", "tcut"), intercept="implied")
    results_class = CaseCohortResults
    title = "Case-cohort Cox model"
    plain = False  # Prentice's variance is taken at another estimate
    not_a_likelihood = (
        "a case-cohort fit maximizes a pseudo-likelihood, which uses the same subcohort at every "
        "event time, so its differences are not chi-square. Use Wald tests and confidence intervals."
    )
    caches = ("pseudo_likelihood",)

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        subcohort: PerRow,
        cohort_size: PerRow | Numbers,
        id: PerRow | None = None,
        stratum: PerRow | list[str] | None = None,
        method: Method = "prentice",
        ties: Ties | None = None,
        strata: Columns | None = None,
        offset: Columns | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
    ) -> None:
        self.method, self.ties = method, _checked_options(method, ties, stratum)
        if isinstance(endog, Sample):
            sample, self._study = endog, cast(Study, cohort_size)
        elif isinstance(endog, str):
            raise SurvformError("The class takes arrays. For a formula, call cch(formula, data).")
        else:
            read = partial(as_sample, endog, accepts=self.accepts, timefix=timefix)
            sample, self._study = read_study(
                Source(named_columns(endog)),
                partial(read, None, specials={}),
                partial(read, exog, specials={"strata": strata, "offset": offset}),
                {"subcohort": subcohort, "id": id, "stratum": stratum},
                cohort_size,
                None,
                missing,
            )
        require_events(sample)
        self.rows = sample = _with_notes(sample, self._study.notes)
        for note in self._cautions():
            warn(note)
            sample = _with_notes(sample, (note,))
        if not (keep := self._estimable()).all():
            why = "they are collinear with earlier columns, or constant within strata or risk sets"
            sample = leave_out(sample, keep, why)
            del self.pseudo_likelihood
        options = {"subcohort": None, "cohort_size": self._study, "method": method, "ties": ties}
        super().__init__(sample, robust=False, options=options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        subcohort: PerRow,
        cohort_size: PerRow | Numbers,
        id: PerRow | None = None,
        stratum: PerRow | list[str] | None = None,
        method: Method = "prentice",
        ties: Ties | None = None,
        weights: None = None,
        subset: PerRow | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
    ) -> Self:
        """Set up Cox regression for a case-cohort study; `.fit()` gives the results.

        Parameters
        ----------
        formula : str
            As in `coxph`, with strata(), offset(), after() and tcut().
        data : DataFrame
            The subcohort and the cases. Or the whole cohort, whose other rows need no covariates.
        subcohort : str or boolean array
            Marks the members of the subcohort, cases among them.
        cohort_size : int, dict or str
            The number of people that the subcohort was drawn from; with `stratum`, the number in
            each; or a column with those numbers. It takes no account of `subset`.
        id : str, optional
            The person. It is needed if people have several start-stop rows.
        stratum : str or list of str, optional
            The strata that the subcohort was drawn within, for Borgan's methods. With several
            columns, the keys of `cohort_size` are tuples.
        method : {"prentice", "self-prentice", "lin-ying", "barlow", "borgan-i", "borgan-ii"}
        ties : {"efron", "breslow"}, optional
            Efron's rule is the default, but "self-prentice" and "borgan-i" have only Breslow's.
        weights : None
            Not accepted, because the design gives the weights.
        subset, missing, timefix
            As in `coxph`.

        Returns
        -------
        CaseCohort

        References
        ----------
        Prentice, R. L. (1986). A case-cohort design for epidemiologic cohort studies and disease
        prevention trials. Biometrika 73, 1-11.

        Borgan, O., Langholz, B., Samuelsen, S. O., Goldstein, L. and Pogoda, J. (2000). Exposure
        stratified case-cohort designs. Lifetime Data Analysis 6, 39-58.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> study = sf.sample_case_cohort("Surv(days, dc == 1) ~ 1", melanoma, size=80, seed=1)
        >>> formula = "Surv(days, dc == 1) ~ C(sex) + C(ulc)"
        >>> sf.cch(formula, study, subcohort="subcohort", cohort_size=205).fit().ratios().shape
        (2, 4)
        """
        refuse_weights(weights, "cch")
        _checked_options(method, ties, stratum)
        if not isinstance(formula, str):
            prepare(formula, data, cls.accepts)  # for its message
        source = Source(data, "cch")
        response = plan(formula, source, cls.accepts, {}, {}).design.response.label
        read = partial(prepare, data=data, accepts=cls.accepts, timefix=timefix)
        sample, study = read_study(
            source,
            partial(read, f"{response} ~ 1"),
            partial(read, formula),
            {"subcohort": subcohort, "id": id, "stratum": stratum},
            cohort_size,
            subset,
            missing,
        )
        return cls(sample, subcohort=[], cohort_size=study, method=method, ties=ties)

    @cached_property
    def pseudo_likelihood(self) -> PseudoLikelihood:
        return PseudoLikelihood.of(self.sample, self._study, self.method, self.ties == "efron")

    def _cautions(self) -> Iterator[str]:
        if self._study.only_cases_outside:
            yield (
                "By cohort_size=, everyone outside the subcohort is a case. Is that the size of the "
                "sample? It must be that of the whole cohort, or the results are wrong."
            )
        if alone := self.pseudo_likelihood.alone:
            yield (
                f"At the time of {alone} of the events nobody who was drawn is at risk. They say "
                "little of the coefficients, and the baseline is unreliable from then on."
            )
        if self.method == "prentice" and (share := self.pseudo_likelihood.crowding) > MAX_CROWDING:
            yield (
                f"Tied cases from outside the subcohort make up {share:.0%} of the comparison "
                'groups, which pulls the estimates of method="prentice" towards 0. Use "lin-ying" '
                'or "barlow".'
            )

    @property
    def weighted_likelihood(self) -> PseudoLikelihood:
        """Prentice's groups have no weights, so his coefficients go with Barlow's baseline."""
        if self.method == "prentice":
            return PseudoLikelihood.of(self.sample, self._study, "barlow", self.ties == "efron")
        return self.pseudo_likelihood

    def baseline(self, beta: FloatArray) -> Baseline:
        pseudo = self.weighted_likelihood
        state = pseudo.base.at(beta)
        return state.steps.baseline(pseudo.base.sets.times, pseudo.means, state.shift)

    def _estimable(self) -> BoolArray:
        """Judged with the cases in the comparison groups, so that separation stays visible."""
        method = "prentice" if self.method in SUBCOHORT_ONLY else self.method
        return estimable(PseudoLikelihood.of(self.sample, self._study, method, False).base)

    def evaluate(self, z: FloatArray) -> Evaluation:
        return self.pseudo_likelihood.evaluate(z)

    def score_rows(self, z: FloatArray) -> FloatArray:
        return self.pseudo_likelihood.by_row(self.pseudo_likelihood.base.at(z).score_residuals())

    def variance(self, counts: bool = False) -> Variance:
        return Variance(self.pseudo_likelihood.second_phase.units)

    def covariance(self, z: FloatArray, information: FloatArray) -> FloatArray:
        if self.method == "barlow":
            return self.variance().covariance(self.score_rows(z) @ inverse(information))
        if self.method == "prentice" and self.pseudo_likelihood.draw.factor.any():
            # The two estimators share their asymptotic variance. As in R, it is taken at the other.
            score = self.evaluate(z).score
            if score @ newton_step(score, information) < 1e-6:
                other = PseudoLikelihood.of(self.sample, self._study, "self-prentice", False)
                if (optimum := maximize(other.evaluate, z)).converged:
                    return other.covariance(optimum.params)
        return self.pseudo_likelihood.covariance(z)

    def resample(self, rng: np.random.Generator) -> NoReturn:
        raise SurvformError(
            "bootstrap() is not available for a case-cohort fit: drawing rows again would not "
            "repeat the two phases of its sampling. The standard errors allow for both."
        )

    def facts(self) -> dict[str, str]:
        study, strata = self._study, self.design.strata
        return {
            "Variance": "robust" if self.method == "barlow" else "two-phase",
            "Method": self.method.title().replace("-Ii", " II").replace("-I", " I"),
            "Ties": self.ties.capitalize(),
            "Cohort": f"{study.cohort.sum():.0f}",
            "Subcohort": f"{study.subcohort.sum():.0f}",
            "Sampling strata": str(len(study.labels)) if len(study.labels) > 1 else "",
            "Strata": "" if strata is None else str(len(strata)),
        }


def _checked_options(method: Method, ties: Ties | None, stratum: Any) -> Ties:
    """The rule for ties, after refusing what the method cannot honour."""
    if isinstance(method, str) and method in R_NAMES:  # by spelling, II would be taken for I
        raise SurvformError(f'What R calls "{method}" is method="{R_NAMES[method]}".')
    check_option("method", method, get_args(Method))
    check_option("ties", ties, (None, *get_args(Ties)))
    if stratum is not None and method not in STRATIFIED:
        raise SurvformError(
            f'method="{method}" is for a subcohort that was drawn without strata. With stratum=, '
            'use method="borgan-i" or "borgan-ii".'
        )
    if method in SUBCOHORT_ONLY and ties == "efron":
        raise SurvformError(
            f'ties="efron" takes tied cases out of their comparison group in turn, but with '
            f'method="{method}" that group is the subcohort alone. Use ties="breslow".'
        )
    return ties or ("breslow" if method in SUBCOHORT_ONLY else "efron")


def _with_notes(sample: Sample, notes: tuple[str, ...]) -> Sample:
    notes = tuple(dict.fromkeys((*sample.design.notes, *notes)))
    return replace(sample, design=replace(sample.design, notes=notes))


cch = as_function(CaseCohort.from_formula, "cch")
