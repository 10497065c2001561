"""Everyday formulas, and habits from other packages: the right fit, or a remedy that works."""

import re
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.core.equivalents import EQUIVALENTS
from survform.core.linalg import independent_columns, quadratic_form
from tests.reference import assert_close, read_data

SURV = "Surv(time, status) ~ "
VETERAN = read_data("veteran")
SMALL = VETERAN[["time", "status", "age", "trt"]].assign(ID=range(137))
limit = 40


def cox(terms, data=VETERAN, **options):
    return sf.coxph(SURV + terms, data, **options).fit()


def refusal(function, *args, **options):
    with pytest.raises(sf.SurvformError) as caught:
        function(*args, **options)
    return str(caught.value)


def test_a_summary_is_learnt_once():
    data = {"t": [5, 3, 8, 1, 9, 2, 7, 4, 6, 10], "x": [1, 2, 1, 3, 2, 3, 1, 2, 9, 100]}
    fit = sf.coxph("Surv(t) ~ ifelse(x > mean(x) + 2*sd(x), NA, x)", data).fit()
    assert (fit.nobs, fit.params.round(3).item()) == (9, 0.048)


def test_the_least_value_falls_outside_the_quantiles():
    data = {"t": [5, 3, 8, 1, 9, 2, 7, 4, 6, 10, 12, 11], "x": range(1, 13)}
    formula = "Surv(t) ~ cut(x, quantile(x, c(0, .5, 1)))"
    with pytest.warns(sf.SurvformWarning, match="1 row lies .*include.lowest=TRUE") as caught:
        assert sf.coxph(formula, data).fit().nobs == 11
    assert len(caught) == 1
    assert sf.coxph(formula[:-1] + ", include.lowest=TRUE)", data).fit().nobs == 12


def test_trimming_by_weights_subset_or_response_is_done_once():
    data = VETERAN.assign(x=np.sin(np.arange(137)))
    kept = (data.x < data.x.quantile(0.9)).sum()
    assert cox("age", data, weights="ifelse(x < quantile(x, .9), 1, 0)").nobs == kept
    assert sf.coxph("Surv(ifelse(x < quantile(x, .9), time, NA)) ~ age", data).fit().nobs == kept
    data.loc[data.x.idxmin(), "x"] = np.nan
    kept = (data.x < data.x.quantile(0.9)).sum()
    assert cox("age", data, subset="x < quantile(x, probs=.9, na.rm=T)").nobs == kept


@pytest.mark.parametrize("gap", ["NaN", "NULL", "np.nan", "lacking"])
def test_however_the_rows_are_made_missing(gap):
    fit = cox(f"ifelse(age > quantile(age, .9), {gap}, age)", VETERAN.assign(lacking=np.nan))
    assert fit.nobs == (VETERAN.age <= VETERAN.age.quantile(0.9)).sum()


def test_as_many_quantiles_as_rows():
    with pytest.warns(sf.SurvformWarning, match="1 row lies"):
        assert len(sf.survsplit(SURV + "cut(age, quantile(age))", VETERAN[:5])) == 4


def test_other_summaries_are_of_the_rows_in_use():
    fit = cox("ifelse(age > 60, NA, age) + I(karno - mean(karno))")
    assert_close(fit.model.exog[:, 1].mean(), 0)


def test_trimming_by_rank_does_not_eat_the_cohort():
    assert "as a column" in refusal(cox, "ifelse(age.rank(pct=True) > 0.9, NA, age)")


def test_dask_trims_once():
    terms = "ns(ifelse(scale(diagtime) > 2, NA, diagtime), 2) + poly(age, 2) + cluster(trt, karno)"
    fit, expected = cox(terms, dd.from_pandas(VETERAN, npartitions=2)), cox(terms)
    x = VETERAN.diagtime
    assert fit.nobs == expected.nobs == (x <= x.mean() + 2 * x.std()).sum()
    assert_close(fit.summary_frame(), expected.summary_frame())


def test_the_redundant_column_of_a_spline_of_skewed_data_is_found():
    rng = np.random.default_rng(2)
    data = {"t": rng.exponential(size=5000), "x": rng.lognormal(size=5000)}
    with pytest.warns(sf.SurvformWarning, match=r"Left out.*df=4\)\[3\]"):
        wald = sf.coxph("Surv(t) ~ cr(x, df=4)", data).fit().test_terms()
    assert wald.iloc[0, :2].round(2).tolist() == [3.35, 3]


@pytest.mark.parametrize("seed", range(10))
def test_a_small_difference_of_large_columns_adds_no_rank(seed):
    a, b, c = np.random.default_rng(seed).normal(size=(3, 1000))
    x = np.column_stack([a, a + b / 1e4, b, c])
    assert independent_columns(x.T @ x).tolist() == [True, True, False, True]
    assert quadratic_form(x.sum(axis=0), x.T @ x)[1] == 3


@pytest.mark.parametrize("frame", [pd.DataFrame, lambda d: dd.from_pandas(d, npartitions=1)])
def test_rank_with_many_equal_values(frame):
    rng, n = np.random.default_rng(0), 200_000
    data = pd.DataFrame({"time": rng.exponential(size=n), "status": 1})
    data = data.assign(b=0.1 * (rng.random(n) < 0.99), h=0.3 * (data.index < 8))
    with pytest.warns(sf.SurvformWarning, match="Left out.*: h"):
        sf.coxph(SURV + "b + I(0.3 - b + h) + h", frame(data))


@pytest.mark.parametrize(
    "value", ["quantile(age, c(.25, .5, .75))[1]", "c(50, 62)[-1]", "seq(60, 70)[2]"]
)
def test_indexing_counts_from_zero(value):
    with pytest.warns(sf.SurvformWarning, match="counts from 0"):
        fit = cox(f"I(age > {value})")
    assert_close(fit.params, cox("I(age > quantile(age, 0.5))").params)


def test_indexing_that_can_only_be_pythons_is_quiet():
    cox("I(age > quantile(age, [.5])[0]) + poly(karno, 2)[:, 1] + I(age > np.sort(age)[9])")


@pytest.mark.parametrize("term", ["tt(t)", "tt(log(t))", "tcut(0, [0, 50, 100, 999])"])
def test_discrete_hazard_names_a_term_of_time_alone(term):
    with pytest.warns(sf.SurvformWarning, match="Left out.*" + re.escape(term)):
        sf.discrete_hazard(SURV + f"age + {term}", VETERAN, breaks=[0, 50, 100, 999])


def test_t_and_f_are_logical_but_hide_no_missing_column():
    data = VETERAN.assign(T=VETERAN.time, old=VETERAN.age > 60)
    terms = "cut(age, quantile(age), right={F}, include.lowest={T}) + pmin(karno, 50, na.rm={T})"
    fit = sf.coxph("Surv(T, status) ~ " + terms.format(T="T", F="F"), data).fit()
    assert_close(fit.params, cox(terms.format(T="TRUE", F="FALSE")).params)
    for term in ("I(old == T)", "ifelse(old, T, F)"):
        assert_close(cox(term, data.drop(columns="T")).params, cox("old", data).params)
    for term in ("T", "I(age * T)", "tt(age * log(T))", "I(age > T)", "strata(T)"):
        assert "no column 'T'" in refusal(cox, term)


@pytest.mark.parametrize("model", [sf.coxph, sf.survreg, sf.poisson])
def test_clusters_of_two_columns_are_their_combinations(model):
    both = model(SURV + "age + cluster(celltype, trt)", VETERAN).fit()
    data = VETERAN.assign(k=VETERAN.celltype + VETERAN.trt.astype(str))
    assert_close(both.bse, model(SURV + "age + cluster(k)", data).fit().bse)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [(". - Id", "'ID'"), ("age*trt - age:trtt", "'trt'"), (". - (age + Id)", "'ID'"), (". - `id`", "'ID'"),
     ("(. - Id - age):trt", "'ID'"), (". - log(agee)", "'age'"), (". - lgo(age)", "no function"), (". - limit", "no column")],
)  # fmt: skip
def test_a_name_after_a_minus_is_checked(terms, advice):
    for function in (sf.coxph, sf.survreg, sf.survfit):
        assert advice in refusal(function, SURV + terms, SMALL)


def test_a_minus_in_a_model_of_life_tables():
    options = {"breaks": [0, 30, 60], "at": [30, 60]}
    assert len(sf.gsk(SURV + "trt*t - trt:t - age", SMALL, **options).fit().params) == 3
    assert "'age'" in refusal(sf.gsk, SURV + "trt + t - agee", SMALL, **options)


def test_a_minus_that_takes_nothing_away():
    for terms in ("C(trt) + age - trt", ". - C(ID)"):
        with pytest.warns(sf.SurvformWarning, match="takes nothing away"):
            cox(terms, SMALL)
    data = SMALL.assign(u=np.nan)
    assert cox(". - u - ID - time - age + log(age) + cluster(ID) - 1", data).nobs == 137
    assert list(cox("age*trt - trt:age").params.index) == ["age", "trt"]


def test_variables_are_those_that_python_would_see():
    limit = 60  # noqa: F841
    formula, expected = SURV + "I(age > limit)", cox("I(age > 60)").params

    def inner():
        return sf.coxph(formula, VETERAN)

    class Holder:
        limit = 50
        model = (lambda: sf.coxph(formula, VETERAN))()

    models = [
        *[sf.coxph(formula, d) for d in [VETERAN]],
        *(sf.coxph(formula, d) for d in [VETERAN]),
        *{k: [sf.coxph(formula, d) for d in [VETERAN]] for k in "a"}["a"],
        *[sf.coxph(SURV + "age", d, weights="1 + 0 * limit") and inner() for d in [VETERAN]],
        VETERAN.pipe(lambda d: sf.coxph(formula, d)),
        Holder.model,
    ]
    for model in models:
        assert_close(model.fit().params, expected)


def fitter(limit):
    return lambda: sf.coxph(SURV + "I(age > limit)", VETERAN)


def fitters(other):
    return (
        lambda: sf.coxph(SURV + "I(age > limit)", VETERAN),
        lambda: sf.coxph(SURV + f"I(age > {other})", VETERAN),
        lambda other=other: sf.coxph(SURV + "I(age > other)", VETERAN),
    )


def test_a_variable_that_cannot_be_known_is_refused():
    assert "f-string" in refusal(fitter(60))
    limit = 60  # noqa: F841
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(lambda: sf.coxph(SURV + "I(age > limit)", VETERAN))
        assert "another thread" in refusal(job.result)
    for model in fitters(40):  # the global, and both remedies
        assert_close(model().fit().params, cox("I(age > 40)").params)


@pytest.mark.parametrize(
    "name", ["อายุ", "น้ำหนัก", "उम्र", "வயது", "עֹמֶר", "a\u0302ge", "l·l", "℘", "年齢"]
)
def test_any_identifier_is_a_name(name):
    data = VETERAN.rename(columns={"age": name})
    expected = cox("age + log(age):trt", subset="age > 40").predict(VETERAN)
    for x in (name, f"`{name}`"):
        fit = cox(f"{x} + log({x}):trt", data, subset=f"{x} > 40")
        assert fit.params.index[0] == name
        assert_close(fit.predict(data), expected)


def test_a_variable_may_have_combining_marks():
    สีมา = 60  # noqa: F841
    assert_close(sf.coxph(SURV + "I(age > สีมา)", VETERAN).fit().params, cox("I(age > 60)").params)


@pytest.mark.parametrize(
    "name",
    ["Age at diagnosis", "Age (years)", "Ki-67", "patient's age", "age, y", "age>=18", "2020", "cost$", "% fat",
     "1st visit", "a) age", "BMI [kg/m^2]", "âge ≥ 18", "HER2+", "a~b"],
)  # fmt: skip
def test_a_name_that_needs_backticks_is_shown_in_them(name):
    data = VETERAN.rename(columns={"karno": name, "time": "follow up"})
    message = refusal(sf.coxph, f"Surv(follow up, status) ~ trt + {name} + log({name})", data)
    assert f"`{name}`" in message
    fit = sf.coxph(message.splitlines()[1], data).fit()
    assert_close(fit.params, cox("trt + karno + log(karno)").params)


def test_backticks_in_options_and_beside_other_faults():
    data = VETERAN.rename(columns={"karno": "my score"})
    remedy = refusal(cox, "age", data, subset="my score > 30").splitlines()[1]
    assert cox("age", data, subset=remedy).nobs == (VETERAN.karno > 30).sum()
    assert re.search("(?s)`my score`.*Did you mean 'age'", refusal(cox, "my score + agee", data))
    assert "`my score`" in refusal(sf.survreg, SURV + "age", data, ancillary="my score")
    assert "`my score`" in refusal(
        sf.cch, SURV + "my score", data, subcohort="trt == 1", cohort_size=999
    )
    assert "`my score`" in refusal(sf.gsk, SURV + "my score", data, breaks=[0, 50], at=50)
    assert "backticks" not in refusal(cox, "agee + `my score`", data, weights="my score")


@pytest.mark.parametrize("name", ["age-1", "age:trt", "age/trt", "age + trt"])
def test_a_column_whose_name_is_also_a_formula(name):
    data = VETERAN.rename(columns={"karno": name})
    with pytest.warns(sf.SurvformWarning, match=re.escape(f"write `{name}`")):
        cox(name, data)
    assert_close(cox(f"`{name}`", data).params, cox("karno").params)
    cox(name.replace("age", "age "), data)


def test_a_column_whose_name_is_also_a_call():
    data = VETERAN.rename(columns={"karno": "scale (1-5)"})
    with pytest.warns(sf.SurvformWarning, match=re.escape("`scale (1-5)`")):
        refusal(cox, "scale (1-5)", data)


def test_prefixes():
    expected = cox("ns(age, 2) + strata(trt)").params
    for formula in (
        "survival::Surv(time, status) ~ splines::ns(age, 2) + survival::strata(trt)",
        "sf.Surv(time, status) ~ sf.ns(age, 2) + survform.strata(trt)",
        refusal(sf.coxph, "Surv(d$time, d$status) ~ ns(my.d$age, 2) + strata(d$`trt`)", VETERAN).splitlines()[1],
    ):  # fmt: skip
        assert sf.coxph(formula, VETERAN).fit().params.equals(expected)


@pytest.mark.parametrize("term", ["d.age", "d['age']", "log(d.age)", "I(d.age * karno)"])
def test_a_term_from_outside_the_data_says_so(term):
    d = VETERAN
    message = refusal(sf.coxph(SURV + term, d).fit().predict, d[:3])
    fit = cox(re.search("outside the data.*Write (.*) in the formula", message)[1])
    assert_close(fit.predict(d[:3]), sf.coxph(SURV + term, d).fit().predict()[:3])


def test_a_term_from_a_dict_does_not_pass_for_new_data():
    d = VETERAN.to_dict("list")
    with pytest.warns(sf.SurvformWarning, match="outside the data.*Write age"):
        sf.coxph(SURV + "d['age']", d).fit().predict(VETERAN[::-1])


@pytest.mark.parametrize("word", [word for word in EQUIVALENTS if word.endswith("()")])
def test_another_packages_function_gets_its_equivalent(word):
    call = word.replace("()", "(x, 4)")
    data = VETERAN.assign(x=VETERAN.karno // 20 * 20 + 10)
    if "Surv" in EQUIVALENTS[word][1]:
        formula = "{} ~ age"
    else:
        formula, data = SURV + "trt + {}", data if "frailty" in word else data.assign(x=data.age)
    message = refusal(sf.coxph, formula.format(call), data)
    remedy = re.search(r"Write (\w+\((?:[^()]|\([^()]*\))*\))", message)[1]
    sf.coxph(formula.format(remedy), data)


def test_another_packages_option_gets_its_equivalent():
    fit = sf.survreg(SURV + "age", VETERAN).fit()
    assert 'which="quantile", q=0.5' in refusal(fit.predict, VETERAN, which="median")
    median = np.ravel(fit.predict(VETERAN[:1], which="quantile", q=0.5))
    assert_close(fit.predict(VETERAN[:1], which="survival", times=median), 0.5)
    assert 'which="linear"' in refusal(fit.predict, which="lp")
    assert "Write which=" in refusal(fit.predict, type="lp")
    assert "Write ties=" in refusal(cox, "age", method="breslow")
    assert "cluster(...)" in refusal(cox, "age", cluster_col="trt")
    assert (
        "gehan" in refusal(sf.survdiff, SURV + "trt", VETERAN, method="wilcoxon").split("Write")[1]
    )


@pytest.mark.parametrize(
    "term",
    ["ns(age, knots=k)", "ns(age, None, k)", "cr(age, 201)", "cr(age, knots=k)", "cc(age, 201)", "cc(age, knots=k)",
     "bs(age, 201)", "bs(age, knots=k)", "bs(age, degree=201)", "te(cr(age, 15), cr(karno, 14))", "poly(age, 201)"],
)  # fmt: skip
def test_a_basis_has_200_columns_at_most(term):
    k = np.linspace(35, 80, 200)  # noqa: F841
    frames = [VETERAN] + [dd.from_pandas(VETERAN, npartitions=1)] * term.startswith(("ns", "bs"))
    for data in frames:
        with pytest.raises(sf.SurvformError, match="have 200|to 200"):
            sf.coxph(SURV + term, data)


@pytest.mark.parametrize("options", [{"df": 201}, {"knots": range(1, 203)}])
def test_so_has_a_spline_of_time(options):
    assert "200" in refusal(sf.survreg, SURV + "1", VETERAN, dist="spline", **options)
