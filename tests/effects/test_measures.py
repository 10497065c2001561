"""Interaction, attributable fractions and E-values."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.reference import assert_close, stored

MELANOMA = sf.datasets.load("melanoma").assign(male=lambda d: d.sex - 1, ulcer=lambda d: 2 - d.ulc)
DEATH = "Surv(days, dc != 2) ~ "


def cox(terms, data=MELANOMA, **options):
    return sf.coxph(DEATH + terms, data, **options).fit()


@pytest.mark.parametrize(
    ("terms", "a", "b"),
    [
        ("male * ulcer", "male", "ulcer"),
        ("C(sex) * C(ulc, ref=2)", "sex", "ulc"),
        ("C(2 * male + ulcer)", "ulcer", "male"),
        ("sex * ulc", {"sex": [1, 2]}, {"ulc": [2, 1]}),
    ],
)
def test_interaction_is_that_of_epir_however_it_is_coded(terms, a, b):
    found, r = cox(terms + " + age").interaction(a, b), stored("effects")["interaction"]
    assert list(found.measures) == ["estimate", "lower", "upper"]
    assert list(found.measures.index) == ["reri", "ap", "synergy", "multiplicative"]
    expected = [r[name] for name in ("reri", "apab", "s", "multiplicative")]
    assert_close(
        found.measures, expected, atol=1e-7
    )  # RERI is 0.002, a difference of ratios near 5
    cells = cox("C(cell) + age", MELANOMA.eval("cell = male + 2 * ulcer")).ratios()[:3]
    assert_close(found.table.sort_values("ratio").iloc[1:, 2:], cells.sort_values("ratio"))
    assert found.table.iloc[0, 2:5].tolist() == [1, 1, 1]


def test_mover_follows_the_formula_for_three_correlated_terms():
    fit = cox("C(cell) + age", MELANOMA.eval("cell = male + 2 * ulcer"))
    b, cov = fit.params.to_numpy()[:3], fit.cov_params().to_numpy()[:3, :3]
    found = cox("male * ulcer + age").interaction("male", "ulcer", method="mover").measures
    # Each measure is 1 + t1 - t2 - t3, where the log of each t is a combination of b.
    combinations = {"reri": [[0, 0, 1], [1, 0, 0], [0, 1, 0]], "ap": [[0, 0, -1], [1, 0, -1], [0, 1, -1]]}  # fmt: skip
    for name, rows in combinations.items():
        v = rows @ cov @ np.transpose(rows)
        se, t = np.sqrt(np.diag(v)), np.exp(rows @ b)
        r, down, up = (
            v / np.outer(se, se),
            t - t * np.exp(-1.959964 * se),
            t * np.exp(1.959964 * se) - t,
        )

        def reach(p, q, s, r=r):
            return np.sqrt(
                p**2 + q**2 + s**2 - 2 * (r[0, 1] * p * q + r[0, 2] * p * s - r[1, 2] * q * s)
            )

        estimate = 1 + t[0] - t[1] - t[2]
        limits = estimate - reach(down[0], *up[1:]), estimate + reach(up[0], *down[1:])
        assert_close(found.loc[name], [estimate, *limits])


def test_interaction_says_what_would_mislead():
    with pytest.warns(sf.SurvformWarning, match=r"Fit male \* ulcer"):
        assumed = cox("male + ulcer").interaction("male", "ulcer")
    assert_close(assumed.measures.loc["multiplicative"], [1, 1, 1])
    assert "lowest ratio is at sex = 1 and ulc = 2" in repr(
        cox("sex * ulc").interaction("sex", "ulc")
    )
    with pytest.raises(sf.SurvformError, match="two values of age"):
        cox("male * age").interaction("male", "age")
    with pytest.raises(sf.SurvformError, match="two different columns"):
        cox("male * age").interaction("male", "male")
    three = cox("male * ulcer * old", MELANOMA.eval("old = age > 55"))
    with pytest.raises(sf.SurvformError, match=r"at=\{'old': False\}"):
        three.interaction("male", "ulcer")
    young = three.interaction("male", "ulcer", at={"old": False})
    assert_close(young.measures.iloc[3, 0], np.exp(three.params["male:ulcer"]))


def test_the_attributable_fraction_is_a_ratio_of_mean_risks():
    fit, times = cox("ulcer + log(thick) + age"), [730, 1826]
    thinner = {"ulcer": 0, "thick": lambda rows: rows.thick.clip(upper=200)}
    table = fit.attributable_fraction(thinner, times)
    assert list(table) == ["time", "fraction", "se", "lower", "upper"]
    risks = [
        1 - fit.predict(d, "survival", times).mean() for d in (MELANOMA.assign(**thinner), MELANOMA)
    ]
    assert_close(table["fraction"], 1 - risks[0] / risks[1])
    assert (fit.attributable_fraction(thinner, times, target="sample")["se"] < table["se"]).all()
    assert fit.attributable_fraction({"ulcer": 0}, 0).iloc[0, 1:].isna().all()
    with pytest.raises(sf.SurvformError, match="one value for each column"):
        fit.attributable_fraction({"ulcer": [0, 1]}, 730)


def test_its_standard_error_is_that_of_a_closed_form():
    """With two exponential groups it is a function of two rates and the share exposed."""
    fit = sf.poisson(DEATH + "ulcer", MELANOMA).fit()
    groups = MELANOMA.assign(dead=MELANOMA.dc != 2).groupby("ulcer")[["dead", "days"]].sum()
    p = MELANOMA.ulcer.mean()
    point = np.array([*np.log(groups.dead / groups.days), p])
    variances = np.array([*1 / groups.dead, p * (1 - p) / len(MELANOMA)])

    def fraction(z):
        risk = -np.expm1(-1826 * np.exp(z[:2]))
        return 1 - risk[0] / (risk @ [1 - z[2], z[2]])

    slopes = np.array([fraction(point + 1e-20j * step).imag * 1e20 for step in np.eye(3)])
    table = fit.attributable_fraction({"ulcer": 0}, 1826)
    assert_close(table[["fraction", "se"]], [fraction(point), np.sqrt(slopes**2 @ variances)], 1e-5)


@pytest.mark.slow
def test_coverage_of_the_attributable_fraction():
    rng, times, n, replicates = np.random.default_rng(1), np.array([1.0, 3.0]), 400, 600

    def people(size):
        z = rng.normal(size=size)
        x = (rng.random(size) < 1 / (1 + np.exp(0.5 - z))).astype(int)
        return z, x, 0.1 * np.exp(0.5 * z)

    z, x, rate = people(2_000_000)
    risk = [-np.expm1(-np.outer(r, times)).mean(axis=0) for r in (rate, rate * np.exp(0.9 * x))]
    truth, tables = 1 - risk[0] / risk[1], []
    for _ in range(replicates):
        z, x, rate = people(n)
        life, limit = rng.exponential(1 / (rate * np.exp(0.9 * x))), rng.uniform(1, 8, n)
        data = pd.DataFrame({"t": np.minimum(life, limit), "e": life < limit, "x": x, "z": z})
        tables.append(
            sf.coxph("Surv(t, e) ~ x + z", data).fit().attributable_fraction({"x": 0}, times)
        )
    _, estimate, se, lower, upper = np.transpose(tables)
    covered = ((lower < truth[:, None]) & (truth[:, None] < upper)).mean(axis=1)
    print(covered, estimate.mean(axis=1) - truth, se.mean(axis=1) / estimate.std(axis=1))
    assert np.abs(covered - 0.95).max() < 2.6 * np.sqrt(0.95 * 0.05 / replicates)
    assert_close(se.mean(axis=1), estimate.std(axis=1), 0.08)


def test_an_evalue_is_the_confounding_that_just_explains_the_ratio():
    fit = cox("ulc + male + age + I(id % 2)")
    ratios, found = fit.ratios(), fit.evalues(rare=True)
    explained = found**2 / (2 * found - 1)  # Ding and VanderWeele's bounding factor
    assert_close(explained["evalue"], np.maximum(ratios.ratio, 1 / ratios.ratio))
    assert_close(
        explained.loc[["ulc", "age"], "limit"], [1 / ratios.upper["ulc"], ratios.lower["age"]]
    )
    assert found.loc["I(id % 2)", "limit"] == 1
    with pytest.warns(sf.SurvformWarning, match="35 events for 100 subjects"):
        pd.testing.assert_frame_equal(fit.evalues(), found)


def test_a_common_outcome_is_converted_to_a_risk_ratio():
    odds = sf.discrete_hazard(DEATH + "ulcer", MELANOMA, breaks=[0, 6000]).fit()
    hazards = cox("ulcer")
    root = np.sqrt(hazards.ratios().ratio)
    for fit, risk in (
        (odds, np.sqrt(odds.ratios().ratio)),
        (hazards, (1 - 0.5**root) / (1 - 0.5 ** (1 / root))),
    ):
        assert_close(fit.evalues(rare=False)["evalue"], risk + np.sqrt(risk * (risk - 1)))


def test_a_spline_has_no_evalues():
    data = sf.datasets.load("melanoma")
    for terms, rows in [("rcs(thick, 3) + C(sex)", ["C(sex)[T.2]"]), ("rcs(thick, 3)", [])]:
        fit = sf.coxph(f"Surv(days, dc != 2) ~ {terms}", data).fit()
        assert list(fit.evalues(rare=False).index) == rows
