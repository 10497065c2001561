"""Every model that has a cumulative hazard predicts in the same ways."""

import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.contract.analyses import COHORT, MODELS, SURV, VARIANTS, quietly
from tests.reference import assert_close

NAMES = [*sorted((MODELS | VARIANTS).keys() - {"clogit", "gsk", "smr model"}), "nested"]
CONDITIONAL = [name for name in NAMES if name != "finegray"]
NEW, TIMES = COHORT[:4].set_axis(list("wxyz")), [2, 4, 8]
COLUMNS = ["survival", "se", "lower", "upper"]


def fitted(name, response=None):
    if name != "nested":
        return (MODELS | VARIANTS)[name].call(response=response).fit()
    sets = sf.sample_ncc(f"{SURV} ~ 1", COHORT, controls=2, seed=1)
    return sf.clogit("case ~ x + g + strata(set)", sets, at_risk="at_risk").fit()


@pytest.fixture(scope="module")
def fits():
    with quietly():
        return {name: fitted(name) for name in NAMES}


@pytest.mark.parametrize("name", NAMES)
def test_curves_and_predictions_have_the_same_standard_errors(fits, name):
    fit, new = fits[name], NEW.assign(x=[0, 1, np.nan, 2])
    table = fit.survfit(new).summary_frame(TIMES)
    assert_close(
        table[COLUMNS], fit.get_prediction(new, "survival", TIMES).summary_frame().iloc[:, 1:]
    )
    assert (table["se"] > 0).tolist() == [True] * 6 + [False] * 3 + [True] * 3
    assert "at_risk" in table and "at_risk" not in repr(table.round(2)) + table._repr_html_()


@pytest.mark.parametrize("name", NAMES)
def test_quantiles_are_those_of_the_curves(fits, name):
    fit, new, shares = fits[name], NEW.assign(x=[0, 1, np.nan, -9]), [0.2, 0.5]
    found = fit.predict(new, "quantile", q=shares)
    assert_close(found.to_numpy().ravel(), fit.survfit(new).quantile(shares)["time"])
    assert found.loc["w"].notna().all() and found.index.equals(NEW.index)


@pytest.mark.parametrize("name", CONDITIONAL)
def test_each_row_may_start_at_its_own_time(fits, name):
    fit, starts = fits[name], [0, 2, 4, 2]
    curves = fit.survfit(NEW, start_time=starts)
    alone = [fit.survfit(NEW[k : k + 1], start_time=start) for k, start in enumerate(starts)]
    for table in (lambda c: c.summary_frame(8)[COLUMNS], lambda c: c.rmst(8)[["rmst", "se"]]):
        assert_close(table(curves), pd.concat(map(table, alone)))
    survival = fit.predict(NEW, "survival", 8, start_time=starts)
    assert_close(survival, curves.summary_frame(8)["survival"])
    assert_close(fit.predict(NEW, "quantile", start_time=starts), curves.quantile()["time"])
    # An event at the start itself counts, unless it ends an interval.
    reached = fit.predict(NEW, "survival", 2 if name == "discrete_hazard" else 2 - 1e-9)
    assert_close(survival["x"], fit.predict(NEW, "survival", 8)["x"] / reached["x"])
    with pytest.raises(sf.SurvformError, match="one for each of the 4"):
        fit.survfit(NEW, start_time=[1, 2])


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"nested"}))
def test_a_path_adds_up_the_hazards_of_its_rows(name):
    with quietly():
        fit = fitted(name, "Surv(entry, time, event)")
    path = NEW[:2].assign(entry=[4, 0], time=[8, 4], who="a", site=0, age=50, family=0)
    each = fit.predict(path, "cumhaz", [4, 8]).to_numpy()
    curve = fit.survfit(path, id="who").summary_frame(8)
    assert_close(curve["cumhaz"], each[1, 0] + each[0, 1] - each[0, 0])
    still = fit.survfit(path.assign(x=1, g="a", k=0), id="who").summary_frame(8)
    assert_close(
        still[COLUMNS], fit.survfit(path[:1].assign(x=1, g="a", k=0)).summary_frame(8)[COLUMNS]
    )
    with pytest.raises(sf.SurvformError, match="overlap"):
        fit.survfit(path.assign(entry=[3, 0]), id="who")


@pytest.mark.parametrize("name", NAMES)
def test_standardized_curves_are_means_and_give_risk_contrasts(fits, name):
    fit = fits[name]
    curves = fit.standardize({"g": ["a", "c"]}, data=COHORT)
    a, c = (1 - fit.predict(COHORT.assign(g=g), "survival", 8).mean() for g in "ac")
    risks, survival = curves.compare_risk(8), curves.compare_survival(8)
    assert_close(risks[["difference", "ratio", "se"]].iloc[0], [c - a, c / a, survival["se"][0]])
    assert list(risks) == list(survival)
    alone = fit.standardize(data=NEW[:1])
    assert_close(alone.rmst(8)[["rmst", "se"]], fit.survfit(NEW[:1]).rmst(8)[["rmst", "se"]])
    if name != "nested":
        own, fixed = (fit.standardize(target=target).rmst(8) for target in (None, "sample"))
        assert_close(own["rmst"], fixed["rmst"])
        assert 1e-4 < abs(own["se"][0] / fixed["se"][0] - 1) < 0.5


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_without_its_rows_and_pickled_curves_answer_the_same(fits, name):
    def answers(fit):
        made = fit.survfit(NEW), fit.standardize({"g": ["a", "c"]}, data=NEW, target="population")
        return [pickle.loads(pickle.dumps(c)).compare_rmst(8)[["difference", "se"]] for c in made]

    bare = pickle.loads(pickle.dumps(fits[name]))
    bare.remove_data()
    assert_close(
        pd.concat(answers(pickle.loads(pickle.dumps(bare)))), pd.concat(answers(fits[name]))
    )


@pytest.mark.parametrize("name", ["coxph", "survreg", "poisson"])
def test_predictions_too_large_for_memory_are_refused(fits, name):
    many, fit = COHORT.loc[COHORT.index.repeat(400)], fits[name]
    for call in (
        lambda: fit.get_prediction(many, "survival", np.linspace(1, 9, 10**5)),
        lambda: fit.predict(many, "quantile", q=np.linspace(0.1, 0.9, 10**6)),
        lambda: fit.standardize({"x": np.arange(10**6)}, data=many),
    ):
        with pytest.raises(sf.SurvformError, match="GB"):
            call()
