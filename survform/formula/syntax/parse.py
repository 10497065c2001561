"""From the text of a formula to its response, terms and special terms."""

import ast
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from patsy import INTERCEPT, PatsyError
from patsy.desc import Evaluator
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from survform.core.errors import SurvformError
from survform.core.saving import saved
from survform.formula.syntax.expression import Expression, called
from survform.formula.syntax.spelling import TOKEN, Speller, point_at, split_sides
from survform.formula.syntax.vocabulary import JOINT, ONCE, PENALIZED, RESPONSES, ROLES, SPECIALS

MAX_TERMS = 2_000  # from a product or a power
MAX_SUMMANDS = 50_000  # as from a dot
MAX_ORDER = 8

Term = tuple[Expression, ...]


def term_name(term: Term) -> str:
    """The name of a term, as patsy gives it."""
    return ":".join(factor.label for factor in term)


@saved
@dataclass(frozen=True)
class Side:
    """A right-hand side. `terms` are in R's order; `specials` are those with a role instead.

    `removed` are the terms that follow a minus, and `idle` those that were not there to remove.
    """

    text: str
    terms: tuple[Term, ...]
    specials: tuple[Expression, ...]
    intercept: bool
    removed: tuple[Term, ...] = ()
    idle: tuple[Term, ...] = ()

    @cached_property
    def _factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def factors(self) -> list[Expression]:
        """The distinct expressions that the terms are made of."""
        return list(self._factors)

    @cached_property
    def evaluated(self) -> tuple[Expression, ...]:
        """The `plain_parts` of its factors and specials."""
        return tuple(plain_parts([*self._factors, *self.specials]))

    def role(self, name: str) -> list[Expression]:
        """The calls of strata, cluster, offset or frailty."""
        return [special for special in self.specials if special.function == name]

    def keeping(self, names: list[str]) -> "Side":
        """The side with only the named terms, and all its specials."""
        terms = tuple(term for term in self.terms if term_name(term) in names)
        parts = [":".join(factor.spelling for factor in term) for term in terms]
        parts += [special.label for special in self.specials]
        text = " + ".join(parts if self.intercept else ["0", *parts]) or "1"
        return replace(self, text=text, terms=terms)


def arguments(special: Expression) -> list[Expression]:
    """The positional arguments of a call."""
    assert isinstance(special.node, ast.Call)
    return [Expression.of(argument) for argument in special.node.args]


def plain_parts(expressions: list[Expression]) -> list[Expression]:
    """The distinct expressions, with strata() and its like replaced by their arguments."""
    parts = (arguments(e) if e.function in ROLES else [e] for e in expressions)
    return list(dict.fromkeys(part for some in parts for part in some))


@lru_cache(maxsize=256)
def parse(
    formula: str, columns: tuple[str, ...], spare: tuple[str, ...]
) -> tuple[Expression, Side]:
    """The response and the right-hand side; a dot stands for the other columns but `spare`."""
    left, right = split_sides(formula)
    if not left.strip():
        raise SurvformError(f"The formula needs a response before the ~.{point_at(formula, '~')}")
    speller = Speller(frozenset(columns))
    response = Expression.rewritten(speller.rewrite(left), speller, formula)
    for name in SPECIALS:
        if name in response.uses.functions:
            raise SurvformError(f"{name}() has no meaning in a response.{point_at(formula, name)}")
    return response, parse_side(right, columns, (*spare, *response.uses.names), formula)


@lru_cache(maxsize=256)
def parse_side(text: str, columns: tuple[str, ...], spare: tuple[str, ...], source: str) -> Side:
    """Parse a right-hand side, which stands in `source`."""
    if not text.strip():
        raise SurvformError(
            f"Nothing follows the ~. Write ~ 1 for no terms.{point_at(source, '~')}"
        )
    speller = Speller(frozenset(columns))
    dot = None
    if any(token.group() == "." for token in TOKEN.finditer(text)):
        specials = _side(text, speller, "_dot_", source).specials
        taken = {*spare, *(name for special in specials for name in special.uses.names)}
        dot = f"({' + '.join(speller.alias(c) for c in columns if c not in taken) or 1})"
    return _side(text, speller, dot, source)


def _side(text: str, speller: Speller, dot: str | None, source: str) -> Side:
    code = speller.rewrite(text, dot, terms=True)
    try:
        tree = parse_formula(f"~ {code}")
        if len(tree.args) != 1 or tree.args[0].type == "~":
            raise SurvformError(f"A formula has one ~ only.{point_at(source, '')}")
        tree.args = [_balanced(tree.args[0])]
        _count_terms(tree.args[0])
        found = Evaluator().eval(tree, require_evalexpr=False).rhs_termlist
        gone = [term for node in _take_subtracted(tree) for term in Evaluator().eval(node).terms]
        added = set(Evaluator().eval(tree, require_evalexpr=False).rhs_termlist if gone else ())
    except SurvformError:
        raise
    except PatsyError as error:
        spot = speller.label(error.origin.relevant_code()) if error.origin else ""
        message = f"The formula cannot be read: {error.message}.{point_at(source, spot)}"
        raise SurvformError(message) from None
    except Exception as error:  # patsy lets through whatever Python's tokenizer raises
        raise SurvformError(f"The formula cannot be read.{point_at(source, '')}") from error

    def read(patsy_term: Any) -> Term:
        return tuple(Expression.rewritten(f.code, speller, source) for f in patsy_term.factors)

    terms, specials = [], []
    for patsy_term in sorted(found, key=lambda term: len(term.factors)):
        term = read(patsy_term)
        _check_term(term, source)
        if len(term) == 1 and term[0].function in ROLES:
            specials.append(term[0])
        elif term:
            terms.append(term)
    # As in R, x:strata(g) stratifies too.
    specials += [f for term in terms for f in term if f.function == "strata"]
    side = Side(text.strip(), tuple(terms), tuple(dict.fromkeys(specials)), INTERCEPT in found)
    for role in ONCE:
        if len(side.role(role)) > 1:
            spot = point_at(source, side.role(role)[1].label)
            raise SurvformError(f"A formula may have one {role}() term only.{spot}")
    idle = tuple(read(term) for term in gone if term not in added)
    return replace(side, removed=tuple(map(read, gone)), idle=idle)


def _take_subtracted(node: ParseNode) -> Iterator[ParseNode]:
    """Take out of the tree what follows each minus, unless it is the intercept."""
    for position, child in enumerate(node.args):
        while child.type == "-" and len(child.args) == 2 and child.args[1].type != "ONE":
            child, subtracted = child.args
            yield subtracted
        node.args[position] = child
        yield from _take_subtracted(child)


def _balanced(node: ParseNode) -> ParseNode:
    """A long sum as a balanced tree, so that patsy's recursion stays shallow."""

    def summands(node: ParseNode) -> Iterator[ParseNode]:
        while node.type == "+" and len(node.args) == 2:
            node, right = node.args
            yield right
        yield node

    def joined(parts: list[ParseNode]) -> ParseNode:
        if len(parts) == 1:
            return parts[0]
        half = len(parts) // 2
        return ParseNode("+", node.token, [joined(parts[:half]), joined(parts[half:])], node.origin)

    parts = list(summands(node))[::-1]
    # A zero or a minus acts on the intercept of what precedes it, so those sums keep their shape.
    if len(parts) > 50 and all(part.type not in ("ZERO", "-") for part in parts[1:]):
        return joined([_balanced(part) for part in parts])
    node.args = [_balanced(argument) for argument in node.args]
    return node


def _count_terms(node: ParseNode) -> int:
    """An upper bound on the terms that a formula expands to, found without expanding it."""
    counts = [_count_terms(argument) for argument in node.args] or [1]
    left, right = counts[0], counts[-1]
    if node.type == "**" and node.args[1].type in ("ONE", "NUMBER"):
        power = min(int(float(node.args[1].token.extra)), left)
        count = sum(math.comb(left, k) for k in range(1, power + 1))
    elif node.type in (":", "*"):
        count = left * right + (left + right) * (node.type == "*")
    else:
        count = sum(counts)
    if count > (most := MAX_TERMS if node.type in (":", "*", "/", "**") else MAX_SUMMANDS):
        raise SurvformError(f"The formula expands to more than {most:,} terms.")
    return count


def _check_term(term: Term, source: str) -> None:
    def refuse(message: str, piece: str) -> SurvformError:
        return SurvformError(f"{message}{point_at(source, piece)}")

    if len(term) > MAX_ORDER:
        raise refuse(f"An interaction may have {MAX_ORDER} factors, no more.", "")
    for factor in term:
        node = factor.node
        if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or):
            group = Expression.of(node.values[-1])
            if group.label in group.uses.names:
                raise refuse(
                    f"Random effects are written frailty({group.spelling}); for a robust variance "
                    f"write cluster({group.spelling}), and for a logical or, I(a | b).",
                    factor.label,
                )
        for inner in ast.walk(node):
            name = called(inner)
            if name in RESPONSES:
                raise refuse(f"{name}() belongs before the ~.", name)
            if name in (*ROLES, *PENALIZED) and inner is not node:
                raise refuse(f"{name}() must be a term of its own, not part of another.", name)
        if factor.function in PENALIZED and len(term) > 1:
            message = "cannot be part of an interaction. Use ns() there, or plain columns."
            raise refuse(f"{factor.function}() {message}", factor.label)
        if factor.function in ROLES:
            assert isinstance(node, ast.Call)
            role = factor.function
            if len(term) > 1 and role != "strata":
                raise refuse(f"{role}() has no meaning in an interaction.", factor.label)
            if not node.args or (len(node.args) > 1 and role not in JOINT):
                wanted = "one or more columns" if role in JOINT else "one column or expression"
                raise refuse(f"{role}() takes {wanted}.", factor.label)
            if node.keywords and role != "frailty":
                raise refuse(f"{role}() has no option {node.keywords[0].arg!r}.", factor.label)
            if factor.uses.continuous:
                raise refuse(f"tt() and since() cannot stand inside {role}().", factor.label)
