"""Sums over the partitions of a Dask DataFrame: the only module that speaks to Dask."""

import copy
import dataclasses
import operator
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import import_extra
from survform.core.parallel.progress import progress, watched
from survform.core.parallel.threads import one_thread

FAN_IN = 4
# Partitions are kept up to this share of a worker's limit, at which Dask would spill them to disk;
# without a cluster, of the memory that is free. A task at work needs a few times a kept one's size.
WORKER_SHARE, LOCAL_SHARE, AT_WORK = 0.7, 0.5, 3


def is_dask(data: Any) -> bool:
    """Whether the data are a Dask collection, found without importing Dask."""
    return hasattr(type(data), "__dask_graph__")


def has_known_categories(dtype: Any) -> bool:
    """Whether a Dask column is categorical, with the same categories in every partition."""
    unknown = import_extra("dask.dataframe.utils", "dask").UNKNOWN_CATEGORIES
    return isinstance(dtype, pd.CategoricalDtype) and unknown not in dtype.categories


def add(parts: Sequence[Any]) -> Any:
    """The sum of numbers or arrays, or of tuples or dataclasses of them, field by field."""
    first = parts[0]
    if first is None:
        return None
    if isinstance(first, tuple):
        sums = [add(same) for same in zip(*parts, strict=True)]
        return type(first)(*sums) if hasattr(first, "_fields") else tuple(sums)
    if dataclasses.is_dataclass(first) and not hasattr(first, "__add__"):
        names = [field.name for field in dataclasses.fields(first)]
        return type(first)(**{name: add([getattr(p, name) for p in parts]) for name in names})  # type: ignore[misc]
    return reduce(operator.add, parts)


def merge(combine: Callable[[Sequence[Any]], Any], *parts: Any) -> Any:
    """Combine the parts that are not None."""
    present = [part for part in parts if part is not None]
    return combine(present) if present else None


def _apply(task: tuple[Callable[..., Any], tuple[Any, ...]], frame: pd.DataFrame) -> Any:
    with one_thread():
        return task[0](frame, *task[1])


def size_of(frame: pd.DataFrame) -> int:
    """About how many bytes a partition takes."""
    return int(import_extra("dask.sizeof", "dask").sizeof(frame))


class Kept:
    """What was made from a partition, and stays in memory in its place."""

    def __init__(self, frame: pd.DataFrame, function: Callable[..., Any], size: int) -> None:
        self.value, self.size = function(frame), size

    def __sizeof__(self) -> int:  # by which Dask decides what to move, and what to spill
        return self.size


class Partitions:
    """The pandas frames behind a Dask DataFrame. Each pass computes anew those not `Kept`."""

    def __init__(self, data: Any) -> None:
        self._dask = import_extra("dask", "dask")
        self._frames = data.to_delayed()
        self._futures: list[Any] = []

    def __len__(self) -> int:
        return len(self._frames)

    def _map(self, function: Callable[..., Any], args: tuple[Any, ...], frames: Any) -> list[Any]:
        # One node for the function and its arguments, so that each worker receives them once.
        task = self._dask.delayed((function, args), traverse=False)
        return [self._dask.delayed(_apply)(task, frame) for frame in frames]

    def _merged(self, combine: Any, parts: list[Any]) -> list[Any]:
        merged = self._dask.delayed(merge)
        return [merged(combine, *parts[k : k + FAN_IN]) for k in range(0, len(parts), FAN_IN)]

    def sum(self, function: Callable[..., Any], *args: Any, combine: Any = None) -> Any:
        """Combine `function(frame, *args)` over the partitions, on the workers; None is passed over."""
        parts = self._merged(combine or add, self._map(function, args, self._frames))
        with self._local_bar():
            parts = self._followed(parts)
            while len(parts) > 1:
                parts = self._merged(combine or add, parts)
            return parts[0].compute()

    def first(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(frame, *args)` for the first partition at which it is not None."""
        results = (part.compute() for part in self._map(function, args, self._frames))
        return next((result for result in results if result is not None), None)

    def keeping(self, function: Callable[..., Any], size: int) -> "Partitions":
        """These partitions, with `Kept` results of at most `size` bytes for as many as have room.

        They get keys of their own, so nothing else can take them for the same data. Dask makes
        them again if their worker is lost.
        """
        kept, scheduler = copy.copy(self), self._dask.base.get_scheduler()
        client = getattr(scheduler, "__self__", None)
        if hasattr(client, "run"):
            rooms = client.run(_worker_room, size, on_error="ignore").values()  # type: ignore[union-attr]
            count = min(rooms, default=0) * len(rooms)  # they are spread evenly
        elif scheduler in (None, self._dask.local.get_sync, self._dask.threaded.get):
            count = _local_room(
                size, self._dask.config.get("num_workers", 0) or os.cpu_count() or 1
            )
        else:  # a pool of processes would send them to the client and back
            count = 0
        kept._frames = list(self._frames)
        if count > 0:
            with self._local_bar():
                held = self._dask.persist(*self._map(Kept, (function, size), self._frames[:count]))
            kept._frames[:count] = held
            if hasattr(client, "run"):
                kept._futures = sys.modules["distributed"].futures_of(held)
                # Among the tasks of a pass, one worker might be given them all.
                _wait(kept._futures)
        return kept

    def release(self) -> None:
        """Free what is kept, even if a traceback still refers to it. There can be no more passes."""
        for future in self._futures:
            future.release()
        self._frames.clear()

    def products_by_key(
        self, empty: pd.DataFrame, function: Callable[..., pd.DataFrame], *args: Any
    ) -> tuple[int, FloatArray]:
        """Sum the rows of `function(frame, *args)` that share a `key`, wherever they are.

        Returns the number of keys, and the sum of u u' over their sums u.
        """
        frames = import_extra("dask.dataframe", "dask")
        parts = self._map(function, args, self._frames)
        shuffled = frames.from_delayed(parts, empty, verify_meta=False).shuffle(
            "key", ignore_index=True
        )
        return Partitions(shuffled).sum(_products)

    def _followed(self, parts: list[Any]) -> list[Any]:
        """On a cluster, run the parts under a progress bar."""
        if not watched() or not _has_client():
            return parts
        parts = list(self._dask.persist(*parts))
        _wait(sys.modules["distributed"].futures_of(parts))
        return parts

    def _local_bar(self) -> Any:
        if not watched() or _has_client():
            return nullcontext()
        import tqdm.dask

        return tqdm.dask.TqdmCallback(desc="Partitions", tqdm_class=tqdm.tqdm, delay=1, leave=False)


def _wait(futures: list[Any]) -> None:
    for _ in progress(sys.modules["distributed"].as_completed(futures), "Partitions", len(futures)):
        pass


def _worker_room(size: int, dask_worker: Any) -> int:
    """How many kept partitions a worker has room for; none if it has no limit to go by."""
    limit, used = dask_worker.memory_manager.memory_limit, dask_worker.monitor.get_process_memory()
    return int((WORKER_SHARE * (limit or 0) - used) // size) - AT_WORK * dask_worker.state.nthreads


def _local_room(size: int, threads: int) -> int:
    """The same for this process, within the limit of its container."""
    try:
        import psutil
        from distributed.system import MEMORY_LIMIT
    except ImportError:
        return 0
    free = min(psutil.virtual_memory().available, MEMORY_LIMIT - psutil.Process().memory_info().rss)
    return int(LOCAL_SHARE * free // size) - AT_WORK * threads


def _has_client() -> bool:
    try:
        return bool(sys.modules["distributed"].default_client())
    except (KeyError, ValueError):
        return False


def _products(frame: pd.DataFrame) -> tuple[int, FloatArray]:
    sums = frame.groupby("key", sort=False).sum().to_numpy(dtype=float)
    return len(sums), np.asarray(sums.T @ sums)
