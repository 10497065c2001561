"""`scan`: which route each exposure takes, and the table."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from survform.core.arrays import FloatArray, IntArray, row_blocks
from survform.core.display import chi2_pvalue
from survform.core.errors import (
    SurvformError,
    check_option,
    collected_warnings,
    listed,
    strict_keywords,
    warn,
)
from survform.core.newton import OutOfRange
from survform.core.parallel.progress import progress
from survform.core.parallel.threads import in_order
from survform.cox.model import CoxPH
from survform.cox.scan.batch import Shared
from survform.cox.scan.blocks import Adjusted, Row, standard_deviation
from survform.cox.ties.rules import EXACT, TieMethod
from survform.formula.arguments import Data, Missing, PerRow, RowWeights
from survform.formula.input.columns import clean, is_factor, numbers
from survform.formula.input.source import Source
from survform.formula.input.weights import Survey
from survform.formula.syntax.parse import parse_side, term_name
from survform.formula.syntax.spelling import quote, split_sides
from survform.inference.hypotheses import test_zero
from survform.inference.results import Results

# A block holds about BLOCK_CELLS numbers, in a width that suits numpy; never more than MOST_CELLS.
BLOCK_CELLS, BLOCK_WIDTHS, MOST_CELLS = 2**18, (8, 64), 2**22


class Client(Protocol):
    """A `distributed.Client`."""

    def scatter(self, *args: Any, **options: Any) -> Any: ...
    def submit(self, *args: Any, **options: Any) -> Any: ...
    def nthreads(self) -> Any: ...


@strict_keywords
def scan(
    formula: str,
    data: Data,
    exposures: Iterable[str],
    method: Literal["wald", "lr", "score"] = "wald",
    *,
    outcomes: Iterable[str] | None = None,
    scale: bool = False,
    alpha: float = 0.05,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: Missing = "drop",
    timefix: bool = True,
    ties: TieMethod = "efron",
    robust: bool | None = None,
    firth: bool = False,
    client: Client | None = None,
) -> pd.DataFrame:
    """Fit a Cox model for each of many exposures: the formula plus that exposure.

    Parameters
    ----------
    formula : str
        The response and the covariates, as in `coxph`.
    data : DataFrame
    exposures : list of str
        Columns, or single terms such as "log(crp)". Each loses only its own missing rows.
    method : {"wald", "lr", "score"}
        The test. The score test is the quickest, and gives no estimates.
    outcomes : list of str, optional
        Responses, such as "Surv(t1, e1)", each of which takes the place of the formula's.
    scale : bool
        Give a numeric exposure's estimates per standard deviation, in the rows of its fit.
    alpha : float
        The confidence intervals have the level 1 - alpha.
    weights, id, survey, subset, missing, timefix, ties, robust, firth
        As in `coxph`.
    client : distributed.Client, optional
        Its workers share the blocks of numeric columns.

    Returns
    -------
    DataFrame
        `n, events, coef, se, ratio, lower, upper, pvalue, qvalue`, by exposure; with `outcomes`,
        by outcome and exposure. An exposure with several coefficients has their joint test, and
        no estimates. One that cannot be fitted has NaN, and a reason in `.attrs["problems"]`.
        `qvalue` is the false discovery rate among all the table's P values.

    References
    ----------
    Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and
    powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, 289-300.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> table = sf.scan("Surv(days, dc != 2) ~ 1", melanoma, ["sex", "age"])
    >>> table["coef"].round(3).to_dict()
    {'sex': 0.656, 'age': 0.029}
    """
    check_option("method", method, ("wald", "lr", "score"))
    check_option("scale", scale, (False, True))
    if not isinstance(formula, str):
        raise SurvformError('scan takes a formula such as "Surv(time, event) ~ age" first.')
    if client is not None and not hasattr(client, "scatter"):
        raise SurvformError(f"client= takes a distributed.Client, not a {type(client).__name__}.")
    source, (left, right) = Source(data, "scan"), split_sides(formula)
    terms = {name: _spelling(name, source) for name in _names(exposures, "exposures")}
    responses = [left.strip()] if outcomes is None else _names(outcomes, "outcomes")
    options = {"weights": weights, "id": id, "survey": survey, "subset": subset}
    options |= {"missing": missing, "timefix": timefix, "ties": ties}
    options |= {"robust": robust, "firth": firth}
    scanner = Scanner(source, options, terms, method, scale, alpha, client)
    rows: list[Row] = []
    errors = []
    with collected_warnings() as messages:
        for response in progress(responses, "Outcomes") if outcomes is not None else responses:
            try:
                base = scanner.model(f"{response} ~{right}").fit()
            except SurvformError as error:
                errors.append(error)
                if len(errors) == len(responses) or scanner.is_fatal(error):
                    raise
                rows += [Row(problem=str(error))] * len(terms)
            else:
                rows += scanner.rows(f"{response} ~{right}", base)
    for message in dict.fromkeys(messages):
        warn(message)
    for message, whose in scanner.warnings.items():
        if message not in messages:
            warn(f"In the fit with {listed(whose)}: {message}")
    index = pd.MultiIndex.from_product([responses, list(terms)], names=["outcome", "exposure"])
    return _table(rows, index.droplevel("outcome") if outcomes is None else index)


def _names(given: Any, option: str) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not np.iterable(names) or not (names := list(names)) or not all(map(np.isscalar, names)):
        raise SurvformError(f"{option}= must be a list of one or more strings.")
    index = pd.Index(list(map(str, names)))
    if index.has_duplicates:
        twice = listed(index[index.duplicated()].unique())
        raise SurvformError(f"{option}= repeats {twice}, which would alter qvalue. Give each once.")
    return index.tolist()


def _spelling(name: str, source: Source) -> str:
    """An exposure as a formula has it. A slip here is refused before anything is fitted."""
    if name in source:
        return quote(name)
    if "(" not in name and ":" not in name and "`" not in name:
        raise SurvformError(f"The data have no column {name!r}.{source.advice(name)}")
    side = parse_side(name, source.names, (), name)
    if len(side.terms) != 1 or side.specials or side.removed:
        raise SurvformError(
            f"The exposure {name!r} is not a single term. Put what all the models share in the "
            "formula, and arithmetic in I()."
        )
    return name


@dataclass(frozen=True)
class Scanner:
    """The arguments of one scan. `options` are those of `coxph`, and `terms` the exposures."""

    source: Source
    options: dict[str, Any]
    terms: dict[str, str]
    method: str
    scale: bool
    alpha: float
    client: Client | None
    warnings: dict[str, dict[str, None]] = field(default_factory=dict)  # whose fits gave each

    def model(self, formula: str) -> CoxPH:
        return CoxPH.from_formula(formula, self.source.data, **self.options)

    def is_fatal(self, error: SurvformError) -> bool:
        """Whether it is the error that missing="raise" asks for, which is to end the scan."""
        return self.options["missing"] == "raise" and 'missing="drop"' in str(error)

    def rows(self, formula: str, base: Results) -> list[Row]:
        """The rows of one outcome, from the fit of the covariates alone."""
        if self.method != "wald":
            base.record.require_likelihood(f'method="{self.method}"', self.method == "lr")
        model = base.model
        found: dict[str, Row] = {}
        usual = type(model) is CoxPH and not model.design.penalties
        settled = base.converged or base.record.infinite.any()
        if usual and settled and not (model.firth or model.timed_likelihood or model.ties in EXACT):
            with suppress(OutOfRange, np.linalg.LinAlgError):  # too extreme to share one scale
                found = self._together(model, Shared.of(model.likelihood, base.record.z))
        start = base.params if usual and base.converged else None
        for name in progress([name for name in self.terms if name not in found], "Separate fits"):
            try:
                found[name] = self._separate(formula, self.terms[name], start)
            except SurvformError as error:
                if self.is_fatal(error):
                    raise
                found[name] = Row(problem=str(error))
        return [found[name] for name in self.terms]

    def _together(self, model: CoxPH, shared: Shared) -> dict[str, Row]:
        """The rows of the exposures that can be fitted in blocks."""
        sample, source = model.sample, self.source
        columns = (name for name in self.terms if name in source)
        kinds = {n: source[n].dtype.kind for n in columns if n not in model.design.columns}
        names = [name for name, kind in kinds.items() if kind in "fiub"]
        scaled = frozenset(name for name in names if self.scale and kinds[name] != "b")
        adjusted = Adjusted(sample, shared, self.options["robust"], self.method, scaled, self.alpha)
        width = np.clip(BLOCK_CELLS // len(sample), *BLOCK_WIDTHS)
        width = int(np.clip(MOST_CELLS // len(sample), 1, width))
        parts = [names[part] for part in row_blocks(len(names), 1, width)]
        whole = np.array_equal(sample.rows, np.arange(len(source)))
        read = partial(self._block, rows=slice(None) if whole else sample.rows)
        if self.client is None:
            done = in_order(lambda part: adjusted.rows(read(part)), parts)
        else:
            done = _on_workers(self.client, adjusted, map(read, parts))
        return {k: row for rows in progress(done, "Blocks", len(parts)) for k, row in rows.items()}

    def _block(self, names: list[str], rows: IntArray | slice) -> dict[str, FloatArray]:
        """Some columns in the rows of the model, less those that `coxph` is to read or refuse."""
        block = {}
        for name in names:
            if not is_factor(column := clean(self.source[name], name)):
                values = numbers(column, name)[rows]
                if self.options["missing"] == "drop" or not np.isnan(values).any():
                    block[name] = values
        return block

    def _separate(self, formula: str, term: str, start: pd.Series | None) -> Row:
        """An exposure's row from `coxph` itself."""
        factors = set(parse_side(term, self.source.names, (), term).terms[0])
        with collected_warnings() as messages:
            model = self.model(f"{formula} + {term}")
            label = next(term_name(t) for t in model.design.side.terms if set(t) == factors)
            start = None if model.design.penalties else start
            fit = model.fit(None if start is None else start.reindex(model.names, fill_value=0))
            model, infinite = fit.model, fit.record.infinite  # which may have left out columns
            row, at = Row(model.nobs, int(model.n_events)), model.terms.get(label)
            if not at:
                return row._replace(problem="It is constant, or collinear with the covariates.")
            if infinite[at].any() and self.method != "score":
                remedy = " Use firth=True." * model.firth_available
                return row._replace(problem=f"Its coefficient is infinite.{remedy}")
            if not (fit.converged or infinite.any()):
                return row._replace(problem="The fit did not converge.")
            pvalue = chi2_pvalue(*test_zero(fit.record, at, self.method), model.df_design)
            row = row._replace(pvalue=float(pvalue))
            if len(at) == 1 and self.method != "score":
                own = fit.summary_frame(alpha=self.alpha).iloc[at[0]] * self._unit(model, at[0])
                row = row._replace(
                    coef=own["coef"], se=own["se"], low=own["lower"], high=own["upper"]
                )
        for message in messages if self.method != "score" or not infinite[at].any() else ():
            self.warnings.setdefault(message, {})[term] = None
        return row

    def _unit(self, model: CoxPH, position: int) -> float:
        """The change in a column that its estimates are to be given for."""
        coding, sample = model.design.coding, model.sample
        factors = [factor for factor, _ in coding.columns[position].parts]
        if not self.scale or any(f in coding.levels or f.uses.timed for f in factors):
            return 1.0
        return standard_deviation(sample.exog[:, position], sample)


def _on_workers(
    client: Client, adjusted: Adjusted, blocks: Iterable[dict[str, FloatArray]]
) -> Iterator[dict[str, Row]]:
    """The rows of each block. Workers are sent only a few at a time, so memory stays flat."""
    [shared] = client.scatter([adjusted], broadcast=True, hash=False)
    most, pending = 2 * sum(client.nthreads().values()), deque[Any]()
    for block in blocks:
        [sent] = client.scatter([block], hash=False)
        pending.append(client.submit(Adjusted.rows, shared, sent, pure=False))
        if len(pending) > most:
            yield pending.popleft().result()
    yield from (future.result() for future in pending)


def _table(rows: list[Row], index: pd.Index) -> pd.DataFrame:
    found = pd.DataFrame(rows, index)
    table = found[["n", "events", "coef", "se"]].copy()
    with np.errstate(over="ignore"):
        table[["ratio", "lower", "upper"]] = np.exp(found[["coef", "low", "high"]].to_numpy())
    table["pvalue"], table["qvalue"] = found["pvalue"], np.nan
    if (tested := table["pvalue"].notna()).any():
        table.loc[tested, "qvalue"] = multipletests(table["pvalue"][tested], method="fdr_bh")[1]
    problems = table.attrs["problems"] = found["problem"][found["problem"] != ""].to_dict()
    if problems:
        first, reason = next(iter(problems.items()))
        warn(
            f"{len(problems)} of the {len(table)} rows could not be estimated: {listed(problems)}. "
            f'The table\'s .attrs["problems"] has each reason. For {first!r}: {reason}'
        )
    return table
