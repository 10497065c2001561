"""The characteristics of the people in a study, by group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from survform.core.errors import (
    SurvformError,
    check_option,
    listed,
    strict_keywords,
    suggestion,
    warn,
)
from survform.core.labels import LabelMap, bare, labelled, level_label
from survform.core.partitions import is_dask
from survform.effects import ratios
from survform.formula.arguments import Data, PerRow, RowWeights
from survform.formula.dask.pooled_transforms import PooledColumn
from survform.formula.evaluation.design import MAIN, Accepts
from survform.formula.input.columns import as_factor
from survform.formula.input.groups import Groups
from survform.formula.input.source import Source
from survform.formula.input.weights import EstimatedWeights, Survey
from survform.formula.prepare import design_columns, read_sample
from survform.formula.sample.plausibility import doubt_weights
from survform.formula.sample.sample import Sample
from survform.formula.sample.term_checks import check_terms
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.parse import Side, parse_side, term_name
from survform.formula.syntax.spelling import split_sides
from survform.inference.pooling import Rubin
from survform.report.distributions import QUARTILES, VARIABLE, Frequencies, group_codes
from survform.report.models import frames_of
from survform.tables import layout
from survform.tables.layout import Layout, Row
from survform.tables.table import Table

ACCEPTS = Accepts("table1", ("plain",), dask="rows")
OVERALL = "Overall"
NUMBERS = ["n", "missing", "percent", "mean", "sd", "median", "q1", "q3", "smd"]
MOST_GROUPS, MOST_LEVELS = 20, 200
MOST_VALUES = 200_000  # of a Dask DataFrame's column, beyond which only moments are carried


@strict_keywords
def table1(
    formula: str,
    data: Data,
    skewed: str | Sequence[str] = (),
    tests: bool = False,
    *,
    overall: bool = False,
    labels: LabelMap = None,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: Literal["drop", "raise"] = "drop",
    robust: bool | None = None,
) -> Table:
    """Describe the people in each group: means, medians or percentages, and what is missing.

    Parameters
    ----------
    formula : str
        "group ~ age + sex", or "~ age + sex" for no groups. Text, Categoricals, conditions and
        columns of 0 and 1 get percentages; write `C(stage)` for other codes.
    data : DataFrame, or the list of them from `impute`
    skewed : list of str
        The variables to show by their median and quartiles, and to test by ranks.
    tests : bool
        Add P values: Welch's test, Kruskal and Wallis's, or chi-square (Fisher's in a sparse 2 x 2
        table). With sampling weights or imputed data, Wald's test of the same hypothesis.
    overall : bool
        Add the group "Overall".
    labels : dict, optional
        Words for columns, as in {"age": "Age, years"}, and for levels, as in {"sex=1": "Women"}.
    weights : str or array, optional
        Whole numbers count as repeated rows. Others are sampling weights, which `n` ignores.
    id : str or array, optional
        Each person is described once, by the first of their rows.
    survey : Survey, optional
        Sampling weights and their design, for design-based standard errors.
    subset : str or boolean array, optional
        The rows to use, such as "age >= 50".
    missing : {"drop", "raise"}
        For a row with no group. One that lacks a variable is left out of that variable only.
    robust : bool, optional
        True takes whole numbers as sampling weights too.

    Returns
    -------
    Table
        Its frame has `variable, level, group, n, missing, percent, mean, sd, median, q1, q3, smd`,
        and with `tests` also `pvalue`. `n` counts those at a level, or those with a value; `smd` is
        the absolute standardized mean difference, averaged over the pairs of groups.

    References
    ----------
    Yang, D. and Dalton, J. E. (2012). A unified approach to measuring the effect size between two
    groups using SAS. SAS Global Forum, paper 335-2012.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.table1("sex ~ age + thick", sf.datasets.load("melanoma"), skewed=["thick"])
    >>> table.frame[["variable", "group", "n", "median"]]
      variable group    n  median
    0      age     1  126    54.0
    1      age     2   79    55.0
    2    thick     1  126   162.0
    3    thick     2   79   258.0
    """
    for option, value in {"tests": tests, "overall": overall}.items():
        check_option(option, value, (False, True))
    check_option("robust", robust, (None, False, True))
    frames = frames_of(data)
    group, side = _parsed(
        formula,
        frames[0],
        spare=(weights, id, *design_columns(survey), getattr(survey, "weights", None)),
    )
    if tests and group is None:
        raise SurvformError('tests=True compares groups. Name them first, as in "arm ~ age + sex".')
    ranked = _skewed(skewed, side.factors)
    options = {"weights": weights, "id": id, "survey": survey, "subset": subset, "missing": missing}
    with ratios.named_warnings("table1"):
        read = [_read(group, side, frame, options) for frame in frames]
        samples, changing = zip(*(_one_row_each(s, side.factors) for s in read), strict=True)
        doubt_weights(_as_people(samples[0], side, group), robust)
    sampled = samples[0].weighted and bool(robust or samples[0].fractional_weights)
    if robust is False and sampled:
        raise SurvformError(
            "robust=False takes weights as numbers of people, so they must be whole."
        )
    described = _Description.of(list(samples), side.factors, ranked if tests else [], sampled)
    if group is not None and len(described.groups) > MOST_GROUPS:
        raise SurvformError(
            f"{group.label} has {len(described.groups):,} values, too many for groups. Use cut()."
        )
    if overall and group is not None and OVERALL in described.groups:
        raise SurvformError(
            f'A group is called "{OVERALL}" already. Rename it, or leave out overall=True.'
        )
    parts = [described.rows(v, overall and group is not None) for v in side.factors]
    notes = []
    if tests:
        found = [described.test(v, v in ranked) for v in side.factors]
        parts = [part.assign(pvalue=p) for part, (p, _) in zip(parts, found, strict=True)]
        notes.append(_test_note([name for _, name in found], side.factors, labels))
        notes += ["The tests take the estimated weights as known."] * isinstance(
            weights, EstimatedWeights
        )
    notes += ["Percentages, means and quartiles are weighted; counts are not."] * sampled
    notes += ["Each person is described by their first row in the data."] * changing[0]
    notes += [f"Numbers are means over {len(frames)} imputations."] * (len(frames) > 1)
    lost = ratios.dropped(samples[0].omitted, labels)
    notes.append(ratios.sentence(lost))
    sizes = described.sizes(overall and group is not None)
    shown = _laid_out(parts, sizes, group, side.factors, ranked, list(filter(None, notes)), labels)
    return Table(ratios.whole(pd.concat(parts, ignore_index=True)), shown)


def _parsed(formula: str, data: Any, spare: tuple[Any, ...]) -> tuple[Expression | None, Side]:
    if not isinstance(formula, str):
        raise SurvformError(
            'table1 takes a formula such as "arm ~ age + sex" first, and then the data.'
        )
    names = Source(data._meta if is_dask(data) else data, "table1").names
    left, right = split_sides(formula)
    group = Expression.parse(left.strip(), names) if left.strip() else None
    if group is not None and (
        group.function in ("Surv", "Grouped")
        or (hasattr(group.node, "right") and group.label.count("+"))
    ):
        raise SurvformError(
            f'Before the ~ stands one column of groups, as in "arm ~ age + sex", and not {group.label}.'
        )
    taken = (*(s for s in spare if isinstance(s, str)), *(group.uses.names if group else ()))
    side = parse_side(right, names, taken, formula)
    odd = [term_name(t) for t in side.terms if len(t) > 1 or t[0].uses.timed]
    if (odd := odd + [special.label for special in side.specials]) or not side.terms:
        found = f", and cannot describe {listed(odd, quote=False)}" * bool(odd)
        raise SurvformError(f'table1 takes variables joined by +, as in "arm ~ age + sex"{found}.')
    return group, side


def _skewed(skewed: Any, variables: list[Expression]) -> list[Expression]:
    known = {bare(v.label): v for v in variables} | {v.label: v for v in variables}
    names = [skewed] if isinstance(skewed, str) or not np.iterable(skewed) else list(skewed)
    if unknown := [name for name in names if name not in known]:
        raise SurvformError(
            f"skewed= has {unknown[0]!r}, which is not among the variables {listed(known, 12)}."
            f"{suggestion(unknown[0], known)}"
        )
    return [known[name] for name in names]


def _key(variable: Expression) -> str:
    return VARIABLE + variable.label


def _read(group: Expression | None, side: Side, data: Any, options: dict[str, Any]) -> Sample:
    """The rows, with the variables as extra columns that may be missing."""
    variables = {_key(v): v.spelling for v in side.factors}
    columns = variables | {"group": repr(OVERALL) if group is None else group.spelling}
    sample = read_sample("0 ~ 1", data, ACCEPTS, columns=columns, optional=variables, **options)
    if isinstance(sample, Sample):
        check_terms(_as_people(sample, side, None).design, sample.frame, ACCEPTS, Source(data))
    return sample


def _as_people(sample: Sample, side: Side, group: Expression | None) -> Sample:
    """The sample as the checks of a model's rows would see it, with the variables as its terms."""
    response = replace(
        sample.design.response, kind="right", parts={"event": group} if group else {}
    )
    return replace(sample, design=replace(sample.design, response=response, sides={MAIN: side}))


def _one_row_each(sample: Sample, variables: list[Expression]) -> tuple[Sample, bool]:
    """Each person's first row, and whether their later ones would have said something else."""
    if sample.id is None:
        return sample, False
    first, person = sample.first_rows, sample.subject
    names = {_key(variable): variable.label for variable in variables} | {"group": "The group"}
    codes = {name: as_factor(sample.extras[key]).codes for key, name in names.items()}
    changing = [name for name, own in codes.items() if (own != own[first][person]).any()]
    if changing and np.count_nonzero(np.diff(person)) >= len(first):
        warn(
            f"{changing[0]} changes within a person, and a person's rows are not together, so the "
            "first may not be the earliest. Sort the data by person and time."
        )
    return sample.take(np.sort(first)), bool(changing)


def _grouping(sample: Sample) -> Groups:
    return Groups.of({"group": sample.extras["group"]}, len(sample))


@dataclass(frozen=True)
class _Description:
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
    ) -> "_Description":
        levels = samples[0].group_levels(_grouping)[: MOST_GROUPS + 1]
        groups = pd.Index(levels["group"].tolist())
        if len(groups) > MOST_GROUPS:
            return cls(samples, groups, {}, sampled)
        keys = [_key(variable) for variable in variables]
        whole = samples[0].weighted or len(samples) > 1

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
        numbers = np.mean([self._numbers(variable, f, overall) for f in own], axis=0)
        groups = [OVERALL] * overall + self.groups.tolist()
        keys = {
            "variable": bare(variable.label),
            "level": pd.Series([level for level in levels for _ in groups], dtype=object),
            "group": pd.Series(groups * len(levels), dtype=object),
        }
        return pd.DataFrame(
            keys | dict(zip(NUMBERS, numbers.reshape(len(NUMBERS), -1), strict=True))
        )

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
                quartiles = (
                    part.quartiles(self.sampled)
                    if own.exact
                    else self._selected(variable, part, part is own)
                )
                found |= dict(zip(("median", "q1", "q3"), quartiles, strict=True))
            found |= {"missing": part.missing, "smd": own.smd()}
            parts.append([np.broadcast_to(found.get(k, np.nan), found["n"].shape) for k in NUMBERS])
        return np.concatenate(parts, axis=2)

    def _selected(self, variable: Expression, own: Frequencies, grouped: bool) -> Any:
        """Exact quartiles of a Dask DataFrame's column, in passes that keep no values."""
        found, groups = np.full((3, len(own.missing)), np.nan), self.groups
        for k in np.flatnonzero(own.n.any(axis=0)):
            rows: Any = self.samples[0]
            if grouped:
                rows = rows.where(lambda part, k=k: group_codes(part, groups) == k)
            found[:, k] = PooledColumn(rows.partitions, rows.recipe, variable).quantiles(QUARTILES)
        return found

    def test(self, variable: Expression, ranks: bool) -> tuple[float, str]:
        """The P value that the groups are alike, and the name of its test."""
        own = self.frequencies[variable]
        if len(own) == 1 and not self.sampled:
            return own[0].test(ranks)
        if min(own[0].n.any(axis=0).sum(), len(own[0].values)) < 2:
            return np.nan, ""
        pairs = zip(own, self.samples, strict=True)
        found = [
            f.differences(s, _key(variable), self.groups, ranks, self.sampled) for f, s in pairs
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


def _test_note(names: list[str], variables: list[Expression], labels: LabelMap) -> str:
    tested = {
        n: [v.label for v, own in zip(variables, names, strict=True) if own == n]
        for n in names
        if n
    }
    parts = [f"{name} ({ratios.in_words(own, labels)})" for name, own in tested.items()]
    return (
        f"P values are from {listed(parts if len(parts) > 1 else tested, 9, quote=False)}."
        * bool(parts)
    )


def _laid_out(
    parts: list[pd.DataFrame],
    sizes: dict[Any, float],
    group: Expression | None,
    variables: list[Expression],
    ranked: list[Expression],
    notes: list[str],
    labels: LabelMap,
) -> Layout:
    compared = len(sizes) - (OVERALL in sizes) > 1
    last = {"smd": "SMD"} if compared else {}
    last |= {"pvalue": "P"} if "pvalue" in parts[0] else {}
    body, blank = [], [""] * len(last)
    words: dict[str, str] = {}
    for variable, part in zip(variables, parts, strict=True):
        name, first = labelled(variable.label, labels), part.iloc[0]
        ends = [f"{first['smd']:.2f}".replace("nan", "").replace("inf", "\N{INFINITY}")] * compared
        ends += [layout.pvalue(first["pvalue"])] if "pvalue" in last else []
        blocks = [part.iloc[k : k + len(sizes)] for k in range(0, len(part), len(sizes))]
        if part["percent"].isna().all():
            skewed = variable in ranked
            words |= {"IQR": "interquartile range"} if skewed else {"SD": "standard deviation"}
            title = f"{name}, {'median (IQR)' if skewed else 'mean (SD)'}"
            body.append(Row([title, *_spreads(part, skewed), *ends]))
        else:
            names = [
                level_label(variable.label, block["level"].iloc[0], labels) for block in blocks
            ]
            cells = [
                [
                    f"{layout.count(r.n)} ({r.percent:.1f})".replace(" (nan)", "")
                    for r in b.itertuples()
                ]
                for b in blocks
            ]
            if names in (["0", "1"], ["No", "Yes"]):  # the other level is the rest
                body.append(Row([f"{name}, n (%)", *cells[1], *ends]))
            else:
                body.append(Row([f"{name}, n (%)", *[""] * len(sizes), *ends]))
                body += [Row([k, *own, *blank], True) for k, own in zip(names, cells, strict=True)]
        if part["missing"].any():
            body.append(Row(["Missing, n", *blocks[0]["missing"].map(layout.count), *blank], True))
    term = "" if group is None else group.label
    header = [
        f"{level_label(term, level, labels)}\n(N = {layout.count(n)})" for level, n in sizes.items()
    ]
    spanners = [
        "",
        *("" if level == OVERALL else labelled(term, labels) for level in sizes),
        *blank,
    ]
    if any(part["percent"].notna().any() for part in parts):
        notes.insert(0, "Percentages are of those in the column with a known value.")
    if compared:
        words["SMD"] = (
            "absolute standardized mean difference"
            + ", averaged over pairs of groups" * (len(sizes) - (OVERALL in sizes) > 2)
        )
    notes += ["; ".join(f"{k}, {words[k]}" for k in sorted(words)) + "."] * bool(words)
    return Layout(
        ["Characteristic", *header, *last.values()], body, notes, spanners if group else []
    )


def _spreads(part: pd.DataFrame, skewed: bool) -> list[str]:
    """Means or medians with their spread, to the decimals that show two or three digits of it."""
    spread = (part["q3"] - part["q1"]).max() if skewed else part["sd"].max()
    places = layout.decimals(spread / 3 if spread > 0 else part["mean"].abs().max(), 2)
    columns = part[["median", "q1", "q3"] if skewed else ["mean", "sd"]]
    if skewed and not (columns.dropna() % 1).any(axis=None):
        places = 0
    between = " to " if (columns < 0).any(axis=None) else "-"
    rows = ([f"{v:z,.{places}f}" for v in row if not np.isnan(v)] for row in columns.to_numpy())
    return [f"{row[0]} ({between.join(row[1:])})" if row[1:] else "".join(row) for row in rows]
