"""Random formulas on skewed, incomplete data fit as the same columns do when made in pandas."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline, CubicSpline

import survform as sf
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings(
    "ignore:Left out, because they are co", "ignore:.* outside the breaks of cut"
)


def cohort(rng):
    n = rng.integers(2000, 6000)
    data = pd.DataFrame(
        {
            "marker": rng.lognormal(size=n),
            "cost": 1000 * rng.lognormal(sigma=1.5, size=n),
            "age": rng.normal(60, 10, size=n).round(1),
            "year": rng.uniform(1990, 2020, size=n),
            "dose": rng.gamma(0.8, size=n) / 1000 + 1e-6,
        }
    )
    risk = np.exp(0.3 * np.log(data.marker) + 0.03 * (data.age - 60))
    data = data.mask(rng.random(data.shape) < 0.03)
    return data.assign(
        t=rng.exponential(size=n) / risk,
        e=rng.random(n) < 0.7,
        g=rng.choice(["a", "b", "c", None], size=n, p=[0.5, 0.3, 0.18, 0.02]),
        w=rng.choice([0, 1, 2], size=n, p=[0.05, 0.7, 0.25]),
    )


def natural(x, knots):
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)[:, 1:]


def cubic(x, inner):
    knots = np.r_[[x.min()] * 4, inner, [x.max()] * 4]
    return BSpline.design_matrix(x, knots, 3).toarray()[:, 1:]


def dummies(x):
    return pd.get_dummies(x, drop_first=True, dtype=float)


def z(x, among):
    return (x - among.mean()) / among.std()


def shares(k):
    return np.linspace(0, 1, k)


# Each is a function of the column, and of the values that summaries are learnt from.
TRIMS = {
    "ifelse(X > quantile(X, 0.99), NA, X)": lambda x, s: x.mask(x > s.quantile(0.99)),
    "ifelse(X > mean(X) + 2*sd(X), NA, X)": lambda x, s: x.mask(z(x, s) > 2),
    "ifelse(abs(scale(X)) < 2.5, X, NA)": lambda x, s: x.where(z(x, s).abs() < 2.5),
    "ifelse(X == max(X), NA, X)": lambda x, s: x.mask(x == s.max()),
    "X.where(X > X.quantile(0.05))": lambda x, s: x.where(x > s.quantile(0.05)),
}
PLAIN = {
    "X": lambda x, s: x,
    "log(X)": lambda x, s: np.log(x),
    "sqrt(X / median(X))": lambda x, s: np.sqrt(x / s.median()),
    "pmin(X, quantile(X, 0.9))": lambda x, s: x.clip(upper=s.quantile(0.9)),
    "abs(X - mean(X))": lambda x, s: (x - s.mean()).abs(),
}
# Each spans what the term does; the last bands lose the least value.
BASES = {
    "I(X)": lambda x, s: x,
    "scale(X)": lambda x, s: x,
    "poly(X, 3)": lambda x, s: np.vander(z(x, x), 4)[:, :3],
    "ns(X, 3)": lambda x, s: natural(x, x.quantile(shares(4))),
    "bs(X, df=5)": lambda x, s: cubic(x, x.quantile([1 / 3, 2 / 3])),
    "cr(X, df=4)": lambda x, s: natural(x, np.quantile(x.unique(), shares(4))),
    "cr(X, 6)": lambda x, s: natural(x, np.quantile(x.unique(), shares(6))),
}
GROUPS = {
    "I(X > median(X))": lambda x, s: x > s.median(),
    "cut(X, quantile(X), include.lowest=T)": lambda x, s: pd.cut(
        x, s.quantile(shares(5)), include_lowest=True
    ),
    "cut(X, quantile(X, c(0, .3, 1)))": lambda x, s: pd.cut(x, s.quantile([0, 0.3, 1])),
}


def random_term(rng, name):
    """The term, its value from the column, and its columns from that value."""
    table = [TRIMS, PLAIN, PLAIN, GROUPS][rng.integers(4)]
    inner = rng.choice(list(table))
    text = inner.replace("X", name)
    if table is GROUPS:
        return text, table[inner], lambda x, s: dummies(x)
    outer = rng.choice(list(BASES))
    return outer.replace("X", text), table[inner], BASES[outer]


@pytest.mark.parametrize(
    "seed", [*range(40), *(pytest.param(k, marks=pytest.mark.slow) for k in range(40, 200))]
)
def test_a_formula_fits_as_its_columns_do(seed):
    rng = np.random.default_rng(seed)
    data = cohort(rng)
    names = list(rng.choice(data.columns[:5], size=rng.integers(1, 4), replace=False))
    terms = {name: random_term(rng, name) for name in names}
    model = [sf.coxph, sf.survreg, sf.poisson][seed % 3]
    group = rng.choice(["1", "g", "strata(g)" if model is sf.coxph else "g", "g * log(age)"])
    group = "g" if "age" in group and "age" in names else group
    options = {"weights": rng.choice([None, "w"]), "subset": rng.choice([None, "t < 3"])}
    text = " + ".join([*(term[0] for term in terms.values()), group])
    fit = model(f"Surv(t, e) ~ {text}", data, **options).fit()

    rows = data.query(options["subset"] or "t > 0")
    rows = rows.dropna(subset=names + ["g"] * (group != "1") + ["age"] * ("age" in group))
    rows = rows[rows.w > 0] if options["weights"] else rows
    values = pd.DataFrame({k: value(rows[k], rows[k]) for k, (_, value, _) in terms.items()})
    values = values.dropna()
    x = np.column_stack([basis(values[k], None) for k, (*_, basis) in terms.items()])
    x = np.linalg.qr(x - x.mean(axis=0))[0] * np.sqrt(len(x))
    columns = pd.DataFrame(x, values.index).add_prefix("x")
    plain = f"Surv(t, e) ~ {' + '.join(columns)} + {group}"
    expected = model(plain, columns.join(data), weights=options["weights"]).fit()

    assert (fit.nobs, len(fit.params)) == (len(values), len(expected.params)), text
    assert_close(fit.llf, expected.llf, rtol=1e-9)
    assert_close(fit.global_tests(), expected.global_tests(), rtol=1e-5)
    some = values.index[:50]
    found, wanted = fit.predict(data.loc[some]), expected.predict(columns.join(data).loc[some])
    assert_close(found - found.mean(), wanted - wanted.mean(), rtol=1e-5, atol=1e-6)
