"""Sphinx's settings. The README has the command that builds the site."""

import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE / "site"), str(HERE.parent)]

import survform  # noqa: E402

project, release = "survform", survform.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "pages"]
myst_heading_anchors = 4
default_role = "literal"
highlight_language = "none"
smartquotes = False

autodoc_typehints = "none"  # the docstrings give the types, in words
autodoc_preserve_defaults = True
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = "survform"
html_static_path = ["site/static"]
html_css_files = ["survform.css"]
html_search_scorer = str(HERE / "site" / "scorer.js")
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"index": [], "start": []}
html_context = {"default_mode": "light"}
html_theme_options = {
    "navbar_align": "left",
    "secondary_sidebar_items": {"**": ["page-toc"], "translation": []},  # its tables are wide
    "show_toc_level": 2,
    "footer_start": [],
    "footer_end": [],
}
