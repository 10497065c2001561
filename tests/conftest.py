import gc

import matplotlib
import pytest
from hypothesis import settings
from matplotlib import pyplot

gc.set_threshold(20_000)  # frequent sweeps of the stored answers slow the tests
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")
