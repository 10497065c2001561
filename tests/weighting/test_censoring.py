"""Weights for censoring."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq

import survform as sf
from tests.reference import assert_close
from tests.weighting.studies import cohort, visits

LONG, LOSS = visits(300, 3, loss=True), "Surv(start, stop, lost) ~ "


def from_staying(chance, data=LONG):
    """1 over the product of the chances of staying, over each subject's earlier rows."""
    return chance / chance.groupby(data.id).cumprod()


def test_with_strata_alone_they_invert_the_shares_that_stay():
    alive = LONG[~LONG.event]  # the dead could not be lost
    by_illness, in_all = (
        from_staying(1 - alive.groupby(by).lost.transform("mean").reindex(LONG.index, fill_value=0))
        for by in (["start", "ill"], "start")
    )
    shuffled = LONG.sample(frac=1, random_state=0)
    plain = sf.ipcw(LOSS + "strata(ill)", shuffled, id="id", stabilize=False)
    assert_close(plain.values.sort_index(), by_illness)
    assert_close(sf.ipcw(LOSS + "strata(ill)", LONG, id="id").values, by_illness / in_all)
    same = sf.ipcw(LOSS + "strata(ill)", LONG, id="id", stabilize="strata(ill)")
    assert_close(same.values, np.ones(len(LONG)))


def test_a_death_at_a_visit_comes_before_the_losses_there():
    rounded = LONG.assign(stop=np.ceil(LONG.stop))
    assert_close(*(sf.ipcw(LOSS + "ill", data, id="id").values for data in (rounded, LONG)))


def test_with_terms_they_are_kalbfleisch_and_prentices_from_a_cox_model():
    data = LONG.assign(w=1.5 + LONG.id % 3)
    alive = data[~data.event & (data.start < 5)]  # nobody outlasts the last visit
    params = sf.coxph(LOSS + "ill + a", alive, weights="w").fit().params
    ratio, chance = np.exp(alive[["ill", "a"]] @ params), pd.Series(1.0, data.index)
    for _, rows in alive.groupby("start"):
        r = ratio[rows.index]
        root = brentq(lambda s, r=r, d=rows: d.w @ (r * d.lost / (1 - s**r) - r), 0.01, 0.9999)
        chance[rows.index] = root**r
    w = sf.ipcw(LOSS + "ill + a", data, id="id", stabilize=False, survey=sf.Survey("w"))
    assert_close(w.params, params)
    assert_close(w.values, from_staying(chance))


def test_losses_at_any_time_are_corrected_once_the_rows_are_short():
    people, rng = cohort(4000, 5).assign(id=range(4000)), np.random.default_rng(5)
    leaves = rng.exponential(8 * np.exp(-people.x))
    lost = leaves < people.time
    seen = people.assign(time=people.time.mask(lost, leaves), event=people.event * ~lost, lost=lost)

    def cut(breaks):
        rows = sf.survsplit(f"Surv(time, event) ~ tcut(0, {breaks})", seen).reset_index(drop=True)
        return rows.assign(lost=rows.lost & ~rows.id.duplicated(keep="last").to_numpy())

    rows = cut((np.arange(34) / 4).tolist())
    w = sf.ipcw("Surv(entry, exit, lost) ~ x", rows, id="id")
    true, crude, weighted = (
        curves.summary_frame([4]).survival.item()
        for curves in (
            sf.survfit("Surv(time, event) ~ 1", people),
            sf.survfit("Surv(time, event) ~ 1", seen),
            sf.survfit("Surv(entry, exit, event) ~ 1", rows, weights=w),
        )
    )
    assert crude - true > 0.04
    assert abs(weighted - true) < 0.015
    assert len(w.plot(ax=Figure().subplots()).get_xticks()) == 15
    with pytest.warns(sf.SurvformWarning, match="within rows"):
        sf.ipcw("Surv(entry, exit, lost) ~ x", cut([0, 4, 9]), id="id")


def test_a_product_with_them_is_taken_as_known_and_says_so():
    treatment = sf.ipw("a ~ ill + previous", LONG, stabilize="previous", id="id", time="start")
    censoring = sf.ipcw(LOSS + "ill", LONG, id="id")
    formula = "Surv(start, stop, event) ~ a"
    fit = sf.coxph(formula, LONG, weights=treatment * censoring).fit()
    known = sf.coxph(formula + " + cluster(id)", LONG, weights=treatment.values * censoring.values)
    assert_close(fit.summary_frame(), known.fit().summary_frame())
    assert "take the weights as known" in str(fit.summary())
    assert list((censoring * treatment).balance().index) == ["ill", "previous"]
    with pytest.raises(sf.SurvformError, match="one ipw"):
        censoring.balance()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (LOSS + "ill", {"id": None}, "survsplit"),
        ("Surv(start, stop, ill) ~ a", {}, "Rows go on after a loss"),
        ("Surv(start, stop, lost & (stop == 6)) ~ a", {}, "nobody is lost"),
        (LOSS + "tt(ill * t)", {}, "not supported by ipcw"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.ipcw(formula, LONG, **{"id": "id"} | options)
