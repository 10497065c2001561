"""With id=, how a subject's follow-up is cut into rows changes nothing."""

import inspect

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.contract.analyses import ALL, COHORT, MODELS, PENALIZED, STATISTICS, VARIANTS, quietly
from tests.reference import assert_close, read_data, stored

SPAN = "Surv(start, time, event)"
WHOLE = COHORT.assign(who=[f"p{k:03}" for k in COHORT.index], start=0.0, part=COHORT.w / 4)


def in_pieces(data):
    """Most rows cut once or twice, some at others' event times, and all shuffled."""
    rng = np.random.default_rng(3)
    for _ in range(2):
        at = np.floor(rng.uniform(data.start, data.time) * 8) / 8
        cut = (at > data.start) & (rng.random(len(data)) < 0.7)
        early = data.assign(time=at, event=0, status=0)[cut]
        data = pd.concat([early, data.assign(start=data.start.mask(cut, at))], ignore_index=True)
    return data.sample(frac=1, random_state=1)


PIECES = in_pieces(WHOLE)
FOLLOWED = {
    k: v
    for k, v in (STATISTICS | VARIANTS | PENALIZED).items()
    if k not in ("clogit", "cox_f_test")
}


@pytest.mark.parametrize("weights", [None, "w", "part"])
@pytest.mark.parametrize("name", FOLLOWED)
def test_cutting_rows_changes_no_table(name, weights):
    analysis = FOLLOWED[name]
    try:
        with quietly():
            # As in R, statecox is robust whenever it has an id.
            who = {"id": "who"} if name == "statecox" else {}
            expected = analysis.numbers(WHOLE, weights=weights, **who)
    except sf.SurvformError:
        assert weights
        return
    with quietly():
        found = analysis.numbers(PIECES, response=SPAN, id="who", weights=weights)
    assert_close(found, expected, rtol=1e-5 if name == "frailty" else 1e-6)


@pytest.mark.parametrize("weights", [None, "part"])
@pytest.mark.parametrize("name", ["coxph", "finegray", "survreg", "poisson", "discrete_hazard"])
def test_cutting_rows_changes_nothing_after_the_fit(name, weights):
    fits = [
        MODELS[name].call(data, response=SPAN, id="who", weights=weights).fit()
        for data in (WHOLE, PIECES)
    ]
    assert fits[1].n_subjects == len(WHOLE) < fits[1].nobs
    assert f"{len(WHOLE)}" in fits[1].summary().as_text().split("Subjects")[1][:30]
    outputs = [
        lambda fit: fit.standardize({"x": [0, 1]}).compare_risk(4),
        lambda fit: fit.survfit({"x": 1, "g": "a"}).summary_frame([4])[["survival", "se"]],
        lambda fit: fit.bootstrap(2, seed=1).results,
        lambda fit: [fit.df_resid, 0 if name == "finegray" else fit.bic],
    ]
    if name == "coxph":
        outputs += [
            lambda fit: fit.concordance().summary_frame(),
            lambda fit: fit.check_ph("rank", robust=True).table,
            lambda fit: fit.calibration(3).table,
        ]
    for output in outputs:
        assert_close(output(fits[1]), output(fits[0]), rtol=1e-5)


def test_cuts_are_neither_censorings_nor_late_entries():
    def outputs(data, response, **who):
        curves = sf.survfit(f"{response} ~ g", data, **who)
        test = sf.survdiff(f"{response} ~ g", data, variance="permutation", **who)
        coded = response.replace("event", "status, censored=0")
        crr = sf.finegray(f"{coded} ~ x", data, method="fine-gray", **who).fit()
        rates = sf.pyears(f"{response} ~ after(wait) + tcut(age, [0, 60, 99])", data, **who)
        gray = sf.cuminc(f"{coded} ~ g", data, **who).test()
        tables = curves.summary_frame(), curves.median_followup(), crr.summary_frame(), rates.table
        return [repr(curves).split("\n")[1:], test.statistic, *map(str, (gray, *tables))]

    assert outputs(PIECES, SPAN, id="who") == outputs(WHOLE, "Surv(time, event)")


def test_a_subject_who_leaves_a_group_and_returns_counts_once():
    rows = {"who": [1, 1, 1, 2], "a": [0, 1, 2, 0], "b": [1, 2, 3, 4], "e": [0, 0, 1, 1], "g": [0, 1, 0, 1]}  # fmt: skip
    for function in (sf.pyears, sf.survdiff):
        assert function("Surv(a, b, e) ~ g", rows, id="who").table.n.tolist() == [1, 2]


@pytest.mark.parametrize("name", [n for n in ALL if n not in ("clogit", "sample_case_cohort")])
def test_overlapping_rows_are_refused_by_subject(name):
    with pytest.raises(sf.SurvformError, match="overlaps, for 2 subjects: who 'p003' and 'p007'"):
        ALL[name].call(WHOLE.iloc[[*WHOLE.index, 7, 3]], id="who")


def test_every_function_of_a_formula_takes_id():
    for name in sf.__all__:
        if inspect.isroutine(function := getattr(sf, name)):
            parameters = inspect.signature(function).parameters
            assert "id" in parameters or "formula" not in parameters, name


@pytest.mark.parametrize("name", ["coxph", "survreg", "poisson", "survfit", "survdiff"])
def test_several_events_make_the_variance_robust(name):
    cgd, analysis = read_data("cgd"), STATISTICS[name]
    call = {"data": cgd, "response": "Surv(tstart, tstop, status)"}
    expected = analysis.numbers(**call, terms="treat + cluster(id)")
    found = analysis.numbers(**call, terms="treat", id="id")
    counts = name == "survdiff"  # its n is of subjects with id=
    assert_close(found[:, counts:][:, -4:], expected[:, counts:][:, -4:])
    assert not np.allclose(found[:, -1], analysis.numbers(**call, terms="treat")[:, -1], 1e-3, 0)


def test_the_rule_is_that_of_r():
    cgd, formula = read_data("cgd"), "Surv(tstart, tstop, status) ~ treat + age"
    for kind, data in {"recurrent": cgd, "first": cgd[cgd.enum == 1]}.items():
        fit, expected = sf.coxph(formula, data, id="id").fit(), stored("survey")["id"][kind]
        assert_close(fit.cov_params(), expected["cov"])
        assert fit.cov_type == ("robust" if kind == "recurrent" else "nonrobust")
    assert sf.coxph(formula, cgd, id="id", robust=False).fit().cov_type == "nonrobust"
    rates = sf.pyears("Surv(tstart, tstop, status) ~ 1", cgd, id="id").table
    model = sf.poisson("Surv(tstart, tstop, status) ~ 1", cgd, id="id").fit()
    assert_close(rates[["lower", "upper"]], np.exp(model.conf_int()))


@pytest.mark.parametrize("function", [sf.cuminc, sf.finegray])
def test_competing_risks_end_at_the_first_event(function):
    rows = {"id": [1, 1, 2, 3], "a": [0, 1, 0, 0], "b": [1, 2, 3, 4], "s": ["ill", "dead", "dead", "none"]}  # fmt: skip
    with pytest.raises(
        sf.SurvformError, match=r"go on from an event, for 1 subject: id 1.*statefit"
    ):
        function("Surv(a, b, s, censored='none') ~ 1", rows, id="id")


def test_subjects_nest_in_clusters():
    with pytest.raises(sf.SurvformError, match=r"cluster\(\) changes between rows, for \d+ subj"):
        sf.coxph(f"{SPAN} ~ x + cluster(start)", PIECES, id="who")


def test_arrays_take_id_too():
    endog = PIECES[["start", "time", "event"]]
    for kind in (sf.CoxPH, sf.FineGray, sf.SurvReg, sf.PoissonRates):
        found = kind(endog, PIECES[["x"]], weights=PIECES.part, id=PIECES.who).fit()
        assert_close(found.bse, kind(WHOLE[["time", "event"]], WHOLE[["x"]], weights=WHOLE.part).fit().bse)  # fmt: skip


def test_a_missing_id_costs_its_row_and_the_dot_leaves_it_out():
    data = WHOLE[["time", "event", "x"]].assign(who=WHOLE.who.mask(WHOLE.index == 0))
    fit = sf.coxph("Surv(time, event) ~ .", data, id="who").fit()
    assert list(fit.params.index) == ["x"] and "missing who: 1" in fit.summary().as_text()


def test_the_sets_of_one_subject_are_one_unit():
    rng = np.random.default_rng(0)
    days = pd.DataFrame({"who": np.arange(300) // 6, "set": np.arange(300) // 3, "x": rng.normal(size=300)})  # fmt: skip
    days["case"] = days.index % 3 == 0
    found = sf.clogit("case ~ x + strata(set)", days, id="who").fit()
    assert_close(found.bse, sf.clogit("case ~ x + strata(set) + cluster(who)", days).fit().bse)
    with pytest.raises(sf.SurvformError, match="case of several sets"):
        sf.clogit("case ~ x + strata(set)", days, id=days.index % 150)


def test_tables_and_dask_refuse_it_by_name():
    with pytest.raises(sf.SurvformError, match=r"id=.*Grouped"):
        sf.lifetable("Grouped(start, end, at_risk, died, withdrawn) ~ 1", sf.datasets.load("kidney_cancer"), id="start")  # fmt: skip
    for name in ("coxph", "survfit", "pyears", "gsk"):
        with pytest.raises(sf.SurvformError, match="id= is not supported with a Dask"):
            ALL[name].call(dd.from_pandas(WHOLE, 2), id="who")
