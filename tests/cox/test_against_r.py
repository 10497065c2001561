import numpy as np
import pytest

import survform as sf
from tests.reference import assert_close, read_data, stored

R = stored("cox")
TIME = {"heart": "stop", "retinopathy": "futime"}


def augmented(name):
    data = read_data(name)
    row = np.arange(1, len(data) + 1)
    begin = (
        data["start"] if name == "heart" else np.floor(data[TIME.get(name, "time")] * (row % 4) / 6)
    )
    return data.assign(begin=begin, whole=1 + row % 3, part=0.5 + row % 7 / 4, shift=row % 5 / 10)


@pytest.mark.filterwarnings("ignore:As in R, the error of the baseline")
@pytest.mark.parametrize("case", R["fits"], ids=lambda c: f"{c['data']}-{c['ties']}-{c['weights']}")
def test_fit_equals_r(case):
    weights = None if case["weights"] == "none" else case["weights"]
    fit = sf.coxph(
        case["formula"], augmented(case["data"]), ties=case["ties"], weights=weights
    ).fit()
    assert (fit.nobs, fit.n_events, fit.converged) == (case["n"], case["events"], True)
    assert_close(fit.params, case["coef"])
    assert_close(fit.bse, case["se"])
    assert_close(
        [fit.llnull, fit.llf, fit.aic, fit.bic], [*case["loglik"], case["aic"], case["bic"]]
    )
    lr = 2 * np.diff(case["loglik"])[0]
    assert_close(fit.global_tests()["statistic"], [lr, case["score"], case["wald"]])
    baseline = fit.baseline_hazard().iloc[case["baseline"]["row"]]
    # R's baseline is never robust; there the jackknife in tests/prediction is the reference.
    for column in ("time", "cumhaz", "se")[: 3 if fit.cov_type == "nonrobust" else 2]:
        assert_close(baseline[column], case["baseline"][column])


@pytest.mark.parametrize("case", R["spellings"], ids=lambda c: c["formula"].split("~")[1])
def test_r_spellings_mean_what_they_do_in_r(case):
    fit = sf.coxph(case["formula"], read_data("lung")).fit()
    assert_close(fit.llf, case["llf"])
    assert_close(fit.params, case["coef"])
    assert_close(fit.bse, case["se"])
