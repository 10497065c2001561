"""Errors and warnings, and the checks of options that raise them."""

import difflib
import functools
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType, ModuleType
from typing import Any, TypeVar

import numpy as np

from survform.core.equivalents import equivalent

Checked = TypeVar("Checked", bound=Callable[..., Any])


class SurvformError(ValueError):
    """Input that survform cannot use, or a request that it refuses.

    Examples
    --------
    >>> import survform as sf
    >>> sf.datasets.load("melanom")
    Traceback (most recent call last):
    survform.core.errors.SurvformError: name='melanom' is not one of ... Did you mean 'melanoma'?
    """


class KeywordError(SurvformError, TypeError):
    """An unknown keyword argument; a TypeError too, as Python's own would be."""


class MissingExtraError(SurvformError, ImportError):
    """An optional dependency is not installed."""


class SurvformWarning(UserWarning):
    """Something about the data or the fit that a reader of the result should know.

    Examples
    --------
    >>> import warnings
    >>> import survform as sf
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sf.SurvformWarning)
    """


def caller() -> tuple[FrameType, int]:
    """The innermost stack frame outside survform and what wraps it, and how far up it is."""
    frame, depth = sys._getframe(1), 1
    inside = (
        "survform",
        "statsmodels",
        "functools",
        "numpy",
        "contextlib",
    )  # np.errstate decorates
    while frame.f_back and str(frame.f_globals.get("__name__")).split(".")[0] in inside:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def called_function() -> str:
    """The name of the survform function that the user called, such as "residuals()"."""
    outermost = caller()[1] - 2
    for depth in range(outermost, 0, -1):
        if (name := sys._getframe(depth).f_code.co_name) != "checked" and name[0] not in "_<":
            return f"{name}()"
    return "This"


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in place of showing them, as a worker must."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
    else:
        warnings.warn(message, SurvformWarning, stacklevel=caller()[1])


def listed(values: Iterable[Any], most: int = 5, quote: bool = True) -> str:
    """The first few values in words: "1, 2 and 3"."""
    show = repr if quote else str
    first = islice(values, most + 1)
    words = [show(v.item() if isinstance(v, np.generic) else v) for v in first]
    if len(words) > most:
        words[most] = "more"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def suggestion(word: Any, choices: Iterable[Any]) -> str:
    """A sentence that offers the nearest right spelling, or nothing if none is near."""
    folded = {str(choice).lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), folded, n=1, cutoff=0.65)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def check_option(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among the choices."""
    choices = list(choices)
    if choices == [None] and value is not None:
        raise SurvformError(f"{name}={value!r} is not available here. Leave it out.")
    single = value is None or isinstance(value, str | int) or not np.ndim(value)
    if not single or value not in choices:
        allowed = ", ".join(map(repr, choices))
        advice = equivalent(f"{name}={value}", choices) or suggestion(value, choices)
        raise SurvformError(f"{name}={value!r} is not one of {allowed}.{advice}")


def check_alpha(alpha: float) -> None:
    """Refuse a level that is not a probability."""
    if not isinstance(alpha, int | float | np.number) or not 0 < alpha < 1:
        raise SurvformError(
            f"alpha={alpha!r} must lie between 0 and 1: 0.05 gives a 95% confidence interval."
        )


def checked_per(per: Any) -> float:
    """The person-time that rates refer to."""
    if (
        isinstance(per, bool)
        or not isinstance(per, int | float | np.number)
        or not 0 < per < np.inf
    ):
        raise SurvformError(f"per={per!r} must be a positive number, such as 1000.")
    return float(per)


def check_seed(seed: Any) -> None:
    """Refuse what numpy cannot seed a generator with."""
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError):
        message = f"seed={seed!r} must be a whole number, 0 or more, or a numpy Generator."
        raise SurvformError(message) from None


def check_size(cells: float, what: str, advice: str) -> None:
    """Refuse, before allocating it, an array of floats that would take half the memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        memory = 32 * 2**30
    if 8.0 * cells > memory / 2:
        raise SurvformError(
            f"{what} would take {8.0 * cells / 2**30:,.1f} GB, and this machine has "
            f"{memory / 2**30:,.0f} GB of memory. {advice}"
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"docx": "python-docx"}.get(module, module.split(".")[0])
        raise MissingExtraError(
            f'This needs {package}. Install it with: pip install ".[{extra}]" in a clone of '
            f'survform (the extra "survform[{extra}]"), or pip install {package}'
        ) from error


def _without_rows(message: str, arguments: list[Any]) -> str:
    """The message with each table or long column that it quotes named by its type.

    Errors are pasted into e-mails and logs, where patients' rows must not go.
    """
    for value in arguments:
        if hasattr(value, "__len__") and not isinstance(value, str):
            text = repr(value)
            while ("\n" in text or len(text) > 120) and (at := message.find(text[:50])) >= 0:
                # The quotation may have been cut short.
                quoted = os.path.commonprefix([message[at:], text])  # noqa: RUF071
                message = message.replace(quoted, f"<{type(value).__name__}>", 1)
    return message


def strict_keywords(target: Checked) -> Checked:
    """Make a function, or a class's public methods, answer a misspelt keyword with the right one.

    It also checks `alpha` and `seed`, which mean the same everywhere, and keeps the data that it
    was given out of its errors.
    """
    if inspect.isclass(target):
        for name, member in list(vars(target).items()):
            if name.startswith("_") and name != "__init__":
                continue
            if isinstance(member, classmethod):
                setattr(target, name, classmethod(strict_keywords(member.__func__)))
            elif inspect.isfunction(member):
                setattr(target, name, strict_keywords(member))
        return target

    parameters = inspect.signature(target).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return target
    named = [name for name, p in parameters.items() if p.kind is not p.VAR_POSITIONAL]
    known = [name for name in named if name not in ("self", "cls")]
    positional = [
        name for name in named if parameters[name].kind is not inspect.Parameter.KEYWORD_ONLY
    ]

    @functools.wraps(target)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                advice = equivalent(f"{name}=", known) or suggestion(name, known)
                advice = advice or f" It takes {', '.join(known) or 'no options'}."
                raise KeywordError(f"{target.__qualname__}() has no option {name!r}.{advice}")
        given = dict(zip(positional, args, strict=False)) | keywords
        for name, value in given.items():
            if isinstance(value, range):  # it takes no room until it is read
                check_size(5.0 * len(value), f"{name}={value}", "Give fewer values.")
        try:
            level = "alpha" in given and "L1_wt" not in known  # else the strength of a penalty
            if level and given["alpha"] is not parameters["alpha"].default:
                check_alpha(given["alpha"])
            if "seed" in given:
                check_seed(given["seed"])
            return target(*args, **keywords)
        except SurvformError as error:
            error.args = (_without_rows(str(error), [given[n] for n in known if n in given]),)
            raise

    return checked  # type: ignore[return-value]
