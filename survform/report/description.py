"""The numbers of `table1`: the summary and the test of each variable, by group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import (
    SurvformError,
)
from survform.core.labels import bare
from survform.formula.dask.pooled_transforms import Weighted, order_statistics
from survform.formula.input.columns import numbers, take
from survform.formula.input.groups import Groups
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression
from survform.inference.pooling import Rubin
from survform.report.distributions import VARIABLE, Frequencies, group_codes

OVERALL = "Overall"
NUMBERS = ["n", "missing", "percent", "mean", "sd", "median", "q1", "q3", "smd"]
MOST_GROUPS, MOST_LEVELS = 20, 200
MOST_VALUES = 200_000  # of a Dask DataFrame's column, beyond which only moments are carried


def key_of(variable: Expression) -> str:
    return VARIABLE + variable.label


def _grouping(sample: Sample) -> Groups:
    return Groups.of({"group": sample.extras["group"]}, len(sample))


@dataclass(frozen=True)
class Description:
    """The frequencies of each variable in each data set, of which there are several if imputed."""

    samples: list[Sample]
    groups: pd.Index
    frequencies: dict[Expression, list[Frequencies]]
    sampled: bool

    @classmethod
    def of(
        cls,
        samples: list[Sample],
        variables: list[Expression],
        ranked: list[Expression],
        sampled: bool,
    ) -> "Description":
        levels = samples[0].group_levels(_grouping)[: MOST_GROUPS + 1]
        groups = pd.Index(levels["group"].tolist())
        if len(groups) > MOST_GROUPS:
            return cls(samples, groups, {}, sampled)
        keys = [key_of(variable) for variable in variables]
        whole = len(samples) > 1

        def count(part: Sample) -> list[Frequencies]:
            own = Groups(group_codes(part, groups), levels)
            return [Frequencies.of(part, key, own, sampled) for key in keys]

        def merge(parts: Sequence[list[Frequencies]]) -> list[Frequencies]:
            found = map(Frequencies.merged, zip(*parts, strict=True), keys)
            return [
                f
                if len(f.values) <= MOST_VALUES or f.factor or whole or v in ranked
                else f.condensed()
                for f, v in zip(found, variables, strict=True)
            ]

        each = zip(*(sample.sum(count, combine=merge) for sample in samples), strict=True)
        return cls(
            samples,
            groups,
            {v: _checked(v, own) for v, own in zip(variables, each, strict=True)},
            sampled,
        )

    def sizes(self, overall: bool) -> dict[Any, float]:
        """The number of people in each group."""
        own = next(iter(self.frequencies.values()))
        n = np.mean([f.n.sum(axis=0) + f.missing for f in own], axis=0)
        return ({OVERALL: n.sum()} if overall else {}) | dict(zip(self.groups, n, strict=True))

    def rows(self, variable: Expression, overall: bool) -> pd.DataFrame:
        """The variable's part of the frame."""
        own = self.frequencies[variable]
        levels = own[0].values.tolist() if own[0].categorical else [""]
        found = np.mean([self._numbers(variable, f, overall) for f in own], axis=0)
        groups = [OVERALL] * overall + self.groups.tolist()
        keys = {
            "variable": bare(variable.label),
            "level": pd.Series([level for level in levels for _ in groups], dtype=object),
            "group": pd.Series(groups * len(levels), dtype=object),
        }
        return pd.DataFrame(keys | dict(zip(NUMBERS, found.reshape(len(NUMBERS), -1), strict=True)))

    def _numbers(self, variable: Expression, own: Frequencies, overall: bool) -> Any:
        """An array (numbers, levels, groups)."""
        parts = []
        found: dict[str, Any]
        for part in [own.overall()] * overall + [own]:
            if own.categorical:
                found = {"n": part.n, "percent": 100 * part.shares}
            else:
                mean, variance = part.moments()
                found = {
                    "n": part.n.sum(axis=0)[None].round(),
                    "mean": mean,
                    "sd": np.sqrt(variance),
                }
                select = None if own.exact else partial(self._selected, variable, part is own)
                quartiles = part.quartiles(self.sampled, select)
                found |= dict(zip(("median", "q1", "q3"), quartiles, strict=True))
            found |= {"missing": part.missing, "smd": own.smd()}
            parts.append([np.broadcast_to(found.get(k, np.nan), found["n"].shape) for k in NUMBERS])
        return np.concatenate(parts, axis=2)

    def _selected(
        self, variable: Expression, grouped: bool, present: IntArray, ranks: FloatArray
    ) -> FloatArray:
        """Exact order statistics of a Dask DataFrame's column, in passes that keep no values."""
        groups, key = self.groups, key_of(variable)

        def columns(part: Sample) -> list[Weighted]:
            x = numbers(part.extras[key], variable.label)
            code = np.where(np.isnan(x), -1, group_codes(part, groups) if grouped else 0)
            return [(x[code == k], take(part.weights, code == k)) for k in present]

        return order_statistics(self.samples[0].sum, columns, ranks)

    def test(self, variable: Expression, ranks: bool) -> tuple[float, str]:
        """The P value that the groups are alike, and the name of its test."""
        own = self.frequencies[variable]
        if len(own) == 1 and not self.sampled:
            return own[0].test(ranks)
        if min(own[0].n.any(axis=0).sum(), len(own[0].values)) < 2:
            return np.nan, ""
        pairs = zip(own, self.samples, strict=True)
        found = [
            f.differences(s, key_of(variable), self.groups, ranks, self.sampled) for f, s in pairs
        ]
        wald = (
            found[0]
            if len(own) == 1
            else Rubin.of(
                [w.estimate for w in found], [w.cov for w in found], found[0].df_design or np.inf
            )
        )
        name = "Wald's test" + " of ranks" * (ranks and not own[0].categorical)
        return wald.test(np.eye(len(wald.estimate)))["pvalue"], name


def _checked(variable: Expression, each: Sequence[Frequencies]) -> list[Frequencies]:
    """A variable's frequencies in each data set, with the levels that occur in any."""
    if not each[0].categorical or not each[0].n.any():
        if not each[0].factor and not np.isfinite(each[0].values.to_numpy(float)).all():
            raise SurvformError(
                f"{variable.label} is infinite in some rows. Correct them, or make them NaN."
            )
        return [f if f.n.any() else replace(f.keeping(f.n.any(axis=1)), factor=False) for f in each]
    together = Frequencies.merged(each, variable.label)
    used = together.n.any(axis=1)
    if used.sum() > MOST_LEVELS:
        raise SurvformError(
            f"{variable.label} has {used.sum():,} levels, too many for a table. Leave it out, with "
            f'"- {variable.spelling}" after a dot, or merge its levels.'
        )
    empty = replace(together, n=0 * together.n, weight=0 * together.n, missing=0 * together.missing)
    return [Frequencies.merged([empty, f], variable.label).keeping(used) for f in each]
