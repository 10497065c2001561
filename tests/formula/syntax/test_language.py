"""What a formula may say, and the designs that come of it."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import survform as sf
from survform.formula.evaluation.design import Accepts
from survform.formula.prepare import prepare
from tests.reference import assert_close, read_data

SURV = "Surv(time, status) ~ "
VETERAN = read_data("veteran")


def cox(terms, data=VETERAN):
    return sf.coxph(SURV + terms, data).fit()


@pytest.mark.parametrize(
    "terms",
    ["celltype * C(trt) * age", "0 + celltype + age", "celltype:C(trt)", "age:celltype", "celltype / karno",
     "C(celltype, Sum) * bs(age, df=4)", "C(celltype, Treatment('large')) + standardize(age)",
     "C(trt, levels=[2, 1]) + cr(age, df=3, constraints='center') + Q('karno')", "C(celltype, Poly) + I(age > 60)",
     "te(cr(age, df=3), cr(karno, df=3)) - 1", "C(celltype, [[1], [2], [3], [5]])"],
)  # fmt: skip
def test_the_design_is_patsys(terms):
    sample = prepare(SURV + terms, VETERAN, Accepts("test", intercept="formula"))
    expected = patsy.dmatrix(terms, VETERAN, return_type="dataframe")
    assert sorted(sample.design.coding.names) == sorted(expected.columns)
    assert_close(sample.exog, expected[sample.design.coding.names])


def test_terms_are_in_rs_order():
    names = ["age", "C(trt)[T.2]", "karno", "age:C(trt)[T.2]"]
    assert list(cox("age:C(trt) + age + C(trt) + karno").params.index) == names


@pytest.mark.parametrize(
    ("name", "spelling"),
    [("ph.ecog", None), ("follow up", "`follow up`"), ("1st", 'Q("1st")'), ("âge", None), ("µg", None), ("C", None),
     ("t", None), ("log", None), ("strata", None), ("class", None), ("age.index", None), ("a~b^c", "`a~b^c`"),
     ("__import__('os').abort()", "`__import__('os').abort()`"), ("np", None), ("Sum", None), ("NA", None)],
)  # fmt: skip
def test_awkward_names_work_everywhere(name, spelling):
    template = "Surv(time + {0}, status) ~ {0} + log({0}) + C(trt) + strata({0} > 50) + offset({0} / 99) + np.exp(age / 99)"
    renamed = VETERAN.rename(columns={"karno": name})
    fit = sf.coxph(template.format(spelling or name), renamed).fit()
    expected = sf.coxph(template.format("karno"), VETERAN).fit()
    assert_close(fit.predict(renamed), expected.predict(VETERAN))
    assert name in fit.params.index[0]


def test_the_dot_is_every_column_not_otherwise_used():
    data = VETERAN[["time", "status", "trt", "age", "karno", "prior"]].rename(
        columns={"age": "my age"}
    )
    fit = sf.coxph(SURV + ". - prior + strata(trt)", data.assign(w=2), weights="w").fit()
    assert list(fit.params.index) == ["my age", "karno"]
    wide = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(5, 1200)))
        .add_prefix("x")
        .assign(time=1, status=1)
    )
    assert prepare(SURV + ".", wide, Accepts("test", intercept="implied")).exog.shape == (5, 1200)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age + (1 | trt)", r"frailty\(trt\)"),
        ("age + karnp", r"Did you mean 'karno'\?\n.*karnp\n {31}\^{5}$"),
        ("age + ph.ecgo", "no column 'ph.ecgo'"),
        ("age.group", "no column 'age.group'"),
        ("age + stata(trt)", "Did you mean 'strata'"),
        ("C(trt, rf=1)", "Did you mean 'ref'"),
        ("ns(age, dff=3)", "Did you mean 'df'"),
        ("C(trt, ref=0)", "0 is not among the levels 1 and 2"),
        ("C(trt, Treatment(0))", "0 is not among the levels"),
        ("C(trt, levels=[1])", "holds 2"),
        ("c(trt)", "capital"),
        ("I(C(trt) * 2)", "no arithmetic"),
        ("cut(tt(age + t), [40, 60, 2000])", "undefined at time|missing"),
        ("I(strata(trt))", "term of its own"),
        ("age:offset(trt)", "interaction"),
        ("cluster(age) + cluster(trt)", "one cluster"),
        ("age * t", "only inside tt"),
        ("age + np", "no column 'np'"),
        ("age + id", "no column 'id'"),
        ("age +", "cannot be read"),
        ("log(age", "never closed"),
        ("age ~ trt", "one ~"),
        ("", "Nothing follows"),
        ("(" + "+".join(f"I(age + {k})" for k in range(40)) + ")^9", "2,000 terms"),
        ("age" + " " * 60_000 + "+ trt", "50,000 characters"),
    ],
    ids=lambda value: value[:25],
)
def test_mistakes_are_pointed_at(terms, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(SURV + terms, VETERAN)


def test_misspelt_options():
    for options, message in [
        ({"tiez": 1}, "'ties'"),
        ({"ties": "effron"}, "'efron'"),
        ({"ties": "exact"}, "ambiguous"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            sf.coxph(SURV + "age", VETERAN, **options)


PIECES = [
    *"+-*/:^~|&!(),.=<>[]{}`'\"%#\\\n 019", "age", "trt", "celltype", "time", "x y", "é", "**", "%in%", "TRUE", "1:3", "1e999",
    "C(", "I(", "log(", "strata(", "cluster(", "offset(", "after(", "tcut(", "tt(", "since(", "cut(", "ns(", "bs(", "poly(", "Q(",
    "Surv(", "ifelse(", "c(", "ref=", "df=", "lambda", "not ", "[0, 99]", "age)", "trt)", " + ", "t", "I()", "NA",
]  # fmt: skip
scraps = st.lists(st.sampled_from(PIECES), max_size=7).map("".join)


@settings(max_examples=600)
@given(
    st.one_of(
        st.text(max_size=30),
        scraps.map(SURV.__add__),
        scraps.map("{} ~ age".format),
        scraps.map(f"{SURV}I({{}})".format),
        scraps.map("Surv(time, {}) ~ 1".format),
    )
)
def test_any_text_gives_a_design_or_our_error(text):
    accepts = Accepts(
        "test",
        specials=("strata", "cluster", "offset", "after", "tcut", "tt", "since"),
        intercept="implied",
    )
    with warnings.catch_warnings(), contextlib.suppress(sf.SurvformError):
        warnings.simplefilter("ignore", sf.SurvformWarning)
        assert np.isfinite(prepare(text, VETERAN, accepts).exog).all()


def test_the_callers_variables_are_copied_and_columns_required():
    knots, C, age = [50, 65], "a string", 0  # noqa: F841
    score = VETERAN.karno.to_numpy()
    fit = sf.coxph(SURV + "ns(age, knots=knots) + C(trt) + score", VETERAN).fit()
    new = VETERAN.assign(score=score)
    knots[0] = 40
    assert_close(fit.predict(new), cox("ns(age, knots=[50, 65]) + C(trt) + karno").predict())
    for lacking in ("age", "score"):
        with pytest.raises(sf.SurvformError, match=f"no column '{lacking}'"):
            fit.predict(new.drop(columns=lacking))


def test_new_data_reuse_the_design():
    fit = cox(
        "celltype + C(trt) + poly(age, 2) + I(karno - karno.mean()) + cut(diagtime, quantile(diagtime, [0, 0.5, 1]), include.lowest=TRUE)"
    )
    assert_close(fit.predict(VETERAN[5:6]), fit.predict()[5])
    new = VETERAN[:3].assign(age=[69, None, 38], trt=["1", "1", "1"])
    assert_close(fit.predict(new), fit.predict()[:3].mask(new.age.isna()))
    with pytest.raises(sf.SurvformError, match="level 'Large'.*Did you mean 'large'"):
        fit.predict(VETERAN.assign(celltype="Large"))
    with pytest.raises(sf.SurvformError, match="all the rows together"):
        cox("age.rank()").predict(VETERAN[:5])
    assert_close(cox("age.map(lambda a: a / 2)").predict(VETERAN[:5]), cox("age").predict()[:5])


def test_unused_levels_and_no_intercept():
    levels = ["none", "adeno", "large", "other", "smallcell", "squamous"]
    data = VETERAN.assign(celltype=pd.Categorical(VETERAN.celltype, levels))
    expected = cox("celltype").params
    assert cox("celltype", data).params.equals(expected)
    assert cox("0 + celltype").params.equals(expected)
    with pytest.warns(sf.SurvformWarning, match="reference"):
        assert_close(cox("C(celltype, ref='other')", data).params, expected)
    with pytest.warns(sf.SurvformWarning, match="reference"):
        model = sf.coxph(
            SURV + "C(k, ref=0)", VETERAN.assign(k=VETERAN.karno // 30), subset="k > 0"
        )
    assert len(model.exog_names) == 2
    with pytest.warns(sf.SurvformWarning, match="one level"):
        assert list(cox("celltype + age", data[:9]).params.index) == ["age"]


@pytest.mark.parametrize(
    ("terms", "lost"),
    [("age + I(2 * age)", r"I\(2 \* age\)"), ("age + I(trt / 3) + strata(trt)", "trt / 3"), ("age + I(0 * age + 0.1)", "0.1"),
     ("age + tcut(0, [0, 90, 999])", "tcut")],
)  # fmt: skip
def test_aliased_columns_are_left_out_by_name(terms, lost):
    with pytest.warns(sf.SurvformWarning, match=f"Left out.*{lost}"):
        fit = cox(terms)
    assert list(fit.params.index) == ["age"]
    assert fit.global_tests()["df"].tolist() == [1, 1, 1]
    assert "Left out" in str(fit.summary())


def test_an_empty_cell_costs_a_degree_of_freedom():
    with pytest.warns(sf.SurvformWarning, match=r"celltype\[T.large\]:C\(trt\)"):
        fit = cox("celltype * C(trt)", VETERAN.query("celltype != 'large' or trt == 1"))
    assert fit.test_terms()["df"].tolist() == [3, 1, 2]


@pytest.mark.filterwarnings("ignore:The term .* is made of the response")
@pytest.mark.parametrize("term", ["I(status == 0)", "I(time < 20)", "I(-time)"])
def test_separation_is_named_and_marked(term):
    data = VETERAN.drop_duplicates("time")
    with pytest.warns(sf.SurvformWarning, match="coefficient of I.* is infinite"):
        fit = cox(f"{term} + karno" if "status" in term else term, data)
    assert fit.record.infinite.tolist()[:2] in ([True], [True, False])
    assert "(!)" in str(fit.summary())
    assert np.isinf(fit.conf_int(method="profile").iloc[0]).sum() == 1
    fit.plot().figure.canvas.draw()


@pytest.mark.parametrize("change", ["karno + 20000", "karno + 1e9", "karno * 1e8", "karno / 1e8"])
def test_location_and_scale_change_no_test(change):
    fit = sf.coxph(f"Surv(time * 86400, status) ~ I({change}) + age + strata(trt)", VETERAN).fit()
    expected = cox("karno + age + strata(trt)")
    assert_close(fit.global_tests(), expected.global_tests())
    assert_close(fit.test_terms("lr"), expected.test_terms("lr"))


def test_a_very_skewed_covariate_converges():
    fit = cox("exp(diagtime / 4)")
    assert fit.converged
    assert abs(fit.model.score(fit.params) * fit.bse).item() < 1e-6


def test_the_null_model_fits_and_predicts():
    fit = cox("1")
    assert fit.llf == fit.llnull
    assert fit.predict(VETERAN[:2], "risk").tolist() == [1, 1]
    assert fit.summary_frame().empty
    assert "Rows" in str(fit.summary())


def test_huge_designs_are_refused_before_they_are_made():
    data = pd.DataFrame({"time": 1.0, "status": 1, "id": np.arange(3000)})
    with pytest.raises(sf.SurvformError, match=r"3,000 levels.*strata"):
        cox("C(id)", data)
    with pytest.raises(sf.SurvformError, match="cells"):
        cox("C(id % 1999):C(id % 1997)", data)


def test_an_outlier_whose_risk_score_overflows_does_not_stop_the_fit():
    first = {"time": 0.5, "status": 1, "karno": -1e5}
    fit = sf.coxph(SURV + "karno", pd.concat([VETERAN, pd.DataFrame([first])]), robust=True).fit()
    assert_close(
        fit.summary_frame(), sf.coxph(SURV + "karno", VETERAN, robust=True).fit().summary_frame()
    )


@pytest.mark.parametrize("terms", ["z + karno", "z", "C(g) + karno"])
@pytest.mark.parametrize(("n", "first"), [(200, 1), (1000, 10), (20_000, 1)])
def test_separation_by_the_very_first_deaths_is_found(terms, n, first):
    order = np.arange(n)
    data = pd.DataFrame(
        {"time": order + 1, "status": 1, "z": order < first, "karno": np.sin(order)}
    )
    with pytest.warns(sf.SurvformWarning, match="is infinite"):
        fit = cox(terms, data.assign(g=np.where(data.z, 0, 1 + order % 2)))
    assert fit.record.infinite.tolist() == ["karno" not in name for name in fit.params.index]


def test_bs_says_where_it_is_defined():
    with pytest.raises(sf.SurvformError, match="defined from 34 to 81.*ns"):
        cox("bs(age, df=4)").predict({"age": 90})


def test_the_bands_of_cut_can_be_scored_for_a_trend():
    score = 1 + (VETERAN.age > 50) + 1.0 * (VETERAN.age > 65)
    fit = cox("as.numeric(cut(age, c(0, 50, 65, 99)))")
    assert_close(fit.predict(), score * cox("z", VETERAN.assign(z=score)).params["z"])
