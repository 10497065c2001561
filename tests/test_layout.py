"""Data moves one way: a package imports only those before it."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import survform as sf

SOURCE = Path(sf.__file__).parent
ORDER = [
    "core",
    "plots",
    "tables",
    "formula",
    "inference",
    "curves",
    "effects",
    "prediction",
    "cox",
    "parametric",
    "rates",
    "lifetables",
    "sampling",
    "datasets",
    "legacy",
]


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
