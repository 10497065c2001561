"""Firth's penalty in Poisson regression."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import survform as sf
from tests.contract.analyses import COHORT, LOW_RATES, SURV
from tests.reference import assert_close

TABLE = pd.DataFrame({"g": list("abc"), "deaths": [7, 0, 3], "years": [90.0, 40, 25]})
SPARSE = COHORT.assign(event=COHORT.event * (COHORT.g != "c") * (COHORT.index % 6 == 0))


def test_one_factor_gains_half_an_event_at_each_level():
    formula = "deaths ~ 0 + g + offset(log(years))"
    with pytest.warns(sf.SurvformWarning, match="firth=True"):
        sf.poisson(formula, TABLE).fit()
    fit, events = sf.poisson(formula, TABLE, firth=True).fit(), TABLE.deaths + 0.5
    assert_close(np.exp(fit.params), events / TABLE.years)
    assert_close(fit.bse**2, 1 / events)
    # The penalized likelihood is that of a Poisson count with the half event.
    step = np.asarray(fit.conf_int(method="profile")) - fit.params.to_numpy()[:, None]
    deviance = 2 * events.to_numpy()[:, None] * (np.expm1(step) - step)
    assert_close(deviance, np.full((3, 2), stats.chi2.ppf(0.95, 1)), 1e-5)


@pytest.mark.parametrize("partitioned", [False, True])
def test_it_maximizes_the_penalized_likelihood(partitioned):
    x = np.column_stack([np.ones(len(SPARSE)), SPARSE.g == "b", SPARSE.g == "c", SPARSE.x])

    def information(b):
        return x.T * (SPARSE.time.to_numpy() * np.exp(x @ b)) @ x

    def cost(b):
        loglike = SPARSE.event @ x @ b - SPARSE.time @ np.exp(x @ b)
        return -loglike - np.linalg.slogdet(information(b))[1] / 2

    best = optimize.minimize(cost, [-4, 0, 0, 0], jac="3-point", tol=1e-9)
    data = SPARSE.assign(x=SPARSE.x + 1000)  # which is centred inside
    data = dd.from_pandas(data, 2) if partitioned else data
    fit = sf.poisson(f"{SURV} ~ g + x", data, firth=True).fit()
    fit = pickle.loads(pickle.dumps(fit))
    assert_close(fit.params[1:], best.x[1:], 1e-5)
    assert_close(fit.bse[1:] ** 2, np.linalg.inv(information(best.x)).diagonal()[1:], 1e-5)
    assert_close(fit.llf, -best.fun)
    assert "Firth" in repr(fit)


@pytest.mark.parametrize(
    "call",
    [
        lambda: sf.poisson(f"{SURV} ~ g + cluster(family)", SPARSE, firth=True),
        lambda: sf.poisson(f"{SURV} ~ pspline(x)", SPARSE, firth=True),
        lambda: sf.poisson(f"{SURV} ~ g", SPARSE, firth=True, excess=True, **LOW_RATES),
        lambda: sf.poisson(f"{SURV} ~ g", SPARSE, firth=True).fit_regularized(0.1),
        lambda: sf.poisson(f"{SURV} ~ g", SPARSE, firth=True).fit().aic,
        lambda: sf.pool(sf.poisson(f"{SURV} ~ x", SPARSE, firth=f).fit() for f in (False, True)),
    ],
)
def test_what_it_does_not_go_with(call):
    with pytest.raises(sf.SurvformError, match="firth"):
        call()
