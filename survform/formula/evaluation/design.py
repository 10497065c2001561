"""What a formula learnt from the fitted data. It holds no rows, and can be pickled."""

import ast
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from survform.core.equivalents import equivalent
from survform.core.errors import SurvformError
from survform.core.saving import saved
from survform.formula.evaluation.coding import Coding
from survform.formula.evaluation.evaluate import Memory
from survform.formula.evaluation.surv import ResponseSpec
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.parse import Side, arguments, plain_parts
from survform.formula.syntax.spelling import point_at
from survform.formula.syntax.vocabulary import PENALIZED, SPECIALS, TIMED

MAIN = "main"
RESPONSE_NAMES = {
    "right": "Surv(time, event)",
    "counting": "Surv(entry, exit, event)",
    "interval": 'interval or left censoring (type="interval2" or "left")',
    "grouped": "Grouped(start, end, at_risk, died, withdrawn)",
    "plain": "a plain column",
}
TAKEN_BY = {
    "right": "survfit, coxph and survreg",
    "counting": "survfit, coxph, survreg and poisson",
    "interval": "survfit and survreg",
    "grouped": "lifetable, survdiff, gsk, survreg and discrete_hazard",
    "plain": "clogit and poisson",
}


@dataclass(frozen=True)
class Accepts:
    """What a function takes; the formula layer refuses anything else by name.

    Attributes
    ----------
    name : str
        The function, for messages.
    responses : tuple of "right", "counting", "interval", "grouped", "plain"
    specials : tuple of names in `vocabulary.SPECIALS`
    intercept : "formula", "implied" or None
        Whether the design has the intercept that the formula asks for, or is coded as if it had
        one and leaves it to a baseline. None: the terms only form groups, and there is no design.
    dask : "rows", "times" or None
        Whether a Dask DataFrame is taken, and if so whether sums are kept for each distinct time.
    lowest : float
        The lowest time: 0, or minus infinity.
    joins : bool
        Whether, with id=, a subject's rows become one wherever they were merely cut. That suits
        a function that counts entries or censorings, and gives nothing row by row.
    final_events : bool
        Whether an event ends a subject's follow-up, as among competing risks.
    """

    name: str
    responses: tuple[str, ...] = ("right", "counting")
    specials: tuple[str, ...] = ()
    intercept: Literal["formula", "implied"] | None = None
    dask: Literal["rows", "times"] | None = None
    lowest: float = 0.0
    joins: bool = False
    final_events: bool = False

    def check(self, design: "Design") -> None:
        """Refuse the response or the special terms that have no meaning here."""
        response = design.response
        if response.kind not in self.responses:
            name = response.label.partition("(")[0]
            if name != response.label and (advice := equivalent(f"{name}()")) and "Surv" in advice:
                raise SurvformError(f"There is no response {name}().{advice}")
            raise SurvformError(
                f"{self.name} does not take {RESPONSE_NAMES[response.kind]} as its response. It takes "
                f"{' or '.join(RESPONSE_NAMES[kind] for kind in self.responses)}. "
                f"For {response.label} there are {TAKEN_BY[response.kind]}."
            )
        for name, side in design.sides.items():
            used = {f for e in (*side.factors, *side.specials) for f in e.uses.functions}
            for special in SPECIALS:
                where = None
                if special not in self.specials:
                    where = self.name
                elif name != MAIN:
                    where = f"{name}="
                elif special in TIMED and response.kind in ("interval", "plain"):
                    where = f"{self.name} with the response {response.label}"
                if special in used and where:
                    spot = point_at(side.text, special)
                    raise SurvformError(f"{special}() is not supported by {where}.{spot}")


@saved
@dataclass(frozen=True)
class Design:
    """A parsed formula with all that is needed to apply it to other rows.

    Attributes
    ----------
    response : ResponseSpec
    sides : dict of Side
        The right-hand side as "main", and any others that the model takes as options.
    memory : Memory
    columns : tuple of str
        The names that were columns, and so must be columns of new data.
    days : float or None
        The length of the unit of time, if the response has dates or durations.
    tolerance : float
        The distance within which times are tied.
    codings : dict of Coding
        The columns of each side's design matrix.
    strata : DataFrame or None
        The levels of the fitted strata.
    whole_column : tuple of str
        Labels of the expressions whose value in a row depends on the other rows.
    notes : tuple of str
        Sentences for a summary, on columns that were left out.
    outside : tuple of str
        Those of `columns` that were the caller's variables, with a value for each row.
    keeps_collinear : bool or None
        Whether a model that can be regularized keeps columns that only a penalty can tell apart.
        With None it goes by their number.
    """

    response: ResponseSpec
    sides: dict[str, Side]
    memory: Memory = field(default_factory=Memory)
    columns: tuple[str, ...] = ()
    days: float | None = None
    tolerance: float = 0.0
    codings: dict[str, Coding] = field(default_factory=dict)
    strata: pd.DataFrame | None = None
    whole_column: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    outside: tuple[str, ...] = ()
    keeps_collinear: bool | None = None

    @property
    def formula(self) -> str:
        """The formula as text."""
        return f"{self.response.label} ~ {self.side.text}"

    @property
    def side(self) -> Side:
        """The main right-hand side."""
        return self.sides[MAIN]

    @property
    def coding(self) -> Coding:
        """The columns of the main design matrix."""
        return self.codings[MAIN]

    def role(self, name: str) -> list[Expression]:
        """The arguments of the strata(), cluster(), offset() or frailty() terms."""
        return list(dict.fromkeys(a for call in self.side.role(name) for a in arguments(call)))

    @property
    def expressions(self) -> list[Expression]:
        """Everything that the right-hand sides evaluate."""
        if len(self.sides) == 1:
            return list(self.side.evaluated)
        factors = [factor for side in self.sides.values() for factor in side.factors]
        return plain_parts([*factors, *self.side.specials])

    @property
    def penalties(self) -> dict[Expression, dict[str, Any]]:
        """The pspline() and ridge() terms, with what each has learnt."""
        found = [factor for factor in self.side.factors if factor.function in PENALIZED]
        return {factor: self.memory.states[ast.unparse(factor.node)] for factor in found}

    @property
    def time_terms(self) -> dict[str, ast.Call]:
        """The calls of after(), since() and tcut(), by their text."""
        return {key: call for e in self.expressions for key, call in e.uses.clocks.items()}

    @property
    def timed(self) -> bool:
        """Whether any term depends on time."""
        return any(expression.uses.timed for expression in self.expressions)

    @property
    def continuous(self) -> list[bool]:
        """Which columns of the main design hold tt() or since(), and so change within a row."""
        return [any(f.uses.continuous for f, _ in column.parts) for column in self.coding.columns]
