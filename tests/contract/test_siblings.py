"""Every kind of result has summary_frame(), and plot() where a picture helps."""

import inspect
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from statsmodels.base.model import Model

import survform as sf
from tests.contract.analyses import quietly
from tests.inference.saved.objects import DATA, DEATH, ESTIMATES, MODELS, NEW, PRODUCTS
from tests.reference import assert_close

# A design, a family to subclass, and statsmodels' printed summary.
NOT_RESULTS = (Model, Exception, sf.Survey, sf.Distribution, sf.Summary)
KINDS = [
    kind
    for kind in map(vars(sf).get, sf.__all__)
    if inspect.isclass(kind) and not issubclass(kind, NOT_RESULTS)
]
FITS = ["cox", "frailty", "finegray", "weibull", "poisson", "discrete", "clogit", "cch", "gsk"]
TESTS = (sf.ChiSquareTest, sf.GoodnessOfFit, sf.SurvDiff, sf.FTest)
# One number, a list of steps, or a table of too many dimensions.
NO_PICTURE = (
    sf.ChiSquareTest,
    sf.GoodnessOfFit,
    sf.FTest,
    sf.Concordance,
    sf.Selection,
    sf.RateTable,
)
SYNONYMS = {"p", "p_value", "pval", "std_err", "std", "low", "high", "ci_lower", "ci_upper", "chi2"}


@pytest.fixture(scope="module")
def results():
    """One result of each class."""
    with quietly():
        fit = cache(lambda name: MODELS[name]().fit())
        made = [*map(fit, FITS), *(make() for make in ESTIMATES.values())]
        made += [derive(fit((only or "cox").split()[0])) for only, derive in PRODUCTS.values()]
    return {type(result): result for result in reversed(made)}


@pytest.fixture(params=KINDS, ids=lambda kind: kind.__name__)
def result(request, results):
    found = [result for result in results.values() if isinstance(result, request.param)]
    assert found, "Add one to tests/inference/saved/objects.py."
    return results.get(request.param, found[-1])


def test_summary_frame_is_a_tidy_table_of_its_own(result):
    table = result.summary_frame()
    assert isinstance(table, pd.DataFrame) and len(table)
    assert table.columns.nlevels == 1 and table.columns.is_unique
    assert not SYNONYMS & set(table) and ("lower" in table) == ("upper" in table)
    if "lower" in table:
        assert not (table["lower"] > table["upper"]).any()
    if "pvalue" in table:
        assert table["pvalue"].dropna().between(0, 1).all()
    if "statistic" in table:
        assert "pvalue" in table
    before = table.copy(deep=True)
    table.iloc[0] = table.iloc[-1]
    table["added"] = 1
    pd.testing.assert_frame_equal(result.summary_frame(), before)


def test_plot_takes_axes_and_labels(result):
    assert hasattr(result, "plot") != isinstance(result, NO_PICTURE)
    if hasattr(result, "plot"):
        ax = plt.subplots()[1]
        one = {sf.Bootstrap: {"term": "age"}, sf.AdditiveHazardsResults: {"term": "Intercept"}}
        drawn = result.plot(ax=ax, labels={"ulcer": "Ulceration"}, **one.get(type(result), {}))
        assert isinstance(drawn, Axes) and drawn.figure is ax.figure and drawn.has_data()


def test_single_tests_stack_into_one_table(results):
    tests = [result for result in results.values() if isinstance(result, TESTS)]
    table = pd.concat([test.summary_frame() for test in tests], join="inner")
    assert list(table) == ["statistic", "df", "pvalue"] and table.index.name == "test"
    assert table["statistic"].tolist() == [test.statistic for test in tests]
    assert table["pvalue"].tolist() == [test.pvalue for test in tests]


def test_a_rate_table_is_rebuilt_from_its_summary_frame():
    rates = sf.datasets.load("nickel_rates").rename(columns={"lung": "rate"})[1:]
    table = sf.RateTable(rates[["age", "year", "rate"]], per=1e6).summary_frame()
    assert_close(table, rates.sort_values(["age", "year"])[["age", "year", "rate"]])


def test_calibration_is_at_the_event_times_by_default(results):
    calibration = results[sf.Calibration]
    expected = calibration.summary_frame(np.unique(DATA.years[DATA.dead]))
    pd.testing.assert_frame_equal(calibration.summary_frame(), expected)


def intervals(ax):
    """The ends of the horizontal lines of a forest plot."""
    return np.array([line[:, 0] for line in ax.collections[0].get_segments() if len(line)])


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_differences_are_drawn_on_a_linear_axis(method):
    fit = sf.survreg(DEATH + "ulcer + age", DATA, dist="gaussian").fit()
    ax = fit.plot(method=method, alpha=0.1)
    assert (ax.get_xscale(), ax.get_xlabel()) == ("linear", "Coefficient")
    assert_close(intervals(ax), fit.conf_int(0.1, method=method).loc[["ulcer[T.yes]", "age"]])
    assert "0 (reference)" in [text.get_text() for text in ax.texts]
    with pytest.raises(sf.SurvformError, match="cannot share an axis"):
        sf.coxph(DEATH + "age", DATA).fit().plot(ax)


def test_a_log_rank_test_draws_its_rate_ratios():
    test = sf.survdiff(DEATH + "ulcer", DATA)
    ax = test.plot(reference="yes", alpha=0.1, labels={"ulcer": "Ulcer", "ulcer=no": "Absent"})
    assert_close(intervals(ax), test.rate_ratios("yes", 0.1)[["lower", "upper"]][:1])
    assert [tick.get_text().strip() for tick in ax.get_yticklabels()] == ["Ulcer", "Absent", "yes"]


def test_predictions_are_points_or_lines(results):
    fit = results[sf.SurvRegResults]
    points = fit.get_prediction(NEW, "survival", 3)
    assert_close(intervals(points.plot(alpha=0.2)), points.conf_int(0.2))
    lines = fit.get_prediction(NEW, "hazard", [3, 1, 2])
    assert_close([line.get_ydata() for line in lines.plot().lines], lines.predicted[[1, 2, 3]])
    with pytest.raises(sf.SurvformError, match="a few chosen rows"):
        fit.get_prediction(DATA).plot()


def test_a_bootstrap_draws_its_replicates_and_percentiles(results):
    replicates = results[sf.Bootstrap]
    panels = replicates.plot(alpha=0.5).figure.axes
    ends = [[line.get_xdata()[0] for line in panel.lines] for panel in panels]
    assert_close(ends, replicates.summary_frame(0.5)[["lower", "upper"]])
    assert sum(bar.get_height() for bar in panels[1].patches) == replicates.results["age"].count()
    with pytest.raises(sf.SurvformError, match="room for 1"):
        replicates.plot(plt.subplots()[1])
