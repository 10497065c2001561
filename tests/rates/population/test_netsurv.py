import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.rates.population import pohar_perme
from survform.rates.population.standards import STANDARDS
from tests.rates.data import AT_DIAGNOSIS, REGISTRY, mortality, on_a_grid, registry
from tests.reference import assert_close, stored

R = stored("netsurv")
TIMES = np.array(R["times"]) / 365.25
RATES, DATA = sf.RateTable(mortality()), registry()
FEW = DATA.head(60).assign(w=lambda d: 0.5 + d.index % 4, family=lambda d: d.index // 3)
LATE = FEW.assign(entry=FEW["years"] * (FEW.index % 3) / 4)
ASKED = np.array([0.3, 1.7, 4.25])


def net(terms="1", data=DATA, response=REGISTRY, rates=RATES, **options):
    return sf.netsurv(f"{response} ~ {terms}", data, rates, AT_DIAGNOSIS, **options)


def integrated(data, times):
    """The definition, with a row for each patient and Gauss's rule between all changes."""
    entry, weights = np.asarray(data.get("entry", 0 * data["age"])), data["w"].to_numpy()[:, None]
    edges, rate, cumhaz = on_a_grid(data, np.append(times, entry))
    exit = data["years"].to_numpy()[:, None]
    weight = weights * np.exp(cumhaz) * (entry[:, None] < edges[1:]) * (edges[1:] <= exit)
    rise = 0
    for node, share in zip(*np.polynomial.legendre.leggauss(4), strict=True):
        then = weight * np.exp(-rate * np.diff(edges) * (1 - node) / 2)
        rise += share / 2 * np.diff(edges) * (then * rate).sum(0) / then.sum(0)
    died = weight * (edges[1:] == exit) * data["dead"].to_numpy()[:, None] / weight.sum(0)
    at = np.searchsorted(edges[1:], times)
    survival = np.cumprod((1 - died.sum(0)) * np.exp(rise))[at]
    error = np.sqrt(np.cumsum((died**2 / weights).sum(0)))[at]
    return np.column_stack([survival, survival * error, np.cumsum(died.sum(0) - rise)[at], error])


@pytest.mark.parametrize("late", [False, True])
def test_direct_integration(late):
    data = (LATE if late else FEW).assign(w=FEW["w"] + 0.5)
    curves = net("sex", data, "Surv(entry, years, dead)" if late else REGISTRY, weights="w")
    curves = pickle.loads(pickle.dumps(curves))
    for table in (curves.summary_frame(ASKED), curves.summary_frame()):
        for sex, own in table[table["survival"] > 0].groupby("sex"):
            direct = integrated(data[data["sex"] == sex], own["time"].to_numpy())
            assert_close(own[["survival", "se", "cumhaz", "cumhaz_se"]], direct, 1e-9)


def test_high_rates_in_closed_form():
    rates = sf.RateTable({"age": [0, 100], "rate": [0.01, 1.5]}, clocks="age")
    data = {"years": [9, 9, 9], "dead": [0, 0, 0], "age": [50, 98, 100]}
    table = sf.netsurv(f"{REGISTRY} ~ 1", data, rates, {"age": "age"}).summary_frame([0, 7, 9.5])
    assert_close(table["survival"], [1, np.exp([0.07, 7.52, 10.5]).mean(), np.nan], 1e-11)


def test_relsurv_on_its_grid_of_days():
    table = net("sex").summary_frame(TIMES)
    for ours, theirs in {
        "survival": "surv",
        "se": "se",
        "lower": "lower",
        "upper": "upper",
    }.items():
        assert_close(table[ours], R["net"][theirs], 2e-4)
    assert_close(net("stage").test().statistic, R["test"], 1e-3)
    assert_close(net("sex + strata(band)").test().statistic, R["stratified"], 2e-3)
    crude = net().crude(TIMES).set_index("cause")
    for cause in ("disease", "other"):
        assert_close(crude.loc[cause, "incidence"], R["crude"][cause], 1e-3)
    # relsurv's standard errors take the population rate as known; ours have numerical checks.


def test_popepi_on_its_grid_of_weeks():
    for name, curves in {"popepi": net(), "standardized": net("band").standardize("icss1")}.items():
        table = curves.summary_frame([1, 3, 5])
        assert_close(table["survival"], R[name]["surv"], 3e-4)
        assert_close(table["se"], R[name]["se"], 0.01)


def test_period_analysis_is_popepis_but_that_weights_count_from_diagnosis():
    window = DATA.assign(entry=np.maximum(2006 - DATA["year"], 0)).query("entry < years")
    edges, _, cumhaz = on_a_grid(window, window["entry"])
    before = cumhaz[np.arange(len(window)), np.searchsorted(edges[1:], window["entry"])]
    undone = np.exp(-before * (window["entry"] > 0))
    with pytest.warns(sf.SurvformWarning, match="outside the breaks"):
        cut = net("tcut(year, [2006, 2013])")
    late, from_entry, by_tcut = (
        curves.summary_frame([1, 3, 5])["survival"]
        for curves in (
            net("1", window, "Surv(entry, years, dead)"),
            net("1", window, "Surv(entry, years, dead)", weights=undone),
            cut,
        )
    )
    assert_close(from_entry, R["period"]["surv"], 3e-4)
    assert_close(by_tcut, late, 1e-10)


def test_the_standards_are_popepis():
    table = pd.DataFrame(R["icss"]).iloc[1:]
    for name, weights in STANDARDS.items():
        bands = np.searchsorted(list(weights), table["age"], "right")
        assert_close(
            table[name[:5].upper()].groupby(bands).sum() / 1000, list(weights.values()), 1e-4
        )


def test_without_population_mortality_it_is_kaplan_meier():
    none, formula = sf.RateTable(mortality().assign(rate=0)), "sex + cluster(family)"
    ours = net(formula, LATE, "Surv(entry, years, dead)", none, weights="w", start_time=0.2)
    km = sf.survfit(f"Surv(entry, years, dead) ~ {formula}", LATE, weights="w", start_time=0.2)
    for ask in (
        lambda c: c.summary_frame().drop(columns="upper"),
        lambda c: c.summary_frame([0.1, 0.2, *ASKED]).drop(columns="upper"),
        lambda c: c.compare_survival(ASKED),
        lambda c: c.compare_rmst(4),
        lambda c: c.quantile(0.2)[["time", "lower"]],
    ):
        assert_close(ask(ours), ask(km))
    terms, late = "stage + strata(sex) + cluster(family)", "Surv(entry, years, dead)"
    logrank = sf.survdiff(f"{late} ~ {terms}", LATE, weights="w")
    assert_close(net(terms, LATE, late, none, weights="w").test().statistic, logrank.statistic)


def test_robust_errors_are_those_of_numerical_influences():
    data = LATE.head(24).assign(old=lambda d: d["age"] > 66)

    def numbers(weights, column):
        rows = data.assign(w=weights)
        curves = net("old + cluster(family)", rows, "Surv(entry, years, dead)", weights="w")
        mean, at = curves.standardize([1, 3]), curves.summary_frame(2)
        tables = [at, at, mean.summary_frame(2), mean.rmst(2), curves.compare_survival(2)]
        names = ["survival", "cumhaz", "survival", "rmst", "difference", "incidence"]
        names = names if column is None else ["se", "cumhaz_se", "se", "se", "se", "se"]
        return np.concatenate(
            [t[c] for t, c in zip([*tables, curves.crude(2)], names, strict=True)]
        )

    moved = [data["w"] * (1 + 1e-7 * (data["family"] == k)) for k in range(8)]
    influence = (np.array([numbers(w, None) for w in moved]) - numbers(data["w"], None)) / 1e-7
    assert_close(numbers(data["w"], "se"), np.sqrt((influence**2).sum(axis=0)), 1e-5)


def test_a_large_cohort_lists_only_exact_robust_errors(monkeypatch):
    exact = net("sex", FEW, robust=True)
    monkeypatch.setattr(pohar_perme, "EXACT_INFLUENCES", 0)
    curves = net("sex", FEW, robust=True)
    table = curves.summary_frame()
    assert_close(table, exact.summary_frame(table["time"].unique()))
    drawn, true = (c.record.steps["se"] for c in (curves, exact))
    assert np.nanmedian(np.abs(drawn[true > 0] / true[true > 0] - 1)) < 0.02
    assert "interpolated" in repr(curves)
    assert "interpolated" not in repr(exact)


def test_the_robust_test_is_near_the_usual_one():
    plain = net("sex + strata(band)").test().statistic
    assert_close(net("sex + strata(band)", robust=True).test().statistic, plain, 0.1)


def test_whole_weights_are_repeated_rows_and_cuts_change_nothing():
    data = FEW.assign(w=FEW.index % 3 + 1, id=FEW.index, entry=0.0)
    half = data["years"] / 2
    cut = pd.concat([data.assign(years=half, dead=0), data.assign(entry=half)])
    first, *others = [
        net("sex", data, weights="w"),
        net("sex", data.loc[data.index.repeat(data["w"])]),
        net("sex", cut, "Surv(entry, years, dead)", weights="w", id="id"),
    ]
    for other in others:
        for ask in (lambda c: c.summary_frame(ASKED), lambda c: c.rmst(4)):
            assert_close(ask(other), ask(first))
        assert_close(other.crude(ASKED).iloc[:, 2:], first.crude(ASKED).iloc[:, 2:])
        assert_close(other.test().statistic, first.test().statistic)


def test_dates_in_days_agree_with_years():
    data = FEW.assign(dx=pd.Timestamp("2003-01-01"), born=lambda d: d["age"])
    data["last"] = data["dx"] + pd.to_timedelta(data["days"], "D")
    by_age = sf.RateTable(
        mortality().query("year == 2003 and sex == 1")[["age", "rate"]], clocks="age"
    )
    years, days = (
        sf.netsurv(f"{response} ~ sex", data, by_age, {"age": "age"})
        for response in (REGISTRY, "Surv(last, dead, origin=dx, unit='days')")
    )
    assert_close(
        days.summary_frame(ASKED * 365.25).iloc[:, 2:], years.summary_frame(ASKED).iloc[:, 2:]
    )


def test_standardizing_is_a_weighted_mean_that_ends_with_its_parts():
    names = ["<45", "45-54", "55-64", "65-74", "75+"]  # which do not sort by age
    data = DATA.assign(group=np.take(names, DATA["band"].cat.codes))
    parts = net("sex + band").summary_frame([2, 11.5])
    table = net("sex + group", data).standardize("ICSS2", over="group").summary_frame([2, 11.5])
    survival, se = (parts[c].to_numpy().reshape(2, 5, 2) for c in ("survival", "se"))
    shares = np.array([0.28, 0.17, 0.21, 0.2, 0.14])
    assert_close(table["survival"], (shares @ survival).ravel())
    assert_close(table["se"], np.sqrt(shares**2 @ se**2).ravel())
    assert 0 < table["survival"].isna().sum() < 4


def test_crude_probabilities_add_up_to_all_deaths():
    total = net("sex").crude(ASKED).groupby(["sex", "time"])["incidence"].sum()
    km = sf.survfit(f"{REGISTRY} ~ sex", DATA).summary_frame(ASKED)
    assert_close(total, 1 - km["survival"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: net().test(), "only one"),
        (lambda: net().standardize("icss1"), "Add the age group"),
        (lambda: net("sex + band").standardize("icss1"), "over"),
        (lambda: net("stage").standardize("icss1"), "five bands"),
        (lambda: net("sex").standardize([1, -1]), "negative"),
        (lambda: net("tcut(age, [0, 70, 120])").standardize([1, 1]), "changes during follow-up"),
        (lambda: net("sex + band", subset="sex == 1 or age > 45").standardize("icss1", "band"), "sex=2 has nobody"),
        (lambda: net("band").standardize("icss1").crude(), "are standardized"),
        (lambda: net(response="Surv(days, dead)", data=FEW), "times are in years"),
    ],
)  # fmt: skip
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call()


def test_age_groups_that_are_not_the_standards_are_doubted():
    data = DATA.assign(band=pd.cut(DATA["age"], [15, 45, 55, 65, 80, 200]))
    with pytest.warns(sf.SurvformWarning, match="outside the band of icss1"):
        net("band", data).standardize("icss1")


@pytest.mark.slow
def test_unbiased_and_covering_where_ederer_is_not():
    """The old have more excess and population mortality, and are censored sooner."""
    rng, n, runs = np.random.default_rng(5), 1500, 300
    ages, rate, excess = np.array([50, 80]), np.array([0.005, 0.15]), np.array([0.03, 0.2])
    population = sf.RateTable({"age": [0, 70], "rate": rate}, clocks="age"), {"age": "age"}
    found = []
    for _ in range(runs):
        old = rng.integers(0, 2, (2, n))[0]
        life, entry = rng.exponential(1 / (rate + excess)[old]), rng.uniform(-1, 4, n).clip(0)
        data = pd.DataFrame({"age": ages[old], "entry": entry})
        # Censoring by age after the 5 years that are estimated, and by age throughout.
        limit, lost = rng.uniform(5, np.where(old, 6, 15)), rng.exponential(np.where(old, 6, 40))
        lost = np.minimum(lost, 15)
        data = data.assign(years=np.minimum(life, limit), dead=life < limit)
        data = data.assign(early=np.minimum(life, lost), seen=life < lost)
        whole = sf.netsurv(f"{REGISTRY} ~ 1", data, *population)
        curves = [
            whole,
            sf.netsurv("Surv(early, seen) ~ age", data, *population).standardize([1, 1]),
            sf.netsurv("Surv(entry, years, dead) ~ 1", data.query("entry < years"), *population),
        ]
        curves += [
            sf.survexp(f"{response} ~ 1", data, *population).relative
            for response in (REGISTRY, "Surv(early, seen)")
        ]
        limits = [each.summary_frame(5)[["survival", "lower", "upper"]] for each in curves]
        found.append(np.vstack([whole.crude(5)[["incidence", "lower", "upper"]], *limits]))
    estimate, lower, upper = np.transpose(found, (2, 0, 1))
    dying = -np.expm1(-5 * (rate + excess)) / (rate + excess)
    truth = np.mean([excess * dying, rate * dying, *[np.exp(-5 * excess)] * 5], axis=1)
    bias, covers = estimate.mean(axis=0) - truth, ((lower < truth) & (truth < upper)).mean(axis=0)
    print(bias, covers)
    assert np.abs(bias[:5]).max() < 0.004
    assert np.abs(covers[:5] - 0.95).max() < 0.04
    assert bias[5:].min() > 0.025
    assert covers[5:].max() < 0.6


@pytest.mark.slow
def test_the_size_of_the_test_where_all_have_one_excess_hazard():
    """Only then is each patient's part of the score a martingale, as Graffeo's variance assumes."""
    rng, n, rate = np.random.default_rng(11), 300, np.array([0.005, 0.15])
    population = sf.RateTable({"age": [0, 70], "rate": rate}, clocks="age"), {"age": "age"}
    tests = []
    for _ in range(500):
        old, arm = rng.integers(0, 2, (2, n))
        life = rng.exponential(1 / (rate[old] + 0.1))
        lost = np.minimum(rng.exponential(np.where(old, 6, 40)), 5)
        data = {
            "age": 50 + 30 * old,
            "arm": arm,
            "years": np.minimum(life, lost),
            "dead": life < lost,
        }
        tests.append(sf.netsurv(f"{REGISTRY} ~ arm", data, *population).test())
    size, mean = np.mean([(test.pvalue < 0.05, test.statistic) for test in tests], axis=0)
    print(size, mean)
    assert abs(size - 0.05) < 0.025 and abs(mean - 1) < 0.16  # 2.5 standard errors
