"""How an object that was saved with other fields, or as another class, becomes one of today.

Release 0.1.0 pickled most results with no version, and `pickle.load` hands their fields straight
to `__setstate__`. So a migration hooks in there, and knows an old object by its fields: a field
whose meaning changes must change its name.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

Fields: TypeAlias = dict[str, Any]
Migration: TypeAlias = Callable[[Fields], Any]

_MIGRATIONS: dict[type, list[tuple[str | None, str | None, Migration]]] = {}


def migration(
    kind: type, *, has: str | None = None, lacks: str | None = None
) -> Callable[[Migration], Migration]:
    """Apply a function to the fields of each `kind` that `has` one field, or `lacks` another.

    The function changes the fields in place, or returns an object of any class to take the old
    one's place. Objects within the fields have been migrated already. The migrations of a base
    class come first, and those of one class in the order in which they are written.
    """

    def register(function: Migration) -> Migration:
        if kind not in _MIGRATIONS:
            kind.__setstate__ = _migrating(kind)  # type: ignore[attr-defined]
        _MIGRATIONS.setdefault(kind, []).append((has, lacks, function))
        return function

    return register


def _migrating(kind: type) -> Callable[[Any, Fields], None]:
    own = getattr(kind, "__setstate__", lambda thing, fields: thing.__dict__.update(fields))
    own = getattr(own, "own", own)  # not that of a base class, which would migrate again

    def set_state(thing: Any, fields: Fields) -> None:
        fields = dict(fields)
        for base in reversed(type(thing).__mro__):
            for has, lacks, function in _MIGRATIONS.get(base, ()):
                due = (has is None or has in fields) and lacks not in fields
                if due and (new := function(fields)) is not None:
                    object.__setattr__(thing, "__class__", type(new))
                    vars(thing).update(vars(new))
                    return
        own(thing, fields)

    set_state.own = own  # type: ignore[attr-defined]
    return set_state
