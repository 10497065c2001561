"""Functions of a contingency table, by a chain of linear, log and exp steps (Grizzle et al., 1969)."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, check_option, check_size, listed
from survform.core.saving import saved
from survform.lifetables.gsk.covariance import block_diagonal
from survform.lifetables.gsk.responses import FEW_SUBJECTS, Responses

Step: TypeAlias = str | sparse.csr_array


@saved
class TableFunctions(Responses):
    """Functions of independent multinomial rows, with their covariance by the delta method."""

    def __init__(self, counts: FloatArray, rows: pd.Index, steps: list[Step], add: float) -> None:
        self.counts, self.rows, self.steps, self.add = counts, rows, steps, add
        totals = counts.sum(axis=1)
        if not totals.all():
            raise SurvformError(f"The population {listed(rows[totals == 0])} is empty. Drop it.")
        values, root = self._follow_chain()
        index = rows if len(values) == len(rows) else pd.RangeIndex(len(values))
        super().__init__(values, (root @ root.T).tocsr(), index)
        self.subjects = float(totals.sum())
        if [step for step in steps if isinstance(step, str)][-1:] == ["log"]:
            self.ratio_name = "ratio"
        if add:
            self.notes.append(f"{add:g} was added to every cell of the table.")
        if (small := totals < FEW_SUBJECTS).any():
            self.warnings.append(
                f"Small populations, with fewer than {FEW_SUBJECTS} subjects: "
                f"{listed(rows[small])}. The tests and confidence intervals are approximations "
                "for large ones."
            )

    def _follow_chain(self) -> tuple[FloatArray, sparse.csr_array]:
        """The functions, and a matrix R for which their covariance is R R'."""
        cells = self.counts + self.add
        totals = cells.sum(axis=1, keepdims=True)
        p = cells / totals
        blocks = (np.eye(p.shape[1]) - p[:, :, None]) * np.sqrt(p / totals)[:, None, :]
        values, root = p.ravel(), block_diagonal(blocks)
        bound = np.sqrt(p / totals).ravel()  # on each standard error, were nothing to cancel
        for number, step in enumerate(self.steps):
            if not isinstance(step, str):
                values, root, bound = step @ values, step @ root, abs(step) @ bound
                continue
            with np.errstate(all="ignore"):
                result = np.log(values) if step == "log" else np.exp(values)
            if len(bad := np.flatnonzero(~np.isfinite(result))):
                raise SurvformError(
                    f"Step {number + 1} of response= takes the {step} of {values[bad[0]]:g}, for "
                    f"the population {self._sources(bad, self.steps[:number])}. If that is for "
                    "empty cells, merge responses or populations, or correct them with add=0.5."
                )
            slope = 1 / values if step == "log" else result
            values, root, bound = result, block_diagonal(slope[:, None, None]) @ root, slope * bound
        varies = np.sqrt(root.multiply(root).sum(axis=1)) > 1e-10 * bound
        return values, block_diagonal(varies[:, None, None].astype(float)) @ root

    def _sources(self, functions: IntArray, steps: list[Step]) -> str:
        """The populations from which some results of the steps are computed."""
        for step in reversed(steps):
            if not isinstance(step, str):
                functions = np.unique(step[functions].indices)
        return listed(self.rows[np.unique(functions // self.counts.shape[1])]) or "of none"

    def facts(self) -> dict[str, str]:
        return super().facts() | {
            "Variance": "multinomial",
            "Populations": f"{len(self.rows)}",
            "Subjects": f"{self.subjects:.10g}",
        }

    def why_singular(self, functions: IntArray) -> str:
        return (
            f"The functions {listed(functions)}, of the population "
            f"{self._sources(functions, self.steps)}, have a singular covariance. If that is for "
            "empty cells, merge responses or populations, or correct them with add=0.5. Otherwise "
            "leave out a function that is constant or follows from the others."
        )

    def resampled(self, rng: np.random.Generator) -> Callable[[], Responses]:
        if (self.counts % 1).any():
            raise SurvformError("bootstrap() draws subjects, so the counts must be whole numbers.")
        totals = self.counts.sum(axis=1)
        drawn = rng.multinomial(totals.astype(np.int64), self.counts / totals[:, None])
        return partial(TableFunctions, drawn.astype(float), self.rows, self.steps, self.add)


def checked_table(counts: Any) -> tuple[FloatArray, pd.Index]:
    """The counts as an array of populations x responses, and the populations' labels."""
    try:
        table = np.array(counts, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise SurvformError("counts must be a table of numbers, with none missing.") from None
    if table.ndim != 2 or table.shape[1] < 2 or not len(table):
        raise SurvformError(
            "counts must have a row for each population and two or more columns of responses, "
            f"but has the shape {np.shape(counts)}."
        )
    rows = counts.index if isinstance(counts, pd.DataFrame) else pd.RangeIndex(len(table))
    if (bad := ~(np.isfinite(table) & (table >= 0)).all(axis=1)).any():
        raise SurvformError(f"The population {listed(rows[bad])} has a negative or missing count.")
    what = f"The covariance of {len(table):,} populations with {table.shape[1]:,} responses"
    check_size(4 * table.size * table.shape[1], what, "Merge responses.")
    return table, rows


def checked_chain(response: Any, shape: tuple[int, ...]) -> list[Step]:
    """The steps, with each matrix repeated down a diagonal until it takes all the values."""
    is_chain = isinstance(response, list | tuple) and not any(
        isinstance(step, int | float | np.number) for step in response
    )
    steps: list[Step] = []
    length, width = shape[0] * shape[1], shape[1]  # of all the values, and of each run of them
    for number, step in enumerate(response if is_chain else [response], 1):
        if isinstance(step, str):
            check_option("response", step, ("log", "exp"))
            steps.append(step)
            continue
        matrix = _matrix(step, number)
        rows, columns = matrix.shape
        if columns % width or length % columns:
            raise SurvformError(
                f"Step {number} of response= has {columns} columns, but is given {length} values "
                f"in runs of {width}. It needs a column for each value, or for each of one or "
                "more runs. A single matrix is written response=[matrix]."
            )
        repeats = length // columns
        steps.append(sparse.csr_array(sparse.kron(sparse.identity(repeats), matrix, format="csr")))
        length, width = repeats * rows, rows
    return steps


def _matrix(step: Any, number: int) -> sparse.csr_array:
    try:
        given = step if sparse.issparse(step) else np.array(step, dtype=float, ndmin=2)
        matrix = sparse.csr_array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or 0 in matrix.shape or not np.isfinite(matrix.data).all():
        raise SurvformError(
            f'Step {number} of response= must be "log", "exp" or a matrix of finite numbers, not '
            f"{step!r:.80}."
        )
    return matrix
