import pandas as pd
import pytest

import survform as sf
from survform.report import trend
from tests.contract.analyses import quietly

DATA = sf.datasets.load("melanoma").assign(
    third=lambda d: pd.qcut(d.thick, 3, labels=["Q1", "Q2", "Q3"]),
    score=lambda d: d.third.cat.codes,
    w=lambda d: 0.5 + d.id % 3,
    family=lambda d: d.id % 23,
)
SURVEY = {"survey": sf.Survey("w", "family", "sex")}
REPLICATES = [f"w * (family % 7 != {k}) * 7 / 6" for k in range(7)]
PLAIN = {
    "cox": (sf.coxph, {}),
    "cox, weighted": (sf.coxph, {"weights": "w"}),
    "cox, survey": (sf.coxph, SURVEY),
    "cox, replicates": (
        sf.coxph,
        {"survey": sf.Survey("w", replicates=REPLICATES, scale="jackknife")},
    ),
    "cox, estimated weights": (sf.coxph, {"weights": sf.ipw("third ~ age", DATA)}),
    "poisson": (sf.poisson, {}),
    "poisson, survey": (sf.poisson, SURVEY),
    "discrete": (sf.discrete_hazard, {"breaks": [0, 900, 6000], "link": "cloglog", "robust": True}),
    "weibull": (sf.survreg, {}),
    "lognormal": (sf.survreg, {"dist": "lognormal", "ancillary": "third", "robust": True}),
    "spline": (sf.survreg, {"dist": "spline", "df": 2}),
    "pseudo": (sf.pseudoreg, {"at": 1826, "link": "log"}),
    "finegray": (sf.finegray, {"method": "fine-gray"}),
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_fit_gives_its_trend_without_a_second_model(name, monkeypatch):
    family, options = PLAIN[name]
    response = "Surv(days, dc, censored=2)" if family is sf.finegray else "Surv(days, dc != 2)"
    fit, scored = (
        family(f"{response} ~ {x} + sex", DATA, **options).fit() for x in ("third", "score")
    )
    (exposure,) = fit.model.design.coding.levels
    monkeypatch.delattr(trend, "_scored")

    row = trend.tests({"fit": fit}, exposure, {"Q1": 0, "Q2": 1, "Q3": 2}, 0.1).loc["fit"]

    expected = scored.ratios(alpha=0.1).loc["score"]
    assert row["statistic"] == pytest.approx(scored.tvalues["score"] ** 2, rel=1e-5)
    assert row["ratio"] == pytest.approx(expected["ratio"], rel=1e-6)
    assert row[expected.index].tolist() == pytest.approx(expected.tolist(), rel=1e-4)


def test_a_model_says_when_it_is_not_plain():
    formula = "Surv(days, dc == 1) ~ third"
    with quietly():
        models = [
            sf.coxph(formula, DATA, firth=True),
            sf.coxph(formula + " + frailty(family)", DATA),
            sf.coxph(formula + " + pspline(age)", DATA).fit().model,
            sf.coxph(formula, DATA).fit_regularized(0.01).model,
            sf.survreg(formula, DATA, cure="1"),
            sf.survreg(formula, DATA, dist="gengamma"),
            sf.cch(formula, DATA, subcohort="id % 2 > 0", cohort_size=len(DATA)),
        ]
    assert not any(model.plain for model in models)
