"""What an editor, `help` and a type checker see of the public names."""

import inspect
import pickle
import pydoc
import types
import typing
from functools import cached_property

import pytest
from matplotlib.axes import Axes
from statsmodels.base.model import GenericLikelihoodModel

import survform as sf
from survform.extensions import LikelihoodModel

PUBLIC = {name: getattr(sf, name) for name in sf.__all__}
MODELS = {name: f for name, f in PUBLIC.items() if inspect.isfunction(f) and hasattr(f, "from_formula")}  # fmt: skip


def members(kind):
    """A class's methods and properties for users; those for authors of models are left out."""
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        made = isinstance(member, classmethod)
        for_users = made or hasattr(GenericLikelihoodModel, name) or not issubclass(kind, LikelihoodModel)  # fmt: skip
        if isinstance(member, property | cached_property | classmethod):
            member = (
                getattr(member, "fget", None) or getattr(member, "func", None) or member.__func__
            )
        ours = inspect.isfunction(member) and member.__module__.startswith("survform")
        ours = ours and (member.__name__ == "__init__" or member.__name__[0] != "_")  # a refusal
        if ours and for_users and name != "record" and (name[0] != "_" or name == "__init__"):
            yield member


def calls():
    found = [f for f in PUBLIC.values() if inspect.isfunction(f)]
    found += [f for kind in PUBLIC.values() if inspect.isclass(kind) for f in members(kind)]
    return list(dict.fromkeys(found))


def hints(function):
    names = PUBLIC | {"Axes": Axes}
    return typing.get_type_hints(function, localns=names)


def parts(hint):
    yield hint
    for argument in typing.get_args(hint):
        yield from parts(argument)


def test_every_class_that_is_returned_is_exported():
    known = {*filter(inspect.isclass, PUBLIC.values())}
    known |= {getattr(sf.extensions, name) for name in sf.extensions.__all__}
    returned = {
        (part.__name__, function.__qualname__)
        for function in calls()
        if function.__name__ != "__init__"
        for part in parts(hints(function).get("return"))
        if inspect.isclass(part) and part.__module__.startswith("survform") and part not in known
    }
    assert not returned


def test_arguments_have_real_types():
    vague = []
    for function in calls():
        for name, given in inspect.signature(function).parameters.items():
            hint = given.annotation
            free = name in ("self", "cls") or given.kind in (
                given.VAR_POSITIONAL,
                given.VAR_KEYWORD,
            )
            either = typing.get_origin(hint) in (typing.Union, types.UnionType)
            choices = typing.get_args(hint) if either else (hint,)
            if not free and name[0] != "_" and (hint is given.empty or typing.Any in choices):
                vague.append(f"{function.__qualname__}({name})")
    assert not vague


@pytest.mark.parametrize("name", MODELS)
def test_a_model_function_is_known_by_its_own_name(name):
    function = MODELS[name]
    assert f"\n{name}(" in pydoc.plain(pydoc.render_doc(function))
    assert pickle.loads(pickle.dumps(function)) is function
    with pytest.raises(TypeError, match=rf"^{name}\(\) has no option 'wieghts'.*'weights'"):
        function("", {}, wieghts=1)


def test_every_method_has_references():
    tools = ["lexis", "save_report", "set_threads", "survsplit", "timeline", "tmerge"]
    plain = [
        n for n, f in PUBLIC.items() if inspect.isfunction(f) and "References\n" not in f.__doc__
    ]
    assert set(plain) <= {*tools, "ratio_table", "table1", "table2"}


@pytest.mark.slow
def test_a_type_checker_knows_the_results_of_each_model(tmp_path):
    api = pytest.importorskip("mypy.api")
    lines = ["from typing import assert_type", "import survform as sf"]
    for name, function in MODELS.items():
        model = function.from_formula.__self__
        needed = [
            k for k, p in inspect.signature(function).parameters.items() if p.default is p.empty
        ]
        call = f"sf.{name}('', {{}}, {', '.join(f'{k}=str()' for k in needed[2:])})"
        lines.append(f"assert_type({call}.fit(), sf.{model.results_class.__name__})")
    (tmp_path / "program.py").write_text("\n".join(lines))
    report = api.run([str(tmp_path / "program.py"), "--follow-imports=silent"])[0]
    assert report.startswith("Success"), report
