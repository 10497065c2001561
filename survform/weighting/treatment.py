"""Weights for a treatment, given once or decided anew at each visit."""

from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import (
    SurvformError,
    check_option,
    collected_warnings,
    listed,
    strict_keywords,
    warn,
)
from survform.formula.arguments import Data, Level, Missing, PerRow
from survform.formula.evaluation.design import MAIN, Accepts
from survform.formula.evaluation.functions import as_level
from survform.formula.input.groups import Groups
from survform.formula.input.source import Source
from survform.formula.input.weights import Survey, checksums
from survform.formula.prepare import prepare
from survform.formula.sample.matrices import without_aliased
from survform.formula.sample.sample import Sample
from survform.formula.sample.subjects import refuse_subjects
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.spelling import split_sides
from survform.weighting.options import Trim, base_weights, check_options, weights_from
from survform.weighting.propensity import chained, fit_propensity
from survform.weighting.results import Treatments, Weights
from survform.weighting.visits import Visits

Estimand = Literal["ate", "att", "overlap"]
ACCEPTS = Accepts("ipw", ("plain",), intercept="formula")
MOST_TREATMENTS = 20


@strict_keywords
def ipw(
    formula: str,
    data: Data,
    estimand: Estimand = "ate",
    stabilize: bool | str = True,
    trim: Trim = None,
    *,
    treated: Level | None = None,
    id: PerRow | None = None,
    time: PerRow | None = None,
    eligible: PerRow | None = None,
    weights: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: Missing = "drop",
) -> Weights:
    """Estimate inverse-probability-of-treatment weights, from a logistic propensity model.

    Pass the result as `weights=` to any analysis of the same data. Its standard errors then allow
    for the estimation of the weights.

    Parameters
    ----------
    formula : str
        Such as "treated ~ age + sex". The treatment may have more than two levels.
    data : DataFrame
    estimand : {"ate", "att", "overlap"}
        Whom each group is made to resemble: everyone, the treated, or those who might well have
        had any of the treatments.
    stabilize : bool or str
        For "ate", multiply by the share who have the same treatment, so that the mean weight is
        near 1. Terms, such as "previous + C(visit)", give that probability a model of its own;
        they stay unbalanced, so the analysis must adjust for them.
    trim : float or pair of floats, optional
        0.01 or (0.01, 0.99) moves the weights beyond those quantiles to them. No row is dropped.
    treated : level, optional
        The treated, for "att". By default the last level.
    id : str or array, optional
        What joins a subject's rows. Without `time` the subject has one treatment and one weight.
    time : str or array, optional
        The order of a subject's visits. The model is pooled over them, and a row's weight is the
        product over the visits so far, its own included.
    eligible : str or boolean array, optional
        With `time`, the visits at which there was a choice, such as "previous == 0" for a
        treatment that is never stopped. The others keep the weight that they had.
    weights, survey : optional
        Sampling weights, for the model and the analysis. Give the analysis the same `survey=`.
    subset : str or boolean array, optional
        The other rows get no weight, and analyses drop them.
    missing : {"drop", "raise"}
        Whether a row with a missing value is left out, or is an error.

    Returns
    -------
    Weights
        With `balance()`, `summary_frame()` and `plot()`.

    References
    ----------
    Robins, J. M., Hernan, M. A. and Brumback, B. (2000). Marginal structural models and causal
    inference in epidemiology. Epidemiology 11, 550-560.

    Lunceford, J. K. and Davidian, M. (2004). Stratification and weighting via the propensity score
    in estimation of causal treatment effects. Statistics in Medicine 23, 2937-2960.

    Li, F. and Li, F. (2019). Propensity score weighting for causal inference with multiple
    treatments. Annals of Applied Statistics 13, 2389-2415.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma").eval("ulcer = ulc == 1")
    >>> w = sf.ipw("ulcer ~ log(thick) + sex", melanoma, estimand="overlap")
    >>> sf.coxph("Surv(days, dc == 1) ~ ulcer", melanoma, weights=w).fit().bse.round(2).tolist()
    [0.32]
    """
    check_option("estimand", estimand, get_args(Estimand))
    check_options(stabilize, trim, weights, survey)
    _check_together(estimand, stabilize, treated, id, time, eligible)
    if not isinstance(formula, str):
        raise SurvformError('ipw takes a formula such as "treated ~ age" first, and then the data.')
    source, (left, right) = Source(data, "ipw"), split_sides(formula)
    if (
        not left.strip()
        or (name := Expression.parse(left.strip(), source.names)).function == "Surv"
    ):
        raise SurvformError(
            'Before the ~ stands the treatment, as in "treated ~ age". For censoring there is ipcw.'
        )
    visits = Visits.read(source, id, time, subset, eligible)

    def read(rows: Any) -> Sample:
        columns = {"treatment": left.strip(), "time": time, "eligible": eligible}
        sides = {"stabilize": stabilize if isinstance(stabilize, str) else "1"}
        who = {"weights": weights, "id": id, "survey": survey, "subset": rows, "missing": missing}
        return prepare(f"0 ~{right}", data, ACCEPTS, columns=columns, sides=sides, **who)

    if time is not None:
        visits.refuse_ties()
    elif id is not None:
        with collected_warnings():
            _check_constant(read(subset))
        first = np.zeros(len(source), dtype=bool)
        first[visits.order[~visits.continues]] = True
        visits = replace(visits, eligible=first)
    sample = read(subset if id is None else visits.eligible)
    sample = without_aliased(without_aliased(sample), "stabilize")
    received, levels = _treatments(sample, name.label)
    focus = _focus(levels, treated, name.label) if estimand == "att" else -1

    model = fit_propensity(received, sample.exog, sample.row_weights)
    own = np.arange(len(sample)), received
    indicators, p = np.eye(len(levels))[received], np.maximum(model.probability, 1e-300)
    tilt, tilt_slope = _tilt(estimand, p, focus)
    slopes, influence = chained(tilt_slope - indicators, model.basis), model.influence
    usual = np.average(indicators, axis=0, weights=sample.row_weights) * np.ones_like(p)
    numerator = np.ones(len(sample))
    if stabilized := bool(stabilize) and estimand == "ate":
        top = fit_propensity(received, sample.matrix("stabilize"), sample.row_weights)
        usual, numerator = top.probability, top.probability[own]
        slopes = np.hstack([slopes, chained(indicators - usual, top.basis)])
        influence = np.hstack([influence, top.influence])

    base, rows = base_weights(source, weights, survey), sample.rows
    everywhere = np.zeros((len(source), influence.shape[1]))
    everywhere[rows] = influence
    names = sample.design.codings[MAIN].names
    target = {"ate": "everyone", "att": f"those with {name.label} = {levels[focus]}"}
    note = (
        f"{'Stabilized weights' if stabilized else 'Weights'} for {formula.strip()}, to resemble "
        f"{target.get(estimand, 'the overlap population')}{', visit by visit' * (time is not None)}."
    )
    return weights_from(
        visits.running(rows, np.log(numerator * tilt / p[own])),
        base,
        sample,
        trim,
        _positivity(sample, p, tilt, usual, time is not None),
        params=pd.DataFrame(model.params, names, levels[1:]),
        notes=(note,),
        checksums=checksums(source, [*name.uses.names, *sample.design.columns, id, time]),
        subjects=None if id is None else visits.subjects,
        slopes=visits.running(rows, slopes, unknown=0),
        influence=everywhere,
        treatments=Treatments(
            name.label,
            rows,
            received,
            pd.DataFrame(p, columns=levels),
            _covariates(sample),
            numerator,
        ),
        time=None if visits.time is None else visits.time.rename(_name(time)),
    )


def _covariates(sample: Sample) -> pd.DataFrame:
    """The model's columns, and the reference among three or more levels, which may be the worst."""
    coding, columns = sample.design.codings[MAIN], {}
    for term, at in coding.terms.items():
        (factor, _), *others = coding.columns[at[0]].parts
        if len(at) > 1 and not others and factor in coding.levels:
            codes = np.array([coding.columns[k].parts[0][1] for k in at])
            if len(lacking := np.flatnonzero(~codes.any(axis=0))) == 1 and codes.min() == 0:
                level = coding.levels[factor][lacking[0]]
                columns[f"{term}[T.{level}]"] = 1 - sample.exog[:, at].sum(axis=1)
        columns |= {coding.columns[k].name: sample.exog[:, k] for k in at}
    return pd.DataFrame(columns, range(len(sample)))


def _name(time: Any) -> str:
    return time if isinstance(time, str) else "Time"


def _check_together(
    estimand: str, stabilize: Any, treated: Any, id: Any, time: Any, eligible: Any
) -> None:
    if time is not None and id is None:
        raise SurvformError("time= orders the visits of each subject, so give id= too.")
    if eligible is not None and time is None:
        raise SurvformError(
            "eligible= chooses visits, so it needs time=. To drop rows, use subset=."
        )
    if estimand != "ate" and (time is not None or isinstance(stabilize, str)):
        what = "Terms in stabilize= go" if time is None else "time= goes"
        raise SurvformError(f'{what} with estimand="ate" only, and not with {estimand!r}.')
    if treated is not None and estimand != "att":
        raise SurvformError('treated= belongs to estimand="att".')


def _check_constant(sample: Sample) -> None:
    """Without time=, any of a subject's rows must do for the model."""
    received = Groups.of({"treatment": sample.extras["treatment"]}, len(sample)).codes
    table = np.column_stack([received, sample.exog, sample.matrix("stabilize")])
    refuse_subjects(
        sample,
        ~np.isclose(table, table[sample.first_rows][sample.subject], 1e-12, 1e-12).all(axis=1),
        "The treatment or a term changes between rows",
        'Name the order of the visits, as in time="start". If the treatment is chosen only once, '
        'say at which too, as in eligible="start == 0".',
    )


def _treatments(sample: Sample, name: str) -> tuple[IntArray, pd.Index]:
    groups = Groups.of({name: sample.extras["treatment"]}, len(sample))
    if not 2 <= len(groups) <= MOST_TREATMENTS:
        raise SurvformError(
            f"ipw compares from 2 to {MOST_TREATMENTS} treatments, but {name} has {len(groups):,} "
            f"in the rows in use.{' Group a dose with cut().' * (len(groups) > 1)}"
        )
    return groups.codes, pd.Index(groups.levels[name].tolist())


def _focus(levels: pd.Index, treated: Any, name: str) -> int:
    if treated is not None:
        return levels.tolist().index(as_level(treated, levels, "treated="))
    if levels.tolist() != [0, 1]:
        last = levels.tolist()[-1]
        warn(f"The treated are taken to be those with {name} = {last}. Say so: treated={last!r}.")
    return len(levels) - 1


def _tilt(estimand: str, p: FloatArray, focus: int) -> tuple[FloatArray, FloatArray]:
    """h, each row's share in the target population, whose weight is h / p of its own treatment.

    Also t, where t - p is the derivative of log h in each treatment's linear predictor. That of
    log p is y - p, for the indicators y, so the log weight's is t - y.
    """
    if estimand == "ate":
        return np.ones(len(p)), p
    if estimand == "att":
        return p[:, focus], np.eye(p.shape[1])[focus]
    harmonic = 1 / (1 / p).sum(axis=1)
    return harmonic, harmonic[:, None] / p


def _positivity(
    sample: Sample, p: FloatArray, tilt: FloatArray, usual: FloatArray, visits: bool
) -> str:
    """Words on the part of the target population that some treatment hardly ever reaches."""
    people = sample.row_weights * tilt
    # The stabilized weight that a row would have under its least likely treatment.
    worst = (usual / p).max(axis=1) * tilt / np.average(tilt, weights=sample.row_weights)
    if people @ (worst > 50) <= 0.01 * people.sum() and worst.max() < 1e7:
        return ""
    remedy = 'use estimand="overlap"'
    if visits:
        remedy = "put the earlier treatment in stabilize=, or say with eligible= who had a choice"
    return (
        f"{(worst > 50).sum():,} rows had almost no chance of one of the treatments, so few or none "
        f"can stand for them there: {listed(sample.labels(worst > 50))}. Look at "
        f'plot("overlap"). Leave out such people with subset=, or {remedy}.'
    )
