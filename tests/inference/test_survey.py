"""`Survey` against R's survey package, its input rules, and the coverage of its intervals."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.reference import assert_close, read_data, stored

R, DATA = stored("survey"), read_data("survey")
COX, WHOLE = "Surv(time, event) ~ x + g", sf.Survey("w", "psu", "stratum")
DESIGNS = {
    "whole": {"survey": WHOLE},
    "domain": {"survey": WHOLE, "subset": "x > 0.9 & !(stratum == 4 & psu < 3) & stratum != 1"},
    "fpc": {"survey": sf.Survey("w", "psu", "stratum", fpc="size")},
    "strata": {"survey": sf.Survey("w", strata="stratum")},
    "weights": {"survey": sf.Survey("w")},
    "psu": {"survey": sf.Survey(DATA.w, DATA.stratum * 10 + DATA.psu)},
}


def check(model, expected):
    fit = model.fit()
    assert_close(fit.params, expected["coef"])
    assert_close(fit.cov_params(), expected["cov"])
    return fit


@pytest.mark.parametrize("name", DESIGNS)
def test_regressions_rates_and_the_log_rank_test(name):
    who, expected = DESIGNS[name], R["designs"][name]
    assert check(sf.coxph(COX, DATA, **who), expected["cox"]).df_design == expected["df"]
    check(sf.coxph("Surv(time, event) ~ x + z + strata(k)", DATA, **who), expected["missing"])
    check(sf.poisson(COX, DATA, **who), expected["poisson"])
    check(sf.poisson("event ~ x + g + offset(log(time))", DATA, **who), expected["poisson"])
    check(sf.survreg(COX, DATA, **who), expected["weibull"])
    assert_close(sf.survdiff("Surv(untied, event) ~ g", DATA, **who).statistic, expected["logrank"])
    rates = sf.pyears("Surv(time, event) ~ g + I(x < 99)", DATA, **who).standardize(
        [1], "I(x < 99)"
    )
    assert_close(rates[["rate", "se"]].T, [expected["rates"]["rate"], expected["rates"]["se"]])


def test_the_discrete_time_model():
    response = "Surv(pmin(time, 4), event == 1 & time <= 4)"
    check(
        sf.discrete_hazard(f"{response} ~ x", DATA, breaks=[0, 2, 4], survey=WHOLE), R["discrete"]
    )


@pytest.mark.parametrize("rule", R["lonely"])
def test_lonely_units(rule):
    check(
        sf.coxph(COX, DATA, survey=sf.Survey("w", "psu", "alone", lonely=rule)), R["lonely"][rule]
    )


def test_a_sampling_fraction_is_a_population_size():
    fraction = DATA.groupby("stratum").psu.transform("max") / DATA["size"]
    survey = sf.Survey("w", "psu", "stratum", fpc=fraction)
    check(sf.coxph(COX, DATA, survey=survey), R["designs"]["fpc"]["cox"])


@pytest.mark.parametrize(
    ("name", "scale"),
    [("jackknife", None), ("brr", "brr"), ("fay", None), ("bootstrap", "bootstrap")],
)
def test_replicate_weights(name, scale):
    """R refits to each replicate, so only a total agrees exactly; a bootstrap strays furthest."""
    expected = R["replicates"][name]
    multipliers = np.array(expected["multipliers"])[DATA.groupby(["stratum", "psu"]).ngroup()]
    table = pd.DataFrame(multipliers * DATA[["w"]].to_numpy()).add_prefix("rep ")
    survey = sf.Survey("w", replicates=list(table), scale=scale or expected["scale"])
    fit = sf.coxph(COX, DATA.join(table), survey=survey).fit()
    assert_close(
        fit.bse, np.sqrt(np.diag(expected["cox"]["cov"])), 0.1 if name == "bootstrap" else 0.06
    )
    assert fit.df_design == expected["df"]
    total = fit.model.variance().covariance((DATA.w * DATA.event).to_numpy(float)[:, None])
    assert_close(total, expected["total"])


def test_curves_are_near_the_jackknife():
    times, curves = [2, 5, 10], sf.survfit("Surv(time, event) ~ k", DATA, survey=WHOLE)
    risks = sf.cuminc("Surv(time, status, censored=0) ~ 1", DATA, survey=WHOLE)
    fit = sf.coxph("Surv(time, event) ~ x + k", DATA, survey=WHOLE).fit()
    found = {
        "survival": curves.summary_frame(times)[["survival", "se"]],
        "rmst": curves.compare_rmst(10)[["difference", "se"]],
        "incidence": risks.summary_frame(times)[["incidence", "se"]],
        "predicted": fit.survfit({"x": 1, "k": 1}).summary_frame(times)[["survival", "se"]],
    }
    for name, table in found.items():
        assert_close(table.iloc[:, 0], R["jackknife"][name]["estimate"])
        assert_close(table.se, R["jackknife"][name]["se"], 0.03)


def test_a_row_without_a_weight_leaves_the_analysis_and_not_the_design():
    gone = (DATA.stratum == 6) & (DATA.psu == 2)
    expected = sf.coxph(COX, DATA, survey=WHOLE, subset=~gone).fit().bse
    nowhere = pd.concat([DATA, DATA.head(3).assign(w=0, psu=np.nan, stratum=np.nan)])
    for blank in (0, np.nan):
        data = nowhere.assign(w=nowhere.w.mask(np.append(gone, [True] * 3), blank))
        assert_close(sf.coxph(COX, data, survey=WHOLE).fit().bse, expected)
    assert not np.allclose(sf.coxph(COX, DATA[~gone], survey=WHOLE).fit().bse, expected, 1e-4)


def test_subjects_are_the_units_of_a_design_that_has_no_others():
    rows = sf.survsplit("Surv(time, event) ~ tcut(0, [0, 3, 99])", DATA.rename_axis("who").reset_index())  # fmt: skip
    for name in ("strata", "whole"):
        model = sf.coxph("Surv(entry, exit, event) ~ x + g", rows, id="who", **DESIGNS[name])
        check(model, R["designs"][name]["cox"])
    with pytest.raises(sf.SurvformError, match="psu changes between rows"):
        sf.coxph("Surv(entry, exit, event) ~ x", rows, id="who", survey=sf.Survey("w", "entry"))


def test_the_dot_leaves_out_the_columns_of_the_design():
    data = DATA[["time", "event", "x", "g", "w", "psu", "stratum"]]
    fit = sf.coxph("Surv(time, event) ~ .", data, survey=WHOLE).fit()
    assert list(fit.model.terms) == ["x", "g"]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"psu": "psu", "strata": "alone"}, r"stratum 9 has one primary unit.*subset=.*lonely="),
        ({"psu": "z"}, r"psu is missing in \d+ rows"),
        ({"psu": "pus"}, "no column 'pus'.*'psu'"),
        ({"psu": "stratum", "strata": "stratum", "lonely": "adjust"}, "no degrees of freedom"),
        ({"psu": "psu", "strata": "stratum", "fpc": "w"}, "fpc differs within a stratum"),
        ({"psu": "psu", "strata": "stratum", "fpc": 3}, "fpc is less than"),
        ({"lonely": "drop"}, "lonely='drop' is not one of"),
        ({"scale": 1}, "scale= belongs to replicates="),
        ({"replicates": ["w", "w"]}, "scale=None does not say"),
        ({"replicates": ["w", "w"], "scale": "fay"}, r"1 / \(R \* \(1 - rho\)\*\*2\)"),
        ({"replicates": "rep", "scale": 1}, "two columns or more"),
        ({"replicates": ["w", "w"], "scale": 1, "psu": "psu"}, "either replicates= or psu="),
        ({"replicates": ["k", "event"], "scale": 1}, "multiply each column by the weights"),
        ({"replicates": ["w", "w + z"], "scale": 1}, "replicate 2 is missing"),
    ],
)
def test_a_design_that_cannot_be_meant_is_refused(design, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(COX, DATA, survey=sf.Survey("w", **design))


def test_weights_are_not_taken_twice_nor_as_counts_in_silence():
    with pytest.raises(sf.SurvformError, match="would square"):
        sf.coxph(COX, DATA, weights="w", survey=WHOLE)
    with pytest.raises(sf.SurvformError, match=r"survey= takes a design.*not a str"):
        sf.coxph(COX, DATA, survey="w")
    for function in (sf.coxph, sf.survfit, sf.survdiff, sf.pyears):
        with pytest.warns(sf.SurvformWarning, match=r"survey=sf.Survey\("):
            function("Surv(time, event) ~ k", DATA, weights="w")


def draw_survey(rng, strata=12, size=40):
    """Two areas from each stratum, which differ in risk; those at high risk are oversampled."""
    area = np.arange(2 * strata).repeat(size)
    n, stratum = len(area), area // 2
    frail = rng.random(n) < 0.5  # a fifth of the population
    exposed = rng.random(n) < rng.uniform(0.2, 0.8, 2 * strata)[area]
    shared = rng.gamma(8, 1 / 8, (2 * strata, 2))[area, exposed * 1]
    life = rng.exponential(1 / (shared * (0.5 + stratum / strata) * (1 + frail) * 1.5**exposed))
    limit = rng.uniform(0.5, 2, n)
    columns = {"time": np.minimum(life, limit), "event": life <= limit, "exposed": exposed * 1}
    return pd.DataFrame(columns | {"w": np.where(frail, 200, 800), "psu": area, "stratum": stratum})


@pytest.mark.slow
def test_intervals_cover_with_few_primary_units():
    def intervals(data):
        formula = "Surv(time, event) ~ exposed"
        fit, curves = sf.coxph(formula, data, survey=WHOLE).fit(), sf.survfit(formula, data, survey=WHOLE)  # fmt: skip
        tables = {
            "ratio": fit.ratios(),
            "survival": curves.summary_frame(0.5),
            "difference": curves.compare_rmst(1),
            "rate": sf.pyears(formula, data, survey=WHOLE).table,
        }
        return np.array([table[[k, "lower", "upper"]].iloc[0] for k, table in tables.items()]).T

    rng = np.random.default_rng(1)
    found = np.array([intervals(draw_survey(rng)) for _ in range(600)])
    truth = np.median(found[:, 0], axis=0)
    covered = ((found[:, 1] < truth) & (truth < found[:, 2])).mean(axis=0)
    assert ((covered > 0.93) & (covered < 0.97)).all(), covered
