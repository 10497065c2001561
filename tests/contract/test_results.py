"""What every model and every result must do."""

import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from tests.contract.analyses import ALL, COHORT, ESTIMATES, MODELS, VARIANTS, quietly
from tests.reference import assert_close

FITTED = MODELS | VARIANTS
TESTS = ["statistic", "df", "pvalue"]
NEW = COHORT[:4].set_axis(list("wxyz"))


@pytest.fixture(scope="module")
def fits():
    return {name: analysis.call().fit() for name, analysis in FITTED.items()}


@pytest.fixture(params=FITTED)
def fit(request, fits):
    return fits[request.param]


def test_the_contract_covers_every_function_that_takes_a_formula():
    functions = [f for f in map(vars(sf).get, sf.__all__) if inspect.isroutine(f)]
    with_formula = {f for f in functions if "formula" in inspect.signature(f).parameters}
    assert with_formula - {analysis.function for analysis in ALL.values()} == {
        sf.impute,  # it drops no rows; tests/imputation has its rules
        sf.ipcw,  # these two give a value for every row; tests/weighting has their rules
        sf.ipw,
        sf.lexis,
        sf.scan,  # each row is a fit of coxph, which tests/cox/test_scan.py holds
        sf.table1,  # it has no response; tests/report has its rules
        sf.table2,  # it hands its formula to a model
        sf.timeline,
        sf.tmerge,
        sf.validate,  # its one term is a probability; tests/metrics has its rules
    }
    for analysis in ALL.values():
        parameters = inspect.signature(analysis.function).parameters
        assert list(parameters)[:2] == ["formula", "data"]
        assert [parameters[name].default for name in ("weights", "subset", "missing")] == [
            None,
            None,
            "drop",
        ]


@pytest.mark.parametrize("name", sf.__all__)
def test_public_names_have_an_example(name):
    assert ">>>" in inspect.getdoc(getattr(sf, name))


def test_the_summary_shows_the_same_numbers_in_every_format(fit):
    summary, coefficient = fit.summary(), f"{fit.params['g[T.b]']:.4f}"
    for text in (
        summary.as_text(),
        summary.as_html(),
        summary.as_latex(),
        repr(fit),
        fit._repr_html_(),
    ):
        assert coefficient in text
    assert coefficient in summary_col([fit]).as_text()
    assert fit.converged and fit.n_dropped == 0 and fit.n_events > 0
    assert isinstance(fit.model, GenericLikelihoodModel)


def test_the_tables_agree_with_each_other(fit):
    table, ratios = fit.summary_frame(alpha=0.1), fit.ratios(alpha=0.1)
    assert list(table) == ["coef", "se", "z", "pvalue", "lower", "upper"]
    assert list(ratios) == ["ratio", "lower", "upper", "pvalue"]
    assert_close(table["se"] ** 2, np.diag(fit.cov_params()))
    assert_close(table["upper"], table["coef"] + stats.norm.ppf(0.95) * table["se"])
    assert_close(ratios.iloc[:, :3], np.exp(table.loc[ratios.index, ["coef", "lower", "upper"]]))
    assert_close(fit.contrast({"g": "b"}, {"g": "a"}, alpha=0.1).iloc[0], ratios.loc["g[T.b]"])


def test_the_tests_agree_with_each_other(fit):
    assert list(fit.global_tests()) == list(fit.test_terms()) == TESTS
    wald = fit.wald_test("g[T.b] = 0, g[T.c] = 0")
    assert_close(fit.test_terms().loc["g"], [wald.statistic, 2, stats.chi2.sf(wald.statistic, 2)])
    for method in ("lr", "score"):
        try:
            table = fit.test_terms(method)
        except sf.SurvformError:
            assert fit.cov_type != "nonrobust"
        else:
            assert table.loc["g", "statistic"] == pytest.approx(wald.statistic, rel=0.25)


def test_the_derivatives_are_those_of_the_likelihood(fit):
    model, near = fit.model, (fit.params + 0.3 * fit.bse).to_numpy()
    penalty = model.smoothing.value(fit.params.to_numpy()) if model.smoothing else 0
    assert_close(model.loglike(fit.params), fit.llf - penalty)
    assert_close(model.score(near), approx_fprime(near, model.loglike, centered=True), atol=1e-4)


def test_predictions_keep_labels_and_gaps(fit):
    linear = fit.predict(NEW.assign(g=["a", "b", None, "c"], x=0.5, k=1, age=50, family=0))
    assert linear.index.equals(NEW.index)
    assert np.isnan(linear["y"])
    assert_close(linear["x"] - linear["w"], fit.params["g[T.b]"])
    limits = fit.get_prediction(NEW).summary_frame()
    assert list(limits) == ["predicted", "se", "lower", "upper"]
    assert_close(limits["predicted"], fit.predict(NEW[::-1])[::-1])
    with pytest.raises(sf.SurvformError, match="'d'"):
        fit.predict(NEW.assign(g="d"))


@pytest.mark.parametrize("name", sorted(FITTED.keys() - {"clogit", "gsk", "smr model"}))
def test_curves_and_predictions_are_one_survival(fits, name):
    curves = fits[name].survfit(NEW)
    assert isinstance(curves, sf.Curves)
    predicted = fits[name].predict(NEW, which="survival", times=[2, 4])
    assert_close(curves.summary_frame([2, 4])["survival"], predicted.to_numpy().ravel())
    assert_close(fits[name].predict(NEW, which="survival", times=4), predicted[4])
    assert_close(np.exp(-fits[name].predict(NEW, which="cumhaz", times=[2, 4])), predicted)


def answers(fit):
    """Every member that needs no argument either answers or refuses in our own words."""
    found = {}
    for name in sorted(set(dir(fit)) - {"remove_data", "bootstrap", "plot", "assess"}):
        try:
            member = None if name.startswith("_") else getattr(fit, name)
            if inspect.ismethod(member):
                inspect.signature(member).bind()
                member = member()
        except sf.SurvformError:
            continue
        except TypeError as error:
            assert "missing a required argument" in str(error), name
            continue
        found[name] = member
    return found


@pytest.mark.parametrize("name", FITTED)
def test_after_remove_data_each_member_gives_the_same_or_refuses(fits, name):
    with quietly():
        before = answers(fits[name])
        bare = pickle.loads(pickle.dumps(fits[name]))
        bare.remove_data()
        after = answers(pickle.loads(pickle.dumps(bare)))
    assert {"summary", "ratios", "test_terms", "global_tests", "bse", "llf"} <= after.keys()
    for member, value in after.items():
        if isinstance(value, pd.DataFrame | pd.Series):
            assert value.equals(before[member]), member
    assert str(after["summary"]) == str(before["summary"])
    assert bare.predict(NEW).equals(fits[name].predict(NEW))


@pytest.mark.parametrize("name", FITTED)
def test_remove_data_leaves_no_patient_rows(name, tmp_path):
    data = COHORT.set_axis([f"patient {row}" for row in COHORT.index])
    FITTED[name].call(data).fit().save(tmp_path / "fit", remove_data=True)
    saved = (tmp_path / "fit").read_bytes()
    assert b"patient" not in saved
    assert not any(value.tobytes() in saved for value in COHORT["x"].to_numpy()[::10])


def test_every_result_opens_in_a_new_process(fits, tmp_path):
    estimates = [analysis.call() for analysis in ESTIMATES.values()]
    (tmp_path / "in").write_bytes(pickle.dumps((list(fits.values()), estimates, NEW)))
    code = (
        "import pathlib, pickle, sys; folder = pathlib.Path(sys.argv[1]);"
        "fits, estimates, new = pickle.loads((folder / 'in').read_bytes());"
        "found = [repr(r) for r in fits + estimates], [f.predict(new).tolist() for f in fits];"
        "(folder / 'out').write_bytes(pickle.dumps(found))"
    )
    subprocess.run(
        [sys.executable, "-c", code, tmp_path], cwd=Path(sf.__file__).parents[1], check=True
    )
    texts, predictions = pickle.loads((tmp_path / "out").read_bytes())
    assert texts == [repr(result) for result in (*fits.values(), *estimates)]
    assert predictions == [fit.predict(NEW).tolist() for fit in fits.values()]


@pytest.mark.parametrize("name", [*MODELS, *ESTIMATES])
def test_levels_are_escaped_in_html_latex_and_plots(name):
    nasty = "<b>5%_$\\x$</b>"
    data = COHORT.assign(
        g=COHORT.g.replace({"a": "!", "b": nasty}), k=COHORT.k.map({0: "!", 1: nasty})
    )
    result = ALL[name].call(data)
    if name in MODELS:
        result = result.fit()
        assert "5\\%\\_\\$" in result.summary().as_latex()
    assert nasty in repr(result)
    assert "<b>5" not in result._repr_html_() and "&lt;b&gt;5" in result._repr_html_()
    if hasattr(result, "plot"):
        ax = result.plot()
        assert isinstance(ax, Axes)
        ax.figure.draw_without_rendering()


@pytest.mark.parametrize("name", ALL)
def test_the_input_is_left_unchanged(name):
    data = COHORT.assign(g=COHORT.g.mask(COHORT.index == 3))[::-1]
    before = data.copy(deep=True)
    with quietly():
        assert len(ALL[name].numbers(data))
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_can_be_selected_from_and_resampled(fits, name):
    fit = fits[name]
    chosen = sf.stepwise(fit, criterion="wald", enter=1)
    assert_close(chosen.fit.params, fit.params)
    if name != "cch":
        assert fit.bootstrap(2, seed=1).results.notna().all(axis=None)


@pytest.mark.parametrize("name", ["coxph", "survreg", "poisson", "discrete_hazard", "clogit"])
def test_residuals_follow_one_rule_for_weights(name):
    fit = MODELS[name].call(weights="w").fit()
    for kind in ("martingale", "score", "dfbeta", "dfbetas"):
        plain, weighted = (fit.residuals(kind, weighted=flag) for flag in (False, True))
        assert_close(weighted, plain.mul(COHORT["w"], axis=0))
        assert_close(fit.residuals(kind), weighted if "dfbeta" in kind else plain)
    dfbeta = fit.residuals("score", weighted=True) @ fit.cov_params()
    assert_close(fit.residuals("dfbeta"), dfbeta)
    assert_close(fit.residuals("dfbetas"), dfbeta / fit.bse)
    assert fit.residuals().name == "martingale"


def test_a_saved_fit_holds_no_internals_of_pandas_or_sparse_arrays(fit):
    saved = pickle.dumps(fit)
    assert b"scipy.sparse" not in saved
    assert b"pandas.core.internals" not in saved


def test_a_refusal_names_the_method_that_was_called(fits):
    with pytest.raises(sf.SurvformError, match=r"^goodness_of_fit\(\) needs a Grouped"):
        fits["survreg"].goodness_of_fit()


def test_alpha_may_be_none_only_where_that_is_the_default(fits):
    rates = ESTIMATES["pyears"].call(alpha=0.1)
    assert rates.rate_ratios(alpha=None).equals(rates.rate_ratios(alpha=0.1))
    with pytest.raises(sf.SurvformError, match="alpha=None"):
        fits["coxph"].ratios(alpha=None)


@pytest.mark.parametrize("name", sorted(set(ESTIMATES) - {"survdiff"}))
def test_an_estimate_keeps_its_alpha(name):
    assert ESTIMATES[name].call(alpha=0.1).alpha == 0.1
