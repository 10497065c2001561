import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from survform.plots.forest import forest

TABLE = pd.DataFrame(
    [
        ("age", "", 1.02, 1.01, 1.04, 0.00001, False),
        ("C(stage)", "I", 1, np.nan, np.nan, np.nan, True),
        ("C(stage)", "$II$", 2.5, 1.2, 5.1, 0.013, False),
        ("C(stage)", "III", 1e-9, 0, np.inf, 0.99, False),
        ("twice", "", np.nan, np.nan, np.nan, np.nan, False),
    ],
    columns=["term", "level", "ratio", "lower", "upper", "pvalue", "reference"],
)


def test_rows_keep_their_order_under_a_heading_for_each_factor():
    ax = forest(TABLE, xlabel="Hazard ratio")
    labels = [label.get_text().strip() for label in ax.get_yticklabels()]
    assert labels == ["age", "stage", "I", r"\$II\$", "III", "twice"]
    assert ax.yaxis_inverted()
    texts = {text.get_text() for text in ax.texts}
    assert {"1 (reference)", "2.50 (1.20-5.10)", "<0.0001", "not estimable"} <= texts


def test_a_diverging_estimate_does_not_stretch_the_axis():
    low, high = forest(TABLE, xlabel="Hazard ratio").get_xlim()
    assert 0.5 < low < 1
    assert 5.1 < high < 10


@pytest.mark.parametrize("own_axes", [False, True])
def test_all_text_is_inside_the_figure(own_axes):
    ax = forest(TABLE, xlabel="Hazard ratio", ax=pyplot.subplots()[1] if own_axes else None)
    ax.figure.canvas.draw()
    assert all(ax.figure.bbox.contains(*corner) for corner in ax.get_tightbbox().get_points())


@pytest.mark.parametrize(
    ("term", "heading"),
    [
        ("tcut(-age, [0, 20, 80])", "tcut(-age)"),
        ("C(sex):cut(age, seq(0, 90, 30))", "sex:cut(age)"),
        ("cut(np.maximum(a, [1]), breaks)", "cut(np.maximum(a, [1]), breaks)"),
    ],
)
def test_a_heading_leaves_the_breaks_to_its_levels(term, heading):
    ax = forest(TABLE[1:3].assign(term=term), xlabel="Rate ratio")
    assert ax.get_yticklabels()[0].get_text() == heading
