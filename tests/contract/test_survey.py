"""Every standard error is that of the design, whatever the kind of `Variance`.

The check is by brute force: nudge the weights of each primary unit in turn, estimate again, and
put the changes through the textbook's formula.
"""

import inspect
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from survform.formula.input.weights import EstimatedWeights
from tests.contract.analyses import BREAKS, COHORT, MODELS, RATES, STATISTICS, SURV, quietly
from tests.reference import assert_close

UNITS, STEP = 12, 1e-5
DATA = COHORT.assign(unit=COHORT.family % UNITS, weight=100 * COHORT.w + COHORT.age)
DATA = DATA.assign(stratum=DATA.unit // 4, psu=DATA.unit % 4)
DESIGN = sf.Survey("weight", psu="psu", strata="stratum")
DOMAIN = "unit != 5 & age > 42"  # it leaves out a whole primary unit
CODED, NEW = "Surv(time, status, censored=0)", {"x": 0.5, "k": 1}
T = stats.t.ppf(0.975, 8)


def pairs(table, *names):
    """Columns of estimates, and of their standard errors."""
    found = [(table[name], table["se" if k == 0 else f"{name}_se"]) for k, name in enumerate(names)]
    return np.hstack(found)


def logged(table, name, prefix=""):
    """The same for the log of an estimate, from its confidence interval."""
    table = table[table[f"{prefix}upper"].notna()]
    return np.log([table[name], (table[f"{prefix}upper"] / table[name]) ** (1 / T)])


def regression(function, response=SURV, **settings):
    def outputs(**who):
        fit = function(f"{response} ~ x + k", DATA, **settings, **who).fit()
        curves = fit.standardize({"k": [0, 1]})
        return [
            pairs(fit.summary_frame(), "coef"),
            pairs(fit.get_prediction(NEW, "survival", [2, 4]).summary_frame(), "predicted"),
            pairs(curves.compare_risk(4), "difference"),
            pairs(curves.rmst(4), "rmst"),
            logged(fit.contrast({"x": 1}, {"x": 0}), "ratio"),
        ]

    return outputs


def curves(**who):
    found = sf.survfit("Surv(entry, time, event) ~ k", DATA, **who)
    return [
        pairs(found.summary_frame([1, 4, 9]), "survival", "cumhaz"),
        pairs(found.compare_risk(4), "difference"),
        pairs(found.compare_rmst(8), "difference"),
        logged(found.compare_risk(4), "ratio", "ratio_"),
        pairs(sf.cuminc(f"{CODED} ~ k", DATA, **who).summary_frame([2, 8]), "incidence"),
    ]


def life_tables(**who):
    life = sf.lifetable(f"{SURV} ~ k", DATA, breaks=[0, 2, 4, 8, 16], **who).table
    gsk = sf.gsk(f"{SURV} ~ k * C(t)", DATA, breaks=BREAKS, at=[2, 8], scale="cloglog", **who)
    return [
        pairs(life, "survival", "q", "density", "hazard"),
        pairs(life.dropna(), "survival", "median_residual"),
        pairs(gsk.fit().summary_frame(), "coef"),
    ]


def rates(**who):
    table = sf.pyears(f"{SURV} ~ g + tcut(0, [0, 4, 25])", DATA, **who)
    smr = sf.smr(f"{SURV} ~ g", DATA, **RATES, **who)
    return [
        logged(table.table, "rate"),
        logged(table.rate_ratios(), "ratio"),
        logged(table.rate_ratios(), "mh_ratio", "mh_"),
        pairs(table.standardize([2, 1]), "rate"),
        logged(smr.table, "smr"),
        logged(smr.compare(), "ratio"),
    ]


def log_rank(**who):
    test = sf.survdiff(f"{SURV} ~ g + strata(site)", DATA, **who)
    return [np.array([test.scores, np.sqrt(np.diag(test.cov))])]


def turnbull(**who):
    response = 'Surv(time // 3 * 3, ifelse(event, time // 3 * 3 + 3, 99), type="interval2")'
    found = sf.survfit(f"{response} ~ k", DATA, **who)
    return [
        pairs(found.summary_frame([3, 6]), "survival"),
        pairs(found.compare_risk(6), "difference"),
    ]


def validation(**who):
    found = sf.validate(f"{SURV} ~ I(1 / (1 + exp(-x)))", DATA, 4, **who)
    return [pairs(found.summary_frame().dropna(subset="se"), "estimate")]


def concordance(**who):
    fit = sf.coxph(f"{SURV} ~ x", DATA, **who).fit()
    return [pairs(fit.concordance().summary_frame(), "estimate")]


def states(**who):
    curves = sf.statefit(f"{CODED} ~ k", DATA, **who)
    fit = sf.statecox(f"{CODED} ~ k", DATA, ties="breslow", **who).fit()
    return [
        pairs(curves.summary_frame([2, 8]), "probability"),
        pairs(curves.compare_rmst(8), "difference"),
        logged(curves.compare(4), "ratio", "ratio_"),
        pairs(fit.summary_frame(), "coef"),
        pairs(fit.statefit({"k": 1}).summary_frame(4), "probability"),
        pairs(fit.standardize({"k": [0, 1]}).compare(4), "difference"),
    ]


def additive(**who):
    fit = sf.aareg(f"{SURV} ~ x + k", DATA, **who).fit()
    return [pairs(fit.cumulative([2, 4]), "coef")]


def net_survival(**who):
    net = sf.netsurv(f"{SURV} ~ k", DATA, **RATES, **who)
    return [
        pairs(net.summary_frame([2, 4]), "survival"),
        logged(net.compare_survival(4), "ratio", "ratio_"),
        pairs(net.standardize([1, 2]).summary_frame(4), "survival"),
        pairs(net.crude(4), "incidence"),
    ]


def tables(**who):
    table = sf.table2(f"{SURV} ~ g", DATA, {"Adjusted": "x"}, ties="breslow", **who)
    return [logged(table.frame, "ratio"), logged(table.trend, "ratio")]


OUTPUTS = {
    "coxph": regression(sf.coxph, ties="breslow"),
    "survreg": regression(sf.survreg),
    "poisson": regression(sf.poisson),
    "discrete_hazard": regression(sf.discrete_hazard, breaks=BREAKS),
    "curves": curves,
    "life tables": life_tables,
    "rates": rates,
    "log-rank": log_rank,
    "concordance": concordance,
    "validation": validation,
    "Turnbull": turnbull,
    "states": states,
    "additive": additive,
    "net survival": net_survival,
    "tables": tables,
}


class Tilted(EstimatedWeights):
    """The weights exp(g x), where g is a weighted mean over all the rows, in the domain or not."""

    def __init__(self, weights):
        target, shares = DATA.event.to_numpy(), np.asarray(weights) / np.sum(weights)
        self.values, self.slopes = np.exp(shares @ target * DATA.x), DATA[["x"]].to_numpy()
        self.influence = (shares * (target - shares @ target))[:, None]


def jackknife():
    """The design's own replicates, which to first order give the design's own variance."""
    left_out = DATA.unit.to_numpy()[:, None] == np.arange(UNITS)
    beside = DATA.stratum.to_numpy()[:, None] == np.arange(UNITS) // 4
    weights = DATA[["weight"]].to_numpy() * np.where(beside, 4 / 3, 1) * ~left_out
    return sf.Survey("weight", replicates=weights, scale=3 / 4)


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.slow
def test_standard_errors_are_those_of_the_design_and_of_estimating_the_weights(name):
    def found(weights, survey, subset=DOMAIN):
        with quietly():
            return np.hstack(OUTPUTS[name](weights=Tilted(weights), survey=survey, subset=subset))

    estimate, se = found(DATA.weight, DESIGN)
    nudged = [DATA.weight * (1 + STEP * (DATA.unit == unit)) for unit in range(UNITS)]
    totals = [(found(w, sf.Survey(w, "psu", "stratum"))[0] - estimate) / STEP for w in nudged]
    assert_close(se, np.sqrt(4 * np.reshape(totals, (3, 4, -1)).var(axis=1, ddof=1).sum(0)), 2e-3)
    assert_close(*(found(DATA.weight, survey, "age > 42") for survey in (jackknife(), DESIGN)))


WORKING = [name for name in STATISTICS if name not in ("frailty", "cch", "cox_f_test", "clogit")]


@pytest.mark.parametrize("name", WORKING)
def test_the_scale_of_the_weights_changes_no_inference(name):
    analysis = STATISTICS[name]
    with quietly():
        small, large = (
            analysis.table(analysis.call(DATA, survey=sf.Survey(w, "psu", "stratum")))
            for w in ("weight / 1e6", "weight * 100")
        )
    names = small.columns.intersection(["se", "lower", "upper", "pvalue", "chi2"])
    assert small[names].notna().any(axis=None)
    assert_close(small[names], large[names], 1e-5)


@pytest.mark.parametrize("name", ["finegray", "clogit"])
def test_without_strata_it_is_the_cluster_variance_with_its_small_sample_factor(name):
    analysis, options = MODELS[name], {"ties": "breslow"}
    found = analysis.call(DATA, survey=sf.Survey("weight", "unit"), **options).fit()
    expected = analysis.call(DATA, "x + g + cluster(unit)", weights="weight", **options).fit()
    assert_close(found.cov_params(), expected.cov_params() * UNITS / (UNITS - 1))


@pytest.mark.parametrize("name", [name for name in MODELS if name in WORKING])
def test_intervals_and_tests_use_the_degrees_of_freedom_of_the_design(name):
    with quietly():
        fit = MODELS[name].call(DATA, survey=DESIGN, subset=DOMAIN).fit()
    fit = pickle.loads(pickle.dumps(fit))
    fit.remove_data()
    table = fit.summary_frame()
    assert fit.df_design == 8 and "11 primary units in 3 strata" in str(fit.summary())
    assert_close(table.upper - table.coef, T * table.se)
    assert_close(table.pvalue, 2 * stats.t.sf(table.z.abs(), 8))
    assert_close(fit.t_test(np.eye(len(table))).pvalue, table.pvalue)
    test = fit.test_terms().loc["g"]
    assert_close(test.pvalue, stats.f.sf(test.statistic * 7 / 16, 2, 7))
    assert_close(fit.wald_test("g[T.b] = 0, g[T.c] = 0").pvalue, test.pvalue)
    linear = fit.get_prediction({"x": 1, "k": 1, "g": "b"}, "linear").summary_frame()
    assert_close(linear.upper - linear.predicted, T * linear.se)


@pytest.mark.parametrize("name", ["coxph", "survreg", "poisson", "discrete_hazard"])
def test_what_needs_a_likelihood_is_refused_by_name(name):
    model = MODELS[name].call(DATA, survey=DESIGN)
    fit, smaller = model.fit(), MODELS[name].call(DATA, "x", survey=DESIGN).fit()
    assert list(fit.global_tests().index) == ["wald"] and "AIC" not in str(fit.summary())
    for call in (
        lambda: fit.aic,
        lambda: fit.test_terms("lr"),
        lambda: fit.ratios("profile"),
        lambda: sf.anova(smaller, fit),
        lambda: MODELS[name].call(DATA, survey=DESIGN, robust=False),
        lambda: MODELS[name].call(DATA, "x + cluster(family)", survey=DESIGN),
        lambda: MODELS[name].call(dd.from_pandas(DATA, 2), survey=DESIGN),
    ):
        with pytest.raises(sf.SurvformError, match=r"survey=|Dask"):
            call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: MODELS["frailty"].call(DATA, survey=DESIGN),
        lambda: MODELS["cch"].call(DATA, survey=DESIGN),
        lambda: MODELS["clogit"].call(DATA, survey=sf.Survey("weight"), ties="breslow"),
        lambda: STATISTICS["cox_f_test"].call(DATA, survey=DESIGN),
        lambda: sf.coxph(f"{SURV} ~ x", DATA, survey=DESIGN, firth=True),
        lambda: sf.coxph(f"{SURV} ~ x", DATA, survey=DESIGN, ties="discrete"),
        lambda: sf.coxph(f"{SURV} ~ x", DATA, survey=DESIGN).fit().assess(),
        lambda: sf.survdiff(f"{SURV} ~ k", DATA, survey=DESIGN, variance="hypergeometric"),
    ],
)
def test_methods_without_a_design_based_form_refuse_it(call):
    with pytest.raises(sf.SurvformError, match="survey"):
        call()


def test_every_estimator_takes_it():
    tools = [
        "cch",
        "cox_f_test",
        "impute",
        "lexis",
        "ncc_weights",
        "survsplit",
        "timeline",
        "tmerge",
    ]
    for name in sf.__all__:
        if inspect.isroutine(function := getattr(sf, name)) and not name.startswith("sample_"):
            parameters = inspect.signature(function).parameters
            assert (
                {"survey", "options"} & {*parameters}
                or "formula" not in parameters
                or name in tools
            ), name


def test_counts_are_of_people_or_are_marked_as_weighted():
    for function, response in ((sf.survfit, SURV), (sf.cuminc, CODED)):
        ax = function(f"{response} ~ 1", DATA, survey=DESIGN).plot(at_risk=[0, 5])
        ax.figure.canvas.draw()
        texts = [text.get_text() for text in ax.figure.findobj(lambda a: hasattr(a, "get_text"))]
        assert {"480", str((DATA.time >= 5).sum())} <= {*texts} and "weighted" not in str(texts)
    for name in ("survfit", "cuminc", "survdiff", "lifetable", "pyears", "smr", "survexp"):
        assert "are weighted" in repr(STATISTICS[name].call(DATA, survey=DESIGN)), name
    fit = MODELS["coxph"].call(DATA, survey=DESIGN).fit()
    assert (fit.nobs, fit.n_events) == (len(DATA), DATA.event.sum())
    assert isinstance(fit.check_ph().table, pd.DataFrame)


@pytest.mark.parametrize("name", ["pyears", "smr", "lifetable"])
def test_a_table_with_clusters_is_that_of_a_survey_without_its_small_sample_factor(name):
    analysis = STATISTICS[name]
    found, design = (
        analysis.table(result)
        for result in (
            analysis.call(DATA, "g + cluster(unit)"),
            analysis.call(DATA, survey=sf.Survey(np.ones(len(DATA)), "unit")),
        )
    )
    factor = np.sqrt(UNITS / (UNITS - 1))
    if name == "lifetable":
        assert_close(found["se"] * factor, design["se"])
    else:
        widths = [np.log(table["upper"] / table["lower"]) for table in (found, design)]
        factor *= stats.t.ppf(0.975, UNITS - 1) / stats.norm.ppf(0.975)
        assert_close(widths[0] * factor, widths[1])
    with pytest.raises(sf.SurvformError, match=r"cluster\(\)"):
        analysis.call(dd.from_pandas(DATA, 2), "g + cluster(unit)")


@pytest.mark.parametrize("name", ["survfit", "cuminc", "statefit", "lifetable", "pyears", "smr"])
def test_too_few_clusters_get_a_warning(name):
    with pytest.warns(sf.SurvformWarning, match="2 values only"):
        STATISTICS[name].call(DATA, "g + cluster(site)")


@pytest.mark.parametrize("name", ["survfit", "cuminc", "statefit", "lifetable", "pyears", "smr"])
def test_a_group_within_one_cluster_gets_a_warning(name):
    data = DATA.assign(g=np.where(DATA.unit == DATA.unit[0], "lone", "rest"))
    with pytest.warns(sf.SurvformWarning, match="Only one cluster has rows for 'g=lone', so"):
        STATISTICS[name].call(data, "g + cluster(unit)")
    with pytest.warns(sf.SurvformWarning, match="Only one primary unit has rows for 'g=lone', so"):
        STATISTICS[name].call(data, survey=sf.Survey(np.ones(len(data)), "unit"))
