"""The summary of a fit, in text, HTML and LaTeX."""

import copy
import html
import textwrap
from collections.abc import Callable, Iterable
from itertools import chain, zip_longest
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from survform.core.display import format_pvalue
from survform.core.errors import listed
from survform.core.labels import LabelMap, coefficient_label
from survform.core.saving import Enveloped, saved
from survform.formula.sample.sample import Sample
from survform.inference.record import Fit
from survform.tables.markup import csv_rows, escape_latex, inert

Cells = list[list[str]]
WIDTH = 78


@saved
class TextTable(SimpleTable):
    """statsmodels' table, but text stays text in HTML, LaTeX and CSV."""

    def _escaped(self, escape: Callable[[str], str]) -> Self:
        table = copy.deepcopy(self)
        table.title = escape(self.title or "")
        for cell in chain.from_iterable(table):
            cell.data = escape(cell.data) if isinstance(cell.data, str) else cell.data
        return table

    def as_html(self, **options: Any) -> str:
        """The table as HTML."""
        return str(SimpleTable.as_html(self._escaped(html.escape), **options))

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """The table as LaTeX."""
        # statsmodels takes out "$$", and makes one line of the title a comment.
        table = self._escaped(
            lambda text: escape_latex(text).replace("$$", "${}$").replace("\n", " ")
        )
        return str(SimpleTable.as_latex_tabular(table, center, **{"replacements": {}} | options))

    def as_csv(self, **options: Any) -> str:
        """The table as comma-separated values."""
        if options:
            return str(SimpleTable.as_csv(self._escaped(inert), **options))
        rows = [[str(cell.data) for cell in row] for row in self]
        return csv_rows([[self.title]] * bool(self.title) + rows).removesuffix("\n")


@saved
class Summary(Enveloped, summary.Summary):
    """The printed summary of a fit, from its `summary()`, which can be exported in several formats.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> summary = sf.coxph("Surv(days, dc != 2) ~ age", melanoma).fit().summary()
    >>> "hazard ratio" in summary.as_html()
    True
    """

    def __init__(
        self, title: str, formula: str, facts: dict[str, str], tables: list[Cells], notes: list[str]
    ) -> None:
        super().__init__()
        pairs = [(f"{name}:", value) for name, value in facts.items()]
        half = (len(pairs) + 1) // 2
        self._facts = [
            [*a, *b] for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=("", ""))
        ]
        self._title, self._formula, self._cells = title, formula, tables
        self.tables = [TextTable(self._facts, title=title)]
        self.tables += [
            TextTable([r[1:] for r in t[1:]], t[0][1:], [r[0] for r in t[1:]]) for t in tables
        ]
        self.extra_txt = "\n".join(notes) or None

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def add_extra_txt(self, etext: str | Iterable[str]) -> None:
        """Add lines of text after the fit's own notes.

        Parameters
        ----------
        etext : str or list of str
            The lines to add.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> summary = fit.summary()
        >>> summary.add_extra_txt(["Ages are at the operation."])
        >>> "at the operation" in summary.as_text()
        True
        """
        self.extra_txt = "\n".join([*self._notes, *([etext] if isinstance(etext, str) else etext)])

    def as_text(self) -> str:
        """Return the summary as plain text.

        Returns
        -------
        str
        """
        sizes = [
            [max(map(len, column)) for column in zip(*t, strict=True)]
            for t in (self._facts, *self._cells)
        ]
        half = max(sum(sizes[0][:2]), sum(sizes[0][2:])) + 2
        width = max(WIDTH, 2 * half + 4, *(sum(size) + 2 * len(size) - 2 for size in sizes[1:]))
        half = (width - 4) // 2
        lines = [
            self._title.center(width).rstrip(),
            *textwrap.wrap(self._formula, width),
            "=" * width,
        ]
        for a, b, c, d in self._facts:
            lines.append(f"{a}{b:>{half - len(a)}}    {c}{d:>{width - 4 - half - len(c)}}".rstrip())
        for table, size in zip(self._cells, sizes[1:], strict=True):
            gap = min((width - sum(size)) // (len(size) - 1), 6)
            first = width - sum(size[1:]) - gap * (len(size) - 1)
            rows = [
                (
                    row[0].ljust(first)
                    + "".join(c.rjust(s + gap) for c, s in zip(row[1:], size[1:], strict=True))
                ).rstrip()
                for row in table
            ]
            lines += ["=" * width, rows[0], "-" * width, *rows[1:]]
        notes = [line for note in self._notes for line in textwrap.wrap(note, width)]
        return "\n".join([*lines, "=" * width, *notes])

    def as_html(self) -> str:
        """Return the summary as HTML.

        Returns
        -------
        str
        """

        def cell(text: str, heading: bool, left: bool) -> str:
            tag, align = "th" if heading else "td", "left" if left else "right"
            return f'<{tag} style="text-align:{align}">{html.escape(text)}</{tag}>'

        def table(rows: list[list[str]]) -> str:
            body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in rows)
            return f'<table class="simpletable">\n{body}\n</table>'

        parts = [
            f"<p><strong>{html.escape(self._title)}</strong><br><code>{html.escape(self._formula)}</code></p>"
        ]
        parts.append(
            table(
                [
                    [cell(c, j % 2 == 0, j % 2 == 0) for j, c in enumerate(row)]
                    for row in self._facts
                ]
            )
        )
        for cells in self._cells:
            parts.append(
                table(
                    [
                        [cell(c, i * j == 0, j == 0) for j, c in enumerate(row)]
                        for i, row in enumerate(cells)
                    ]
                )
            )
        return "\n".join(
            ["<div>", *parts, *(f"<p>{html.escape(note)}</p>" for note in self._notes), "</div>"]
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX, for a document that uses the booktabs package.

        Returns
        -------
        str
        """

        def table(cells: Cells, columns: str, header: bool) -> str:
            rows = [" & ".join(map(escape_latex, row)) + r" \\" for row in cells]
            rows[1:1] = [r"\midrule"] * header
            return "\n".join(
                [
                    rf"\begin{{tabular}}{{{columns}}}",
                    r"\toprule",
                    *rows,
                    r"\bottomrule",
                    r"\end{tabular}",
                ]
            )

        parts = [
            rf"\textbf{{{escape_latex(self._title)}}}",
            rf"\texttt{{{escape_latex(self._formula)}}}",
            table(self._facts, "lrlr", False),
        ]
        parts += [table(cells, "l" + "r" * (len(cells[0]) - 1), True) for cells in self._cells]
        body = "\n\n\\medskip\n".join([*parts, *map(escape_latex, self._notes)])
        return f"\\begin{{center}}\n{body}\n\\end{{center}}"

    def as_csv(self) -> str:
        """Return the summary as comma-separated values.

        Returns
        -------
        str
        """
        rows = [[self._title], [self._formula], *self._facts, *chain.from_iterable(self._cells)]
        return csv_rows([*rows, *([note] for note in self._notes)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """None, because notebooks cannot draw LaTeX tables and would prefer them in a PDF."""


def _number(value: float, decimals: int) -> str:
    """Fixed decimals, with more or an exponent where those would hide the value."""
    size = abs(value)
    if not np.isfinite(value) or value == 0 or 10 ** (2 - decimals) <= size < 1e5:
        return f"{value:.{decimals}f}"
    return f"{value:#.3g}"


def coefficients(
    fit: Fit, frame: pd.DataFrame, ratios: pd.DataFrame, alpha: float, labels: LabelMap = None
) -> Cells:
    """The table of coefficients, from a fit's `summary_frame` and `ratios`."""
    ratio_name = fit.model.ratio_name
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    z = "z" if fit.model.df_design is None else "t"
    cells = [["", "coef", "std err", z, f"P>|{z}|", *([ratio_name] if ratio_name else []), *limits]]
    terms = fit.model.smoothing.terms if fit.model.smoothing else ()
    bases = {fit.names[k] for term in terms if term.spline for k in term.at}
    for infinite, row in zip(fit.infinite, frame.itertuples(), strict=True):
        if row.Index in bases:  # as in R, its tests stand for a spline's coefficients
            continue
        last = [_number(row.lower, 4), _number(row.upper, 4)] if ratio_name is None else [""] * 3
        if row.Index in ratios.index:
            values = ratios.loc[row.Index].tolist()[:3]
            # A ratio for one small unit, such as a day of age, needs more decimals to leave 1.
            decimals = 3 if not 0 < row.se < 0.001 else min(int(-np.log10(row.se)) + 2, 8)
            last = [_number(value, decimals) for value in values]
        numbers = [
            _number(row.coef, 4),
            _number(row.se, 4),
            f"{row.z:.3f}",
            format_pvalue(row.pvalue),
        ]
        name = coefficient_label(row.Index, labels)
        cells.append([f"{name}{' (!)' * bool(infinite)}", *numbers, *last])
    return cells


def _causes(sample: Sample) -> tuple[Any, ...]:
    return getattr(sample.response, "causes", ())


def pooled_causes(sample: Sample) -> list[str]:
    """A note that names the codes of a status, if several count as the event."""
    response = sample.design.response
    if "censored" not in response.settings:
        return []
    codes = sample.sum(_causes, combine=lambda parts: tuple(dict.fromkeys(chain(*parts))))
    name = response.parts["event"].label
    note = f"The codes {listed(codes, 12)} of {name} all count as events."
    return [f"{note} statecox() models each by itself."] * (len(codes) > 1)


def summarize(
    fit: Fit, title: str | None, facts: dict[str, str], table: Cells, tests: pd.DataFrame
) -> Summary:
    """Lay out the facts, the `coefficients`, the tests, and the notes of the fit and its data."""
    model, tables = fit.model, [table] if len(table) > 1 else []
    if len(tests):
        rows = [
            [str(t.Index), f"{t.statistic:.3f}", f"{round(t.df, 2):g}", format_pvalue(t.pvalue)]
            for t in tests.itertuples()
        ]
        tables.append([["Test", "chi-square", "df", "P"], *rows])
    notes = [*model.omitted.notes, *(model.design.notes if model.design else ()), *fit.notes]
    notes = [f"(!) {note}" if " is infinite" in note else note for note in notes]
    if model.robust and "Likelihood ratio" in tests.index:
        notes.append("The likelihood-ratio test assumes independent rows; the other tests do not.")
    shown = {name: value for name, value in facts.items() if value}
    return Summary(title or model.title, model.formula or "", shown, tables, notes)
