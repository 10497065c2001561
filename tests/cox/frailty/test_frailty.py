import io
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import survform as sf
from survform.cox.frailty import information
from survform.inference.hypotheses import profile_limit
from tests.reference import assert_close, read_data, stored

R = stored("frailty")
KIDNEY = "Surv(time, status) ~ age + sex"


def augmented(name):
    data = read_data(name)
    row = np.arange(1, len(data) + 1)
    return data.assign(whole=1 + row % 3, shift=row % 5 / 10)


def clustered(size, members, theta, seed, dist="gamma"):
    rng = np.random.default_rng(seed)
    frailty = np.exp(rng.normal(0, np.sqrt(theta), size))
    if dist == "gamma" and theta:
        frailty = rng.gamma(1 / theta, theta, size)
    id = np.repeat(np.arange(size), members)
    x, z = rng.normal(size=len(id)), rng.integers(2, size=size)[id]
    time = rng.exponential(size=len(id)) / (frailty[id] * np.exp(0.5 * x - 0.5 * z))
    censoring = rng.uniform(0, 4, len(id))
    columns = {"time": np.minimum(time, censoring), "status": time < censoring}
    return pd.DataFrame(columns | {"id": id, "x": x, "z": z})


@pytest.fixture(scope="module")
def kidney():
    return augmented("kidney")


@pytest.fixture(scope="module")
def fit(kidney):
    return sf.coxph(f"{KIDNEY} + frailty(id)", kidney).fit()


# R's sparse errors are poor for the repeated rows, and the fit says so.
@pytest.mark.filterwarnings("ignore:The sparse approximation")
@pytest.mark.parametrize("case", R["fits"], ids=lambda c: f"{c['data']}-{c['dist']}-{c['sparse']}")
def test_fit_equals_r(case):
    term = f" + frailty({case['id']}, dist='{case['dist']}', sparse={case['sparse']})"
    weights = "whole" if case["repeated"] else None
    data = augmented(case["data"])
    fit = sf.coxph(case["formula"] + term, data, ties=case["ties"], weights=weights).fit()
    assert fit.converged
    assert_close(fit.frailty_variance, case["theta"], 1e-5)
    assert_close(fit.params, case["coef"], 1e-4)
    assert_close(fit.bse, case["se"], 1e-5)
    assert_close(fit.frailties()["effect"][:12], case["effect"], 1e-4)
    assert_close(fit.frailties()["se"][:12], case["effect_se"], 1e-5)
    # R's own search for the variance stops this far short.
    assert_close(fit.params, case["default"]["coef"], 1e-2)
    assert_close(fit.bse, case["default"]["se"], 3e-3)
    if "llf" in case:
        assert_close(fit.llf, case["llf"], 1e-8)
        statistic = 2 * (case["llf"] - case["cox"])
        test = fit.frailty_test()
        assert_close(
            [test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 1) / 2], 1e-5
        )
    if "upper" in case and case["data"] in ("kidney", "rats"):
        assert_close(fit.frailty_conf_int()[1], case["upper"], 1e-5)
    if not case["repeated"]:
        for kind in ("martingale", "deviance"):
            assert_close(fit.residuals(kind)[:12], case[kind], 1e-4)


def test_the_default_is_sparse_only_where_clusters_are_small(fit):
    assert_close(fit.bse, R["fits"][0]["se"], 1e-5)
    data = clustered(8, 60, 0.5, seed=1)
    default, full = (
        sf.coxph(f"Surv(time, status) ~ x + z + frailty(id{option})", data).fit()
        for option in ("", ", sparse=False")
    )
    assert_close(default.bse, full.bse)
    with pytest.warns(sf.SurvformWarning, match="sparse=False"):
        sf.coxph("Surv(time, status) ~ x + z + frailty(id, sparse=True)", data).fit()


def test_gamma_equals_the_likelihood_with_the_frailties_integrated_out():
    data = clustered(12, 3, 1.0, seed=3).sort_values("time")
    fit = sf.coxph("Surv(time, status) ~ x + frailty(id)", data).fit()
    event, x, id = (data[name].to_numpy() for name in ("status", "x", "id"))
    deaths = np.bincount(id, event)

    def minus(params):
        beta, shape, steps = params[0], np.exp(-params[1]), params[2:]
        cumhaz = np.append(0, np.cumsum(np.exp(steps)))[np.cumsum(event)]
        exposure = np.bincount(id, cumhaz * np.exp(beta * x))
        clusters = special.gammaln(shape + deaths) - special.gammaln(shape) + shape * np.log(shape)
        clusters -= (shape + deaths) * np.log(shape + exposure)
        return -(steps.sum() + beta * x[event].sum() + clusters.sum() + event.sum())

    best = optimize.minimize(minus, np.append([0, 0], np.full(event.sum(), -3.0)), jac="3-point")
    assert_close([fit.params["x"], np.log(fit.frailty_variance)], best.x[:2], 1e-3)
    assert_close(fit.llf, -best.fun, 1e-8)
    assert_close(fit.baseline_hazard()["cumhaz"], np.cumsum(np.exp(best.x[2:])), 1e-3)


@pytest.mark.parametrize("dist", ["gamma", "gaussian"])
def test_the_information_is_the_derivative_of_the_score(dist):
    data = augmented("cgd").head(70).assign(tstop=lambda d: np.ceil(d["tstop"] / 20) * 20)
    formula = "Surv(tstart, tstop, status) ~ age + height + strata(enum > 1) + offset(shift)"
    problem = sf.coxph(
        f"{formula} + frailty(id, dist='{dist}')", data, weights="whole"
    ).penalized_likelihood
    params = np.append([0.01, -0.01], np.random.default_rng(0).normal(size=problem.clusters.size))
    curvature = problem.evaluate(params, 0.7).information
    steps = 1e-6 * np.eye(len(params))
    numerical = (
        np.array(
            [
                problem.evaluate(params - h, 0.7).score - problem.evaluate(params + h, 0.7).score
                for h in steps
            ]
        )
        / 2e-6
    )
    assert_close(curvature.cross, numerical[2:, :2], 1e-5, 1e-6)
    assert_close(curvature.times(np.eye(len(params) - 2)), numerical[2:, 2:], 1e-5, 1e-7)
    assert_close(curvature._diagonal, np.diag(numerical)[2:])
    full = replace(curvature, sparse=False).profile
    assert_close(np.linalg.inv(full), np.linalg.inv(numerical)[:2, :2], 1e-5)


def test_coefficients_keep_their_full_errors_where_the_block_is_too_large(kidney, monkeypatch):
    formula = f"{KIDNEY} + frailty(id, sparse=False)"
    dense = sf.coxph(formula, kidney).fit()
    monkeypatch.setattr(information, "MOST_DENSE", 10)
    large = sf.coxph(formula, kidney).fit()
    assert_close(large.bse, dense.bse)
    assert_close(large.frailties()["se"], dense.frailties()["se"], 0.05)


@pytest.mark.parametrize("dist", ["gamma", "gaussian"])
def test_cut_and_shuffled_rows_give_the_same_fit(kidney, dist):
    side = f"age + sex + sex:after(50) + frailty(id, dist='{dist}')"
    whole = sf.coxph(f"Surv(time, status) ~ {side}", kidney).fit()
    early = kidney.assign(start=0, time=kidney["time"].clip(upper=50), late=0)
    early["status"] *= kidney["time"] <= 50
    late = kidney[kidney["time"] > 50].assign(start=50, late=1)
    rows = pd.concat([early, late]).sample(frac=1, random_state=0)
    cut = sf.coxph(f"Surv(start, time, status) ~ {side.replace('after(50)', 'late')}", rows).fit()
    assert_close(cut.summary_frame(), whole.summary_frame())
    assert_close(cut.frailties(), whole.frailties())
    assert_close(cut.llf, whole.llf)
    assert_close(cut.residuals().groupby(level=0).sum(), whole.residuals(), atol=1e-8)


def test_likelihood_ratios_estimate_the_variance_anew(kidney, fit):
    smaller = sf.coxph("Surv(time, status) ~ age + frailty(id)", kidney).fit()
    empty = sf.coxph("Surv(time, status) ~ frailty(id)", kidney).fit()
    gain = 2 * (fit.llf - smaller.llf)
    assert_close(fit.test_terms("lr").loc["sex", "statistic"], gain)
    assert_close(sf.anova(smaller, fit)["statistic"].iloc[1], gain)
    assert_close(sf.anova(fit)["llf"], [empty.llf, smaller.llf, fit.llf])
    assert_close(fit.aic, -2 * fit.llf + 6)
    assert sf.stepwise(fit).terms == ["sex"]
    lower = profile_limit(fit.record, 1, -1, 0.05)
    held = sf.coxph(f"Surv(time, status) ~ age + offset({lower} * sex) + frailty(id)", kidney).fit()
    assert_close(2 * (fit.llf - held.llf), stats.chi2.ppf(0.95, 1))
    for theta in fit.frailty_conf_int(0.1):
        fixed = sf.coxph(f"{KIDNEY} + frailty(id, theta={theta})", kidney).fit()
        assert_close(2 * (fit.llf - fixed.llf), stats.chi2.ppf(0.9, 1))


def test_the_model_evaluates_its_profile_likelihood(fit):
    model, params = fit.model, np.array([0.01, -1.0])
    numerical = [
        (model.loglike(params + h) - model.loglike(params - h)) / 2e-5 for h in 1e-5 * np.eye(2)
    ]
    assert_close(model.score(params), numerical, 1e-5)
    again = model.fit(fit.params, maxiter=0)
    assert_close([again.llf, again.frailty_variance], [fit.llf, fit.frailty_variance])


@pytest.mark.parametrize("term", ["id", "id, dist='gaussian'", "id, theta=0"])
def test_a_variance_of_0_is_the_cox_model(term):
    data = clustered(30, 4, 0, seed=2).assign(id=lambda d: d["time"].rank() % 10)
    fit = sf.coxph(f"Surv(time, status) ~ x + frailty({term})", data).fit()
    cox = sf.coxph("Surv(time, status) ~ x", data).fit()
    assert fit.frailty_variance == 0 and (fit.frailties()["frailty"] == 1).all()
    assert_close([fit.llf, *fit.params, *fit.bse], [cox.llf, *cox.params, *cox.bse])
    assert_close(fit.predict(data, "marginal", 1), cox.predict(data, "survival", 1))
    assert "theta" in term or fit.frailty_test().pvalue == 1


@pytest.mark.parametrize("dist", ["gamma", "gaussian"])
def test_predictions_are_for_a_frailty_of_1_or_averaged_over_all(kidney, dist):
    fit = sf.coxph(f"{KIDNEY} + frailty(id, dist='{dist}')", kidney).fit()
    effect = kidney["id"].map(fit.frailties().set_index("id")["effect"])
    known = sf.coxph(f"{KIDNEY} + offset(effect)", kidney.assign(effect=effect)).fit()
    new, theta = {"age": [40], "sex": [1], "effect": [0]}, fit.frailty_variance
    cumhaz = known.predict(new, "cumhaz", 100).item()
    assert_close(fit.predict(new, "cumhaz", 100), cumhaz)
    curve = fit.survfit(new).summary_frame(100)
    assert_close(curve["survival"], np.exp(-cumhaz))
    law = stats.gamma(1 / theta, scale=theta) if dist == "gamma" else stats.lognorm(np.sqrt(theta))
    mean = integrate.quad(lambda z: np.exp(-z * cumhaz) * law.pdf(z), 0, np.inf)[0]
    assert_close(fit.predict(new, "marginal", [0, 100]), [1, mean])


@pytest.mark.parametrize("dist", ["gamma", "gaussian"])
def test_ten_thousand_clusters_need_no_dense_matrix(dist):
    data = clustered(10_000, 2, 0.5, seed=0, dist=dist)
    tracemalloc.start()
    fit = sf.coxph(f"Surv(time, status) ~ x + z + frailty(id, dist='{dist}')", data).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # the matrix would take 800 MB
    assert len(fit.frailties()) == 10_000
    # Laplace's approximation shrinks the gaussian estimates in clusters this small.
    assert_close(
        [*fit.params, fit.frailty_variance], [0.5, -0.5, 0.5], 0.1 if dist == "gamma" else 0.2
    )


def test_the_bootstrap_draws_clusters(fit):
    drawn = fit.model.resample(np.random.default_rng(0))
    assert len(drawn.frailty) == 38 and (np.bincount(drawn.frailty.codes) == 2).all()
    assert fit.bootstrap(4, seed=0).results.notna().all(axis=None)


def test_infinite_and_aliased_coefficients_are_named(kidney):
    data = kidney.assign(never=(kidney["status"] == 0) & (kidney["id"] > 20))
    with pytest.warns(sf.SurvformWarning, match=r"never.* is infinite"):
        fit = sf.coxph(f"{KIDNEY} + never + frailty(id, sparse=False)", data).fit()
    rest = sf.coxph(f"{KIDNEY} + frailty(id, sparse=False)", data[~data["never"]]).fit()
    assert_close(
        [*fit.params[:2], fit.frailty_variance], [*rest.params, rest.frailty_variance], 1e-4
    )
    with pytest.warns(sf.SurvformWarning, match="collinear"):
        assert len(sf.coxph(f"{KIDNEY} + I(2 * age) + frailty(id)", kidney).fit().params) == 2


def test_the_options_may_be_variables(kidney):
    dist, theta = "gaussian", 0.3
    fit = sf.coxph(f"{KIDNEY} + frailty(id, dist=dist, theta=theta)", kidney).fit()
    assert dist in str(fit) and fit.frailty_variance == theta


def test_arrays_give_the_fit_of_the_formula(kidney):
    endog, exog = kidney[["time", "status"]], kidney[["age", "sex"]]
    term = {"dist": "gaussian", "theta": 0.3, "sparse": False}
    arrays = sf.SharedFrailty(endog, exog, frailty=kidney["id"], offset=kidney["shift"], **term)
    formula = f"{KIDNEY} + offset(shift) + frailty(id, dist='gaussian', theta=0.3, sparse=False)"
    written = sf.SharedFrailty.from_formula(formula, kidney).fit()
    assert_close(arrays.fit().summary_frame(), written.summary_frame())
    assert_close(arrays.fit().bootstrap(2, seed=1).results, written.bootstrap(2, seed=1).results)
    assert arrays.with_terms(["age"]).fit().frailty_variance == 0.3
    with pytest.raises(sf.SurvformError, match="frailty= with arrays"):
        sf.SharedFrailty(endog, exog)
    with pytest.raises(sf.SurvformError, match=r"frailty\(id\) in a formula"):
        sf.SharedFrailty.from_formula(KIDNEY, kidney)


def test_the_scale_of_a_covariate_changes_no_test(kidney, fit):
    moved = sf.coxph(f"{KIDNEY} + frailty(id)", kidney.eval("age = 1e8 * age + 1e12")).fit()
    assert_close(moved.global_tests(), fit.global_tests())


def test_a_saved_fit_predicts_and_names_no_cluster(kidney):
    named = kidney.assign(id="patient-" + kidney["id"].astype(str))
    fit = sf.coxph(f"{KIDNEY} + frailty(id)", named).fit()
    assert "Frailty variance: 0.4078" in " ".join(str(fit).split())
    assert "0.0100" in fit._repr_html_()
    assert pickle.loads(pickle.dumps(fit)).frailties().equals(fit.frailties())
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    bare = sf.SharedFrailtyResults.load(io.BytesIO(file.getvalue()))
    assert fit.frailties()["effect"].to_numpy().tobytes() not in file.getvalue()
    assert not hasattr(bare._null, "effects")
    assert b"patient-" not in file.getvalue() and str(bare) == str(fit)
    assert bare.predict(kidney, "marginal", 50).equals(fit.predict(kidney, "marginal", 50))
    with pytest.raises(sf.SurvformError, match="frailties.*remove_data"):
        bare.frailties()


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("frailty(id, dist='normal')", {}, "'gamma', 'gaussian'"),
        ("frailty(id, distribution='gamma')", {}, "Did you mean 'dist'"),
        ("frailty(id, theta=-1)", {}, "must be a variance"),
        ("frailty(id) + cluster(id)", {}, r"cluster\(\) is not supported"),
        ("frailty(id) + tt(age * t)", {}, r"tt\(\) is not supported"),
        ("frailty(disease) + strata(disease)", {}, "never compared"),
        ("frailty(disease) + C(disease)", {}, "never compared"),
        ("frailty(id > 0)", {}, "never compared"),
        ("frailty(id)", {"ties": "discrete"}, "not ties='discrete'"),
        ("frailty(id)", {"robust": True}, "robust=True"),
        ("frailty(id)", {"firth": True}, "firth=True"),
        ("frailty(id)", {"weights": "shift + 1"}, "not whole numbers"),
        ("frailty(id)", {"subset": "status == 0"}, "no events"),
    ],
)
def test_what_a_frailty_cannot_honour_is_refused(kidney, term, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(f"{KIDNEY} + {term}", kidney, **options)


def test_members_that_would_be_wrong_are_refused(kidney, fit):
    gaussian = sf.coxph(f"{KIDNEY} + frailty(id, dist='gaussian')", kidney).fit()
    fixed = sf.coxph(f"{KIDNEY} + frailty(id, theta=1, sparse=False)", kidney).fit()
    refused = [
        (lambda: fit.check_ph(robust=True), "check_ph"),
        (fit.assess, "assess"),
        (lambda: fit.residuals("dfbeta"), "dfbeta"),
        (lambda: fit.bsejhj, "robust variance"),
        (lambda: fit.get_prediction(kidney, "marginal", 10), "marginal"),
        (lambda: fit.predict(kidney, "marginal"), "marginal.*times="),
        (lambda: fit.baseline_hazard("kalbfleisch-prentice"), "kalbfleisch"),
        (lambda: fit.model.fit(method="bfgs"), "bfgs"),
        (lambda: sf.anova(sf.coxph(KIDNEY, kidney).fit(), fit), "differ in their model"),
        (lambda: gaussian.aic, "REML"),
        (lambda: gaussian.test_terms("lr"), "REML"),
        (gaussian.frailty_conf_int, "REML"),
        (fixed.frailty_test, "theta="),
    ]
    for call, message in refused:
        with pytest.raises(sf.SurvformError, match=message):
            call()


def test_the_baseline_has_the_standard_error_of_the_marginal_likelihood(kidney):
    """A gamma frailty integrates out, which leaves a likelihood in beta, theta and the steps."""
    data = kidney.assign(time=np.ceil(kidney["time"] / 20))
    fit = sf.coxph("Surv(time, status) ~ sex + frailty(id)", data, ties="breslow").fit()
    table, family = fit.baseline_hazard(), pd.factorize(data["id"])[0]
    passed = data["time"].to_numpy()[:, None] >= table["time"].to_numpy()
    dead, sex = data["status"].to_numpy() == 1, data["sex"].to_numpy()
    events = np.bincount(family, dead)

    def loglike(params):
        beta, shape, steps = params[0], 1 / params[1], params[2:]
        total = np.bincount(family, np.exp(beta * sex) * (passed @ np.exp(steps)))
        own = special.gammaln(shape + events) - special.gammaln(shape) + shape * np.log(shape)
        own -= (shape + events) * np.log(shape + total)
        return own.sum() + (beta * sex + steps[passed.sum(axis=1) - 1])[dead].sum()

    steps = np.diff(table["cumhaz"], prepend=0)
    cov = np.linalg.inv(-approx_hess([*fit.params, fit.frailty_variance, *np.log(steps)], loglike))
    slopes = np.tril(np.tile(steps, (len(steps), 1)))
    assert_close(table["se"], np.sqrt(np.diag(slopes @ cov[2:, 2:] @ slopes.T)), rtol=0.005)


def test_dask_is_refused(kidney):
    dask = pytest.importorskip("dask.dataframe")
    with pytest.raises(sf.SurvformError, match=r"frailty\(\)"):
        sf.coxph(f"{KIDNEY} + frailty(id)", dask.from_pandas(kidney, 2))


@pytest.mark.parametrize("name", R["recurrent"])
def test_models_of_recurrent_events_equal_r(name):
    case, data = R["recurrent"][name], read_data("bladder2")
    if name.startswith("wlw"):  # a row for each subject and each of the first four recurrences
        last = data.groupby("id").last().drop(columns=["enum", "event"]).reset_index()
        unreached = last.merge(pd.DataFrame({"enum": [1, 2, 3, 4], "event": 0}), how="cross")
        data = pd.concat([data, unreached]).drop_duplicates(["id", "enum"])
    fit = sf.coxph(case["formula"], data).fit()
    assert_close(fit.params, case["coef"])
    assert_close(fit.bse, case["se"])


@pytest.mark.parametrize("case", stored("penalties")["frailties"], ids=lambda case: case["dist"])
def test_df_gives_the_variance_of_r(case, kidney):
    term = f"frailty(id, dist='{case['dist']}', sparse={case['sparse']}, df={case['df']})"
    fit = sf.coxph(f"{KIDNEY} + {term}", kidney).fit()
    assert_close(fit.frailty_variance, case["theta"])
    assert_close(fit.params, case["coef"])
    assert_close(fit.bse, case["se"])


def test_df_is_then_a_fixed_variance(kidney):
    model = sf.coxph(f"{KIDNEY} + frailty(id, df=10)", kidney)
    fit = pickle.loads(pickle.dumps(model.fit()))
    fixed = sf.coxph(f"{KIDNEY} + frailty(id, theta={fit.frailty_variance!r})", kidney).fit()
    assert_close(fit.ratios("profile"), fixed.ratios("profile"))
    assert_close(fit.global_tests(), fixed.global_tests())
    assert_close(model.loglike(fit.params), fit.llf)
    assert "(for 10 df)" in str(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("df=40", "smaller df="),
        ("df=37.9", "smaller df="),
        ("df=0", "above 0"),
        ("df=3, theta=1", "not both"),
    ],
)
def test_an_impossible_df_is_refused(options, message, kidney):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(f"{KIDNEY} + frailty(id, {options})", kidney).fit()
