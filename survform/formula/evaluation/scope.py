"""The caller's variables, as Python code at the place of the call would see them."""

import gc
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from types import CodeType, FrameType, FunctionType
from typing import Any

from survform.core.errors import SurvformError, caller

_pinned: ContextVar[Mapping[str, Any] | None] = ContextVar("pinned", default=None)


@contextmanager
def pinned(variables: Mapping[str, Any]) -> Iterator[None]:
    """Let formulas see these before the caller's variables, as a refit must see its fit's."""
    token = _pinned.set(variables)
    try:
        yield
    finally:
        _pinned.reset(token)


class Scope:
    """The names of the calling frame, of the functions that enclose it, and of its module.

    A comprehension, lambda or inner function holds only those outer variables that its code
    names, and a formula is a string. So the enclosing functions are sought on the stack.
    """

    def __init__(self) -> None:
        frame = caller()[0]
        self._globals, self._locals, self._outermost = frame.f_globals, {}, frame.f_code
        self._locals.update({**frame.f_locals, **(_pinned.get() or {})})
        outer: FrameType | None = frame
        while self._is_nested and outer and (outer := outer.f_back):
            if any(constant is self._outermost for constant in outer.f_code.co_consts):
                self._outermost = outer.f_code
                if outer.f_code.co_flags & inspect.CO_OPTIMIZED:  # a class body is not seen
                    self._locals = dict(outer.f_locals) | self._locals

    @property
    def _is_nested(self) -> bool:
        code = self._outermost
        return bool(code.co_flags & inspect.CO_NESTED) or "<locals>" in code.co_qualname

    @cached_property
    def _lost(self) -> set[str] | None:
        """The variables of enclosing functions that are not on the stack; None if unknown."""
        functions = (f for f in gc.get_referrers(self._globals) if isinstance(f, FunctionType))
        found = [_names_around(self._outermost, function.__code__) for function in functions]
        return max((names for names in found if names is not None), key=len, default=None)

    def __contains__(self, name: str) -> bool:
        if name in self._locals:
            return True
        is_global = name in self._globals
        if self._is_nested and not inspect.ismodule(self._globals.get(name)):
            lost = self._lost
            if is_global if lost is None else name in lost:
                raise SurvformError(
                    f"The data have no column {name!r}, and its value in the function around this "
                    "one cannot be known, since that has returned or runs in another thread. Put "
                    f'the value in the formula with an f-string, f"... {{{name}}} ...", or pass it '
                    f"in, as in lambda data, {name}={name}: ..."
                )
        return is_global

    def get(self, name: str) -> Any:
        """The variable's value, or None."""
        return self._locals.get(name, self._globals.get(name)) if name in self else None


def _names_around(inner: CodeType, outer: CodeType) -> set[str] | None:
    """The variables of `outer` and of the functions between it and `inner`, if it holds that."""
    for constant in outer.co_consts:
        if isinstance(constant, CodeType):
            names = set() if constant is inner else _names_around(inner, constant)
            if names is not None:
                return names | {*outer.co_varnames, *outer.co_cellvars}
    return None
