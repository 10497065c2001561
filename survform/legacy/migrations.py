"""The migrations, and what is left of the classes that saved files hold and the package has lost."""

from survform.cox.absolute_risk import AbsoluteRiskResults
from survform.curves.estimators.jackknife import Jackknife
from survform.curves.logrank.scores import Subjects
from survform.inference.summary import Summary
from survform.inference.variance import Variance
from survform.legacy import renames  # noqa: F401  (first, so that these see the present names)
from survform.legacy.migrating import Fields, migration
from survform.parametric.results import SurvRegResults
from survform.rates.discrete.model import DiscreteHazard
from survform.rates.poisson.model import PoissonRates
from survform.sampling.case_cohort.model import CaseCohort


@migration(Summary, has="_notes")
def notes_are_the_extra_text(fields: Fields) -> None:
    """`extra_txt` has always held them too."""
    del fields["_notes"]


@migration(AbsoluteRiskResults, has="_baseline", lacks="_dependence")
def steps_may_be_dependent(fields: Fields) -> None:
    """A fit that has its rows makes its baseline anew. One without them keeps the errors it had."""
    model = fields["model"]
    fields.pop("_sampling_weight", None)
    if not model.data_removed:
        del fields["_baseline"]
        fields.pop("_product_limit", None)
        return
    fields["_dependence"] = None
    if model.robust or isinstance(model, CaseCohort):
        fields["_caveat"] = (
            "This fit was saved without its rows by survform 0.1.0, whose standard errors took the "
            "steps of the baseline as independent, so confidence intervals of absolute risk may be "
            "too narrow. Fit the model again."
        )


@migration(PoissonRates, has="_time_label")
@migration(DiscreteHazard, has="_time_label")
@migration(SurvRegResults, has="_time_label")
def the_design_labels_time(fields: Fields) -> None:
    del fields["_time_label"]


@migration(Jackknife, has="cluster")
@migration(Subjects, has="cluster")
def clusters_are_one_kind_of_variance(fields: Fields) -> None:
    fields["sampling"] = Variance(fields.pop("cluster"))
