"""A progress bar for long loops."""

import sys
from collections.abc import Iterable
from importlib.util import find_spec
from typing import TypeVar

Item = TypeVar("Item")


def watched() -> bool:
    """Whether there is a terminal or a notebook to show a bar, and tqdm to draw it."""
    someone = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return someone and find_spec("tqdm") is not None


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """The items, with a bar once a second has passed."""
    if not watched():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, delay=1, leave=False)
