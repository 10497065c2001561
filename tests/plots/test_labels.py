import pandas as pd
import pytest
from matplotlib.text import Text

import survform as sf
from tests.contract.analyses import BREAKS, COHORT, RATES, SURV, quietly

DATA = COHORT.rename(columns={"k": "smk"})
LABELS = {"smk": "Smoking", "smk=0": "Never", "smk=1": "Ever", "time": "Years", "x": None}
FORMULA = f"{SURV} ~ C(smk)"
CAUSES = "Surv(time, status, censored=0) ~ C(smk)"


def cox():
    return sf.coxph(FORMULA, DATA).fit()


PLOTTED = {
    "survfit": lambda: sf.survfit(FORMULA, DATA),
    "cuminc": lambda: sf.cuminc(CAUSES, DATA),
    "lifetable": lambda: sf.lifetable(FORMULA, DATA, breaks=BREAKS),
    "pyears": lambda: sf.pyears(f"{FORMULA} + tcut(0, [0, 4, 25])", DATA),
    "smr": lambda: sf.smr(FORMULA, DATA, **RATES),
    "survexp": lambda: sf.survexp(FORMULA, DATA, **RATES),
    "coxph": cox,
    "predicted": lambda: cox().survfit({"smk": [0, 1]}),
    "check_ph": lambda: cox().check_ph(),
    "assess": lambda: cox().assess(nsim=20, seed=1),
    "finegray": lambda: sf.finegray(CAUSES, DATA).fit().cuminc({"smk": [0, 1]}),
    "gsk": lambda: sf.gsk(FORMULA, DATA, breaks=[0, 2, 4], at=4).fit(),
    "table": lambda: sf.ratio_table(cox()),
}


def assert_labelled(ax):
    words = " ".join(text.get_text() for text in ax.figure.findobj(Text))
    assert "smk" not in words
    assert "Ever" in words
    assert ax.get_xlabel() != "Time"


@pytest.mark.parametrize("name", PLOTTED)
def test_every_plot_takes_labels(name):
    with quietly():
        assert_labelled(PLOTTED[name]().plot(labels=LABELS))


@pytest.mark.parametrize("kind", ["ratios", "survival", "hazard", "probability", "cox-snell"])
def test_so_does_each_of_a_parametric_fit(kind):
    assert_labelled(sf.survreg(FORMULA, DATA).fit().plot(kind=kind, labels=LABELS))


@pytest.mark.parametrize("firth", [False, True])
def test_so_does_a_summary(firth):
    assert (
        "Smoking=Ever "
        in sf.coxph(FORMULA, DATA, firth=firth).fit().summary(labels=LABELS).as_text()
    )


def test_so_does_a_lexis_diagram():
    assert_labelled(sf.lexis(f"{FORMULA} + tcut(age, [40, 60, 99])", DATA, labels=LABELS))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_drawn_by_two_calls_are_told_apart():
    fit = sf.coxph(f"{FORMULA} + age", DATA).fit()
    ax = fit.survfit({"smk": [0, 1], "age": 50}).plot()
    fit.survfit({"smk": [0, 1], "age": 60}).plot(ax=ax)
    assert legend(ax) == [f"smk={smk}, age={age}" for age in (50, 60) for smk in (0, 1)]


def test_a_prediction_names_its_quantity_and_its_rows():
    fit = sf.coxph(f"{FORMULA} + age", DATA).fit()

    def plot(rows, **options):
        return fit.get_prediction(rows, "survival", [1, 2]).plot(**options)

    rows = {"smk": [0, 1], "age": [60, 60]}
    assert plot(rows).get_ylabel() == "Survival probability"
    assert legend(plot(rows, labels=LABELS | {1: "Mine"})) == ["Smoking=Never", "Mine"]
    assert legend(plot(pd.DataFrame(rows, ["a", "b"]))) == ["a", "b"]
    assert legend(plot({"smk": [0, 0, 1], "age": 60})) == ["Row 0", "Row 1", "Row 2"]


def test_the_origin_of_dates_is_labelled():
    data = {"doe": ["2000-01-01", "2000-02-01"], "dox": ["2001-01-01", "2003-01-01"]}
    curves = sf.survfit("Surv(dox, origin=doe, unit='years') ~ 1", data)
    assert curves.plot(labels={"doe": "entry"}).get_xlabel() == "Time since entry (years)"
