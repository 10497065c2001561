"""Every function, response and special term together either works or is refused by name."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.contract.analyses import ALL, COHORT, STATISTICS, quietly

DATA = COHORT.assign(
    left=np.floor(COHORT.time - 0.1), right=np.ceil(COHORT.time).where(COHORT.event == 1)
)
TABLE = sf.lifetable("Surv(time, event) ~ g + k + site + w", COHORT, breaks=[0, 2, 4]).table
TABLE = TABLE.assign(x=TABLE.w / 2, family=np.arange(len(TABLE)) // 4, wait=2.0, age=50, sub=True)
# The formula's left side, its data, and what a refusal must mention.
RESPONSES = {
    "right": ("Surv(time, event)", DATA, "Surv(time, event)"),
    "entry": ("Surv(entry, time, event)", DATA, "entry"),
    "coded": ("Surv(time, status, censored=0)", DATA, "Surv(time"),
    "interval": ('Surv(left, right, type="interval2")', DATA, "interval"),
    "left": ('Surv(time, event, type="left")', DATA, "left"),
    "grouped": ("Grouped(start, end, at_risk, died, withdrawn)", TABLE, "Grouped"),
    "plain": ("event", DATA, "plain"),
}
SPECIALS = {
    "strata": "strata(site)",
    "cluster": "cluster(family // 2)",
    "offset": "offset(w / 4)",
    "frailty": "frailty(family)",
    "after": "after(wait)",
    "since": "since(wait)",
    "tcut": "k:tcut(0, [0, 2, 99])",
    "tt": "tt(k * t)",
}


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("name", ALL)
@pytest.mark.slow
def test_a_term_changes_the_answer_or_is_refused_by_name(name, response):
    analysis, (left, data, mention) = ALL[name], RESPONSES[response]
    options = {"breaks": None} if response == "grouped" and "breaks" in analysis.options else {}
    options |= {"add": 0.5} if name == "gsk" else {}
    terms = analysis.terms + " + C(w) + C(k):C(site)" * (response == "grouped")

    def attempt(more):
        try:
            with quietly():
                return analysis.table(analysis.call(data, terms + more, left, **options))
        except sf.SurvformError as error:
            return str(error).split("\n")[0]

    plain = attempt("")
    if isinstance(plain, str):
        assert mention in plain
        return
    for special, term in SPECIALS.items():
        if term in analysis.extra:
            continue
        found = attempt(f" + {term}")
        if isinstance(found, str):
            assert special in found or (name == "cox_f_test" and "two groups" in found), found
        elif name in STATISTICS:
            assert not found.equals(plain), f"{special}() is ignored"
        else:
            assert isinstance(found, pd.DataFrame) and len(found)
