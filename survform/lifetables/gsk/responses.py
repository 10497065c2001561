"""What a GSK model is fitted to: response functions with a known covariance."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, listed
from survform.core.saving import saved
from survform.lifetables.gsk.scales import SCALES

# Below these counts the normal approximation is doubtful.
FEW_SUBJECTS, FEW_OUTCOMES = 25, 5


@saved
class Responses:
    """Ready-made functions. Subclasses compute them from counts, and so know more of them.

    Attributes
    ----------
    values : array of shape (n,)
    cov : sparse array of shape (n, n)
    index : Index
        A label for each function.
    scale : str or None
        The scale, if the functions are survival on one of `SCALES`.
    subjects, deaths : float or None
        How many were counted, if that is known.
    n_times : int
        The number of times at which each group's survival is taken.
    notes, warnings : list of str
        Sentences for the summary; the user is also warned of the second kind.
    """

    subjects: float | None = None
    df_design: int | None = None
    deaths: Any = None
    n_times = 1

    def __init__(
        self, values: FloatArray, cov: sparse.csr_array, index: pd.Index, scale: str | None = None
    ) -> None:
        self.values, self.cov, self.index, self.scale = values, cov, index, scale
        self.ratio_name = None if scale is None else SCALES[scale].ratio_name
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def equals(self, other: "Responses") -> bool:
        """Whether the functions and their covariance are the same, but for rounding."""
        if self.values.shape != other.values.shape:
            return False
        se, gap = np.sqrt(self.cov.diagonal()), (self.cov - other.cov).tocoo()
        same_cov = (np.abs(gap.data) <= 1e-9 * se[gap.row] * se[gap.col]).all()
        return bool(same_cov and np.allclose(self.values, other.values, rtol=1e-10, atol=0))

    def design_warnings(self, n_params: int) -> list[str]:
        """The warnings for a model with so many parameters."""
        return self.warnings

    def facts(self) -> dict[str, str]:
        """What the summary says of them."""
        scale = "" if self.scale is None else SCALES[self.scale].label
        return {"Rows": "", "Dropped rows": "", "Variance": "as given", "Scale": scale}

    def table(self, columns: dict[str, FloatArray]) -> pd.DataFrame:
        """A row for each function, with what identifies it."""
        return pd.DataFrame(columns, self.index)

    def why_singular(self, functions: IntArray) -> str:
        """The error for some functions whose covariance has no inverse."""
        return (
            f"cov= is singular or not positive definite, in the functions "
            f"{listed(self.index[functions])}. Leave out any function that is constant or follows "
            "from the others."
        )

    def resampled(self, rng: np.random.Generator) -> Callable[[], "Responses"]:
        """A callable that makes the functions of one bootstrap sample."""
        raise SurvformError("bootstrap() needs counts to draw from, and cov= gives none.")


def checked_add(add: Any) -> float:
    """The correction for empty cells."""
    number = isinstance(add, int | float | np.number) and not isinstance(add, bool)
    if not number or not 0 <= add < np.inf:
        raise SurvformError(f"add={add!r} must be a number, 0 or more, such as 0.5.")
    return float(add)
