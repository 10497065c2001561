"""Makes a site of pages that are plain Markdown, and adds the notebooks and the reference to them.

The pages that are made here go to docs/api and docs/notebooks, which git ignores.
"""

import re
from pathlib import Path

from docutils import nodes
from notebook_pages import notebook_pages
from pygments.lexers.special import TextLexer
from reference_pages import HOMES, page_of, reference_pages
from sphinx.addnodes import pending_xref

import survform as sf
from survform.formula.syntax.vocabulary import RESPONSES, SPECIALS

# The pages that list others. Each of their sections becomes a group in the side bar.
CONTENTS = ("guides", "examples", "reference", "background")
LISTED_PAGE = re.compile(r"^- \[([^\]]+)\]\(([\w/-]+)\.md\)", re.M)
LIST_OF_NAMES = re.compile(r"(?:^- `sf\.[\w.]+`\n)+", re.M)
CLASSES = {name for name in sf.__all__ if name[0].isupper()}
IN_FORMULAS = {*RESPONSES, *SPECIALS, "C", "cut", "ns", "rcs"}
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
    entries = [f"{title} <{page}>" for title, page in LISTED_PAGE.findall(section)]
    entries += map(page_of, names)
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


def entry_of(prefix, name):
    """The entry of the reference that code such as `sf.coxph`, `fit.plot()` or `check_ph` names."""
    owners = HOMES.get(name, [])
    if prefix == "sf." or (not prefix and name in sf.__all__ and not owners):
        return name
    usual = {"fit.": ["CoxPHResults", "Results"], "curves.": ["Curves"]}.get(prefix, [])
    owners = [owner for owner in usual if owner in owners][:1] or owners
    # A plain word could be something else, such as a column.
    if len(owners) == 1 and (prefix or "_" in name) and not owners[0].startswith("extensions."):
        return f"{owners[0]}.{name}"
    return None


def link_names(app, doctree):
    """Link the names in `backticks`, and the classes that docstrings return, to the reference."""
    page = app.env.docname
    returned = [term[0] for term in doctree.findall(nodes.term) if term.astext() in CLASSES]
    for code in [*doctree.findall(nodes.literal), *returned]:
        found = re.fullmatch(r"(sf\.|fit\.|curves\.|\.)?([\w.]+)(\(.*\))?", code.astext(), re.S)
        if not found or isinstance(code.parent, nodes.reference | nodes.title | pending_xref):
            continue
        prefix, name, called = found.groups()
        if not prefix and page in ABOUT_OTHERS:
            continue
        if not prefix and called and name in IN_FORMULAS and page != "formula-functions":
            address = app.builder.get_relative_uri(page, "formula-functions")
            link = nodes.reference(refuri=f"{address}#{name.lower()}", internal=True)
        elif (entry := entry_of(prefix, name)) and page != page_of(entry):
            link = pending_xref("", refdomain="py", reftype="obj", reftarget=f"survform.{entry}")
        else:
            continue
        code.parent.replace(code, link)
        link += code


def setup(app):
    app.add_lexer("output", TextLexer)
    app.connect("builder-inited", write_pages)
    app.connect("source-read", adapt)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
