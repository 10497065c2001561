"""Weights that say more than their numbers: a survey's design, and weights that were estimated."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, check_option, strict_keywords
from survform.core.saving import Enveloped, saved
from survform.formula.input.source import Source

Lonely = Literal["raise", "certainty", "remove", "adjust", "average"]
Replication = Literal["jackknife", "brr", "bootstrap", "successive-difference"]
SCALES = (
    'Give scale="jackknife" (one unit left out, with no strata), "brr", "bootstrap" or '
    '"successive-difference"; or the number from the survey\'s documentation, such as '
    "1 / (R * (1 - rho)**2) for Fay's method; or, for a stratified jackknife, a list with "
    "(n - 1) / n of each replicate's stratum."
)


@saved
@strict_keywords
@dataclass(frozen=True, eq=False, repr=False)
class Survey(Enveloped):
    """How a survey's sample was drawn, for `survey=`.

    A column is given by its name, as an expression, or as an array with a value for each row.
    Pass the whole survey as the data, and choose a domain with `subset=`.

    Parameters
    ----------
    weights : str, array or None
        The sampling weights, whole numbers or not. None if they are all equal.
    psu : str or array, optional
        The primary sampling unit, numbered within its stratum or not. By default each subject is one.
    strata : str or array, optional
    fpc : str, array or float, optional
        The number of primary units in the stratum's population, or, up to 1, the share that was
        drawn. By default units count as drawn with replacement.
    replicates : list of str, DataFrame or array, optional
        Replicate weights, in place of `psu`, `strata` and `fpc`. Each column is a whole weight,
        and not a multiplier of `weights`.
    scale : str, float or list of float, optional
        What multiplies the squared deviation of each of the R replicates: "jackknife" is
        (R - 1) / R, "brr" 1 / R, "bootstrap" 1 / (R - 1) and "successive-difference" 4 / R.
        For Fay's method give 1 / (R (1 - rho)^2).
    lonely : {"raise", "certainty", "remove", "adjust", "average"}
        What a stratum with one primary unit adds to a variance, as R's `survey.lonely.psu`:
        nothing ("certainty", "remove"), its square about 0, or the mean of the other strata.

    References
    ----------
    Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex
    surveys. International Statistical Review 51, 279-292.

    Korn, E. L. and Graubard, B. I. (1999). Analysis of Health Surveys. Wiley.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> people = melanoma.assign(weight=300 * melanoma["sex"], area=melanoma["id"] % 20)
    >>> survey = sf.Survey("weight", psu="area", strata="sex")
    >>> sf.coxph("Surv(days, dc != 2) ~ age", people, survey=survey).fit().df_design
    38
    """

    weights: str | ArrayLike | None
    psu: str | ArrayLike | None = None
    strata: str | ArrayLike | None = None
    fpc: str | ArrayLike | None = None
    replicates: Sequence[str] | pd.DataFrame | ArrayLike | None = None
    scale: Replication | ArrayLike | None = None
    lonely: Lonely = "raise"

    def __post_init__(self) -> None:
        check_option("lonely", self.lonely, get_args(Lonely))
        if self.replicates is None:
            if self.scale is not None:
                raise SurvformError("scale= belongs to replicates=, which are not given.")
        elif any(part is not None for part in (self.psu, self.strata, self.fpc)):
            raise SurvformError(
                "Replicate weights already hold the design, so give either replicates= or psu=, "
                "strata= and fpc=."
            )
        else:
            replicate_scales(self)

    def __repr__(self) -> str:
        given = (
            f"{name}={repr(v) if np.isscalar(v) else f'<{type(v).__name__}>'}"
            for name, v in vars(self).items()
            if v is not None
        )
        return f"Survey({', '.join(given)})"


def _replicate_columns(survey: Survey) -> list[str | ArrayLike]:
    """The name or the values of each replicate weight."""
    given: Any = [] if survey.replicates is None else survey.replicates
    columns = list(np.asarray(given).T) if np.ndim(given) else []
    if np.ndim(given) == 1:
        columns = [str(name) for name in columns if isinstance(name, str)]
    if survey.replicates is not None and len(columns) < 2:
        raise SurvformError(
            "replicates= must list two columns or more, or be a table of them, such as "
            'data.filter(like="repwt").'
        )
    return columns


def replicate_scales(survey: Survey) -> FloatArray:
    """The factor of each replicate."""
    size, scale = len(_replicate_columns(survey)), survey.scale
    named = [(size - 1) / size, 1 / size, 1 / (size - 1), 4 / size]
    if isinstance(scale, str):
        scale = dict(zip(get_args(Replication), named, strict=True)).get(scale.lower())
    scales = np.asarray(scale)
    usable = scales.dtype.kind in "iuf" and scales.shape in ((), (size,))
    if not (usable and np.isfinite(scales).all() and scales.min() >= 0 and scales.any()):
        raise SurvformError(
            f"scale={survey.scale!r:.60} does not say how the {size} replicates were made. {SCALES}"
        )
    return scales * np.ones(size)


def survey_columns(survey: Survey) -> dict[str, str | ArrayLike]:
    """What is read for every row, by a name for messages."""
    columns = {"the weight": survey.weights, "psu": survey.psu, "strata": survey.strata}
    if isinstance(survey.fpc, str) or np.ndim(survey.fpc):  # type: ignore[arg-type]
        columns["fpc"] = survey.fpc
    columns |= {f"replicate {k + 1}": v for k, v in enumerate(_replicate_columns(survey))}
    return {name: column for name, column in columns.items() if column is not None}


# Of each column: a checksum of its values, and one that also depends on their order.
Checksums = tuple[tuple[str, int, int], ...]


def checksums(source: Source, names: Iterable[Any]) -> Checksums:
    """Those of the `names` that are columns."""
    place = 2 * np.arange(len(source), dtype=np.uint64) + 1
    hashes = {
        name: pd.util.hash_pandas_object(source[name], index=False).to_numpy()
        for name in names
        if isinstance(name, str) and name in source
    }
    return tuple((name, int(h.sum()) + len(h), int(h @ place)) for name, h in hashes.items())


def check_same_order(first: Checksums, second: Checksums) -> None:
    """Refuse a column with the same values in another order. One that was recoded tells nothing."""
    known = {(name, values): order for name, values, order in first}
    if moved := [
        name for name, values, order in second if known.get((name, values), order) != order
    ]:
        raise SurvformError(
            f"Estimated weights go with rows by position, but the values of {moved[0]} are in "
            "another order than when they were estimated. Sort or merge the data first, and then "
            "estimate the weights."
        )


class EstimatedWeights:
    """The base of what `weights=` takes besides numbers: weights from a model with parameters g.

    Each array has a row for each row of the data that the analysis is given, by position.

    Attributes
    ----------
    values : Series or array (rows,)
        The weights, without any survey's. NaN drops a row.
    slopes, influence : arrays (rows, g), or None
        The derivative of each row's log weight in g, and its influence on g (with any survey's
        weight); both 0 in a row that took no part. With None the weights count as known.
    subjects : int array (rows,) or None
        What joins the rows where the analysis has no `id=` of its own.
    surveyed : bool
        Whether they were estimated under a survey's weights, which the analysis then needs too.
    checksums : tuple
        Of the columns that they came from, to notice if the rows have since been sorted.
    """

    values: pd.Series | FloatArray
    slopes: FloatArray | None = None
    influence: FloatArray | None = None
    subjects: IntArray | None = None
    surveyed: bool = False
    checksums: Checksums = ()
