"""Tables and figures in one file, whose suffix chooses the format."""

import base64
import html
import io
import os
import re
from pathlib import Path
from typing import Any

from survform.core.errors import SurvformError, listed
from survform.tables import markup, office
from survform.tables.layout import Layout
from survform.tables.office import Items, Picture

SUFFIXES = (".docx", ".xlsx", ".html", ".tex", ".md", ".csv")
DPI = 300  # what journals ask for
PAGE = """<!DOCTYPE html>
<html>
<head><meta charset="utf-8"><title>{}</title></head>
<body style="font-family:Georgia,serif;margin:2em">
{}
</body>
</html>"""
ARTICLE = r"""\documentclass{{article}}
\usepackage[T1]{{fontenc}}
\usepackage[margin=2cm]{{geometry}}
\usepackage{{booktabs,graphicx}}
\begin{{document}}

{}

\end{{document}}"""


def picture(figure: Any) -> Picture:
    """A matplotlib figure with all that stands outside its axes."""
    figure.savefig(out := io.BytesIO(), format="png", dpi=DPI, bbox_inches="tight")
    png = out.getvalue()
    return Picture(png, *(int.from_bytes(png[at : at + 4]) / DPI for at in (16, 20)))


def write(path: str | os.PathLike[str], items: Items, document: bool) -> None:
    """Write the items. Unless it is a whole `document`, LaTeX is a piece for the user's own.

    All is made in memory first, so that a failure leaves an earlier file as it was.
    """
    if not isinstance(path, str | os.PathLike):
        raise SurvformError(f'The path must name a file, such as "table.docx", not {type(path)}.')
    path = Path(path).expanduser()
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise SurvformError(
            f"The name {path.name!r} must end in one of {listed(SUFFIXES, 6, quote=False)}, which "
            "chooses the format."
        )
    if not path.parent.is_dir():
        raise SurvformError(f"There is no folder {str(path.parent)!r} to write {path.name!r} in.")
    files: dict[Path, bytes] = {}
    if suffix in (".docx", ".xlsx"):
        files[path] = (office.as_docx if suffix == ".docx" else office.as_xlsx)(items)
    else:
        parts = []
        for caption, item in items:
            if isinstance(item, Layout):
                parts.append(TABLES[suffix](item, caption))
                continue
            stem = re.sub(r"[^\w-]", "-", path.stem)
            beside = path.with_name(f"{stem}-figure-{len(files) + 1}.png")
            parts.append(_figure(item, caption, suffix, beside.name))
            if suffix != ".html":
                files[beside] = item.png
        text = ("\n<br>\n" if suffix == ".html" else "\n" if suffix == ".csv" else "\n\n").join(
            parts
        )
        if suffix == ".html":
            text = PAGE.format(html.escape(path.stem), text)
        elif suffix == ".tex" and document:
            text = ARTICLE.format(text)
        # Excel reads a CSV file as UTF-8 only if it begins with a byte-order mark.
        marked = suffix == ".csv" and not text.isascii()
        files[path] = (text.rstrip("\n") + "\n").encode("utf-8-sig" if marked else "utf-8")
    for name, content in files.items():
        name.write_bytes(content)


TABLES = {
    ".html": markup.as_html,
    ".tex": markup.as_latex,
    ".md": markup.as_markdown,
    ".csv": markup.as_csv,
}


def _figure(figure: Picture, caption: str, suffix: str, file: str) -> str:
    if suffix == ".html":
        title, data = html.escape(caption), base64.b64encode(figure.png).decode()
        return (
            f'<figure style="margin:0"><figcaption><b>{title}</b></figcaption>\n<img alt="{title}" '
            f'style="width:{figure.width:.2f}in;max-width:100%" src="data:image/png;base64,{data}">'
            "</figure>"
        )
    if suffix == ".tex":
        title = markup.escape_latex(" ".join(caption.split()))
        return (
            f"\\begin{{figure}}[htbp]\n\\textbf{{{title}}}\\par\\smallskip\n"
            f"\\includegraphics[width={min(figure.width, 6.5):.2f}in]{{{file}}}\n\\end{{figure}}"
        )
    if suffix == ".md":
        return f"**{markup.escape_markdown(caption)}**\n\n![]({file})"
    raise SurvformError(
        f"{caption!r} is a figure, which a CSV file cannot hold. Use .xlsx or .docx."
    )
