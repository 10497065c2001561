"""Every function, response and special term together either works or is refused by name."""

import inspect

import pytest

import survform as sf
from tests.contract.analyses import ALL, STATISTICS
from tests.contract.cases import FUNCTIONS, RESPONSES, TERMS, Case
from tests.contract.options import PAGE, TABLES, attempt, place

QUICK = ("responses", "terms", "rows", "fitting")


def test_every_function_that_takes_a_formula_has_a_row():
    functions = filter(lambda name: inspect.isroutine(getattr(sf, name)), sf.__all__)
    takes = {f for f in functions if "formula" in inspect.signature(getattr(sf, f)).parameters}
    assert takes == FUNCTIONS.keys()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in TABLES]
)
def test_the_manual_shows_what_works_and_what_is_refused(name):
    """If they differ, `python -m tests.contract.options` writes the page anew."""
    shown = place(name).search(PAGE.read_text(encoding="utf-8"))[0]
    assert shown.splitlines() == TABLES[name].text().splitlines()


@pytest.mark.parametrize("response", [name for name in RESPONSES if name != "right"])
@pytest.mark.parametrize("name", ALL)
@pytest.mark.slow
def test_with_any_response_a_term_changes_the_answer_or_is_refused_by_name(name, response):
    case = Case(ALL[name]) + RESPONSES[response]
    if (plain := attempt(case.table, case.names)) is None:
        return
    for special, term in TERMS.items():
        if special not in ALL[name].extra:
            found = attempt((case + term).table, [term.name])
            assert found is None or name not in STATISTICS or not found.equals(plain), special
