import copy
import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import survform as sf
from tests.reference import assert_close, read_data, stored

R = stored("finegray")
NEW = pd.DataFrame({"age": [50, 70], "male": [0, 1], "shift": [0, 0.2], "arm": [1, 0]})
RESPONSE = "Surv(time, status, censored=0)"
METHODS = ["geskus", "fine-gray"]


def augmented(name):
    data = read_data(name)
    if name == "mgus2":
        data["time"] = data["ptime"].where(data["pstat"] == 1, data["futime"])
        data["status"] = np.where(data["pstat"] == 1, 1, 2 * data["death"])
    elif name == "melanoma":
        data = data.assign(time=data["days"], status=data["dc"].map({1: 1, 2: 0, 3: 2}))
    row = np.arange(1, len(data) + 1)
    return data.assign(
        male=data["sex"].isin(["M", "m", 2]).astype(int),
        begin=np.floor(data["time"] * (row % 3) / 4),
        shift=row % 5 / 10,
        arm=row % 2,
        centre=row % 23,
        row=row,
    )


def simulated(n, seed, share=0.5, beta=0.5):
    """Fine and Gray's design, in which F(t | x) = 1 - (1 - share (1 - exp(-t))) ** exp(beta x)."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    reached = (1 - (1 - rng.uniform(size=n)) ** np.exp(-beta * x)) / share
    first = reached < 1
    time = np.where(first, -np.log1p(-reached * first), rng.exponential(size=n))
    censoring = rng.uniform(0, 3, n)
    status = np.where(censoring < time, 0, 2 - first)
    return pd.DataFrame({"time": np.minimum(time, censoring), "status": status, "x": x})


@pytest.fixture(scope="module")
def melanoma():
    return augmented("melanoma")


@pytest.fixture(scope="module")
def fit(melanoma):
    return sf.finegray(f"{RESPONSE} ~ age + male", melanoma).fit()


@pytest.mark.parametrize("case", R["survival"], ids=lambda c: f"{c['data']}-{c['ties']}")
def test_fit_equals_r_survival(case):
    data = augmented(case["data"])
    fit = sf.finegray(case["formula"], data, cause=case["cause"], ties=case["ties"]).fit()
    assert (fit.nobs, fit.n_events) == (len(data), (data["status"] == case["cause"]).sum())
    assert_close(fit.params, case["coef"])
    assert_close(fit.bse, case["se"])
    assert_close(np.sqrt(np.diag(fit.normalized_cov_params)), case["naive"])
    assert_close(fit.llf, case["llf"])
    predicted = fit.get_prediction(NEW, "incidence", case["times"]).summary_frame()
    assert_close(predicted["predicted"], case["incidence"])
    # R's standard error is robust in the coefficients alone, which is ours with independent steps.
    as_in_r = copy.copy(fit)
    as_in_r._dependence = None
    se = as_in_r.get_prediction(NEW, "incidence", case["times"]).se
    assert_close(se.to_numpy().ravel(), case["incidence_se"])
    curves = fit.cuminc(NEW).summary_frame(case["times"])
    assert_close(curves[["time", "incidence", "se", "lower", "upper"]], predicted)


@pytest.mark.parametrize("case", R["crr"], ids=lambda c: f"{c['data']}-{c['cause']}")
def test_fit_equals_crr(case):
    options = {"cause": case["cause"], "ties": "breslow", "method": "fine-gray"}
    fit = sf.finegray(case["formula"], augmented(case["data"]), **options).fit()
    assert_close(fit.params, case["coef"])
    assert_close(fit.bse, case["se"])
    assert_close(fit.llf, case["llf"])
    assert_close(fit.predict(NEW, "incidence", case["times"]).to_numpy().ravel(), case["incidence"])
    assert_close(
        fit.residuals("schoenfeld").groupby(level="time").sum().head(10), case["schoenfeld"]
    )


def test_cause_specific_hazards_equal_r(melanoma):
    for cause, case in enumerate(R["cause_specific"], 1):
        fit = sf.coxph(f"Surv(time, status == {cause}) ~ age + male", melanoma).fit()
        assert_close([fit.params, fit.bse], [case["coef"], case["se"]])


@pytest.mark.parametrize("entry", ["", "begin, "])
def test_without_covariates_the_product_of_the_steps_is_aalen_johansen(entry):
    data, formula = augmented("mgus2"), f"Surv({entry}time, status, censored=0) ~ 1"
    baseline = sf.finegray(formula, data, ties="breslow").fit().baseline_hazard()
    curve = sf.cuminc(formula, data).summary_frame(baseline["time"]).query("cause == 1")
    assert_close(1 - np.cumprod(1 - np.diff(baseline["cumhaz"], prepend=0)), curve["incidence"])


@pytest.mark.filterwarnings("ignore:No row of")
@pytest.mark.parametrize("method", METHODS)
def test_without_censoring_it_is_cox_with_the_competing_rows_kept(melanoma, method):
    data = melanoma.query("status > 0").assign(wait=lambda d: 40 * d["row"] % 2500)
    side = (
        "male + after(wait) + tcut(age * 365, [0, 20000, 25000, 1e5]) + offset(shift) + strata(arm)"
    )
    fit = sf.finegray(f"{RESPONSE} ~ {side}", data, method=method).fit()
    kept = data.assign(time=data["time"].where(data["status"] == 1, 6000))
    cox = sf.coxph(f"Surv(time, status == 1) ~ {side}", kept, robust=True).fit()
    assert_close(fit.summary_frame(), cox.summary_frame())
    for kind in ("score", "dfbeta", "dfbetas", "schoenfeld"):
        assert_close(fit.residuals(kind), cox.residuals(kind), atol=1e-8)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(METHODS))
def test_weights_are_repeated_rows_in_any_order(seed, method):
    data = (
        simulated(80, seed).round({"time": 1}).assign(w=np.arange(80) % 3 + 1, g=np.arange(80) % 2)
    )
    formula, options = f"{RESPONSE} ~ x + strata(g)", {"ties": "breslow", "method": method}
    weighted = sf.finegray(formula, data, weights="w", **options).fit()
    rows = data.loc[data.index.repeat(data["w"])].sample(frac=1, random_state=seed)
    repeated = sf.finegray(formula, rows, **options).fit()
    assert_close(weighted.summary_frame(), repeated.summary_frame())
    assert_close(weighted.baseline_hazard(), repeated.baseline_hazard())


@pytest.mark.parametrize("method", METHODS)
def test_sampling_weights_have_no_scale_and_equal_clustered_copies(melanoma, method):
    data, options = melanoma.eval("w = 1 + row % 3"), {"ties": "breslow", "method": method}
    sampled = sf.finegray(f"{RESPONSE} ~ age + male", data, weights="w / 7", **options).fit()
    copies = data.loc[data.index.repeat(data["w"])]
    clustered = sf.finegray(f"{RESPONSE} ~ age + male + cluster(row)", copies, **options).fit()
    assert_close(sampled.summary_frame(), clustered.summary_frame())


@pytest.mark.parametrize("scale", [1 / 7, 100.5])
def test_the_error_of_an_incidence_takes_sampling_weights_at_any_scale(melanoma, scale):
    formula, weights = f"{RESPONSE} ~ age + male", np.full(len(melanoma), scale)
    plain, sampled = (sf.finegray(formula, melanoma, weights=w).fit() for w in (None, weights))
    assert_close(sampled.cuminc(NEW).summary_frame(1826), plain.cuminc(NEW).summary_frame(1826))


def test_the_baseline_has_the_jackknifes_standard_error():
    data = pd.DataFrame({"time": [1, 1, 2, 3], "status": [1, 1, 0, 1], "w": [0.5, 4, 2, 1.5]})
    fit = sf.finegray(f"{RESPONSE} ~ 1", data, weights="w", ties="breslow").fit()
    influence = data["w"] * (np.array([1, 1, 0, 0]) / 8 - 4.5 / 8**2)  # the last step is always 1
    assert_close(fit.baseline_hazard()["se"], [np.linalg.norm(influence)] * 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("term", ["after({})", "tcut(0, [0, {}, 6000])"])
def test_a_competing_event_at_time_0_counts_in_rows_that_are_cut(melanoma, method, term):
    assert melanoma.loc[melanoma["time"].idxmin(), ["time", "status"]].tolist() == [10, 2]
    early, late = (
        sf.finegray(
            f"Surv(time - {k}, status, censored=0) ~ age:{term.format(1000 - k)}",
            melanoma,
            method=method,
        ).fit()
        for k in (10, 0)
    )
    assert_close(early.summary_frame(), late.summary_frame())


def test_equal_entries_are_no_delayed_entry(melanoma):
    plain, entered = (
        sf.finegray(f"{response} ~ age:after(1000)", melanoma, method="fine-gray").fit()
        for response in (RESPONSE, "Surv(0 * time, time, status, censored=0)")
    )
    assert_close(entered.summary_frame(), plain.summary_frame())
    assert "cluster" not in str(entered)


def test_a_subject_may_have_several_rows(melanoma, fit):
    middle = np.floor(melanoma["time"] / 2)
    rows = pd.concat(
        [melanoma.assign(begin=0, time=middle, status=0), melanoma.assign(begin=middle)]
    )
    formula = "Surv(begin, time, status, censored=0) ~ age + male"
    cut = sf.finegray(f"{formula} + cluster(row)", rows).fit()
    assert_close(cut.summary_frame(), fit.summary_frame())
    assert_close(cut.baseline_hazard(), fit.baseline_hazard())
    assert "give id=" in " ".join(str(sf.finegray(formula, rows).fit()).split())


def test_strata_have_their_own_censoring(melanoma):
    both = sf.finegray(f"{RESPONSE} ~ age:strata(male)", melanoma, method="fine-gray").fit()
    for male, rows in melanoma.groupby("male"):
        own = sf.finegray(f"{RESPONSE} ~ age", rows, method="fine-gray").fit()
        assert_close(both.summary_frame().iloc[male], own.summary_frame())
        times = [1000, rows["time"].max() + 1]
        new = {"age": [50], "male": [male]}
        assert_close(both.predict(new, "incidence", times), own.predict(new, "incidence", times))


def test_the_likelihood_survives_risk_scores_that_overflow():
    data = pd.DataFrame(
        {"time": range(1, 8), "status": [1, 2, 1, 1, 0, 1, 0], "x": [9, 3, 2, 1, 4, 0, 0]}
    )
    model = sf.finegray(f"{RESPONSE} ~ x", data)
    # Each risk set is its greatest score; the competing row has the weight 2/3 at the last.
    assert_close(model.loglike([300]), 300 * (0 - 2 - 3 - 3) - np.log(2 / 3))


def test_limits_cover_the_coefficient_and_the_incidence():
    truth, covered = 1 - (1 - 0.5 * (1 - np.exp(-1))) ** np.exp(0.5), []
    for seed in range(150):
        fit = sf.finegray(f"{RESPONSE} ~ x", simulated(200, seed)).fit()
        limits = fit.get_prediction({"x": [1]}, "incidence", 1).conf_int()[0]
        covered.append([np.prod(fit.conf_int().iloc[0] - 0.5) < 0, np.prod(limits - truth) < 0])
    assert_close(np.mean(covered, axis=0), [0.95, 0.95], 0, 0.04)


@pytest.mark.parametrize("method", METHODS)
def test_memory_does_not_grow_with_rows_times_event_times(method):
    data = simulated(30_000, 0)
    tracemalloc.start()
    fit = sf.finegray(f"{RESPONSE} ~ x", data, method=method).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (
        peak < 25e6
    )  # a row for each pair of a competing event and an event time would take gigabytes
    assert abs(fit.params["x"] - 0.5) < 3 * fit.bse["x"]


def test_arrays_and_named_causes_give_the_same_fit(melanoma):
    second = sf.finegray(f"{RESPONSE} ~ age + strata(arm)", melanoma[1:], cause=2).fit()
    endog = melanoma[["time", "status"]].astype(float)
    endog.iloc[0, 1] = np.nan
    arrays = sf.FineGray(endog, melanoma[["age"]], strata=melanoma["arm"], cause=2).fit()
    named = melanoma[1:].assign(
        status=melanoma["status"].map({0: "alive", 1: "melanoma", 2: "other"})
    )
    words = sf.finegray(
        "Surv(time, status, censored='alive') ~ age + strata(arm)", named, cause="other"
    )
    assert arrays.n_dropped == 1
    assert_close(arrays.summary_frame(), second.summary_frame())
    assert_close(words.fit().summary_frame(), second.summary_frame())


def test_refits_keep_the_cause(melanoma):
    fit = sf.finegray(f"{RESPONSE} ~ age + male + male:after(1000)", melanoma, cause=2).fit()
    chosen = sf.stepwise(fit, criterion="wald").fit
    assert_close(chosen.params, sf.finegray(f"{RESPONSE} ~ age", melanoma, cause=2).fit().params)
    assert_close(chosen.bootstrap(60, seed=1).std, chosen.bse, 0.3)


def test_curves_say_what_they_are(melanoma, fit):
    adjusted = fit.standardize({"male": [1]})
    mean = fit.predict(melanoma.assign(male=1), "incidence", 2000).mean()
    assert_close(adjusted.summary_frame(2000)["survival"], 1 - mean)
    assert adjusted.plot().get_ylabel() == "1 - cumulative incidence of cause 1"
    curves = fit.cuminc(NEW, conf_type="plain", alpha=0.1)
    table = curves.summary_frame()
    assert_close(table["upper"], table["incidence"] + 1.6448536 * table["se"])
    assert "90% confidence intervals" in str(curves) and "<table" in curves._repr_html_()
    assert_close(curves.plot().lines[1].get_ydata()[-1], table["incidence"].iloc[-1])


def test_a_saved_fit_predicts(fit):
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    for again in (
        pickle.loads(pickle.dumps(fit)),
        sf.FineGrayResults.load(io.BytesIO(file.getvalue())),
    ):
        assert str(again) == str(fit)
        assert again.cuminc(NEW).summary_frame().equals(fit.cuminc(NEW).summary_frame())
    assert again.model.rows is None and "centred" not in vars(again.model)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, status == 1) ~ age", {}, "censored=0"),
        (f"{RESPONSE} ~ age", {"cause": 0}, "cause=0 is not one of 1, 2"),
        (f"{RESPONSE} ~ age", {"subset": "status == 0"}, "no events"),
        (f"{RESPONSE} ~ age", {"ties": "discrete"}, "ties='discrete'"),
        (f"{RESPONSE} ~ age", {"firth": True}, "no option 'firth'"),
        (f"{RESPONSE} ~ tt(age * t)", {}, r"tt\(\) is not supported"),
        (f"{RESPONSE} ~ frailty(centre)", {}, r"frailty\(\) is not supported"),
        (f"{RESPONSE} ~ age:tcut(0, [0, 900, 2000])", {}, "cover all the follow-up"),
        ("Surv(begin, time, status, censored=0) ~ age", {"method": "fine-gray"}, "entry times"),
        ("Surv(time // 3, time, status, censored=0) ~ age", {}, "At time 10 everyone at risk"),
    ],
)
def test_bad_requests_are_refused(melanoma, formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.finegray(formula, melanoma, **options)


def test_members_that_would_be_wrong_are_refused(fit):
    refused = [
        (lambda: fit.aic, "not a likelihood"),
        (lambda: fit.test_terms("lr"), "not a likelihood"),
        (lambda: fit.conf_int(method="profile"), "not a likelihood"),
        (lambda: sf.anova(fit), "not a likelihood"),
        (lambda: fit.predict(NEW, "incidence"), "incidence.*times="),
        (lambda: fit.survfit(NEW, start_time=100), "start_time="),
        (lambda: fit.residuals("deviance"), "deviance"),
        (fit.assess, "assess"),
    ]
    for call, message in refused:
        with pytest.raises(sf.SurvformError, match=message):
            call()
    assert list(fit.global_tests().index) == ["wald"]


def test_dask_is_refused(melanoma):
    dask = pytest.importorskip("dask.dataframe")
    with pytest.raises(sf.SurvformError, match="Dask"):
        sf.finegray(f"{RESPONSE} ~ age", dask.from_pandas(melanoma, 2))
