"""Rubin's rules against R's mice and mitml, on mice's own imputations."""

import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.reference import assert_close, read_data, stored

R, PBC = stored("effects"), read_data("pbc")
DEATH = "Surv(time, status == 2) ~ "
NAMES = ["age", "chol", "copper", "hepato", *(f"C(stage)[T.{k}]" for k in (2, 3, 4))]
FRAMES = [PBC.copy() for _ in range(5)]
for name, values in R["imputed"].items():
    for frame, own in zip(FRAMES, np.transpose(values), strict=True):
        frame.loc[PBC[name].isna(), name] = own


@cache
def fits(terms="age + chol + copper + hepato + C(stage)"):
    return [sf.coxph(DEATH + terms, frame).fit() for frame in FRAMES]


def test_estimates_are_those_of_mice():
    pooled = sf.pool(fits())
    table = pooled.summary_frame().loc[NAMES]
    for name in ("coef", "se", "df", "pvalue", "lower", "upper", "fmi"):
        assert_close(table[name], R["pooled"][name], 1e-5)
    assert_close(pooled.ratios().loc[NAMES, "lower"], np.exp(R["pooled"]["lower"]))
    test = pooled.t_test("chol = 0, copper = 0")
    assert_close(test.pvalue, table["pvalue"][["chol", "copper"]])
    assert_close(test.conf_int(), table.loc[["chol", "copper"], ["lower", "upper"]])
    assert "P>|t|" in repr(pooled)


@pytest.mark.parametrize(("name", "m", "df"), [("stage", 5, None), ("stage_large", 5, np.inf), ("stage_two", 2, np.inf)])  # fmt: skip
def test_several_parameters_as_in_mitml(name, m, df):
    pooled = sf.pool(fits()[:m], df_complete=df)
    assert_close(pooled.test_terms().loc["C(stage)"], R["pooled"][name], 1e-5)
    test = pooled.wald_test(", ".join(f"{name} = 0" for name in NAMES[4:]))
    assert_close([test.statistic, test.df, test.df_denom, test.pvalue], R["pooled"][name], 1e-5)


def test_with_nothing_missing_it_is_the_fit():
    fit = fits("rcs(age, 4) + sex")[0]
    pooled = sf.pool([fit] * 3, df_complete=np.inf)
    assert_close(pooled.ratios(), fit.ratios())
    assert_close(pooled.fmi, np.zeros(4))
    assert_close(pooled.test_terms()["pvalue"], fit.test_terms()["pvalue"], 1e-5)
    assert_close(pooled.dose_response("age").table, fit.dose_response("age").table)
    assert_close(
        pooled.attributable_fraction({"sex": "f"}, 999),
        fit.attributable_fraction({"sex": "f"}, 999),
    )
    for which, times in (("risk", None), ("survival", [0, 999])):
        ours, own = (f.get_prediction(PBC[:3], which, times).summary_frame() for f in (pooled, fit))
        assert_close(ours, own)


def test_curves_and_fractions_carry_the_variance_between_imputations():
    pooled = sf.pool(fits("log(copper) + age"))
    tables = [fit.attributable_fraction({"copper": 40}, 1000).iloc[0] for fit in pooled.fits]
    logs, variances = np.transpose(
        [(np.log(1 - t.fraction), (t.se / (1 - t.fraction)) ** 2) for t in tables]
    )
    found = pooled.attributable_fraction({"copper": 40}, 1000).iloc[0]
    assert_close(
        found.se / (1 - found.fraction), np.sqrt(variances.mean() + 1.2 * logs.var(ddof=1))
    )
    row = {"copper": 200, "age": 50}
    each = pd.concat(
        [fit.get_prediction(row, "cumhaz", 1000).summary_frame() for fit in pooled.fits]
    )
    found = pooled.get_prediction(row, "cumhaz", 1000).summary_frame()
    total = ((each.se / each.predicted) ** 2).mean() + 1.2 * np.log(each.predicted).var()
    assert_close(found.se / found.predicted, np.sqrt(total))


@pytest.mark.parametrize("term", ["scale(copper)", "ns(copper, 3)", "I(copper - mean(copper))", "cut(copper, quantile(copper), include.lowest=TRUE)"])  # fmt: skip
def test_what_was_learnt_from_an_imputed_column_is_shared(term):
    pooled = sf.pool(fits(term))
    assert "first imputation's values" in " ".join(repr(pooled).split())
    new = {"copper": [20, 90, 400]}
    assert_close(pooled.predict(new), np.mean([fit.predict(new) for fit in pooled.fits], axis=0))


def test_saving_without_the_rows():
    pooled, file = sf.pool(fits()), io.BytesIO()
    pooled.save(file, remove_data=True)
    bare = sf.PooledResults.load(io.BytesIO(file.getvalue()))
    assert repr(bare) == repr(pooled)
    assert all(fit.model.rows is None for fit in bare.fits)
    assert all(fit.model.rows is not None for fit in (*pooled.fits, *fits()))


@pytest.mark.parametrize(
    "question",
    ["x.llf", "x.llnull", "x.aic", "x.ratios('profile')", "x.test_terms('lr')", "x.bootstrap()", "x.survfit(PBC)",
     "x.check_ph()", "x.predict()", "x.wald_test_terms()", "sf.anova(x)", "sf.anova(x, x)", "x.normalized_cov_params"],
)  # fmt: skip
def test_nothing_is_answered_from_one_imputation(question):
    with pytest.raises(sf.SurvformError, match=r"(?i)pooled|test_terms"):
        eval(question, globals() | {"x": sf.pool(fits())})


def test_fits_that_cannot_be_pooled():
    lacking = sf.coxph(DEATH + "C(stage)", FRAMES[0].replace({"stage": {2: 3}})).fit()
    bare = [sf.coxph(DEATH + "scale(copper)", frame).fit() for frame in FRAMES[:2]]
    bare[1].remove_data()
    for given, message in [
        (fits()[:1], "two imputations or more"),
        (FRAMES, "given a DataFrame"),
        ([fits()[0], fits("age")[0]], "the formula of fit 2"),
        ([fits("age")[0], sf.coxph(DEATH + "age", PBC, ties="breslow").fit()], "ties"),
        ([fits("C(stage)")[0], lacking], "Merge rare levels"),
        (bare, "cannot be made again"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            sf.pool(given)


@pytest.mark.parametrize("model", [sf.coxph, sf.survreg, sf.finegray])
def test_standardized_risks_and_their_contrasts_follow_rubins_rules(model):
    response = "Surv(time, status, censored=0) ~ " if model == sf.finegray else DEATH
    each = [model(response + "copper + hepato", frame).fit() for frame in FRAMES[:3]]
    at, times = {"hepato": [0, 1]}, [1000, 3000]
    pooled = pickle.loads(pickle.dumps(sf.pool(each).standardize(at)))
    parts = [fit.standardize(at) for fit in each]
    for name, table in {
        "survival": lambda curves: curves.summary_frame(times),
        "difference": lambda curves: curves.compare_risk(times),
        "rmst": lambda curves: curves.rmst(3000),
    }.items():
        value, se = (np.array([table(part)[k] for part in parts]) for k in (name, "se"))
        assert_close(table(pooled)[name], value.mean(0))
        assert_close(table(pooled)["se"] ** 2, (se**2).mean(0) + 4 / 3 * value.var(0, ddof=1))
    assert "Pooled over 3 imputations" in repr(pooled)
    assert pooled.plot().get_ylabel() == parts[0].plot().get_ylabel()


@pytest.mark.slow
def test_intervals_of_a_pooled_risk_difference_cover():
    rng, formula, covered = np.random.default_rng(8), "Surv(t, e) ~ k + x", []
    nodes, masses = np.polynomial.hermite_e.hermegauss(30)
    risks = -np.expm1(-np.exp(np.add.outer([0, 0.5], 0.6 * nodes)) / 2) @ masses / masses.sum()
    for _ in range(100):
        x = rng.normal(size=250)
        k = 1.0 * (x + rng.logistic(size=250) > 0)
        t = rng.exponential(2 * np.exp(-0.5 * k - 0.6 * x))
        data = pd.DataFrame({"t": np.minimum(t, 1.5), "e": t < 1.5, "k": k, "x": x})
        data["k"] = data.k.where(rng.random(250) < np.where(x > 0, 0.5, 0.8))
        frames = sf.impute(formula, data, 5, seed=rng, maxiter=1)
        curves = sf.pool(sf.coxph(formula, rows).fit() for rows in frames).standardize(
            {"k": [0, 1]}
        )
        found = curves.compare_risk(1).iloc[0]
        covered.append(found["lower"] < risks[1] - risks[0] < found["upper"])
    assert 0.89 <= np.mean(covered) <= 0.99
