"""Makes a site of pages that are plain Markdown, and adds the notebooks and the reference to them.

The pages that are made here go to docs/api and docs/notebooks, which git ignores.
"""

import re
from pathlib import Path

from docutils import nodes
from notebook_pages import notebook_pages
from pygments.lexers.special import TextLexer
from reference_pages import HOMES, page_of, reference_pages
from sphinx.addnodes import desc_signature, pending_xref

import survform as sf

# The pages that list others. Each of their sections becomes a group in the side bar.
CONTENTS = ("guides", "examples", "reference", "background")
FIRST_LINK = re.compile(r"^- \[[^\]]+\]\(([\w/-]+)\.md\)", re.M)
LIST_OF_NAMES = re.compile(r"(?:^- `sf\.[\w.]+`\n)+", re.M)
# On these pages a bare name is as likely to be R's as ours.
ABOUT_OTHERS = ("translation", "validation", "performance")


def write_pages(app):
    """Write only what has changed, so that a second build is quick."""
    docs = Path(app.srcdir)
    made = reference_pages() | notebook_pages(docs.parent / "notebooks")
    made = {docs / name: c if isinstance(c, bytes) else c.encode() for name, c in made.items()}
    for path in {*docs.glob("api/*"), *docs.glob("notebooks/*")} - made.keys():
        path.unlink()
    for path, content in made.items():
        if not path.exists() or path.read_bytes() != content:
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)


def toctree(entries, caption=""):
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return f"\n```{{toctree}}\n{options}\n" + "\n".join(entries) + "\n```\n\n" if entries else ""


def with_contents(section):
    """A section that lists pages or public names, with their summaries and its table of contents."""

    def summaries(found):
        rows = "".join(f"   ~survform.{name}\n" for name in re.findall(r"sf\.([\w.]+)", found[0]))
        return f"```{{eval-rst}}\n.. autosummary::\n   :signatures: none\n\n{rows}```\n"

    names = re.findall(r"sf\.([\w.]+)", "".join(LIST_OF_NAMES.findall(section)))
    entries = FIRST_LINK.findall(section) + [page_of(name) for name in names]
    entries += ["api/datasets"] * ("datasets.load" in names)
    caption = re.match(r"(?:## (.*))?", section)[1]
    return LIST_OF_NAMES.sub(summaries, section) + toctree(entries, caption)


def adapt(app, page, source):
    text = re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb", r"](\1.md", source[0])
    # The site holds no other file of the repository.
    if "/" not in page:
        text = re.sub(r"\[([^\]]+)\]\(\.\./[^)]+\)", r"\1", text)
    if page in CONTENTS:
        text = "".join(map(with_contents, re.split(r"^(?=## )", text, flags=re.M)))
    if page == "index":
        text += toctree(["Start <start>", *CONTENTS])
    source[0] = text


def target_of(code, bare):
    """The entry of the reference that a piece of code names, such as `sf.coxph` or `fit.plot()`."""
    found = re.fullmatch(r"(sf\.|fit\.|\.)?([\w.]+)(\(.*\))?", code, re.S)
    prefix, name = found.group(1, 2) if found else (None, "")
    owners = HOMES.get(name, [])
    if prefix == "sf.":
        return name
    if prefix == "fit." and "Results" in owners:
        return f"Results.{name}"
    if prefix == "fit." and "CoxPHResults" in owners:
        return f"CoxPHResults.{name}"
    if not prefix and bare and name in sf.__all__ and not owners:
        return name
    if bare and len(owners) == 1 and name not in sf.__all__ and ("_" in name or found[3]):
        return f"{owners[0]}.{name}"
    return None


def link_names(app, doctree):
    page = app.env.docname
    for code in list(doctree.findall(nodes.literal)):
        linked = isinstance(
            code.parent, nodes.reference | nodes.title | pending_xref | desc_signature
        )
        target = not linked and target_of(code.astext(), bare=page not in ABOUT_OTHERS)
        if target and page != page_of(target):
            link = pending_xref("", refdomain="py", reftype="obj", reftarget=f"survform.{target}")
            code.replace_self(link)
            link += code


def setup(app):
    app.add_lexer("output", TextLexer)
    app.connect("builder-inited", write_pages)
    app.connect("source-read", adapt)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
