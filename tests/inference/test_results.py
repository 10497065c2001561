import html
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import survform as sf
from tests.reference import assert_close, read_data, stored

R = stored("cox")
SURV = "Surv(time, status) ~ "
FULL = SURV + "trt + celltype + karno + age + diagtime + prior"


@pytest.fixture(scope="module")
def veteran():
    return read_data("veteran")


@pytest.fixture(scope="module")
def fit(veteran):
    return sf.coxph(FULL, veteran).fit()


def test_likelihood_ratio_tests_equal_r(fit):
    assert_close(fit.test_terms("lr")["statistic"], R["drop1"])
    assert_close(sf.anova(fit)["statistic"], R["sequential"]["Chisq"])
    assert fit.test_terms()["df"].tolist() == [1, 3, 1, 1, 1, 1]


@pytest.mark.parametrize("extra", ["", " + cluster(diagtime)"])
def test_score_test_of_a_term_is_the_efficient_score(veteran, extra):
    model = sf.coxph(SURV + "karno + age" + extra, veteran)
    null = [sf.coxph(SURV + "karno", veteran).fit().params.iloc[0], 0]
    information, scores = model.information(null), model.score_obs(null)
    efficient = scores[:, 1] - scores[:, 0] * information[0, 1] / information[0, 0]
    variance = information[1, 1] - information[0, 1] ** 2 / information[0, 0]
    if extra:
        variance = (pd.Series(efficient).groupby(veteran.diagtime).sum() ** 2).sum()
    assert_close(
        model.fit().test_terms("score").loc["age", "statistic"], efficient.sum() ** 2 / variance
    )


def test_profile_limits_equal_refits_with_an_offset(veteran):
    fit = sf.coxph(SURV + "trt + karno", veteran).fit()

    def excess(value):
        held = sf.coxph(SURV + "karno + offset(value * trt)", veteran).fit()
        return 2 * (fit.llf - held.llf) - stats.chi2.ppf(0.9, 1)

    estimate = fit.params["trt"]
    expected = [optimize.brentq(excess, estimate, estimate + side) for side in (-1, 1)]
    assert_close(fit.conf_int(0.1, method="profile").loc["trt"], expected)
    assert_close(
        fit.ratios("profile", 0.1).loc["trt"][1:],
        [*np.exp(expected), fit.test_terms("lr").pvalue["trt"]],
    )


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "cg", "ncg", "nm", "powell"])
def test_statsmodels_optimisers_reach_the_same_optimum(veteran, method):
    model = sf.coxph(SURV + "I(karno * 1e6) + trt", veteran)
    other = model.fit(method=method)
    assert other.converged
    assert_close(
        other.summary_frame()[["coef", "se"]], model.fit().summary_frame()[["coef", "se"]], 1e-4, 0
    )


def test_evaluating_at_given_values(fit):
    given = fit.model.fit(start_params=fit.params[::-1] / 2, maxiter=0)
    assert given.params.equals(fit.params / 2)
    assert not given.converged
    assert_close(given.llf, fit.model.loglike(fit.params / 2))
    with pytest.warns(sf.SurvformWarning, match="did not converge"):
        fit.model.fit(maxiter=1)


def test_statsmodels_members_are_right(fit, veteran):
    name = "celltype[T.large]"
    single = fit.t_test(f"{name} - celltype[T.squamous] = 0")
    relevelled = sf.coxph(FULL.replace("celltype", "C(celltype, ref='squamous')"), veteran).fit()
    assert_close([single.effect[0], np.ravel(single.sd)[0]], relevelled.summary_frame().iloc[2, :2])
    pairs = fit.t_test_pairwise("celltype", method="bonferroni").result_frame
    assert_close(pairs.loc["squamous-large", "coef"], -single.effect)
    assert_close(pairs.loc["large-adeno", "pvalue-bonferroni"], 6 * fit.pvalues[name])
    assert_close(fit.wald_test_terms().table["statistic"], fit.test_terms()["statistic"])
    assert_close(fit.wald_test(np.eye(8)).statistic, fit.global_tests().loc["wald", "statistic"])
    assert_close(fit.bsejhj, sf.coxph(FULL, veteran, robust=True).fit().bse)
    assert_close(np.linalg.inv(-fit.hessv), fit.cov_params())
    assert_close(fit.cov_params(column="age"), fit.bse["age"] ** 2)
    assert_close(
        fit.get_nlfun(lambda b: np.exp(b[0])).se_vectorized(),
        np.exp(fit.params.iloc[0]) * fit.bse.iloc[0],
    )
    assert (fit.df_model, fit.df_resid, fit.model.exog_names) == (8, 129, list(fit.params.index))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.f_test("trt = 0"), "wald_test"),
        (lambda fit: setattr(fit, "use_t", True), "never t or F"),
        (lambda fit: fit.model.loglikeobs(fit.params), "score_obs"),
        (lambda fit: fit.wald_test("karnp = 0"), "Did you mean 'karno'"),
        (lambda fit: fit.wald_test("age = 0, age = 1"), "contradict"),
        (lambda fit: fit.model.fit(cov_type="HC0"), "no option 'cov_type'"),
        (lambda fit: fit.model.fit(maxitr=3), "Did you mean 'maxiter'"),
        (lambda fit: fit.model.fit([1, 2]), "a value for each"),
        (lambda fit: fit.ratios(alpha=95), "between 0 and 1"),
        (lambda fit: fit.test_terms("LR"), "Did you mean 'lr'"),
        (lambda fit: fit.bootstrap(seed=-1), "seed=-1"),
        (lambda fit: fit.cov_params(column="agee"), "Did you mean 'age'"),
        (lambda fit: sf.anova(fit, test="Chisq"), "no option 'test'"),
        (lambda fit: fit.contrast({"agee": 1}, {"agee": 2}), "Did you mean 'age'"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call(fit)


def test_a_robust_fit_refuses_what_rests_on_the_likelihood(veteran):
    fit = sf.coxph(SURV + "karno + cluster(age)", veteran).fit()
    for call in (
        lambda: fit.test_terms("lr"),
        lambda: fit.ratios("profile"),
        lambda: sf.anova(fit),
    ):
        with pytest.raises(sf.SurvformError, match="robust variance"):
            call()
    with pytest.raises(sf.SurvformError, match="contradicts cluster"):
        sf.coxph(SURV + "karno + cluster(age)", veteran, robust=False)


def test_summary_col_and_mice(fit, veteran):
    from statsmodels.imputation import mice
    from statsmodels.iolib.summary2 import summary_col

    assert f"({fit.bse['karno']:.4f})" in summary_col([fit, fit], model_names=["a", "b"]).as_text()
    data = veteran[["time", "status", "karno", "age"]].astype(float)
    data.loc[::9, "age"] = np.nan
    np.random.seed(1)  # noqa: NPY002
    procedure = mice.MICE(SURV + "karno + age", sf.CoxPH, mice.MICEData(data), n_skip=0)
    pooled = procedure.fit(n_burnin=1, n_imputations=3)
    estimates = np.array([each.params for each in procedure.results_list])
    within = np.mean([each.bse**2 for each in procedure.results_list], axis=0)
    assert_close(pooled.params, estimates.mean(axis=0))
    assert_close(pooled.bse**2, within + 4 / 3 * estimates.var(axis=0, ddof=1))
    assert "karno" in str(pooled.summary())


def test_contrast_goes_through_transforms_and_interactions(veteran):
    fit = sf.coxph(SURV + "log(karno) * C(trt) + ns(age, 3) + strata(prior)", veteran).fit()
    found = fit.contrast({"karno": [80, 40], "trt": 2}, {"karno": 40})
    expected = fit.t_test("log(karno) + log(karno):C(trt)[T.2] = 0")
    assert_close(np.log(found.iloc[0, :3]) / np.log(2), [*expected.effect, *expected.conf_int()[0]])
    assert found["ratio"].iloc[1] == 1
    with pytest.raises(sf.SurvformError, match="depends on 'trt'"):
        fit.contrast({"karno": 80}, {"karno": 40})
    with pytest.raises(sf.SurvformError, match="baseline"):
        fit.contrast({"prior": 0}, {"prior": 10})


def test_anova_takes_nested_fits_to_the_same_rows_only(veteran):
    def cox(terms, data=veteran, **options):
        return sf.coxph(SURV + terms, data, **options).fit()

    small, large = cox("age"), cox("ns(age, 3) + karno")
    assert_close(sf.anova(small, large).iloc[1, 2:4], [2 * (large.llf - small.llf), 3])
    assert sf.anova(small, cox("age:tcut(0, [0, 90, 999])")).iloc[1]["df"] == 1
    assert sf.anova(cox("offset(age / 100)"), small).iloc[1]["df"] == 1
    for other, message in [
        (cox("age + karno", veteran[1:]), "same rows"),
        (cox("age + karno", weights="trt"), "same rows"),
        (cox("trt + karno"), "nested"),
        (cox("age + karno", veteran.assign(age=veteran.diagtime)), "nested"),
        (cox("age + karno + offset(trt)"), "nested"),
        (cox("age + karno", ties="breslow"), "ties"),
        (cox("age + karno + strata(trt)"), "strata"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            sf.anova(small, other)


def test_stepwise_equals_r_and_keeps_rows_and_hierarchy(fit, veteran):
    for criterion in ("aic", "lr", "score", "wald"):
        for direction in ("both", "forward", "backward"):
            assert sf.stepwise(fit, direction=direction, criterion=criterion).terms == R["step"]
    data = veteran.assign(age=veteran.age.mask(veteran.index < 9))
    chosen = sf.stepwise(
        sf.coxph(SURV + "trt * karno + age + strata(prior)", data), keep=["trt:karno"]
    )
    assert chosen.terms == ["trt", "karno", "trt:karno"]
    assert chosen.steps["term"].tolist() == ["", "age"]
    assert_close(chosen.fit.params, sf.coxph(chosen.fit.model.formula, data[9:]).fit().params)
    model = sf.coxph(SURV + "trt * karno", veteran)
    forward = sf.stepwise(model, direction="forward", criterion="lr", enter=1)
    assert forward.steps["term"].tolist() == ["", "karno", "trt", "trt:karno"]


def test_bootstrap_draws_whole_clusters_with_their_strata(veteran):
    tripled = pd.concat([veteran.assign(id=veteran.index)] * 3)
    fit = sf.coxph(SURV + "karno + strata(celltype) + cluster(id)", tripled, ties="breslow").fit()
    mean, std, results = fit.bootstrap(150, seed=1)
    assert abs(mean - fit.params).item() < 0.4 * fit.bse.item()
    assert 0.85 < (std / fit.bse).item() < 1.3  # drawing rows would give 0.58
    assert results[:5].equals(fit.bootstrap(5, seed=1).results)


def test_bootstrap_draws_people_when_weights_are_counts(veteran):
    fit = sf.coxph(SURV + "karno", veteran, weights=np.full(137, 9), ties="breslow").fit()
    assert 0.85 < (fit.bootstrap(150, seed=1).std / fit.bsejhj * 3).item() < 1.2


def test_summary_shows_the_facts_and_escapes_the_data(veteran):
    nasty = "<b>50%_$x$</b>"
    data = veteran.assign(
        arm=veteran.trt.map({1: "!", 2: nasty}), age=veteran.age.mask(veteran.index < 2)
    )
    fit = sf.coxph(SURV + "arm + age", data).fit()
    summary = fit.summary(alpha=0.1)
    for words in (
        "135",
        "Efron",
        "missing age: 2",
        "[0.05",
        f"{fit.ratios().iloc[0, 0]:.3f}",
        "Likelihood ratio",
    ):
        assert all(words in text for text in (str(summary), summary.as_html(), summary.as_csv()))
    assert html.escape(nasty) in summary.as_html()
    assert nasty not in summary.as_html()
    assert r"50\%\_\$x\$" in summary.as_latex()
    fit.plot().figure.canvas.draw()


SAVED = SURV + "C(celltype, Sum) + bs(age, df=4) + center(karno) + np.log(diagtime) + strata(trt)"


def test_a_saved_fit_predicts_the_same_in_a_new_process(veteran, tmp_path):
    fit = sf.coxph(SAVED, veteran).fit()
    fit.save(tmp_path / "fit.pickle", remove_data=True)
    veteran[:5].to_csv(tmp_path / "new.csv")
    code = (
        "import pickle, sys, pandas; fit = pickle.load(open(sys.argv[1] + '/fit.pickle', 'rb'));"
        "fit.summary(); print(fit.predict(pandas.read_csv(sys.argv[1] + '/new.csv')).tolist())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path], cwd=Path(sf.__file__).parents[1]
    )
    assert eval(printed) == fit.predict(veteran[:5]).tolist()


def test_remove_data_leaves_no_patient_rows(veteran):
    def saved(copies):
        data = pd.concat([veteran] * copies).set_axis([f"patient {k}" for k in range(137 * copies)])
        fit = sf.coxph(
            SAVED + " + cluster(who)", data.assign(who=data.index), weights=np.ones(len(data))
        ).fit()
        text, baseline = str(fit.summary()), fit.baseline_hazard()
        fit.remove_data()
        assert str(fit.summary()) == text
        assert fit.baseline_hazard().equals(baseline)
        for call in (fit.predict, lambda: fit.test_terms("score")):
            with pytest.raises(sf.SurvformError, match="^(predict|test_terms).*remove_data"):
                call()
        return pickle.dumps(fit)

    assert b"patient" not in saved(1)
    assert abs(len(saved(20)) - len(saved(1))) < 100


def test_a_fit_that_cannot_be_saved_leaves_the_old_file(veteran, tmp_path):
    def local(x):
        return x / 2

    path = tmp_path / "fit.pickle"
    path.write_text("earlier")
    with pytest.raises(sf.SurvformError, match="top level of a module"):
        sf.coxph(SURV + "local(age)", veteran).fit().save(path)
    assert path.read_text() == "earlier"


def test_anova_looks_at_the_strata_themselves(veteran):
    small = sf.coxph(SURV + "age + strata(trt)", veteran).fit()
    large = sf.coxph(SURV + "age + karno + strata(trt)", veteran.assign(trt=veteran.prior)).fit()
    with pytest.raises(sf.SurvformError, match="nested"):
        sf.anova(small, large)


def test_a_few_clusters_are_reported(veteran):
    with pytest.warns(sf.SurvformWarning, match="2 values only"):
        sf.coxph(SURV + "karno + cluster(trt)", veteran)


def test_profile_limits_of_an_intercept_far_from_the_data():
    melanoma = read_data("melanoma")
    fit = sf.poisson("Surv(days, dc == 1) ~ year", melanoma).fit()
    for limit in fit.conf_int(method="profile").loc["Intercept"]:
        held = sf.poisson("Surv(days, dc == 1) ~ 0 + year + offset(b)", melanoma.assign(b=limit))
        assert_close(2 * (fit.llf - held.fit([-(limit + 9) / 1970]).llf), stats.chi2.ppf(0.95, 1))


def test_new_data_may_be_a_list_of_rows(veteran):
    fit = sf.coxph(SURV + "age", veteran).fit()
    assert fit.predict([{"age": 50}, {"age": 60}]).equals(fit.predict({"age": [50, 60]}))


def test_renaming_one_fits_coefficients_in_place_leaves_the_next_fits_alone(veteran):
    names = sf.coxph(SURV + "karno", veteran).fit().params.index
    with suppress(ValueError):  # pandas 3 refuses
        names.values[0] = "Karnofsky score"
    assert list(sf.coxph(SURV + "karno", veteran).fit().params.index) == ["karno"]
