"""A page for each public name, from its docstring.

A member that several classes share is described once, on the page of the first that has it. The
others list it with a link.
"""

import inspect
import re
from collections import defaultdict
from operator import attrgetter
from pathlib import Path

from statsmodels.base.model import GenericLikelihoodModel

import survform as sf
from survform.extensions import LikelihoodModel

DOCS = Path(__file__).parents[1]
FIRST = ["Results", "CoxPHResults", "Curves", "PoissonRatesResults", "extensions.LikelihoodModel"]
NAMES = [
    *(name for name in sf.__all__ if name != "datasets"),
    *(f"datasets.{name}" for name in sf.datasets.__all__),
    *(f"extensions.{name}" for name in sf.extensions.__all__ if name not in sf.__all__),
]
OBJECTS = {name: attrgetter(name)(sf) for name in [*FIRST, *NAMES]}
# What is public in a model, beyond statsmodels' members: see "What is public" in architecture.md.
OF_MODELS = {"formula", "df_model", "df_resid", "from_table"}
PAGES = {path.stem: path.read_text(encoding="utf-8") for path in DOCS.glob("*.md")}
GUIDES = {page: PAGES[page] for page in re.findall(r"\(([\w-]+)\.md\)", PAGES["guides"])}
del GUIDES["translation"], GUIDES["which-method"]
ARCHITECTURE = PAGES["architecture"]
INTERFACE = set(
    re.findall(r"`(\w+)", re.search(r"# The interface of a model[^#]*", ARCHITECTURE)[0])
)


def page_of(name):
    """Classes are kept apart, since some file systems take `SMR` and `smr` for one name."""
    return f"api/class-{name}" if inspect.isclass(OBJECTS.get(name)) else f"api/{name}"


def definer(cls, member):
    return next(base for base in cls.__mro__ if member in vars(base))


def members(name):
    """The public members of a class that are ours and have a docstring, with the class of each."""
    cls, found = OBJECTS[name], {}
    for member in dir(cls) if inspect.isclass(cls) else []:
        base, value = definer(cls, member), inspect.getattr_static(cls, member)
        public = not member.startswith("_") and (member != "record" or name == "Results")
        if issubclass(cls, LikelihoodModel):
            listed = OF_MODELS | INTERFACE if name.startswith("extensions.") else OF_MODELS
            public &= member in listed or hasattr(GenericLikelihoodModel, member)
        described = (inspect.isroutine(value) or isinstance(value, property)) and value.__doc__
        if public and described and base.__module__.startswith("survform."):
            found[member] = base
    return found


MEMBERS = {name: members(name) for name in OBJECTS}
HOME = {}  # the class on whose page each member is described
HOMES = defaultdict(list)
for _name, _members in MEMBERS.items():
    for _member, _base in _members.items():
        if HOME.setdefault((_member, _base), _name) == _name:
            HOMES[_member].append(_name)


def qualified(name):
    return "{}::{}".format(*f"survform.{name}".rsplit(".", 1))


def class_page(name):
    cls, homes = OBJECTS[name], {m: HOME[m, base] for m, base in MEMBERS[name].items()}
    # Users get most classes from a function. Only one that documents its parameters shows them.
    signature = "" if "Parameters\n" in cls.__doc__ else "()"
    lines = [f".. autoclass:: {qualified(name)}{signature}", "", see_also(name)]
    own = [member for member in homes if homes[member] == name]
    methods = [member for member in homes if callable(getattr(cls, member))]
    groups = {"Methods": methods, "Properties": [m for m in homes if m not in methods]}
    for heading, group in groups.items():
        if group:
            lines += [f".. rubric:: {heading}", "", ".. autosummary::", "   :signatures: none", ""]
            lines += [*(f"   ~survform.{homes[member]}.{member}" for member in group), ""]
    if any(base.__module__.startswith("statsmodels") for base in cls.__mro__):
        base = next(base for base in cls.__mro__ if base.__module__.startswith("statsmodels"))
        lines += [f"Its other members are those of statsmodels' ``{base.__name__}``.", ""]
    for member in own:
        kind = "method" if member in methods else "property"
        lines += [f".. auto{kind}:: {qualified(name)}.{member}", ""]
    return "\n".join(lines)


def see_also(name):
    """The results of a model, and the guides whose examples use a function most."""
    value, lines = OBJECTS[name], []
    model = getattr(getattr(value, "from_formula", None), "__self__", None)
    results = getattr(model, "results_class", None)
    if results and results.__name__ in sf.__all__:
        lines.append(f"For what ``.fit()`` gives, see `sf.{results.__name__}`.")
    uses = {page: text.count(f"sf.{name}(") for page, text in GUIDES.items()}
    pages = [page for page in sorted(uses, key=uses.get, reverse=True)[:3] if uses[page]]
    if pages and not name.startswith("datasets."):
        lines += ["These guides have examples:", *(f"- :doc:`/{page}`" for page in pages)]
    return "\n\n   ".join([".. seealso::", *lines]) + "\n" if lines else ""


def datasets_page():
    parts = ["# The bundled data sets", "`sf.datasets.load(name)` gives each as a DataFrame."]
    for name in sf.datasets.names():
        title, columns, credit = sf.datasets.describe(name).split("\n\n")
        rows = ["| `{}` | {} |".format(*line.split(None, 1)) for line in columns.splitlines()]
        table = "\n".join(["| Column | Meaning |", "|---|---|", *rows])
        parts += [f"## {name}", title, table, *credit.splitlines()]
    return "\n\n".join(parts) + "\n"


def reference_pages():
    """The pages, by file name."""
    made = {"api/datasets.md": datasets_page()}
    for name, value in OBJECTS.items():
        function = f".. autofunction:: {qualified(name)}\n\n{see_also(name)}"
        body = class_page(name) if inspect.isclass(value) else function
        made[f"{page_of(name)}.rst"] = f"{name}\n{'=' * len(name)}\n\n{body}\n"
    return made
