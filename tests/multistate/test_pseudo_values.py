import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import survform as sf
from tests.multistate.data import PATHS, WHO, generator, melanoma, simulated
from tests.reference import assert_close, stored

R, DATA = stored("multistate"), melanoma()
DEATH, CAUSES = "Surv(days, dc != 2)", "Surv(days, dc, censored=2)"


def test_against_r():
    found = {
        "survival": sf.pseudo(f"{DEATH} ~ sex", DATA, [1000, 2000, 3000]),
        "rmst": sf.pseudo(f"{DEATH} ~ sex", DATA, 3000, "rmst"),
        "incidence": sf.pseudo(f"{CAUSES} ~ 1", DATA, 2000, "incidence", cause=1),
    }
    for name, values in found.items():
        assert_close(values[:25], R["pseudo"][name])


@pytest.mark.parametrize("link", ["identity", "log", "logit"])
def test_regression_against_r(link):
    fit = sf.pseudoreg(f"{DEATH} ~ sex + age", DATA, 2000, link=link).fit()
    assert_close(fit.params, R["pseudoreg"][link]["coef"])
    assert_close(fit.bse, R["pseudoreg"][link]["se"])


def test_without_censoring_they_are_the_outcomes():
    data = simulated(80, np.random.default_rng(1)).sample(frac=1, random_state=1)
    values = sf.pseudo(f"{PATHS} ~ x", data, 2, "rmst", cause="ill", **WHO)[2]
    spent = (data["stop"].clip(upper=2) - data["start"]).clip(lower=0) * (data["state"] == "ill")
    assert (data.loc[values.index, "start"] == 0).all()
    assert_close(values, spent.groupby(data["id"]).sum()[data.loc[values.index, "id"]])


def test_a_saturated_model_gives_the_curves_contrasts():
    curves = sf.survfit(f"{DEATH} ~ sex", DATA)
    formula = f"{DEATH} ~ C(sex) + strata(sex)"
    mean = sf.pseudoreg(formula, DATA, 3000, "rmst").fit().summary_frame().iloc[1]
    assert_close(mean[["coef", "se"]], curves.compare_rmst(3000)[["difference", "se"]])
    ratio = sf.pseudoreg(formula, DATA, 3000, "incidence", "log").fit().ratios()
    assert_close(ratio, curves.compare_risk(3000).filter(like="ratio"))
    hazard = sf.pseudoreg(formula, DATA, 3000, link="cloglog").fit().ratios()["ratio"]
    logs = np.log(curves.summary_frame(3000)["survival"])
    assert_close(hazard, logs[1] / logs[0])


def test_several_times_and_counts():
    options = {"at": [1000, 2000], "kind": "incidence", "link": "logit", "cause": 1}
    counts = 1 + DATA["id"] % 3
    fit = sf.pseudoreg(f"{CAUSES} ~ sex", DATA, weights=counts, **options).fit()
    repeated = sf.pseudoreg(f"{CAUSES} ~ sex", DATA.loc[DATA.index.repeat(counts)], **options).fit()
    pd.testing.assert_frame_equal(fit.summary_frame(), repeated.summary_frame())
    assert list(fit.params.index) == ["Intercept", "sex", "time[T.2000]"]
    assert "odds ratio" in repr(fit) and "pool" not in repr(fit)


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("Surv(entry, days, dc != 2)", {}, "biased by delayed entry"),
        (DEATH, {"at": 9000}, "up to the last follow-up, 5565.2"),
        (DEATH, {"at": 1}, "the same outcome"),
        (CAUSES, {"kind": "incidence"}, "which of 1 and 3"),
        (CAUSES, {"cause": 1}, "does not apply"),
        (DEATH, {"kind": "rmst", "link": "logit"}, "for a probability"),
    ],
)
def test_refusals(response, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.pseudoreg(f"{response} ~ sex", DATA, **{"at": 2000} | options)


@pytest.mark.slow
def test_coverage():
    rng, hits = np.random.default_rng(2), []
    true = np.log(linalg.expm(4 * generator(1))[0, 2] / linalg.expm(4 * generator(0))[0, 2])
    for _ in range(500):
        model = sf.pseudoreg(
            f"{PATHS} ~ x", simulated(300, rng), 4, "incidence", "log", cause="dead", **WHO
        )
        lower, upper = model.fit().conf_int().loc["x"]
        hits.append(lower < true < upper)
    assert abs(np.mean(hits) - 0.95) < 0.025


def test_only_the_outcome_counts_as_an_event():
    fit = sf.pseudoreg(f"{CAUSES} ~ C(sex)", DATA, 2000, "incidence", "log", cause=3).fit()
    events = ((DATA["dc"] == 3) & (DATA["days"] <= 2000)).groupby(DATA["sex"]).sum()
    assert fit.n_events == events.sum()
    assert sf.ratio_table(fit).frame["events"].tolist() == events.tolist()


def test_subgroups_of_a_model_whose_options_were_given_by_position():
    arguments = f"{DEATH} ~ sex", DATA, 2000, "incidence", "log"
    table = sf.pseudoreg(*arguments).fit().subgroups("sex", by=["ulc"]).frame
    alone = sf.pseudoreg(*arguments, subset="ulc == 2").fit()
    assert_close(table["ratio"].iloc[-1], alone.ratios()["ratio"].iloc[0])


def test_a_covariate_that_is_blank_in_later_rows_gets_a_warning():
    data = simulated(100, np.random.default_rng(1))
    data["x"] = data["x"].where(data["start"] == 0)
    with pytest.warns(sf.SurvformWarning, match="part of the path"):
        sf.pseudoreg(f"{PATHS} ~ x", data, 2, "incidence", cause="dead", **WHO)
    sf.statefit(f"{PATHS} ~ x", data, subset="start == 0", **WHO)
