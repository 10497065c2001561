"""Residuals, check_ph, concordance and calibration: against R, brute force and identities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import survform as sf
from survform.core.risksets import RiskSets
from survform.metrics.pairs import pair_counts
from tests.reference import assert_close, read_data, stored

R = stored("cox_checks")
SOME = [0, 1, 29, 76, 119]
TOOLS = ["residuals", "check_ph", "assess", "concordance", "calibration"]


def veteran():
    data = read_data("veteran")
    row = np.arange(1, len(data) + 1)
    weights = {"none": 1, "whole": 1 + row % 3, "part": 0.5 + row % 7 / 4}
    return data.assign(begin=np.floor(data["time"] * (row % 4) / 6), shift=row % 5 / 10, **weights)


def fitted(terms="karno + celltype", data=None, **options):
    data = veteran() if data is None else data
    return sf.coxph(f"Surv(time, status) ~ {terms}", data, **options).fit()


@pytest.mark.parametrize("case", R["fits"], ids=lambda c: f"{c['ties']}-{c['weights']}")
def test_checks_equal_r(case):
    weights = None if case["weights"] == "none" else case["weights"]
    fit = sf.coxph(case["formula"], veteran(), ties=case["ties"], weights=weights).fit()
    for kind, expected in case["residuals"].items():
        assert_close(fit.residuals(kind).iloc[SOME], expected, atol=1e-8)
    for transform, expected in case["zph"].items():
        assert_close(fit.check_ph(transform, robust=False).table["statistic"], expected)
    assert_close(fit.check_ph(terms=False, robust=False).table["statistic"], case["columns"])
    c = fit.concordance()
    assert_close([c.estimate, c.se, c.concordant, c.discordant, c.tied], case["concordance"])


def test_the_curve_of_beta_equals_r():
    table = fitted("karno + age").check_ph().effects().query("term == 'karno'")
    assert_close(table[["coef", "se"]].T, [R["smooth"]["coef"], R["smooth"]["se"]])
    assert table["time"].iloc[[0, -1]].tolist() == [1, 999]


def test_episodes_made_by_after_are_summed_into_their_rows():
    heart = read_data("heart")
    split = sf.coxph(
        "Surv(start, stop, event) ~ age + surgery + transplant + cluster(id)", heart
    ).fit()
    people = (
        heart.groupby("id")
        .last()
        .assign(wait=heart.query("transplant == 1").set_index("id")["start"])
    )
    whole = sf.coxph("Surv(stop, event) ~ age + surgery + after(wait)", people, robust=True).fit()
    assert_close(whole.residuals("deviance"), R["stanford"]["deviance"])
    assert_close(whole.residuals("cox-snell"), people["event"] - whole.residuals())
    assert_close(whole.residuals("dfbeta"), split.residuals("dfbeta").groupby(heart["id"]).sum())
    assert_close(whole.check_ph("rank", robust=False).table["statistic"], R["stanford"]["rank"])
    assert_close(whole.check_ph(robust=True).table, split.check_ph(robust=True).table)
    assert_close(whole.concordance().summary_frame(), split.concordance().summary_frame())
    assert_close(whole.assess(seed=1).table["pvalue"], split.assess(seed=1).table["pvalue"])


def test_residuals_keep_the_labels_and_order_of_the_rows_in_use():
    data = veteran()[::-1].set_axis([f"p{k % 9}" for k in range(137)])
    data.iloc[3, data.columns.get_loc("karno")] = np.nan
    fit = fitted(data=data, weights="part")
    assert fit.residuals("score").index.equals(data.index.delete(3))
    for kind in ("martingale", "score", "schoenfeld"):
        assert_close(np.abs(fit.residuals(kind, weighted=True).sum()).max(), 0, atol=1e-6)
    dfbeta = fit.residuals("dfbeta")
    assert_close(dfbeta.T @ dfbeta, fit.cov_params())


def outputs(formula, data, weights=None):
    fit = sf.coxph(formula, data, ties="breslow", weights=weights).fit()
    new, check, times = {"karno": 60, "celltype": "large", "trt": 2}, fit.check_ph(), [20, 200]
    return [
        fit.baseline_hazard(),
        fit.baseline_hazard("kalbfleisch-prentice"),
        *(
            fit.residuals(k, weighted=True).groupby(data["id"]).sum()
            for k in ("martingale", "score")
        ),
        fit.residuals("schoenfeld", weighted=True).groupby("time").sum(),
        check.table,
        check.effects().drop(columns="term"),
        fit.check_ph("rank").table,
        fit.concordance().estimate,
        fit.assess(nsim=1).table["statistic"],
        fit.calibration().summary_frame(times),
        fit.survfit(new).summary_frame(times)[["survival", "se"]],
        fit.standardize({"karno": [30, 80]}, data=veteran()).compare_survival(times),
        fit.calibration().table.drop(columns="n"),
    ]


@pytest.mark.parametrize("change", ["cut", "repeated", "shuffled"])
def test_every_output_is_unchanged_by_the_layout_of_the_rows(change):
    data = veteran().assign(begin=lambda d: d.index % 3 / 9, id=range(137))
    formula = "Surv(begin, time, status) ~ karno + celltype + strata(trt)"
    if change == "cut":
        cut = np.where(data["time"] > 30, 30, data["time"] / 2)
        other = pd.concat([data.assign(time=cut, status=0), data.assign(begin=cut)])
    else:
        other = (
            data.loc[data.index.repeat(data["whole"])]
            if change == "repeated"
            else data.sample(frac=1, random_state=1)
        )
    found = outputs(formula, other.reset_index(), None if change == "repeated" else "whole")
    for actual, expected in zip(found, outputs(formula, data, "whole"), strict=True):
        assert_close(actual, expected, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"weights": "part"}])
def test_check_ph_is_the_score_test_of_the_added_terms(options):
    data = veteran().assign(time=lambda d: np.ceil(d["time"] / 30))
    larger = fitted("karno + age + tt(karno * sqrt(t)) + strata(trt)", data, **options)
    fit = fitted("karno + age + strata(trt)", data, **options)
    found = fit.check_ph(np.sqrt, robust=fit.model.robust).table.loc["karno"]
    assert_close(found, larger.test_terms("score").iloc[-1])


def test_check_ph_warns_that_it_ignores_a_robust_variance():
    with pytest.warns(sf.SurvformWarning, match="robust=True allows"):
        fitted("karno + cluster(diagtime)").check_ph()


def test_check_ph_does_not_depend_on_units():
    data = veteran().eval("karno = karno * 1e8 + 2e12").eval("time = time * 86400 + 1e9")
    assert_close(fitted(data=data).check_ph("identity").table, fitted().check_ph("identity").table)


@pytest.mark.filterwarnings("ignore:The term .* is made of the response")
def test_what_cannot_be_tested_has_no_degrees_of_freedom():
    table = fitted("age + karno:tcut(0, [0, 90, 999])").check_ph(lambda t: t > 90).table
    assert table["df"].tolist() == [1, 0, 1]
    with pytest.warns(sf.SurvformWarning, match="infinite"):
        fit = fitted("karno + I(status == 0)")
    assert fit.check_ph().table["df"].tolist() == [1, 0, 1]
    assert "has no test" in repr(fit.check_ph())
    assert len(fit.check_ph().plot().figure.axes) == 2
    with pytest.raises(sf.SurvformError, match="finite coefficients"):
        fit.assess()


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, 3]), st.sampled_from([3, 1000]))
def test_pairs_are_counted_as_by_brute_force(seed, late, n_strata, n_risks):
    rng, n = np.random.default_rng(seed), 40
    entry = rng.integers(0, 5, n) * float(late)
    exit, event, weights = entry + rng.integers(1, 9, n), rng.random(n) < 0.6, rng.random(n)
    strata, eta = rng.integers(0, n_strata, n), rng.integers(0, n_risks, n) / 7
    outlives = (exit > exit[:, None]) | ((exit == exit[:, None]) & ~event)
    pairs = event[:, None] & (entry < exit[:, None]) & outlives & (strata == strata[:, None])
    sign = np.sign(eta[:, None] - eta)
    expected = [(m + m.T) @ weights for m in (pairs * 1.0, pairs * sign, pairs * (1 - sign**2))]
    assert_close(
        pair_counts(RiskSets.of(entry, exit, event, strata), eta, weights, strata), expected
    )


def test_concordance_of_new_data_equals_r_and_outlives_the_rows():
    fit = fitted("karno + age + strata(trt)", veteran()[::2])
    fit.remove_data()
    found = fit.concordance(veteran()[1::2])
    assert_close([found.estimate, found.se], R["validation"])
    for tool in TOOLS:
        with pytest.raises(sf.SurvformError, match=f"{tool}.. needs the rows"):
            getattr(fit, tool)()


def test_a_model_without_covariates():
    fit = sf.coxph("Surv(a, b, e) ~ 1", {"a": [0, 0, 1], "b": [1, 3, 3], "e": [1, 0, 0]}).fit()
    assert_close(fit.residuals(), [0.5, -0.5, 0])
    assert (fit.concordance().estimate, fit.concordance().tied) == (0.5, 1)
    for tool in (fit.check_ph, fit.assess, fit.calibration, lambda: fit.residuals("score")):
        with pytest.raises(sf.SurvformError, match="needs a model with covariates"):
            tool()
    assert np.isnan(sf.coxph("Surv(t) ~ 1", {"t": [1, 1]}).fit().concordance().estimate)


def test_exact_ties_have_the_residuals_that_they_define():
    fit = fitted("karno + age", ties="discrete")
    assert_close(fit.residuals().iloc[SOME], R["discrete"]["martingale"])
    assert_close(fit.concordance().estimate, R["discrete"]["concordance"])
    assert_close(fit.residuals("score").sum(), [0, 0], atol=1e-6)
    for tool in (
        lambda: fit.check_ph(robust=True),
        fit.assess,
        lambda: fit.residuals("schoenfeld"),
    ):
        with pytest.raises(sf.SurvformError, match='not available with ties="discrete"'):
            tool()
    untied = veteran().assign(time=lambda d: d["time"] + d.index / 1000)
    assert_close(*(fitted(data=untied, ties=t).check_ph().table for t in ("marginal", "efron")))


def test_a_term_in_tt_gives_what_the_same_term_in_tcut_gives():
    assert_close(fitted("karno + tt(karno * log(t))").concordance().estimate, R["timed"])
    data, new = veteran().assign(change=90), {"karno": [40, 80], "trt": [1, 2], "change": 90}
    timed, cut = (
        fitted(f"karno + {term} + strata(trt)", data, weights="part")
        for term in ("tt(karno * (t > 90))", "karno:after(change)")
    )
    for output in (
        lambda fit: fit.residuals("deviance"),
        lambda fit: fit.residuals("dfbetas"),
        lambda fit: fit.residuals("scaled-schoenfeld").reset_index(),
        lambda fit: fit.concordance().summary_frame(),
        lambda fit: fit.get_prediction(new, "survival", [50, 200]).summary_frame(),
        lambda fit: fit.survfit(new).compare_rmst(300).iloc[:, -9:],
        lambda fit: fit.standardize({"karno": [40, 80]}).compare_rmst(300),
    ):
        assert_close(output(timed), output(cut), atol=1e-8)
    for tool in ("check_ph", "assess", "calibration"):
        with pytest.raises(sf.SurvformError, match=f"{tool}.. is not available with tt"):
            getattr(timed, tool)()


def test_a_penalized_fit_is_checked_nearly_as_the_plain_one():
    plain, firth = fitted(), fitted(firth=True)
    assert_close(
        firth.check_ph().table["statistic"], plain.check_ph().table["statistic"], rtol=0.02
    )
    assert_close(*(fit.assess(nsim=1).table["statistic"] for fit in (firth, plain)), rtol=0.02)
    assert_close(firth.residuals("cox-snell").sum(), firth.n_events)


def test_a_dask_fit_predicts_and_refuses_what_needs_rows():
    dd = pytest.importorskip("dask.dataframe")
    data, terms = veteran().sort_values("trt"), "karno + offset(shift) + strata(trt)"
    remote, local = fitted(terms, dd.from_pandas(data, 3, sort=False)), fitted(terms, data)
    for output in (
        lambda fit: fit.get_prediction(data[::30], "survival", [50, 600]).summary_frame(),
        lambda fit: fit.standardize({"karno": [40, 80]}, data=data).compare_rmst(300),
        lambda fit: fit.concordance(data).summary_frame(),
    ):
        assert_close(output(remote), output(local), rtol=1e-8)
    for tool in [tool for tool in TOOLS if tool != "check_ph"]:
        with pytest.raises(sf.SurvformError, match=f"{tool}.*Dask"):
            getattr(remote, tool)()


def test_calibration_compares_kaplan_meier_with_expected_events():
    data = veteran()
    fit = sf.coxph("Surv(begin, time, status) ~ karno + age + strata(trt)", data).fit()
    result, score = fit.calibration([-0.5, 0, 0.5]), fit.predict() - fit.predict().mean()
    data["group"] = np.searchsorted([-0.5, 0, 0.5], score) + 1
    km = sf.survfit("Surv(begin, time, status) ~ group", data).summary_frame(60)
    assert_close(result.summary_frame(60)[["observed", "lower"]], km[["survival", "lower"]])
    assert_close(result.table["expected"], fit.residuals("cox-snell").groupby(data["group"]).sum())
    assert (
        fit.calibration().table["n"].tolist() == pd.qcut(score, 4).value_counts(sort=False).tolist()
    )
    pooled = fit.calibration(1).summary_frame([10, 100, 500])
    assert_close(pooled["predicted"], pooled["observed"])


def test_calibration_from_a_later_start_is_that_of_the_later_follow_up():
    data = veteran()
    fit = fitted("karno + strata(trt)")
    later = sf.coxph(
        "Surv(a, time, status) ~ karno + strata(trt)", data.eval("a = 29.5").query("time > a")
    )
    found = fit.calibration(3, start_time=30)
    expected = later.fit(fit.params, maxiter=0).calibration(3)
    assert_close(found.table, expected.table)
    assert_close(found.summary_frame([30, 200]), expected.summary_frame([30, 200]))
    assert "reaching time 30" in repr(found)


def test_calibration_warns_when_a_group_dies_out_before_others_enter():
    data = veteran().assign(a=lambda d: np.where(d["time"] > 20, 20, 0))
    with pytest.warns(sf.SurvformWarning, match="Use start_time="):
        sf.coxph("Surv(a, time, status) ~ karno", data).fit().calibration()


def test_ranks_do_not_join_the_rows_of_different_clusters():
    data = veteran().assign(id=range(137), status=lambda d: d.index % 2)
    fit = sf.coxph("Surv(begin, time, status) ~ trt + cluster(id)", data).fit()
    ranks = data["time"].rank().groupby(data["time"]).first()
    assert_close(*(fit.check_ph(g, robust=False).table for g in ("rank", lambda t: ranks[t])))


def test_a_column_named_global_keeps_its_test():
    table = fitted("GLOBAL + age", veteran().eval("GLOBAL = karno")).check_ph().table
    assert_close(table, fitted("karno + age").check_ph().table)


def test_concordance_takes_new_strata_and_tells_of_dropped_rows():
    fit, data = fitted("karno + strata(trt)"), veteran()
    assert fit.concordance(data.eval("trt = trt + 5")) == fit.concordance()
    assert "1 row dropped" in repr(fit.concordance(data.assign(karno=data["karno"].shift())))


def test_calibration_of_a_factor_predicts_from_each_levels_hazard():
    fit = fitted("celltype", ties="breslow")
    steps = np.diff(fit.baseline_hazard().query("time <= 100")["cumhaz"], prepend=0)
    risks = np.sort(np.exp([0, *fit.params]))
    expected = np.prod(1 - np.outer(risks, steps), axis=1)
    assert_close(fit.calibration().summary_frame(100)["predicted"], expected)


@pytest.mark.parametrize("tool", TOOLS[1:])
def test_results_print_pickle_and_plot(tool):
    data = veteran().rename(columns={"karno": "<b>$x$"})
    result = pickle.loads(pickle.dumps(getattr(fitted("`<b>$x$` + trt", data), tool)()))
    assert len(repr(result).splitlines()) > 2
    assert "<b>" not in result._repr_html_()
    if tool != "concordance":
        ax = pyplot.subplots()[1]
        assert result.plot(ax) is ax
        assert (
            len(result.plot().figure.axes) == {"check_ph": 2, "assess": 4, "calibration": 1}[tool]
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.residuals("scaledsch"), "Did you mean 'scaled-schoenfeld'"),
        (lambda fit: fit.check_ph("KM"), "Did you mean 'km'"),
        (lambda fit: fit.check_ph(lambda t: np.log(t - 1)), "undefined at the event time 1"),
        (lambda fit: fit.check_ph(np.mean), "one number for each"),
        (lambda fit: fit.check_ph(lambda t: t.astype(str)), "one number for each"),
        (lambda fit: fit.calibration([np.nan]), "rising scores"),
        (lambda fit: fit.check_ph(np.ones_like), "two different"),
        (lambda fit: fit.check_ph(np.negative).plot(), "never falls"),
        (lambda fit: fit.check_ph().effects(df=1), "df=1"),
        (lambda fit: fit.check_ph().plot(term="karn"), "Did you mean 'karno'"),
        (lambda fit: fit.assess("celltype"), "form='celltype' is not one of"),
        (lambda fit: fit.assess(nsim=0), "nsim=0"),
        (lambda fit: fit.assess([], nsim=1).plot(check="form"), "nothing to draw"),
        (lambda fit: fit.calibration([1, 0]), "rising scores"),
        (lambda fit: fit.concordance(veteran().assign(status=0)), "needs events"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call(fitted())


def test_a_plot_takes_the_terms_that_its_table_names():
    terms = "celltype + cut(age, [0, 60, 90], right=False) * karno + ns(diagtime, knots=[6])"
    fit = sf.coxph(f"Surv(time, status) ~ {terms}", veteran()).fit()
    check = fit.check_ph()
    for term, df in check.table["df"].drop("GLOBAL").items():
        assert len(check.plot(term=term).figure.axes) == df
    assert len(check.plot(term="celltype[T.large]").figure.axes) == 1
    assert len(fit.assess([], nsim=1).plot(term="celltype").figure.axes) == 3
