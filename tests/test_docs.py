"""Every example in the README and the manual shows what it gives, and every link leads somewhere."""

import re

import pytest

from tests.manual import EXAMPLE, PAGES, run

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_examples_show_what_they_give(page, tmp_path, monkeypatch):
    """If this fails, `python -m tests.manual PAGE` writes the outputs and figures anew."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        output, figure = run(example["code"], namespace)
        assert output.split() == (example["output"] or "").split(), example["code"]
        assert bool(figure) == bool(example["description"]), example["code"]
        assert output or figure, f"It shows nothing:\n{example['code']}"


@each_page
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose):
        assert (page.parent / target).exists(), target
