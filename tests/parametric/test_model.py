"""Identities, convergence, boundaries, refusals, saving and Dask."""

import io
import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import survform as sf
from survform.core import jets
from survform.parametric import starting_values
from tests.parametric.data import DEATH, FAMILIES, fitted, lung, slopes
from tests.reference import assert_close

KIDNEY = "Grouped(start, end, at_risk, died, withdrawn) ~ 1"
COHORTS = {
    "melanoma": "Surv(days / {unit}, dc != 2) ~ C(sex) + age + C(ulc) + thick",
    "diet": "Surv(doe, dox, chd, origin=dob, unit='{name}') ~ exposure",
    "stanford": "Surv(days / {unit}, cens) ~ age",
    "rhabdomyosarcoma": "Surv(months * 30.4 / {unit}, relapse) ~ 1",
    "nickel": "Surv(agein * 365.25 / {unit}, ageout * 365.25 / {unit}, icd > 0) ~ log(exposure + 1)",
}


class Logistic(sf.Distribution):
    """The log-logistic distribution, as a user would write it."""

    parameters = ("log(shape)",)

    def cumhaz(self, time, linear, log_shape):
        return np.log1p((time / np.exp(linear)) ** np.exp(log_shape))

    def log_hazard(self, time, linear, log_shape):
        return log_shape + np.log(special.expit(np.exp(log_shape) * (np.log(time) - linear)) / time)


def same_fit(one, other, rtol=1e-7):
    assert_close(one.params, other.params, rtol)
    assert_close([one.llf, *one.bse], [other.llf, *other.bse], rtol)


@pytest.mark.parametrize("name", COHORTS)
def test_every_family_converges_in_days_and_in_years(name):
    data = sf.datasets.load(name)
    formulas = [COHORTS[name].format(unit=u, name=n) for u, n in ((1, "days"), (365.25, "years"))]
    for dist, metric in FAMILIES[1:]:
        days, years = (sf.survreg(f, data, dist=dist, metric=metric).fit() for f in formulas)
        assert days.converged
        assert years.converged
        assert_close(years.llf - days.llf, days.n_events * np.log(365.25), rtol=1e-9)


@pytest.mark.parametrize("dist", ["lognormal", "gamma", "gompertz", "spline"])
@pytest.mark.parametrize("name", ["kidney_cancer", "smoking_relapse"])
def test_life_tables_converge_in_any_unit(name, dist):
    table = sf.datasets.load(name).rename(columns={"relapsed": "died"})
    stretched = table.assign(start=365.25 * table["start"], end=365.25 * table["end"])
    one, other = (sf.survreg(KIDNEY, rows, dist=dist).fit() for rows in (table, stretched))
    assert one.converged
    assert other.converged
    assert_close(one.llf, other.llf, rtol=1e-9)


@settings(max_examples=5)
@given(st.sampled_from(FAMILIES[1:7] + FAMILIES[8:]), st.integers(0, 99))
def test_weights_are_repeated_rows_and_cut_rows_are_whole(family, seed):
    options, rng = dict(zip(("dist", "metric"), family, strict=True)), np.random.default_rng(seed)
    rows = lung().loc[lung().index.repeat(lung()["count"])]
    cut = rows["time"] * rng.uniform(0.1, 0.9, len(rows))
    pieces = pd.concat([rows.assign(entry=0, time=cut, status=1), rows.assign(entry=cut)])
    pieces = pieces.sample(frac=1, random_state=seed)
    split = sf.survreg("Surv(entry, time, status == 2) ~ age + sex", pieces, **options).fit()
    same_fit(split, fitted(*family, weights="count"))


def test_sampling_weights_give_the_sandwich():
    data = lung().assign(w=lung()["count"] / 2, id=np.arange(len(lung())))
    fit = sf.survreg(f"{DEATH} ~ age + sex", data, weights="w").fit()
    rows = data.loc[data.index.repeat(data["count"])]
    repeated = sf.survreg(f"{DEATH} ~ age + sex + cluster(id)", rows).fit()
    assert fit.cov_type == "robust"
    assert_close(fit.cov_params(), repeated.cov_params())


def test_the_units_of_a_covariate_change_nothing():
    moved = fitted("lognormal", rhs="I(1e8 * age + 2e12) + sex", ancillary="I(age + 20000)")
    assert_close(moved.global_tests(), fitted("lognormal", ancillary="age").global_tests())


def test_a_pilot_fit_and_many_strata_change_nothing(monkeypatch):
    monkeypatch.setattr(starting_values, "PILOT_ROWS", 100)
    monkeypatch.setattr(starting_values, "PILOT_STEP", 2)
    model = sf.survreg(f"{DEATH} ~ sex", lung())
    assert model._initial is not None
    same_fit(model.fit(), fitted(rhs="sex"))
    data = lung().assign(g=np.arange(len(lung())) % 20)
    stratified = sf.survreg(f"{DEATH} ~ sex + strata(g)", data, ancillary="age").fit()
    coded = sf.survreg(f"{DEATH} ~ sex", data, ancillary="0 + C(g) + age").fit()
    same_fit(stratified, coded)
    assert_close(*(fit.get_prediction(data, "mean").se for fit in (stratified, coded)))
    assert_close(*(fit.standardize().summary_frame(99)["se"] for fit in (stratified, coded)))


def test_arrays():
    data = lung().assign(one=1, died=lung()["status"] == 2)
    model = sf.SurvReg(data[["time", "died"]], data[["one", "age", "sex"]], ancillary="age")
    same_fit(model.fit(), fitted(ancillary="age"))


def test_a_users_distribution():
    own, built_in = fitted(Logistic()), fitted("loglogistic", "aft")
    assert_close([*own.params * [1, 1, 1, -1], *own.bse], [*built_in.params, *built_in.bse])
    means = (fit.get_prediction(lung().iloc[:2], "mean").summary_frame() for fit in (own, built_in))
    assert_close(*means)

    class Slip(Logistic):
        def log_hazard(self, time, linear, log_shape):
            return super().log_hazard(time, linear, log_shape) - log_shape

    with pytest.raises(sf.SurvformError, match="slope of cumhaz"):
        fitted(Slip())


@pytest.mark.parametrize(
    ("cumhaz", "message"),
    [
        (lambda self, time, linear: time * math.exp(-linear), "math module"),
        (lambda self, time, linear: -stats.expon.logsf(time, 0, np.exp(linear)), "scipy.stats"),
        (lambda self, time: time, "must take the time, the linear predictor"),
    ],
)
def test_a_distribution_that_cannot_be_used_says_why(cumhaz, message):
    methods = {"cumhaz": cumhaz, "log_hazard": lambda self, time, linear: -linear}
    with pytest.raises(sf.SurvformError, match=message):
        fitted(type("Own", (sf.Distribution,), methods)())


@pytest.mark.parametrize("function", [*jets.UNARY, *jets.BINARY], ids=lambda f: f.__name__)
def test_the_derivatives_of_each_function(function):
    def jet(at, order):
        a, b = jets.variables(list(at), order)
        return function(*[a * b, a + b * b][: function.nin])

    at, steps = np.array([0.7, 1.3]), [1e-3] * 2
    first = slopes(lambda x: jet(x, 0), at, steps)
    second = slopes(lambda x: [jet(x, 1).first[k] for k in (0, 1)], at, steps)
    assert_close([jet(at, 2).first[k] for k in (0, 1)], first)
    for i, j in itertools.combinations_with_replacement((0, 1), 2):
        assert_close(jet(at, 2).second.get((i, j), 0), second[i, j])


def test_boundaries_are_named():
    with pytest.warns(sf.SurvformWarning, match="boundary of no cure"):
        fit = fitted("lognormal", cure="1")
    assert not fit.converged
    assert "logit(cure) (!)" in fit.summary().as_text()
    assert_close(fit.params.iloc[:-1], fitted("lognormal", "aft").params, rtol=1e-5)
    trial = sf.datasets.load("rhabdomyosarcoma")
    with pytest.warns(sf.SurvformWarning, match="generalized gamma.*boundary at minus"):
        assert not sf.survreg("Surv(months, relapse) ~ arm", trial, dist="gengamma").fit().converged
    for dist in ("weibull", "gamma"):
        with pytest.warns(sf.SurvformWarning, match="times do not vary"):
            sf.survreg("Surv(t) ~ 1", {"t": [3, 3, 3]}, dist=dist).fit()
    with pytest.warns(sf.SurvformWarning, match="spared.*infinite"):
        sf.survreg(f"{DEATH} ~ spared", lung().assign(spared=lung()["status"] == 1)).fit()


def test_a_flat_peak_is_no_boundary():
    formula = "Surv(doe, dox, chd, origin=doe) ~ exposure"
    assert sf.survreg(formula, sf.datasets.load("diet"), dist="lognormal", cure="1").fit().converged
    fit = sf.survreg(KIDNEY, sf.datasets.load("kidney_cancer"), dist="gengamma").fit()
    assert fit.converged
    assert "hardly determine" in fit.summary().as_text()

    def at_limit(log_rate, power):  # as the shape grows, F(t) becomes a power of t
        table = sf.datasets.load("kidney_cancer")
        before, after = (
            1 - np.exp(log_rate) * table[t].to_numpy() ** power for t in ("start", "end")
        )
        living = table["at_risk"] - table["died"] - table["withdrawn"] / 2
        return table["died"] @ np.log(1 - after / before) + living @ np.log(after / before)

    limit = optimize.fmin(lambda p: -at_limit(*p), [-0.9, 0.2], xtol=1e-7, disp=False)
    assert 5e-7 < fit.llf - at_limit(*limit) < 1e-6


def test_a_term_is_tested_though_the_other_estimates_are_far_off_without_it():
    melanoma, formula = sf.datasets.load("melanoma"), "Surv(days, dc == 1) ~ thick + C(ulc)"
    with pytest.warns(sf.SurvformWarning, match="negative hazard"):
        full, less = [
            sf.survreg(formula, melanoma, dist="spline", df=2, ancillary=terms).fit()
            for terms in ("thick + C(ulc)", "thick")
        ]
    assert_close(full.test_terms("lr")["statistic"]["gamma:C(ulc)"], 2 * (full.llf - less.llf))


def test_the_summary_leaves_out_a_score_test_that_does_not_exist():
    x = np.arange(20) % 2
    fit = sf.survreg(
        "Surv(t) ~ x", {"t": np.arange(20) + 1 + 99 * x, "x": x}, dist="lognormal"
    ).fit()
    assert np.isnan(fit.global_tests()["statistic"]["score"])
    assert "Score" not in fit.summary().as_text()
    assert "Score" in fitted().summary().as_text()


def test_without_an_intercept():
    fit = fitted(rhs="0 + C(sex)")
    assert "Without an intercept" in fit.summary().as_text()
    assert_close(*(f.distribution_params({"sex": 2}) for f in (fit, fitted(rhs="C(sex)"))))
    with pytest.raises(sf.SurvformError, match="newdata"):
        fit.distribution_params()


def test_a_life_table_has_a_robust_variance_only_in_clusters():
    rng = np.random.default_rng(2)
    died = rng.binomial(30, rng.uniform(0.1, 0.3, 8), (3, 8))
    start, centre = np.indices(died.shape).reshape(2, -1)
    at_risk = 100 - died.cumsum(axis=0) + died
    table = {"start": start, "n": at_risk.ravel(), "died": died.ravel(), "centre": centre}
    grouped = "Grouped(start, start + 1, n, died, 0) ~ 1"
    subjects = pd.DataFrame(
        {
            "left": [*start, *[3] * 8],
            "right": [*start + 1, *[np.nan] * 8],
            "centre": [*centre, *range(8)],
        }
    )
    subjects = subjects.loc[subjects.index.repeat([*died.ravel(), *100 - died.sum(axis=0)])]
    same_fit(
        sf.survreg(f"{grouped} + cluster(centre)", table).fit(),
        sf.survreg('Surv(left, right, type="interval2") ~ cluster(centre)', subjects).fit(),
    )
    with pytest.raises(sf.SurvformError, match="cluster"):
        _ = sf.survreg(grouped, table).fit().bsejhj


def test_warnings():
    with pytest.warns(sf.SurvformWarning, match="collinear.*2 \\* age"):
        same_fit(fitted(rhs="age + sex + I(2 * age)"), fitted())
    with pytest.warns(sf.SurvformWarning, match="ancillary=.*strata: sex"):
        fitted(rhs="strata(sex)", ancillary="age + sex")
    with pytest.warns(sf.SurvformWarning, match="unit of time"):
        fitted(metric="ph", rhs="strata(sex)")
    with pytest.warns(sf.SurvformWarning, match="negative hazard"):
        times = np.append(np.linspace(1, 1.2, 30), np.linspace(50, 60, 30))
        sf.survreg("Surv(t) ~ 1", {"t": times}, dist="spline").fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{DEATH} ~ 1", {"dist": "weibul"}, "Did you mean 'weibull'"),
        (f"{DEATH} ~ 1", {"dist": "lognormal", "metric": "ph"}, "only metric='aft'"),
        (f"{DEATH} ~ 1", {"df": 2}, "df= applies only"),
        (f"{DEATH} ~ 1", {"dist": "spline", "df": 0}, "whole number"),
        (f"{DEATH} ~ 1", {"dist": "spline", "knots": [9, 3]}, "rising"),
        (f"{DEATH} ~ strata(sex)", {"dist": "exponential"}, "has none"),
        (f"{DEATH} ~ after(age)", {"cure": "1"}, "settled at time 0"),
        (f"{DEATH} ~ tt(age * t)", {}, "tt\\(\\) is not supported"),
        (f"{DEATH} ~ 1", {"cure": "0"}, "no terms"),
        ("Surv(time - 5, status == 2) ~ 1", {}, "is 0 in 1 row: 56"),
        ("Surv(age - 50, time + 50, status == 2) ~ 1", {}, "starts before 0"),
        ("Surv(time, status > 2) ~ 1", {}, "no events"),
        ("Grouped(0, time, 2, 1, 0) ~ 1", {"robust": True}, "cluster"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.survreg(formula, lung(), **options)


def test_a_hazard_that_is_finite_at_0_takes_an_event_there():
    fit = sf.survreg("Surv(t) ~ 1", {"t": [0, 1, 5]}, dist="exponential").fit()
    assert_close(np.exp(fit.params), 2)


def test_a_saved_fit_predicts_without_its_rows():
    fit, file = fitted("spline", rhs="ns(age, 2) + sex + strata(sex)", df=2), io.BytesIO()
    fit.save(file, remove_data=True)
    assert len(file.getvalue()) < 12_000
    again, rows = sf.SurvRegResults.load(io.BytesIO(file.getvalue())), lung().iloc[:3]
    assert again.summary().as_text() == fit.summary().as_text()
    assert again.survfit(rows).summary_frame().equals(fit.survfit(rows).summary_frame())
    with pytest.raises(sf.SurvformError, match="remove_data"):
        again.residuals()


def test_the_profile_of_an_intercept_far_from_the_data():
    melanoma, death = sf.datasets.load("melanoma"), "Surv(days, dc == 1)"
    fit = sf.survreg(f"{death} ~ year", melanoma).fit()
    for limit in fit.conf_int(method="profile").loc["Intercept"]:
        held = sf.survreg(f"{death} ~ 0 + year + offset(held)", melanoma.assign(held=limit)).fit()
        assert_close(2 * (fit.llf - held.llf), special.chdtri(1, 0.05))


def test_an_open_interval_is_left_out_with_a_note():
    table = sf.datasets.load("kidney_cancer")
    opened = sf.survreg(KIDNEY, table.iloc[:4].assign(end=[1, 2, 3, np.inf]))
    same_fit(opened.fit(), sf.survreg(KIDNEY, table.iloc[:3]).fit())
    assert "without an end" in opened.fit().summary().as_text()


def test_the_shared_tools():
    fit = fitted(rhs="sex")
    lower = fit.conf_int(method="profile").loc["sex", 0]
    held = fitted(rhs=f"offset({lower} * sex)")
    assert_close(2 * (fit.llf - held.llf), special.chdtri(1, 0.05))
    assert_close(fit.contrast({"sex": 2}, {"sex": 1}), fit.ratios())
    assert_close(fit.bootstrap(30, seed=1).std, fit.bse, rtol=0.4)
    assert sf.stepwise(fitted(rhs="sex + inst")).terms == ["sex"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"{DEATH} ~ age + C(ph.ecog > 0) + sex + strata(sex)", {"dist": "spline", "df": 2}),
        ('Surv(left, right, type="interval2", entry=entry) ~ cluster(inst)', {"weights": "count"}),
    ],
)
def test_dask(formula, options):
    dask, frames = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    data = lung().sort_values("ph.ecog")
    parts = [data.iloc[:0], data.iloc[:8], data.iloc[8:]]
    with dask.config.set(scheduler="synchronous"):
        fit = sf.survreg(
            formula, frames.from_map(lambda k: parts[k], range(3), meta=parts[0]), **options
        ).fit()
        local = sf.survreg(formula, data, **options).fit()
        same_fit(fit, local, rtol=1e-8)
        assert_close(
            *(f.survfit(data.iloc[:2]).summary_frame()["se"] for f in (fit, local)), rtol=1e-8
        )
        with pytest.raises(sf.SurvformError, match="residuals.*Dask"):
            fit.residuals()
