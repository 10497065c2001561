import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.report import trend


@pytest.mark.parametrize("family", [sf.coxph, sf.poisson])
def test_a_plain_fit_gives_its_trend_without_a_second_model(family, monkeypatch):
    data = sf.datasets.load("melanoma")
    data["third"] = pd.qcut(data.thick, 3, labels=["Q1", "Q2", "Q3"])
    data["score"] = data.third.cat.codes
    fit = family("Surv(days, dc != 2) ~ third + sex", data).fit()
    scored = family("Surv(days, dc != 2) ~ score + sex", data).fit()
    (exposure,) = fit.model.design.coding.levels
    monkeypatch.delattr(trend, "_scored")

    row = trend.tests({"fit": fit}, exposure, {"Q1": 0, "Q2": 1, "Q3": 2}, 0.05).loc["fit"]

    assert row["statistic"] == pytest.approx(scored.tvalues["score"] ** 2, rel=1e-5)
    assert row["ratio"] == pytest.approx(np.exp(scored.params["score"]), rel=1e-6)
