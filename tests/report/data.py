"""The deaths in the colon cancer trial, as tests/reference/tables.R reads them."""

import pandas as pd

from tests.reference import read_data, stored

R = stored("tables")
COLON = read_data("colon").query("etype == 2").reset_index(drop=True)
COLON = COLON.assign(
    w=COLON["age"] / 7 + COLON["obstruct"] * 3.5,
    years=COLON["time"] / 365.25,
    band=pd.cut(COLON["age"], [0, 50, 60, 70, 100]),
)
DEATH = "Surv(years, status)"


def in_two_rows(data=COLON):
    """Each patient's follow-up, cut in half."""
    half = data["years"] / 2
    first, second = data.assign(start=0.0, years=half, status=0), data.assign(start=half)
    return pd.concat([first, second]).sort_index(kind="stable").reset_index(drop=True)


def cells(table):
    """The printed rows, by their first cell."""
    return {row.cells[0]: row.cells[1:] for row in table.layout.rows}
