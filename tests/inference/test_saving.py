"""The envelope, the record of its fields, and the means of opening older files."""

import copy
import gzip
import importlib
import io
import pickle
import pickletools
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.core import saving
from survform.legacy import modules
from survform.legacy.migrating import migration
from tests.inference.saved import objects, record
from tests.inference.saved.objects import DATA, DEATH
from tests.inference.saved.users import Lomax

REWRITE = "add a migration to survform/legacy, and run `python -m tests.inference.saved`"


@pytest.fixture(scope="module")
def things():
    return objects.objects()


@pytest.fixture(scope="module")
def fit():
    return sf.coxph(DEATH + "age", DATA).fit()


def test_a_file_names_no_module_of_ours_but_the_entry_point(things):
    for name, thing in things.items():
        if not isinstance(thing, pd.DataFrame):
            content = pickle.dumps(thing)
            texts = {arg for _, arg, _ in pickletools.genops(content) if isinstance(arg, str)}
            ours = {text for text in texts if text.startswith(("survform", "pandas", "scipy"))}
            assert ours == {"survform.core.saving"}, f"{name}: a class of {ours} needs @saved"
            assert content.count(b"survform.") == 2, name  # restore and look_up


def test_the_record_has_the_fields_of_every_class(things):
    assert record.Recorder(things.values()).found == record.read(), REWRITE


def test_older_objects_keep_no_field_that_is_gone():
    folder, known = record.PATH.parents[1], record.read()
    files = [file for path in folder.glob("*/pandas-2*") for file in objects.read(path)[0].values()]
    files += [gzip.decompress(path.read_bytes()) for path in folder.glob("*/*.gz")]
    recorder = record.Recorder(map(pickle.loads, files))
    assert not [thing for thing in recorder.outside if thing.__module__.startswith("survform")]
    for tag, names in recorder.found.items():
        assert names - {"_caveat"} <= known.get(tag, names), f"{tag}: {REWRITE}"


def test_every_released_name_is_found():
    for old in modules.RELEASED:
        module = importlib.import_module(f"survform.{old}")
        for name in modules.held_by(old):
            assert getattr(module, name) is modules.present(old, name)
        assert not hasattr(module, "nothing")


def test_every_class_is_known_to_a_new_process():
    code = "import survform.core.saving as s; print(*s.BY_TAG)"
    tags = subprocess.check_output([sys.executable, "-c", code], cwd=Path(sf.__file__).parents[1])
    assert set(tags.decode().split()) >= set(record.read())


def test_caches_are_not_saved():
    fit = sf.coxph(DEATH + "age", DATA).fit()
    size = len(pickle.dumps(fit))
    fit.summary(), fit.baseline_hazard(), fit.residuals()
    assert len(pickle.dumps(fit)) == size


def test_a_newer_file_asks_for_an_upgrade(fit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT", saving.FORMAT + 1)
        newer = pickle.dumps(fit)
    with pytest.raises(sf.SurvformError, match="Upgrade"):
        sf.CoxPHResults.load(io.BytesIO(newer))


def test_a_tag_belongs_to_one_class():
    with pytest.raises(TypeError, match="saved_as"):
        saving.saved_as("Curves")(Lomax)


@pytest.mark.parametrize(
    "content",
    [b"", b"case,time\n1,2\n", b"code\nabc\n", b"id,time\n1,2\n", b"PK\x03\x04", b"I am text\n", b"\xff\xfe", pickle.dumps([1])],
)  # fmt: skip
def test_load_refuses_what_is_no_saved_fit(content):
    with pytest.raises(sf.SurvformError, match="not a (saved|survform) fit"):
        sf.CoxPHResults.load(io.BytesIO(content))


def test_load_refuses_a_file_that_is_cut_short(fit):
    with pytest.raises(sf.SurvformError, match="cut short"):
        sf.CoxPHResults.load(io.BytesIO(pickle.dumps(fit)[:-50]))


def test_local_classes_are_copied_and_shipped():
    class Local(Lomax):
        pass

    fit = sf.survreg("Surv(years, dc == 1) ~ ulcer", DATA, dist=Local()).fit()
    for thing in (fit, fit.survfit(objects.NEW)):
        for twin in (copy.deepcopy(thing), pickle.loads(cloudpickle.dumps(thing))):
            assert twin.summary_frame().equals(thing.summary_frame())


def test_only_a_deep_copy_has_its_own_parts():
    curves = sf.survfit(DEATH + "ulcer", DATA)
    assert copy.copy(curves).groups is curves.groups
    assert copy.deepcopy(curves).groups is not curves.groups


ZONED = pd.date_range("2020-10-25", periods=3, freq="h", tz="Europe/Oslo")
COLUMNS = {
    "text": ["a", None, "c"],
    "objects": pd.Series(["a", "b", "c"], dtype=object),
    "string": pd.array(["a", None, "c"], "string"),
    "whole": pd.array([2**60 + 1, None, 3], "Int64"),
    "flag": pd.array([True, None, False], "boolean"),
    "arrow": pd.array([1.5, None, 3], "float64[pyarrow]"),
    "zoned": ZONED,
    "offset": ZONED.tz_convert("+02:00"),
    "date": ZONED.tz_localize(None),
    "period": pd.period_range("2020", periods=3, freq="M"),
    "band": pd.cut([1, 5, np.nan], [0, 2, 9]),
}


@pytest.mark.parametrize("index", [None, "zoned", "whole", "band", ["text", "date"]])
def test_pandas_objects_come_back_as_they_were_and_hold_no_internals(index):
    frame = pd.DataFrame(COLUMNS)
    frame = frame if index is None else frame.set_index(index)
    _, arguments = saving.envelope([frame, ZONED[2], frame["string"].dtype])
    again, moment, dtype = saving.restore(*arguments)
    pd.testing.assert_frame_equal(again, frame, check_freq=False)
    assert (moment, str(moment.tz), dtype) == (ZONED[2], "Europe/Oslo", "string")
    assert not re.search(
        "Array|Index|Dtype|Manager|unpickle", str(arguments[2]) + str(arguments[1])
    )


@dataclass(frozen=True)
class Span:
    years: float


class Longer(Span):
    pass


class Deleted:
    pass


@migration(Span, has="days")
def days_to_years(fields):
    fields["years"] = fields.pop("days") / 365


@migration(Deleted)
def deleted_to_span(fields):
    return Span(fields["inner"].years * 2)


def older(kind, **fields):
    thing = object.__new__(kind)
    vars(thing).update(fields)
    return thing


def test_a_migration_changes_fields_or_replaces_the_object():
    old = [older(Longer, days=730), Span(5), older(Deleted, inner=older(Span, days=365))]
    assert pickle.loads(pickle.dumps(old)) == [Longer(2), Span(5), Span(2)]
