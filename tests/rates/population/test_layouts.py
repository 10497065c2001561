from io import StringIO

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.reference import assert_close

DEATH_RATES = """Nowhere, Death rates (period 1x1)

  Year    Age    Female      Male     Total
  2000      0     0.004     0.005    0.0045
  2000    1-4    0.0002    0.0003   0.00025
  2000   110+     0.750         .     0.750
  2001      0     0.003     0.004    0.0035
  2001    1-4    0.0001    0.0002   0.00015
  2001   110+         .     6.000     6.000
"""
LIFE_TABLE = """Nowhere, Life tables (period 1x1), Females

  Year   Age      mx      qx    ax      lx     ex
  2000     0   0.004  0.0039  0.06  100000  80.10
  2000  110+   0.750  1.0000  1.33      12   1.33
  2001     0   0.003  0.0029  0.07  100000  80.40
  2001  110+   0.800  1.0000  1.25      14   1.25
"""
WIDE = "age,2000,2001\n0,0.004,0.003\n110+,0.75,0.8\n"


def hmd(text):
    return pd.read_csv(StringIO(text), sep=r"\s+", skiprows=2)


def test_death_rates_of_the_human_mortality_database():
    frame = hmd(DEATH_RATES)
    levels, rates = sf.RateTable(frame).record
    assert levels == {"age": [0, 1, 110], "year": [2000, 2001], "sex": ["Female", "Male", "Total"]}
    assert_close(rates[:, :, 1], [[0.005, 0.004], [0.0003, 0.0002], [np.nan, 6]])
    assert_close(sf.RateTable(frame, "Male", ["Age", "Year"]).record.rates, rates[:, :, 1])
    assert frame.equals(hmd(DEATH_RATES))


@pytest.mark.parametrize(
    "frame",
    [
        hmd(LIFE_TABLE),
        pd.read_csv(StringIO(WIDE)),
        pd.read_csv(StringIO(WIDE), index_col=0),
        pd.read_csv(StringIO(WIDE[3:])),
        pd.read_csv(StringIO(WIDE[3:]), index_col=0),
        pd.read_csv(StringIO(WIDE), index_col=0).T,
        hmd(LIFE_TABLE).pivot(index="Age", columns="Year", values="mx"),
        hmd(LIFE_TABLE).pivot(index="Year", columns="Age", values="mx"),
    ],
)
def test_life_tables_and_wide_tables(frame):
    levels, rates = sf.RateTable(frame).record
    assert levels == {"age": [0, 110], "year": [2000, 2001]}
    assert_close(rates, [[0.004, 0.003], [0.75, 0.8]])


def test_a_wide_table_with_a_factor_or_of_probabilities():
    wide = pd.read_csv(StringIO(WIDE))
    table = sf.RateTable.from_probabilities(pd.concat([wide.assign(sex="F"), wide.assign(sex="M")]))
    assert table.factors == ("sex",)
    assert_close(table.record.rates[0, :, 1], -np.log([0.996, 0.997]))


def test_what_is_not_understood_is_refused():
    with pytest.raises(sf.SurvformError, match="rate"):
        sf.RateTable(pd.read_csv(StringIO(WIDE)).rename(columns={"age": "group"}).assign(sex="F"))
    with pytest.raises(sf.SurvformError, match="lower limit"):
        sf.RateTable(pd.read_csv(StringIO(WIDE.replace("110+", "old"))))


def test_labelled_bands_are_read_from_a_dict_too():
    table = sf.RateTable({"age": ["0-59", "60+"], "rate": [2, 40]}, clocks=["age"], per=1000)
    assert table.summary_frame().to_dict("list") == {"age": [0, 60], "rate": [2, 40]}
