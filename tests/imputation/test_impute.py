"""impute(): what it keeps, what it recovers, and its agreement with R's mice."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import survform as sf
from survform.formula.prepare import read_sample
from survform.imputation.impute import ACCEPTS, _outcome
from tests.reference import assert_close, read_data, stored

R, PBC = stored("effects"), read_data("pbc")
DEATH = "Surv(time, status == 2) ~ "


def test_the_predictors_are_the_event_and_the_nelson_aalen_estimate():
    sample = read_sample(DEATH + "1", PBC, ACCEPTS)
    event, cumhaz = _outcome(sample, sample.subject).T
    assert_close(event, PBC.status == 2)
    curve = sf.survfit(DEATH + "1", PBC).summary_frame()
    assert_close(cumhaz, np.interp(PBC.time, curve.time, curve.cumhaz))
    assert_close(cumhaz[:20], R["cumhaz"], 0.01)  # mice corrects for ties
    causes = read_sample("Surv(time / 3, time, status, censored=0) ~ 1", PBC, ACCEPTS)
    totals = _outcome(causes, causes.subject).sum(axis=0)
    assert_close(totals, [25, 161, 25, 161])  # each cause's expected events are those observed


@pytest.mark.filterwarnings("ignore:trt is blank text")
def test_only_the_missing_covariates_change():
    data = PBC.assign(
        stage=PBC.stage.astype("Int8"),
        hepato=PBC.hepato.astype("boolean"),
        trt=PBC.trt.map({1: "drug", 2: "placebo"}).fillna(""),
        spiders=pd.Categorical(PBC.spiders.map({0: "no", 1: "yes"}), ["unused", "yes", "no"]),
        time=PBC.time.mask(PBC.id == 400),
        wait=PBC.time.where(PBC.id % 2 == 0) / 2,
    ).set_axis(PBC.id % 7)
    before = data.copy()
    formula = DEATH + "C(stage) + hepato * log(chol) + trt + strata(spiders) + after(wait)"
    frames = sf.impute(formula, data, 2, seed=1, maxiter=2, subset="id != 401")
    pd.testing.assert_frame_equal(data, before)
    filled, used = (
        ["stage", "hepato", "chol", "trt", "spiders"],
        ~PBC.id.isin([400, 401]).to_numpy(),
    )
    for frame in frames:
        pd.testing.assert_series_equal(frame.dtypes, data.dtypes)
        pd.testing.assert_frame_equal(frame.drop(columns=filled), data.drop(columns=filled))
        pd.testing.assert_frame_equal(frame[~used], data[~used])
        for name in filled:
            known = PBC[name].notna().to_numpy()
            assert frame[name][known].equals(data[name][known])
            assert frame[name][used].isin(data[name][known]).all()
    assert not frames[0].equals(frames[1])
    assert frames[1].equals(sf.impute(formula, data, 2, seed=1, maxiter=2, subset="id != 401")[1])


def test_cutting_a_subjects_rows_changes_nothing():
    early = PBC.assign(start=0, time=PBC.time / 2, status=0)
    cut = pd.concat([early, PBC.assign(start=early.time)])
    formula = "Surv(start, time, status == 2) ~ age + log(chol) + C(stage)"
    whole = sf.impute(formula, PBC.assign(start=0), 2, seed=1, maxiter=2)[1]
    parts = sf.impute(formula, cut, 2, seed=1, maxiter=2, id="id")[1]
    pd.testing.assert_frame_equal(
        parts[["chol", "stage"]], pd.concat([whole] * 2)[["chol", "stage"]]
    )
    with pytest.raises(sf.SurvformError, match="one value of chol for each subject"):
        sf.impute(formula, cut.assign(chol=cut.chol + cut.start), id="id")
    with pytest.warns(sf.SurvformWarning, match="id="):
        sf.impute(formula + " + cluster(id)", cut, 2, maxiter=1)


def test_awkward_columns():
    data = PBC.assign(
        **{"serum chol": PBC.chol, "ph.copper": PBC.copper.astype(object)},
        one=PBC.trt * 0,
        seen=pd.to_datetime(PBC.platelet, unit="D", utc=True),
        twice=2 * PBC.age,
    )
    formula = DEATH + "`serum chol` + ph.copper + one + age + twice + I(seen.dt.month)"
    frame = sf.impute(formula, data, 2, seed=1, maxiter=1)[0]
    assert frame[["serum chol", "ph.copper", "one", "seen"]].notna().all(axis=None)
    plain = PBC[["time", "status", "age", "chol"]]
    arrays = {name: column.to_numpy() for name, column in plain.items()}
    ours, theirs = (sf.impute(DEATH + ".", given, 2, seed=1)[1] for given in (plain, arrays))
    pd.testing.assert_frame_equal(ours, theirs)


def test_a_level_that_is_perfectly_predicted_and_donors_that_tie():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": rng.integers(0, 2, 2000), "z": rng.integers(0, 3, 2000)})
    data = data.assign(g=data.z.where(data.index >= 500), x=pd.Series(rng.normal(size=2000))[500:])
    (frame, _), (other, _) = (sf.impute(f"y ~ C(z) + {t}", data, 2, seed=1) for t in ("C(g)", "x"))
    assert (frame.g == frame.z).mean() > 0.999
    assert other.x[:500].nunique() > 300  # and not five for each of the six predicted means


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("chol", {"m": 1}, "2 or more"),
        ("chool", {}, "Did you mean 'chol'"),
        ("empty + age", {}, "no values at all"),
        ("C(chol)", {}, "201 levels"),
        ("log(zero)", {}, r"log\(zero\) is infinite"),
        ("chol", {"random_state": 1}, "seed="),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.impute(DEATH + terms, PBC.assign(empty=np.nan, zero=PBC.chol - 120), **options)


def test_nothing_to_impute_is_said():
    with pytest.warns(sf.SurvformWarning, match="all alike"):
        assert sf.impute(DEATH + "age", PBC, 2)[1].equals(PBC)


@pytest.mark.slow
def test_many_imputations_agree_with_mice():
    formula = DEATH + "age + chol + copper + hepato + C(stage)"
    pooled = sf.pool(
        sf.coxph(formula, rows).fit() for rows in sf.impute(formula, PBC, 100, seed=1, maxiter=5)
    )
    table = pooled.summary_frame().loc[
        ["age", "chol", "copper", "hepato", *(f"C(stage)[T.{k}]" for k in (2, 3, 4))]
    ]
    print((table.coef - R["many"]["coef"]) / table.se, table.se / R["many"]["se"])
    # Each mean of 100 has the Monte Carlo error se * sqrt(fmi / 100).
    assert (abs(table.coef - R["many"]["coef"]) < 3 * table.se * np.sqrt(2 * table.fmi / 100)).all()
    assert_close(table.se, R["many"]["se"], 0.1)


@pytest.mark.slow
def test_coverage_when_values_are_missing_at_random():
    rng, n, replicates = np.random.default_rng(1), 400, 250
    truth = pd.Series({"x": 0.5, "b": 0.6, "g[T.q]": 0.4, "g[T.r]": -0.4, "z": 0.5})
    tables, complete_cases, formula = [], [], "Surv(t, e) ~ x + b + g + z"
    for _ in range(replicates):
        z = rng.normal(size=n)
        x, b = 0.5 * z + rng.normal(size=n), (rng.random(n) < expit(z)) * 1.0
        g = (np.outer(z, [0, 0.5, -0.5]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
        life = rng.exponential(10 / np.exp(np.column_stack([x, b, g == 1, g == 2, z]) @ truth))
        limit = rng.uniform(0, 8, n)
        data = pd.DataFrame(
            {"t": np.minimum(life, limit), "e": life < limit, "x": x, "b": b, "z": z}
        )
        data["g"] = np.array(["p", "q", "r"])[g]
        for name in "xbg":  # more often among those with a high z who had the event
            data[name] = data[name].mask(rng.random(n) < expit(-1.6 + data.e * (0.5 + z)))
        frames = sf.impute(formula, data, 5, seed=rng, maxiter=3)
        pooled = sf.pool(sf.coxph(formula, rows).fit() for rows in frames)
        tables.append(pooled.summary_frame().loc[truth.index, ["coef", "lower", "upper"]])
        complete_cases.append(sf.coxph(formula, data).fit().params["z"])
    coef, lower, upper = np.moveaxis(tables, 2, 0)
    covered = ((lower < truth.to_numpy()) & (truth.to_numpy() < upper)).mean(axis=0)
    print(covered, coef.mean(axis=0), np.mean(complete_cases))
    assert np.abs(covered - 0.95).max() < 2.6 * np.sqrt(0.95 * 0.05 / replicates)
    assert np.abs(coef.mean(axis=0) - truth).max() < 0.06
    assert np.mean(complete_cases) < 0.2
