"""The arguments that many public functions share."""

from collections.abc import Hashable, Mapping
from os import PathLike
from typing import IO, Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.formula.input.weights import EstimatedWeights


class OtherFrame(Protocol):
    """A Polars or Dask DataFrame, or an Arrow table."""

    @property
    def columns(self) -> object: ...


# Named columns. A Series is one row.
Data: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, object] | OtherFrame
# The same, or a bare array.
Columns: TypeAlias = Data | ArrayLike
# A column's name, an expression of columns, or a value for each row.
PerRow: TypeAlias = str | ArrayLike
RowWeights: TypeAlias = PerRow | EstimatedWeights
Missing: TypeAlias = Literal["drop", "raise"]
# A group, by its level; with several terms, a tuple or a dict of levels.
Level: TypeAlias = Hashable | Mapping[str, Hashable]
# A number for each level or parameter: in order, or by name.
Numbers: TypeAlias = ArrayLike | Mapping[str, float] | Mapping[int, float] | pd.Series
# Linear combinations of parameters: as text, as rows, or as rows with their values.
Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]
Seed: TypeAlias = int | np.random.Generator | None
File: TypeAlias = str | PathLike[str] | IO[bytes]

ROW_OPTIONS = ("weights", "id", "survey", "subset", "missing", "timefix")


def row_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a function's arguments, such as its `locals()`, that say how to read the rows."""
    return {name: arguments[name] for name in ROW_OPTIONS if name in arguments}
