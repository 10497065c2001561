"""Survival analysis for epidemiologists, from a formula to a table."""

from survform import datasets
from survform import extensions as extensions
from survform import legacy as legacy
from survform.additive.model import AdditiveHazards, aareg
from survform.additive.results import AdditiveHazardsResults
from survform.core.display import ChiSquareTest
from survform.core.errors import SurvformError, SurvformWarning
from survform.core.parallel.threads import set_threads
from survform.cox.diagnostics.calibration import Calibration
from survform.cox.diagnostics.cumulative_residuals_results import Assessment
from survform.cox.diagnostics.proportional_hazards_results import PHCheck
from survform.cox.finegray.model import FineGray, finegray
from survform.cox.finegray.results import FineGrayResults, PredictedIncidence
from survform.cox.frailty.model import SharedFrailty
from survform.cox.frailty.results import BoundaryTest, SharedFrailtyResults
from survform.cox.model import CoxPH, coxph
from survform.cox.results import CoxPHResults
from survform.cox.scan.scan import scan
from survform.cox.scan.volcano import volcano
from survform.curves.estimators.cumulative_incidence import CumulativeIncidence
from survform.curves.estimators.survfit import cuminc, survfit
from survform.curves.logrank.results import SurvDiff
from survform.curves.logrank.survdiff import survdiff
from survform.curves.results import Curves
from survform.effects.dose_response import DoseResponse
from survform.effects.interaction import Interaction
from survform.formula.input.weights import Survey
from survform.formula.reshape import survsplit, tmerge
from survform.imputation.impute import impute
from survform.imputation.results import PooledResults, pool
from survform.inference.bootstrap import Bootstrap
from survform.inference.prediction import Prediction
from survform.inference.results import Results
from survform.inference.selection import Selection, anova, stepwise
from survform.inference.subsets import best_subsets
from survform.inference.summary import Summary
from survform.lifetables.actuarial.life_table import LifeTable, lifetable
from survform.lifetables.gsk.model import GSK, gsk
from survform.lifetables.gsk.results import GSKResults
from survform.metrics.concordance import Concordance
from survform.metrics.validate import validate
from survform.metrics.validation import Validation, ValidationCurve
from survform.mortality.rate_table import RateTable
from survform.multistate.fitting import statefit
from survform.multistate.model import StateCox, statecox
from survform.multistate.pseudo_values import PseudoReg, PseudoRegResults, pseudo, pseudoreg
from survform.multistate.results import StateCoxResults
from survform.multistate.state_curves import StateCurves
from survform.parametric.diagnostics.comparison import compare
from survform.parametric.diagnostics.goodness_of_fit import GoodnessOfFit
from survform.parametric.distributions.base import Distribution
from survform.parametric.f_test import FTest, cox_f_test
from survform.parametric.model import SurvReg, survreg
from survform.parametric.results import SurvRegResults
from survform.rates.discrete.model import DiscreteHazard, discrete_hazard
from survform.rates.discrete.results import DiscreteHazardResults
from survform.rates.person_years.lexis import lexis
from survform.rates.person_years.person_years import PersonYears, pyears
from survform.rates.poisson.model import PoissonRates, poisson
from survform.rates.poisson.results import PoissonRatesResults
from survform.rates.population.netsurv import NetSurvival, netsurv
from survform.rates.population.smr import SMR, smr
from survform.rates.population.survexp import SurvExp, survexp
from survform.regularized.results import RegularizedResults
from survform.report.document import save_report
from survform.report.ratio_table import ratio_table
from survform.report.table1 import table1
from survform.report.table2 import table2
from survform.sampling.case_cohort.model import CaseCohort, cch
from survform.sampling.case_cohort.results import CaseCohortResults
from survform.sampling.case_cohort.sampler import sample_case_cohort
from survform.sampling.matched.model import ConditionalLogit, clogit
from survform.sampling.matched.results import ConditionalLogitResults
from survform.sampling.nested.inclusion import ncc_weights
from survform.sampling.nested.sampler import sample_ncc
from survform.sampling.timeline import timeline
from survform.tables.table import Table
from survform.weighting.censoring import ipcw
from survform.weighting.results import Weights
from survform.weighting.treatment import ipw

__version__ = "0.1.0"

__all__ = [
    "GSK",
    "SMR",
    "AdditiveHazards",
    "AdditiveHazardsResults",
    "Assessment",
    "Bootstrap",
    "BoundaryTest",
    "Calibration",
    "CaseCohort",
    "CaseCohortResults",
    "ChiSquareTest",
    "Concordance",
    "ConditionalLogit",
    "ConditionalLogitResults",
    "CoxPH",
    "CoxPHResults",
    "CumulativeIncidence",
    "Curves",
    "DiscreteHazard",
    "DiscreteHazardResults",
    "Distribution",
    "DoseResponse",
    "FTest",
    "FineGray",
    "FineGrayResults",
    "GSKResults",
    "GoodnessOfFit",
    "Interaction",
    "LifeTable",
    "NetSurvival",
    "PHCheck",
    "PersonYears",
    "PoissonRates",
    "PoissonRatesResults",
    "PooledResults",
    "PredictedIncidence",
    "Prediction",
    "PseudoReg",
    "PseudoRegResults",
    "RateTable",
    "RegularizedResults",
    "Results",
    "Selection",
    "SharedFrailty",
    "SharedFrailtyResults",
    "StateCox",
    "StateCoxResults",
    "StateCurves",
    "Summary",
    "SurvDiff",
    "SurvExp",
    "SurvReg",
    "SurvRegResults",
    "Survey",
    "SurvformError",
    "SurvformWarning",
    "Table",
    "Validation",
    "ValidationCurve",
    "Weights",
    "aareg",
    "anova",
    "best_subsets",
    "cch",
    "clogit",
    "compare",
    "cox_f_test",
    "coxph",
    "cuminc",
    "datasets",
    "discrete_hazard",
    "finegray",
    "gsk",
    "impute",
    "ipcw",
    "ipw",
    "lexis",
    "lifetable",
    "ncc_weights",
    "netsurv",
    "poisson",
    "pool",
    "pseudo",
    "pseudoreg",
    "pyears",
    "ratio_table",
    "sample_case_cohort",
    "sample_ncc",
    "save_report",
    "scan",
    "set_threads",
    "smr",
    "statecox",
    "statefit",
    "stepwise",
    "survdiff",
    "survexp",
    "survfit",
    "survreg",
    "survsplit",
    "table1",
    "table2",
    "timeline",
    "tmerge",
    "validate",
    "volcano",
]
