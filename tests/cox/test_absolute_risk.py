"""Predicted survival: against R, against a direct sum, and by simulation."""

import io
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.cox.baselines import product_limit
from survform.prediction import averages
from tests.reference import assert_close, read_data, stored

R = stored("cox_risk")
NEW, TIMES = pd.DataFrame(R["new"]), R["times"]
COLUMNS = ["survival", "se", "lower", "upper"]
KP = "kalbfleisch-prentice"


def lung():
    data = read_data("lung")[["time", "status", "age", "sex", "ph.ecog", "inst"]].dropna()
    row = np.arange(1, len(data) + 1)
    weights = {"none": 1, "whole": 1 + row % 3, "part": 0.5 + row % 7 / 4}
    return data.assign(begin=np.floor(data["time"] * (row % 4) / 6), shift=row % 5 / 10, **weights)


def stanford():
    data = sf.datasets.load("stanford")
    return data.assign(wait=data["wait"].where(data["trans"] == 1))


def lung_fit(terms="age + ph.ecog + strata(sex)", **options):
    return sf.coxph(f"Surv(time, status == 2) ~ {terms}", lung(), **options).fit()


@pytest.mark.parametrize("case", R["curves"], ids=lambda c: f"{c['ties']}-{c['weights']}")
def test_curves_and_predictions_equal_r(case):
    fit = sf.coxph(case["formula"], lung(), ties=case["ties"], weights=case["weights"]).fit()
    curves, expected = fit.survfit(NEW), np.transpose([case[name] for name in COLUMNS])
    # R's baseline is never robust, so there the jackknife in tests/prediction is the reference.
    same = slice(None if fit.cov_type == "nonrobust" else 1)
    assert_close(curves.summary_frame(TIMES)[COLUMNS[same]], expected[:, same])
    assert_close(curves.quantile()["time"], case["median"])
    assert_close(fit.predict(NEW, "quantile"), case["median"])
    table = fit.get_prediction(NEW, "survival", TIMES).summary_frame().iloc[:, 1:]
    assert_close(table, curves.summary_frame(TIMES)[COLUMNS])
    assert_close(fit.predict(NEW, "cumhaz", TIMES).stack(), -np.log(case["survival"]))
    if fit.cov_type == "nonrobust":
        lower = fit.survfit(NEW, conf_type="log-log").summary_frame(TIMES)["lower"]
        assert_close(lower, case["loglog"])
    assert_close(fit.survfit(NEW, method=KP).summary_frame(TIMES)["survival"], case["product"])


def numerical_covariance(fit, statistic):
    """The delta method by finite differences, in each coefficient and each step of the baseline."""
    beta, baseline, shifted = (
        fit.params.to_numpy(),
        fit._baseline,
        fit.model.fit(fit.params, maxiter=0),
    )
    slopes = [
        (
            statistic(fit.model.fit(beta + h, maxiter=0))
            - statistic(fit.model.fit(beta - h, maxiter=0))
        )
        / 2e-6
        for h in 1e-6 * np.eye(len(beta))
    ]
    steps, centre = [], statistic(fit)
    for h in 1e-8 * np.eye(len(baseline.hazard)):
        shifted._baseline = replace(baseline, hazard=baseline.hazard + h * baseline.hazard * 10)
        steps.append((statistic(shifted) - centre) / 1e-7)
    slopes, steps = np.array(slopes), np.array(steps)
    relative = baseline.variance / baseline.hazard**2
    return slopes.T @ fit.cov_params().to_numpy() @ slopes + (steps.T * relative) @ steps


def coarse():
    """Few event times, so that finite differences are quick."""
    data = stanford()
    return data.assign(days=np.ceil(np.sqrt(data["days"]) / 8) * 8, wait=np.sqrt(data["wait"]) * 2)


@pytest.mark.parametrize("terms", ["strata(age > 48)", "after(wait) + age:tcut(0, [0, 16, 99])"])
@pytest.mark.parametrize("averaged", [False, True])
def test_errors_of_curves_differences_and_areas_equal_finite_differences(terms, averaged):
    fit = sf.coxph(f"Surv(days, cens) ~ I(age % 2) + {terms}", coarse()).fit()

    def curves(fit):
        if averaged:
            at = {"age": [41, 46]} if "after" in terms else {"age": [41, 50]}
            return fit.standardize(at, target="sample")
        return fit.survfit({"age": [41, 46], "wait": [10, np.nan]})

    def statistic(fit):
        made = curves(fit)
        return np.append(made.summary_frame(25)["survival"], made.record.shape.restricted_mean(28))

    cov, made = numerical_covariance(fit, statistic), curves(fit)
    se = np.append(made.summary_frame(25)["se"], made.rmst(28)["se"])
    assert_close(se, np.sqrt(np.diag(cov)), rtol=1e-5)
    differences = [made.compare_survival(25)["se"], made.compare_rmst(28)["se"]]
    contrasts = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])
    assert_close(differences, np.sqrt(np.diag(contrasts @ cov @ contrasts.T)), rtol=1e-5)


def test_a_path_equals_r_and_the_same_change_written_with_after():
    fit = sf.coxph(
        "Surv(start, stop, event) ~ age + transplant + surgery", read_data("heart")
    ).fit()
    path = {"start": [50, 0], "stop": [1000, 50], "age": 2, "transplant": [1, 0], "surgery": 0}
    table = fit.survfit(path | {"who": "a"}, id="who").summary_frame([30, 50, 200, 900, 1001])
    assert_close(table["survival"], [*R["path"], np.nan])

    whole = sf.coxph("Surv(days, cens) ~ age + after(wait)", stanford().query("days > 0")).fit()
    sample = whole.model.sample
    rows = {"a": sample.times.start, "b": sample.times.exit, "d": sample.times.event}
    rows |= {"age": sample.exog[:, 0], "z": sample.exog[:, 1]}
    split = sf.coxph("Surv(a, b, d) ~ age + z", rows).fit()
    path = {"a": [0, 60], "b": [60, 999], "age": 45, "z": [0, 1], "who": 1}
    expected = split.survfit(path, id="who").summary_frame(TIMES)[COLUMNS]
    new = {"age": 45, "wait": 60}
    assert_close(whole.survfit(new).summary_frame(TIMES)[COLUMNS], expected)
    assert_close(whole.get_prediction(new, "survival", TIMES).summary_frame().iloc[:, 1:], expected)
    always = whole.predict({"age": 45, "after(wait)": 1}, "survival", 700)
    assert_close(always, split.predict({"age": 45, "z": 1}, "survival", 700))


def test_a_path_may_change_stratum_but_not_skip_time():
    fit = sf.coxph("Surv(begin, time, status == 2) ~ age + strata(sex)", lung()).fit()
    path = {"begin": [0, 200], "time": [200, 600], "age": 60, "sex": [2, 1], "id": 7}
    each = fit.predict({"age": 60, "sex": [1, 2]}, "cumhaz", [200, 500]).to_numpy()
    found = fit.survfit(path, id="id").summary_frame(500)["cumhaz"]
    assert_close(found, each[1, 0] + each[0, 1] - each[0, 0])
    with pytest.raises(sf.SurvformError, match="path 7 overlap or leave a gap"):
        fit.survfit(path | {"begin": [0, 210]}, id="id")
    with pytest.raises(sf.SurvformError, match="id= needs a fit to Surv.entry"):
        lung_fit().survfit(path, id="id")


def test_without_covariates_the_product_limit_is_kaplan_meier_with_greenwood():
    formula = "Surv(begin, time, status == 2) ~ strata(sex)"
    fit = sf.coxph(formula, lung(), weights="whole").fit()
    for start in (None, 310):
        curves = fit.survfit(method=KP, start_time=start)
        km = sf.survfit(formula, lung(), weights="whole", start_time=start)
        assert_close(
            curves.summary_frame(TIMES)[["sex", *COLUMNS]],
            km.summary_frame(TIMES)[["sex", *COLUMNS]],
        )
    assert_close(curves.compare_rmst(700), km.compare_rmst(700))


def test_the_product_limit_has_its_own_derivative_and_may_reach_zero():
    fit = sf.coxph("Surv(time, status) ~ karno + age", read_data("veteran")).fit()
    at = fit.model.likelihood.at
    for j, h in enumerate(1e-7 * np.eye(2)):
        up, down = (
            product_limit(fit._baseline, at(fit.record.z + s * h)).hazard[:-1] for s in (1, -1)
        )
        assert_close(fit._product_limit.hazard_mean[:-1, j], (down - up) / 2e-7, rtol=1e-5)
    assert fit.baseline_hazard(KP)["survival"].iloc[-1] == 0
    curve = fit.survfit({"karno": 90, "age": 50}, method=KP)
    assert curve.summary_frame(2000)["survival"].item() == 0
    assert curve.rmst(2000)["se"].item() > 0


def test_someone_who_enters_at_a_death_is_not_at_risk_of_it():
    fit = sf.coxph("Surv(a, b, e) ~ 1", {"a": [0, 0, 1], "b": [1, 3, 3], "e": [1, 0, 0]}).fit()
    assert_close(fit.survfit(method=KP).summary_frame(1)["survival"], 0.5)
    assert_close(fit.predict(None, "cumhaz", 1), [0.5] * 3)


def test_curves_are_right_continuous_steps_and_unknown_past_the_end():
    fit = sf.coxph("Surv(t) ~ 1", {"t": [1, 2, 3, 4]}).fit()
    assert_close(fit.survfit(method=KP).quantile()["time"], 2.5)
    times = [4, -1, 0.999, 1, 0.1 * 3 * 10 - 1e-15, 4.5]
    expected = [25 / 12, 0, 0, 1 / 4, 13 / 12, np.nan]
    assert_close(fit.predict({"t": 1}, "cumhaz", times), expected)
    assert_close(fit.survfit().summary_frame(times)["cumhaz"], expected)
    assert_close(fit.standardize().summary_frame(times)["cumhaz"], expected)


def test_events_at_time_0_and_before_it_count():
    data = {"a": [-3, -3, -3, -3], "b": [-1, 0, 2, 3], "t": [0, 0, 2, 3]}
    assert_close(
        sf.coxph("Surv(a, b, b < 3) ~ 1", data).fit().predict(data, "cumhaz", 0), [7 / 12] * 4
    )
    fit = sf.coxph("Surv(t) ~ 1", data, ties="breslow").fit()
    assert_close(fit.survfit().summary_frame(0)["cumhaz"], 0.5)


def test_a_change_at_time_0_or_before_it_acts_only_afterwards():
    data = stanford().assign(days=lambda d: (d["days"] - 2).clip(lower=0))
    new = {"wait": [0, np.nan]}
    fit = sf.coxph("Surv(days, cens) ~ after(wait)", data).fit()
    predicted = fit.predict(new, "cumhaz", [0, 50])
    assert_close(predicted[0], [fit.baseline_hazard()["cumhaz"][0]] * 2)
    moved = data.assign(a=-31, days=data["days"] - 30, wait=data["wait"] - 30)
    early = sf.coxph("Surv(a, days, cens) ~ after(wait)", moved).fit()
    assert_close(early.predict({"wait": [-30, np.nan]}, "cumhaz", [-30, 20]), predicted)


def test_new_data_with_one_level_a_missing_value_or_an_unseen_level():
    fit = sf.coxph(
        "Surv(time, status) ~ celltype + karno + strata(trt)", read_data("veteran")
    ).fit()
    new = pd.DataFrame({"celltype": "large", "karno": [60, None, 70], "trt": 1}, index=list("aab"))
    predicted = fit.predict(new, "survival", 100)
    assert predicted.isna().tolist() == [False, True, False]
    assert predicted.index.tolist() == list("aab")
    curves = fit.survfit(new)
    assert_close(curves.summary_frame(100)["survival"], predicted)
    assert curves.quantile()["time"].isna().tolist() == [False, True, False]
    assert fit.predict(new.iloc[1:2], "survival", [1, 2]).isna().all(axis=None)
    assert fit.survfit(new.iloc[1:2]).summary_frame(100)["survival"].isna().all()
    for column, level in (("celltype", "huge"), ("trt", 3)):
        with pytest.raises(sf.SurvformError, match=f"level '?{level}"):
            fit.survfit(new.assign(**{column: level}))


def test_without_the_strata_each_row_gets_a_curve_in_each():
    fit = lung_fit()
    crossed = fit.survfit(NEW.drop(columns="sex")).summary_frame(300)
    full = NEW.loc[[0, 0, 1, 1]].assign(sex=[1, 2, 1, 2])
    pd.testing.assert_frame_equal(crossed, fit.survfit(full).summary_frame(300))
    with pytest.raises(sf.SurvformError, match="sex"):
        fit.predict(NEW.drop(columns="sex"), "survival", 300)


def test_time_outside_the_breaks_is_unknown():
    with pytest.warns(sf.SurvformWarning, match="outside the breaks"):
        fit = lung_fit("tcut(age * 10, [500, 800, 1200])")
    predicted = fit.predict({"age": [40, 60, 75]}, "survival", [50, 500])
    assert predicted.isna().to_numpy().tolist() == [[True, True], [False, False], [False, True]]
    assert fit.survfit({"age": 40}, start_time=100).summary_frame(500)["survival"].notna().all()
    with pytest.raises(sf.SurvformError, match="outside the breaks"):
        fit.standardize({"age": 40})


def test_standardized_curves_are_weighted_means_of_predictions():
    data = lung()
    fit = lung_fit("age + ph.ecog + offset(shift) + strata(sex)", weights="part")
    curves = fit.standardize({"ph.ecog": [0, 2], "sex": [1, 2]})
    assert curves.groups.to_numpy().tolist() == [[0, 1], [0, 2], [2, 1], [2, 2]]
    predicted = fit.predict(data.assign(**{"ph.ecog": 2, "sex": 1}), "survival", TIMES)
    expected = np.average(predicted, 0, data["part"])
    assert_close(curves.summary_frame(TIMES)["survival"][8:12], expected)
    alone = fit.standardize(data=NEW, weights=[0, 3]).summary_frame(TIMES)[COLUMNS]
    assert_close(alone, fit.survfit(NEW[1:]).summary_frame(TIMES)[COLUMNS])
    with pytest.warns(sf.SurvformWarning, match="leaves out 1 rows"):
        lacking = fit.standardize(data=NEW.assign(age=[np.nan, 72]))
    assert_close(lacking.summary_frame(TIMES)[COLUMNS], alone)


def simulated(rng, n):
    x = rng.normal(size=n)
    z = (x + np.sin(np.arange(n)) * 2 > 0).astype(int)
    life, limit = rng.exponential(np.exp(0.5 * z - 0.8 * x)), rng.uniform(0, 4, n)
    return pd.DataFrame({"t": np.minimum(life, limit), "d": life < limit, "x": x, "z": z})


def test_stand_ins_give_the_curve_of_all_subjects(monkeypatch):
    data = simulated(np.random.default_rng(1), 1500).round({"t": 2})
    fit = sf.coxph("Surv(t, d) ~ x + z + strata(x > 0)", data).fit()
    quick = fit.standardize({"z": [0, 1]})
    assert len(np.unique(fit._hazard().subjects(fit._hazard().paths(data)).panels()[0])) < 22
    monkeypatch.setattr(averages, "FEWEST_CONDENSED", np.inf)
    full = fit.standardize({"z": [0, 1]})
    assert_close(quick.summary_frame()[COLUMNS], full.summary_frame()[COLUMNS], rtol=1e-9)
    assert_close(quick.compare_rmst(2), full.compare_rmst(2), rtol=1e-9)


def subjects_of(rows, terms, **options):
    curves = sf.coxph(f"Surv(start, stop, event) ~ {terms}", rows).fit().standardize(**options)
    return curves.summary_frame(99)["survival"]


def test_subjects_that_the_rows_prove_need_no_warning():
    heart = read_data("heart")
    first = heart.drop_duplicates("id")
    terms = "age + transplant + cluster(id)"
    assert_close(subjects_of(heart[::-1], terms), subjects_of(heart, terms, data=first))
    together = first.assign(start=first["id"] % 3 / 9)  # all are at risk at time 0.5
    for terms in ("age", "age + cluster(id % 10)"):
        assert_close(subjects_of(together, terms), subjects_of(together, terms, data=together))


def test_every_guess_at_the_subjects_is_said():
    heart = read_data("heart").sample(frac=1, random_state=1)
    first, row = heart.query("start == 0"), np.arange(40)
    entering = heart.assign(start=heart["start"].where(heart["start"] > 0, heart["id"] % 3 / 9))
    pausing = heart.assign(start=heart["start"] * 1.001)
    # Different people, each of whom happens to enter at an age at which another leaves.
    aged = pd.DataFrame({"start": 90 + row // 4, "stop": 91 + row // 4, "event": row % 3 == 0})
    aged["age"] = row % 7
    for data, terms, guess, taken in (
        (heart, "age", "only the 103 of 172 rows that start at 0", first),
        (entering, "age", "all 172 rows", entering),
        (pausing, "age", "all 172 rows", pausing),
        (pausing, "age + cluster(id)", "the first row of each of the 103 clusters", first),
        (aged, "age", "only the 4 of 40 rows that start at 90", aged[:4]),
    ):
        with pytest.warns(sf.SurvformWarning, match=f"takes {guess} as the subjects"):
            guessed = subjects_of(data, terms)
        assert_close(guessed, subjects_of(data, terms, data=taken))


def test_a_stratum_that_nobody_has_entered_yet_gets_a_warning():
    data = lung().eval("begin = (sex - 1) * 200").query("time > begin")
    fit = sf.coxph("Surv(begin, time, status == 2) ~ age + strata(sex)", data).fit()
    woman = {"age": 60, "sex": 2}
    for call in (
        lambda: fit.survfit(woman),
        lambda: fit.predict(woman, "survival", 300),
        lambda: fit.standardize(data=data),
    ):
        with pytest.warns(sf.SurvformWarning, match="nobody at risk until as late as time 200"):
            call()
    assert fit.predict(woman | {"sex": 1}, "survival", 199).item() < 0.8
    assert "reaching time 200" in repr(fit.standardize(data=data, start_time=200))


def test_paths_that_begin_at_different_times_say_so():
    fit = sf.coxph("Surv(begin, time, status == 2) ~ age", lung()).fit()
    curves = fit.survfit({"begin": [0, 200], "time": 600, "age": 60, "id": [1, 2]}, id="id")
    later = fit.survfit({"age": 60}, start_time=200.5)
    assert_close(curves.summary_frame(400)["survival"][1], later.summary_frame(400)["survival"])
    assert "the time at which it begins" in repr(curves)


def test_hazards_beyond_a_float():
    fit = lung_fit("I(age + 1e5)")
    assert (fit.baseline_hazard()["cumhaz"] == 0).all()
    assert_close(*(f.predict(NEW, "survival", 300) for f in (fit, lung_fit("age"))))
    assert fit.standardize({"age": 1e6}).summary_frame(300)["survival"].item() == 0


def test_weights_in_another_order_get_a_warning():
    with pytest.warns(sf.SurvformWarning, match="used by position"):
        lung_fit().standardize(data=NEW, weights=NEW["age"][::-1])


def test_a_saved_fit_without_its_rows_predicts_the_same_in_a_new_process(tmp_path):
    fit = lung_fit("C(ph.ecog > 0) + ns(age, 3) + strata(sex)")
    fit.save(tmp_path / "fit", remove_data=True)
    code = (
        f"import survform as sf; fit = sf.CoxPHResults.load({str(tmp_path / 'fit')!r}); new = {R['new']}\n"
        "print(*fit.predict(new, 'survival', 300), *fit.standardize(data=new).rmst(300)['se'],"
        f"*fit.survfit(new, method={KP!r}).summary_frame(300)['se'])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    expected = [
        *fit.predict(NEW, "survival", 300),
        *fit.standardize(data=NEW).rmst(300)["se"],
        *fit.survfit(NEW, method=KP).summary_frame(300)["se"],
    ]
    assert_close(printed.split(), expected, rtol=1e-14)
    bare = sf.CoxPHResults.load(io.BytesIO((tmp_path / "fit").read_bytes()))
    with pytest.raises(sf.SurvformError, match="remove_data.*data="):
        bare.standardize({"age": 60})


def test_curves_print_plot_and_pickle():
    for curves in (lung_fit().survfit(NEW), lung_fit().standardize({"sex": [1, 2]})):
        again = pickle.loads(pickle.dumps(curves))
        assert_close(again.compare_rmst(500), curves.compare_rmst(500))
        assert "median" in repr(curves)
        assert len(curves.plot().get_legend().get_texts()) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.survfit(), "survfit.. needs new data, with 'age' and 'ph.ecog'"),
        (lambda fit: fit.survfit(NEW[:0]), "no rows"),
        (lambda fit: fit.survfit(NEW, method="kp"), "method="),
        (lambda fit: fit.survfit(NEW, start_time=5000), "start_time"),
        (lambda fit: fit.predict(NEW, "survival"), "needs times="),
        (lambda fit: fit.predict(NEW, "survivl", 1), "Did you mean 'survival'"),
        (lambda fit: fit.standardize({"agee": 1}), "Did you mean 'age'"),
        (lambda fit: fit.standardize({"time": 1}), "not in the model"),
        (lambda fit: fit.standardize({"age": []}), "no values"),
        (lambda fit: fit.standardize({"age": np.nan}), "missing value"),
        (lambda fit: fit.standardize("age"), "by column"),
        (lambda fit: fit.standardize(weights="whole"), "belongs to data="),
        (lambda fit: fit.standardize(data=NEW, weights=[1, -1]), "0 or more"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call(lung_fit())
