"""What the transforms that learn from the fitted data share."""

from typing import Any

import numpy as np

from survform.core.errors import SurvformError

MAX_DF = 200


class StatefulTransform:
    """A transform that learns from the fitted data, by patsy's protocol for stateful ones."""

    def memorize_chunk(self, x: Any, *args: Any, **options: Any) -> None:
        """Learn from the whole column."""
        self.learn(np.asarray(x, dtype=float), *args, **options)

    def memorize_finish(self) -> None:
        """Nothing is left to do."""

    learn: Any


def whole_df(value: Any, name: str) -> int:
    """A number of columns that a basis may have."""
    if np.ndim(value) or value not in range(1, MAX_DF + 1):
        raise SurvformError(f"{name}= must be a whole number from 1 to {MAX_DF}.")
    return int(value)
