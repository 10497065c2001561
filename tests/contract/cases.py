"""The cases of docs/options.md: calls, the options that change them, and what results are asked."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import attrgetter, methodcaller

import dask.dataframe as dd
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import survform as sf
from tests.contract.analyses import (
    ALL,
    COHORT,
    LOW_RATES,
    MODELS,
    STATISTICS,
    SURV,
    TOOLS,
    Analysis,
    model,
)

DATA = COHORT.assign(
    left=np.floor(COHORT.time - 0.1),
    right=np.ceil(COHORT.time).where(COHORT.event == 1),
    person=COHORT.index,
    risk=1 / (1 + np.exp(-COHORT.x)),
)
TABLE = sf.lifetable(f"{SURV} ~ g + k + site + w", COHORT, breaks=[0, 2, 4]).table
TABLE = TABLE.assign(x=TABLE.w / 2, family=np.arange(len(TABLE)) // 4, wait=2.0, age=50, sub=True)
TABLE = TABLE.assign(person=TABLE.index, risk=0.5)
NEW = DATA[:3]


@dataclass(frozen=True)
class Case:
    """An analysis, with what its options have changed. `names` are what a refusal may blame."""

    analysis: Analysis
    response: str | None = None
    terms: str = ""
    options: dict = field(default_factory=dict)
    data: pd.DataFrame = field(default_factory=lambda: DATA)
    dask: bool = False
    lasso: bool = False
    pooled: bool = False
    removed: bool = False
    names: tuple = ()

    @property
    def frame(self):
        return dd.from_pandas(self.data, npartitions=1) if self.dask else self.data

    def call(self, terms=None):
        terms = (terms or self.analysis.terms) + self.terms
        return self.analysis.call(self.frame, terms, self.response, **self.options)

    def table(self):
        if self.lasso:
            return self.call().fit_regularized(0.02).params.to_frame()
        return self.analysis.table(self.call())

    def fit(self, terms="x + k + site"):
        if self.pooled:
            frames = (self.data.assign(x=self.data.x + k * self.data.w / 9) for k in (0, 1))
            return sf.pool(replace(self, pooled=False, data=rows).fit(terms) for rows in frames)
        made = self.call(terms.replace("x", "w") if self.analysis.function == sf.gsk else terms)
        fit = made.fit_regularized(0.002) if self.lasso else made.fit()
        if self.removed:
            fit.remove_data()
        return fit

    def __add__(self, option):
        changes = option.changes(self) if callable(option.changes) else dict(option.changes)
        changes["terms"] = self.terms + changes.get("terms", "")
        changes["options"] = self.options | changes.get("options", {})
        return replace(self, names=(*self.names, option.name), **changes)


@dataclass(frozen=True)
class Option:
    """Changes to the fields of a case, and a pattern for the option's name in a refusal."""

    name: str
    changes: dict | Callable
    shows: bool = True  # whether it must change the numbers


def term(text, name=None):
    return Option(name or text.split("(")[0], {"terms": f" + {text}"})


def keyword(name, shows=True, **options):
    return Option(name, {"options": options}, shows)


def grouped(case):
    options = {"breaks": None} if "breaks" in case.analysis.options else {}
    options |= {"add": 0.5} if case.analysis.function == sf.gsk else {}
    response = "Grouped(start, end, at_risk, died, withdrawn)"
    terms = " + C(w) + C(k):C(site)"
    return {"response": response, "data": TABLE, "terms": terms, "options": options}


RESPONSES = {
    "right": Option(r"Surv\(time, event\)", {"response": SURV}),
    "entry": Option("entry|the treatment", {"response": "Surv(entry, time, event)"}),
    "coded": Option(r"Surv\(time", {"response": "Surv(time, status, censored=0)"}),
    "interval": Option(
        "interval|the treatment", {"response": 'Surv(left, right, type="interval2")'}
    ),
    "left": Option("left|the treatment", {"response": 'Surv(time, event, type="left")'}),
    "grouped": Option("Grouped", grouped),
    "plain": Option("plain", {"response": "event"}),
}
TERMS = {
    "strata": term("strata(site)"),
    "cluster": term("cluster(family // 2)", "cluster|robust"),
    "offset": term("offset(w / 4)"),
    "frailty": term("frailty(family)"),
    "after": term("after(wait)"),
    "since": term("since(wait)"),
    "tcut": term("tcut(age, [0, 60, 99])"),
    "tt": term("tt(k * t)"),
    "pspline": term("pspline(age, df=3)", "pspline|penalized"),
    "ridge": term("ridge(age, family, theta=2)", "ridge|penalized"),
}
OPTIONS = RESPONSES | TERMS | {
    "counts": keyword("weights", weights="w"),
    "fractions": keyword("weights|robust", weights="w / 1.7"),
    "robust": keyword("robust", False, robust=True),
    "id": keyword("id=", False, id="person"),
    "survey": keyword("survey|weights", survey=sf.Survey("w", psu="family // 2")),
    "estimated": keyword("weights|robust", weights=sf.ipw("k ~ x + age", DATA)),
    "dask": Option("Dask", {"dask": True}, False),
    "discrete": keyword("ties", ties="discrete"),
    "marginal": keyword("ties", ties="marginal"),
    "firth": keyword("[fF]irth", firth=True),
    "lasso": Option("fit_regularized|lasso|regularized", {"lasso": True}),
    "rates": keyword("rates", **LOW_RATES),
    "removed": Option("remove_data|its rows", {"removed": True}),
    "pooled": Option("[pP]ool", {"pooled": True}),
}  # fmt: skip


def drawn(function, terms):
    def table(ax):
        return pd.DataFrame([len(ax.get_children())])

    return Analysis(function, table, {"ax": Figure().subplots()}, terms)


def values(weights):
    return pd.DataFrame(weights.values)


HALVES = pd.concat(
    [DATA.assign(entry=0, time=1 / 16, event=0), DATA.assign(entry=1 / 16)], ignore_index=True
)
VISITS = pd.DataFrame({"person": DATA.person, "day": 0.0, "dose": DATA.w})
ANALYSES = {name: analysis for name, analysis in ALL.items() if name != "frailty"} | {
    "clogit": replace(ALL["clogit"], options={"ties": "breslow"}),
    "scan": Analysis(sf.scan, lambda table: table, {"exposures": ["risk"]}),
    "validate": Analysis(sf.validate, lambda result: result.table, {"at": 4}, "risk"),
    "table1": Analysis(sf.table1, lambda table: table.frame, response="k", terms="x + g"),
    "table2": Analysis(sf.table2, lambda table: table.frame),
    "impute": Analysis(sf.impute, lambda frames: frames[0], {"m": 2, "maxiter": 1, "seed": 1}),
    "ipw": Analysis(sf.ipw, values, response="k"),
    "ipcw": Analysis(sf.ipcw, values, {"id": "person"}, response="Surv(entry, time, event)"),
    "tmerge": Analysis(sf.tmerge, lambda rows: rows, {"visits": VISITS, "id": "person", "time": "day"}, "1"),
    "lexis": drawn(sf.lexis, "tcut(age + 1, [40, 60, 99]) + tcut(0, [0, 9, 99])"),
    "timeline": drawn(sf.timeline, "g"),
}  # fmt: skip
LAST = [*TOOLS, "impute", "ipw", "ipcw", "tmerge", "lexis", "timeline"]
FUNCTIONS = {name: Case(ANALYSES[name]) for name in sorted(ANALYSES, key=LAST.__contains__)}
FUNCTIONS["ipcw"] = replace(FUNCTIONS["ipcw"], data=HALVES)
REGRESSIONS = [name for name in ANALYSES if name in MODELS or name in ("statecox", "pseudoreg", "aareg")]  # fmt: skip
# Where a function spells an option in its own way, or needs something beside it.
SPELLINGS = {
    ("survdiff", "robust"): keyword("robust", variance="robust"),
    ("clogit", "estimated"): replace(OPTIONS["estimated"], changes=OPTIONS["estimated"].changes | TERMS["cluster"].changes),
    ("ipcw", "estimated"): keyword("weights", weights=sf.ipw("k ~ x + age", HALVES)),
    ("lexis", "tcut"): Option("tcut", {}),
}  # fmt: skip


def changed(name, *options):
    """The call of a function with some options."""
    return sum((SPELLINGS.get((name, key), OPTIONS[key]) for key in options), FUNCTIONS[name])


def is_ignored(name, option, found, plain):
    """Whether a statistic is the same with an option that should change it."""
    own = ALL.get(name) and OPTIONS[option].changes in (
        {"response": ALL[name].response},
        {"options": ALL[name].options},
    )
    return name in STATISTICS and OPTIONS[option].shows and not own and found.equals(plain)


COX = Case(model(sf.coxph))
SETS = sf.sample_ncc(f"{SURV} ~ 1", DATA, controls=2, seed=1)
FITS = {
    "`coxph`": COX,
    "with `cluster()`": COX + OPTIONS["cluster"],
    "with `survey=`": COX + OPTIONS["survey"],
    "with `ipw` weights": COX + OPTIONS["estimated"],
    "with `tt()`": COX + term("tt(w * t)"),
    "with a gamma frailty": COX + term("frailty(family, theta=0.3)"),
    "with a gaussian frailty": COX + term("frailty(family, dist='gaussian', theta=0.3)"),
    "with exact ties": COX + OPTIONS["discrete"],
    "with `firth=True`": COX + OPTIONS["firth"],
    "with `pspline()`": COX + OPTIONS["pspline"],
    "with the lasso": COX + OPTIONS["lasso"],
    "with Dask": COX + OPTIONS["dask"],
    "after `pool`": COX + OPTIONS["pooled"],
    "after `remove_data`": COX + OPTIONS["removed"],
    "`finegray`": replace(changed("finegray", "coded"), names=("finegray",)),
    "`survreg`": changed("survreg"),
    "`survreg`, interval": changed("survreg", "interval"),
    "`survreg`, grouped": changed("survreg", "grouped"),
    "`survreg`, excess": changed("survreg", "rates") + keyword("excess"),
    "`poisson`": changed("poisson"),
    "`poisson`, SMR": changed("poisson", "rates"),
    "`poisson`, excess": changed("poisson", "rates") + keyword("excess", excess=True),
    "`discrete_hazard`": changed("discrete_hazard"),
    "`clogit`": Case(ALL["clogit"], names=("Matched sets|time of event",)),
    "`clogit`, nested": Case(model(sf.clogit, at_risk="at_risk", extra=" + strata(set)", response="case"), data=SETS, names=("time of event|nested",)),
    "`cch`": changed("cch") + keyword("case-cohort"),
    "`gsk`": changed("gsk") + keyword("GSK", scale="cloglog"),
    "`statecox`": changed("statecox", "coded") + keyword("states|transition"),
    "`pseudoreg`": changed("pseudoreg") + keyword("pseudo"),
    "`aareg`": changed("aareg") + keyword("additive|not logs of ratios"),
}  # fmt: skip


@dataclass(frozen=True)
class Question:
    """What is asked of a result and its case, and a pattern for that in a refusal.

    `needs` are arguments that some fits must be given besides, each of which is tried in turn.
    """

    name: str
    ask: Callable
    needs: dict = field(default_factory=dict)


def method(name, *args, then=lambda found: found, needs=(), **options):
    def ask(result, case, **more):
        return then(getattr(result, name)(*args, **options, **more))

    return Question(name, ask, dict(needs))


def at_4(curves):
    return curves.summary_frame(4)


def interaction(fit, case, **more):
    return case.fit("x + k * site").interaction({"k": [0, 1]}, {"site": [0, 1]}, **more).measures


def table2(fit, case, **more):
    data = [DATA, DATA.assign(x=DATA.x + DATA.w / 9)] if case.pooled else case.frame
    analysis, options = case.analysis, case.analysis.options | case.options | more
    formula = f"{case.response or analysis.response} ~ k"
    adjust = {"Adjusted": f"site{case.terms}{analysis.extra}"}
    return sf.table2(formula, data, adjust, model=analysis.function, **options).frame


table = attrgetter("table")
QUESTIONS = {
    "lr": Question("likelihood-ratio|lr", lambda fit, _: fit.test_terms("lr")),
    "score": Question("score", lambda fit, _: fit.test_terms("score")),
    "profile": Question("profile", lambda fit, _: fit.conf_int(method="profile")),
    "aic": Question("AIC", lambda fit, _: fit.aic),
    "stepwise": Question("stepwise", lambda fit, _: sf.stepwise(fit, criterion="wald").fit.params),
    "best_subsets": Question("best_subsets", lambda fit, _: sf.best_subsets(fit)),
    "bootstrap": method("bootstrap", 2, seed=1, then=attrgetter("results")),
    "pool": Question("pool", lambda fit, case: sf.pool([fit, fit]).bse),
    "predict": Question("survival", lambda fit, case: fit.predict(case.data[:3], "survival", 4)),
    "survfit": Question("survfit", lambda fit, case: at_4(fit.survfit(case.data[:3]))),
    "start_time": Question("start_time|survfit", lambda fit, case: at_4(fit.survfit(case.data[:3], start_time=2))),
    "standardize": method("standardize", {"k": [0, 1]}, then=at_4, needs={"data": DATA}),
    "attributable_fraction": method("attributable_fraction", {"k": 0}, 4, needs={"data": DATA}),
    "validate": method("validate", at=4, nrep=2, then=table, needs={"cause": 1}),
    "validate new": method("validate", DATA, at=4, then=table, needs={"cause": 1}),
    "dose_response": method("dose_response", "k", 0, [1], then=table),
    "interaction": Question("interaction", interaction, {"time": 4, "at": {"transition": "start -> 1"}}),
    "subgroups": method("subgroups", "k", by=["age > 54"], then=attrgetter("frame")),
    "evalues": method("evalues", rare=True),
    "ratio_table": Question("ratio_table", lambda fit, _: sf.ratio_table(fit).frame),
    "table2": Question("table2", table2, {"transition": ("start", 1)}),
    "residuals": method("residuals"),
    "dfbeta": Question("dfbeta|residuals", lambda fit, _: fit.residuals("dfbeta")),
    "check_ph": method("check_ph", then=table),
    "assess": method("assess", nsim=20, seed=1, then=table),
    "concordance": method("concordance", then=methodcaller("summary_frame"), needs={"newdata": DATA, "at": 4}),
    "calibration": method("calibration", then=table),
    "goodness_of_fit": method("goodness_of_fit", then=attrgetter("pvalue"), needs={"method": "hyde"}),
    "quantile": method("quantile", 0.02),
    "rmst": method("rmst", 4),
    "compare_risk": method("compare_risk", 4),
    "compare_rmst": method("compare_rmst", 4),
    "band": method("band"),
    "median_followup": method("median_followup"),
}  # fmt: skip
CURVES = {
    "`survfit`": lambda: changed("survfit").call(),
    "with late entry": lambda: changed("survfit", "entry").call(),
    "with `cluster()`": lambda: changed("survfit", "cluster").call(),
    "with `survey=`": lambda: changed("survfit", "survey").call(),
    "with `ipw` weights": lambda: changed("survfit", "estimated").call(),
    "with interval censoring": lambda: changed("survfit", "interval").call(),
    "with Dask": lambda: changed("survfit", "dask").call(),
    "`netsurv`": lambda: changed("netsurv").call(),
    "A fit's `survfit`": lambda: COX.fit().survfit(NEW),
    "A fit's `standardize`": lambda: COX.fit().standardize({"k": [0, 1]}),
}
