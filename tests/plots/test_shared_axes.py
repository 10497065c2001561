"""Several plots on one axes or in one figure, and what their headings say."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex

import survform as sf
from survform.plots.base import COLORS

DATA = sf.datasets.load("melanoma").assign(
    dead=lambda d: d["dc"] != 2,
    g=lambda d: pd.Categorical(np.resize(["a", "b", "c"], len(d)), ["a", "b", "c"]),
)
DEATH, CAUSES = "Surv(days, dead) ~ ", "Surv(days, dc, censored=2) ~ "
BANDS = " + tcut(0, [0, 2000, 6000])"


def survreg(kind):
    return lambda g, d, ax: sf.survreg(DEATH + g, d).fit().plot(ax, kind=kind)


PLOTS = {
    "survfit": lambda g, d, ax: sf.survfit(DEATH + g, d).plot(ax),
    "log-log": lambda g, d, ax: sf.survfit(DEATH + g, d).plot(ax, kind="log-log"),
    "cuminc": lambda g, d, ax: sf.cuminc(CAUSES + g, d).plot(ax, cause=1),
    "lifetable": lambda g, d, ax: sf.lifetable(DEATH + g, d, breaks=[0, 900, 3000]).plot(ax),
    "pyears": lambda g, d, ax: sf.pyears(DEATH + g + BANDS, d).plot(ax),
    "lexis": lambda g, d, ax: sf.lexis(DEATH + g + BANDS, d, ax),
    **{kind: survreg(kind) for kind in ("survival", "hazard", "probability", "cox-snell")},
}


def colors(ax):
    """The place of each named line's colour, which all that is drawn with it must share."""
    named = [line.get_color() for line in ax.lines if line.get_label()[0] != "_"]
    assert {to_hex(line.get_color()).upper() for line in ax.lines} <= {*named, "#666666"}
    return [COLORS.index(color) for color in named]


def table(ax):
    rows = {}
    for text in ax.texts:
        rows.setdefault(text.xyann[1], []).append(text.get_text())
    return list(rows.values())


@pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)
def test_a_second_plot_takes_the_next_colour(plot):
    ax = plot("1", DATA[DATA["sex"] == 1], None)
    plot("1", DATA[DATA["sex"] == 2], ax)
    assert colors(ax) == [0, 1]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["All", "All (2)"]
    ax.clear()
    assert colors(plot("1", DATA, ax)) == [0]


@pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)
def test_a_level_has_its_colour_in_every_panel(plot):
    assert colors(plot("g", DATA[DATA["g"] != "a"], None)) == [1, 2]


def test_colours_of_crossed_lone_and_predicted_levels():
    plot, late = PLOTS["survfit"], DATA[DATA["g"] != "a"]
    assert colors(plot("g + sex", late, None)) == [2, 3, 4, 5]
    assert colors(plot("g", DATA[DATA["g"] == "c"], None)) == [2]
    assert colors(plot("g", DATA, plot("g", late, None))) == [1, 2, 0, 3, 4]
    assert colors(sf.survfit(DEATH + "g", DATA, subset="g != 'b'").plot()) == [0, 2]
    assert colors(sf.cuminc(CAUSES + "g", late).plot()) == [1, 1, 2, 2]
    assert colors(sf.coxph(DEATH + "g", DATA).fit().survfit(DATA[["g"]][1:3]).plot()) == [1, 2]


def test_a_second_curve_gets_a_row_and_the_room_that_it_needs():
    short = sf.survfit("Surv(t) ~ 1", {"t": [1, 2, 3]})
    long = sf.survfit("Surv(t) ~ 1", {"t": [5, 15, 25, 40]})
    ax = long.plot(short.plot(kind="cumhaz"), kind="cumhaz")
    assert table(ax) == [["Number at risk"], ["All", *"300000000"], ["All (2)", *"443322111"]]
    assert ax.get_xlim()[1] > 40
    assert ax.get_ylim()[1] > long.summary_frame()["cumhaz"].max()
    ax = short.plot()
    ax.set_ylim(0.5, 1)
    assert long.plot(ax).get_ylim() == (0.5, 1)


def test_rates_keep_their_own_levels_on_shared_axes():
    ax = sf.pyears(DEATH + "g", DATA[DATA["g"] != "c"]).plot()
    sf.pyears(DEATH + "g", DATA[DATA["g"] != "a"]).plot(ax)
    assert [text.get_text() for text in ax.get_xticklabels()] == ["a", "b", "c"]
    assert ax.lines[1].get_xdata().round().tolist() == [1, 2]


def test_a_second_forest_goes_beneath_the_first():
    ax = sf.coxph(DEATH + "sex", DATA).fit().plot()
    sf.coxph(DEATH + "sex + age", DATA).fit().plot(ax)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["sex", "sex", "age"]
    assert len({(text.xy, text.xyann) for text in ax.texts}) == len(ax.texts)


@pytest.mark.parametrize("weights", [DATA["age"] / 17, DATA["age"]], ids=["fractional", "whole"])
def test_weighted_numbers_at_risk_say_so(weights):
    results = [
        sf.survfit(DEATH + "sex", DATA, weights=weights),
        sf.cuminc(CAUSES + "sex", DATA, weights=weights),
        sf.coxph(DEATH + "sex", DATA, weights=weights).fit().calibration(2),
    ]
    for result in results:
        assert table(result.plot())[0] == ["Number at risk (weighted)"]
    rows = table(results[0].plot(sf.survfit(DEATH + "1", DATA).plot()))
    assert [row[0] for row in rows[:3]] == ["Number at risk", "All", "sex=1 (weighted)"]


@pytest.mark.parametrize("terms", ["1", "g"])
def test_one_curve_of_one_cause(terms):
    data = {"t": [1, 2, 3], "e": [1, 0, 1], "g": ["a"] * 3}
    ax = sf.cuminc(f"Surv(t, e, censored=0) ~ {terms}", data).plot()
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(1)
    assert ax.get_legend() is None


@pytest.mark.parametrize("basis", ["ns(age, 3)", "bs(age, df=4)", "poly(age, 2)", "sex:ns(age, 2)"])
@pytest.mark.parametrize("model", [sf.coxph, sf.survreg, sf.poisson])
def test_basis_coefficients_are_left_out_of_a_forest(model, basis):
    ax = model(DEATH + f"thick + {basis}", DATA).fit().plot()
    assert [text.get_text() for text in ax.get_yticklabels()] == ["thick"]
    assert basis in ax.get_title("left").replace("\n", " ")


def test_a_forest_of_a_basis_alone_is_its_note():
    ax = sf.coxph(DEATH + "ns(age, 3)", DATA).fit().plot(pyplot.subplots()[1])
    assert "Not shown" in ax.get_title("left")
    assert not ax.has_data()
