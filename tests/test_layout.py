"""Data moves one way: a package imports only those before it."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import survform as sf
from survform.extensions import LikelihoodModel
from survform.legacy.renames import new_names

SOURCE = Path(sf.__file__).parent
ORDER = [
    "core",
    "plots",
    "tables",
    "formula",
    "inference",
    "curves",
    "effects",
    "metrics",
    "imputation",
    "prediction",
    "regularized",
    "cox",
    "mortality",
    "parametric",
    "rates",
    "lifetables",
    "sampling",
    "multistate",
    "additive",
    "weighting",
    "report",
    "datasets",
    "legacy",
]

MODULES = {
    path.relative_to(SOURCE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in SOURCE.glob("*/**/*.py")
}
# Other libraries have no public name for these: Python's, namedtuple's, Dask's, patsy's, python-docx's.
FOREIGN = {"_getframe", "_asdict", "_replace", "_fields", "_meta", "_all_knots", "_tc", "_tr"}
FOREIGN |= {"_get_column_array"}  # pandas', and used only if it is there
# Users subclass Distribution, so a new public name might be one that they have given another meaning.
OF_DISTRIBUTIONS = set(vars(sf.Distribution))


def imports(package):
    for path in (SOURCE / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"relative import in {path}"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_package_has_its_place():
    assert {path.parent.name for path in SOURCE.glob("*/__init__.py")} == set(ORDER)


@pytest.mark.parametrize("package", ORDER)
def test_a_package_imports_only_earlier_ones(package):
    found = [name.split(".") for name in imports(package)]
    ours = {parts[1] for parts in found if parts[0] == "survform"}
    assert ours <= set(ORDER[: ORDER.index(package) + 1])
    assert package == "formula" or "patsy" not in {parts[0] for parts in found}


def imported(module):
    """Our modules that one imports, be it for type checking or within a function."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("survform."):
            source = tuple(node.module.split(".")[1:])
            for alias in node.names:
                yield (*source, alias.name) if (*source, alias.name) in MODULES else source


def test_no_circle_of_modules_but_a_model_with_its_results():
    graph = {module: set(imported(module)) for module in MODULES}
    for (*folder, name), needs in graph.items():
        if name == "results":
            needs.discard((*folder, "model"))
    TopologicalSorter(graph).prepare()  # raises, and names the circle


def test_no_circle_of_subpackages():
    """A package's own modules lie on both sides of them: its likelihood before, its model after."""
    graph = defaultdict(set)
    for module in MODULES:
        for other in imported(module):
            if min(len(module), len(other)) > 2 and module[:2] != other[:2]:
                graph[module[:2]].add(other[:2])
    TopologicalSorter(graph).prepare()


def private_reads(tree):
    """The private names that a module imports, or reads from others, and does not define itself."""
    own, read = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("survform"):
            read |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute):
            if ast.unparse(node.value) not in ("self", "cls", "super()"):
                read.add(node.attr)
            elif isinstance(node.ctx, ast.Store):
                own.add(node.attr)
        elif isinstance(node, ast.ClassDef):
            for member in node.body:
                targets = getattr(member, "targets", [getattr(member, "target", member)])
                own |= {getattr(target, "id", getattr(target, "name", "")) for target in targets}
    return {name for name in read - own if name.startswith("_") and not name.endswith("_")}


def test_private_reads_are_found():
    code = "from survform.a import _b\nclass C:\n _d: int\n def f(self, x): x._d, x._e, self._g"
    assert private_reads(ast.parse(code)) == {"_b", "_e"}


def test_no_module_reads_the_private_names_of_another():
    for module, tree in MODULES.items():
        allowed = FOREIGN | OF_DISTRIBUTIONS if module[0] == "parametric" else FOREIGN
        assert not private_reads(tree) - allowed, "/".join(module)


def test_no_model_of_ours_uses_a_former_name():
    models = [LikelihoodModel]
    for model in models:
        models += [kind for kind in model.__subclasses__() if kind.__module__[:8] == "survform"]
        assert not vars(model).keys() & new_names(LikelihoodModel).keys(), model


def test_every_folder_is_a_package_of_few_modules():
    for folder in {path.parent for path in SOURCE.rglob("*.py")}:
        assert (folder / "__init__.py").exists(), folder
        assert len(list(folder.glob("*.py"))) <= 18, f"{folder} needs subpackages"


def test_no_module_is_imported_by_a_name_that_it_has_lost():
    root = SOURCE.parent
    for path in {*SOURCE.rglob("*.py"), *Path(__file__).parent.rglob("test_*.py")}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("survform."):
                place = root.joinpath(*node.module.split("."))
                assert place.with_suffix(".py").exists() or (place / "__init__.py").exists(), path


def test_importing_loads_no_extra():
    code = "import sys, survform; print(*{'matplotlib', 'tqdm', 'dask', 'statsmodels.api'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=SOURCE.parent).strip() == b""


def test_the_worked_example_prints(capsys):
    from survform.__main__ import main

    main()
    assert "hazard ratio" in capsys.readouterr().out
