import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pandas.testing import assert_frame_equal

import survform as sf
from tests.contract.analyses import COHORT, MODELS, VARIANTS, quietly
from tests.reference import assert_close
from tests.report.data import COLON, DEATH, R, cells, in_two_rows

RATIO = ["ratio", "lower", "upper", "pvalue"]
FIT = sf.coxph(f"{DEATH} ~ sex + age", COLON).fit()


def test_the_ratios_and_joint_tests_are_those_of_r():
    table = FIT.subgroups("sex", by=["differ", "age > 65"], labels={"differ": "Grade"})
    frame = table.frame
    assert " ".join(frame) == "variable level n events ratio lower upper pvalue interaction_pvalue"
    assert_close(frame[RATIO[:3]][:3], list(R["subgroups"].values()))
    assert_close(frame["interaction_pvalue"], np.repeat(R["interaction"], [3, 2]))
    assert frame["n"].tolist() == [93, 663, 150, 595, 334]
    assert cells(table)["Grade"] == ["", "", "", "0.55"]
    assert cells(table)["Overall"][:2] == ["929", "452"]
    assert "no value of Grade (23)" in repr(table).replace("\n", " ")


def test_the_plot_has_p_for_interaction_beside_the_heading_and_not_a_level():
    ax = FIT.subgroups("sex", by=["age > 65", "differ"], labels={"differ": "Grade"}).plot()
    heights = {label.get_text(): label.get_position()[1] for label in ax.get_yticklabels()}
    assert [text.xy[1] for text in ax.texts if text.get_text() == "0.55"] == [heights["Grade"]]


@pytest.mark.parametrize("name", [*MODELS, *VARIANTS])
def test_every_regression_is_refitted_with_its_own_options(name):
    analysis, by = (MODELS | VARIANTS)[name], "I(family < 60)"
    main = "" if name == "clogit" else " + early"  # it is constant within the sets
    with quietly():  # the GSK model's groups are small
        frame = analysis.call(terms="k + g").fit().subgroups("k", by).frame
        part = analysis.call(terms="k + g", subset=by).fit()
        product = analysis.call(
            COHORT.eval("early = 1 * (family < 60)"), f"g + k + k:early{main}"
        ).fit()
    assert_close(frame[RATIO][1:], part.ratios().loc["k"], rtol=1e-5)
    assert_close(frame["interaction_pvalue"][0], product.pvalues["k:early"], rtol=1e-4)


def test_a_subgroup_with_no_events_costs_only_its_own_row():
    data = COLON.assign(status=COLON["status"] * (COLON["differ"] != 1))
    fit = sf.coxph(f"{DEATH} ~ sex + age", data).fit()
    with pytest.warns(
        sf.SurvformWarning, match='subgroup "differ: 1": there are no events'
    ) as said:
        table = fit.subgroups("sex", by=["differ", "obstruct"])
    assert len(said) == 1
    assert cells(table)["2"][2] == "0.94 (0.75-1.17)"
    assert table.layout.rows[2].cells == ["1", "93", "0", "No events", ""]
    rest = (
        sf.coxph(f"{DEATH} ~ sex + age", data, subset="differ > 1").fit().subgroups("sex", "differ")
    )
    assert_close(table.frame.iloc[1:3, 2:], rest.frame.iloc[:, 2:])
    assert "No events" in [text.get_text() for text in table.plot().texts]


def test_a_subgroup_with_events_in_one_arm_or_one_arm_only_has_no_ratio():
    data = COLON.assign(status=COLON["status"] * ~((COLON["differ"] == 1) & (COLON["sex"] == 1)))
    data = data[(data["differ"] != 3) | (data["sex"] == 0)]
    with pytest.warns(sf.SurvformWarning, match="not finite|does not vary"):
        frame = sf.coxph(f"{DEATH} ~ sex", data).fit().subgroups("sex", "differ").frame
    assert frame["ratio"].notna().tolist() == [False, True, False]
    assert frame["interaction_pvalue"].isna().all()


def test_three_arms_share_one_joint_test():
    table = sf.coxph(f"{DEATH} ~ C(rx, ref='Obs')", COLON).fit().subgroups("rx", "sex")
    assert table.frame["contrast"].tolist() == ["Lev", "Lev+5FU"] * 2
    product = sf.coxph(f"{DEATH} ~ rx * sex", COLON).fit().test_terms()
    assert_close(table.frame["interaction_pvalue"][0], product.loc["rx:sex", "pvalue"])


def test_weights_subjects_and_subset_carry_over():
    options = {"weights": "w", "subset": "extent > 1"}
    whole = sf.coxph(f"{DEATH} ~ sex", COLON, **options).fit().subgroups("sex", "obstruct").frame
    part = sf.coxph(
        f"{DEATH} ~ sex", COLON.query("extent > 1 and obstruct == 1"), weights="w"
    ).fit()
    assert_close(whole[RATIO][1:], part.ratios())
    split = sf.coxph("Surv(start, years, status) ~ sex", in_two_rows(), id="id", **options).fit()
    assert_frame_equal(split.subgroups("sex", "obstruct").frame, whole)
    remote = sf.coxph(f"{DEATH} ~ sex", dd.from_pandas(COLON.drop(columns="band"), 2), **options)
    assert_frame_equal(remote.fit().subgroups("sex", "obstruct").frame, whole)


def test_a_saved_fit_holds_no_other_columns_and_is_checked_against_the_data():
    file = pickle.dumps(FIT)
    assert b"obstruct" not in file
    loaded = pickle.loads(file)
    for by, data in [("age > 65", None), ("obstruct", COLON)]:
        assert_frame_equal(
            loaded.subgroups("sex", by, data=data).frame, FIT.subgroups("sex", by).frame
        )
    with pytest.raises(sf.SurvformError, match="no longer give this fit"):
        loaded.subgroups("sex", "obstruct", data=COLON[:500])


def test_the_formulas_variables_are_those_of_the_fit():
    def fitted(limit):
        return sf.coxph(f"{DEATH} ~ sex + I(age > limit)", COLON).fit()

    written = sf.coxph(f"{DEATH} ~ sex + I(age > 50)", COLON).fit()
    assert_frame_equal(*(f.subgroups("sex", "obstruct").frame for f in (fitted(50), written)))


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_the_forest_has_aligned_columns_that_fit_a_grid(layout):
    table = FIT.subgroups("sex", by=["rx", "age > 65"])
    figure, axes = pyplot.subplots(2, 2, figsize=(10, 7), layout=layout)
    for ax in axes.flat:
        table.plot(ax)
    figure.canvas.draw()
    boxes = [ax.get_tightbbox() for ax in axes.flat]
    assert all(figure.bbox.padded(1).contains(*p) for box in boxes for p in box.get_points())
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4
    texts = {text.get_text(): text.get_window_extent() for text in ax.texts if text.get_text()}
    assert texts["N"].x1 == pytest.approx(texts["929"].x1, abs=1)
    assert texts["Events"].x1 == pytest.approx(texts["452"].x1, abs=1)
    everything = [*texts.values(), *(label.get_window_extent() for label in ax.get_yticklabels())]
    assert all(box.padded(-1).count_overlaps(everything) == 1 for box in everything)


@pytest.mark.parametrize(
    ("exposure", "by", "message"),
    [
        ("sx", "rx", "Did you mean 'sex'"),
        ("sex", "age", "too many for subgroups"),
        ("sex", "sex", "other than the exposure"),
        ("sex", "obstrct", "Did you mean 'obstruct'"),
        ("sex", [], "by= must list"),
    ],
)
def test_what_cannot_be_meant_is_refused(exposure, by, message):
    with pytest.raises(sf.SurvformError, match=message):
        FIT.subgroups(exposure, by)


def test_a_subgroup_of_a_survey_is_a_domain_and_the_trend_has_its_design():
    data, survey = COLON.assign(psu=COLON["id"] % 20), sf.Survey("extent", psu="psu")
    table = sf.coxph(f"{DEATH} ~ sex", data, survey=survey).fit().subgroups("sex", "perfor")
    domain = sf.coxph(f"{DEATH} ~ sex", data, survey=survey, subset="perfor == 1").fit()
    assert_close(table.frame[RATIO][1:], domain.ratios())
    assert "The variance is design-based." in table.notes
    trend = sf.table2(f"{DEATH} ~ C(extent)", data, survey=survey).trend
    assert_close(trend[RATIO], sf.coxph(f"{DEATH} ~ extent", data, survey=survey).fit().ratios())


@pytest.mark.parametrize(
    "options",
    [{"id": "who"}, {"subset": "age > 40"}, {"id": "who", "weights": "w"}],
)
def test_a_saved_fit_keeps_its_subjects_weights_and_subset(options):
    data = sf.datasets.load("melanoma").eval("who = id").eval("w = 0.5 + id % 3")
    early = data.assign(start=0, stop=data["days"] / 2, dc=2)
    late = data.assign(start=data["days"] / 2, stop=data["days"])
    rows = pd.concat([early, late]).assign(age=lambda d: d["age"].mask(d["id"] % 9 == 0))
    fit = sf.coxph("Surv(start, stop, dc != 2) ~ sex + age", rows, **options).fit()
    loaded = pickle.loads(pickle.dumps(fit))
    for by, given in [("age > 55", None), ("ulc", rows)]:
        assert_frame_equal(
            loaded.subgroups("sex", by, data=given).frame, fit.subgroups("sex", by).frame
        )
