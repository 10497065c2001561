"""Estimates against R, against print, and against likelihoods built on scipy.stats."""

import numpy as np
import pytest
from scipy import stats

import survform as sf
from survform.core import jets
from survform.parametric.distributions import special_functions
from tests.parametric.data import (
    DEATH,
    FAMILIES,
    direct_loglike,
    fitted,
    law,
    lung,
    slopes,
)
from tests.reference import assert_close, stored

CASES = {
    "plain": {"rhs": "age + factor(sex) + ph.ecog"},
    "strata": {"rhs": "age + sex + strata(sex)"},
    "cluster": {"rhs": "age + sex + cluster(inst)"},
    "offset": {"rhs": "sex + offset(age / 100)"},
    "left": {"response": 'Surv(time, status == 2, type="left")'},
    "interval": {"response": 'Surv(left, right, type="interval2")'},
    "weights": {"weights": "count"},
    "weighted_clusters": {"rhs": "age + sex + cluster(inst)", "weights": "count"},
}
EVERYTHING = 'Surv(left, right, type="interval2", entry=entry)'


@pytest.mark.parametrize("key", [key for key in stored("parametric") if key != "versions"])
def test_r_survreg(key):
    dist, case = key.split()
    fit, expected = fitted(dist, **CASES[case]), stored("parametric")[key]
    assert_close(fit.params, expected["params"])
    assert_close(fit.cov_params(), expected["cov"])
    assert_close([fit.llnull, fit.llf], expected["loglik"], rtol=1e-9)


def test_the_names_and_order_of_the_parameters():
    fit = fitted(rhs="age + sex + strata(sex)", ancillary="age")
    scales = ["log(scale)[sex=1]", "log(scale)[sex=2]", "log(scale):age"]
    assert list(fit.params.index) == ["Intercept", "age", "sex", *scales]
    assert list(fit.test_terms().index) == ["age", "sex", "log(scale):age"]
    assert list(fit.ratios().index) == ["age", "sex"]
    assert fit.wald_test(f"{scales[0]} = {scales[1]}").df == 1


@pytest.mark.parametrize(("dist", "metric"), FAMILIES)
def test_every_censoring_with_truncation_weights_and_an_offset(dist, metric):
    varying = {} if dist == "exponential" else {"ancillary": "sex"}
    rhs = "sex + offset(age / 100)"
    fit = fitted(dist, metric, rhs, EVERYTHING, weights="count", **varying)
    data = {name: column.to_numpy(float) for name, column in lung().items()}

    def rows(params):
        linear = params[0] + params[1] * data["sex"] + data["age"] / 100
        pairs = params[2 : len(params) // 2 * 2].reshape(-1, 2)
        shape = [a + b * data["sex"] for a, b in pairs] + [params[-1]] * (dist == "gengamma")
        distribution = law(dist, metric, linear, shape, fit.model.knots)
        return data["count"] * direct_loglike(
            distribution, data["left"], data["right"], data["entry"]
        )

    check_against(fit, rows)


@pytest.mark.parametrize(("dist", "metric"), FAMILIES[2:])
def test_a_cure_fraction_with_covariates(dist, metric):
    rng = np.random.default_rng(3)
    x, entry = rng.integers(2, size=600), rng.uniform(0, 0.2, 600)
    life = np.where(rng.random(600) < 0.2 + 0.2 * x, np.inf, entry + rng.weibull(1.5, 600))
    seen, coarse = life < 4, rng.random(600) < 0.5
    left = np.where(seen, np.where(coarse, (entry + life) / 2, life), 4)
    right = np.where(seen, life + coarse / 3, np.nan)
    data = {"x": x, "left": left, "right": right, "entry": entry}
    options = {"df": 2} if dist == "spline" else {}
    fit = sf.survreg(f"{EVERYTHING} ~ x", data, dist=dist, metric=metric, cure="x", **options).fit()

    def rows(params):
        distribution = law(dist, metric, params[0] + params[1] * x, params[2:-2], fit.model.knots)
        return direct_loglike(distribution, left, right, entry, params[-2] + params[-1] * x)

    check_against(fit, rows)


def check_against(fit, rows):
    """The fit is the peak of the direct likelihood, and has its scores and its curvature."""
    params, se, model = fit.params.to_numpy(), fit.bse.to_numpy(), fit.model
    steps = 0.02 / np.sqrt(np.diag(-fit.hessv))
    assert fit.converged
    assert_close(model.loglikeobs(params), rows(params), rtol=1e-8)
    scores = slopes(rows, params, steps)
    assert_close(model.score_obs(params) * steps, scores * steps, atol=1e-9)
    assert np.abs(fit.cov_params() @ scores.sum(axis=0) / se).max() < 1e-5
    scale = np.outer(steps, steps) / 0.02**2
    assert_close(fit.hessv * scale, slopes(model.score, params, steps) * scale, atol=1e-6)


def test_the_generalized_gamma_contains_three_families():
    model = fitted("gengamma").model
    weibull, lognormal, gamma = (fitted(dist) for dist in ("weibull", "lognormal", "gamma"))
    assert_close(model.loglike([*weibull.params, 1]), weibull.llf, rtol=1e-12)
    assert_close(model.loglike([*lognormal.params, 0]), lognormal.llf, rtol=1e-12)
    intercept, age, sex, log_shape = gamma.params
    as_gamma = [intercept + log_shape, age, sex, -log_shape / 2, np.exp(-log_shape / 2)]
    assert_close(model.loglike(as_gamma), gamma.llf, rtol=1e-12)


def test_a_spline_of_1_df_and_both_metrics_are_one_weibull_model():
    aft, ph, spline = fitted(), fitted(metric="ph"), fitted("spline", df=1)
    assert_close([ph.llf, spline.llf], [aft.llf] * 2, rtol=1e-12)
    assert_close(ph.params[:3], -aft.params[:3] / np.exp(aft.params["log(scale)"]))
    assert_close(spline.bse[:3], ph.bse[:3])
    deaths = lung().query("status == 2")["time"]
    assert_close(
        np.log(fitted("spline").model.knots), np.quantile(np.log(deaths), np.arange(4) / 3)
    )


@pytest.mark.parametrize("q", [-3.0, -0.5, -0.021, -0.019, 0.019, 0.021, 0.5, 3.0])
def test_the_tails_of_the_generalized_gamma(q):
    w = np.array([-200, -30, -6, -1, 0.01, 1, 6, 30, 200]) / max(abs(q), 1)
    with np.errstate(all="ignore"):
        cumhaz = special_functions.gengamma_cumhaz(w, q)
        tails = [f(np.exp(q * w) / q**2, q**-2) for f in (stats.gamma.cdf, stats.gamma.sf)]
        dead, alive = tails if q > 0 else tails[::-1]
        expected = -np.where(dead < 0.5, np.log1p(-dead), np.log(alive))
        # Where scipy underflows, the slope must still be the density over the survival.
        slope = slopes(lambda v: special_functions.gengamma_cumhaz(w + v, q), [0], [1e-3])[:, 0]
        hazard = np.exp(special_functions.gengamma_log_density(w, q) + cumhaz)
    known, far = np.isfinite(expected), (w > 0) & (cumhaz < 1e7)
    assert np.isfinite(cumhaz).all()
    assert_close(cumhaz[known], expected[known], rtol=1e-8, atol=1e-300)
    assert_close(slope[far], hazard[far], rtol=1e-6)


@pytest.mark.parametrize("q", [-2.0, -0.21, -0.19, 0.0, 0.19, 0.7])
def test_the_generalized_gammas_derivatives_by_its_shape(q):
    def jet(at, order):
        return special_functions.gengamma_log_density(0.3, jets.variables(list(at), order)[0])

    assert_close(jet([q], 2).first[0], slopes(lambda x: jet(x, 0), [q], [1e-3])[0])
    assert_close(jet([q], 2).second[0, 0], slopes(lambda x: jet(x, 1).first[0], [q], [1e-3])[0])


def test_the_exponential_in_closed_form():
    fit = sf.survreg(f"{DEATH} ~ 1", lung(), dist="exponential", metric="ph").fit()
    deaths = fit.n_events
    assert_close([*fit.params, *fit.bse], [np.log(deaths / lung()["time"].sum()), deaths**-0.5])
