"""Each row of a scan is the separate fit of coxph."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from survform.cox.scan import scan as module

PLAIN = "Surv(time, event) ~ x + g"
COLUMNS = ["n", "events", "coef", "se", "ratio", "lower", "upper", "pvalue", "qvalue"]


def cohort(n=240):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "a", "b", "gaps"])
    life = rng.exponential(20, n) * np.exp(-0.4 * data.x - 0.8 * data.a)
    data = data.assign(time=np.ceil(life), event=rng.random(n) < 0.7, other=rng.random(n) < 0.4)
    return data.assign(
        entry=np.floor(data.time * rng.uniform(0, 0.7, n)),
        g=rng.choice(list("uvw"), n),
        f=rng.choice(list("pqr"), n),
        flag=rng.random(n) < 0.3,
        site=rng.integers(3, size=n),
        family=rng.integers(60, size=n),
        count=rng.integers(1, 4, n),
        w=rng.uniform(0.5, 2, n),
        wait=rng.uniform(0, 30, n),
        person=data.index // 2,
        start=data.index % 2 * 1000,
        x=data.x.mask(data.index < 4),
        b=1e6 + 50 * data.b,
        gaps=data.gaps.mask(rng.random(n) < 0.2),
    ).set_axis(np.arange(n)[::-1])


DATA = cohort()


def check(formula, exposures, method="wald", data=DATA, **options):
    table = sf.scan(formula, data, exposures, method, alpha=0.1, **options)
    assert list(table) == COLUMNS and list(table.index) == exposures
    for name, row in table.iterrows():
        fit = sf.coxph(f"{formula} + {name}", data, **options).fit()
        at = fit.model.terms[name]
        expected = np.full(5, np.nan)
        if len(at) == 1 and method != "score":
            own = fit.summary_frame(alpha=0.1).iloc[at[0]]
            expected = [own["coef"], own["se"], *np.exp(own[["coef", "lower", "upper"]])]
        expected = [fit.nobs, fit.n_events, *expected, fit.test_terms(method).loc[name, "pvalue"]]
        np.testing.assert_allclose(row[:-1], expected, rtol=1e-6, err_msg=name)
    np.testing.assert_allclose(table.qvalue, stats.false_discovery_control(table.pvalue))


STRATA = "Surv(entry, time, event) ~ x + strata(site) + offset(w)"
BLOCKED = [
    (PLAIN, "wald", {}),
    (PLAIN, "lr", {"weights": "count", "subset": "site > 0"}),
    (PLAIN, "score", {"ties": "breslow"}),
    ("Surv(time, site != 2) ~ 1", "lr", {}),
    (STRATA, "wald", {"weights": "w"}),
    (f"{STRATA} + cluster(family)", "wald", {}),
    (f"{STRATA} + cluster(family)", "score", {"weights": "w"}),
    ("Surv(time + w / 9, event) ~ log(w) + rcs(x, [-1, 0, 1]) + cut(wait, [0, 9, 30])", "lr", {}),
    (PLAIN, "wald", {"survey": sf.Survey("w", psu="family % 12")}),
    (PLAIN, "wald", {"weights": sf.ipw("other ~ w", DATA)}),
    ("Surv(start, start + time, event) ~ after(wait)", "wald", {"id": "person"}),
]


@pytest.mark.parametrize(("formula", "method", "options"), BLOCKED)
def test_blocks_equal_the_separate_fits(formula, method, options, monkeypatch):
    monkeypatch.setattr(module, "BLOCK_WIDTHS", (3, 3))
    monkeypatch.delattr(module.Scanner, "_separate")
    check(formula, ["a", "gaps", "b", "flag"], method, **options)


@pytest.mark.parametrize(
    ("formula", "exposures", "method", "options"),
    [
        (PLAIN, ["f", "log(w)", "x", "a:x"], "wald", {}),
        (PLAIN, ["f"], "score", {}),
        (PLAIN, ["gaps"], "wald", {"weights": "w / w.mean()", "robust": False}),
        ("Surv(time, w > w.quantile(0.3)) ~ x", ["gaps"], "wald", {}),
        ("Surv(time, event) ~ ns(x, 3)", ["a", "gaps"], "lr", {}),
        ("Surv(time, event) ~ after(wait)", ["a", "gaps"], "wald", {"robust": True}),
        ("Surv(time, event) ~ tt(x * log(t))", ["a"], "wald", {}),
        ("Surv(time, event) ~ x + frailty(site)", ["a"], "wald", {}),
        (PLAIN, ["a", "gaps"], "wald", {"survey": sf.Survey("w", psu="family")}),
        (PLAIN, ["a"], "wald", {"ties": "discrete"}),
        ("Surv(time, event) ~ 1", ["a"], "lr", {"firth": True}),
    ],
)
def test_other_terms_and_options_equal_the_separate_fits(formula, exposures, method, options):
    with warnings.catch_warnings(action="ignore", category=sf.SurvformWarning):
        check(formula, exposures, method, **options)


def test_an_exposure_whose_gaps_take_a_level_of_a_covariate():
    check(PLAIN, ["a"], data=DATA.assign(a=DATA.a.mask(DATA.g == "u")))


@pytest.mark.parametrize("method", ["wald", "lr", "score"])
def test_awkward_numbers_stay_in_the_blocks(method, monkeypatch):
    monkeypatch.delattr(module.Scanner, "_separate")
    awkward = {
        "skewed": np.exp(DATA.a),
        "huge": 1e30 * DATA.gaps,
        "tiny": 1e-30 * DATA.gaps,
        "nearly_x": DATA.x + DATA.gaps / 50,
        "ends_early": DATA.gaps.mask(DATA.time > 10),  # which empties the later risk sets
        "single": DATA.gaps.astype("float32"),
        "nullable": (DATA.w > 1).astype("boolean").mask(DATA.gaps.isna()),
    }
    with np.errstate(over="ignore"):
        check(STRATA, list(awkward), method, DATA.assign(**awkward))


def test_a_covariate_with_an_infinite_coefficient_does_not_stop_the_blocks(monkeypatch):
    monkeypatch.delattr(module.Scanner, "_separate")
    with pytest.warns(sf.SurvformWarning, match="infinite"):
        check(PLAIN, ["a", "gaps"], data=DATA.assign(event=DATA.event & (DATA.g != "w")))


def test_gaps_that_take_the_only_repeated_event_end_the_robust_variance():
    first = DATA.start == 0
    data = DATA.assign(
        event=DATA.event & first | (DATA.person == 9), a=DATA.a.mask(DATA.person == 9)
    )
    check("Surv(start, start + time, event) ~ x", ["a", "b"], data=data, id="person")


def test_threads_do_not_change_a_digit(monkeypatch):
    monkeypatch.setattr(module, "BLOCK_WIDTHS", (2, 2))
    tables = []
    for count in (1, 2):
        former = sf.set_threads(count)
        tables.append(sf.scan(PLAIN, DATA, ["a", "b", "gaps", "flag", "w"]))
        sf.set_threads(former)
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_memory_is_flat_in_the_number_of_exposures(monkeypatch):
    monkeypatch.setattr(module, "BLOCK_WIDTHS", (8, 8))
    monkeypatch.setattr(module, "in_order", map)
    markers = pd.DataFrame(np.random.default_rng(2).normal(size=(5000, 160))).add_prefix("m")
    data, peaks = markers.assign(time=np.arange(1, 5001), event=1), []
    for count in (16, 160):
        tracemalloc.start()
        sf.scan("Surv(time, event) ~ 1", data, markers.columns[:count], "score")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < markers.memory_usage().sum() / 10


def test_the_progress_bar_counts_blocks_and_separate_fits(monkeypatch):
    bars = {}
    monkeypatch.setattr("survform.core.parallel.progress.watched", lambda: True)
    monkeypatch.setattr(
        pytest.importorskip("tqdm"),
        "tqdm",
        lambda items, desc, **_: bars.setdefault(desc, list(items)),
    )
    sf.scan(PLAIN, DATA, ["a", "b", "f", "log(w)"])
    assert {label: len(items) for label, items in bars.items()} == {"Blocks": 1, "Separate fits": 2}


def test_a_bad_exposure_costs_only_its_own_row():
    bad = {"same": 0.1, "twin": 2 * DATA.x, "by_site": DATA.site / 7, "empty": np.nan}
    bad |= {"splits": 1.0 * ~DATA.event, "endless": DATA.a.mask(DATA.flag, np.inf)}
    with pytest.warns(sf.SurvformWarning, match="6 of the 7 rows") as caught:
        table = sf.scan(STRATA, DATA.assign(**bad), [*bad, "a"])
    assert len(caught) == 1 and table.loc[list(bad), "coef":].isna().all(axis=None)
    words = ["constant", "collinear", "constant", "no rows", "infinite", "is infinite"]
    for name, word in zip(bad, words, strict=True):
        assert word in table.attrs["problems"][name]
    np.testing.assert_allclose(table.loc["a"], sf.scan(STRATA, DATA, ["a"]).loc["a"])


def test_an_identifier_among_the_exposures_costs_only_its_own_row():
    data = DATA[4:44].assign(label=[f"p{k}" for k in range(40)])
    with pytest.warns(sf.SurvformWarning, match="1 of the 2 rows"):
        table = sf.scan(PLAIN, data, ["label", "a"])
    assert table.pvalue.isna().tolist() == [True, False]


def test_a_warning_of_one_fit_names_its_exposure():
    with pytest.warns(sf.SurvformWarning, match="In the fit with 'product': Left out.*x:a"):
        sf.scan("Surv(time, event) ~ x:a", DATA.assign(product=DATA.x * DATA.a), ["product", "b"])


def test_scale_is_per_standard_deviation_in_the_rows_of_the_fit():
    names = ["gaps", "log(w)", "flag"]
    plain, scaled = (sf.scan(PLAIN, DATA, names, scale=s, weights="count") for s in (False, True))
    rows = DATA.loc[DATA.index.repeat(DATA["count"])].dropna(subset="x")
    units = [rows.gaps.std(), np.log(rows.w).std(), 1]
    np.testing.assert_allclose(scaled[["coef", "se"]], plain[["coef", "se"]].mul(units, axis=0))
    np.testing.assert_allclose(scaled.lower, plain.lower**units)
    np.testing.assert_allclose(scaled.pvalue, plain.pvalue)


def test_scale_counts_each_subject_once():
    cut = pd.concat([DATA.assign(entry=0, time=0.5, event=False)[::3], DATA.assign(entry=0.5)])
    plain, scaled = (
        sf.scan("Surv(entry, time, event) ~ 1", cut, ["gaps"], id=cut.index, scale=scale).coef
        for scale in (False, True)
    )
    np.testing.assert_allclose(scaled, plain * DATA.gaps.std())


def test_outcomes_share_one_false_discovery_rate():
    outcomes = ["Surv(time, event)", "Surv(time, other)", "Surv(time, w > 9)"]
    with pytest.warns(sf.SurvformWarning):
        table = sf.scan("~ x", DATA, ["a", "b"], outcomes=outcomes)
    assert table.index.names == ["outcome", "exposure"]
    assert "no events" in table.attrs["problems"][outcomes[2], "a"]
    alone = sf.scan("Surv(time, other) ~ x", DATA, ["a", "b"])
    np.testing.assert_allclose(table.loc[outcomes[1], :"pvalue"], alone.loc[:, :"pvalue"])
    np.testing.assert_allclose(table.qvalue[:4], stats.false_discovery_control(table.pvalue[:4]))


def test_odd_names_and_the_variables_of_the_caller():
    cut = 1.2
    table = sf.scan(
        PLAIN, DATA.assign(**{"IL-6": DATA.w > cut}), ["IL-6", "I(w > cut)"], scale=True
    )
    np.testing.assert_allclose(table.iloc[0], table.iloc[1])


@pytest.mark.parametrize(
    ("exposures", "options", "message"),
    [
        (["gapz"], {}, "Did you mean 'gaps'"),
        (["a", "a"], {}, "repeats 'a'"),
        ([], {}, "one or more"),
        (["log(w) + a"], {}, "not a single term"),
        (["a"], {"method": "lr", "robust": True}, "robust variance"),
        (["gaps"], {"missing": "raise", "subset": "index >= 0"}, "gaps is missing"),
    ],
)
def test_refusals(exposures, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.scan("Surv(time, event) ~ g", DATA.assign(index=1), exposures, **options)


@pytest.mark.slow
def test_a_client_shares_the_blocks(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(module, "BLOCK_WIDTHS", (1, 1))
    names = ["a", "b", "gaps", "f", "flag"]
    local = {"processes": False, "protocol": "tcp", "n_workers": 1, "threads_per_worker": 1}
    local |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.Client(host="127.0.0.1", **local) as client:
        shared = sf.scan(PLAIN, DATA, names, client=client)
    pd.testing.assert_frame_equal(shared, sf.scan(PLAIN, DATA, names))


def test_the_volcano_names_the_discoveries():
    table = sf.scan(PLAIN, DATA, ["a", "b", "f"])
    ax = sf.volcano(table, labels={"a": "Protein A"})
    assert [text.get_text() for text in ax.texts] == ["Protein A"]
    point = [table.coef["a"], -np.log10(table.pvalue["a"])]
    np.testing.assert_allclose(ax.collections[1].get_offsets(), [point])
    with pytest.raises(sf.SurvformError, match="no estimates"):
        sf.volcano(sf.scan(PLAIN, DATA, ["a"], "score"))
