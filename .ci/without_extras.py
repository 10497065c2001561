"""With no extra installed, fits work, and a plot says what to install."""

import importlib.resources
import importlib.util

import survform as sf

assert not any(importlib.util.find_spec(name) for name in ("matplotlib", "tqdm", "dask", "docx"))
assert importlib.resources.files(sf).joinpath("py.typed").is_file()
for name in sf.datasets.names():
    assert len(sf.datasets.load(name))
fit = sf.coxph("Surv(days, dc != 2) ~ age", sf.datasets.load("melanoma")).fit()
assert fit.bootstrap(5, seed=1).std.item() > 0
message = ""
try:
    fit.plot()
except ImportError as error:
    message = str(error)
assert 'pip install ".[plot]"' in message, message
