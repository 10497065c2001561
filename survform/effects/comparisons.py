"""What every effect measure needs of a fit: its log ratios, and the values that its columns take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, called_function, listed, suggestion
from survform.formula.evaluation.design import Design
from survform.formula.sample.sample import Sample, group_name
from survform.formula.syntax.expression import Expression, column_name, describe
from survform.inference.contrasts import Difference
from survform.inference.pooling import Wald

FEW_VALUES = 5  # a numeric column with no more is taken level by level


@dataclass(frozen=True)
class Comparisons:
    """A fit, as far as ratios between settings of its covariates go.

    Attributes
    ----------
    difference : callable
        From two settings and a time, the log ratio as a linear function of the estimates.
    samples : list of Sample
        The fitted rows: of each imputation if there are several, and none if they were removed.
    """

    design: Design
    wald: Wald
    difference: Callable[[Any, Any, Any], Difference]
    ratio_name: str
    samples: Sequence[Sample]

    def _columns(self, factor: Expression) -> list[str]:
        return [name for name in factor.uses.direct if name in self.design.columns]

    def require(self, name: Any, time_terms: bool = False) -> None:
        """Refuse a name that is not a column of the model's terms."""
        factors = self.design.coding.factors
        known = list(dict.fromkeys(name for f in factors for name in self._columns(f)))
        known += [describe(call) for call in self.design.time_terms.values() if time_terms]
        if not isinstance(name, str) or name not in known:
            advice = suggestion(name, known) or f" They use {listed(known, 12) or 'none'}."
            raise SurvformError(
                f"{called_function()} takes a column of the model's terms, and {name!r:.60} is "
                f"not one.{advice}"
            )

    def held(self, names: Sequence[str], at: Any, time: Any) -> pd.DataFrame:
        """The settings of whatever shares a term with these columns: those of `at`, or typical ones."""
        if at is not None and not isinstance(at, Mapping):
            raise SurvformError(
                f'at= must give values by column, such as {{"sex": 1}}, not {at!r:.60}.'
            )
        if np.ndim(time):
            raise SurvformError(f"time= must be one time. Call {called_function()} once for each.")
        terms = [
            [name for factor, _ in column.parts for name in self._columns(factor)]
            for column in self.design.coding.columns
        ]
        shared = dict.fromkeys(name for term in terms if {*term} & {*names} for name in term)
        # In a GSK model the time is a column of the design.
        modifiers = [name for name in shared if name not in names and (time is None or name != "t")]
        given = dict(at or {})
        for name in [name for name in given if name not in modifiers]:
            self.require(name, time_terms=True)
            if name in self.design.columns:
                raise SurvformError(
                    f"The model has no interaction of {name} with {listed(names, quote=False)}. "
                    f"Leave {name} out of at=, or fit one."
                )
        return settings(
            {name: self._typical(name) for name in modifiers if name not in given} | given
        )

    def distribution(self, name: str, remedy: str) -> pd.Series:
        """The total weight of the subjects with each value of a column, in the values' order."""
        if not self.samples:
            raise SurvformError(
                f"{called_function()} needs the values of {name}, and the fit no longer has its "
                f"rows. {remedy}"
            )
        parts = [sample.sum(partial(_totals, name), combine=_merged) for sample in self.samples]
        return _merged(parts) / len(parts)

    def levels(self, name: str) -> list[Any] | None:
        """If the column is a factor of the model, its levels, with the reference first."""
        coding = self.design.coding
        for factor, levels in coding.levels.items():
            plain = column_name(factor.node) == name or group_name(factor) == name
            if plain and "labels" not in factor.code:
                codes: Any = [c for col in coding.columns for f, c in col.parts if f == factor]
                coded = np.any(codes, axis=0) if codes else np.zeros(len(levels))
                return [levels[k] for k in np.argsort(coded, kind="stable")]
        return None

    def _typical(self, name: str) -> list[Any]:
        """The values at which to hold a modifier: each of its levels, or else its median."""
        if (levels := self.levels(name)) is not None:
            return levels
        totals = self.distribution(name, f'Give them: at={{"{name}": [...]}}.')
        if len(totals) <= FEW_VALUES or totals.index.dtype.kind not in "iuf":
            return totals.index.tolist()
        return [quantile(totals, 0.5)]


def settings(values: Mapping[str, Any]) -> pd.DataFrame:
    """A row for every combination of the columns' values; the last column varies fastest."""
    lists = {k: list(v) if pd.api.types.is_list_like(v) else [v] for k, v in values.items()}
    for name, given in lists.items():
        if not given or pd.isna(given).any():
            raise SurvformError(f"{name} must be given one value or more, and none missing.")
    if not lists:
        return pd.DataFrame(index=range(1))
    return pd.MultiIndex.from_product(list(lists.values()), names=list(lists)).to_frame(index=False)


def quantile(totals: pd.Series, share: float) -> float:
    """A quantile of a distribution; where it falls between two values, their midpoint."""
    below = totals.to_numpy().cumsum() / totals.sum()
    at = np.searchsorted(below, [share - 1e-12, share + 1e-12])
    values: FloatArray = totals.index.to_numpy(dtype=float)
    return float(values[np.minimum(at, len(values) - 1)].mean())


def _totals(name: str, sample: Sample) -> pd.Series:
    first, subject = sample.firsts, sample.subject[sample.firsts]
    values = sample.column(Expression.column(name))[first]
    weights = sample.row_weights[first] / np.bincount(subject)[subject]  # each subject counts once
    return pd.Series(weights).groupby(values, observed=True).sum()


def _merged(parts: Sequence[pd.Series]) -> pd.Series:
    if len(parts) == 1:
        return parts[0]
    return pd.concat(parts).groupby(level=0, observed=True).sum()
