"""SMRs in overlapping windows."""

import pytest

import survform as sf
from tests.contract.analyses import COHORT, RATES, SURV
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:Follow-up outside")


def smr(terms):
    return sf.smr(f"{SURV} ~ {terms}", COHORT, **RATES)


def test_each_window_is_a_table_with_that_one_band():
    rolled = smr("g + tcut(0, seq(0, 10, 2))").rolling(3)
    band = rolled.table.columns[1]
    for start in (0, 2, 4):
        one = smr(f"g + tcut(0, [{start}, {start + 6}])").table
        window = rolled.table[rolled.table[band] == one.iloc[0, 1]]
        assert window["g"].tolist() == one["g"].tolist()
        assert_close(window.iloc[:, 2:], one.iloc[:, 2:])
    assert len(rolled.table) == 9
    assert len(rolled.plot().get_xticks()) == 3


def test_refusals():
    bands = smr("g + tcut(0, seq(0, 10, 2))")
    for call, message in [
        (bands.rolling().tests, "share their events"),
        (bands.rolling().compare, "share their events"),
        (bands.rolling().rolling, "overlap already"),
        (lambda: bands.rolling(6), "1 to 5"),
        (lambda: bands.rolling(over="g"), "g is not one"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            call()
