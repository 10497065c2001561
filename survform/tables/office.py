"""Tables and pictures in Word and Excel files."""

import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from survform.core.errors import import_extra
from survform.tables.layout import Layout

FONT = "Times New Roman"
CHARACTER = 0.53  # the width of a digit, with some to spare, as a share of the font's size
PADDING = 9  # points in each cell, both sides together
UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # XML has none


class Picture(NamedTuple):
    """A figure as PNG, with its size in inches."""

    png: bytes
    width: float
    height: float


Items = Sequence[tuple[str, Layout | Picture]]


def _writable(text: str) -> str:
    return UNWRITABLE.sub(" ", text)


def as_docx(items: Items) -> bytes:
    """A Word document with each item on a page, which is turned if its table is too wide."""
    docx = import_extra("docx", "report")
    points = docx.shared.Pt
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    for name in ("Normal", "Caption"):
        style = document.styles[name]
        style.font.name, style.font.size = FONT, points(11)
        style.font.color.rgb = docx.shared.RGBColor(0, 0, 0)
    short, long = document.sections[0].page_width, document.sections[0].page_height
    for position, (caption, item) in enumerate(items):
        page = document.add_section() if position else document.sections[0]
        turned = isinstance(item, Layout) and sum(_points(item, 9)) > short.pt - 144
        page.orientation = docx.enum.section.WD_ORIENT(int(turned))
        page.page_width, page.page_height = (long, short) if turned else (short, long)
        page.left_margin = page.right_margin = points(72)
        room = page.page_width.pt - 144
        if caption:
            title = document.add_paragraph(_writable(caption), "Caption").paragraph_format
            title.keep_with_next, title.space_after = True, points(6)
        if isinstance(item, Layout):
            _add_table(docx, document, item, room)
        else:
            width = min(72 * item.width, room, (long.pt - 200) * item.width / item.height)
            document.add_picture(io.BytesIO(item.png), points(width))
    document.save(out := io.BytesIO())
    return out.getvalue()


def _points(layout: Layout, size: float) -> list[float]:
    """The width that each column needs. Headings and long names of rows may wrap; numbers never."""
    words = [max(heading.split() or [""], key=len) for heading in layout.header]
    words = [word + " " * (1 + sum(map(str.isupper, word)) // 2) for word in words]  # bold is wide
    # A short number has no narrow characters to make up for a reader's wider font.
    widths = [width + (width < 8) for width in Layout(words, layout.rows).widths()]
    widths[0] = min(max(widths[0], len(layout.header[0])), 34)
    return [width * size * CHARACTER + PADDING for width in widths]


def _add_table(docx: Any, document: Any, layout: Layout, room: float) -> None:
    points, qualified = docx.shared.Pt, docx.oxml.ns.qn
    size = next((size for size in (10, 9, 8) if sum(_points(layout, size)) <= room), 7)
    needed = _points(layout, size)
    table = document.add_table(0, len(needed))
    table.autofit = False
    for column, width in zip(table.columns, needed, strict=True):
        column.width = points(width * min(room / sum(needed), 1.6))

    def child(parent: Any, tag: str, **attributes: str) -> Any:
        named = {qualified(f"w:{name}"): value for name, value in attributes.items()}
        parent.append(element := docx.oxml.OxmlElement(f"w:{tag}", named))
        return element

    def write(cell: Any, text: str, column: int, heading: bool, rules: Sequence[str]) -> Any:
        paragraph, properties = cell.paragraphs[0], cell._tc.get_or_add_tcPr()
        run = paragraph.add_run(_writable(text))
        run.bold, run.font.size = heading, points(size)
        form = paragraph.paragraph_format
        form.alignment, form.line_spacing = int(column > 0), 1  # 1 is centred
        form.space_before = form.space_after = points(2)
        borders, margins = child(properties, "tcBorders"), child(properties, "tcMar")
        for side in rules:
            child(borders, side, val="single", sz="6")
        for side in ("left", "right"):
            child(margins, side, w=str(10 * PADDING - 10), type="dxa")
        child(properties, "vAlign", val="bottom")
        return form

    def new_cells(heading: bool) -> Any:
        row = table.add_row()
        for tag in ("cantSplit", "tblHeader")[: 1 + heading]:  # a heading repeats on each page
            child(row._tr.get_or_add_trPr(), tag)
        return row.cells

    if layout.spans:
        cells = new_cells(heading=True)
        for text, first, span in layout.spans:
            joined = cells[first].merge(cells[first + span - 1])
            write(joined, text, first, True, ("top", "bottom")[: 1 + bool(text)])
    for column, cell in enumerate(new_cells(heading=True)):
        write(cell, layout.header[column], column, True, ("top", "bottom")[bool(layout.spans) :])
    for row in layout.rows:
        rules = ["bottom"] * (row is layout.rows[-1])
        for column, cell in enumerate(new_cells(heading=False)):
            form = write(cell, row.cells[column], column, False, rules)
            form.left_indent = points(10 * (row.indent and not column))
    notes = document.add_paragraph()
    notes.add_run(_writable(" ".join(layout.notes))).font.size = points(min(size, 9))
    notes.paragraph_format.space_before, notes.paragraph_format.line_spacing = points(4), 1


def as_xlsx(items: Items) -> bytes:
    """An Excel workbook with a sheet for each item."""
    openpyxl = import_extra("openpyxl", "report")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for caption, item in items:
        name = re.sub(r"[\\/*?:[\]'\s]+", " ", _writable(caption).split(". ")[0])[:28].strip()
        sheet = book.create_sheet(name or "Table")
        sheet.sheet_view.showGridLines = False
        if caption:
            _put(sheet, 1, 0, caption).font = openpyxl.styles.Font(bold=True)
        if isinstance(item, Layout):
            _fill(openpyxl, sheet, item, 2 if caption else 1)
        else:
            image = openpyxl.drawing.image.Image(io.BytesIO(item.png))
            image.width, image.height = 96 * item.width, 96 * item.height
            sheet.add_image(image, "A3")
    book.save(out := io.BytesIO())
    return out.getvalue()


def _put(sheet: Any, line: int, column: int, text: str) -> Any:
    cell = sheet.cell(line, column + 1, _writable(text) or None)
    if text:  # or "=1+1" would be a formula, now or when the cell is edited
        cell.data_type, cell.number_format = "s", "@"
    return cell


def _fill(openpyxl: Any, sheet: Any, layout: Layout, top: int) -> None:
    styles, upper = openpyxl.styles, bool(layout.spans)
    rule, no_rule = styles.Side("thin"), styles.Side()
    rows = [(layout.spanners, False)] * upper + [(layout.header, False), *layout.rows]
    for k, (cells, indent) in enumerate(rows):
        border = styles.Border(
            top=no_rule if k else rule, bottom=rule if k in (upper, len(rows) - 1) else no_rule
        )
        for column, text in enumerate(cells):
            cell = _put(sheet, top + k, column, text)
            cell.font, cell.border = styles.Font(bold=k <= upper), border
            cell.alignment = styles.Alignment(
                "center" if column else "left", wrap_text=k <= upper, indent=indent and not column
            )
    for _, first, span in layout.spans:
        sheet.merge_cells(None, top, first + 1, top, first + span)
    for column, width in enumerate(layout.widths(), 1):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(column)].width = width + 3
    for k, note in enumerate(layout.notes):
        _put(sheet, top + len(rows) + k, 0, note)
