"""Survival through overlapping intervals: section 5 of Koch, Tolley and Johnson (1971)."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.reference import assert_close

KIDNEY, TABLE = sf.datasets.load("kidney_cancer"), "Grouped(start, end, at_risk, died, withdrawn)"
pytestmark = pytest.mark.filterwarnings("ignore:Small")


@pytest.mark.parametrize("starts", [[0, 1, 2], [1, 2]])
def test_windows_are_the_papers_matrices_rebuilt(starts):
    at, years = np.add(starts, 3), np.arange(5)
    fit = sf.gsk(f"{TABLE} ~ C(t)", KIDNEY, at=at, window=3).fit()
    alive = KIDNEY["at_risk"] - KIDNEY["died"] - KIDNEY["withdrawn"]
    k = np.kron([(years >= s) & (years < s + 3) for s in starts], [1, -1])
    counts = np.column_stack([alive, KIDNEY["died"], KIDNEY["withdrawn"]])
    steps = [[[1, 0, 0.5], [1, 1, 0.5]], "log", k]
    by_matrices = sf.GSK.from_table(counts, fit.model.exog, steps).fit()
    assert_close(fit.summary_frame(), by_matrices.summary_frame())
    assert "from 3 before each time" in fit.summary().as_text()


@pytest.mark.slow
def test_size_of_the_test_for_a_trend():
    rng, pvalues = np.random.default_rng(1), []
    for _ in range(400):
        life, limit = rng.exponential(6, 600), rng.uniform(0, 20, 600)
        data = pd.DataFrame({"time": np.minimum(life, limit), "event": life <= limit})
        fit = sf.gsk(
            "Surv(time, event) ~ t", data, breaks=range(7), at=[3, 4, 5, 6], window=3
        ).fit()
        pvalues.append([fit.pvalues["t"], fit.goodness_of_fit().pvalue])
    assert np.mean(np.array(pvalues) < 0.05, axis=0) == pytest.approx([0.05, 0.05], abs=0.03)


def test_refusals():
    def fit(**options):
        return sf.gsk(f"{TABLE} ~ 1", KIDNEY, **options).fit()

    for call, message in [
        (lambda: fit(at=2, window=3), "starts at -1"),
        (lambda: fit(at=3, window=1.5), "not a break"),
        (lambda: fit(at=3, window=0), "length of time"),
        (lambda: fit(at=5, window=1), r"no deaths in \[4, 5\)"),
        (lambda: sf.compare(fit(at=4), fit(at=4, window=3)), "window="),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            call()


@pytest.mark.slow
def test_the_manuals_recipe_for_unclassified_subjects():
    page = (Path(__file__).parents[3] / "docs" / "life-tables.md").read_text(encoding="utf-8")
    space, rng, found = {"np": np, "sf": sf}, np.random.default_rng(2), []
    exec(re.findall(r"def with_unclassified.*?\n\n\n", page, re.S)[0], space)
    for _ in range(400):
        ulc = 1 + (rng.random(600) < 0.3)
        life, limit = rng.exponential(6.0 * ulc**2), rng.uniform(0, 30, 600)
        columns = {"years": np.minimum(life, limit), "dc": 1 + (life > limit)}
        fit = space["with_unclassified"](
            pd.DataFrame(columns | {"ulc": ulc * (rng.random(600) < 0.5)})
        )
        missed = np.abs(fit.params - np.exp([-1, -0.25])) > 1.96 * fit.bse
        found.append([*missed, fit.goodness_of_fit().pvalue < 0.05])
    assert np.mean(found, axis=0) == pytest.approx([0.05] * 3, abs=0.033)
