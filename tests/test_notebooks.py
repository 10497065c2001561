"""The notebooks are stored with clean outputs, and still run (`pytest -m notebook`)."""

import json
import os
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(notebook, kind):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == kind]


def assert_clean(notebook):
    """There are tables and plots, and no errors or stray warnings."""
    outputs = [output for cell in cells(notebook, "code") for output in cell["outputs"]]
    assert {"text/html", "image/png"} <= {kind for o in outputs for kind in o.get("data", {})}
    assert [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"] == []


def test_the_quick_start_links_to_all_the_others():
    first, *others = NOTEBOOKS
    assert others
    assert all(f"({path.name})" in first.read_text(encoding="utf-8") for path in others)


@each_notebook
def test_stored_small_and_run_in_order(path):
    notebook = json.loads(path.read_text(encoding="utf-8"))
    assert_clean(notebook)
    counts = [cell["execution_count"] for cell in cells(notebook, "code")]
    assert counts == list(range(1, len(counts) + 1))
    assert not any(cell["metadata"] for cell in notebook["cells"])
    assert path.stat().st_size < 200_000
    prose = "".join(line for cell in cells(notebook, "markdown") for line in cell["source"])
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", prose):
        assert (path.parent / target).exists(), target


@pytest.mark.notebook
@each_notebook
def test_runs(path, tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    # A kernel of our own, since the installed "python3" may be another interpreter.
    kernel = tmp_path / "kernels" / "running"
    kernel.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": "running", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec), encoding="utf-8")
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)  # plots go inline
    monkeypatch.setenv("TQDM_DISABLE", "1")  # on a slow machine a bar would pass for a warning
    monkeypatch.chdir(tmp_path)

    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, kernel_name="running", timeout=600).execute()
    assert_clean(notebook)
