"""Every call in the table of the five papers runs."""

import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests.reference import read_data

PAGE = (Path(__file__).parents[1] / "docs" / "validation.md").read_text(encoding="utf-8")
SECTION = PAGE.split("## From the papers to the calls")[1].split("\n## ")[0]
ROWS = [line for line in SECTION.splitlines() if line.startswith("| ")]
CALLS = list(dict.fromkeys(re.findall(r"`([^`]+)`", "\n".join(ROWS))))
pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")


@pytest.fixture(scope="module")
def names():
    space = {}
    exec(re.findall(r"```python\n(.*?)```", SECTION, re.S)[0], space)
    return space


@pytest.mark.parametrize("call", CALLS)
def test_the_call_runs(call, names):
    assert eval(call, names) is not None


def called(part, names):
    (call,) = (call for call in CALLS if part in call)
    return eval(call, names)


def test_the_calls_give_the_printed_numbers(names):
    assert called("large", names)["ratio"].iloc[-1] == pytest.approx(2 / np.log(2) - 1, abs=1e-4)
    assert round(float(called("wald_test", names).pvalue), 2) == 0.67
    assert called("baseline_rates", names)["rate"].round().tolist() == [614, 719, 699]


def test_the_slides_logistic_fit():
    fit = smf.logit("dead ~ I(bcg == 1) + C(agem)", read_data("bissau")).fit(disp=0)
    table = np.exp(fit.conf_int().assign(ratio=fit.params)).round(2)
    assert table.loc["I(bcg == 1)[T.True]"].tolist() == [0.53, 0.96, 0.71]
