"""Run the examples of the manual, and write what they show into their pages.

    python -m tests.manual [PAGE ...]

A page's ```python blocks run in order, as a notebook's cells do. What a block prints, its warnings
and, unless it draws, the value of its last line go into an ```output block below it. A figure is
saved under the name of the image that follows, whose description is the author's to write.
"""

import ast
import io
import re
import sys
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import survform as sf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```(?:\n\n```output\n(?P<output>.*?)```)?"
    r"(?:\n\n!\[(?P<description>[^\]]*)\]\((?P<image>[^)]+\.png)\))?",
    re.S,
)


def run(code, namespace):
    """The text that a block shows, and the figure that it draws, if any."""
    plt.close("all")
    body = ast.parse(code).body
    last = body.pop().value if isinstance(body[-1], ast.Expr) else ast.Constant(None)
    last = ast.fix_missing_locations(ast.Expression(last))
    layout = pd.option_context("display.width", 100, "display.max_columns", 30)
    with redirect_stdout(io.StringIO()) as shown, warnings.catch_warnings(), layout:
        warnings.simplefilter("always", sf.SurvformWarning)
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        exec(compile(ast.Module(body, []), "<example>", "exec"), namespace)
        value = eval(compile(last, "<example>", "eval"), namespace)
        drawn = plt.get_fignums()
        if value is not None and not drawn:
            print(repr(value))
    assert len(drawn) <= 1, f"A block may draw one figure only:\n{code}"
    lines = shown.getvalue().rstrip().splitlines()
    return "".join(f"{line.rstrip()}\n" for line in lines), plt.gcf() if drawn else None


def save(figure, path):
    """Save a figure with a palette, which takes a third of the space."""
    picture = io.BytesIO()
    figure.savefig(picture, dpi=110, bbox_inches="tight")
    path.parent.mkdir(exist_ok=True)
    Image.open(picture).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(path)


def refresh(page):
    namespace = {"__name__": "__main__"}

    def filled(example):
        output, figure = run(example["code"], namespace)
        parts = [f"```python\n{example['code']}```", output and f"```output\n{output}```"]
        if figure:
            line = example.string.count("\n", 0, example.start())
            image = example["image"] or f"figures/{page.stem}-{line}.png"
            save(figure, page.parent / image)
            parts.append(f"![{example['description'] or ''}]({image})")
        return "\n\n".join(filter(None, parts))

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        text = EXAMPLE.sub(filled, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
