"""R's spellings, rewritten as text that patsy and Python can parse."""

import keyword
import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from survform.core.errors import SurvformError
from survform.formula.syntax.vocabulary import RESPONSES, SPECIALS

MAX_LENGTH = 50_000
MAX_DEPTH = 30

STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
# To \w a combining mark is no letter, though Thai and Hindi write their vowels so.
FOREIGN = r"[^\x00-\x7f\s\d]"
NAME = rf"(?:[^\W\d]|{FOREIGN})(?:[\w.]|{FOREIGN})*"
TOKEN = re.compile(
    rf"""(?P<string>{STRING})
    | `(?P<quoted>[^`]*)`
    | (?P<range>-?\d+\s*:\s*\d+(?![\w.]))
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
    | (?P<package>[A-Za-z][\w.]*:::?(?={NAME}\s*\())
    | (?P<name>\.?{NAME})
    | (?P<other>%in%|%%|%/%|&&|\|\||!=|==|\s+|.)""",
    re.VERBOSE | re.DOTALL,
)
FOLLOWER = re.compile(r"\s*(\(|=(?!=))?")

# As words, R's logical operators keep their precedence, which is below that of comparisons.
OPERATORS = {
    "^": "**",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "%in%": " in ",
    "%%": "%",
    "%/%": "//",
}
OURS = (*RESPONSES, *SPECIALS, "C", "cut", "ns", "rcs", "bs", "poly")  # often as sf.Surv
WORDS = {"TRUE": "True", "FALSE": "False", "NULL": "None"}
DOTTED = {
    "as.factor": "factor",
    "as.numeric": "as_numeric",
    "as.character": "as_character",
    "as.integer": "as_integer",
    "is.na": "is_na",
    "na.rm": "na_rm",
    "Boundary.knots": "boundary_knots",
    "include.lowest": "include_lowest",
}


def point_at(text: str, piece: str) -> str:
    """Two lines that show the text with carets under the piece, however it is spaced."""
    line = " ".join(text.split())
    letters = r"\s*".join(re.escape(c) for c in piece[:200] if not c.isspace())
    found = re.search(rf"(?<!\w){letters}(?!\w)", line) or re.search(letters, line)
    if not letters or not found:
        return f"\n    {line[:200]}"
    start = max(found.start() - 80, 0)
    carets = " " * (found.start() - start) + "^" * len(found.group())
    return f"\n    {line[start : found.end() + 80]}\n    {carets}"


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    if re.fullmatch(r"[^\W\d][\w.]*", name) or name.isidentifier():
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def respelt(text: str, columns: Collection[str]) -> str:
    """The text with backticks around the columns' names that need them, and without R's d$."""
    odd = [c for c in columns if c in text and quote(c) != c and c.strip() not in ("", "0", "1")]
    odd = [c for c in odd if c == c.strip() and re.search(r"\w", c)]
    names = "|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)"
    pattern = rf"(?<![\w.])(?:(?P<odd>{names})(?![\w.])|(?P<frame>{NAME}\$))|`[^`]*`|{STRING}"
    return re.sub(
        pattern, lambda m: quote(m["odd"]) if m["odd"] else "" if m["frame"] else m[0], text
    )


def ambiguous(text: str, columns: Collection[str]) -> list[str]:
    """The columns, such as dose-1, whose names stand in the text and can be read as operations."""
    named = (c for c in columns if not c.isidentifier() and c in text)
    signed = (c for c in named if re.search(r"[^\W\d].*[-+*/:^].", c))
    bare = text.replace("$", " ")
    return [name for name in signed if respelt(bare, [name]) != bare]


def is_plain(name: str) -> bool:
    """Whether Python, and the tokenizer that patsy uses, read the name as itself."""
    stable = unicodedata.normalize("NFKC", name) == name and bool(re.fullmatch(r"\w+", name))
    return name.isidentifier() and stable and not keyword.iskeyword(name)


@dataclass
class Speller:
    """Rewrites text, hiding the names that Python cannot read behind aliases."""

    columns: Collection[str]
    aliases: dict[str, str] = field(default_factory=dict)

    def alias(self, name: str) -> str:
        """A Python identifier that stands for the column."""
        if is_plain(name) and name not in WORDS:
            return name
        return self.aliases.setdefault(name, f"_q{len(self.aliases)}q_")

    def rewrite(self, text: str, dot: str | None = None, terms: bool = False) -> str:
        """The text in Python's spelling. With `terms` it is a right-hand side, where `.` is `dot`."""
        if len(text) > MAX_LENGTH:
            raise SurvformError(f"A formula may have {MAX_LENGTH:,} characters, not {len(text):,}.")
        pieces: list[str] = []
        brackets: list[str] = []
        for token in TOKEN.finditer(text):
            kind, word = token.lastgroup, token.group()
            if kind == "quoted":
                word = self.alias(token.group("quoted"))
            elif kind == "package" and brackets[-1:] != ["["]:  # survival::strata(g)
                word = ""
            elif kind == "name":
                word = self._name(word, FOLLOWER.match(text, token.end()).group(1))  # type: ignore[union-attr]
            elif kind == "number":
                word = word.removesuffix("L")
            elif (
                kind == "range" and brackets[-1:] not in (["["], ["{"]) and (brackets or not terms)
            ):
                word = _sequence(word, text)
            elif word == "." and dot is not None:
                word, dot = dot, None
            elif word in ("(", "[", "{"):
                brackets.append(word)
                if len(brackets) > MAX_DEPTH:
                    raise SurvformError(f"A formula may nest brackets {MAX_DEPTH} deep, no more.")
            elif word in (")", "]", "}"):
                if not brackets:
                    raise SurvformError(f"This bracket closes nothing.{point_at(text, word)}")
                brackets.pop()
            pieces.append(" " if word.isspace() else OPERATORS.get(word, word))
        if brackets:
            raise SurvformError(f"A {brackets[-1]!r} is never closed.{point_at(text, '')}")
        return "".join(pieces).strip()

    def _name(self, word: str, follower: str | None) -> str:
        if follower and word in DOTTED:
            return DOTTED[word]
        if word in self.columns and not follower:
            return self.alias(word)
        parts = word.split(".")
        for length in range(len(parts) - 1, 0, -1):  # a method of a column: ph.ecog.isin(...)
            if (stem := ".".join(parts[:length])) in self.columns and (follower, stem) != (
                "(",
                "np",
            ):
                return self.alias(stem) + word[len(stem) :]
        if follower == "(" and parts[-1] in (OURS if parts[0] in ("sf", "survform") else RESPONSES):
            return parts[-1]
        if word.isidentifier() and not re.fullmatch(r"\w+", word):  # as Python names a variable
            return self.alias(unicodedata.normalize("NFKC", word))
        return WORDS.get(word, word)

    def code(self, text: str) -> str:
        """Rewritten text with its aliases as Q("name"), which needs no speller to read."""
        return self._restore(text, "Q({!r})".format)

    def label(self, text: str) -> str:
        """Rewritten text as a user would write it."""
        words = {" and ": " & ", " or ": " | ", "not ": "!"}
        pattern = rf"{STRING}| and | or |\bnot "
        return self._restore(re.sub(pattern, lambda m: words.get(m[0], m[0]), text), quote)

    def _restore(self, text: str, spell: Callable[[str], str]) -> str:
        names = {alias: spell(name) for name, alias in self.aliases.items()}
        return re.sub(r"_q\d+q_", lambda m: names.get(m[0], m[0]), text)


def _sequence(word: str, text: str) -> str:
    """R's 1:3."""
    low, high = (int(end[:20]) for end in word.split(":"))
    if abs(high - low) > 10_000:
        raise SurvformError(f"This sequence is too long.{point_at(text, word)}")
    step = 1 if high >= low else -1
    return str(list(range(low, high + step, step)))


def split_sides(formula: str) -> tuple[str, str]:
    """The text before and after the tilde."""
    depth = 0
    for token in TOKEN.finditer(formula[: MAX_LENGTH + 1]):
        word = token.group()
        depth += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
        if word == "~" and depth == 0:
            return formula[: token.start()], formula[token.end() :]
    advice = "A bracket is not closed, or the" if depth else "The"
    raise SurvformError(
        f"{advice} formula has no ~. Write it as Surv(time, event) ~ x, or with ~ 1 for no terms."
        f"{point_at(formula, '')}"
    )
