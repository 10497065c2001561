"""The saved format: a versioned envelope, whose contents are known by tags and not by modules.

Any pickler writes a result as `restore(FORMAT, payload, outside)`. The payload is a pickle of its
own, in which our classes and functions are tags, our objects are their fields without caches, and
pandas and sparse objects are calls of public constructors. The user's classes and functions are
left in `outside` for the outer pickler, which names them or, as Dask's does, sends them whole.
"""

import copy
import copyreg
import io
import pickle
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property, partial
from types import FunctionType, ModuleType
from typing import Any, Self, TypeVar

from survform.core import portable
from survform.core.errors import SurvformError

FORMAT = 2
BY_TAG: dict[str, Any] = {}
TAGS: dict[Any, str] = {}

Tagged = TypeVar("Tagged")


def saved(target: Tagged, tag: str | None = None) -> Tagged:
    """Let a class or function appear in saved files, under a tag that is by default its name."""
    tag = tag or target.__name__  # type: ignore[attr-defined]
    holder = BY_TAG.get(tag, target)
    if holder.__module__ != target.__module__:  # the same module may be reloaded
        raise TypeError(f"{holder} has the tag {tag!r}. Give {target} another with @saved_as.")
    BY_TAG[tag], TAGS[target] = target, tag
    return target


def saved_as(tag: str) -> Callable[[Tagged], Tagged]:
    """As `saved`, for a class whose name is taken, or was another when files first held it."""
    return partial(saved, tag=tag)


for _builder in portable.BUILDERS:
    saved(_builder)


def envelope(thing: Any) -> tuple[Any, ...]:
    """How any pickler is to write a result: the value of its `__reduce__`."""
    payload = io.BytesIO()
    writer = Writer(payload)
    writer.dump(thing)
    return restore, (FORMAT, payload.getvalue(), writer.outside)


class Enveloped:
    """What a user may hold and pickle: a result, a model or a rate table."""

    def _to_save(self) -> Self:
        """What is saved in its place."""
        return self

    def _irreplaceable(self, name: str) -> bool:
        """Whether a cached property could not be computed again, and so is saved."""
        return False

    def __reduce__(self) -> tuple[Any, ...]:
        return envelope(self)

    def __copy__(self) -> Self:
        return _filled(object.__new__(type(self)), self.__getstate__())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        return _filled(twin, copy.deepcopy(self._to_save().__getstate__(), memo))


def _filled(thing: Any, state: Any) -> Any:
    getattr(thing, "__setstate__", vars(thing).update)(state or {})
    return thing


def fields(thing: Any) -> dict[str, Any]:
    """What is saved of an object: its attributes, less its caches."""
    if isinstance(thing, tuple):
        return dict(thing._asdict())  # type: ignore[attr-defined]
    whole = isinstance(thing, Enveloped)
    thing = thing._to_save() if whole else thing
    return {
        name: value
        for name, value in (thing.__getstate__() or {}).items()
        if not isinstance(getattr(type(thing), name, None), cached_property)
        or (whole and thing._irreplaceable(name))
    }


class Writer(pickle.Pickler):
    """Writes a payload."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.outside: list[Any] = []

    def reducer_override(self, thing: Any) -> Any:
        """The call that makes a thing again, unless pickle's own will do."""
        if thing is look_up:
            return NotImplemented
        if isinstance(thing, type | FunctionType | ModuleType):
            if thing in TAGS:
                return look_up, (TAGS[thing],)
            self.outside.append(thing)
            return look_up, (len(self.outside) - 1,)
        kind = type(thing)
        if kind in TAGS and isinstance(thing, tuple):
            return copyreg.__newobj_ex__, (kind, (), fields(thing))  # type: ignore[attr-defined]
        if isinstance(thing, Enveloped) or (kind in TAGS and not isinstance(thing, list)):
            return copyreg.__newobj__, (kind,), fields(thing)  # type: ignore[attr-defined]
        return portable.reduced(thing)


def look_up(key: str | int, outside: Any = ()) -> Any:
    """What a payload means by a tag, or by a place in `outside`. Saved files call this by name."""
    if isinstance(key, int):
        return outside[key]
    if key not in BY_TAG:
        raise SurvformError(
            f"The file holds a {key}, which is newer than this survform. Upgrade it."
        )
    return BY_TAG[key]


class _Reader(pickle.Unpickler):
    outside: Any = ()

    def find_class(self, module: str, name: str) -> Any:
        try:
            found = super().find_class(module, name)
        except (AttributeError, ImportError) as error:
            if not all(part.isidentifier() for part in f"{module}.{name}".split(".")):
                raise  # text that happens to begin as a pickle does
            raise SurvformError(
                f"The file is not a saved fit, or the fit uses {name} from the module {module}. "
                "If so, define or install that, and load again."
            ) from error
        return partial(look_up, outside=self.outside) if found is look_up else found


def restore(version: int, payload: bytes, outside: Any = ()) -> Any:
    """Open an envelope of any format up to the present one. Saved files call this by name."""
    if version > FORMAT:
        raise SurvformError(
            f"The result was saved in format {version}, and this survform reads up to format "
            f"{FORMAT}. Upgrade survform."
        )
    reader = _Reader(io.BytesIO(payload))
    reader.outside = outside
    return reader.load()


def _opened(target: Any, mode: str) -> Any:
    return nullcontext(target) if hasattr(target, "read") else open(target, mode)


def write(fit: Any, target: Any) -> None:
    """Save to a path or a file. If the fit cannot be saved, an existing file is left as it was."""
    try:
        content = pickle.dumps(fit, protocol=4)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise SurvformError(
            f"The fit cannot be saved: {error}. A function or class that it uses must be defined "
            "at the top level of a module; or compute the term as a column."
        ) from error
    with _opened(target, "wb") as file:
        file.write(content)


def read(source: Any) -> Any:
    """Load from a path or a file."""
    with _opened(source, "rb") as file:
        try:
            return _Reader(file).load()
        except (SurvformError, OSError, Warning):
            raise
        except Exception as error:  # bytes that are no pickle can raise anything
            raise SurvformError(
                f"The file is not a saved fit, or it is cut short ({error!r:.80}). "
                "load() reads what a fit's save() wrote."
            ) from error
