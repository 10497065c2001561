import io
import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import linalg, special
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from tests.lifetables.data import COLON_BREAKS, GROUPED, colon_deaths, patients, table_of, tabulated
from tests.reference import assert_close, stored

ROWS = patients()
COUNTS = tabulated(ROWS, ["site", "stage", "dose"], range(6))
LINKS = {
    "log": np.log,
    "identity": np.positive,
    "logit": special.logit,
    "cloglog": lambda s: np.log(-np.log(s)),
}


def fit_of(terms, data=ROWS, at=5, **options):
    if "at_risk" in data:
        return sf.gsk(f"{GROUPED} ~ {terms}", data, at=at, **options).fit()
    return sf.gsk(
        f"Surv(years, dead) ~ {terms}", data, at=at, **{"breaks": range(6)} | options
    ).fit()


@pytest.mark.parametrize(
    ("variance", "value"), [("multinomial", 0.018197), ("greenwood", 0.018553)]
)
def test_kidney_table_of_koch(variance, value):
    fit = fit_of("1", sf.datasets.load("kidney_cancer"), variance=variance)
    assert_close([np.exp(fit.params.item()), fit.bse.item() ** 2], [0.442317, value], 0, 5e-7)
    assert round(fit.fitted_frame()["observed_se"].item(), 3) == 0.060
    assert fit.goodness_of_fit().df == 0
    assert np.isnan([fit.goodness_of_fit().pvalue, fit.residuals("standardized").item()]).all()


@pytest.mark.parametrize("scale", LINKS)
def test_two_times_against_r(scale):
    formula = "Surv(time, status) ~ C(t) + rx + node4"
    fit = sf.gsk(formula, colon_deaths(), breaks=COLON_BREAKS, at=[730, 1825], scale=scale).fit()
    theirs = stored("lifetables")["gsk"][scale]
    assert_close([fit.params, fit.bse], [theirs["coef"], theirs["se"]])
    assert_close(fit.goodness_of_fit().statistic, theirs["lack_of_fit"])
    assert fit.goodness_of_fit().df == fit.df_resid == 7
    assert_close(fit.residuals("standardized"), theirs["standardized"])
    for method in ("wald", "lr", "score"):
        assert_close(fit.test_terms(method)["statistic"], theirs["wald"])


@pytest.mark.parametrize("scale", LINKS)
def test_covariance_agrees_with_a_numerical_jacobian(scale):
    table = table_of(400, [60, 40, 30, 20, 10], [30, 50, 0, 40, 60])
    cells = np.column_stack([table.eval("at_risk - died - withdrawn"), table.died, table.withdrawn])
    p = cells / cells.sum(axis=1, keepdims=True)

    def functions(stacked):
        alive, died, withdrawn = stacked.reshape(-1, 3).T
        return LINKS[scale](np.cumprod(1 - died / (alive + died + withdrawn / 2))[[0, 2, 4]])

    jacobian = approx_fprime(p.ravel(), functions, centered=True)
    blocks = [(np.diag(r) - np.outer(r, r)) / n for r, n in zip(p, table.at_risk, strict=True)]
    fit = fit_of("0 + C(t)", table, at=[5, 1, 3], scale=scale)
    assert_close(fit.params, functions(p), 1e-12)
    assert_close(fit.cov_params(), jacobian @ linalg.block_diag(*blocks) @ jacobian.T, 1e-7, 0)


@pytest.mark.parametrize(
    ("terms", "at"),
    [
        ("site + stage", 5),
        ("stage", 4),
        ("site * t + ns(dose, 2)", [1, 3, 5]),
        ("C(t, ref=5) + center(dose) + I(log(t) * (site == 'kidney'))", [2, 5]),
    ],
)
def test_patients_their_counts_and_weights_give_one_fit(terms, at):
    rounded = ROWS.assign(years=ROWS["years"] // 1).drop(columns="age")
    collapsed = rounded.value_counts().reset_index()
    fit = fit_of(terms, at=at)
    shuffled = COUNTS.sample(frac=1, random_state=1)
    for other in fit_of(terms, shuffled, at), fit_of(terms, collapsed, at, weights="count"):
        assert_frame_equal(other.summary_frame(), fit.summary_frame(), rtol=1e-10)
        assert_frame_equal(other.fitted_frame(), fit.fitted_frame(), rtol=1e-10)
        assert_close([other.aic, other.bic, other.n_events], [fit.aic, fit.bic, fit.n_events])


def test_observed_survival_is_that_of_the_life_table():
    table = sf.lifetable("Surv(years, dead) ~ site + stage", ROWS, breaks=range(6)).table
    frame = fit_of("site + stage", variance="greenwood", scale="logit").fitted_frame()
    assert list(frame)[:3] == ["site", "stage", "time"]
    assert_close(frame[["observed", "observed_se"]], table.query("end == 5")[["survival", "se"]])


def test_groups_may_have_their_own_intervals():
    coarse = tabulated(ROWS.query("site == 'breast'"), ["site"], [0, 2, 5, np.inf])
    data = pd.concat([coarse, tabulated(ROWS.query("site == 'kidney'"), ["site"], range(6))])
    table = sf.lifetable(f"{GROUPED} ~ site", data).table
    assert_close(fit_of("site", data).fitted_frame()["fitted"], table.query("end == 5")["survival"])
    with pytest.raises(
        sf.SurvformError, match=r"inside the interval \[2, 5\) of the group 'site=b"
    ):
        fit_of("site", data, at=3)
    with pytest.raises(sf.SurvformError, match="site=kidney' starts at 1"):
        fit_of("site", data, subset="site == 'breast' | start > 0")


def test_what_formed_the_groups_is_learnt_from_the_patients():
    older = ROWS["age"] > ROWS["age"].median()
    thirds = pd.cut(ROWS["age"], 3)
    for term, column in [("I(age > median(age))", older), ("cut(age, 3)", thirds)]:
        expected = fit_of("g + t", ROWS.assign(g=column), [2, 5])
        assert_close(fit_of(f"{term} + t", at=[2, 5]).params, expected.params)
    assert len(fit_of("I(age // 10)").fitted_frame()) == 4
    with pytest.raises(sf.SurvformError, match="all the rows together"):
        fit_of("pd.qcut(age, 3, labels=False)")


def test_t_is_the_time_whatever_else_has_that_name():
    expected = fit_of("site * t", at=[2, 5])
    t = np.ones(len(ROWS))  # noqa: F841
    renamed = ROWS.rename(columns={"years": "t"})
    fit = sf.gsk("Surv(t, dead) ~ site * t", renamed, breaks=range(6), at=[2, 5]).fit()
    assert_close(fit.params, expected.params)
    assert_close(fit.predict(renamed[:3]), expected.predict(ROWS[:3]))
    with pytest.warns(sf.SurvformWarning, match="rename it"):
        assert_close(fit_of("site * t", ROWS.assign(t=7), [2, 5]).params, expected.params)
    assert "same at all times" in repr(fit_of("site", at=[2, 5]))


def test_offsets_and_covariates_far_from_zero():
    plain = fit_of("dose + t", at=[2, 5])
    moved = fit_of("dose + t + offset(0.1 * dose - 0.02 * t)", at=[2, 5])
    assert_close(moved.params, plain.params - [0, 0.1, -0.02])
    assert_close(moved.fittedvalues, plain.fittedvalues)
    assert_close(moved.predict({"dose": 3}), plain.predict({"dose": 3}))
    far = fit_of("I(dose + 1e7) + I(t * 1e8)", at=[2, 5])
    assert_close(far.test_terms()["statistic"], plain.test_terms()["statistic"])
    assert_close(far.residuals("standardized"), plain.residuals("standardized"))


@pytest.mark.parametrize("data", [ROWS, COUNTS])
def test_anova_uses_the_groups_of_the_larger_model(data):
    fits = [fit_of(terms, data) for terms in ("1", "stage", "site + stage", "stage * site")]
    table = sf.anova(*fits)
    assert table["df"].tolist() == [0, 2, 1, 2]
    assert_close(table["statistic"].iloc[2], fits[2].test_terms()["statistic"]["site"])
    assert_close(table["statistic"].iloc[3], fits[2].goodness_of_fit().statistic)
    assert_close(table["statistic"][1:3], sf.anova(fit_of("stage + site", data))["statistic"][1:])
    assert_close(table["llf"].iloc[1], fit_of("stage", data, groups="site").llf)


def test_anova_of_groups_that_different_columns_form():
    linear, free = fit_of("dose + C(t)", at=[2, 5]), fit_of("site + stage + C(t)", at=[2, 5])
    expected = fit_of("dose + C(t)", at=[2, 5], groups=["site"]).llf
    assert_close(sf.anova(free, linear)["statistic"].iloc[1], 2 * (free.llf - expected))


def test_anova_refuses_what_is_not_nested():
    larger = fit_of("site + stage")
    for other, message in [
        (fit_of("site", at=4), "differ in at="),
        (fit_of("site", scale="logit"), "differ in scale="),
        (fit_of("site", breaks=[0, 2, 5]), "do not add up"),
        (fit_of("site", ROWS[1:]), "do not add up"),
        (fit_of("I(age > 60)"), "do not add up"),
        (fit_of("site:dose"), "not a special case"),
        (sf.coxph("Surv(years, dead) ~ site", ROWS).fit(), "same rows"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            sf.anova(larger, other)


def test_compare_ranks_only_on_common_groups():
    by_site, by_stage = fit_of("site", groups="stage"), fit_of("stage", groups="site")
    table = sf.compare(fit_of("site"), fit_of("stage"), fit_of("site + stage"))
    assert_close(table[["aic", "bic"]][:2], [[fit.aic, fit.bic] for fit in (by_site, by_stage)])
    assert_frame_equal(sf.compare(by_site, by_stage), table[:2])
    for fits, message in [
        ((fit_of("site"), fit_of("stage")), "only on the same groups.*groups="),
        ((fit_of("site", add=0.5), fit_of("site", add=1)), "differ in add="),
        ((by_site, fit_of("site").model.fit([-1, 0], maxiter=0)), "same functions"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            sf.compare(*fits)


@pytest.mark.parametrize("name", ["survfit", "standardize"])
def test_curves_are_refused_by_name(name):
    with pytest.raises(sf.SurvformError, match=rf"{name}\(\) is not available for a GSK"):
        getattr(fit_of("site"), name)({"site": "kidney"})


def test_stepwise_keeps_the_groups():
    rows = patients(n=4000)
    full = fit_of("site + stage + I(age > 60) + C(t)", rows, [2, 5], scale="cloglog")
    chosen = sf.stepwise(full, criterion="lr", stay=0.001)
    assert chosen.terms == ["site", "stage", "C(t)"]
    assert_close(chosen.steps["statistic"][1], full.test_terms()["statistic"]["I(age > 60)"])
    same = fit_of("site + stage + C(t)", rows, [2, 5], scale="cloglog", groups="age > 60")
    assert_frame_equal(chosen.fit.summary_frame(), same.summary_frame())
    assert chosen.fit.nobs == 4000


@pytest.mark.parametrize("scale", LINKS)
def test_prediction_for_a_combination_that_was_not_observed(scale):
    fit = fit_of("site + stage", scale=scale, subset="site == 'breast' | stage != 'III'")
    new = pd.DataFrame({"site": ["kidney", None], "stage": "III"}, index=["x", "y"])
    test = fit.t_test([1, 1, 0, 1])
    frame = fit.get_prediction(new, "survival").summary_frame()
    assert frame.loc["y"].isna().all()
    predicted, se, *limits = frame.loc["x"]
    assert_close(LINKS[scale](predicted), test.effect)
    assert_close(np.sort(LINKS[scale](limits)), test.conf_int())
    slope = approx_fprime(np.array([predicted]), LINKS[scale], centered=True)
    assert_close(se * abs(slope), test.sd)
    with pytest.raises(sf.SurvformError, match="says nothing of 3"):
        fit.predict(new, times=3)


def test_predictions_and_contrasts_in_time():
    fit = fit_of("site * t", at=[1, 3, 5])
    b, kidney = fit.params.to_numpy(), {"site": "kidney"}
    assert_close(fit.predict(kidney), b[0] + b[1] + (b[2] + b[3]) * np.array([1, 3, 5]))
    assert_close(fit.predict(kidney | {"t": [2]}), fit.predict(kidney, times=2))
    assert_close(fit.predict(times=[1, 3, 5]).stack(), fit.fittedvalues)
    assert fit.predict(times=2).index.tolist() == ["breast", "kidney"]
    assert fit_of("t", at=[2, 5]).predict(times=3).index.tolist() == [0]
    ratio = fit.contrast(kidney, {"site": "breast"}, time=4)
    assert_close(np.log(ratio[["lower", "upper"]]), fit.t_test([0, 1, 0, 4]).conf_int())
    assert_close(fit.contrast(kidney | {"t": 4}, {"site": "breast"}), ratio)
    with pytest.raises(sf.SurvformError, match="depends on 't'"):
        fit.contrast(kidney, {"site": "breast"})
    with pytest.warns(sf.SurvformWarning, match="outside 0 to 1"):
        assert fit.predict(kidney, "survival", times=-3).item() > 1


def test_ratios_and_the_shared_tests():
    fit = fit_of("site + stage", scale="cloglog")
    assert_close(fit.ratios()["ratio"], np.exp(fit.params[1:]))
    assert_close(fit.ratios("profile"), fit.ratios())
    assert_close(fit.global_tests()["statistic"], [2 * (fit.llf - fit.llnull)] * 3)
    joint = fit.wald_test("stage[T.II] = 0, stage[T.III] = 0")
    assert_close([joint.statistic, joint.df], fit.test_terms().loc["stage"][:2])
    assert all(word in repr(fit) for word in ("hazard ratio", "Lack of fit", "P>|z|", "1500"))
    assert "cumulative hazards" in repr(fit_of("site + C(t)", at=[2, 5], scale="cloglog"))
    with pytest.raises(sf.SurvformError, match="not logs of ratios"):
        fit_of("site", scale="identity").ratios()


def test_derivatives():
    model = fit_of("site + I(dose + 100) + t", at=[2, 5]).model
    point = np.array([0.1, -0.2, 0.001, -0.1])
    assert_close(model.score(point), approx_fprime(point, model.loglike, centered=True))
    assert_close(model.hessian(point), approx_fprime(point, model.score, centered=True))
    assert_close(model.score_obs(point).sum(axis=0), model.score(point))


def test_bootstrap_draws_patients_within_groups():
    fit = fit_of("site + t", COUNTS, at=[2, 5])
    draws = fit.bootstrap(200, seed=1)
    assert_close(draws.std, fit.bse, 0.15)
    assert (abs(draws.mean - fit.params) < 0.25 * fit.bse).all()


def test_saving_without_the_patients():
    fit, smaller = fit_of("cut(age, 2) + site + ns(t, 2)", at=[1, 3, 5]), fit_of("t", at=[1, 3, 5])
    assert_frame_equal(sf.stepwise(pickle.loads(pickle.dumps(fit))).steps, sf.stepwise(fit).steps)
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    assert not any(age.tobytes() in file.getvalue() for age in np.sort(ROWS["age"])[1:-1])
    loaded = sf.GSKResults.load(io.BytesIO(file.getvalue()))
    assert repr(loaded) == repr(fit)
    assert_frame_equal(loaded.fitted_frame(), fit.fitted_frame())
    assert_frame_equal(loaded.predict(ROWS[:4], times=[2]), fit.predict(ROWS[:4], times=[2]))
    assert_frame_equal(sf.anova(smaller, loaded), sf.anova(smaller, fit))


def with_odd_group(died, withdrawn=0):
    return pd.concat([table_of(100, [20, 10, 10], g="a"), table_of(30, died, withdrawn, g="b")])


@pytest.mark.parametrize(
    ("died", "at", "message", "survival"),
    [
        ([0, 0, 0], 3, r"no deaths in \[0, 3\)", [30.5 / 31]),
        ([10, 20, 0], 3, "no survivors at 3", [2 / 3 * 0.5 / 21]),
        ([10, 20], 3, "no survivors at 3", [2 / 3 * 0.5 / 21]),
        ([10, 0, 0], [1, 3], r"no deaths in \[1, 3\)", [2 / 3, 2 / 3 * 20.5 / 21]),
        ([30, 0, 0], [1, 3], "no survivors at 1", [0.5 / 31, 0.25 / 31]),
    ],
)
def test_a_singular_group_is_named_and_corrected_on_request(died, at, message, survival):
    data, terms = with_odd_group(died), "g * t" if np.ndim(at) else "g"
    with pytest.raises(sf.SurvformError, match=f"'g=b' has {message}.*add=0.5"):
        fit_of(terms, data, at)
    with pytest.warns(sf.SurvformWarning, match=r"Small groups \(1 of 2\).*'g=b'"):
        fit = fit_of(terms, data, at, add=0.5)
    assert_close(fit.fitted_frame()["observed"], [*[0.8, 0.6][-len(survival) :], *survival])
    assert "0.5 was added" in repr(fit)


def test_a_group_that_is_not_followed_cannot_be_corrected():
    with pytest.raises(sf.SurvformError, match=r"No one is followed.*'g=b'"):
        fit_of("g", with_odd_group([5, 5, 0], [10, 10, 0]), 3, add=0.5)


def test_impossible_fitted_survival_and_aliased_columns_get_warnings():
    died = {0: 5, 1: 6, 2: 500}
    data = pd.concat(
        [table_of(1000, [n], x=x) for x, n in died.items()] + [table_of(50, [5], x=-9)]
    )
    with pytest.warns(sf.SurvformWarning, match="fitted survival of -9 lies outside"):
        fit_of("x", data, 1, scale="identity")
    with pytest.warns(sf.SurvformWarning, match="collinear.*dose"):
        assert fit_of("stage + dose").goodness_of_fit().df == 0


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("site", {"at": 4.5}, "one of the breaks.*1, 2, 3, 4 and 5"),
        ("site", {"at": 0}, "one of the breaks"),
        ("site", {"at": None}, "at= must be"),
        ("site", {"at": [3, 3]}, "different ones"),
        ("site", {"scale": "logg"}, "Did you mean 'log'"),
        ("site", {"add": -1}, "0 or more"),
        ("site", {"groups": "stge"}, "Did you mean 'stage'"),
        ("site + t", {}, "one value only"),
        ("strata(site)", {}, r"strata\(\) is not supported"),
        ("age", {}, "unless it is cut"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        fit_of(terms, **options)


def test_a_time_that_is_a_break_but_for_rounding():
    tenths = fit_of("site", ROWS.assign(years=ROWS["years"] / 10), 0.3, breaks=np.arange(6) * 0.1)
    assert_close(tenths.params, fit_of("site", at=3).params)


def test_plots():
    fit = fit_of("site + C(t)", at=[2, 5])
    frame, ax = fit.fitted_frame().query("time == 5"), fit.plot()
    assert_close(ax.lines[1].get_data(), frame[["fitted", "observed"]].T)
    assert {text.get_text() for text in ax.texts} == {"breast", "kidney"}
    assert "dose=2" in {text.get_text() for text in fit_of("dose").plot().texts}
    assert fit.plot(kind="forest").get_xlabel() == "Survival ratio"
