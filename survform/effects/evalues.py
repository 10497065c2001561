"""How strong an unmeasured confounder must be to explain a ratio away."""

import numpy as np
import pandas as pd

from survform.core.errors import check_option, warn

COMMON = 0.15  # an outcome that is more frequent by the end of follow-up is not rare


def evalues(ratios: pd.DataFrame, name: str, rare: bool | None, share: float) -> pd.DataFrame:
    """From a table of `ratio, lower, upper`. The `share` of the subjects have the event."""
    check_option("rare", rare, (None, True, False))
    values = ratios[["ratio", "lower", "upper"]].to_numpy()
    odds, hazards = "odds" in name, "hazard" in name or "rate" in name
    if rare is None and share > COMMON and (odds or hazards):
        warn(
            f"These E-values take each {name} for a risk ratio, which holds if the outcome is rare, "
            f"but there are {100 * share:.0f} events for 100 subjects, so they may be too large. Say "
            "rare=False if it is common in the population, and else rare=True."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        if rare is not None and not rare and odds:
            values = np.sqrt(values)
        elif rare is not None and not rare and hazards:
            values = (1 - 0.5 ** np.sqrt(values)) / (1 - 0.5 ** np.sqrt(1 / values))
        ratio, lower, upper = values.T
        nearest = np.clip(1, lower, upper)  # to no effect, within the confidence interval
        risk = np.exp(np.abs(np.log([ratio, nearest])))
    evalue, limit = risk + np.sqrt(risk) * np.sqrt(risk - 1)
    return pd.DataFrame({"evalue": evalue, "limit": limit}, ratios.index)
