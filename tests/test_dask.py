"""A Dask DataFrame gives what the same rows give in pandas."""

import contextlib
import gc
import os
import pickle
import threading
import time
import warnings

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, futures_of

import survform as sf
from survform.core.parallel import partitions
from survform.core.parallel.partitions import Kept, Partitions
from survform.core.parallel.threads import thread_count
from survform.cox import partitioned as cox_partitioned
from survform.formula.dask import scan
from tests.benchmarks.workloads import cohort

DATA = cohort(1500).assign(time=lambda d: d.time // 20 + 1, entry=lambda d: d.entry // 20)
DATA = DATA.assign(
    x2=DATA.x2.mask(DATA.index % 50 == 0),
    site=DATA.site % 3,
    family=DATA.family // 2,
    count=1 + DATA.index % 3,
    share=0.5 + DATA.index % 4 / 3,
    wait=(DATA.age - 20).where(DATA.x3 > 0),
    # Text, and dates as text, that the first partitions lack altogether.
    drug=(DATA.site % 2).map(str).radd("drug ").where(DATA.region == min(DATA.region)),
    left=pd.Series("2000-03-01", DATA.index).where(DATA.region == min(DATA.region)),
    born=pd.Timestamp("2000-01-01"),
    seen=pd.Timestamp("2000-01-01") + pd.to_timedelta(DATA.time, "D"),
    tenths=DATA.time * 0.1 + np.where(DATA.index % 2, 0.2 + 0.1, 0.3),
).sort_values("region", ascending=False)  # so that most partitions lack most levels
# One partition is empty, and the only row of another has a missing value.
CUTS = [0, 0, 400, 401, 1000, 1500]
DATA.iloc[400, DATA.columns.get_loc("x1")] = np.nan


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def partitioned(data=DATA, cuts=CUTS):
    parts = [dask.delayed(data.iloc[a:b]) for a, b in zip(cuts, cuts[1:], strict=False)]  # noqa: RUF007
    return dd.from_delayed(parts, meta=data.iloc[:0])


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": "2GB",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    # On a busy machine, a killed worker may take long to come back.
    patience = dask.config.set({"distributed.deploy.lost-worker-timeout": "10m"})
    with patience, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Dask's own, about ports and sockets
        cluster = LocalCluster(processes=True, **options)
        with Client(cluster, set_as_default=False) as client:
            yield client
        with contextlib.suppress(
            TimeoutError
        ):  # Dask can wait for ever on a worker that was killed
            cluster.close(timeout=20)


@pytest.fixture
def cluster(client):
    with client.as_current(), dask.config.set(scheduler=client):
        yield client


def same(one, other):
    pd.testing.assert_frame_equal(one, other, rtol=1e-8, atol=1e-10, check_dtype=False)


def model_tables(fit):
    counts = pd.DataFrame([[fit.nobs, fit.n_events, fit.n_dropped, fit.llf, fit.df_model]])
    return [
        fit.summary_frame(),
        fit.global_tests(),
        counts,
        fit.get_prediction(DATA[:5], times=1 if fit.model.design.timed else None).summary_frame(),
    ]


def cox_tables(fit):
    return [*model_tables(fit), fit.baseline_hazard()]


RATES = sf.RateTable({"age": [0, 50, 60, 70], "rate": [0.002, 0.01, 0.02, 0.05]}, clocks=["age"])
BANDS = "tcut(age, [30, 50, 70, 90])"
TABLES = {
    "coxph": lambda model: cox_tables(model.fit()),
    "survfit": lambda curves: [curves.summary_frame(), curves.rmst(20)],
    "survdiff": lambda test: [test.table, test.tests(), test.cov],
    **dict.fromkeys(["survreg", "poisson", "gsk"], lambda model: model_tables(model.fit())),
    **dict.fromkeys(["lifetable", "pyears", "smr"], lambda result: [result.table]),
}
# One case of each function runs on the cluster, and the rest on Dask's local scheduler.
ON_CLUSTER = [
    (
        "coxph",
        "Surv(entry, time, event) ~ x1 + region + strata(site) + offset(x3) + cluster(family)",
        {"weights": "share"},
    ),
    ("survfit", "Surv(entry, time, event) ~ region", {"weights": "count", "start_time": 10}),
    ("survdiff", "Surv(time, event) ~ region + strata(site)", {"method": "peto"}),
    ("survreg", "Surv(entry, time, event) ~ x1 + region + strata(site)", {"weights": "share"}),
    ("poisson", f"Surv(years, event) ~ x1 + region + {BANDS} + cluster(family)", {}),
    ("lifetable", "Surv(years, event) ~ region", {"breaks": [0, 1, 3, 13], "weights": "count"}),
    ("gsk", "Surv(years, event) ~ region + C(site)", {"breaks": range(6), "at": 5}),
    ("pyears", f"Surv(years, event) ~ region + {BANDS} + after(wait / 10)", {}),
    ("smr", "Surv(years, event) ~ region", {"rates": RATES, "rmap": {"age": "age"}}),
]
LOCAL = [
    (
        "coxph",
        "Surv(tenths, event) ~ C(region, Sum) * x2 + I(x3 + 1e5) + x1:strata(site)",
        {"ties": "breslow", "robust": True},
    ),
    (
        "coxph",
        "Surv(time, event) ~ after(wait) + ns(age, 3) + bs(x1, df=5) + cut(x4, 3) + center(year)",
        {},
    ),
    (
        "coxph",
        "Surv(time, event) ~ poly(age, 3) + scale(x2) + standardize(x3) + C(site, ref=2)",
        {"subset": "x5 > -1"},
    ),
    ("coxph", "Surv(time, event) ~ 1", {}),
    ("coxph", "Surv(time, event) ~ scale(age) + center(ifelse(x1 > -1, x3, NA))", {}),
    ("coxph", "Surv(time, event) ~ x1:strata(region, 5 * site)", {}),
    ("survfit", "Surv(time, event) ~ 1", {"subset": "drug == 'drug 1'"}),
    ("survfit", "Surv(pmin(seen, left, na_rm=True), event, origin=born) ~ 1", {}),
    (
        "survfit",
        "Surv(time, event) ~ region.str.upper()",
        {"subset": "cut(x1, [-9, 0, 9]) != '(0, 9]'"},
    ),
    (
        "survfit",
        "Surv(tenths, event) ~ after(wait) + cut(age, [0, 45, 100], labels=['young', 'old'])",
        {},
    ),
    ("survfit", "Surv(time, event) ~ 1", {"weights": "share", "robust": False}),
    ("survdiff", "Surv(entry, time, event) ~ after(wait) + strata(region)", {"weights": "count"}),
    ("survdiff", "Surv(time, event) ~ I(x1 > 0)", {"variance": "permutation"}),
    ("survdiff", "Surv(time, event) ~ C(region, ref='south')", {"subset": "region != 'mid'"}),
]


def compare(name, formula, options):
    function, tables = getattr(sf, name), TABLES[name]
    ours, expected = (tables(function(formula, data, **options)) for data in (partitioned(), DATA))
    for one, other in zip(ours, expected, strict=True):
        same(one, other)


@pytest.mark.parametrize(
    ("name", "formula", "options"), ON_CLUSTER, ids=[case[0] for case in ON_CLUSTER]
)
@pytest.mark.slow
def test_two_worker_processes_equal_pandas(cluster, name, formula, options):
    before = len(cluster.get_task_stream())
    compare(name, formula, options)
    assert len(cluster.get_task_stream()) > before


@pytest.mark.parametrize(("name", "formula", "options"), LOCAL, ids=[case[0] for case in LOCAL])
def test_the_local_scheduler_equals_pandas(name, formula, options):
    compare(name, formula, options)


@pytest.mark.slow
def test_killing_a_worker_during_the_fit_changes_nothing(cluster, monkeypatch):
    formula = "Surv(entry, time, event) ~ x1 + region + strata(site)"
    model = sf.coxph(formula, partitioned().persist())
    assert model.sample.store.kept._futures  # so the worker's loss is also that of kept partitions
    total, killed = Partitions.sum, []

    def kill_and_sum(*args, **keywords):
        if not killed:
            address, pid = next(iter(cluster.run(os.getpid).items()))
            killed.append(address)
            threading.Timer(0.02, psutil.Process(pid).kill).start()
        return total(*args, **keywords)

    monkeypatch.setattr(Partitions, "sum", kill_and_sum)
    fit = model.fit()

    assert killed[0] not in cluster.run(os.getpid)

    for one, other in zip(cox_tables(fit), cox_tables(sf.coxph(formula, DATA).fit()), strict=True):
        same(one, other)


@pytest.fixture
def passes(monkeypatch):
    """A list that grows with each pass, while few rows are fitted as many would be."""
    made, total = [], Partitions.sum
    monkeypatch.setattr(Partitions, "sum", lambda *a, **k: made.append(1) or total(*a, **k))
    monkeypatch.setattr(cox_partitioned, "MANY_ROWS", 0)
    return made


def polished(model):
    """A fit whose information is that at its estimate, and not at the iteration before."""
    return model.fit(model.fit().params)


def test_a_cox_fit_of_many_rows_and_its_global_tests_take_four_passes(passes):
    data = cohort(300_000)[["time", "event", "x1", "x2", "year"]]
    formula = "Surv(time, event) ~ x1 + x2 + year"
    fit = sf.coxph(formula, dd.from_pandas(data, 2)).fit()
    tables = fit.summary_frame(), fit.global_tests()
    assert len(passes) == 4
    expected = polished(sf.coxph(formula, data))
    same(tables[0], expected.summary_frame())
    same(tables[1], expected.global_tests())


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x3 + year + strata(site)", {"weights": "count"}),  # the first partition has a fit
        ("region + x3 + offset(x4 + 900)", {"ties": "breslow"}),  # it lacks levels
        ("I(x3 + 1e7 * site) + strata(site) + cluster(family)", {}),  # its means do not serve
    ],
)
def test_a_search_with_rough_information_ends_exactly(passes, terms, options):
    formula = f"Surv(entry, time, event) ~ {terms}"
    fit = sf.coxph(formula, partitioned(cuts=[0, 700, 1500]), **options).fit()
    expected = polished(sf.coxph(formula, DATA, **options))
    for one, other in zip(cox_tables(fit), cox_tables(expected), strict=True):
        same(one, other)
    away = fit.params + 1e-3  # where foreseen steps are nearly right, but not right enough
    np.testing.assert_allclose(fit.model.hessian(away), expected.model.hessian(away), rtol=1e-9)


def test_a_rough_search_does_not_hide_an_infinite_coefficient(passes):
    data = DATA.assign(spared=(DATA.event == 0) & (DATA.x3 > 1))
    with pytest.warns(sf.SurvformWarning, match="spared.* is infinite"):
        sf.coxph("Surv(time, event) ~ x3 + spared", partitioned(data, [0, 700, 1500])).fit()


def counted(reads, frames):
    """A Dask DataFrame that notes each reading, and reads what the list then holds."""

    def read(k):
        reads.append(k)
        return frames[k]

    parts = [dask.delayed(read, name="read")(k, dask_key_name=f"read-{k}") for k in range(3)]
    return dd.from_delayed(parts, meta=frames[0][:0])


def thirds(data):
    return [data[["time", "event", "x3", "x4"]][k::3] for k in range(3)]


@pytest.mark.parametrize("name", ["coxph", "survreg", "poisson"])
def test_partitions_with_room_are_read_twice_and_let_go_after_the_fit(name, monkeypatch):
    monkeypatch.setattr(partitions, "_local_room", lambda size, threads: 2)
    reads, frames, formula = [], thirds(DATA), "Surv(time, event) ~ x3 + x4"
    data = counted(reads, frames)
    fit = getattr(sf, name)(formula, data).fit()
    assert reads.count(0) == reads.count(1) == 2 < reads.count(2)
    gc.collect()
    assert not any(type(thing) is Kept for thing in gc.get_objects())
    same(fit.summary_frame(), getattr(sf, name)(formula, DATA).fit().summary_frame())

    # The same keys of Dask's, with other rows behind them, while a model still holds the old.
    waiting, changed = getattr(sf, name)(formula, data), DATA.assign(x3=DATA.x5)
    frames[:] = thirds(changed)
    fits = [getattr(sf, name)(formula, each).fit() for each in (data, changed)]
    same(*(fit.summary_frame() for fit in fits))
    assert waiting.sample.store.kept is not None


@pytest.mark.slow
def test_workers_keep_what_they_have_room_for_and_let_it_go(cluster):
    def held():
        for _ in range(200):  # Dask frees memory a moment later
            if not (keys := [k for k in cluster.who_has() if "_apply" in k]):
                break
            time.sleep(0.02)
        return len(keys)

    model = sf.coxph("Surv(time, event) ~ x1", partitioned())
    assert len(futures_of(model.sample.store.kept._frames)) == len(CUTS) - 1
    model.fit()
    assert held() == 0
    limit = max(cluster.run(lambda dask_worker: dask_worker.memory_manager.memory_limit).values())
    assert not Partitions(partitioned()).keeping(len, limit // 4)._futures


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_a_task_uses_one_thread(scheduler, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    former = sf.set_threads(4)
    try:
        with dask.config.set(scheduler=scheduler):
            counts = Partitions(partitioned()).sum(lambda frame: thread_count(), combine=max)
        assert (counts, thread_count()) == (1, 4)
    finally:
        sf.set_threads(former)


def standardized_tables(fit, **options):
    curves = fit.standardize({"region": ["east", "west"]}, **options)
    return [curves.summary_frame(), curves.compare_risk([30, 90]), curves.compare_rmst(90)]


@pytest.mark.filterwarnings("ignore:standardize.. cannot tell which")
@pytest.mark.filterwarnings("ignore:Some strata have nobody at risk")
@pytest.mark.parametrize(
    ("name", "terms", "options"),
    [
        ("coxph", "x1 + strata(site)", {"weights": "count"}),
        ("coxph", "x1 + after(wait) + cluster(family)", {"weights": "share"}),
        ("survreg", "x1 + strata(site) + cluster(family)", {}),
        ("poisson", "x1 + tcut(0, [0, 50, 300])", {"weights": "share"}),
    ],
)
def test_standardized_curves_equal_pandas(name, terms, options):
    formula = f"Surv(entry, time, event) ~ region + {terms}"
    frames = partitioned(cuts=[0, 0, 700, 1500]), DATA
    fits = [getattr(sf, name)(formula, data, **options).fit() for data in frames]
    for one, other in zip(*map(standardized_tables, fits), strict=True):
        same(one, other)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coxph", "survreg"])
def test_workers_standardize_and_check_with_clusters(cluster, name):
    formula = "Surv(time, event) ~ region + x1 + cluster(family)"
    frames = partitioned(cuts=[0, 700, 1500]), DATA
    fits = [getattr(sf, name)(formula, data).fit() for data in frames]
    for one, other in zip(*map(standardized_tables, fits), strict=True):
        same(one, other)
    if name == "coxph":
        same(*(fit.check_ph(robust=True).table for fit in fits))


def test_standardize_refuses_to_guess_which_rows_of_a_cluster_come_first():
    rows = sf.survsplit("Surv(time, event) ~ after(wait)", DATA.drop(columns="entry").reset_index())
    remote = partitioned(rows.sort_values("entry"), [0, 1500, None])
    fit = sf.coxph("Surv(entry, exit, event) ~ x3 + cluster(index)", remote).fit()
    with pytest.raises(sf.SurvformError, match="Dask.*standardize.*start-stop rows"):
        fit.standardize()


def test_standardize_takes_the_first_of_rows_that_continue_in_other_partitions():
    rows = sf.survsplit("Surv(time, event) ~ after(wait)", DATA.drop(columns="entry"))
    rows = rows.sort_values("entry")
    found = []
    for data in (partitioned(rows, [0, 700, 1600, None]), rows):
        fit = sf.coxph("Surv(entry, exit, event) ~ x3 + region", data).fit()
        with pytest.warns(sf.SurvformWarning, match="only the 1,500 of .* rows that start at 0"):
            found.append(standardized_tables(fit, start_time=10))
            found[-1].append(fit.attributable_fraction({"region": "east"}, [50]))
    for one, other in zip(*found, strict=True):
        same(one, other)


@pytest.mark.parametrize(
    ("formula", "weights", "transform", "robust"),
    [
        ("Surv(time, event) ~ x1 + region + strata(site)", "count", "rank", None),
        ("Surv(entry, time, event) ~ year + strata(site) + cluster(family)", "share", "km", True),
        ("Surv(entry, time, event) ~ x1 + after(wait) + offset(x3)", None, "log", True),
    ],
)
def test_the_check_of_proportional_hazards_equals_pandas(formula, weights, transform, robust):
    fits = (sf.coxph(formula, data, weights=weights).fit() for data in (partitioned(), DATA))
    one, other = (fit.check_ph(transform, robust=robust) for fit in fits)
    same(one.table, other.table)
    same(one.effects(), other.effects())


@pytest.mark.parametrize("model", [sf.coxph, sf.survreg, sf.poisson])
def test_table2_equals_pandas(model):
    formula, adjust = "Surv(entry, time, event) ~ region", {"": "strata(site) + cluster(family)"}
    if model is sf.poisson:
        adjust = {"": "C(site) + cluster(family)"}
    frames = partitioned(cuts=[0, 700, 1500]), DATA
    options = {"model": model, "weights": "share", "scores": [1, 2, 3, 5, 8]}
    one, other = (sf.table2(formula, data, adjust, **options) for data in frames)
    same(one.frame, other.frame)
    same(one.trend, other.trend)
    assert str(one) == str(other)


@pytest.mark.filterwarnings("ignore:.*outside the breaks")
def test_table2_finds_and_mends_different_rows_of_the_same_number():
    data = DATA.assign(
        a=DATA.x5.mask(DATA.index % 30 == 1), b=(DATA.index % 30 == 2) + DATA.x6 / 99
    )
    data, adjust = data.assign(high=data.x3 > 0), {"A": "a", "B": "cut(b, [-0.5, 0, 0.5])"}
    data.index = np.r_[:700, :800]  # as when each file numbers its own rows
    remote = partitioned(data, [0, 700, 1500])
    with pytest.warns(sf.SurvformWarning, match="different rows .A: 1,450; B: 1,450"):
        sf.table2("Surv(time, event) ~ high", remote, adjust)
    one, other = (
        sf.table2("Surv(time, event) ~ high", d, adjust, same_rows=True, weights=d["count"])
        for d in (remote, data)
    )
    same(one.frame, other.frame)
    assert str(one) == str(other)


def test_table1_takes_bands():
    formula = "cut(age, [0, 50, 99]) ~ x2 + region + cut(x3, breaks=[-9, 0, 9])"
    same(*(sf.table1(formula, d, tests=True, weights="share").frame for d in (partitioned(), DATA)))


def test_rows_that_change_after_the_fit_are_noticed():
    frames = thirds(DATA)
    fit = sf.coxph("Surv(time, event) ~ x3", counted([], frames)).fit()
    frames[1] = frames[1][1:]
    with pytest.raises(sf.SurvformError, match="had 1,500 rows .* now has 1,499"):
        fit.check_ph()


def test_no_result_of_a_pass_grows_with_the_rows(monkeypatch):
    sizes, total = [], Partitions.sum

    def measured(*args, **keywords):
        result = total(*args, **keywords)
        sizes[-1].append(len(cloudpickle.dumps(result)))
        return result

    monkeypatch.setattr(Partitions, "sum", measured)
    for copies in (2, 40):
        sizes.append([])
        data = dd.from_pandas(pd.concat([DATA] * copies, ignore_index=True), 2)
        sf.coxph("Surv(time, event) ~ x1 + region + cluster(family)", data).fit().baseline_hazard()
    assert max(sizes[1]) < 1.05 * max(sizes[0])


def test_a_saved_fit_holds_no_rows_and_predicts_the_same():
    fit = sf.coxph("Surv(time, event) ~ x1 + region", partitioned()).fit()
    saved = pickle.dumps(fit)
    assert DATA.x1.to_numpy()[:3].tobytes() not in saved
    same(pickle.loads(saved).baseline_hazard(), fit.baseline_hazard())
    assert fit.test_terms("lr").notna().all(axis=None)


def test_collinear_columns_are_found_over_all_partitions():
    formula = "Surv(time, event) ~ x1 + I(2 * x1) + region"
    with pytest.warns(sf.SurvformWarning, match=r"I\(2 \* x1\)"):
        fits = [sf.coxph(formula, data).fit() for data in (partitioned(), DATA)]
    same(*(fit.summary_frame() for fit in fits))


def test_a_level_that_only_rows_left_out_hold_is_not_taken_for_a_misspelling():
    data = DATA[DATA.region != "mid"].sort_values("region")
    first = int((data.region == data.region.iloc[0]).sum())
    formula = f"Surv(time, event) ~ C(region, ref={data.region.iloc[0]!r})"
    options = {"subset": f"region != {data.region.iloc[0]!r}"}
    curves = [
        sf.survfit(formula, d, **options) for d in (partitioned(data, [0, first, None]), data)
    ]
    same(*(each.summary_frame() for each in curves))
    with pytest.raises(sf.SurvformError, match="'suoth' is not among the levels"):
        sf.survfit("Surv(time, event) ~ C(region, ref='suoth')", partitioned())


@pytest.mark.parametrize("dtype", [object, "category"])
def test_levels_that_look_alike_are_found_in_different_partitions(dtype):
    data = DATA.assign(arm=pd.Series(["a"] * 1000 + ["A"] * 500, DATA.index, dtype))
    with pytest.warns(sf.SurvformWarning, match="Levels of arm differ only by case"):
        sf.survfit("Surv(time, event) ~ arm", partitioned(data))


def test_a_function_of_a_whole_column_is_refused_where_each_partition_has_one_value():
    def less_mean(x):
        return x - x.mean()

    data = DATA.assign(wave=[1] * 1000 + [2] * 500)
    with pytest.raises(sf.SurvformError, match=r"less_mean\(wave\) depends on other rows"):
        sf.coxph("Surv(time, event) ~ less_mean(wave)", partitioned(data, [0, 1000, 1500]))


@pytest.mark.parametrize("name", ["coxph", "survreg", "poisson"])
def test_stepwise_takes_the_same_steps(name):
    formula = "Surv(time, event) ~ x2 + C(site)"
    frames = (partitioned(cuts=[0, 700, 1500]), DATA)
    same(*(sf.stepwise(getattr(sf, name)(formula, data)).steps for data in frames))


def test_a_declared_order_holds_where_a_partition_lacks_a_category():
    data = DATA.assign(stage=pd.Categorical.from_codes(DATA.site, ["low", "mid", "high"]))
    part = data[data.stage != "low"]
    parts = [part.assign(stage=part.stage.cat.remove_unused_categories()), data]
    frame = dd.from_delayed([dask.delayed(p) for p in parts], meta=data[:0], verify_meta=False)
    table = sf.pyears("Surv(time, event) ~ stage", frame).table
    assert table.stage.tolist() == ["low", "mid", "high"]


@pytest.mark.parametrize("name", ["coxph", "survreg"])
def test_a_start_that_suits_the_first_partition_only_is_not_used(name):
    data = DATA.assign(dose=DATA.x1 * np.where(np.arange(len(DATA)) < 700, 1e-4, 1))
    frames = (partitioned(data, [0, 700, 1500]), data)
    same(*(getattr(sf, name)("Surv(time, event) ~ dose", d).fit().summary_frame() for d in frames))


def test_risk_scores_that_overflow_are_refused():
    data = DATA[["time", "event", "x1"]].assign(time=DATA.time + 1)
    data.iloc[-1] = [
        1,
        1,
        int(np.sign(sf.coxph("Surv(time, event) ~ x1", data).fit().params.iloc[0])) * 99999,
    ]
    with pytest.raises(sf.SurvformError, match="Dask.*extreme values"):
        sf.coxph("Surv(time, event) ~ x1", partitioned(data, [0, 700, 1500])).fit()


def test_rows_that_end_before_their_origin_are_reported():
    data = DATA.assign(index=DATA.seen - pd.to_timedelta(5 - 9 * (DATA.index == 7), "D"))
    with pytest.warns(sf.SurvformWarning, match="1 rows? ends? before"):
        sf.survfit("Surv(born, seen, event, origin=index) ~ 1", partitioned(data))


def test_a_fault_in_the_last_partition_is_found():
    data = DATA.copy()
    data.iloc[-1, data.columns.get_loc("time")] = -1
    with pytest.raises(sf.SurvformError, match=f"negative.*{data.index[-1]}"):
        sf.coxph("Surv(time, event) ~ x1", partitioned(data))


def test_too_many_times_are_refused_before_fitting(monkeypatch):
    monkeypatch.setattr(scan, "MAX_TIMES", 50)
    with pytest.raises(sf.SurvformError, match="more than 50 distinct times.*Round"):
        sf.coxph("Surv(time, event) ~ x1", partitioned())
    monkeypatch.undo()
    monkeypatch.setattr(cox_partitioned, "MAX_CELLS", 150)
    with pytest.raises(sf.SurvformError, match="more than 50 event times"):
        sf.coxph("Surv(time, event) ~ x1", partitioned())


def cox(terms="x1", **options):
    return sf.coxph(f"Surv(time, event) ~ {terms}", partitioned(), **options)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: cox("I(x1 - x1.mean())"), "mean"),
        (lambda: cox("I(after(wait) * (x1 - x1.mean()))"), "mean"),
        (lambda: cox("I(after(wait) * center(x1))"), "center"),
        (lambda: cox("I(region.cat.codes)"), "codes"),
        (lambda: cox(subset="~family.duplicated()"), "duplicated"),
        (lambda: cox("scale(x1)", subset="abs(scale(x1)) < 3"), "scale"),
        (lambda: cox("cr(x1, df=3)"), "cr"),
        (lambda: cox(weights=np.ones(len(DATA))), "weights"),
        (lambda: cox().fit().bootstrap(), "bootstrap"),
        (lambda: cox().fit().predict(), "predict"),
        (lambda: sf.table1("~ cut(age, 3)", partitioned()), "cut"),
        (lambda: cox("after(wait)").fit().check_ph("rank"), "rank"),
        (lambda: cox().fit().standardize({"x1": lambda d: d.x1 - d.x1.mean()}), "function in at="),
        (lambda: cox().fit().predict(partitioned()), "Prediction"),
        (lambda: sf.survfit("Surv(time, event) ~ cluster(family)", partitioned()), "robust"),
        (lambda: sf.cuminc("Surv(time, event, censored=0) ~ 1", partitioned()), "cuminc"),
        (lambda: sf.survsplit("Surv(time, event) ~ after(wait)", partitioned()), "survsplit"),
    ],
)
def test_what_needs_the_rows_is_refused_by_name(call, name):
    with pytest.raises(sf.SurvformError, match=f"(?is)(?=.*Dask).*{name}"):
        call()


@pytest.mark.slow
def test_each_pass_shows_progress(cluster, monkeypatch):
    shown = []
    monkeypatch.setattr(partitions, "watched", lambda: True)
    monkeypatch.setattr(
        partitions,
        "progress",
        lambda steps, title, total: shown.append(total) or steps,
    )
    same(
        sf.survfit("Surv(time, event) ~ 1", partitioned()).summary_frame(),
        sf.survfit("Surv(time, event) ~ 1", DATA).summary_frame(),
    )
    assert shown
