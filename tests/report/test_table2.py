import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import survform as sf
from tests.contract.analyses import COHORT, MODELS, VARIANTS
from tests.reference import assert_close
from tests.report.data import COLON, DEATH, R, cells, in_two_rows

ADJUST = {"Crude": "1", "Adjusted": "sex + rx"}
BANDS = f"{DEATH} ~ band"
RATIO = ["ratio", "lower", "upper", "pvalue"]
each_model = pytest.mark.parametrize("name", [*MODELS, *VARIANTS])


def test_counts_rates_ratios_and_trends_are_those_of_r():
    table = sf.table2(BANDS, COLON, adjust=ADJUST)
    assert " ".join(table.frame) == "model level n events pyears rate ratio lower upper pvalue"
    adjusted = table.frame[4:]
    for name, expected in R["rates"].items():
        assert_close(adjusted[name], expected)
    assert_close(adjusted["rate"], 1000 * adjusted["events"] / adjusted["pyears"])
    assert_close(adjusted[RATIO[:3]], [[1, None, None], *R["adjusted"]])
    others = [
        sf.table2(BANDS, COLON, ADJUST, **o)
        for o in ({"scores": [43, 56, 65, 75]}, {"weights": "w"})
    ]
    assert_close([t.trend.loc["Adjusted", "pvalue"] for t in (table, *others)], R["trend"])


def test_it_prints_as_a_journal_does():
    table = sf.table2(BANDS, COLON, ADJUST, labels={"band": "Age", "sex": "Sex", "rx": "Arm"})
    assert table.layout.header == [
        "Age",
        "N",
        "Events",
        "Person-years",
        "Rate per 1,000\nperson-years",
        *ADJUST,
    ]
    assert cells(table)["(0, 50]"] == ["197", "98", "898", "109", "1 (reference)", "1 (reference)"]
    assert cells(table)["(50, 60]"][-1] == "0.81 (0.61-1.06)"
    assert cells(table)["P for trend"][-1] == "0.33"
    assert "Adjusted: adjusted for Sex and Arm." in table.notes
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
    assert "Person-time" in repr(
        sf.table2("Surv(time, status) ~ rx", COLON, scores=False)
    )  # these are days


@each_model
def test_every_regression_gives_its_own_ratios_and_trend(name):
    analysis = (MODELS | VARIANTS)[name]
    formula = f"{analysis.response} ~ g{analysis.extra}"
    table = sf.table2(formula, COHORT, {"a": "k"}, model=analysis.function, **analysis.options)
    fit = analysis.call(terms="g + k").fit()
    assert_close(table.frame[RATIO][1:], fit.ratios()[:2], rtol=1e-5)
    assert table.frame["events"].sum() == COHORT["event"].sum()
    assert table.frame["rate"].isna().all() == (name in ("cch", "clogit"))
    assert_frame_equal(sf.ratio_table(fit).frame[RATIO][:3], table.frame[RATIO], rtol=1e-5)
    scored = analysis.call(
        COHORT.assign(s=COHORT["g"].map({"a": 1, "b": 2, "c": 3})), "s + k"
    ).fit()
    assert_close(table.trend[RATIO], scored.ratios().loc["s"], rtol=1e-4)


def test_models_on_different_rows_are_flagged_or_restricted():
    adjust = {"Crude": "1", "Nodes": "nodes", "Grade": "C(differ)"}
    with pytest.warns(sf.SurvformWarning, match="same_rows=True"):
        table = sf.table2(BANDS, COLON, adjust)
    assert "different rows (Crude: 929; Nodes: 911; Grade: 906)" in " ".join(table.notes)
    assert cells(table)["Events / N"][-2] == "441 / 911"
    same = sf.table2(BANDS, COLON, adjust, same_rows=True, subset="age > 0")
    assert_frame_equal(same.frame, sf.table2(BANDS, COLON.dropna(), adjust).frame)
    assert "41 rows dropped (missing nodes: 18; missing differ: 23)" in " ".join(same.notes)
    fits = [sf.coxph(f"{BANDS} + {terms}", COLON).fit() for terms in adjust.values()]
    with pytest.warns(sf.SurvformWarning, match="different rows"):
        sf.ratio_table(*fits)
    refitted = sf.ratio_table(*fits, same_rows=True).frame.query("variable == 'band'")
    assert_close(refitted[RATIO], same.frame[RATIO])


def test_n_counts_people_and_says_so_when_it_cannot():
    whole, formula = sf.table2(BANDS, COLON).frame, "Surv(start, years, status) ~ band"
    assert_frame_equal(sf.table2(formula, in_two_rows(), id="id").frame, whole)
    assert sf.table2(formula, in_two_rows()).layout.header[1] == "Rows"
    cut = sf.table2(f"{BANDS} + tcut(0, [0, 2, 99])", COLON, model=sf.poisson).frame
    assert_frame_equal(cut.iloc[:, :6], whole.iloc[:, :6])


def test_an_exposure_that_begins_during_follow_up_has_its_own_time():
    heart = sf.datasets.load("stanford").assign(wait=lambda d: d["wait"].mask(d["wait"] < 0))
    frame = sf.table2("Surv(days, cens) ~ after(wait)", heart).frame
    exposed = (heart["days"] - heart["wait"]).clip(lower=0)
    assert_close(frame["pyears"], [heart["days"].sum() - exposed.sum(), exposed.sum()])
    assert frame["n"][1] == (exposed > 0).sum()


def test_counts_repeat_rows_and_sampling_weights_enter_only_the_rate():
    options = {"ties": "breslow"}
    repeated = sf.table2(BANDS, COLON.loc[COLON.index.repeat(COLON["extent"])], **options)
    assert_frame_equal(sf.table2(BANDS, COLON, weights="extent", **options).frame, repeated.frame)
    table = sf.table2(BANDS, COLON, weights="w", per=1)
    sums = (
        COLON[["status", "years"]]
        .mul(COLON["w"], axis=0)
        .groupby(COLON["band"], observed=True)
        .sum()
    )
    assert_close(table.frame["rate"], sums["status"] / sums["years"])
    assert_close(table.frame["n"], R["rates"]["n"])
    assert "robust" in repr(table)


def test_a_table_of_counts_has_the_time_of_its_offset():
    counts = sf.pyears(f"{DEATH} ~ rx + sex", COLON).table
    tabulated = sf.table2(
        "events ~ rx + offset(log(pyears))", counts, {"a": "sex"}, model=sf.poisson, scores=False
    )
    people = sf.table2(f"{DEATH} ~ rx", COLON, {"a": "sex"}, model=sf.poisson, scores=False)
    assert_frame_equal(tabulated.frame.drop(columns="n"), people.frame.drop(columns="n"))
    assert "N" not in tabulated.layout.header


def test_numbers_have_one_ratio_unless_they_are_a_few_codes():
    assert sf.table2(f"{DEATH} ~ age", COLON).frame["n"].tolist() == [929]
    two, coded = (sf.table2(f"{DEATH} ~ {term}", COLON) for term in ("obstruct", "C(obstruct)"))
    assert_frame_equal(two.frame, coded.frame)
    assert_frame_equal(two.trend, coded.trend)
    bare, coded = (
        sf.table2(f"{DEATH} ~ {t} + age", COLON, ADJUST) for t in ("extent", "C(extent)")
    )
    assert repr(bare) == repr(coded)
    assert len(sf.table2(f"{DEATH} ~ I(extent)", COLON).frame) == 1
    moved = sf.table2(f"{DEATH} ~ C(extent, ref=3)", COLON)
    assert moved.frame["ratio"][2] == 1
    assert_frame_equal(moved.trend, sf.table2(f"{DEATH} ~ C(extent)", COLON).trend)


def test_a_level_with_no_events_costs_its_own_cell():
    data = COLON.assign(status=COLON["status"] * (COLON["extent"] != 4))
    with pytest.warns(sf.SurvformWarning, match="Crude: The coefficient .* is infinite"):
        table = sf.table2(f"{DEATH} ~ C(extent)", data)
    assert cells(table)["4"][-1] == "No events"
    assert table.frame["ratio"].notna().tolist() == [True, True, True, False]


def test_dask_gives_the_same():
    data, adjust = COLON.drop(columns="band"), {"Crude": "1", "Nodes": "nodes"}
    tables = [
        sf.table2(f"{DEATH} ~ rx", d, adjust, same_rows=True, scores=[1, 2, 3])
        for d in (data, dd.from_pandas(data, 2))
    ]
    assert_frame_equal(*(table.frame for table in tables))
    assert_frame_equal(*(table.trend for table in tables))
    assert tables[0].notes == tables[1].notes


def test_ratio_table_has_reference_rows_and_names_what_it_leaves_out():
    small = sf.coxph(f"{DEATH} ~ rx", COLON).fit()
    large = sf.poisson(f"{DEATH} ~ rx * obstruct + ns(age, 3) + I(extent / 2)", COLON).fit()
    table = sf.ratio_table(small, large, names=["Cox", "Poisson"], labels={"age": "Age"})
    assert " ".join(table.frame) == "model variable level n events ratio lower upper pvalue"
    assert table.frame["level"].tolist()[3:] == ["Lev", "Lev+5FU", "Obs", "", "", "Lev+5FU", "Obs"]
    assert table.frame["n"].tolist()[:3] == COLON["rx"].value_counts().sort_index().tolist()
    assert table.layout.header == [
        "Variable",
        "N",
        "Events",
        "HR (95% CI)",
        "P",
        "RR (95% CI)",
        "P",
    ]
    assert "Poisson: also adjusted for Age (spline)." in table.notes
    assert table.plot().get_xlabel() == "Hazard ratio or Rate ratio"
    assert_close(sf.ratio_table(small, method="profile").frame[RATIO][1:], small.ratios("profile"))
    small.remove_data()
    assert np.isnan(sf.ratio_table(small).frame["n"]).all()


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("1", {"adjust": {"a": "age"}}, "needs an exposure"),
        ("rx", {"adjust": {"a": "rx:age"}}, "also in the term rx:age"),
        ("ns(age, 3)", {}, "dose_response"),
        ("rx", {"adjust": "age"}, "adjust= must"),
        ("rx", {"scores": [1, 2]}, "a number for each of the levels"),
        ("rx", {"per": 0}, "positive"),
        ("rx", {"tie": "efron"}, "Did you mean 'ties'"),
        ("rx", {"model": sf.survfit}, "must set up a regression"),
    ],
)
def test_what_cannot_be_meant_is_refused(terms, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.table2(f"{DEATH} ~ {terms}", COLON, **options)


def test_a_whole_paper(tmp_path):
    docx = pytest.importorskip("docx")
    fit = sf.coxph(f"{DEATH} ~ rcs(age, 4) + sex", COLON).fit()
    items = {
        "Table 1": sf.table1("band ~ age + sex + rx", COLON, labels={"age": "Age, years"}),
        "Table 2": sf.table2(BANDS, COLON, adjust=ADJUST),
        "Figure 1": fit.dose_response("age").plot(),
    }
    sf.save_report(tmp_path / "paper.docx", items)
    document = docx.Document(tmp_path / "paper.docx")
    assert (len(document.tables), len(document.inline_shapes)) == (2, 1)


@pytest.mark.parametrize("names", [["low", "medium", "high"], ["<2", "2-5", ">5"]])
def test_a_trend_over_the_alphabet_gets_a_warning(names):
    data, formula = sf.datasets.load("melanoma"), "Surv(days, dc != 2) ~ size"
    band = np.digitize(data["thick"], [200, 500])
    text = data.assign(size=np.array(names)[band])
    with pytest.warns(sf.SurvformWarning, match="alphabetical order"):
        sf.table2(formula, text)
    scored = sf.table2(formula, text, scores=dict(zip(names, [1, 2, 3], strict=True)))
    numbered = sf.table2(formula, data.assign(size=np.array(["T1", "T2", "T3"])[band]))
    assert_close(scored.trend["statistic"], numbered.trend["statistic"])


def test_a_ratio_under_propensity_weights_is_not_called_crude():
    data = sf.datasets.load("melanoma")
    table = sf.table2("Surv(days, dc != 2) ~ ulc", data, weights=sf.ipw("ulc ~ age", data))
    assert set(table.frame["model"]) == {"Weighted"}
    assert table.notes[0] == "Adjusted by the weights alone."
