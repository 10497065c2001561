"""An expression of a formula: its text, and what it refers to."""

import ast
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from survform.core.errors import SurvformError
from survform.core.saving import saved
from survform.formula.syntax.spelling import Speller, point_at, quote
from survform.formula.syntax.vocabulary import CLOCKS, CONTINUOUS, SWITCHES

# Past their first argument these take settings, so a bare name there is never a column.
CONFIGURED = {
    "C",
    "factor",
    "relevel",
    "cut",
    "tcut",
    "bs",
    "cr",
    "cc",
    "ns",
    "rcs",
    "pspline",
    "poly",
    "frailty",
}
SETTINGS = {"censored", "unit", "type", "na_rm"}
# A column that one of these looks at may be missing without costing its row.
MISSING_AWARE = {"is_na", "isna", "isnull", "notna", "notnull", "isnan", "isnat", "fillna"}


# These, and R's & and |, can have a value though an operand is missing: the value then decides.
CHOOSING = {"ifelse", "where", "pmin", "pmax", "fmin", "fmax"}
# These hand a missing value on, row by row.
PASSING = {"I", "log", "exp", "sqrt", "abs", "as_numeric", "isin"}
# These can make a value missing, and so cost a row that was complete.
TRIMMING = {"NA", "nan", "NaN", "None", "cut", "mask", "where", "map", "replace"}
LENIENT = "?"  # marks, among the calls around a name, that a choice stands between


@saved
@dataclass(frozen=True)
class Expression:
    """Python code, and the label that its results carry."""

    code: str
    label: str

    def __getstate__(self) -> dict[str, str]:
        return {"code": self.code, "label": self.label}

    @classmethod
    def column(cls, name: str) -> "Expression":
        """The expression that is one column."""
        return cls(f"Q({name!r})", name)

    @classmethod
    def parse(cls, text: str, columns: Collection[str]) -> "Expression":
        """A column's name, or an expression in the formula language."""
        if text in columns:
            return cls.column(text)
        speller = Speller(columns)
        return cls.rewritten(speller.rewrite(text), speller, text)

    @classmethod
    def rewritten(cls, code: str, speller: Speller, source: str) -> "Expression":
        """The expression for a piece of the speller's output."""
        label = speller.label(code)
        try:
            node = syntax_tree(speller.code(code))
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            message = f"This is not an expression that can be read.{point_at(source, label)}"
            raise SurvformError(message) from None
        bare = column_name(node)
        return cls(speller.code(code), label if bare is None or label.startswith("Q(") else bare)

    @staticmethod
    @lru_cache(maxsize=2**12)
    def of(node: ast.expr) -> "Expression":
        """The expression for a part of another."""
        return Expression(ast.unparse(node), describe(node))

    @property
    def node(self) -> ast.expr:
        """The syntax tree."""
        return syntax_tree(self.code)

    @cached_property
    def function(self) -> str | None:
        """The name of the function that the whole expression calls."""
        return called(self.node)

    @cached_property
    def uses(self) -> "Uses":
        """The names and special terms that it holds."""
        return _uses(self.code)

    @property
    def trims(self) -> bool:
        """Whether it may make a complete row missing."""
        return bool(self.uses.conditional or TRIMMING.intersection(re.findall(r"\w+", self.code)))

    @property
    def spelling(self) -> str:
        """The label, as a formula must spell it."""
        return quote(self.label) if column_name(self.node) == self.label else self.label


@lru_cache(maxsize=2**16)
def syntax_tree(code: str) -> ast.expr:
    """The parsed code."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        node = ast.parse(code, mode="eval").body
    ast.unparse(node)  # fails here, not later, if the tree is too deep to walk
    return node


def called(node: ast.AST) -> str | None:
    """The function's name, if the node calls one by its bare name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def column_name(node: ast.AST) -> str | None:
    """The name, if the node is a bare or a quoted name."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        name = getattr(node.args[0], "value", None)
        return name if isinstance(name, str) else None
    return None


def describe(node: ast.expr) -> str:
    """The node as a user would write it."""

    class Unquote(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            name = column_name(call)
            return self.generic_visit(call) if name is None else ast.Name(quote(name))

    name = column_name(node)
    if name is not None:
        return name
    return ast.unparse(Unquote().visit(ast.parse(ast.unparse(node), mode="eval")))


@dataclass
class Uses:
    """What an expression refers to. The dictionaries are ordered sets."""

    names: dict[str, None] = field(default_factory=dict)  # columns, or else variables
    required: set[str] = field(default_factory=set)  # those that may not be missing
    direct: set[str] = field(default_factory=set)  # those read outside a clock
    settings: set[str] = field(default_factory=set)
    functions: set[str] = field(default_factory=set)
    dotted: dict[str, str] = field(default_factory=dict)  # ph: ph.ecog, to explain a misspelling
    clocks: dict[str, ast.Call] = field(default_factory=dict)
    tolerated: set[str] = field(default_factory=set)
    conditional: set[str] = field(default_factory=set)  # needed only in the rows that choose them

    @cached_property
    def continuous(self) -> bool:
        """Whether the value changes between event times, and not only at cuts."""
        return not self.functions.isdisjoint(CONTINUOUS)

    @cached_property
    def timed(self) -> bool:
        """Whether the value depends on time at all."""
        return self.continuous or bool(self.clocks)


@lru_cache(maxsize=2**16)
def _uses(code: str) -> Uses:
    uses = Uses()
    _collect(syntax_tree(code), uses, frozenset(), frozenset())
    if uses.timed:  # its value cannot decide, since it has another at each time
        uses.required |= uses.conditional
    uses.required -= uses.tolerated
    uses.conditional -= uses.required
    return uses


def _collect(node: ast.AST, uses: Uses, inside: frozenset[str], bound: frozenset[str]) -> None:
    name = column_name(node)
    if name is not None:
        if name in bound and isinstance(node, ast.Name):
            return
        uses.names[name] = None
        if inside.isdisjoint(SWITCHES):
            (uses.conditional if LENIENT in inside else uses.required).add(name)
        if inside.isdisjoint(CLOCKS):
            uses.direct.add(name)
        if inside & MISSING_AWARE:
            uses.tolerated.add(name)
    elif isinstance(node, ast.Call):
        _collect_call(node, uses, inside, bound)
    else:
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            uses.dotted[node.value.id] = ast.unparse(node)
        if isinstance(node, ast.BoolOp | ast.IfExp):
            inside |= {LENIENT}
        if isinstance(node, ast.Lambda | ast.ListComp | ast.Subscript):
            inside -= {LENIENT}
        if isinstance(node, ast.Lambda):
            bound |= {argument.arg for argument in node.args.args}
        for loop in getattr(node, "generators", ()):
            bound |= {n.id for n in ast.walk(loop.target) if isinstance(n, ast.Name)}
        for child in ast.iter_child_nodes(node):
            _collect(child, uses, inside, bound)


def _collect_call(
    node: ast.Call, uses: Uses, inside: frozenset[str], bound: frozenset[str]
) -> None:
    function = called(node)
    name = str(function or getattr(node.func, "attr", ""))
    inside |= {name, LENIENT} if name in CHOOSING else {name}
    if name not in CHOOSING | PASSING:
        inside -= {LENIENT}
    if function is None:
        _collect(node.func, uses, inside, bound)
    elif function not in bound:
        uses.functions.add(function)
    if function in CLOCKS:
        uses.clocks[ast.unparse(node)] = node
    if function == "tt":
        bound |= {"t"}
    arguments = [(function in CONFIGURED and i > 0, a) for i, a in enumerate(node.args)]
    arguments += [(function in CONFIGURED or k.arg in SETTINGS, k.value) for k in node.keywords]
    for is_setting, argument in arguments:
        if is_setting and isinstance(argument, ast.Name):
            uses.settings.add(argument.id)
        else:
            _collect(argument, uses, inside, bound)
