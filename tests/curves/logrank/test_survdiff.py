import pickle
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from pandas.testing import assert_frame_equal
from statsmodels.duration.survfunc import survdiff as statsmodels_survdiff
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.stats.multitest import multipletests

import survform as sf
from tests.curves import data as made
from tests.reference import assert_close, read_data, stored

R = stored("curves")["logrank"]
VETERAN = "Surv(time, status) ~ celltype"
LATE = "Surv(entry, exit, event) ~ arm + strata(site)"
GROUPED = "Grouped(start, end, at_risk, died, withdrawn) ~ arm"
METHODS = [{"method": name} for name in ("logrank", "gehan", "tarone-ware", "peto")]
METHODS.append({"method": "fleming-harrington", "rho": 0.5, "gamma": 2})


def trial(**options):
    return sf.survdiff("Surv(months, relapse) ~ arm", read_data("rhabdomyosarcoma"), **options)


def test_breslows_table_5_and_nine_statistics():
    logrank, gehan = trial(), trial(method="gehan")
    assert logrank.table[["n", "observed"]].T.to_numpy().tolist() == [[15, 17, 11], [8, 3, 1]]
    assert logrank.table["expected"].round(2).tolist() == [3.11, 4.99, 3.90]
    assert logrank.table["ratio"].round(2).tolist() == [2.57, 0.60, 0.26]
    assert np.diag(logrank.cov).round(2).tolist() == [2.22, 2.86, 2.53]
    assert_close(gehan.scores, [179, -68, -111])
    assert np.diag(gehan.cov).round().tolist() == [2954, 3572, 3030]
    tests = logrank.tests([0, 1, 2])
    assert tests.index.tolist() == [
        "overall",
        "overall_approx",
        "trend",
        "trend_approx",
        "departure",
    ]
    assert tests["df"].tolist() == [2, 2, 1, 1, 1]
    assert tests["statistic"].round(4).tolist() == [11.0966, 10.6193, 9.1488, 8.7095, 1.9478]
    tests = gehan.tests({"IIA": 2, "IA": 0, "IB": 1})
    assert_close(tests["statistic"].round(4), [11.4120, 11.2019, 10.0158, np.nan, 1.3962])


def test_breslows_table_3():
    table = trial().by_time().query("time == 9")
    assert table[["observed", "survived", "at_risk"]].T.to_numpy().tolist() == [
        [1, 1, 0],
        [12, 16, 11],
        [13, 17, 11],
    ]
    assert table["expected"].round(3).tolist() == [0.634, 0.829, 0.537]


@pytest.mark.parametrize(
    ("case", "formula", "rho"),
    [
        ("plain", VETERAN, 0),
        ("rho", VETERAN, 1),
        ("strata", VETERAN + "+ strata(trt)", 0),
        ("strata_rho", VETERAN + "+ strata(trt)", 0.5),
        ("two_terms", "Surv(time, status) ~ trt + prior", 0),
    ],
)
def test_against_r(case, formula, rho):
    options = {"method": "fleming-harrington", "rho": rho} if rho else {}
    result, expected = sf.survdiff(formula, read_data("veteran"), **options), R[case]
    assert_close(result.statistic, expected["statistic"])
    assert_close(result.cov, expected["cov"])
    excess = np.subtract(expected["observed"], expected["expected"])
    assert_close(result.scores, excess.reshape(4, -1).sum(axis=1))
    if case == "strata":
        for name in ("observed", "expected"):
            table = result.by_stratum().pivot(index="celltype", columns="trt", values=name)
            assert_close(table, expected[name])


def test_tarone_ware_against_statsmodels():
    data = read_data("veteran")
    theirs = statsmodels_survdiff(
        data["time"], data["status"], data["celltype"].to_numpy(str), "tw"
    )
    ours = sf.survdiff(VETERAN, data, method="tarone-ware")
    assert_close([ours.statistic, ours.pvalue], theirs)


def test_petos_weights_by_hand():
    data = pd.DataFrame({"t": [1, 2, 3], "g": [0, 1, 0]})
    result = sf.survdiff("Surv(t) ~ g", data, method="peto")
    assert_close(result.scores[0], 3 / 4 * (1 - 2 / 3) + 2 / 4 * (0 - 1 / 2))
    assert_close(result.cov[0][0], (3 / 4) ** 2 * 2 / 9 + (2 / 4) ** 2 / 4)
    late = sf.survdiff("Surv(t) ~ g", data, method="fleming-harrington", gamma=2)
    assert_close(late.scores[0], (1 / 3) ** 2 * (0 - 1 / 2))


@pytest.mark.parametrize("method", list(R["permutation"]))
def test_the_permutation_variance_against_coin(method):
    result = sf.survdiff(VETERAN, read_data("veteran"), method=method, variance="permutation")
    assert_close(result.statistic, R["permutation"][method])


def test_the_permutation_variance_is_that_of_all_relabellings():
    data = pd.DataFrame({"t": [0.5, 1, 2, 2, 3], "e": [0, 1, 1, 0, 1], "g": [0, 1, 2, 0, 1]})
    labellings = sorted(set(permutations(data["g"])))
    scores = [
        sf.survdiff("Surv(t, e) ~ g", data.assign(g=g), method="gehan").scores for g in labellings
    ]
    twice = pd.concat([data.assign(s=0), data.assign(s=1)])
    result = sf.survdiff(
        "Surv(t, e) ~ g + strata(s)", twice, method="gehan", variance="permutation"
    )
    assert_close(result.cov, 2 * np.cov(np.transpose(scores), bias=True))


def test_delayed_entry_and_robust_variances_against_rs_score_tests():
    late = sf.survdiff("Surv(start, stop, event) ~ transplant", read_data("heart"))
    assert_close(late.statistic, R["entry"]["statistic"])
    eyes = sf.survdiff("Surv(futime, status) ~ trt + cluster(id)", read_data("retinopathy"))
    assert_close(eyes.statistic, R["cluster"]["robust"])
    weighted = sf.survdiff("Surv(time, dead) ~ whole + strata(sex)", made.lung(), weights="part")
    assert_close(weighted.statistic, R["part"]["robust"])
    assert np.isnan(weighted.tests().loc["overall_approx", "statistic"])


def test_the_log_rank_test_is_coxs_score_test_on_untied_data():
    data = made.cohort(1, 200).eval("exit = exit + part / 10")
    fit = sf.coxph("Surv(entry, exit, event) ~ C(arm) + strata(site)", data).fit()
    assert_close(sf.survdiff(LATE, data).statistic, fit.global_tests().loc["score", "statistic"])


def test_stanford_naive_and_mantel_byar():
    data = read_data("stanford")
    data["wait"] = data["wait"].where(data["trans"] == 1)
    expected = stored("curves")["stanford"]
    assert_close(sf.survdiff("Surv(days, cens) ~ trans", data).statistic, expected["naive"])
    result = sf.survdiff("Surv(days, cens) ~ after(wait)", data)
    assert_close(result.statistic, expected["mantel_byar"])
    assert result.table["n"].tolist() == expected["n"]
    assert result.tests([0, 1])["statistic"].isna().tolist() == [False, True, False, True, False]


def test_strata_that_are_periods_of_time_change_nothing():
    data = made.cohort(3)
    whole = sf.survdiff("Surv(exit, event) ~ arm", data)
    periods = sf.survdiff("Surv(exit, event) ~ arm + strata(tcut(0, [0, 5, 20]))", data)
    assert_frame_equal(periods.table, whole.table)
    assert_frame_equal(periods.tests(), whole.tests())


@given(made.SEEDS)
def test_weights_are_repeated_rows_and_a_split_changes_nothing(seed):
    data, options = made.cohort(seed, 90), METHODS[seed % 4]
    weighted = sf.survdiff(LATE, data, weights="whole", **options)
    other = sf.survdiff(LATE, made.cut_in_two(made.repeated(data)), **options)
    assert_frame_equal(weighted.tests([0, 1, 5]), other.tests([0, 1, 5]))
    assert_frame_equal(weighted.rate_ratios(), other.rate_ratios())


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("variance", ["hypergeometric", "permutation", "robust"])
def test_a_pair_is_tested_as_if_it_were_alone(options, variance):
    data, formula = made.cohort(4, 90), "Surv(exit, event) ~ arm + strata(site)"
    table = sf.survdiff(formula, data, variance=variance, **options).pairwise("fdr_bh")
    alone = sf.survdiff(formula, data, subset="arm != 1", variance=variance, **options)
    assert_close(table.iloc[1][["group1", "group2", "statistic"]], [0, 2, alone.statistic])
    assert_close(table["pvalue_adjusted"], multipletests(table["pvalue"], method="fdr_bh")[1])


def test_rate_ratios():
    result = sf.survdiff(VETERAN + "+ strata(trt)", read_data("veteran"))
    ratios = result.rate_ratios(reference="large", alpha=0.1).set_index("celltype")
    (o1, e1), (o0, e0) = result.table[["observed", "expected"]].to_numpy()[:2]
    assert_close(ratios.loc["adeno", "ratio"], o1 / e1 / (o0 / e0))
    pair = read_data("veteran").query("celltype in ['adeno', 'large']")
    pair = sf.survdiff(VETERAN + "+ strata(trt)", pair)
    (o1, e1), (o0, e0) = pair.table[["observed", "expected"]].to_numpy()
    factor = np.exp(1.6448536 * np.sqrt(1 / e1 + 1 / e0) * np.array([-1, 1]))
    alone = o1 / e1 / (o0 / e0)
    assert_close(ratios.loc["adeno", ["lower", "upper"]], alone * factor)
    cells = result.by_time()[["observed", "survived"]].to_numpy().reshape(-1, 4, 2)[:, :2]
    theirs = StratifiedTable([t for t in cells.astype(float) if t.sum() > 1])
    expected = [theirs.oddsratio_pooled, *theirs.oddsratio_pooled_confint(0.1)]
    assert_close(ratios.loc["adeno", ["mh_ratio", "mh_lower", "mh_upper"]], expected)
    assert_close(ratios.loc["large"], [1, np.nan, np.nan] * 2)


def test_a_third_group_does_not_narrow_a_rate_ratio():
    data = {"g": list("aabbcc"), "t": [1, 2] * 3, "e": [1, 0] * 3}
    result = sf.survdiff("Surv(t, e) ~ g", data, weights=[10, 990, 10, 990, 280, 720])
    assert result.rate_ratios().loc[1, ["lower", "upper"]].tolist() == pytest.approx(
        [0.416, 2.403], abs=5e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "followed"), [(1, 1), (1.5, 1), (1, 0.4)])
def test_coverage_of_a_rate_ratio_beside_a_group_at_high_risk(ratio, followed):
    rng, covered = np.random.default_rng(1), []
    for _ in range(1000):
        g = rng.integers(3, size=600)
        death = rng.exponential(1 / np.array([0.1, 0.1 * ratio, 1])[g])
        loss = rng.uniform(0, 5 * np.array([1, followed, 1])[g])
        data = {"g": g, "t": np.minimum(death, loss), "e": death < loss}
        row = sf.survdiff("Surv(t, e) ~ g", data).rate_ratios().iloc[1]
        covered.append(row["lower"] < ratio < row["upper"])
    assert 0.93 <= np.mean(covered) <= 0.97


def test_the_continuity_correction():
    plain, corrected = (trial(subset="arm != 'IIA'", correction=c) for c in (False, True))
    excess = plain.scores["IA"] - 0.5
    exact, approximate = excess**2 / plain.cov["IA"]["IA"], sum(excess**2 / plain.table["expected"])
    assert_close(corrected.tests([0, 1])["statistic"], [exact, approximate] * 2 + [0])
    assert_close(corrected.pairwise()["statistic"], exact)


def life_table(data):
    table = pd.crosstab([data["arm"], data["exit"]], data["event"])
    table = table.reindex(pd.MultiIndex.from_product([range(3), range(1, 14)]), fill_value=0)
    at_risk = table.sum(axis=1)[::-1].groupby(level=0).cumsum()
    table = table.set_axis(["withdrawn", "died"], axis=1).assign(at_risk=at_risk)
    return table.reset_index(names=["arm", "end"]).eval("start = end - 1")


@pytest.mark.parametrize(("withdrawals", "early"), [("full", 0), ("none", 0.5)])
def test_a_life_table_equals_its_patients(withdrawals, early):
    data = made.cohort(5, 150)
    grouped = sf.survdiff(GROUPED, life_table(data), withdrawals=withdrawals, method="gehan")
    data["exit"] -= early * ~data["event"]
    patients = sf.survdiff("Surv(exit, event) ~ arm", data, method="gehan")
    assert_frame_equal(grouped.table, patients.table)
    assert_frame_equal(grouped.cov, patients.cov)


def test_by_default_half_of_the_withdrawn_are_at_risk():
    table = pd.DataFrame({"arm": [0, 1], "at_risk": [50, 40], "died": [10, 2], "withdrawn": [6, 8]})
    result = sf.survdiff(GROUPED, table.assign(start=0, end=np.inf))
    assert_close(
        result.statistic, StratifiedTable([[[10, 37], [2, 34]]]).test_null_odds().statistic
    )
    with pytest.raises(sf.SurvformError, match=r"\[0, 1\) overlaps \[0, 2\)"):
        sf.survdiff(GROUPED, table.assign(start=0, end=[1, 2]))
    with pytest.raises(sf.SurvformError, match="overlap"):
        sf.survdiff(GROUPED, pd.concat([table, table]).assign(start=0, end=1))


def test_a_group_censored_before_the_first_death_and_an_empty_one():
    data = read_data("rhabdomyosarcoma")
    data.loc[99] = "early", 1, 0
    data["arm"] = pd.Categorical(data["arm"], ["early", "IA", "IB", "IIA", "unused"])
    result = pickle.loads(pickle.dumps(sf.survdiff("Surv(months, relapse) ~ arm", data)))
    assert_frame_equal(result.tests([9, 0, 1, 2]), trial().tests([0, 1, 2]))
    assert result.pairwise()["pvalue_adjusted"].isna().tolist() == [True] * 3 + [False] * 3
    assert result.rate_ratios("IA")["ratio"].isna().tolist() == [True, False, False, False]


@pytest.mark.filterwarnings("ignore:The weights are whole numbers")
def test_a_tiny_group_beside_huge_ones_adds_one_degree_of_freedom():
    data = made.cohort(6, 300).assign(w=10.0**9)
    data.loc[999] = data.loc[5]
    data.loc[999, ["arm", "w"]] = 3, 1
    assert sf.survdiff("Surv(exit, event) ~ arm", data, weights="w").df == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trial(subset="arm == 'IA'"), "only arm=IA"),
        (lambda: trial(subset="relapse == 0"), "no events"),
        (lambda: trial(rho=1), "fleming-harrington"),
        (lambda: trial(method="fleming-harrington"), "needs its powers"),
        (lambda: trial(method="log-rank"), "Did you mean 'logrank'"),
        (lambda: trial(correction=True), "two groups"),
        (lambda: trial(withdrawals="half"), "Grouped"),
        (lambda: trial(weights="months / 7", variance="hypergeometric"), "robust"),
        (lambda: trial(variance="robust").rate_ratios(), "coxph"),
        (lambda: trial().tests([0, 1]), "each of the 3 groups"),
        (lambda: trial().tests([1, 1, 1]), "must differ"),
        (lambda: sf.survdiff(LATE, made.cohort(0), variance="permutation"), "delayed entry"),
        (
            lambda: sf.survdiff("Surv(exit) ~ arm + strata(arm)", made.cohort(0)),
            "cannot be compared",
        ),
        (lambda: sf.survdiff("Surv(exit) ~ 1", made.cohort(0)), "names none"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call()
