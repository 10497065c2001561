"""The words that `labels=` puts in place of columns, terms and levels."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

from survform.core.errors import SurvformError

LabelMap: TypeAlias = Mapping[str, Any] | None

NAME = r"`[^`]+`|[^\W\d][\w.]*"
# C(sex, ref=2) reads as sex, and a factor's levels show its breaks.
CODING = re.compile(rf"\b(?:C|factor|relevel)\(({NAME})(?:,(?:[^()]|\([^()]*\))*)?\)")
BREAKS = re.compile(r"\b(t?cut\([^,()]+), *(?:\[[^][]*\]|(?:seq|c)\([^()]*\))[^()]*\)")
PER = re.compile(rf"I\(({NAME}) */ *([\d.]+)\)")
# Quoted text and a level in brackets are data, and a name before "(" is a function's.
WORD = re.compile(rf"""'[^']*'|"[^"]*"|\[[^][]*\]|(?<![\w.])(?P<name>{NAME})(?![\w.(])""")


def check_labels(labels: Any) -> None:
    """Refuse labels that are not looked up by name."""
    if labels is not None and not isinstance(labels, Mapping):
        raise SurvformError(
            f"labels= must be a dict, not a {type(labels).__name__}. Write, for example, "
            'labels={"age": "Age, years", "sex=1": "Women"}.'
        )


def label_of(name: Any, labels: LabelMap, default: str | None = None) -> str:
    """The label of exactly this name. A file's column that has none comes as None or ""."""
    check_labels(labels)
    return str((labels or {}).get(name) or (name if default is None else default))


def bare(term: str) -> str:
    """A term without what only says how it is coded: "C(sex, ref=2)" is "sex"."""
    text = BREAKS.sub(r"\1)", CODING.sub(r"\1", term))
    return text[1:-1] if re.fullmatch("`[^`]+`", text) else text


def labelled(term: str, labels: LabelMap) -> str:
    """A column or a term in the reader's words.

    Examples
    --------
    >>> labels = {"sex": "Sex", "age": "Age, years"}
    >>> [labelled(term, labels) for term in ("C(sex, ref=2)", "I(age / 10)", "log(age)")]
    ['Sex', 'Age, years, per 10', 'log(Age, years)']
    """
    text = bare(term)
    if own := label_of(term, labels, "") or label_of(text, labels, ""):
        return own
    if per := PER.fullmatch(text):
        return f"{labelled(per[1], labels)}, per {per[2]}"
    if whole := re.fullmatch(rf"(?:C|I)\(([^()]*)\)|cut\(({NAME})\)", text):
        return labelled(whole[1] or whole[2], labels)
    if spline := re.fullmatch(rf"(?:rcs|ns|bs|cr|pspline)\(({NAME})(?:,[^()]*)?\)", text):
        return f"{labelled(spline[1], labels)} (spline)"
    if re.search(r"\w +[\w(]", re.sub(r"`.*`|'.*'|\".*\"|\b(and|or|not|in)\b", "+", text)):
        return text  # one column's name, with spaces
    return WORD.sub(lambda m: label_of(m[0].strip("`"), labels) if m["name"] else m[0], text)


def level_label(term: str, level: Any, labels: LabelMap) -> str:
    """A level in the reader's words, which stand under a key such as "sex=1"."""
    text = f"{level:.10g}" if isinstance(level, float) else str(level)
    name = re.sub(r"^.+? -> .+?: ", "", term)  # without the transition that it belongs to
    return label_of(f"{bare(name)}={text}", labels, {"True": "Yes", "False": "No"}.get(text, text))


def joint_levels(groups: Any, labels: LabelMap) -> tuple[str, list[str]]:
    """The columns of a frame as one name, such as "Sex / Stage", and each row as its level."""
    return " / ".join(labelled(name, labels) for name in groups), [
        " / ".join(level_label(name, value, labels) for name, value in row.items())
        for row in groups.to_dict("records")
    ]


def coefficient_label(name: str, labels: LabelMap) -> str:
    """A coefficient, such as "C(sex)[T.2]:age", in the reader's words; without labels, as it is."""
    if labels is None or name in labels:
        return label_of(name, labels)

    def words(factor: str) -> str:
        if found := re.fullmatch(r"(.*?)\[T\.(.*)\]", factor):
            return f"{labelled(found[1], labels)}={level_label(found[1], found[2], labels)}"
        return labelled(factor, labels)

    return ":".join(map(words, re.split(r"(?<=\]):", name)))


def time_axis(text: str, labels: LabelMap) -> str:
    """The title of an axis of time, or the label of the column that it was made from."""
    plain = ["time", "t", "stop", "exit", "futime"] * (text == "Time")
    names = [text, *re.findall(r"^Time \((\w+)\)$", text), *plain]
    dated = re.sub(r"(?<=^Time since ).+(?= \(\w+\)$)", lambda m: labelled(m[0], labels), text)
    return next(filter(None, (label_of(name, labels, "") for name in names)), dated)
