"""One of each kind of object that can be pickled, and the questions to put to it.

The archives of format 1 were made by `write`, with the survform of commit 2658c26 on the path, once with the
versions of .ci/oldest.txt and once, for some of the objects, with pandas 3.
"""

import io
import json
import pickle
import re
import tarfile
import warnings
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd
import patsy

import survform as sf
from tests.inference.saved.users import Exponential, Lomax, decades  # noqa: F401

DATA = sf.datasets.load("melanoma")[::4].assign(
    years=lambda d: np.ceil(d.days / 36.525) / 10,
    dead=lambda d: d.dc != 2,
    ulcer=lambda d: d.ulc.map({1: "yes", 2: "no"}),
    wait=lambda d: (d.age / 20).where(d.id % 3 == 0),
    left=lambda d: np.floor(d.years - 0.05),
    right=lambda d: np.ceil(d.years).where(d.dead),
    family=lambda d: d.id % 13,
    w=lambda d: 0.5 + d.id % 3,
)
NEW = DATA.iloc[[3, 30]].assign(ulcer=["no", "yes"], wait=[1.0, np.nan])
PATH = {"who": [1, 1, 2], "start": [0, 2, 0], "years": [2, 9, 9], "ulcer": ["no", "yes", "no"]}
DEATH, TIMES, AT = "Surv(years, dead) ~ ", [1.5, 4], {"ulcer": ["no", "yes"]}
RATES = sf.RateTable({"age": [0, 60], "rate": [0.01, 0.04]}, clocks=["age"])
POPULATION = {"rates": RATES, "rmap": {"age": "age"}}
ULCERATED = pd.Series(["yes"]).array
SUM = patsy.Sum()
GROUPED = "Grouped(start, end, at_risk, died, withdrawn) ~ 1"
SURVEY = sf.Survey("w", "family", "sex")
REPLICATES = sf.Survey("w", replicates=[f"w * (family % 4 != {k}) / 0.75" for k in range(4)], scale="jackknife")  # fmt: skip
KIDNEY = sf.datasets.load("kidney_cancer")

# fmt: off
MODELS = {
    "cox": lambda: sf.coxph(DEATH + "ulcer + age", DATA),
    "cox-strata": lambda: sf.coxph(DEATH + "ulcer + strata(sex) + cluster(family)", DATA, weights="w"),
    "cox-survey": lambda: sf.coxph(DEATH + "ulcer", DATA, id="id", survey=SURVEY),
    "cox-replicates": lambda: sf.coxph(DEATH + "ulcer", DATA, survey=REPLICATES),
    "cox-time": lambda: sf.coxph(DEATH + "ulcer + after(wait) + tt(age * log(t))", DATA),
    "cox-start": lambda: sf.coxph("Surv(start, years, dead) ~ ulcer", DATA.assign(start=DATA.years / 9)),
    "cox-marginal": lambda: sf.coxph("Surv(ceiling(years), dead) ~ ulcer", DATA, ties="marginal"),
    "cox-firth": lambda: sf.coxph(DEATH + "ulcer + np.sqrt(decades(age))", DATA, firth=True),
    "cox-penalized": lambda: sf.coxph(DEATH + "pspline(age, df=2) + ridge(thick, year, theta=9) + ulcer", DATA),
    "cox-terms": lambda: sf.coxph(DEATH + "C(ulcer, Sum) + bs(age, df=3) + ns(thick, 2) + poly(year, 1) + cut(id % 5, [-1, 2, 9])", DATA),
    "cox-pandas": lambda: sf.coxph(DEATH + "ulcer.isin(ULCERATED)", DATA.set_axis(pd.date_range("2020", periods=len(DATA), tz="Europe/Oslo"))),
    "cox-contrast": lambda: sf.coxph(DEATH + "C(ulcer, SUM)", DATA),
    "cox-arrays": lambda: sf.CoxPH(DATA[["years", "dead"]], DATA[["age"]]),
    "frailty": lambda: sf.coxph(DEATH + "ulcer + frailty(family, theta=0.2)", DATA),
    "frailty-gaussian": lambda: sf.coxph(DEATH + "ulcer + frailty(family, dist='gaussian')", DATA),
    "finegray": lambda: sf.finegray("Surv(years, dc, censored=2) ~ ulcer", DATA),
    "weibull": lambda: sf.survreg(DEATH + "ulcer + age", DATA),
    "weibull-start": lambda: sf.survreg("Surv(start, years, dead) ~ ulcer", DATA.assign(start=DATA.years / 9), metric="ph"),
    "cure": lambda: sf.survreg("Surv(years, dc == 1) ~ ulcer", DATA, dist="lognormal", cure="1"),
    "spline": lambda: sf.survreg(DEATH + "ulcer + after(wait)", DATA, dist="spline", df=2),
    "interval": lambda: sf.survreg("Surv(left, right, type='interval2') ~ ulcer", DATA, dist="loglogistic", ancillary="sex"),
    **{name: lambda name=name: sf.survreg(DEATH + "ulcer", DATA, dist=name) for name in ("exponential", "gamma", "gengamma", "gompertz")},
    **{name: lambda name=name: sf.survreg(DEATH + "ulcer", DATA, dist=name) for name in ("gaussian", "logistic", "extreme")},
    "t-scale": lambda: sf.survreg(DEATH + "ulcer", DATA, dist="t", scale=4),
    "grouped": lambda: sf.survreg(GROUPED, KIDNEY),
    "own-distribution": lambda: sf.survreg("Surv(years, dc == 1) ~ ulcer", DATA, dist=Lomax()),
    "own-model": lambda: Exponential.from_formula(DEATH + "ulcer", DATA),
    "poisson": lambda: sf.poisson(DEATH + "ulcer + tcut(0, [0, 3, 20])", DATA),
    "poisson-ages": lambda: sf.poisson(DEATH + "ulcer + tcut(age, [0, 60, 120])", DATA),
    "poisson-counts": lambda: sf.poisson("dead ~ ulcer + offset(log(years))", DATA),
    "poisson-smr": lambda: sf.poisson(DEATH + "ulcer", DATA, **POPULATION),
    "discrete": lambda: sf.discrete_hazard(DEATH + "ulcer + age", DATA, breaks=[0, 2, 4, 20]),
    "cloglog": lambda: sf.discrete_hazard(DEATH + "ulcer", DATA, breaks=[0, 2, 4, 20], link="cloglog"),
    "clogit": lambda: sf.clogit("case ~ ulcer + strata(set)", sf.sample_ncc(DEATH + "1", DATA, controls=2, seed=1), at_risk="at_risk"),
    "clogit-firth": lambda: sf.clogit("dead ~ ulcer + strata(family)", DATA, firth=True),
    "cch": lambda: sf.cch(DEATH + "ulcer", DATA, subcohort="id % 3 > 0", cohort_size=len(DATA)),
    "gsk": lambda: sf.gsk(DEATH + "ulcer", DATA, breaks=[0, 3, 6], at=6),
    "gsk-arrays": lambda: sf.GSK([0.1, 0.5, 0.7], [[1, 0], [1, 1], [1, 2]], cov=[0.1, 0.2, 0.1]),
    "gsk-table": lambda: sf.GSK.from_table([[61, 28, 7], [68, 23, 13], [58, 40, 12]], {"Intercept": [1, 1, 1], "dose": [0, 1, 2]}, response=["log", [[1, 0, -1]]]),
}
ESTIMATES = {
    "kaplan-meier": lambda: sf.survfit(DEATH + "ulcer", DATA),
    "kaplan-meier-robust": lambda: sf.survfit(DEATH + "ulcer + cluster(family)", DATA, weights="w"),
    "kaplan-meier-survey": lambda: sf.survfit(DEATH + "ulcer", DATA, survey=SURVEY),
    "lifetable-survey": lambda: sf.lifetable(DEATH + "ulcer", DATA, breaks=[0, 2, 4, 20], survey=SURVEY),
    "pyears-replicates": lambda: sf.pyears(DEATH + "ulcer", DATA, survey=REPLICATES),
    "fleming-harrington": lambda: sf.survfit(DEATH + "ulcer", DATA, method="fleming-harrington"),
    "turnbull": lambda: sf.survfit("Surv(left, right, type='interval2') ~ ulcer", DATA),
    "own-curves": lambda: sf.Curves({"time": [1, 5], "survival": [0.8, 0.4], "se": [0.1, 0.1]}),
    "cuminc": lambda: sf.cuminc("Surv(years, dc, censored=2) ~ ulcer", DATA),
    "cuminc-robust": lambda: sf.cuminc("Surv(years, dc, censored=2) ~ ulcer + cluster(family)", DATA),
    "statefit": lambda: sf.statefit("Surv(years, dc, censored=2) ~ ulcer", DATA),
    "statecox": lambda: sf.statecox("Surv(years, dc, censored=2) ~ ulcer", DATA).fit(),
    "statecox-standardized": lambda: sf.statecox("Surv(years, dc, censored=2) ~ ulcer", DATA, id="id").fit().standardize(AT),
    "statecox-reset": lambda: sf.statecox("Surv(years, dc, censored=2) ~ 1", DATA, clock="reset").fit().statefit(nsim=1000),
    "pseudoreg": lambda: sf.pseudoreg(DEATH + "ulcer", DATA, at=4, link="log").fit(),
    "aareg": lambda: sf.aareg(DEATH + "ulcer", DATA).fit(),
    "survdiff": lambda: sf.survdiff(DEATH + "ulcer + strata(sex)", DATA),
    "survdiff-permutation": lambda: sf.survdiff(DEATH + "ulcer", DATA, method="gehan", variance="permutation"),
    "survdiff-robust": lambda: sf.survdiff(DEATH + "ulcer + cluster(family)", DATA),
    "lifetable": lambda: sf.lifetable(DEATH + "ulcer", DATA, breaks=[0, 2, 4, 20]),
    "lifetable-grouped": lambda: sf.lifetable(GROUPED, KIDNEY),
    "pyears": lambda: sf.pyears(DEATH + "ulcer + tcut(0, [0, 3, 20])", DATA),
    "smr": lambda: sf.smr(DEATH + "ulcer", DATA, **POPULATION),
    "smr-rolling": lambda: sf.smr(DEATH + "tcut(0, [0, 2, 4, 20])", DATA, **POPULATION).rolling(2),
    "survexp": lambda: sf.survexp(DEATH + "ulcer", DATA, **POPULATION),
    "netsurv": lambda: sf.netsurv(DEATH + "ulcer", DATA, **POPULATION),
    "rate-table": lambda: RATES,
    "f-test": lambda: sf.cox_f_test(DEATH + "ulcer", DATA),
    "anova": lambda: sf.anova(sf.coxph(DEATH + "ulcer", DATA).fit(), MODELS["cox"]().fit()),
    "pooled": lambda: sf.pool(sf.coxph(DEATH + "ulcer + age", DATA.assign(age=DATA.age + DATA.id % k)).fit() for k in (2, 3)),
    "pooled-curves": lambda: sf.pool(sf.coxph(DEATH + "ulcer + age", DATA.assign(age=DATA.age + DATA.id % k)).fit() for k in (2, 3)).standardize(target="sample"),
    "table2": lambda: sf.table2(DEATH + "ulcer", DATA, {"Crude": "1", "Adjusted": "age"}),
    "ipw": lambda: sf.ipw("ulcer ~ age + sex", DATA),
    "stepwise": lambda: sf.stepwise(MODELS["cox"]()),
}
# What is made from a fit, and from which; None is from every fit that can make it.
PRODUCTS = {
    "survfit": (None, lambda fit: fit.survfit(NEW)),
    "standardize": ("cox cox-strata cox-time cox-start cox-firth finegray weibull cure poisson poisson-ages discrete cch", lambda fit: fit.standardize(AT)),
    "paths": ("cox-start weibull-start", lambda fit: fit.survfit(PATH, id="who")),
    "landmark": ("gaussian cox weibull poisson", lambda fit: fit.survfit(NEW, start_time=1)),
    "product-limit": ("cox", lambda fit: fit.survfit(NEW, method="kalbfleisch-prentice")),
    "cuminc": ("finegray", lambda fit: fit.cuminc(NEW)),
    "risk": ("cox", lambda fit: fit.get_prediction(NEW, "risk")),
    "prediction": ("cox finegray weibull poisson discrete cch gsk", lambda fit: fit.get_prediction(NEW, "survival", 6 if isinstance(fit, sf.GSKResults) else TIMES)),
    "quantiles": ("weibull", lambda fit: fit.get_prediction(NEW, "quantile", q=[0.25, 0.5])),
    "check_ph": ("cox", lambda fit: fit.check_ph()),
    "assess": ("cox", lambda fit: fit.assess(nsim=20, seed=1)),
    "concordance": ("cox", lambda fit: fit.concordance()),
    "validate": ("cox", lambda fit: fit.validate(at=4, nrep=3)),
    "net_benefit": ("cox", lambda fit: fit.validate(DATA, 4).net_benefit([0.1, 0.3])),
    "calibration": ("cox", lambda fit: fit.calibration(2)),
    "goodness_of_fit": ("poisson grouped", lambda fit: fit.goodness_of_fit()),
    "hyde": ("exponential", lambda fit: fit.goodness_of_fit("hyde")),
    "frailty_test": ("frailty-gaussian", lambda fit: fit.frailty_test()),
    "bootstrap": ("cox", lambda fit: fit.bootstrap(5, seed=1)),
    "lasso": ("cox", lambda fit: fit.model.fit_regularized(folds=3, alphas=[0.1, 0.01])),
    "lasso-rates": ("poisson", lambda fit: fit.model.fit_regularized(0.01)),
    "dose_response": ("cox", lambda fit: fit.dose_response("age", at=[40, 60])),
    "interaction": ("cox", lambda fit: fit.interaction("ulcer", {"age": [40, 60]})),
    "summary": ("cox", lambda fit: fit.summary()),
}
FIT_QUESTIONS = [
    "x.summary_frame()", "x.global_tests()", "x.test_terms()", "x.predict(NEW)", "x.predict(NEW, 'survival', TIMES)",
    "x.survfit(NEW).summary_frame(TIMES).survival", "x.standardize(AT, data=NEW).summary_frame(TIMES).survival",
    "x.baseline_hazard().cumhaz", "x.residuals()", "x.model.fit().params", "x.bic",
]
QUESTIONS = [
    "x.summary_frame()", "x.summary_frame(TIMES)", "x.table", "x.quantile([0.1, 0.25])", "x.rmst(4)", "x.compare_rmst(4)",
    "x.compare_survival(TIMES)", "x.band()", "x.median_followup()", "x.test()", "x.tests()", "x.pairwise()", "x.rate_ratios()",
    "x.rate_ratios('ulcer')", "x.by_stratum()", "x.by_time()", "x.compare()", "x.effects()", "x.statistic", "x.pvalue", "x.predicted",
    "x.steps", "x.fit.params", "x.n_dropped", "x.standardize({'no': 1, 'yes': 2}, over='ulcer')", "len(x.as_latex()) > 0",
]
# fmt: on


def objects():
    """Each object, by name."""
    with warnings.catch_warnings(action="ignore", category=sf.SurvformWarning):
        return _made()


def _made():
    found = {name: make() for name, make in ESTIMATES.items()}
    for name, make in MODELS.items():
        fit, bare = make().fit(), make().fit()
        bare.remove_data()
        found |= {f"{name}.model": make(), f"{name}.fit": fit, f"{name}.bare": bare}
        for product, (only, derive) in PRODUCTS.items():
            try:
                if only is None or name in only.split():
                    found[f"{name}.{product}"] = derive(fit)
            except (sf.SurvformError, AttributeError):
                if only is not None:
                    raise
    return found


def questions(name):
    """Expressions in x, not all of which apply."""
    if name == "rate-table":
        return ["sf.smr(DEATH + '1', DATA, rates=x, rmap={'age': 'age'}).table", "x.table"]
    if name == "anova":
        return ["x"]
    if name.endswith(".model"):
        return ["x.fit().summary_frame()"]
    if name.endswith((".fit", ".bare")):
        return FIT_QUESTIONS
    drawn = "." not in name or name.startswith(("cox.", "finegray.", "weibull."))  # it is slow
    return QUESTIONS + ["x.plot() is not None"] * drawn


def answer(thing, question):
    """The numbers of the answer by column, in a dozen of its rows."""
    value = eval(question, globals() | {"x": thing})
    if hasattr(value, "pvalue") and not isinstance(value, pd.DataFrame):
        value = [value.statistic, value.pvalue]
    if not isinstance(value, pd.DataFrame):
        value = pd.DataFrame({"value": np.ravel(value).astype(float)})
    numbers = value.select_dtypes(["number", "bool"]).astype(float)
    numbers = numbers[:: 1 + len(numbers) // 12]
    return {str(name): [float(f"{v:.9g}") for v in column] for name, column in numbers.items()}


def write(path, only=""):
    """Store each object, and its answers to the questions that apply to it."""
    answers, files = {}, {}
    with warnings.catch_warnings(action="ignore"):
        for name, thing in objects().items():
            if not re.match(only, name):
                continue
            answers[name] = {}
            for question in questions(name):
                with suppress(sf.SurvformError, AttributeError, TypeError):
                    answers[name][question] = answer(thing, question)
            assert answers[name], name
            files[name] = pickle.dumps(thing)  # after use, so with its caches full
    with tarfile.open(path, "w:xz") as archive:
        for name, content in (files | {"answers.json": json.dumps(answers).encode()}).items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


@cache
def read(path):
    """The pickles and their answers, both by name."""
    with tarfile.open(path) as archive:
        files = {member.name: archive.extractfile(member).read() for member in archive}
    return files, json.loads(files.pop("answers.json"))
