"""The published fits, tests between fits, and plots."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from tests.parametric.data import DEATH, RELAPSE, fitted, lung
from tests.reference import assert_close

INTERVAL = 'Surv(left, right, type="interval2")'


@pytest.fixture(scope="module")
def relapse():
    table, names = sf.datasets.load("smoking_relapse"), ("exponential", "weibull", "loglogistic")
    return {dist: sf.survreg(RELAPSE, table, dist=dist, cure="1").fit() for dist in names}


@pytest.mark.parametrize(
    ("dist", "llf", "natural", "ever", "counts"),
    [
        ("exponential", -2613.017, [0.0823], 0.4512, [212, 153, 110]),
        ("weibull", -2573.764, [0.0577, 0.6182], 0.5284, [294, 115, 77, 57, 45, 36, 30, 25, 21, 18, 16]),
        ("loglogistic", -2572.506, [0.0681, 0.7433], 0.6335, [292, 120, 78, 57, 44, 35, 29, 25, 21, 18, 16]),
    ],
)  # fmt: skip
def test_lee_and_go(relapse, dist, llf, natural, ever, counts):
    fit = relapse[dist]
    estimate = fit.distribution_params()["estimate"]
    assert round(fit.llf, 3) == llf
    assert_close([*estimate.iloc[: len(natural)], 1 - estimate["cure"]], [*natural, ever], 0, 5e-5)
    assert_close(fit.expected_counts()["expected"][: len(counts)], counts, 0, 0.5)


def test_a_table_is_its_subjects(relapse):
    table, fit = sf.datasets.load("smoking_relapse"), relapse["weibull"]
    rows = {
        "left": [*table["start"], 44],
        "right": [*table["end"], None],
        "n": [*table["relapsed"], 940],
    }
    subjects = sf.survreg(f"{INTERVAL} ~ 1", rows, weights="n", cure="1").fit()
    assert_close([*fit.params, *fit.bse, fit.llf], [*subjects.params, *subjects.bse, subjects.llf])
    assert_close(fit.bic, -2 * fit.llf + 3 * np.log(1676))
    expected = fit.expected_counts()["expected"]
    test = stats.power_divergence(rows["n"], [*expected, 1676 - expected.sum()], 3, lambda_=0)
    assert_close([fit.goodness_of_fit().statistic, fit.goodness_of_fit().pvalue], test)
    gaps = sf.compare(*relapse.values())["km_gap"]
    assert_close(gaps.iloc[1], np.abs(np.cumsum(expected - table["relapsed"])).max() / 1676)
    assert (1000 * gaps.iloc[1:]).astype(int).tolist() == [16, 14]  # Table 5, which truncates


def test_a_withdrawal_is_at_risk_for_half_an_interval():
    table = sf.datasets.load("kidney_cancer")
    fit = sf.survreg(
        "Grouped(start, end, at_risk, died, withdrawn) ~ 1", table, dist="exponential"
    ).fit()
    risk = table["died"].sum() / (table["at_risk"] - table["withdrawn"] / 2).sum()
    assert_close(fit.predict(table.iloc[:1], "survival", 1), 1 - risk)
    assert_close(fit.expected_counts()["conditional"].sum(), table["died"].sum())


def test_two_samples_differ_in_shape_or_in_scale():
    same, scale, both = fitted(rhs="1"), fitted(rhs="sex"), fitted(rhs="sex + strata(sex)")
    apart = sum(sf.survreg(f"{DEATH} ~ 1", part).fit().llf for _, part in lung().groupby("sex"))
    table = sf.anova(same, scale, both)
    assert table["df"].tolist() == [0, 1, 1]
    assert_close(table["statistic"].iloc[2], 2 * (apart - scale.llf))
    ancillary = fitted(rhs="sex", ancillary="sex")
    assert_close(sf.anova(scale, ancillary)["statistic"].iloc[1], table["statistic"].iloc[2])
    assert_close(
        ancillary.test_terms("lr").loc["log(scale):sex", "statistic"], table["statistic"].iloc[2]
    )


def test_anova_knows_which_families_are_nested():
    chain = [fitted("exponential", "ph"), fitted("weibull", "aft"), fitted("gengamma", "aft")]
    assert sf.anova(*chain)["df"].tolist() == [0, 1, 1]
    for pair in [
        (fitted("loglogistic", "aft"), chain[2]),
        (fitted("lognormal", rhs="age"), chain[1]),
        (fitted(rhs="ph.ecog"), chain[1]),
        (fitted(rhs="strata(sex)"), fitted(rhs="age + sex + ph.ecog")),
        (fitted(rhs="age", ancillary="age"), fitted(metric="ph", ancillary="age")),
    ]:
        with pytest.raises(sf.SurvformError, match="nested"):
            sf.anova(*pair)


def test_a_cure_fraction_is_not_tested_as_if_it_were_inside(relapse):
    plain = sf.survreg(RELAPSE, sf.datasets.load("smoking_relapse")).fit()
    with pytest.raises(sf.SurvformError, match="boundary"):
        sf.anova(plain, relapse["weibull"])


def test_compare():
    fits = [fitted("weibull", "aft"), fitted("lognormal", "aft")]
    table = sf.compare(*fits)
    assert list(table.index) == ["Weibull: age + sex", "lognormal: age + sex"]
    assert_close(
        table[["aic", "bic", "statistic"]], [[f.aic, f.bic, 2 * (f.llf - f.llnull)] for f in fits]
    )
    steps = sf.survfit(f"{DEATH} ~ 1", lung()).summary_frame()
    steps = steps[steps["time"] <= lung().query("status == 2")["time"].max()]
    mean = fits[1].predict(None, "survival", steps["time"]).mean().to_numpy()
    sides = [steps["survival"], steps["survival"].shift(fill_value=1)]
    assert_close(table["km_gap"].iloc[1], np.abs(np.array(sides) - mean).max())
    cox = sf.coxph(f"{DEATH} ~ age + sex", lung()).fit()
    with pytest.raises(sf.SurvformError, match="partial likelihood"):
        sf.compare(cox, sf.poisson(f"{DEATH} ~ age + sex", lung()).fit())
    with pytest.raises(sf.SurvformError, match="same rows"):
        sf.compare(fits[0], sf.survreg(f"{DEATH} ~ 1", lung().iloc[1:]).fit())
    assert sf.compare(cox, sf.coxph(f"{DEATH} ~ age", lung()).fit())["df"].tolist() == [2, 1]


def test_the_gap_is_kolmogorovs_and_allows_for_who_is_at_risk():
    rng = np.random.default_rng(1)
    times = rng.gamma(2, size=200)
    fit = sf.survreg("Surv(t) ~ 1", {"t": times}, dist="exponential").fit()
    assert_close(
        sf.compare(fit)["km_gap"], stats.kstest(times, "expon", (0, times.mean())).statistic
    )
    # Those who enter late die sooner, so the mean of everybody's curve would be far off.
    late = np.arange(20000) % 2
    data = {"late": late, "exit": late + rng.exponential(1 / (0.2 + late))}
    fit = sf.survreg("Surv(late, exit, exit > 0) ~ late", data, dist="exponential").fit()
    assert sf.compare(fit)["km_gap"].iloc[0] < 0.01


@pytest.mark.filterwarnings("ignore:The term .* is made of the response")
def test_coxs_f_test():
    data = pd.DataFrame(
        {"t": [2, 5, 9, 11, 14, 1, 3, 4], "e": [1, 1, 1, 0, 1, 1, 1, 1], "g": list("aaaaabbb")}
    )
    test, ratio = sf.cox_f_test("Surv(t, e) ~ g", data, alpha=0.1), (41 / 4) / (8 / 3)
    assert test.df == (8, 6)
    assert_close([test.statistic, test.pvalue], [ratio, 2 * stats.f.sf(ratio, 8, 6)])
    assert_close([test.lower, test.upper], ratio * stats.f.ppf([0.05, 0.95], 6, 8))
    assert "8 and 6 df" in repr(test)
    assert sf.cox_f_test("Surv(t, e) ~ g", data, weights=np.full(8, 2)).df == (16, 12)
    with pytest.raises(sf.SurvformError, match="two groups"):
        sf.cox_f_test("Surv(t, e) ~ e", data)


def test_the_plots_show_the_fit():
    fit = fitted(rhs="sex")
    fitted_line, _, steps, _ = fit.plot(kind="survival").lines
    assert_close(
        fitted_line.get_ydata(), fit.predict({"sex": 1}, "survival", fitted_line.get_xdata())
    )
    km = sf.survfit(f"{DEATH} ~ 1", lung(), subset="sex == 1").summary_frame()["survival"]
    assert_close(steps.get_ydata()[1:], km)
    line = fit.plot(kind="hazard").lines[1]
    assert_close(line.get_ydata(), fit.predict({"sex": 2}, "hazard", line.get_xdata()))
    for dist in ("weibull", "lognormal", "loglogistic"):
        straight = fitted(dist, rhs="1")
        time, height = straight.plot(kind="probability").lines[0].get_data()
        assert_close(
            height, (np.log(time) - straight.params.iloc[0]) / np.exp(straight.params.iloc[1])
        )
    residual, cumhaz = fitted().plot(kind="cox-snell").lines[0].get_data()
    assert np.abs(residual - cumhaz)[residual < 1].max() < 0.1
    assert fit.plot().get_xlabel() == "Time ratio"


def test_late_entry_leaves_the_residuals_on_the_diagonal():
    rng = np.random.default_rng(4)
    data = {"exit": 2 + rng.exponential(size=2000), "entry": 2, "arm": ["new", "old"] * 1000}
    fit = sf.survreg("Surv(entry, exit, exit > 0) ~ arm", data, dist="exponential").fit()
    ax = fit.plot(kind="cox-snell")
    residual, cumhaz = ax.lines[0].get_data()
    assert np.abs(residual - cumhaz)[:600].max() < 0.1
    assert ax.get_legend().get_title().get_text() == "arm"


@pytest.mark.parametrize("kind", ["survival", "hazard", "probability", "cox-snell"])
def test_plots_of_coarse_data(relapse, kind):
    assert fitted(response=INTERVAL).plot(kind=kind, by="sex").get_legend() is not None
    if kind == "cox-snell":
        with pytest.raises(sf.SurvformError, match="Grouped"):
            relapse["weibull"].plot(kind=kind)
    else:
        assert relapse["weibull"].plot(kind=kind).has_data()
