"""Blocks of work on several threads, with results that do not depend on how many there are.

The blocks are cut by the size of the data alone, and their results are taken in order. So one
thread and many do the same arithmetic, to the last bit.
"""

import ctypes
import multiprocessing
import numbers
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.linalg import _umath_linalg

from survform.core.errors import SurvformError

Block = TypeVar("Block")
Result = TypeVar("Result")

# Between numpy's calls a thread holds the GIL, so many threads would only wait for each other.
MOST_BY_DEFAULT = 8
_limit: int | None = None
_shared_out = ContextVar("shared_out", default=False)


def set_threads(count: int | None) -> int | None:
    """Limit the number of threads that survform uses for large data.

    Results do not depend on the number of threads.

    Parameters
    ----------
    count : int or None
        The most threads to use. None restores the default: the cores that this process may run
        on, up to 8, or ``OMP_NUM_THREADS`` if that is less.

    Returns
    -------
    int or None
        The former setting.

    Notes
    -----
    Work that is already shared out, in a Dask worker or in a thread of your own, uses one thread
    whatever the setting. In a process of a ``multiprocessing`` pool, the default is one thread.
    Some large matrix products use numpy's own threads, which ``OMP_NUM_THREADS`` limits too.

    Examples
    --------
    >>> import survform as sf
    >>> former = sf.set_threads(1)
    >>> sf.set_threads(former)
    1
    """
    global _limit
    whole = isinstance(count, numbers.Integral) and not isinstance(count, bool)
    if count is not None and not (whole and count >= 1):
        raise SurvformError(
            f"set_threads needs a whole number of 1 or more, or None for the default, not {count!r}."
        )
    former, _limit = _limit, None if count is None else int(count)
    return former


@contextmanager
def one_thread() -> Iterator[None]:
    """For a task of another scheduler, which may run it on the main thread of some process."""
    token = _shared_out.set(True)
    try:
        yield
    finally:
        _shared_out.reset(token)


def thread_count() -> int:
    """How many threads the caller may use."""
    if _shared_out.get():
        return 1
    if threading.current_thread() is not threading.main_thread():  # Dask's, the user's or our own
        return 1
    if _limit is None and multiprocessing.parent_process():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    outermost = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    asked = int(outermost) if outermost.isdecimal() else 0
    return min(cores or 1, _limit or min(asked or MOST_BY_DEFAULT, MOST_BY_DEFAULT))


@cache
def _openblas() -> tuple[Any, Any] | None:
    """The functions that get and set the threads of numpy's OpenBLAS, if they can be found."""
    library = ctypes.CDLL(_umath_linalg.__file__)
    for name in ("scipy_openblas_{}64_", "scipy_openblas_{}", "openblas_{}64_", "openblas_{}"):
        if get := getattr(library, name.format("get_num_threads"), None):
            return get, getattr(library, name.format("set_num_threads"))
    return None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep OpenBLAS off the other cores, where its idle threads spin for long after each product."""
    on_main = threading.current_thread() is threading.main_thread()  # the setting is global
    get, put = (on_main and _openblas()) or (lambda: 1, int)
    # An inner call restores nothing: in an interrupted generator, it may outlast the outer one.
    if (former := get()) == 1:
        yield
        return
    put(1)
    try:
        yield
    finally:
        put(former)


def in_order(function: Callable[[Block], Result], blocks: Iterable[Block]) -> Iterator[Result]:
    """`map` on threads. Few results wait to be taken, so memory is flat in the number of blocks."""
    blocks = list(blocks)
    if len(blocks) < 2:
        yield from map(function, blocks)
        return
    with one_blas_thread():
        count = thread_count()
        yield from map(function, blocks) if count == 1 else _on_threads(function, blocks, count)


@lru_cache(maxsize=1)
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Threads are dear to start, so they are kept. A forked process has none of its parent's."""
    return ThreadPoolExecutor(count, "survform")


def _on_threads(
    function: Callable[[Block], Result], blocks: list[Block], count: int
) -> Iterator[Result]:
    errors = np.geterr()  # each thread has its own

    def work(block: Block) -> Result:
        with np.errstate(**errors):
            return function(block)

    pool, waiting = _pool(count, os.getpid()), deque[Future[Result]]()
    try:
        for block in blocks:
            waiting.append(pool.submit(work, block))
            if len(waiting) > 2 * count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        wait([future for future in waiting if not future.cancel()])


def for_each(function: Callable[[Block], object], blocks: Iterable[Block]) -> None:
    """Run a function that writes each block's own part of an array."""
    deque(in_order(function, blocks), maxlen=0)
