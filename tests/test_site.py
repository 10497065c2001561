"""The site lists every page and every public name. `.ci/run` builds it, and so checks its links."""

import inspect
import re
import runpy
from operator import attrgetter
from pathlib import Path

import survform as sf
from survform.formula.evaluation.functions import FUNCTIONS
from survform.formula.syntax.vocabulary import RESPONSES, SPECIALS

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
REFERENCE = runpy.run_path(DOCS / "site" / "reference_pages.py")

OF_STATSMODELS = ["hessv", "normalized_cov_params", "scale", "use_t"]
PLUMBING = {"Weights": ["notes", "time", "treatments"]}


def text(page):
    return (DOCS / f"{page}.md").read_text(encoding="utf-8")


def test_the_reference_lists_every_public_name_once():
    names = {*sf.__all__} - {"datasets"}
    names |= {f"datasets.{name}" for name in sf.datasets.__all__}
    names |= {f"extensions.{name}" for name in {*sf.extensions.__all__} - names}
    assert sorted(re.findall(r"^- `sf\.([\w.]+)`$", text("reference"), re.M)) == sorted(names)
    pages = REFERENCE["reference_pages"]()
    assert all(f"{REFERENCE['page_of'](name)}.rst" in pages for name in names)
    assert len({page.lower() for page in pages}) == len(pages)


def test_every_member_of_a_result_is_described():
    """By its own docstring, or by name in that of its class."""
    missing = []
    for name in sf.__all__:
        cls = getattr(sf, name)
        if not inspect.isclass(cls) or issubclass(cls, sf.extensions.LikelihoodModel):
            continue
        ours = [base for base in cls.__mro__ if base.__module__.startswith("survform.")]
        members = {m for base in ours for m in [*vars(base), *inspect.get_annotations(base)]}
        words = set(re.findall(r"\w+", " ".join(base.__doc__ or "" for base in ours)))
        members -= {
            *REFERENCE["MEMBERS"][name],
            *words,
            *PLUMBING.get(name, ()),
            *OF_STATSMODELS,
            "record",
        }
        missing += [f"{name}.{member}" for member in members if not member.startswith("_")]
    assert not missing, " ".join(sorted(missing))


def test_every_formula_function_is_described():
    page = text("formula-functions")
    assert {*RESPONSES, *SPECIALS} <= set(re.findall(r"^### (\w+)", page, re.M))
    assert set(FUNCTIONS) <= set(re.findall(r"`(\w+)", re.sub(r"`(as|is)\.", r"`\1_", page)))


def test_every_page_and_notebook_is_in_the_contents():
    lists = ["guides", "examples", "reference", "background"]
    listed = re.findall(r"^- \[[^\]]+\]\(([^)]+)\)", "\n".join(map(text, lists)), re.M)
    pages = [page.name for page in DOCS.glob("*.md") if page.stem not in ["index", "start", *lists]]
    notebooks = [f"../notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb")]
    assert sorted(listed) == sorted(pages + notebooks)


def test_the_translation_has_every_function_and_spells_our_calls_rightly():
    ours = " ".join(re.findall(r"^\| ([^|]*)", text("translation"), re.M))
    calls = re.findall(r"\b(sf|fit|curves|model)\.([\w.]+)\(([^`]*)", ours)
    functions = {name for name in sf.__all__ if inspect.isfunction(getattr(sf, name))}
    assert functions <= {name for owner, name, _ in calls if owner == "sf"}
    owners = {"sf": [sf], "fit": [sf.CoxPHResults, sf.SurvRegResults]}
    owners |= {"curves": [sf.Curves], "model": [sf.CoxPH]}
    for owner, name, arguments in calls:
        holder = next(kind for kind in owners[owner] if hasattr(kind, name.split(".")[0]))
        keywords = re.findall(r"(\w+)=", arguments.split(").")[0])
        assert {*keywords} <= {*inspect.signature(attrgetter(name)(holder)).parameters}, name
