"""`lexis`: each person's follow-up as a line across two time scales."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, strict_keywords
from survform.core.labels import LabelMap, label_of, labelled, time_axis
from survform.curves.groups import legend_labels
from survform.curves.reading import time_label
from survform.formula.arguments import Data, PerRow
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import Groups
from survform.formula.prepare import read_sample
from survform.formula.sample.episodes import split_episodes
from survform.formula.sample.term_checks import check_timed
from survform.plots.rates import Scale, draw_lexis
from survform.rates.person_years.tabulation import SPECIALS, clock_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEXIS = Accepts("lexis", specials=SPECIALS, joins=True)
MOST_LINES = 2000


@strict_keywords
def lexis(
    formula: str,
    data: Data,
    ax: "Axes | None" = None,
    *,
    id: PerRow | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    labels: LabelMap = None,
) -> "Axes":
    """Draw the Lexis diagram of a `pyears` formula: life lines on the grid of its bands.

    Parameters
    ----------
    formula : str
        The first `tcut()` is the vertical axis. The second is the horizontal one, or else
        analysis time is. Other terms colour the lines, and a dot marks an event.
    data : DataFrame
        Of more than 2,000 rows, evenly spaced ones are drawn.
    ax : Axes, optional
        The axes to draw on. By default a new figure is made.
    id : str or array, optional
        What joins the rows of one subject.
    subset : str or mask, optional
        The rows to use, such as "age >= 50".
    missing : {"drop", "raise"}
        Whether a row with a missing value is left out, or is an error.
    labels : dict, optional
        Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import survform as sf
    >>> clocks = "tcut(0, seq(30, 70, 10)) + tcut(dob, seq(1965, 1990, 5))"
    >>> formula = f"Surv(doe, dox, chd, origin=dob, unit='years') ~ {clocks} + exposure"
    >>> sf.lexis(formula, sf.datasets.load("diet")).get_ylabel()
    'Time since dob (years)'
    """
    everyone = read_sample(formula, data, LEXIS, id=id, subset=subset, missing=missing)
    factors = everyone.design.side.factors
    calls = [factor for factor in factors if factor.function == "tcut"]
    if len(calls) not in (1, 2) or any(
        f.uses.functions & {"tcut"} for f in factors if f not in calls
    ):
        raise SurvformError(
            "lexis() needs one or two tcut() terms for its axes, each standing by itself, such as "
            "tcut(age, seq(40, 80, 10)) + tcut(year, seq(1980, 2020, 10))."
        )
    people = everyone.take(slice(None, None, -(-len(everyone) // MOST_LINES)))
    # Only after() cuts the lines, so that the time outside the breaks is seen too.
    switches = {key: term for key, term in people.time_terms.items() if term.kind == "after"}
    side = people.design.side
    side = replace(side, terms=tuple((factor,) for factor in factors if factor not in calls))
    design = replace(people.design, sides={"main": side})
    sample = split_episodes(replace(people, time_terms=switches, design=design), align=False)
    check_timed(sample)
    groups: Groups = sample.groups(strata=True)

    times, owner = sample.times, slice(None) if sample.owner is None else sample.owner
    lives = {"line": groups.codes, "event": times.event, "x0": times.start, "x1": times.exit}
    scales = {"x": Scale(time_axis(time_label(sample.design), labels), np.empty(0), [])}
    for axis, call in zip("yx", calls, strict=False):
        term = people.time_terms[next(iter(call.uses.clocks))]
        value = term.clock.value[owner]
        lives |= {f"{axis}0": value + times.start, f"{axis}1": value + times.exit}
        limits = [level[1:-1].split(", ") for level in term.levels]
        names = [limits[0][0], *(upper for _, upper in limits)]
        title = time_axis(clock_label(call, sample), labels)
        title = label_of(call.label, labels, labelled(title, labels)) if labels else title
        scales[axis] = Scale(title, term.clock.breaks, names)
    note = f"{len(people):,} of the {len(everyone):,} rows" if len(people) < len(everyone) else ""
    return draw_lexis(
        pd.DataFrame(lives),
        scales["x"],
        scales["y"],
        *legend_labels(groups.levels, labels),
        note,
        ax,
    )
