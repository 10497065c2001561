"""The joint effect of two exposures, on the additive and the multiplicative scale."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import Displayed, Section
from survform.core.errors import SurvformError, check_option, listed, warn
from survform.core.labels import joint_levels
from survform.core.saving import saved
from survform.effects.comparisons import Comparisons, settings
from survform.inference.pooling import Wald

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The log ratios come in the order: neither exposure, a alone, b alone, both.
PRODUCT = np.array([1.0, -1, -1, 1])


@saved
@dataclass(frozen=True, repr=False)
class Interaction(Displayed):
    """Two exposures together, from a fit's `interaction`.

    Attributes
    ----------
    table : DataFrame
        Both exposures and `ratio, lower, upper, pvalue`: for neither, each alone, and both.
    measures : DataFrame
        `estimate, lower, upper` of the relative excess risk due to interaction (`reri`), the
        attributable proportion (`ap`), the `synergy` index and the ratio of ratios
        (`multiplicative`).
    method : str
        How the confidence intervals of `reri` and `ap` were found.
    alpha : float
        The confidence intervals have the level 1 - alpha.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex) * C(ulc, ref=2)", melanoma).fit()
    >>> list(fit.interaction("sex", "ulc").measures.index)
    ['reri', 'ap', 'synergy', 'multiplicative']
    """

    table: pd.DataFrame
    measures: pd.DataFrame
    method: str
    alpha: float
    _ratio_name: str
    _notes: tuple[str, ...]

    def summary_frame(self) -> pd.DataFrame:
        """Return the measures of interaction as a tidy table.

        Returns
        -------
        DataFrame
            A copy of `measures`.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex) * C(ulc, ref=2)", melanoma).fit()
        >>> list(fit.interaction("sex", "ulc").summary_frame())
        ['estimate', 'lower', 'upper']
        """
        return self.measures.copy()

    def plot(self, ax: "Axes | None" = None, *, labels: Mapping[str, str] | None = None) -> "Axes":
        """Draw the joint ratios as a forest plot.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        labels : dict, optional
            The text for each column.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex) * C(ulc, ref=2)", melanoma).fit()
        >>> fit.interaction("sex", "ulc").plot().get_xlabel()
        'Hazard ratio'
        """
        from survform.plots.forest import forest

        term, levels = joint_levels(self.table.iloc[:, :2], labels)
        rows = self.table.iloc[:, 2:].assign(term=term, level=levels, reference=np.arange(4) == 0)
        return forest(rows, xlabel=self._ratio_name.capitalize(), alpha=self.alpha, note="", ax=ax)

    def _sections(self) -> list[Section]:
        method = {"delta": "the delta method", "mover": "MOVER"}[self.method]
        level = f"{100 * (1 - self.alpha):g}% confidence intervals"
        return [
            f"Joint {self._ratio_name}s, with {level}",
            self.table,
            f"Measures of interaction, with {level} by {method}",
            self.measures,
            *self._notes,
        ]


def interaction(
    fit: Comparisons, a: Any, b: Any, at: Any, time: Any, method: str, alpha: float
) -> Interaction:
    """The four combinations of two exposures, and how far the last is from the sum of the others."""
    check_option("method", method, ("delta", "mover"))
    (first, x), (second, y) = _exposure(fit, a), _exposure(fit, b)
    if first == second:
        raise SurvformError(f"interaction() needs two different columns, not {first} twice.")
    cells = settings({second: y, first: x})[[first, second]]
    held = fit.held([first, second], at, time)
    for name in held.columns[held.nunique() > 1]:
        raise SurvformError(
            f"The effects of {first} and {second} depend on {name}. Give it one value, as in "
            f"at={ {name: held[name].tolist()[0]} }."
        )
    rows = cells.merge(held, how="cross")
    difference = fit.difference(rows, rows.iloc[[0]], time)
    table = pd.concat([cells, difference.ratios(fit.wald, alpha)], axis=1)
    logs = difference.offset + difference.rows @ fit.wald.estimate
    if np.allclose(PRODUCT @ difference.rows, 0, atol=1e-12 * np.abs(difference.rows).max()):
        warn(
            f"The model has no coefficient for {first} and {second} together, so it assumes that "
            f"their ratios multiply, and the measures only restate that. Fit {first} * {second}."
        )
    notes = [f"At {name} = {held[name].iloc[0]}." for name in held]
    if logs[1:].min() < 0:
        lowest = cells.iloc[logs.argmin()]
        notes.append(
            f"The lowest ratio is at {first} = {lowest.iloc[0]} and {second} = {lowest.iloc[1]}. "
            "The additive measures are for exposures that raise it: make that the reference."
        )
    measures = _measures(fit.wald, logs, difference.rows, method, alpha)
    return Interaction(table, measures, method, alpha, fit.ratio_name, tuple(notes))


def _exposure(fit: Comparisons, given: Any) -> tuple[str, list[Any]]:
    """A column, with its unexposed and its exposed value."""
    name, values = given, None
    if isinstance(given, Mapping) and len(given) == 1:
        ((name, values),) = given.items()
    fit.require(name, time_terms=values is not None)
    if values is None:
        remedy = f'Give them: {{"{name}": [unexposed, exposed]}}.'
        values = fit.levels(name) or fit.distribution(name, remedy).index
    values = list(values) if pd.api.types.is_list_like(values) else [values]
    if len(values) != 2 or values[0] == values[1]:
        raise SurvformError(
            f"interaction() compares two values of {name}, but has {listed(values)}. Choose them, "
            f'the unexposed first: write {{"{name}": [unexposed, exposed]}} in place of "{name}".'
        )
    return name, values


def _measures(
    wald: Wald, logs: FloatArray, rows: FloatArray, method: str, alpha: float
) -> pd.DataFrame:
    sides, ratios = np.array([0, -1, 1]), np.exp(logs)

    def delta(estimate: float, slopes: FloatArray) -> FloatArray:
        """An estimate and its interval, from its derivatives in the four log ratios."""
        return estimate + np.append(0, wald.margin((slopes @ rows)[None], alpha) * sides[1:])

    def excess(base: int) -> FloatArray:
        """R11 - R10 - R01 + R00, with all four taken against one of them."""
        terms, against = PRODUCT * ratios / ratios[base], np.eye(4) - np.eye(4)[base]
        if method == "delta":
            return delta(terms.sum(), terms @ against)
        return terms.sum() + sides * np.append(0, _mover(wald, terms, against @ rows, alpha))

    joint, separate = ratios[3] - 1, ratios[1] + ratios[2] - 2
    synergy = np.full(3, np.nan)
    if joint * separate > 0:
        slopes = ratios * [0, -1 / separate, -1 / separate, 1 / joint]
        synergy = np.exp(delta(np.log(joint / separate), slopes))
    elif separate:
        synergy[0] = joint / separate
    found = [excess(0), excess(3), synergy, np.exp(delta(PRODUCT @ logs, PRODUCT))]
    index = pd.Index(["reri", "ap", "synergy", "multiplicative"], name="measure")
    return pd.DataFrame(found, index, ["estimate", "lower", "upper"])


def _mover(wald: Wald, terms: FloatArray, rows: FloatArray, alpha: float) -> FloatArray:
    """How far below and above a sum of signed ratios its confidence interval reaches (Zou, 2008).

    Each term's variance is recovered from its own limit on that side.
    """
    margin, se = wald.margin(rows, alpha), wald.se(rows)
    unit = rows / np.where(se > 0, se, 1)[:, None]
    reach = terms * np.abs(np.expm1(np.outer([-1, 1], np.sign(terms) * margin)))
    return wald.se(reach @ unit)
