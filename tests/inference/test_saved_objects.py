"""Whatever a release could pickle must open by plain `pickle`, whole, in every later one."""

import pickle
import warnings
from pathlib import Path

import pandas as pd
import pytest

import survform as sf
from tests.inference.saved import objects
from tests.reference import assert_close

FOLDER = Path(objects.__file__).parent
STORED = [
    pytest.param(path, name, id=f"{path.parent.name}-{path.name.split('.')[0]}-{name}")
    for path in sorted(FOLDER.glob("*/*.tar.xz"))
    for name in objects.read(path)[0]
]


@pytest.mark.parametrize(("path", "name"), STORED)
def test_a_stored_object_opens_and_answers_as_it_did(path, name):
    if (path.match("format-1/pandas-3*") or name == "anova") and pd.__version__ < "3":
        pytest.skip("this is pandas' own pickle, which an older pandas cannot read")
    files, answers = objects.read(path)
    thing = pickle.loads(files[name])
    with warnings.catch_warnings(action="ignore", category=sf.SurvformWarning):
        assert repr(thing)
        for question, columns in answers[name].items():
            if "plot" in question and not path.match("format-1/pandas-2*"):
                continue  # drawing is slow
            found = objects.answer(thing, question)
            for column, expected in columns.items():
                assert_close(found[column], expected, rtol=1e-5, atol=1e-8)
