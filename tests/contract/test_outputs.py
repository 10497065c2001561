"""What leaves the package, in an export or an error, is safe to pass on; and sizes are bounded."""

import csv
import inspect
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.imputation import mice

import survform as sf
from tests.reference import assert_close

MELANOMA = sf.datasets.load("melanoma").assign(
    dead=lambda d: (d["dc"] != 2) * 1, family=lambda d: d.index // 3
)
DEATH, CAUSES = "Surv(days, dead) ~ ", "Surv(days, dc, censored=2) ~ "
NAMES = ["<b>x</b>", "=1+1", "+A1", "-A1+2", "@SUM(A1)", 'a,"b",=1', r"\input{x} 5% & a_b <>"]


def exports(name):
    fit = sf.CoxPH(MELANOMA[["days", "dead"]], MELANOMA["age"].rename(name)).fit()
    summary = fit.summary(title=name)
    summary.add_extra_txt([name])
    return [summary, *summary.tables]


@pytest.mark.parametrize("name", NAMES)
def test_text_stays_text(name):
    for export in exports(name):
        assert not re.search("<b>|<>", export.as_html() + export._repr_html_())
        latex = export.as_latex() if hasattr(export, "as_latex") else export.as_latex_tabular()
        assert not re.search(r"\\input|5%|a_b|<b>|\\\\[_%&]", latex)
        cells = [cell for row in csv.reader(io.StringIO(export.as_csv())) for cell in row]
        live = [cell for cell in cells if cell.startswith(tuple("=+-@"))]
        assert all(float(cell) < 0 for cell in live)
    assert f"'{name}".lstrip("'" * (name[0] not in "=+-@")) in next(
        csv.reader(io.StringIO(exports(name)[0].as_csv()))
    )


def test_levels_stay_text_in_every_notebook_view():
    data = MELANOMA.assign(**{"<i>": MELANOMA["sex"].map({1: "<b>f", 2: "<b>m"})})
    formula = DEATH + "`<i>`"
    fit = sf.coxph(formula, data).fit()
    results = [f(formula, data) for f in (sf.survfit, sf.cuminc, sf.survdiff, sf.pyears)]
    results += [fit, fit.bootstrap(3, seed=1), fit.check_ph(), fit.summary().tables[1]]
    for result in [*results, sf.lifetable(formula, data, breaks=[0, 999, 2000])]:
        assert not re.search("<[bi]>", result._repr_html_())


def test_extra_text_follows_the_fits_own_notes_in_every_export():
    summary = sf.coxph(CAUSES + "age", MELANOMA).fit().summary()
    summary.add_extra_txt(["Funded by nobody."])
    summary.add_extra_txt("Second line.")
    for text in str(summary), summary.as_html(), summary.as_latex(), summary.as_csv():
        assert re.search("count as events.*Funded by nobody.*Second line", text, re.S)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        *((f, {}) for f in (sf.coxph, sf.survreg, sf.poisson, sf.survfit, sf.survdiff, sf.pyears)),
        *((f, {"breaks": [0, 1000, 6000]}) for f in (sf.discrete_hazard, sf.lifetable)),
        (sf.gsk, {"breaks": [0, 2000], "at": 2000}),
    ],
)
def test_pooled_causes_are_named(function, options):
    def printed(response):
        result = function(response + "sex", MELANOMA, **options)
        if hasattr(result, "fit"):
            result = result.fit()
            result.remove_data()
        return repr(result)

    assert printed(CAUSES).count("The codes 1 and 3 of dc all count as events.") == 1
    assert "count as" not in printed("Surv(days, dc, censored=[2, 3]) ~ ")


def test_causes_that_are_kept_apart_are_not_said_to_be_pooled():
    assert "count as" not in repr(sf.finegray(CAUSES + "sex", MELANOMA, cause=1).fit())
    assert "count as" not in repr(sf.cuminc(CAUSES + "sex", MELANOMA))


ROWS = pd.DataFrame({"name": ["Patient0"] * 40, "age": 61.25})


@pytest.mark.parametrize("rows", [ROWS, ROWS["name"], ROWS.to_dict("list")], ids=type)
def test_no_error_prints_the_rows(rows):
    fit, formula = sf.coxph(DEATH + "age", MELANOMA).fit(), DEATH + "sex"
    calls = [
        (f, {"formula": formula, "data": MELANOMA}) for f in (sf.coxph, sf.survreg, sf.survfit)
    ]
    for result in fit, sf.survfit(formula, MELANOMA), sf.survdiff(formula, MELANOMA):
        methods = inspect.getmembers(type(result), inspect.isfunction)
        calls += [
            (getattr(result, name), {})
            for name, method in methods
            if name[0] != "_" and name not in ("save", "plot") and hasattr(method, "__wrapped__")
        ]
    refused = 0
    for function, given in calls:
        for option in inspect.signature(function).parameters.keys() - {"data", "newdata"}:
            try:
                with warnings.catch_warnings(action="ignore"):
                    function(**given | {option: rows})
            except (ValueError, TypeError) as error:
                refused += 1
                assert str(error).count("Patient0") < 2, (function, option)
    assert refused > 50
    with pytest.raises(sf.SurvformError, match=r"groups=<\w+> must be a number of groups"):
        fit.calibration(rows)


def test_a_contrast_at_several_times():
    fit = sf.coxph(DEATH + "sex + tt(sex * log(t))", MELANOMA).fit()
    found = fit.contrast({"sex": 2}, {"sex": 1}, time=[100, 1000])
    assert found.index.tolist() == [100, 1000]
    assert_close(
        found["ratio"], np.exp(fit.params.iloc[0] + fit.params.iloc[1] * np.log([100, 1e3]))
    )
    assert_close(found.loc[[1000]], fit.contrast({"sex": 2}, {"sex": 1}, time=1000))
    assert_close(found, fit.contrast({"sex": [2, 2]}, {"sex": 1}, time=[100, 1000]))
    with pytest.raises(sf.SurvformError, match="3 settings and 2 times"):
        fit.contrast({"sex": [2, 2, 2]}, {"sex": 1}, time=[100, 1000])

    at = [1000, 2000]
    for fit in (
        sf.gsk(DEATH + "sex * t", MELANOMA, breaks=[0, *at], at=at).fit(),
        sf.poisson(DEATH + "sex * after(1500)", MELANOMA).fit(),
    ):
        each = [fit.contrast({"sex": 2}, {"sex": 1}, time=time) for time in at]
        assert_close(fit.contrast({"sex": 2}, {"sex": 1}, time=at), pd.concat(each))


@pytest.mark.parametrize("dist", ["gamma", "gaussian"])
def test_a_frailty_without_variance_is_the_plain_model(dist):
    plain = sf.coxph(DEATH + "age", MELANOMA).fit()
    fit = sf.coxph(DEATH + f"age + frailty(family, theta=0, dist='{dist}')", MELANOMA).fit()
    assert_close([*fit.params, *fit.bse, fit.llf], [*plain.params, *plain.bse, plain.llf])
    assert "age" in str(fit.summary())


def imputation(terms, model):
    data = MELANOMA[["days", "dead", "age", "sex"]].astype(float)
    data.loc[::9, ["age", "sex"]] = np.nan
    return mice.MICE(DEATH + terms, model, mice.MICEData(data), n_skip=0)


@pytest.mark.parametrize("model", [sf.coxph, sf.survreg, sf.poisson])
def test_mice_takes_the_functions_and_coded_factors(model):
    imp = imputation("age + C(sex)", model)
    pooled = imp.fit(n_burnin=1, n_imputations=2)
    assert_close(pooled.params, np.mean([fit.params for fit in imp.results_list], axis=0))
    assert "C(sex)" in str(pooled.summary())


def test_mice_with_one_parameter_gives_a_way_round():
    imp = imputation("age", sf.CoxPH)
    with pytest.raises(sf.SurvformError, match="MICE") as error:
        imp.fit(n_burnin=1, n_imputations=3)
    names = {"np": np, "imp": imp}
    exec(inspect.cleandoc(str(error.value).split("are:")[1]), names)
    b, se = (pd.concat(getattr(fit, n) for fit in imp.results_list) for n in ("params", "bse"))
    assert_close([names["coef"], names["se"] ** 2], [b.mean(), (se**2).mean() + 4 / 3 * b.var()])


DAILY = "Surv(t, e) ~ tcut(0, seq(0, 25, 1/3652.5))"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sf.coxph(DAILY, d), "episodes"),
        (lambda d: sf.survfit(DAILY, d), "episodes"),
        (lambda d: sf.survsplit(DAILY, d), "episodes"),
        (lambda d: sf.discrete_hazard("Surv(t, e) ~ 1", d, breaks=np.linspace(0, 25, 10**5)), "GB"),
        (lambda d: sf.survreg("Surv(t, e) ~ strata(id)", d), "200,000 strata"),
        (lambda d: sf.cuminc("Surv(t, id, censored=0) ~ 1", d), "199,999 causes"),
        (lambda d: sf.coxph(DEATH + "age", MELANOMA).fit().bootstrap(10**11), "smaller nrep"),
        (lambda d: sf.lifetable("Surv(t, e) ~ 1", d, breaks=range(10**11)), "fewer values"),
        (lambda d: sf.survfit("Surv(t) ~ id", d).quantile(d["t"].to_numpy() / 26), "Ask for fewer"),
        (lambda d: sf.coxph(DEATH + "age", MELANOMA).fit().assess(nsim=10**11), "smaller nsim"),
        (lambda d: sf.survfit("Surv(t) ~ I(id % 1000)", d).plot(at_risk=d["t"]), "at_risk=False"),
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_made(call, message):
    n = 200_000
    data = pd.DataFrame({"t": np.linspace(1, 25, n), "e": np.arange(n) % 2, "id": np.arange(n)})
    with pytest.raises(sf.SurvformError, match=message):
        call(data)
