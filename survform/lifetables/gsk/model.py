"""Linear models for functions of counts, by weighted least squares (Grizzle, Starmer and Koch)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, check_option, listed, warn
from survform.core.newton import Evaluation, Optimum
from survform.core.saving import saved
from survform.formula.arguments import Columns, Data, PerRow, RowWeights, row_options
from survform.formula.arrays import as_sample, named_columns
from survform.formula.call import as_function
from survform.formula.evaluation.design import Accepts, Design
from survform.formula.input.source import Source
from survform.formula.input.weights import Survey
from survform.formula.sample.matrices import centre, without_aliased
from survform.formula.sample.sample import Sample
from survform.inference import variance
from survform.inference.model import LikelihoodModel
from survform.inference.nesting import in_span
from survform.inference.summary import pooled_causes
from survform.inference.variance import Matrix
from survform.lifetables.gsk import cell_design
from survform.lifetables.gsk.covariance import checked_covariance, independent_blocks, whitener
from survform.lifetables.gsk.grouping import Grouping
from survform.lifetables.gsk.responses import Responses, checked_add
from survform.lifetables.gsk.results import GSKResults
from survform.lifetables.gsk.scales import SCALES, ScaleName
from survform.lifetables.gsk.survival_rates import Settings, SurvivalRates, Variance
from survform.lifetables.gsk.table_functions import TableFunctions, checked_chain, checked_table
from survform.lifetables.tally import tally_of

FROM_ARRAYS = Accepts("gsk", ("plain",), intercept="formula")


class Whitened(NamedTuple):
    """The problem as ordinary least squares: W, and W times the functions and the design."""

    root: sparse.csr_array
    values: FloatArray
    exog: FloatArray
    information: FloatArray


@saved
class GSK(LikelihoodModel):
    """A linear model for functions with a known covariance, fitted by weighted least squares.

    `gsk` makes it from life tables and a formula, and `GSK.from_table` from a contingency table.
    The log-likelihood is -Q / 2, where Q is the weighted residual sum of squares.

    Parameters
    ----------
    endog : array of shape (n,)
        The functions.
    exog : array or DataFrame of shape (n, p)
        The design. No intercept is added; a first column of ones is taken as one, and is named
        "Intercept".
    cov : array
        Their covariance: a dense or sparse matrix, the n variances of independent functions, or a
        stack of diagonal blocks of shape (n / k, k, k).
    scale : {"log", "identity", "logit", "cloglog"}, optional
        Says that `endog` is survival on this scale, so that the fit gives ratios and survival.

    Examples
    --------
    >>> import numpy as np
    >>> import survform as sf
    >>> design = [[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]]
    >>> cov = np.diag([0.018570, 0.085069, 0.001044, 0.002630])
    >>> sf.GSK(np.log([0.44, 0.24, 0.65, 0.39]), design, cov=cov).fit().goodness_of_fit()
    Lack of fit: chi-square 0.08465 on 1 df, P = 0.7711
    """

    accepts = cell_design.ACCEPTS
    results_class = GSKResults
    title = "GSK linear model, by weighted least squares"
    caches = ("_whitened",)
    row_groups: IntArray | None = None  # the group of each row of the data

    def __init__(
        self, endog: Columns, exog: Columns, cov: Matrix, *, scale: ScaleName | None = None
    ) -> None:
        check_option("scale", scale, (None, *SCALES))
        sample = _array_sample(endog, exog)
        _warn_if_reordered(cov, "cov=", sample.index, endog, exog)
        values = sample.outcome
        self._begin(
            sample, Responses(values, checked_covariance(cov, len(values)), sample.index, scale)
        )

    def _begin(self, sample: Sample, responses: Responses) -> None:
        """The constructor proper; the sample has a row for each function."""
        sample = without_aliased(sample)
        self.responses, self.matrix = responses, sample.exog
        self.offset = np.zeros(len(sample)) if sample.offset is None else sample.offset
        self.ratio_name = responses.ratio_name
        LikelihoodModel.__init__(self, None, names=sample.design.coding.names)
        self.rows, self.omitted = sample, sample.omitted
        notes = (*sample.design.notes, *responses.notes, *_time_notes(sample.design, responses))
        self.design = replace(sample.design, notes=notes)
        self.basis = centre(self.matrix, self.names)[1]
        self.data.ynames = self._response_name
        self.nobs, self.n_events, self.df_design = (
            len(sample),
            responses.deaths,
            responses.df_design,
        )
        _ = self._whitened  # a singular covariance is refused here, and not at the fit
        for warning in responses.design_warnings(len(self.names)):
            warn(warning)

    @classmethod
    def _of(cls, sample: Sample, responses: Responses) -> Self:
        model = cls.__new__(cls)
        model._begin(sample, responses)
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        at: ArrayLike | None = None,
        window: float | None = None,
        breaks: ArrayLike | None = None,
        scale: ScaleName = "log",
        variance: Variance = "multinomial",
        add: float = 0,
        groups: str | Sequence[str] | None = None,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        subset: PerRow | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        robust: bool | None = None,
    ) -> Self:
        """Set up a linear model for the life-table survival of groups; `.fit()` gives the results.

        Parameters
        ----------
        formula : str
            A `Surv()` or `Grouped()` response. The groups are the observed combinations of the
            right-hand columns. With several times, `t` is the time: "... ~ C(t) + stage".
        data : DataFrame
            With `Surv()`, a Dask DataFrame is counted partition by partition.
        at : float or list of float
            When survival is modelled; each is one of the breaks.
        window : float, optional
            Model survival through this length of time before each of `at`, among those who reach
            its start. The windows may overlap: `at=[3, 4, 5], window=3`.
        breaks : list of float
            With `Surv()`, the boundaries of the intervals [start, end).
        scale : {"log", "identity", "logit", "cloglog"}
            The model is linear in log S, S, log(S / (1 - S)) or log(-log S).
        variance : {"multinomial", "greenwood"}
            The delta method of Koch, Tolley and Johnson (1971), or Greenwood's formula.
        add : float
            Add this to the deaths and the survivors of any group that lacks one or the other.
        groups : str or list of str, optional
            Further columns that divide the groups, though the model has no terms for them.
        weights, id, survey, subset, missing, timefix, robust
            As in `coxph`.

        Returns
        -------
        GSK

        References
        ----------
        Grizzle, J. E., Starmer, C. F. and Koch, G. G. (1969). Analysis of categorical data by
        linear models. Biometrics 25, 489-504.

        Koch, G. G., Johnson, W. D. and Tolley, H. D. (1972). A linear models approach to the
        analysis of survival and extent of disease in multidimensional contingency tables. Journal
        of the American Statistical Association 67, 783-796.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> formula = "Surv(days / 365.25, dc != 2) ~ C(sex) + C(ulc)"
        >>> fit = sf.gsk(formula, melanoma, breaks=range(9), at=8).fit()
        >>> fit.test_terms()["df"].to_dict(), fit.goodness_of_fit().df
        ({'C(sex)': 1, 'C(ulc)': 1}, 1)
        """
        settings = Settings.checked(at, scale, variance, add, window)
        options = row_options(locals())
        design, rows = cell_design.read_rows(formula, data, groups, len(settings.at), **options)
        grouping = Grouping.of(rows)
        tally = tally_of(rows, grouping, breaks, "gsk", robust, pool=True)
        rates = SurvivalRates(tally, settings, rows.design.tolerance)
        rates.notes += pooled_causes(rows)
        model = cls._of(cell_design.cell_sample(design, rows, grouping, settings.at), rates)
        model.nobs, model.n_subjects = rows.nobs, rows.n_subjects if rows.id else None
        if isinstance(rows, Sample):  # and not on Dask's workers
            model.row_groups = grouping(rows).codes
        return model

    @classmethod
    def from_table(
        cls, counts: Columns, exog: Columns, response: Sequence[str | ArrayLike], *, add: float = 0
    ) -> Self:
        """Set up a linear model for functions of the proportions in a contingency table.

        Parameters
        ----------
        counts : array or DataFrame of shape (populations, responses)
            Each row is an independent multinomial sample.
        exog : array or DataFrame
            The design, with a row for each function.
        response : list of matrices, "log" and "exp"
            The steps, applied from left to right to the proportions, stacked row by row. A matrix
            for one population, or for a few in a row, is applied to each in turn.
        add : float
            Add this to every cell.

        Returns
        -------
        GSK

        References
        ----------
        Grizzle, J. E., Starmer, C. F. and Koch, G. G. (1969). Analysis of categorical data by
        linear models. Biometrics 25, 489-504.

        Examples
        --------
        >>> import survform as sf
        >>> table = [[30, 70], [50, 50]]
        >>> logits = sf.GSK.from_table(table, [[1, 0], [1, 1]], response=["log", [1, -1]])
        >>> logits.fit().ratios().round(3)
            ratio  lower  upper  pvalue
        x2  2.333  1.306  4.168   0.004
        """
        table, populations = checked_table(counts)
        steps = checked_chain(response, table.shape)
        functions = TableFunctions(table, populations, steps, checked_add(add))
        sample = _array_sample(functions.values, exog)
        _warn_if_reordered(counts, "counts", sample.index, exog)
        return cls._of(sample, functions)

    @cached_property
    def _whitened(self) -> Whitened:
        responses = self.responses
        root = whitener(responses.cov, responses.why_singular)
        exog = root @ (self.matrix @ self.basis)
        return Whitened(root, root @ (responses.values - self.offset), exog, exog.T @ exog)

    def evaluate(self, z: FloatArray) -> Evaluation:
        _, values, exog, information = self._whitened
        residuals = values - exog @ z
        return Evaluation(-float(residuals @ residuals) / 2, residuals @ exog, information)

    def score_rows(self, z: FloatArray) -> FloatArray:
        root, values, exog, _ = self._whitened
        return (self.matrix @ self.basis) * (root.T @ (values - exog @ z))[:, None]

    def variance(self, counts: bool = False) -> variance.Variance:
        return variance.Variance(independent_blocks(self.responses.cov))

    def arrays(self) -> tuple[FloatArray, FloatArray]:
        return self.responses.values.copy(), self.matrix

    @property
    def df_resid(self) -> float:
        """The number of functions less the number of parameters."""
        return len(self.matrix) - len(self.names)

    def facts(self) -> dict[str, str]:
        hidden = dict.fromkeys(("Events", "Log-likelihood", "AIC", "Converged"), "")
        return hidden | self.responses.facts() | {"Functions": f"{len(self.matrix)}"}

    def problems(self, optimum: Optimum) -> list[str]:
        problems, responses = super().problems(optimum), self.responses
        if responses.scale in ("log", "identity"):
            linear = self.matrix @ (self.basis @ optimum.params) + self.offset
            survival = SCALES[responses.scale].survival(linear)
            if (outside := np.abs(survival - 0.5) > 0.5 + 1e-9).any():
                problems.append(
                    f"The fitted survival of {listed(responses.index[outside])} lies outside 0 to "
                    '1. The scales "logit" and "cloglog" keep it inside.'
                )
        return problems

    def comparable(self) -> dict[str, Any]:
        return super().comparable() | {"scale": self.responses.scale}

    def nests(self, smaller: Any) -> bool:
        columns = np.column_stack([smaller.matrix, smaller.offset - self.offset])
        same = np.allclose(smaller.responses.values, self.responses.values, rtol=1e-10, atol=0)
        return same and in_span(columns, self.matrix)

    def with_design(self, sample: Sample) -> Self:
        """Other terms on the same groups, so that the fits can be compared."""
        model = self._of(sample, self.responses)
        model.nobs, model.row_groups = self.nobs, self.row_groups
        return model

    def with_responses(self, responses: Responses, rows: Any = slice(None)) -> Self:
        """The same parameters for other functions, which take these rows of the design."""
        changes = {
            "responses": responses,
            "matrix": self.matrix[rows],
            "offset": self.offset[rows],
        }
        model = type(self).__new__(type(self))
        model.__setstate__(self.__getstate__() | changes | {"rows": None, "row_groups": None})
        return model

    # The functions are made in the second step, where the bootstrap expects a sample to fail.
    def resample(self, rng: np.random.Generator) -> Any:
        return self.responses.resampled(rng)

    def with_sample(self, sample: Callable[[], Responses]) -> Self:  # type: ignore[override]
        return self.with_responses(sample())

    def without_data(self) -> Self:
        bare = super().without_data()
        bare.row_groups = None
        return bare


def _time_notes(design: Design, responses: Responses) -> list[str]:
    """What could be misread in a model for several times."""
    if responses.n_times == 1:
        return []
    if not cell_design.uses_time(design):
        return ["The formula has no t, so it takes survival to be the same at all times."]
    if responses.scale == "cloglog":
        return ["The ratios of terms with t compare cumulative hazards, and not hazards."]
    return []


def _warn_if_reordered(table: Any, name: str, index: pd.Index, *others: Any) -> None:
    """Warn of a table whose labels and positions would pair it with different functions."""
    labelled = [isinstance(given, pd.Series | pd.DataFrame) for given in (table, *others)]
    if not labelled[0] or not any(labelled[1:]) or len(table) != len(index):
        return
    if not table.index.equals(index) and table.index.isin(index).all():
        warn(
            f"{name} has the design's row labels in another order, and is used by position. To "
            "match by label, put both in one order with .loc."
        )


def _array_sample(endog: Any, exog: Any) -> Sample:
    """The functions and their design, of which no row can be dropped."""
    if isinstance(endog, str):
        raise SurvformError("The class takes arrays. For a formula, call gsk(formula, data).")
    values, design = (Source(named_columns(table)).frame() for table in (endog, exog))
    if values.shape[1] != 1 or (exog is not None and len(design) != len(values)):
        raise SurvformError(
            f"There must be one column of functions and a row of exog for each, but the functions "
            f"have the shape {values.shape} and exog {design.shape}."
        )
    for name, table in (("endog", values), ("exog", design)):
        if (gaps := pd.isna(table).any(axis=1)).any():
            raise SurvformError(
                f"{name} is missing in the rows {listed(table.index[gaps])}. Leave those functions "
                "out of the design and the covariance alike."
            )
    return as_sample(endog, exog, FROM_ARRAYS, {})


gsk = as_function(GSK.from_formula, "gsk")
