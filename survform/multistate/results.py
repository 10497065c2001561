"""The results of `statecox`: each transition's model, and the probabilities of the states."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NoReturn, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray, row_blocks
from survform.core.errors import SurvformError, check_option, check_size, listed, warn
from survform.core.risksets import EventTimes
from survform.core.saving import saved
from survform.cox.model import CoxPH
from survform.cox.results import CoxPHResults
from survform.curves.confidence_intervals import ConfType
from survform.curves.reading import time_label
from survform.curves.runs import quotient
from survform.formula.arguments import Columns, Data, Level, Seed
from survform.formula.input.source import Source
from survform.multistate.histories import find_state
from survform.multistate.markov import Cohort, MarkovModel
from survform.multistate.semi_markov import SemiMarkovModel
from survform.multistate.stacking import ROW, one_transition
from survform.multistate.state_curves import StateCurves, StateEstimator
from survform.prediction.baseline import Baseline, Dependence
from survform.prediction.paths import rounded_up
from survform.prediction.population import Population, model_inputs, read_settings
from survform.prediction.results import Query, Target

if TYPE_CHECKING:
    from survform.multistate.model import StateCox

Method = Literal["exponential", "product-limit"]
NOT_A_RISK = (
    "is not available for several states, where exp(-hazard) of one transition is the probability "
    "of nothing. statefit(newdata) gives the probability of each state."
)


@saved
class StateCoxResults(CoxPHResults):
    """Fitted Cox models of the transitions. A coefficient is named as "well -> ill: age".

    Where a method of a Cox fit takes new rows, they name their transition in a column `transition`.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.statecox("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma")).fit()
    >>> fit.transition("start", 1).ratios().round(2)
         ratio  lower  upper  pvalue
    sex   1.94   1.15   3.26    0.01
    """

    model: "StateCox"

    @property
    def transitions(self) -> pd.DataFrame:
        """The numbers of transitions, as in `StateCurves`."""
        return self.model.graph.counts.copy()

    def transition(self, origin: Level, to: Level) -> CoxPHResults:
        """Return one transition's model as a Cox fit, for its tables, residuals and checks.

        Shared coefficients keep the estimates and the variances of the joint fit.

        Parameters
        ----------
        origin, to
            The state that the transition leaves, and the one that it enters.

        Returns
        -------
        CoxPHResults

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.statecox("Surv(days, dc, censored=2) ~ age", sf.datasets.load("melanoma")).fit()
        >>> fit.transition("start", 1).ratios().round(3)
             ratio  lower  upper  pvalue
        age  1.019  1.002  1.037   0.028
        """
        model, graph = self.model, self.model.graph
        position = model.position(origin, to)
        sample, columns = one_transition(model.sample, graph, position)
        own = CoxPH(sample, ties=model.ties, robust=model.robust)
        columns = [columns[sample.design.coding.names.index(name)] for name in own.names]
        if all(np.sum(model.design.coding.columns[k].parts[-1][1]) == 1 for k in columns):
            own.call = model.transition_call(origin, to)
            return own.fit(self.record.params[columns])
        own.not_a_likelihood = "this transition shares coefficients. Test them in the joint fit."
        fit = own.fit(self.record.params[columns], maxiter=0)
        fit.converged = self.converged
        fit.record.notes[:] = ["Shared coefficients are estimated from all their transitions."]
        fit.record.cov[:] = self.record.cov[np.ix_(columns, columns)]
        fit.__dict__.update(self._steps_of(graph.names[position], columns))
        return fit

    def _steps_of(self, name: str, columns: list[int]) -> dict[str, Any]:
        """One transition's part of the baseline, and of the dependence of its steps."""
        whole, dependence, strata = self._baseline, self._dependence, self.model.design.strata
        assert strata is not None and whole.end is not None and whole.opening is not None
        own = np.flatnonzero(strata[self.model.graph.column] == name)
        steps, times = slice(*whole.times.segments.bounds[[own[0], own[-1] + 1]]), whole.times
        baseline = Baseline(
            EventTimes(
                times.time[steps], times.stratum[steps] - own[0], times.count[steps], len(own)
            ),
            whole.hazard[steps],
            whole.variance[steps],
            whole.hazard_mean[steps, columns],
            whole.means[own[:, None], columns],
            whole.shift[own],
            float(whole.opening[own].min()),
            whole.end[own],
            whole.opening[own],
        )
        if dependence is not None:
            found, groups = np.unique(dependence.groups[steps], return_inverse=True)
            kept = np.append(columns, len(self.record.params) + found).astype(np.intp)
            cov = dependence.cov[np.ix_(kept, kept)]
            dependence = Dependence(dependence.variance[steps], groups, cov)
        return {"_baseline": baseline, "_dependence": dependence}

    def survfit(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for several states. Use `statefit`."""
        raise SurvformError(f"survfit() {NOT_A_RISK}")

    def calibration(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for several states. Compare `standardize` with the function `statefit`."""
        raise SurvformError(f"calibration() {NOT_A_RISK}")

    def subgroups(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for several states. Use `subgroups` of one `transition`."""
        origin, to = (self.model.graph.states[k] for k in self.model.graph.pairs[0])
        raise SurvformError(
            "subgroups() is for one transition at a time, as in "
            f"fit.transition({origin!r}, {to!r}).subgroups(...)."
        )

    def attributable_fraction(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for several states. Take the ratio of two probabilities from `standardize`."""
        raise SurvformError(f"attributable_fraction() {NOT_A_RISK}")

    def concordance(
        self, newdata: Columns | None = None, *, at: float | None = None, cause: Level | None = None
    ) -> Any:
        """Compute Harrell's C within the transitions, or for the risk of one competing cause.

        Parameters
        ----------
        newdata : DataFrame, optional
            Other subjects, with their outcomes, on whom to validate the fit. They need `at`.
        at, cause : optional
            Rank the subjects by their predicted risk of this cause by this time.

        Returns
        -------
        Concordance

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.statecox("Surv(days, dc, censored=2) ~ age", sf.datasets.load("melanoma")).fit()
        >>> fit.concordance().summary_frame().round(2)
           estimate    se  lower  upper
        0      0.62  0.04   0.55   0.69
        """
        if newdata is not None and at is None:
            raise SurvformError(
                "concordance(newdata) is for one transition: use transition(origin, to).concordance() "
                "with the rows that are in that origin."
            )
        return super().concordance(newdata, at=at, cause=cause)

    def _checked_cause(self, at: float, cause: Any) -> Any:
        states, (origin, to) = self.model.graph.states, self.model.graph.pairs.T
        if np.ptp(origin) or origin[0] in to:
            raise SurvformError(
                "The risk of a cause needs competing risks, whose transitions all leave one state. "
                "Here, give sf.validate one row for each subject, with the time to an absorbing "
                "state, and its probability from statefit(newdata)."
            )
        causes = [states[k] for k in to]
        if cause is None and len(causes) > 1:
            raise SurvformError(
                f"The fit has the causes {listed(causes)}. Choose one, as in cause={causes[0]!r}."
            )
        cause = causes[0 if cause is None else find_state(causes, cause, "cause")]
        return cause if "censored" in self.model.design.response.settings else None

    def _risk_by(self, data: Any, at: float, cause: Any) -> FloatArray:
        """The probability that `statefit` gives, whose exponential has a closed form here."""
        graph, rows = self.model.graph, Source(self._new_rows(data), "Prediction").frame()
        own = np.array([cause is None or graph.states[k] == cause for k in graph.pairs[:, 1]])
        times = self._baseline.times.time
        times, risk = np.union1d(times[times <= rounded_up(at)], at), np.empty(len(rows))
        for block in row_blocks(len(rows), len(times) * len(own)):
            copies = (rows.iloc[block].assign(**{graph.column: name}) for name in graph.names)
            cumhaz = np.array([self.predict(copy, "cumhaz", times) for copy in copies])
            whole = cumhaz.sum(axis=0)
            share = quotient(np.diff(cumhaz[own].sum(axis=0), prepend=0), np.diff(whole, prepend=0))
            risk[block] = (share * np.diff(-np.expm1(-whole), prepend=0)).sum(axis=1)
        return np.minimum(risk, 1)

    def _answer(self, query: Query) -> Any:
        if query.which in ("survival", "quantile"):
            raise SurvformError(f'which="{query.which}" {NOT_A_RISK}')
        return super()._answer(query)

    def statefit(
        self,
        newdata: Columns | None = None,
        *,
        start_state: Level | None = None,
        start_time: float | None = None,
        method: Method = "exponential",
        nsim: int = 200_000,
        seed: Seed = 0,
        conf_type: ConfType = "log",
        alpha: float = 0.05,
    ) -> StateCurves:
        """Predict the probability of each state for each row, with confidence intervals.

        Parameters
        ----------
        newdata : DataFrame or dict
            The covariates, which keep their values in every state.
        start_state : optional
            The state at the start. By default, as in R, the mixture that the data start with,
            which counts as known.
        start_time : float, optional
            When that is. Under `clock="reset"` the state has then just been entered.
        method : {"exponential", "product-limit"}
            How the hazards at one time become probabilities: by the matrix exponential, as in R
            survival, or as they are, as in riskRegression and the Aalen-Johansen estimate.
        nsim, seed
            Under `clock="reset"`, the number of simulated paths for each curve, and their seed.
        conf_type, alpha
            As in `survfit`.

        Returns
        -------
        StateCurves

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.statecox("Surv(days, dc, censored=2) ~ age", sf.datasets.load("melanoma")).fit()
        >>> fit.statefit({"age": 70}).summary_frame(1826)[["state", "probability", "se"]].round(2)
           state  probability    se
        0  start         0.63  0.05
        1      1         0.28  0.05
        2      3         0.09  0.03
        """
        inputs = self._covariates()
        if newdata is None and inputs:
            raise SurvformError(
                f"statefit() needs new data, with {listed(inputs, 12)}: a curve at the covariates' "
                "means describes no real subject. standardize() gives the average."
            )
        rows = pd.DataFrame(index=[0]) if newdata is None else self._new_rows(newdata)
        rows = Source(rows, "statefit()").frame().reset_index(drop=True)
        if not len(rows):
            raise SurvformError("The new data have no rows, so there are no curves.")
        initial = self._initial(start_state)[None]
        cohort, ends = self._cohort(rows, initial, start_time)
        groups = rows[[name for name in inputs if name in rows]]
        estimator, notes = self._estimator(cohort, method, nsim, seed)
        return self._curves(estimator, groups, ends, "Predicted", notes, conf_type, alpha)

    def standardize(  # type: ignore[override]
        self,
        at: Mapping[str, Any] | pd.DataFrame | None = None,
        *,
        data: Data | None = None,
        weights: str | ArrayLike | None = None,
        target: Target | None = None,
        start_state: Level | None = None,
        start_time: float | None = None,
        method: Method = "exponential",
        nsim: int = 200_000,
        seed: Seed = 0,
        conf_type: ConfType = "log",
        alpha: float = 0.05,
    ) -> StateCurves:
        """The subjects' mean probability of each state, had they all the covariate values of `at`.

        The result's `compare` and `compare_rmst` give differences and ratios. The time taken grows
        with the number of distinct subjects times the number of event times.

        Parameters
        ----------
        at, data, weights, target
            As in a Cox fit's `standardize`. A subject's covariates are those of its first row.
        start_state : optional
            The state that all start in. By default the fit's subjects start in their own.
        start_time, method, nsim, seed, conf_type, alpha
            As in `statefit`.

        Returns
        -------
        StateCurves

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.statecox("Surv(days, dc, censored=2) ~ sex + age", melanoma).fit()
        >>> fit.standardize({"sex": [1, 2]}).compare(1826)["difference"].round(2).tolist()
        [-0.13, 0.12, 0.01]
        """
        check_option("target", target, (None, "population", "sample"))
        settings, inputs = read_settings(self.model.design, at), self._covariates()
        if self.model.graph.column in settings:
            raise SurvformError(
                "at= cannot set the transition: all of them make the probabilities."
            )
        if data is None and weights is not None:
            raise SurvformError(
                "weights= belongs to data=. The fit's subjects have the fit's weights."
            )
        own = data is None
        population = (
            self._population() if own else Population.of_data(self._new_rows(data), weights)
        )
        sample = self.model.rows
        if own and sample and sample.id == ROW and np.ptp(sample.times.start[sample.first_rows]):
            warn("standardize() takes each row as a subject. If one has several, fit with id=.")
        initial = self._initials(population, start_state, start_time)
        varying = [name for name in inputs if name in population.rows and name not in settings]
        table = pd.DataFrame(initial).assign(**{n: population.rows[n].array for n in varying})
        kind = table.groupby(list(table), dropna=False, observed=True).ngroup().to_numpy()
        example = np.unique(kind, return_index=True)[1]
        kinds = replace(population, rows=population.rows.iloc[example])
        cohort, ends = self._cohort(pd.concat(kinds.copies(settings)), initial[example], start_time)
        ends = ends.reshape(len(settings), -1).min(axis=0)
        shares = population.shares(~np.isnan(ends)[kind])
        sampled = own if target is None else target == "population"
        sampling = partial(self._sampling, population) if sampled else None
        cohort = replace(cohort, kind=kind, shares=shares, sampling=sampling)
        estimator, notes = self._estimator(cohort, method, nsim, seed)
        whose = "as a sample of a population" if sampled else "whose covariates count as fixed"
        notes = [f"The mean over {(shares > 0).sum():,} subjects, {whose}.", *notes]
        ends = np.full(len(settings), ends[kind][shares > 0].min())
        return self._curves(estimator, settings, ends, "Standardized", notes, conf_type, alpha)

    def _covariates(self) -> list[str]:
        return [name for name in model_inputs(self.model.design) if name != self.model.graph.column]

    def _initial(self, state: Any) -> FloatArray:
        graph = self.model.graph
        if state is None:
            return graph.initial
        return np.eye(len(graph.states))[find_state(graph.states, state, "start_state")]

    def _initials(self, population: Population, state: Any, time: float | None) -> FloatArray:
        """The probabilities that each subject starts with."""
        initial, rows = self._initial(state), population.rows_in_fit
        if initial.max() == 1:
            return np.tile(initial, (len(population.rows), 1))
        if rows is None or time is not None or np.ptp(self.model.sample.times.start[rows]):
            raise SurvformError(
                "The subjects begin in several states, and which one each is in at the start is not "
                f"known. Choose one, such as start_state={self.model.graph.states[initial.argmax()]!r}."
            )
        return np.eye(len(initial))[self.model.sample.extras["origin"][rows]]

    def _cohort(
        self, rows: pd.DataFrame, initial: FloatArray, start_time: float | None
    ) -> tuple[Cohort, FloatArray]:
        """The hazards of some rows, and until when each is known; NaN with a missing value."""
        graph, hazard, start = self.model.graph, self._hazard(), self._starts(start_time, 1)
        size = len(graph.pairs)
        check_size(
            len(rows) * size * (16.0 + 2 * len(self.record.params)), "This", "Ask for fewer curves."
        )
        # That nobody is yet in a later state at the start is no cause for a warning.
        hazard = replace(hazard, baseline=replace(hazard.baseline, opening=None))
        copies = rows.iloc[np.arange(len(rows)).repeat(size)]
        copies = copies.assign(**{graph.column: np.tile(graph.names, len(rows))})
        paths = hazard.paths(copies, None if graph.reset else start)
        complete = paths.complete.reshape(-1, size).all(axis=1)
        begin, ends = paths.start, np.fmax.reduce(paths.end.reshape(-1, size), axis=1)
        if graph.reset:
            begin, ends = 0.0 if start is None else float(start[0]), np.full(len(rows), graph.end)
            if begin > graph.end:
                raise SurvformError(
                    f"start_time={begin:g} is past the last follow-up, {graph.end:g}."
                )
        one = np.zeros(1, dtype=np.intp), np.ones(1)
        cohort = Cohort(hazard.subjects(paths), graph.pairs, initial, *one, None, begin, graph.end)
        return cohort, np.where(complete, ends, np.nan)

    def _estimator(
        self, cohort: Cohort, method: Method, nsim: int, seed: Any
    ) -> tuple[StateEstimator, list[str]]:
        check_option("method", method, get_args(Method))
        if not isinstance(nsim, int | np.integer) or nsim < 1000:
            raise SurvformError(f"nsim={nsim!r} must be a whole number, 1000 or more.")
        if not self.model.graph.reset:
            return MarkovModel(cohort, method == "product-limit"), []
        if method != "exponential":
            raise SurvformError(f'method="{method}" is not available with clock="reset".')
        fixed = int(np.random.default_rng(seed).integers(2**62))
        note = f"From {nsim:,} simulated paths: a probability is within about {nsim**-0.5:.1g}."
        return SemiMarkovModel(cohort, int(nsim), fixed), [note]

    def _curves(
        self,
        estimator: StateEstimator,
        groups: pd.DataFrame,
        ends: FloatArray,
        kind: str,
        notes: list[str],
        conf_type: ConfType,
        alpha: float,
    ) -> StateCurves:
        notes = [*self._curve_text()["notes"], *notes]
        notes += [f"From time {estimator.start:g}."] * bool(estimator.start)
        return StateCurves(
            estimator,
            groups,
            self.transitions,
            ends,
            conf_type=conf_type,
            alpha=alpha,
            title=f"{kind} state probabilities: {self.model.formula}",
            notes=notes,
            time_label=time_label(self.model.design),
            n_dropped=self.n_dropped,
            df_design=self.model.df_design,
        )
