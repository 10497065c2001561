"""A layout as plain text, HTML, LaTeX, Markdown and CSV. In each, the user's text stays text."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable
from itertools import zip_longest

from survform.tables.layout import Layout

NUMBER = re.compile(r"-(inf|\d+\.?\d*(e[-+]\d+)?)")
# Digits and signs alone, as in "-0.12 (1.03)", can call no function and name no cell.
FIGURES = re.compile(r"-[\d.,]+ \([-\d., to]+\)")
GREEK = dict(zip("αβγδεκλμµχ", "alpha beta gamma delta epsilon kappa lambda mu mu chi".split(), strict=True))  # noqa: SIM905 # fmt: skip
LATEX = (
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {c: f"${c}$" for c in "<>|"}
    | {c: f"{{{c}}}" for c in "[]*"}
    | {c: f"$\\{name}$" for c, name in GREEK.items()}
    | {"≤": r"$\leq$", "≥": r"$\geq$", "∞": r"$\infty$"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
)
RULE = "1px solid"


def escape_latex(text: str) -> str:
    """Text that LaTeX prints as it is."""
    return "".join(LATEX.get(character, character) for character in text)


def escape_markdown(text: str) -> str:
    """Text that Markdown prints as it is, on one line."""
    text = re.sub(r"[\\`*_[\]|~$#^@]|&(?=#?\w+;)", r"\\\g<0>", " ".join(text.split()))
    text = re.sub(r"^(\d+(?=[.)] )|(?=[-+>] ))", r"\1\\", text)  # or it would begin a list
    return re.sub(r"<(?![\d =.])", "&lt;", text)


def inert(text: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    live = text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if live and not (NUMBER.fullmatch(text) or FIGURES.fullmatch(text)) else text


def csv_rows(rows: Iterable[Iterable[str]]) -> str:
    """Comma-separated values."""
    out = io.StringIO()
    # The writer quotes a cell for the characters of its line ending, so it is given both.
    csv.writer(out, lineterminator="\r\n").writerows(map(inert, row) for row in rows)
    return out.getvalue().replace("\r\n", "\n")


def as_csv(layout: Layout, caption: str = "") -> str:
    """The headings, the cells, and then the footnotes in the first column."""
    blank = [""] * (len(layout.header) - 1)
    top, notes = ([[text, *blank] for text in texts if text] for texts in ([caption], layout.notes))
    return csv_rows([*top, layout.flat_header, *(row.cells for row in layout.rows), *notes])


def as_text(layout: Layout) -> str:
    """Columns of fixed width."""
    widths = layout.widths()
    for text, first, size in layout.spans:
        widths[first] += max(len(text) - sum(widths[first : first + size]) - 2 * (size - 1), 0)

    def line(cells: Iterable[str]) -> str:
        first, *rest = cells
        return "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()

    upper = [t.center(sum(widths[k : k + n]) + 2 * (n - 1)) for t, k, n in layout.spans]
    heads = list(zip_longest(*(h.split("\n")[::-1] for h in layout.header), fillvalue=""))[::-1]
    body = [line(["  " * row.indent + row.cells[0], *row.cells[1:]]) for row in layout.rows]
    rule = "-" * (sum(widths) + 2 * (len(widths) - 1))
    notes = textwrap.wrap(" ".join(layout.notes), max(len(rule), 60), break_on_hyphens=False)
    top = ["  ".join(upper).rstrip()] * bool(upper)
    return "\n".join([*top, *map(line, heads), rule, *body, rule, *notes])


def as_html(layout: Layout, caption: str = "") -> str:
    """A table with three rules. Its styles are inline, so they survive pasting."""

    def cell(tag: str, text: str, column: int, style: str = "", span: int = 1) -> str:
        style = f"text-align:{'center' if column else 'left'};padding:2px 8px;{style}"
        words = html.escape(text).replace("\n", "<br>")
        return f'<{tag}{f" colspan={span}" * (span > 1)} style="{style}">{words}</{tag}>'

    def section(tag: str, rows: list[list[str]]) -> str:
        lines = "\n".join(f"<tr>{''.join(row)}</tr>" for row in rows if row)
        return f'<{tag} style="border-top:{RULE};border-bottom:{RULE}">\n{lines}\n</{tag}>'

    under = f"border-bottom:{RULE};"
    upper = [cell("th", text, k, under * bool(text), size) for text, k, size in layout.spans]
    lower = [cell("th", text, k, "vertical-align:bottom") for k, text in enumerate(layout.header)]
    body = [
        [
            cell("td", text, k, "white-space:nowrap" if k else "padding-left:24px" * row.indent)
            for k, text in enumerate(row.cells)
        ]
        for row in layout.rows
    ]
    title = f'<caption style="text-align:left;font-weight:bold">{html.escape(caption)}</caption>'
    parts = ['<div>\n<table style="border-collapse:collapse">', *[title] * bool(caption)]
    parts += [section("thead", [upper, lower]), section("tbody", body), "</table>"]
    notes = f'<p style="font-size:85%;max-width:60em">{html.escape(" ".join(layout.notes))}</p>'
    return "\n".join([*parts, *[notes] * bool(layout.notes), "</div>"])


def as_latex(layout: Layout, caption: str = "") -> str:
    """A table for a document that uses the booktabs package."""

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    def text(words: str) -> str:
        return escape_latex(" ".join(words.split()))

    def heading(words: str) -> str:
        lines = r" \\ ".join(map(text, words.split("\n")))
        return rf"\shortstack{{{lines}}}" if "\n" in words else lines

    lines = [r"\begin{table}[htbp]", r"\small"]
    lines += [rf"\textbf{{{text(caption)}}}\par\smallskip"] * bool(caption)
    lines += [rf"\begin{{tabular}}{{l{'c' * (len(layout.header) - 1)}}}", r"\toprule"]
    if spans := layout.spans:
        lines.append(line(rf"\multicolumn{{{n}}}{{c}}{{{text(t)}}}" for t, _, n in spans))
        lines.append("".join(rf"\cmidrule(lr){{{k + 1}-{k + n}}}" for t, k, n in spans if t))
    lines += [line(map(heading, layout.header)), r"\midrule"]
    lines += [r"\quad " * row.indent + line(map(text, row.cells)) for row in layout.rows]
    lines += [r"\bottomrule", r"\end{tabular}"]
    lines += [rf"\par\smallskip{{\footnotesize {text(' '.join(layout.notes))}}}"] * bool(
        layout.notes
    )
    return "\n".join([*lines, r"\end{table}"])


def as_markdown(layout: Layout, caption: str = "") -> str:
    """A pipe table."""

    def line(cells: Iterable[str], indent: bool = False) -> str:
        return f"| {'&emsp;' * indent}{' | '.join(map(escape_markdown, cells))} |"

    rule = "|:--|" + ":-:|" * (len(layout.header) - 1)
    table = "\n".join([line(layout.flat_header), rule, *(line(*row) for row in layout.rows)])
    title = f"**{escape_markdown(caption)}**" * bool(caption)
    return "\n\n".join(filter(None, [title, table, escape_markdown(" ".join(layout.notes))]))
