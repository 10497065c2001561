"""The names that models' members had in release 0.1.0, in saved files and in users' subclasses."""

from functools import partial
from typing import Any

from survform.cox.frailty.model import SharedFrailty
from survform.inference.model import LikelihoodModel
from survform.legacy.migrating import Fields, migration
from survform.lifetables.gsk.model import GSK
from survform.parametric.model import SurvReg
from survform.rates.discrete.model import DiscreteHazard
from survform.rates.poisson.model import PoissonRates
from survform.sampling.matched.model import ConditionalLogit

# Each had a leading underscore; "old=new" changed its word too.
RENAMED = {
    LikelihoodModel: """accepts arrays basis caches comparable constrained covariance design evaluate
        facts firth_available label maximize n_clusters names nests not_a_likelihood omitted options
        own=coordinates problems ratio_name ratio_params removed=data_removed resample results_class
        rows sample score_rows search start=starting_values terms tested title to_own=inverse_basis
        with_sample with_terms without_data""",
    ConditionalLogit: "end=end_of_study",
    DiscreteHazard: """by_interval died=deaths free=has_intercept shift strata=strata_levels
        survived=survivors""",
    GSK: "exog=matrix offset responses row_groups",
    PoissonRates: "counts=of_counts likelihood notes span totals",
    SharedFrailty: "term=frailty_term",
    SurvReg: "layout",
}


def new_names(kind: type) -> dict[str, str]:
    """Each former name of a class's own members, with the present one."""
    return {f"_{entry.split('=')[0]}": entry.split("=")[-1] for entry in RENAMED[kind].split()}


def _rename(names: dict[str, str], fields: Fields) -> None:
    for old in names.keys() & fields.keys():
        fields[names[old]] = fields.pop(old)


def _forwarded(name: str) -> property:
    return property(lambda model: getattr(model, name), lambda model, to: setattr(model, name, to))


def _accept_former_names(cls: type, /, **options: Any) -> None:
    """Let a subclass that overrides a former name, as the manual's example did, use them all."""
    names = new_names(LikelihoodModel)
    if names.keys() & vars(cls).keys():
        for old, new in names.items():
            if old in vars(cls):
                setattr(cls, new, vars(cls)[old])
            elif not hasattr(cls, old):
                setattr(cls, old, _forwarded(new))
    _init_subclass(cls, **options)


for _kind in RENAMED:
    migration(_kind)(partial(_rename, new_names(_kind)))

_init_subclass = vars(LikelihoodModel)["__init_subclass__"].__func__
LikelihoodModel.__init_subclass__ = classmethod(_accept_former_names)  # type: ignore[assignment]
