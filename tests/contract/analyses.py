"""One small cohort, and every function that takes a formula, behind one interface."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import survform as sf


def _cohort(n=480):
    rng = np.random.default_rng(7)
    x, k, g = rng.normal(size=n), rng.integers(0, 2, n), rng.integers(0, 3, n)
    family = np.arange(n) // 4
    rate = np.exp(0.4 * x + 0.3 * k + 0.2 * g) * rng.gamma(3, 1 / 3, n // 4)[family] / 12
    life, limit = rng.exponential(1 / rate), rng.uniform(4, 24, n)
    time, event = np.ceil(np.minimum(life, limit) * 8) / 8, (life <= limit).astype(int)
    return pd.DataFrame(
        {
            "time": time,
            "event": event,
            "entry": np.floor(time * rng.uniform(0, 0.5, n) * 8) / 8 * (rng.random(n) < 0.5),
            "x": x,
            "k": k,
            "g": np.array(["a", "b", "c"])[g],
            "site": rng.integers(0, 2, n),
            "family": family,
            "age": rng.integers(40, 70, n),
            "w": rng.integers(1, 4, n),
            "wait": np.where(rng.random(n) < 0.5, rng.integers(1, 6, n), np.nan),
            "status": event * rng.integers(1, 3, n),
            "sub": rng.random(n) < 0.6,
        }
    )


COHORT = _cohort()
SURV = "Surv(time, event)"
BREAKS = [0, 2, 4, 8, 25]
RATES = {"rates": sf.RateTable({"age": [0, 50, 60], "rate": [0.05, 0.1, 0.2]}, clocks=["age"]), "rmap": {"age": "age"}}  # fmt: skip
LOW_RATES = RATES | {"rates": sf.RateTable({"age": [0, 60], "rate": [0.005, 0.01]}, clocks=["age"])}


@dataclass(frozen=True)
class Analysis:
    """A function, its options, and the table that holds its numbers."""

    function: Callable
    table: Callable
    options: dict = field(default_factory=dict)
    terms: str = "g"
    extra: str = ""  # what its formula must have besides
    response: str = SURV

    @property
    def name(self):
        return next(name for name in sf.__all__ if getattr(sf, name) == self.function)

    def call(self, data=COHORT, terms=None, response=None, **options):
        response = response or self.response
        if (
            self.function == sf.finegray
            and response[:4] == "Surv"
            and "d=" not in response
            and "type" not in response
        ):
            response = f"{response[:-1]}, censored=0)"
        formula = f"{response} ~ {terms or self.terms}{self.extra}"
        return self.function(formula, data, **self.options | options)

    def numbers(self, *args, **options):
        """All the numbers of its table."""
        table = self.table(self.call(*args, **options))
        return table.select_dtypes(["number", "bool"]).to_numpy(dtype=float)


def model(function, terms="x + g", **settings):
    options = {k: v for k, v in settings.items() if k not in ("extra", "response")}
    own = {k: v for k, v in settings.items() if k not in options}
    return Analysis(function, lambda model: model.fit().summary_frame(), options, terms, **own)


MODELS = {
    "coxph": model(sf.coxph, ties="breslow"),
    "frailty": model(sf.coxph, extra=" + frailty(family)", ties="breslow"),
    "finegray": model(sf.finegray, response="Surv(time, event, censored=0)", ties="breslow"),
    "survreg": model(sf.survreg),
    "poisson": model(sf.poisson),
    "discrete_hazard": model(sf.discrete_hazard, breaks=BREAKS),
    "clogit": model(sf.clogit, extra=" + strata(family)", response="event"),
    "cch": model(sf.cch, subcohort="sub", cohort_size=len(COHORT), method="lin-ying"),
    "gsk": model(sf.gsk, terms="k + g", breaks=[0, 2, 4], at=4),
}
VARIANTS = {
    "efron": model(sf.coxph),
    "discrete": model(sf.coxph, ties="discrete"),
    "marginal": model(sf.coxph, ties="marginal"),
    "firth": model(sf.coxph, firth=True),
    "clustered": model(sf.coxph, extra=" + strata(site) + cluster(family)"),
    "spline": model(sf.survreg, dist="spline", df=2),
    "ancillary": model(sf.survreg, dist="loglogistic", ancillary="k"),
    "smr model": model(sf.poisson, **RATES),
    "excess poisson": model(sf.poisson, excess=True, **LOW_RATES),
    "excess weibull": model(sf.survreg, **LOW_RATES),
    "pspline": model(sf.coxph, extra=" + pspline(age, df=3)", ties="breslow"),
    "ridge": model(sf.poisson, extra=" + ridge(age, family, df=1, scale=False)"),
}
# The lasso has no standard errors, so of the checks on results it takes only its own.
PENALIZED = {name: VARIANTS[name] for name in ("pspline", "ridge")} | {
    "lasso": Analysis(sf.coxph, lambda m: m.fit_regularized(0.02).params.to_frame(), {"ties": "breslow"}, "x + g"),
}  # fmt: skip
ESTIMATES = {
    "survfit": Analysis(sf.survfit, lambda curves: curves.summary_frame([1, 4])),
    "cuminc": Analysis(sf.cuminc, lambda curves: curves.summary_frame([1, 4])),
    "statefit": Analysis(sf.statefit, lambda curves: curves.summary_frame([1, 4])),
    "survdiff": Analysis(sf.survdiff, lambda test: test.table.assign(chi2=test.statistic)),
    "lifetable": Analysis(sf.lifetable, lambda life: life.table, {"breaks": BREAKS}),
    "pyears": Analysis(sf.pyears, lambda rates: rates.table),
    "smr": Analysis(sf.smr, lambda result: result.table, RATES),
    "survexp": Analysis(sf.survexp, lambda curves: curves.summary_frame([1, 4]), RATES),
    "netsurv": Analysis(sf.netsurv, lambda curves: curves.summary_frame([1, 4]), RATES),
    "cox_f_test": Analysis(sf.cox_f_test, lambda test: test.table.assign(f=test.statistic), terms="k"),
}  # fmt: skip
TOOLS = {
    "survsplit": Analysis(sf.survsplit, lambda rows: rows[["entry", "exit", "event"]]),
    "pseudo": Analysis(sf.pseudo, lambda values: values, {"at": [1, 4]}),
    "sample_ncc": Analysis(sf.sample_ncc, lambda sets: sets[["set", "case", "at_risk"]], {"seed": 1}),
    "sample_case_cohort": Analysis(sf.sample_case_cohort, lambda rows: rows[["subcohort", "cohort_size"]], {"fraction": 0.3, "seed": 1}),
    "ncc_weights": Analysis(sf.ncc_weights, lambda rows: rows[["weight"]], {"sampled": "sub", "controls": 2}),
}  # fmt: skip
# These keep the rules on input, but give no survival curves.
OTHER_MODELS = {
    "statecox": model(sf.statecox, ties="breslow"),
    "pseudoreg": model(sf.pseudoreg, at=4, link="log"),
    "aareg": Analysis(sf.aareg, lambda model: model.fit().cumulative([1, 4]), terms="x + g"),
}
STATISTICS = MODELS | OTHER_MODELS | ESTIMATES
ALL = STATISTICS | TOOLS


class quietly(warnings.catch_warnings):
    """Let our own warnings pass; any other still fails the test."""

    def __enter__(self):
        super().__enter__()
        warnings.simplefilter("ignore", sf.SurvformWarning)
