"""Other packages' words, and what to write here. The nearest spelling would mean something else."""

from collections.abc import Collection

# Their spellings: a function as f(), an option as name=, and a value as name=value.
# Ours: the option or value that must be on offer for the advice to hold, and the advice.
_TABLE = [
    ("Ns() nsk() nsx()", None, "ns(x, df=3) for a restricted cubic spline with 4 knots"),
    (
        "s() lo() bSpline()",
        None,
        "pspline(x, df=4) for a smooth curve, or ns(x, df=4) without a penalty",
    ),
    ("lsp()", None, "bs(x, knots=[50], degree=1) for a linear spline"),
    ("pol()", None, "poly(x, 2, raw=TRUE)"),
    ("strat() stratum()", None, "strata(x)"),
    ("catg() ordered() as_character() interaction()", None, "C(x), or C(x):C(z)"),
    ("cut2() qcut() ntile() xtile()", None, "cut(x, quantile(x), include.lowest=TRUE)"),
    ("frailty.gamma()", None, "frailty(x)"),
    ("frailty.gaussian()", None, 'frailty(x, dist="gaussian")'),
    ("if_else() fifelse() case_when()", None, "ifelse(x > 50, 1, 0)"),
    ("ln()", None, "log(x)"),
    ("std()", None, "scale(x) to standardize, or sd(x) in an expression"),
    ("Hist() Event() Crisk()", None, "Surv(time, status, censored=0)"),
    ("which=median which=percentile which=uquantile", "quantile", 'which="quantile", q=0.5'),
    ("which=lp which=link which=xb which=lhr", "linear", 'which="linear"'),
    ("which=hr which=partial_hazard", "risk", 'which="risk"'),
    ("which=expected which=cumulative_hazard which=chf", "cumhaz", 'which="cumhaz"'),
    ("dist=loggaussian dist=lnorm", "lognormal", 'dist="lognormal"'),
    ("dist=llogis dist=fisk", "loglogistic", 'dist="loglogistic"'),
    ("dist=exp", "exponential", 'dist="exponential"'),
    ("dist=weibullPH", "weibull", 'dist="weibull", metric="ph"'),
    ("method=wilcoxon method=breslow", "gehan", 'method="gehan"'),
    ("missing=omit missing=na.omit missing=na.exclude", "drop", 'missing="drop"'),
    ("na_action= NA_action=", "missing", 'missing="drop" or missing="raise"'),
    ("duration_col= event_col= entry_col=", "formula", "Surv(entry, exit, event) in the formula"),
    ("strata=", "formula", "strata(...) in the formula"),
    ("cluster= cluster_col= groups=", "formula", "cluster(...) in the formula"),
    ("offset=", "formula", "offset(...) in the formula"),
    ("weights_col= freq_weights=", "weights", "weights="),
    ("method=", "ties", "ties="),
    ("type=", "which", "which="),
    ("p= probs=", "q", "q="),
    ("conf_int= conf_level= level=", "alpha", "alpha=0.05 for a 95% confidence interval"),
    ("conditional_after=", "start_time", "start_time="),
    ("random_state=", "seed", "seed="),
]
EQUIVALENTS = {word: (ours, advice) for words, ours, advice in _TABLE for word in words.split()}


def equivalent(word: str, on_offer: Collection[object] = ()) -> str:
    """A sentence that says what to write in place of another package's word, or nothing."""
    ours, advice = EQUIVALENTS.get(word, ("", ""))
    return f" Write {advice}." if advice and (ours is None or ours in on_offer) else ""
