"""best_subsets against a fit of every subset."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.contract.analyses import COHORT, SURV
from tests.reference import assert_close


@pytest.mark.parametrize(
    ("function", "extra"),
    [
        (sf.coxph, " + strata(site)"),
        (sf.coxph, " + cluster(family)"),
        (sf.poisson, ""),
        (sf.survreg, ""),
    ],
)
def test_every_score_is_that_of_the_subsets_own_fit(function, extra):
    terms = ["age", "k", "g", "k:g"]
    found = sf.best_subsets(function(f"{SURV} ~ {' + '.join(terms)}{extra}", COHORT), best=9)
    subsets = [s for k in range(1, 5) for s in combinations(terms, k)]
    subsets = [s for s in subsets if "k:g" not in s or {"k", "g"} <= {*s}]
    assert sorted(map(sorted, found["terms"])) == sorted(map(sorted, subsets))
    for row in found.itertuples():
        test = function(f"{SURV} ~ {' + '.join(row.terms)}{extra}", COHORT).fit().global_tests()
        assert_close([row.score, row.df], test.loc["score", ["statistic", "df"]])
    assert found.equals(found.sort_values(["size", "score"], ascending=[True, False]))


def test_the_bounds_cut_off_no_winner():
    rng, names = np.random.default_rng(1), list("abcdefghi")
    x = rng.normal(size=(200, 9)) @ rng.normal(size=(9, 9))
    data = pd.DataFrame(x, columns=names).assign(time=rng.exponential(np.exp(x[:, 0] / 9)))
    model = sf.coxph(f"Surv(time) ~ {' + '.join(names)}", data)
    score, information = model.score(np.zeros(9)), model.information(np.zeros(9))
    found = sf.best_subsets(model, best=2)
    for size in range(1, 10):
        subsets = map(list, combinations(range(9), size))
        every = [score[s] @ np.linalg.solve(information[np.ix_(s, s)], score[s]) for s in subsets]
        assert_close(found.loc[found["size"] == size, "score"], sorted(every)[::-1][:2])
    assert sf.best_subsets(model.fit(), 4)["terms"][0] == found["terms"][6]


@pytest.mark.parametrize("options", [{"size": 0}, {"size": 3}, {"size": 1.5}, {"best": 0}])
def test_bad_options(options):
    with pytest.raises(sf.SurvformError, match=f"{next(iter(options))}="):
        sf.best_subsets(sf.coxph(f"{SURV} ~ x + k", COHORT), **options)


def test_a_score_far_above_the_likelihood_ratio_gets_a_warning():
    time = np.random.default_rng(1).exponential(size=200)
    data = {"time": np.append(time, [1e-4, 2e-4]), "rare": np.arange(202) >= 200}
    data["time"][0] = 1.5e-4
    with pytest.warns(sf.SurvformWarning, match="rank the subsets badly"):
        sf.best_subsets(sf.coxph("Surv(time) ~ rare", data))


@pytest.mark.parametrize("choose", [sf.stepwise, sf.best_subsets])
def test_terms_that_cannot_be_chosen_among_are_refused(choose):
    melanoma, formula = sf.datasets.load("melanoma"), "Surv(days, dc, censored=2) ~ age + ulc"
    model = sf.coxph(formula, melanoma)
    for given, message in (
        (sf.statecox(formula, melanoma, shared=["age"]), "transitions"),
        (model.fit_regularized(0.01), "chosen already"),
        (sf.pool([model.fit()] * 2), "pooled"),
    ):
        with pytest.raises(sf.SurvformError, match=message):
            choose(given)
