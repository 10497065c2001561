"""What text looks like when a file was misread, and the option that reads it rightly."""

import re
from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import listed

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?")
MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
OTHER_DATE = re.compile(
    rf"(\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}|\d\d?[-/. ]*{MONTH}[-/., ]*\d{{2,4}}"
    rf"|{MONTH}\.? \d\d?,? \d{{4}})([T ].*)?",
    re.IGNORECASE,
)
DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*\d,\d+([eE][-+]?\d+)?")
SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}([\s',]\d{3})+([.,]\d+)?")
DECORATED_NUMBER = re.compile(r"[-+\u2212(]?[$\u20ac\xa3]? ?\d+[.,]\d+ ?[%)\u20ac]?|\u2212\d+")
WITH_UNIT = re.compile(
    r"([$\u20ac\xa3]?) ?[-+]?\d+(?:[.,]\d+)? ?((?:[^\W\d]|[%$\u20ac\xa3\xb0/.])*)"
)
MISSING_MARK = re.compile(
    r"\.[a-z_]?|'?-+|\?+|n[/.]?a\.?|nan|null|#n/a|#[a-z/0]+[!?]|<na>|\(null\)"
)
MISSING_WORDS = re.compile(
    r"missing( data| value)?|unknown|unk|no data|n/[dk]|(do not|don'?t) know|blank\(s\)"
    r"|not[ _]?(available|applicable|reported|recorded|known|stated|specified|evaluated|assessed)"
)
TCGA_CODES = ("[discrepancy]", "[pending]", "[completed]")


def means_missing(word: str, plain_words: bool = True) -> bool:
    """Whether the text is a usual code for missing; "unknown" and its like are `plain_words`."""
    word = word.strip().lower()
    bare = word.strip("[]()<>")
    if MISSING_MARK.fullmatch(word) or word in TCGA_CODES:
        return True
    return (plain_words or bare != word) and bool(
        MISSING_WORDS.fullmatch(bare) or MISSING_MARK.fullmatch(bare)
    )


def is_near_number(word: str) -> bool:
    """Whether the text is a number or a date in a spelling that is not read."""
    patterns = (DECIMAL_COMMA, SPACED_THOUSANDS, DECORATED_NUMBER, OTHER_DATE)
    return any(pattern.fullmatch(word.strip()) for pattern in patterns)


def rows_to_skip(odd: list[Any], column: pd.Categorical) -> str:
    """The option of pd.read_csv that leaves the odd values out, if they are only at the ends."""
    rows = np.flatnonzero(column.isin(odd))
    place = np.arange(len(rows))
    first, last = rows[rows == place], rows[rows == place + len(column) - len(rows)]
    if len(rows) > 4 or len(first) + len(last) != len(rows) or 2 * len(rows) >= len(column):
        return ""
    options = [f"skiprows={(first + 1).tolist()}"] if len(first) else []
    options += [f'skipfooter={len(column) - n}, engine="python"' for n in last[:1]]
    return ", ".join(options)


def remedy(odd: list[Any], name: str, column: pd.Categorical | None = None) -> str:
    """The remedy for text that should have been numbers or dates; `column` has the file's order."""
    words = [str(word).strip() for word in odd[:1000]]
    found = []
    if any(OTHER_DATE.fullmatch(word) for word in words):
        found.append(
            "Only ISO dates (2020-01-31) are read from text. Convert these with "
            f"pd.to_datetime(data[{name!r}], format=...), or pass parse_dates= and date_format= "
            "to pd.read_csv."
        )
    if any(DECIMAL_COMMA.fullmatch(word) for word in words):
        found.append('If the commas are decimal marks, pass decimal="," to pd.read_csv.')
    if any(SPACED_THOUSANDS.fullmatch(word) for word in words):
        found.append("If thousands are separated, pass that mark as thousands= to pd.read_csv.")
    if codes := [str(word) for word in odd[:1000] if means_missing(str(word))]:
        found.append(
            f"If {listed(codes)} means missing, pass na_values={codes!r} to pd.read_csv, or use "
            f"data.mask(data.isin({codes!r}))."
        )
    if name in words:
        found.append("The header is repeated among the rows: drop those rows.")
    # A value with a digit, such as <0.1, is a measurement, wherever it stands.
    notes = not found and not any(re.match(r"\W*\d", word) for word in words)
    if notes and column is not None and (option := rows_to_skip(odd, column)):
        found.append(f"If that is a line of units or notes, pass {option} to pd.read_csv.")
    values = "..." if name == "The expression" else f"data[{name!r}]"
    return " ".join(found) or (
        "Replace that text by numbers. To make it missing instead, use "
        f'pd.to_numeric({values}, errors="coerce").'
    )
