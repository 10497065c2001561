"""What is timed. Each call goes from a data frame to standard errors, and returns numbers to compare.

A case has a function for each Python package that can do it; peers.R has R's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from tests.benchmarks.workloads import NUMERIC, RHS, cohort, illness, matched, omics

COX = f"Surv(time, event) ~ {RHS}"
STRATA = f"Surv(entry, time, event) ~ {RHS} + strata(site)"
CLUSTERS = f"{STRATA} + cluster(family)"
CURVES = "Surv(time, event) ~ region"
SETS = f"case ~ {' + '.join(NUMERIC)} + strata(set)"
BANDS = "tcut(age, seq(30, 85, 5)) + tcut(year, seq(1980, 2020, 5)) + region"
MILLION = 10**6


@dataclass
class Case:
    title: str
    data: Callable[[], pd.DataFrame]
    survform: Callable
    survival: Callable | None = None
    lifelines: Callable | None = None
    r: bool = True
    loops: int = 1
    before: dict[str, Callable] = field(default_factory=dict)  # untimed, by package


def ours(function, formula, count=None):
    def run(sf, data):
        fit = getattr(sf, function)(formula, data).fit()
        return [*fit.params[:count], *fit.bse[:count]]

    return run


def rust(function, formula, count=None):
    def run(survival, data):
        fit = getattr(survival, function)(formula, data)
        return [*survival.coef(fit)[:count], *np.sqrt(np.diag(survival.vcov(fit)))[:count]]

    return run


def lifelines_cox(**options):
    def run(lifelines, data):
        columns = [*NUMERIC, "region", "time", "event", *options.values()]
        fit = lifelines.CoxPHFitter().fit(data[columns], "time", "event", formula=RHS, **options)
        return [*fit.params_, *fit.standard_errors_]

    return run


def our_cox_in_full(sf, data):
    fit = sf.coxph(COX, data).fit()
    fit.global_tests()
    return [fit.concordance().estimate, fit.residuals("martingale").iloc[0]]


def rust_cox_in_full(survival, data):
    fit = survival.coxph(COX, data)
    return [fit.concordance["concordance"], fit.residuals[0]]


def our_curves(sf, data):
    return sf.survfit(CURVES, data).summary_frame().iloc[1000][["survival", "lower"]].tolist()


def rust_curves(survival, data):
    curves = survival.survfit(CURVES, data)
    return [curves.surv[1000], curves.lower[1000]]


def lifelines_curves(lifelines, data):
    fits = [
        lifelines.KaplanMeierFitter().fit(d["time"], d["event"]) for _, d in data.groupby("region")
    ]
    return [fits[0].survival_function_.iloc[1001, 0]]  # its limits are on another scale


def lifelines_logrank(lifelines, data):
    from lifelines.statistics import multivariate_logrank_test

    return [multivariate_logrank_test(data["time"], data["region"], data["event"]).test_statistic]


def lifelines_weibull(lifelines, data):
    columns = [*NUMERIC, "region", "time", "event"]
    fit = lifelines.WeibullAFTFitter().fit(data[columns], "time", "event", formula=RHS)
    names = ["Intercept", *NUMERIC]
    return [*fit.params_["lambda_"][names], *fit.standard_errors_["lambda_"][names]]


def our_pyears(sf, data):
    table = sf.pyears(f"Surv(years, event) ~ {BANDS}", data).table
    return [table["pyears"].sum(), table["pyears"].max(), table["events"].max()]


def our_poisson(sf, data):
    fit = sf.poisson(f"Surv(years, event) ~ {BANDS}", data).fit()
    return [*fit.params[-4:], *fit.bse[-4:]]


def population(sf, level):
    grid = pd.MultiIndex.from_product([range(100), range(1970, 2025)], names=["age", "year"])
    rates = sf.RateTable(grid.to_frame(index=False).eval(f"rate = exp(age / 11 - {level})"))
    return rates, {"age": "age", "year": "year"}


def our_smr(sf, data):
    return sf.smr("Surv(years, event) ~ region", data, *population(sf, 7)).table["smr"].tolist()


def our_netsurv(sf, data):
    net = sf.netsurv("Surv(years, event) ~ 1", data, *population(sf, 10))
    return net.summary_frame(1826 / 365.25)[["survival", "se"]].iloc[0].tolist()


def our_states(sf, data):
    """As R does, with the standard errors at every event time."""
    curves = sf.statefit("Surv(start, stop, to, censored='none') ~ 1", data, id="id", state="state")
    table = curves.summary_frame().query("time <= 2000").groupby("state", sort=False).last()
    return [*table["probability"], *table["se"]]


def life_tables():
    rng, groups = np.random.default_rng(1), np.arange(2000)
    leaving = rng.multinomial(2000, np.full(41, 1 / 41), size=2000)
    died, withdrawn = leaving[:, :20], leaving[:, 20:40]
    at_risk = 2000 - np.cumsum(died + withdrawn, axis=1) + died + withdrawn
    table = {
        "a": groups.repeat(20) // 40,
        "b": groups.repeat(20) % 40,
        "start": np.tile(range(20), 2000),
    }
    return pd.DataFrame(table | {"n": at_risk.ravel(), "d": died.ravel(), "w": withdrawn.ravel()})


def our_gsk(sf, data):
    formula = "Grouped(start, start + 1, n, d, w) ~ C(a) + C(b) + C(t)"
    return sf.gsk(formula, data, at=list(range(1, 21))).fit().bse.tolist()


def rare_events(n=MILLION):
    data = cohort(n, tied=False)
    return data.assign(event=data["event"].where(data["event"].cumsum() <= n // 50, 0))


def our_sampling(sf, data):
    return [len(sf.sample_ncc("Surv(entry, time, event) ~ region", data, controls=5, seed=1))]


def scored(n):
    data = cohort(n, tied=False)
    linear = data[NUMERIC] @ np.linspace(-0.4, 0.4, 8)
    return data.assign(risk=-np.expm1(-0.5 * np.exp(linear)))


def our_validation(sf, data):
    table = sf.validate("Surv(time, event) ~ risk", data, at=2000).table
    return [*table["estimate"].iloc[:5], *table["se"].iloc[:2]]


def wide():
    data = cohort(MILLION)
    noise = np.random.default_rng(2).normal(size=(88, MILLION))
    return pd.concat([data, pd.DataFrame(noise.T).add_prefix("z")], axis=1)


def our_lasso(sf, data):
    """The folds are given, so that glmnet has the same. The answer is the least deviance."""
    markers = data.filter(regex=r"^(time|event|m\d+)$")
    model = sf.coxph("Surv(time, event) ~ .", markers, ties="breslow")
    return [model.fit_regularized(folds=np.arange(len(data)) % 10).path["deviance"].min()]


def biobank(missing=0.0):
    data = omics(50000, 400)
    markers = data.filter(regex=r"^m\d+$")
    data[markers.columns] = markers.mask(np.random.default_rng(1).random(markers.shape) < missing)
    return data


def our_scan(method, column):
    def run(sf, data):
        return sf.scan(COX, data, data.filter(regex=r"^m\d+$").columns, method)[column].tolist()

    return run


def million():
    return cohort(MILLION)


QUARTILES = "Surv(years, event) ~ quartile"
ADJUST = {"Crude": "1", "Basic": "x2 + region", "Full": " + ".join([*NUMERIC[1:], "region"])}


def in_quartiles():
    return million().assign(quartile=lambda d: pd.qcut(d["x1"], 4, labels=["Q1", "Q2", "Q3", "Q4"]))


def our_table2(sf, data, model="coxph", **options):
    table = sf.table2(QUARTILES, data, ADJUST, model=getattr(sf, model), **options)
    return table.frame["ratio"].tolist()[3::4]


def our_table2_fits(sf, data, model="coxph", **options):
    formulas = [f"{QUARTILES} + {terms}" for terms in ADJUST.values()]
    return [
        getattr(sf, model)(f, data, **options).fit().ratios()["ratio"].iloc[2] for f in formulas
    ]


def surveyed(n):
    """100 strata of 2 to 4 primary units, numbered within their stratum."""
    return cohort(n).assign(
        psu=lambda d: d.family % (2 + d.site % 3), w=lambda d: 50 * d.age.round()
    )


def our_survey(sf, data):
    fit = sf.coxph(COX, data, survey=sf.Survey("w", "psu", "site")).fit()
    return [*fit.params, *fit.bse]


def cox_case(title, data, formula, **options):
    return Case(title, data, ours("coxph", formula), rust("coxph", formula), **options)


CASES = {
    "cox": cox_case("Cox, 1e6 rows x 12 columns, tied days", million, COX, lifelines=lifelines_cox()),
    "untied": cox_case("The same, untied", lambda: cohort(MILLION, tied=False), COX),
    "strata": cox_case("With entry and 100 strata", million, STRATA),
    "clusters": cox_case("And 250,000 clusters", million, CLUSTERS),
    "full": Case("Cox with the three tests, concordance and residuals", million, our_cox_in_full, rust_cox_in_full),
    "km": Case("Kaplan-Meier by region", million, our_curves, rust_curves, lifelines_curves),
    "logrank": Case(
        "Log-rank test by region",
        million,
        lambda sf, data: [sf.survdiff(CURVES, data).statistic],
        lambda survival, data: [survival.survdiff(CURVES, data).chisq],
        lifelines_logrank,
    ),
    "weibull": Case("Weibull", million, ours("survreg", COX, 9), rust("survreg", COX, 9), lifelines_weibull),
    "clogit": Case("Conditional logit, 1e5 sets of 5", lambda: matched(10**5), ours("clogit", SETS), rust("clogit", SETS)),
    "small": cox_case("Cox on 300 rows, in a loop", lambda: cohort(300), COX, lifelines=lifelines_cox(), loops=100),
    "check_ph": Case(
        "`check_ph` of a fit to 1e6 rows",
        million,
        lambda sf, fit: fit.check_ph().table["statistic"].tolist(),
        lambda survival, fit: [row["chisq"] for row in survival.cox_zph(fit).table],
        before={
            "survform": lambda sf, data: sf.coxph(COX, data).fit(),
            "survival": lambda survival, data: survival.coxph(COX, data),
        },
    ),
    "tt": Case(
        "`tt(x1 * log(t))`, 5,000 rows",
        lambda: cohort(5000),
        ours("coxph", f"{COX} + tt(x1 * log(t))"),
        lambda survival, data: rust("coxph", f"{COX} + tt(x1)")(WithLogTime(survival), data),
    ),
    "pyears": Case("Person-years, 1e6 people by age, period and region", million, our_pyears),
    "poisson": Case("Poisson regression on the same", million, our_poisson),
    "statefit": Case("Illness-death probabilities, 20,000 subjects", lambda: illness(20_000), our_states),
    "statefit 1e6": Case("The same, 1e6 subjects", lambda: illness(MILLION), our_states, r=False),
    "smr": Case("SMR, 1e6 people, rates by single years", million, our_smr, r=False),
    "netsurv": Case("Net survival, 1e5 patients; a tenth of relsurv's time at most", lambda: cohort(10**5), our_netsurv),
    "netsurv 1e6": Case("Net survival, 1e6 patients, no ties; under 2 GB", lambda: cohort(MILLION, tied=False), our_netsurv, r=False),
    "gsk": Case("GSK, 2,000 groups x 20 times", life_tables, our_gsk, r=False),
    "ncc": Case("5 controls for 20,000 cases among 1e6", rare_events, our_sampling, r=False),
    "ncc 4e6": Case("5 controls for 80,000 cases among 4e6", lambda: rare_events(4 * MILLION), our_sampling, r=False),
    "table2": Case("Table 2 of three models with their trends, 1e6 rows", in_quartiles, our_table2, r=False),
    "table2 fits": Case("Its three fits alone; the table may take 1.5 times as long", in_quartiles, our_table2_fits, r=False),
    "table2 robust": Case("The same table with robust variances", in_quartiles, partial(our_table2, robust=True), r=False),
    "table2 robust fits": Case("Its three fits alone", in_quartiles, partial(our_table2_fits, robust=True), r=False),
    "table2 weibull": Case("The same table of Weibull models", in_quartiles, partial(our_table2, model="survreg"), r=False),
    "table2 weibull fits": Case("Its three fits alone", in_quartiles, partial(our_table2_fits, model="survreg"), r=False),
    "survey": Case("Design-based Cox, 1e6 rows; it may take twice the plain fit", lambda: surveyed(MILLION), our_survey, r=False),
    "svycoxph": Case("Design-based Cox, 40,000 rows", lambda: surveyed(40000), our_survey),
    "lasso": Case("Cross-validated lasso, 10,000 rows x 100 columns", lambda: omics(10000, 100), our_lasso),
    "lasso wide": Case("500 rows x 5,000 columns; it may take 3 times as long as glmnet", lambda: omics(500, 5000), our_lasso),
    "scan": Case("400 exposures, 50,000 rows; R is a loop of `coxph`, timed on 10 and scaled", biobank, our_scan("wald", "coef")),
    "scan coxph.fit": Case("The same; R is a loop of `coxph.fit`, timed on 10 and scaled", biobank, our_scan("wald", "coef")),
    "scan score": Case("Their score tests, against the loop of `coxph`", biobank, our_scan("score", "pvalue")),
    "scan missing": Case("The scan with 3% of each exposure missing, against the loop of `coxph`", lambda: biobank(0.03), our_scan("wald", "coef")),
    "scan score missing": Case("Their score tests, against that loop", lambda: biobank(0.03), our_scan("score", "pvalue")),
    "assess": Case("`assess` of a fit to 1e6 rows: 21 paths, 1,000 simulations", million, lambda sf, fit: fit.assess(seed=1).table["statistic"], r=False, before={"survform": lambda sf, data: sf.coxph(COX, data).fit()}),
    "validate": Case("C indices, AUC and Brier score with standard errors, 1e5 rows", lambda: scored(10**5), our_validation),
    "validate 1e6": Case("The same, 1e6 rows", lambda: scored(MILLION), our_validation, r=False),
    "1e5": Case("Cox, 1e5 rows", lambda: cohort(10**5), ours("coxph", COX), r=False),
    "1e7": Case("Cox, 1e7 rows", lambda: cohort(10**7), ours("coxph", COX), r=False),
    "wide": Case("Cox, 1e6 rows x 100 columns", wide, ours("coxph", COX + "".join(f" + z{j}" for j in range(88))), r=False),
    "1e5 strata": Case("Cox, 1e6 rows in 1e5 strata", million, ours("coxph", f"{COX} + strata(family % 100000)"), r=False),
}  # fmt: skip
for _name in ("untied", "clusters", "km", "logrank", "weibull"):
    for _power in (5, 7):
        CASES[f"{_name} 1e{_power}"] = Case(
            f"{_name}, 1e{_power} rows",
            lambda n=10**_power, tied=_name != "untied": cohort(n, tied=tied),
            CASES[_name].survform,
            r=False,
        )


class WithLogTime:
    """The Rust-backed package, with the function that its tt() needs."""

    def __init__(self, survival):
        self.survival, self.coef, self.vcov = survival, survival.coef, survival.vcov

    def coxph(self, formula, data):
        return self.survival.coxph(formula, data, tt=lambda x, t, *_: np.asarray(x) * np.log(t))
