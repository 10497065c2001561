"""The manual's example of a new model gets all that the Poisson model has."""

import io
import re
from pathlib import Path

import numpy as np
import pytest

import survform as sf
from survform.extensions import Evaluation, HazardModel
from tests.inference.saved import users
from tests.reference import assert_close

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"
CODE = re.search(r"```python\n(.*?)\n\n\nmelanoma =", PAGE.read_text(encoding="utf-8"), re.S)[1]
exec(CODE)
EXAMPLE = globals()["Exponential"]
DATA = sf.datasets.load("melanoma").assign(
    person=np.arange(205),
    clinic=np.arange(205) % 41,
    count=1 + np.arange(205) % 3,
    entry=lambda d: d["days"] // 4,
)
NEW = {"sex": [1, 2], "age": [40, 65]}


def outputs(fit):
    start = {"start_time": 100}  # a Poisson model's curves would begin at the first entry
    curves, mean = fit.survfit(NEW, **start), fit.standardize({"sex": [1, 2]}, **start)
    return [
        fit.summary_frame(),
        fit.global_tests(),
        curves.summary_frame([500, 2000])[["survival", "se", "lower", "upper"]],
        curves.rmst(2000),
        fit.get_prediction(NEW, "quantile", q=0.1, **start).summary_frame(),
        mean.summary_frame([500, 2000])[["survival", "se"]],
        mean.compare_risk(2000),
    ]


def test_the_example_uses_no_private_name():
    assert not re.search(r"\b_\w", CODE)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(days, dc != 2) ~ C(sex) + age", {}),
        ("Surv(days, dc != 2) ~ C(sex) + age", {"id": "person", "robust": True}),
        ("Surv(days, dc != 2) ~ C(sex) + age + cluster(clinic)", {}),
        ("Surv(days, dc != 2) ~ C(sex) + age + cluster(clinic)", {"weights": DATA["count"] / 7}),
        (
            "Surv(entry, days, dc != 2) ~ sex + age + cluster(person)",
            {"weights": "count", "subset": "age > 20"},
        ),
    ],
)
def test_the_example_is_the_poisson_model(formula, options):
    ours, theirs = (
        make(formula, DATA, **options).fit() for make in (EXAMPLE.from_formula, sf.poisson)
    )
    assert ours.cov_type == theirs.cov_type
    for found, expected in zip(outputs(ours), outputs(theirs), strict=True):
        assert_close(found, expected, rtol=1e-5)


def test_its_fit_predicts_after_it_is_saved_without_rows():
    fit = EXAMPLE.from_formula("Surv(days, dc != 2) ~ sex + age", DATA).fit()
    fit.save(file := io.BytesIO(), remove_data=True)
    assert file.getvalue().count(b"survform.") == 2  # the envelope alone
    again = fit.load(io.BytesIO(file.getvalue()))
    assert_close(*(f.survfit(NEW).summary_frame(1000)["se"] for f in (again, fit)))


class Weibull(HazardModel):
    parameters = ("log(shape)",)

    @staticmethod
    def cumhaz(time, linear, log_shape):
        return np.exp(linear + np.exp(log_shape) * np.log(time))

    def parts(self, z):
        times = self.sample.times
        power = np.exp(z[-1]) * np.log(times.exit)
        slope = np.column_stack([self.exog, power])  # of log H
        return times.event, self.exog @ z[:-1] + power, slope

    def score_rows(self, z):
        event, log_cumhaz, slope = self.parts(z)
        rows = slope * (event - np.exp(log_cumhaz))[:, None]
        rows[:, -1] += event
        return rows

    def evaluate(self, z):
        event, log_cumhaz, slope = self.parts(z)
        cumhaz = np.exp(log_cumhaz)
        information = (slope.T * cumhaz) @ slope
        information[-1, -1] -= (event - cumhaz) @ slope[:, -1]
        loglike = event @ (log_cumhaz + z[-1]) - cumhaz.sum()
        return Evaluation(loglike, self.score_rows(z).sum(axis=0), information)


def test_further_parameters_enter_the_curves():
    formula = "Surv(days / 1000, dc != 2) ~ sex + age + cluster(clinic)"
    fits = (make(formula, DATA).fit() for make in (Weibull.from_formula, sf.survreg))
    assert_close(*(fit.standardize({"sex": [1, 2]}).compare_risk(2) for fit in fits), rtol=1e-5)


def test_a_model_written_with_the_released_names_works():
    formula = "Surv(days, dc != 2) ~ C(sex) + age + cluster(clinic)"
    old, new = (kind.from_formula(formula, DATA).fit() for kind in (users.Exponential, EXAMPLE))
    assert_close(old.summary_frame(), new.summary_frame())
    assert "Exponential model" in old.summary().as_text()
