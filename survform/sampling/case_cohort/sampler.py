"""Drawing a case-cohort sample."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, expand
from survform.core.errors import SurvformError, strict_keywords
from survform.formula.arguments import Data, Numbers, PerRow, Seed
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import Groups
from survform.formula.prepare import prepare
from survform.sampling.cohort import (
    any_row,
    by_stratum,
    is_count,
    per_person,
    refuse_weights,
    report_dropped,
    sampled_rows,
)


@strict_keywords
def sample_case_cohort(
    formula: str,
    data: Data,
    *,
    size: Numbers | None = None,
    fraction: Numbers | None = None,
    seed: Seed = None,
    id: PerRow | None = None,
    weights: None = None,
    subset: PerRow | None = None,
    missing: Literal["drop", "raise"] = "drop",
    timefix: bool = True,
) -> pd.DataFrame:
    """Draw a subcohort at random, without replacement, and add all the cases.

    Parameters
    ----------
    formula : str
        The follow-up, with the events of every case series, and any strata to draw within:
        "Surv(time, status > 0) ~ centre".
    data : DataFrame
        The cohort.
    size : int or dict, optional
        The number in the subcohort, which strata share in proportion; or a number for each
        stratum, such as {"north": 100, "south": 300}.
    fraction : float or dict, optional
        Instead of `size`, the share of the cohort or of each stratum, rounded up to whole people.
    seed : int or numpy Generator, optional
        Give one to make the random draws repeatable.
    id : str, optional
        The person, for start-stop rows.
    weights : None
        Not accepted: each person is drawn as one.
    subset, missing, timefix
        As in `coxph`.

    Returns
    -------
    DataFrame
        The data's rows for the subcohort and the cases, with `subcohort` (boolean) and
        `cohort_size`, the number of people in the row's stratum of the cohort. A column of the
        data with one of these names gains a `_`, with a warning.

    References
    ----------
    Prentice, R. L. (1986). A case-cohort design for epidemiologic cohort studies and disease
    prevention trials. Biometrika 73, 1-11.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> study = sf.sample_case_cohort("Surv(days, dc == 1) ~ 1", melanoma, size=50, seed=1)
    >>> int(study["subcohort"].sum()), int((study["dc"] == 1).sum())
    (50, 57)
    """
    refuse_weights(weights, "sample_case_cohort")
    accepts = Accepts("sample_case_cohort", specials=("strata",))
    options: dict[str, Any] = {"subset": subset, "missing": missing, "timefix": timefix}
    # Follow-up has no part in the draw, so a person's rows may overlap.
    sample = prepare(formula, data, accepts, columns={"id": id}, **options)
    report_dropped(sample)
    person, strata = sample.subject, sample.groups(strata=True)
    stratum = per_person(sample, person, strata.codes, "The stratum")
    totals = np.bincount(stratum)
    wanted = _allocation(size, fraction, totals, strata)

    order = np.lexsort((np.random.default_rng(seed).random(len(stratum)), stratum))
    member = np.zeros(len(stratum), dtype=bool)
    member[order] = expand(totals)[1] < wanted[stratum[order]]
    rows = np.flatnonzero((member | any_row(person, sample.times.event))[person])
    added = {"subcohort": member[person[rows]], "cohort_size": totals[strata.codes[rows]]}
    return sampled_rows(data, sample, sample.rows[rows], added)


def _allocation(size: Any, fraction: Any, totals: IntArray, strata: Groups) -> FloatArray:
    """The number to draw from each stratum."""
    if (size is None) == (fraction is None):
        raise SurvformError("Give one of size= and fraction=, to say how large the subcohort is.")
    if fraction is not None:
        each = isinstance(fraction, Mapping | pd.Series)
        share = np.asarray(by_stratum(fraction, strata, "fraction") if each else fraction)
        numeric = share.dtype.kind in "if" and share.ndim == each
        if not numeric or not ((share > 0) & (share <= 1)).all():
            raise SurvformError(f"fraction={fraction!r} must be above 0, and at most 1.")
        return np.ceil(np.round(share * totals, 6))
    if isinstance(size, Mapping | pd.Series):
        wanted = by_stratum(size, strata, "size")
    elif is_count(size):
        exact = size * totals / totals.sum()
        wanted = np.floor(exact)
        wanted[np.argsort(wanted - exact, kind="stable")[: int(size - wanted.sum())]] += 1
    else:
        raise SurvformError(f"size={size!r} must be a whole number; a share is given by fraction=.")
    if (bad := ~((wanted >= 1) & (wanted <= totals) & (wanted == np.round(wanted)))).any():
        k = int(bad.argmax())
        where = f"the stratum {strata.labels[k]}" if len(strata) > 1 else "the cohort"
        raise SurvformError(
            f"size= would draw {wanted[k]:g} of the {totals[k]} people in {where}. It must draw a "
            "whole number of them, and at least 1."
        )
    return wanted
