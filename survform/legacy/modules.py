"""The modules of release 0.1.0, which its pickles name and the example in its manual imports."""

import importlib
import sys
from functools import partial
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import pandas as pd

from survform.core import portable, saving
from survform.formula.evaluation.design import Accepts
from survform.formula.prepare import prepare
from survform.formula.sample.matrices import without_aliased
from survform.inference.model import LikelihoodModel

# What each module held. A name is a tag (given after "=" if it differs), a public name, or one of
# UNTAGGED. So the table stays as it is when a class moves or is renamed.
RELEASED = {
    "core.display": "ChiSquareTest",
    "core.episodes": "Clock",
    "core.newton": "Evaluation Optimum",
    "core.risksets": "EventTimes RiskSets Scatter",
    "core.segments": "Segments",
    "cox.averaging": "Average AverageErrors",
    "cox.baseline": "Baseline",
    "cox.calibration": "Calibration",
    "cox.concordance": "Concordance",
    "cox.cumulative_results": "Assessment Process",
    "cox.fine_gray": "FineGray",
    "cox.fine_gray_results": "FineGrayResults PredictedIncidence",
    "cox.frailty": "SharedFrailty",
    "cox.frailty_laws": "FrailtyTerm",
    "cox.frailty_results": "BoundaryTest SharedFrailtyResults",
    "cox.individual": "SubjectErrors",
    "cox.model": "CoxPH FirthCoxPHResults",
    "cox.paths": "Pieces",
    "cox.proportional_results": "PHCheck Scaled",
    "cox.results": "CoxPHResults",
    "curves.comparing": "survdiff",
    "curves.comparison_results": "SurvDiff",
    "curves.counts": "Counts=CurveCounts Places",
    "curves.fitting": "cuminc survfit",
    "curves.incidence": "CumulativeIncidence",
    "curves.interval_curves": "Unrelated",
    "curves.jackknife": "Jackknife",
    "curves.kaplan_meier": "Greenwood Robust",
    "curves.logrank": "RankTest Subjects=RankSubjects",
    "curves.results": "Curves",
    "curves.runs": "Runs",
    "curves.shapes": "Shape Smooth",
    "curves.steps": "Steps",
    "curves.tables": "Tables",
    "curves.uncertainty": "CurveErrors DeltaMethod",
    "formula.clocks": "TimeTerm",
    "formula.coding": "Coding DesignColumn",
    "formula.columns": "Frame",
    "formula.design": "Accepts Design",
    "formula.evaluate": "ContrastParts Memory ModuleName",
    "formula.expression": "Expression",
    "formula.matrices": "without_aliased",
    "formula.omitted": "Omitted",
    "formula.parse": "Side",
    "formula.prepare": "prepare",
    "formula.reshape": "survsplit tmerge",
    "formula.response": "Counts Intervals Outcome Response Times",
    "formula.sample": "Sample",
    "formula.surv": "ResponseSpec",
    "inference.bootstrap": "Bootstrap",
    "inference.model": "LikelihoodModel",
    "inference.prediction": "Prediction",
    "inference.results": "Results",
    "inference.saving": "_frame _index _series _sparse restore",
    "inference.selection": "Selection anova stepwise",
    "inference.summary": "Summary",
    "lifetables.actuarial": "LifeTable lifetable",
    "lifetables.chain": "TableFunctions",
    "lifetables.model": "GSK",
    "lifetables.prediction": "SurvivalPrediction",
    "lifetables.rates": "Settings SurvivalRates",
    "lifetables.responses": "Responses",
    "lifetables.results": "GSKResults",
    "lifetables.tally": "Tally",
    "parametric.comparing": "compare",
    "parametric.curves": "MeanCurves Panels SubjectCurves",
    "parametric.distribution": "Cured Distribution",
    "parametric.f_test": "FTest cox_f_test",
    "parametric.families": "Exponential Gamma GeneralizedGamma Gompertz Loglogistic "
    "Lognormal ProportionalWeibull Weibull",
    "parametric.layout": "Covariates Layout",
    "parametric.likelihood": "Moments",
    "parametric.model": "SurvReg",
    "parametric.results": "SurvRegResults",
    "parametric.spline": "Spline",
    "parametric.subjects": "Subjects=ParametricSubjects",
    "rates.averages": "Averages Interpolated Stepped",
    "rates.diagram": "lexis",
    "rates.discrete_model": "DiscreteHazard",
    "rates.discrete_results": "DiscreteHazardResults",
    "rates.hazards": "Hazards WithErrors",
    "rates.mortality": "SMR smr",
    "rates.person_years": "PersonYears pyears",
    "rates.poisson_likelihood": "Likelihood=PoissonLikelihood Totals=PoissonTotals",
    "rates.poisson_model": "PoissonRates",
    "rates.poisson_results": "PoissonRatesResults",
    "rates.population": "RateTable",
    "rates.relative": "Expected Relative SurvExp survexp",
    "rates.tabulation": "Tabulation Totals",
    "sampling.case_cohort": "CaseCohort",
    "sampling.case_cohort_results": "AtOneTime CaseCohortResults",
    "sampling.conditional": "ConditionalLogit",
    "sampling.conditional_results": "ConditionalLogitResults FirthConditionalLogitResults",
    "sampling.inclusion": "ncc_weights",
    "sampling.nested": "sample_ncc",
    "sampling.study": "Study",
    "sampling.subcohorts": "sample_case_cohort",
}
UNTAGGED = {
    "Accepts": Accepts,
    "LikelihoodModel": LikelihoodModel,
    "prepare": prepare,
    "without_aliased": without_aliased,
    "restore": saving.restore,
    "_index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "_series": lambda values, index, name: pd.Series(values, index, name=name),
    "_frame": lambda values, index, columns: pd.DataFrame(dict(enumerate(values)), index).set_axis(
        columns, axis=1
    ),
    "_sparse": portable.build_sparse,
}


def held_by(module: str) -> dict[str, str]:
    """The names in a released module, with what each is now known by."""
    return {entry.split("=")[0]: entry.split("=")[-1] for entry in RELEASED[module].split()}


def present(module: str, name: str) -> Any:
    """What a name in a released module stands for today."""
    key = held_by(module).get(name)
    if key is None:
        raise AttributeError(f"module 'survform.{module}' has no attribute {name!r}")
    return UNTAGGED.get(key) or saving.BY_TAG.get(key) or getattr(sys.modules["survform"], key)


def install() -> None:
    """Let each released module be imported and give its names, whether or not it still exists."""
    for old in RELEASED:
        path = f"survform.{old}"
        if path not in sys.modules and not find_spec(path):
            sys.modules[path] = ModuleType(path)
            package, _, name = path.rpartition(".")
            vars(sys.modules[package]).setdefault(name, sys.modules[path])
        vars(importlib.import_module(path))["__getattr__"] = partial(present, old)
