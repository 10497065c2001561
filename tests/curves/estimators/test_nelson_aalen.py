"""Curves from the cumulative hazard, against R's stype = 2."""

import numpy as np
import pytest

import survform as sf
from tests.parametric.data import lung, slopes
from tests.reference import assert_close, stored

R, DEATH = stored("everyday")["curves"], "Surv(month, status == 2) ~ sex"
DATA = lung().assign(month=np.ceil(lung()["time"] / 30), share=lung()["count"] / 2.5)
DATA["entry"] = DATA["month"] * (DATA["age"] % 4) // 8
CASES = {
    "plain": (DEATH, None),
    "entry": ("Surv(entry, month, status == 2) ~ sex", None),
    "counts": (DEATH, "count"),
    "sampled": (DEATH, "share"),
    "cluster": (f"{DEATH} + cluster(inst)", None),
}


@pytest.mark.parametrize("key", R)
def test_against_r(key):
    method, case = key.split()
    curves = sf.survfit(CASES[case][0], DATA, weights=CASES[case][1], method=method)
    table, expected = curves.summary_frame([1, 6, 12, 24]), dict(R[key])
    if method == "nelson-aalen" and case in ("sampled", "cluster"):
        assert expected["se"] == expected["cumhaz_se"]  # R's slip
        expected["se"], _ = np.multiply(expected["se"], expected["survival"]), expected.pop("lower")
    assert_close(curves.quantile()["time"], expected.pop("median"))
    assert_close(curves.rmst(24)["rmst"], expected.pop("rmst"))
    for name, values in expected.items():
        assert_close(table[name], values)


@pytest.mark.parametrize("method", ["nelson-aalen", "fleming-harrington"])
def test_the_robust_error_of_the_restricted_mean_is_the_jackknifes(method):
    data = DATA.head(40).assign(month=lambda d: d["month"] // 6 + 1, inst=np.arange(40) % 5)

    def rmst(factors):
        formula, weights = "Surv(month, status == 2) ~ cluster(inst)", factors[data["inst"]]
        return sf.survfit(formula, data, weights=weights, method=method).rmst(4).iloc[0]

    half = np.full(5, 0.5)
    influence = half * slopes(lambda factors: rmst(factors)["rmst"], half, half / 1000)
    assert_close(rmst(half)["se"], np.sqrt(influence @ influence))


def test_follow_up_is_still_the_reverse_kaplan_meier_and_intervals_are_refused():
    both = (sf.survfit(DEATH, DATA, method=m) for m in ("kaplan-meier", "fleming-harrington"))
    assert_close(*(curves.median_followup() for curves in both))
    with pytest.raises(sf.SurvformError, match="Turnbull"):
        sf.survfit('Surv(left, right, type="interval2") ~ 1', DATA, method="nelson-aalen")
