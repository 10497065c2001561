"""What timeline draws."""

import numpy as np
import pytest

import survform as sf
from tests.contract.analyses import COHORT

PEOPLE, FORMULA = COHORT.head(30), "Surv(entry, time, event) ~ 1"


def drawn(ax):
    """By label: the sorted spans of lines, and times of marks."""
    found = {line.get_label(): sorted(line.get_xdata()) for line in ax.lines}
    for k, lines in enumerate(ax.collections):
        name = k if lines.get_label().startswith("_") else lines.get_label()
        found[name] = sorted(tuple(segment[:, 0]) for segment in lines.get_segments())
    return found


def spans(rows):
    return sorted(zip(rows["entry"], rows["time"], strict=True))


def test_a_line_and_a_mark_for_each_subject():
    ax = sf.timeline("Surv(entry, time, status, censored=0) ~ g", PEOPLE, labels={"time": "Years"})
    found = drawn(ax)
    assert all(found[level] == spans(rows) for level, rows in PEOPLE.groupby("g"))
    for code, name in enumerate(["Censored", "status=1", "status=2"]):
        assert found[name] == sorted(PEOPLE.query(f"status == {code}")["time"])
    assert ax.get_xlabel() == "Years"


def test_episodes_share_a_line_and_are_not_censored_at_a_cut():
    whole = drawn(sf.timeline(FORMULA, PEOPLE))
    halves = PEOPLE.assign(patient=np.arange(30), half=(PEOPLE["entry"] + PEOPLE["time"]) / 2)
    rows = halves.iloc[np.arange(60) // 2].copy()
    early = np.arange(60) % 2 == 0
    rows.loc[early, "time"], rows.loc[early, "event"] = halves["half"].to_numpy(), 0
    rows.loc[~early, "entry"] = halves["half"].to_numpy()
    for ax in (
        sf.timeline(FORMULA, rows, id="patient"),
        sf.timeline("Surv(entry, time, event) ~ after(wait)", PEOPLE),
    ):
        assert len(ax.get_yticks()) == 30
        assert drawn(ax)["Censored"] == whole["Censored"]


def test_controls_are_marked_at_their_cases_times():
    sets = sf.sample_ncc(FORMULA, PEOPLE, seed=1)
    alone, within = (
        drawn(sf.timeline(FORMULA, sets)),
        drawn(sf.timeline(FORMULA, PEOPLE, sampled=sets)),
    )
    assert alone["Control"] == within["Control"] == sorted(sets.query("case == 0")["time"])
    assert alone[0] == spans(PEOPLE.iloc[sets["row"].unique()])
    assert within[0] == spans(PEOPLE)
    with pytest.raises(sf.SurvformError, match="drew from these data"):
        sf.timeline(FORMULA, PEOPLE[::-1], sampled=sets)


def test_the_subcohort_is_marked():
    study = sf.sample_case_cohort(FORMULA, PEOPLE, size=8, seed=1)
    for data, sampled in ((study, None), (PEOPLE, study), (study, "subcohort")):
        found = drawn(sf.timeline(FORMULA, data, sampled=sampled))
        assert found["Subcohort"] == spans(study[study["subcohort"]])


def test_a_large_cohort_is_thinned():
    assert sf.timeline(FORMULA, COHORT).get_title("left") == "240 of the 480 subjects"
