import numpy as np
import pytest
from scipy import special, stats

import survform as sf
from survform.curves import bands
from survform.curves.counts import Counts, Rows
from survform.curves.estimators.kaplan_meier import Greenwood
from tests.curves.data import lung
from tests.reference import assert_close


@pytest.mark.parametrize("alpha", [0.2, 0.05, 0.01])
def test_over_all_time_the_hall_wellner_value_is_kolmogorovs(alpha):
    assert_close(bands.hall_wellner_critical(1e-7, 1 - 1e-7, alpha), special.kolmogi(alpha))


@pytest.mark.parametrize("high", [0.02, 0.4, 0.8])
def test_from_time_0_it_solves_hall_and_wellners_series(high):
    bound, k = bands.hall_wellner_critical(1e-9, high, 0.05), np.arange(-20, 21)
    r, d = bound * np.sqrt((1 - high) / high), 1 / (1 - high)
    normal = stats.norm.cdf(r * (2 * k + d)) - stats.norm.cdf(r * (2 * k - d))
    assert_close(((-1.0) ** k * np.exp(-2 * k**2 * bound**2) * normal).sum(), 0.95)


def test_the_bridge_is_the_same_backwards():
    assert_close(*(bands.hall_wellner_critical(*ends, 0.05) for ends in [(0.1, 0.3), (0.7, 0.9)]))


@pytest.mark.parametrize("method", bands.BAND_METHODS)
def test_a_band_covers_the_whole_true_curve(method):
    rng, runs, n = np.random.default_rng(5), 300, 400
    life, limit = rng.exponential(size=runs * n), rng.uniform(0, 3, runs * n)
    group = np.arange(runs).repeat(n)
    counts = Counts.of(Rows(None, np.minimum(life, limit), life < limit, None, group, runs))[0]
    errors, groups = Greenwood(counts), sf.datasets.load("diet")[["id"]][:runs]
    curves = sf.Curves(
        counts.table() | errors.estimates(), groups, errors=errors, conf_type="arcsin"
    )
    band = curves.band(method, 0.1, 1.8)
    truth = np.exp(-band["time"])
    covered = truth.between(band["lower"], band["upper"]).groupby(band["id"]).all().mean()
    assert 0.92 < covered < 0.985  # 0.95, give or take 2.5 standard errors of the simulation


def test_an_equal_precision_band_is_a_multiple_of_the_pointwise_limits():
    curves = sf.survfit("Surv(time, dead) ~ 1", lung(), conf_type="plain")
    band = curves.band("equal-precision", 100, 600)
    assert band["time"].between(100, 600).all()
    points = curves.summary_frame(band["time"])
    c = ((band["upper"] - band["survival"]) / points["se"]).to_numpy()
    span = 2 * np.log((points["se"] / points["survival"]).to_numpy()[[0, -1]]) @ [-1, 1]
    assert_close(stats.norm.pdf(c) * (4 / c + (c - 1 / c) * span), np.full(len(c), 0.05))
