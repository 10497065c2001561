"""Whether one parametric model is a special case of another."""

from survform.core.errors import SurvformError
from survform.formula.evaluation.design import Design
from survform.formula.sample.sample import Sample
from survform.inference.nesting import spans
from survform.parametric.distributions.base import FixedScale
from survform.parametric.layout import CURE
from survform.parametric.record import ParametricModel


def nests(larger: ParametricModel, smaller: ParametricModel) -> bool:
    """Whether the family, the strata and the columns of `smaller` are all within `larger`."""
    big, small = larger.design, smaller.design
    if (CURE in big.codings) != (CURE in small.codings):
        raise SurvformError(
            "anova() cannot test a cure fraction against none: 0 is on its boundary, where the "
            "statistic is not chi-square. Use compare()."
        )
    if not _family_within(larger, smaller) or not {*small.role("strata")} <= {*big.role("strata")}:
        return False
    if isinstance(larger.rows, Sample) and small.codings.keys() <= big.codings.keys():
        # The parameters' names differ between families, so they settle nothing where rows are cut.
        return spans(larger, smaller) or (big.timed and _columns_within(big, small))
    return _columns_within(big, small)


def _family_within(larger: ParametricModel, smaller: ParametricModel) -> bool:
    outer, inner = larger.layout.base, smaller.layout.base
    if not (
        outer._contains(inner) or (isinstance(inner, FixedScale) and outer._contains(inner.free))
    ):
        return False
    # Offsets, and covariates on the shape, mean something else in another parametrization.
    if outer.metric != inner.metric and any(m.design.role("offset") for m in (larger, smaller)):
        return False
    varies = bool(inner.parameters) and smaller.layout.names[1] != inner.parameters[:1]
    return not varies or (outer.metric, outer.parameters[0]) == (inner.metric, inner.parameters[0])


def _columns_within(big: Design, small: Design) -> bool:
    return big.role("offset") == small.role("offset") and all(
        set(coding.names) <= set(big.codings[side].names if side in big.codings else ["Intercept"])
        for side, coding in small.codings.items()
    )
