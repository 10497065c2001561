import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse
from statsmodels.regression.linear_model import GLS
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from tests.lifetables.data import GROUPED, patients, tabulated
from tests.reference import assert_close

DESIGN = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]])
VARIANCES = np.array([0.018570, 0.085069, 0.001044, 0.002630])
SURVIVAL = np.array([0.44, 0.24, 0.65, 0.39])
# Dumping syndrome (none, slight, moderate) after four operations in four hospitals, from Grizzle,
# Starmer and Koch (1969).
DUMPING = np.array(
    [
        [[23, 7, 2], [23, 10, 5], [20, 13, 5], [24, 10, 6]],
        [[18, 6, 1], [18, 6, 2], [13, 13, 2], [9, 15, 2]],
        [[8, 6, 3], [12, 4, 4], [11, 6, 2], [7, 7, 4]],
        [[12, 9, 1], [15, 3, 2], [14, 8, 3], [13, 6, 4]],
    ]
).reshape(16, 3)


@pytest.mark.parametrize(
    "cov",
    [
        np.diag(VARIANCES),
        VARIANCES,
        sparse.diags(VARIANCES),
        np.eye(2) * VARIANCES.reshape(2, 1, 2),
    ],
)
def test_four_groups_of_koch(cov):
    fit = sf.GSK(np.log(SURVIVAL), DESIGN, cov=cov, scale="log").fit()
    assert_close(fit.params, [-0.8907, -0.2038, 0.2570], 0, 5e-5)
    assert_close([fit.goodness_of_fit().statistic, fit.goodness_of_fit().df], [0.0846, 1], 0, 5e-5)
    assert_close(fit.test_terms()["statistic"], [10.366, 74.485], 0, 5e-4)
    assert_close(fit.wald_test([[0, 1, 0]]).statistic, 10.366, 0, 5e-4)
    assert_close(fit.fitted_frame()["observed"], SURVIVAL)
    assert_close(fit.predict(DESIGN, "survival"), fit.fitted_frame()["fitted"])
    smaller = sf.GSK(np.log(SURVIVAL), DESIGN[:, :2], cov=cov, scale="log").fit()
    assert_close(sf.anova(smaller, fit)["statistic"].iloc[1], 74.485, 0, 5e-4)


def test_scattered_blocks_of_unequal_size_against_statsmodels():
    rng = np.random.default_rng(0)
    roots = [rng.normal(size=(k, k + 3)) for k in (3, 1, 4, 3, 2, 1)]
    order = rng.permutation(14)
    cov = linalg.block_diag(*(root @ root.T for root in roots))[np.ix_(order, order)]
    endog, exog = rng.normal(size=14), rng.normal(size=(14, 3))
    ours, theirs = sf.GSK(endog, exog, cov=cov).fit(), GLS(endog, exog, cov).fit()
    assert_close(ours.params, theirs.params, 1e-10)
    assert_close(ours.cov_params(), theirs.normalized_cov_params, 1e-10)
    assert_close(ours.goodness_of_fit().statistic, theirs.ssr, 1e-10)
    assert_close(ours.model.fit(method="bfgs").params, theirs.params, 1e-6, 1e-7)
    given = ours.model.fit([0, 0, 0], maxiter=0).goodness_of_fit()
    assert_close([given.statistic, given.df], [endog @ np.linalg.solve(cov, endog), 14])


def test_the_chain_of_koch_is_the_life_table_model():
    counts = tabulated(patients(), ["site", "stage"], range(6))
    expected = sf.gsk(f"{GROUPED} ~ site + stage", counts, at=5, scale="identity").fit()
    cells = counts.eval("alive = at_risk - died - withdrawn")[["alive", "died", "withdrawn"]]
    a, k = np.array([[1, 0, 0.5], [1, 1, 0.5]]), np.tile([1, -1], 5)
    whole = [np.kron(np.eye(30), a), "log", sparse.kron(np.eye(6), k), "exp"]
    for response in ([a, "log", k, "exp"], whole):
        fit = sf.GSK.from_table(cells, expected.exog, response=response).fit()
        assert_close([fit.params, fit.bse], [expected.params, expected.bse], 1e-10)
        assert_close(fit.llf, expected.llf, 1e-10)


def test_mean_scores():
    scores, n = np.array([0, 0.5, 1]), DUMPING.sum(axis=1)
    mean = DUMPING @ scores / n
    design = pd.DataFrame(
        {"one": 1, "operation": list("abcd") * 4, "hospital": np.repeat(list("wxyz"), 4)}
    )
    with pytest.warns(sf.SurvformWarning, match="Small populations"):
        fit = sf.GSK.from_table(DUMPING, design, response=[scores]).fit()
    theirs = GLS(mean, fit.exog, (DUMPING @ scores**2 / n - mean**2) / n).fit()
    assert_close(fit.params, theirs.params)
    assert_close(fit.cov_params(), theirs.normalized_cov_params)
    wald = [theirs.wald_test(rows, scalar=True, use_f=False) for rows in np.split(np.eye(7)[1:], 2)]
    assert_close(fit.test_terms()["statistic"], [test.statistic * theirs.scale for test in wald])
    assert_close(fit.goodness_of_fit().statistic, theirs.ssr)
    assert_close(fit.bootstrap(100, seed=0).std, fit.bse, 0.3)


@pytest.mark.parametrize("add", [0, 0.5])
def test_logits_give_woolfs_odds_ratio(add):
    table = np.array([[30, 70], [50, 40]])
    fit = sf.GSK.from_table(table, [[1, 1], [1, 0]], ["log", [1, -1]], add=add).fit()
    (a, b), (c, d) = table + add
    assert_close(fit.ratios()["ratio"], a * d / (b * c))
    assert_close(fit.bse.iloc[1] ** 2, (1 / (table + add)).sum())


def test_any_chain_agrees_with_a_numerical_jacobian():
    rng, counts = np.random.default_rng(1), DUMPING[:4]
    a, k, c = rng.uniform(size=(2, 3)), rng.normal(size=(5, 8)), rng.normal(size=(3, 5))
    p = counts / counts.sum(axis=1, keepdims=True)

    def functions(stacked):
        return c @ np.exp(k @ np.log(stacked.reshape(4, 3) @ a.T).ravel())

    jacobian = approx_fprime(p.ravel(), functions, centered=True)
    blocks = [(np.diag(r) - np.outer(r, r)) / n for r, n in zip(p, counts.sum(axis=1), strict=True)]
    fit = sf.GSK.from_table(counts, np.eye(3), [a, "log", k, "exp", c]).fit()
    assert_close(fit.params, functions(p))
    assert_close(fit.cov_params(), jacobian @ linalg.block_diag(*blocks) @ jacobian.T)


@pytest.mark.parametrize(
    ("row", "response", "message"),
    [
        ([0, 20, 10], ["log", [1, 0, -1]], "log of 0, for the population 'b'.*add=0.5"),
        ([0, 20, 10], [[0, 1, 1]], "population 'b', have a singular.*add=0.5"),
        ([9, 20, 10], [np.eye(3)], "population 'a', have a singular"),
        ([0, 0, 0], [[1, 0, 0]], "'b' is empty"),
        ([-1, 20, 10], [[1, 0, 0]], "'b' has a negative"),
        ([9, 20, 10], [[1, 0]], "has 2 columns, but is given 6 values in runs of 3"),
        ([9, 20, 10], ["logit"], "not one of 'log', 'exp'"),
        ([9, 20, 10], [None], "matrix of finite numbers"),
    ],
)
def test_tables_that_are_refused(row, response, message):
    table = pd.DataFrame([[10, 10, 10], row], index=["a", "b"])
    exog = np.ones(6 if np.ndim(response[0]) == 2 else 2)
    with pytest.raises(sf.SurvformError, match=message):
        sf.GSK.from_table(table, exog, response)


@pytest.mark.parametrize(
    ("endog", "cov", "message"),
    [
        ([1, 2], [[1, 1], [1, 1]], "singular"),
        ([1, 2], [[1, 2], [2, 1]], "not positive definite"),
        ([1, 2], [1, 0], "functions 1"),
        ([1, 2], [[1, 0.5], [0, 1]], "not symmetric"),
        ([1, 2], [1, np.nan], "missing or infinite"),
        ([1, 2], np.eye(3), "2 x 2"),
        ([1, np.nan], [1, 1], "endog is missing in the rows 1"),
        ([1, 2, 3], [1, 1, 1], "a row of exog for each"),
    ],
)
def test_arrays_that_are_refused(endog, cov, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.GSK(endog, [1, 1], cov=cov)


@pytest.mark.parametrize("across", [sf.anova, sf.compare])
@pytest.mark.parametrize(
    ("endog", "cov"),
    [([1, 2], [[1, 0.9], [0.9, 2]]), ([1, 2], [2, 1]), ([2, 1], [1, 2]), ([1, 2, 3], [1, 2, 3])],
)
def test_only_fits_to_the_same_functions_are_compared(across, endog, cov):
    smaller = sf.GSK([1, 2], [1, 1], cov=[1, 2]).fit()
    assert_close(across(smaller, sf.GSK([1, 2], np.eye(2), cov=[1, 2]).fit())["llf"], [-1 / 6, 0])
    with pytest.raises(sf.SurvformError, match="same functions"):
        across(smaller, sf.GSK(endog, np.eye(len(endog)), cov=cov).fit())


def test_labels_in_another_order_get_a_warning():
    design = pd.DataFrame({"one": 1, "x": [1, 0]}, index=["a", "b"])
    with pytest.warns(sf.SurvformWarning, match="cov= has.*another order"):
        sf.GSK([1, 2], design, cov=pd.Series({"b": 1, "a": 2}))
    counts = pd.DataFrame([[30, 70], [50, 50]], index=["b", "a"])
    with pytest.warns(sf.SurvformWarning, match="counts has.*another order"):
        sf.GSK.from_table(counts, design, [[1, 0]])
    assert_close(sf.GSK.from_table(counts[::-1], design, [[1, 0]]).fit().params, [0.3, 0.2])


def test_what_needs_a_scale_or_counts_is_refused():
    fit = sf.GSK(SURVIVAL, DESIGN, cov=VARIANCES).fit()
    other = sf.GSK(SURVIVAL, DESIGN[:, :2], cov=2 * VARIANCES).fit()
    for call, message in [
        (fit.ratios, "not logs of ratios"),
        (fit.bootstrap, "needs counts"),
        (lambda: fit.predict(which="survival"), "not one of 'linear'"),
        (lambda: fit.predict(DESIGN, times=1), "applies only"),
        (lambda: sf.anova(other, fit), "same covariance"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            call()
