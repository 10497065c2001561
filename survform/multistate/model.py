"""`statecox`: a Cox model for each transition."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, check_option, collected_warnings, listed
from survform.core.saving import saved
from survform.cox.model import CoxPH
from survform.cox.ties.rules import TieMethod
from survform.formula.arguments import Data, Level, Missing, PerRow, RowWeights, row_options
from survform.formula.call import Call, as_function, mask
from survform.formula.evaluation.design import MAIN, Accepts
from survform.formula.input.source import Source
from survform.formula.input.weights import Survey
from survform.formula.sample.sample import Sample, require_events
from survform.formula.syntax.parse import Side, parse_side
from survform.formula.syntax.spelling import split_sides
from survform.multistate.histories import find_state, read_histories
from survform.multistate.results import StateCoxResults
from survform.multistate.stacking import Graph, by_transition, one_transition, sides_of, stacked


@saved
class StateCox(CoxPH):
    """Cox models of the transitions between states, fitted together. `statecox` makes it.

    Examples
    --------
    >>> import survform as sf
    >>> sf.statecox("Surv(days, dc, censored=2) ~ age", sf.datasets.load("melanoma")).exog_names
    ['start -> 1: age', 'start -> 3: age']
    """

    accepts = Accepts(
        "statecox",
        specials=("strata", "cluster", "offset", "after", "tcut", "since", "tt"),
        intercept="implied",
    )
    results_class = StateCoxResults
    title = "Multi-state Cox model"

    def __init__(
        self, sample: Sample, *, graph: Graph, ties: TieMethod = "efron", robust: bool | None = None
    ) -> None:
        super().__init__(sample, ties=ties, robust=robust)
        self.graph, self.firth_available = graph, False
        self.options = {"graph": graph, "ties": ties, "robust": self.options["robust"]}
        self.nobs = len(np.unique(sample.rows))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Data,
        *,
        id: PerRow | None = None,
        state: PerRow | None = None,
        terms: Mapping[tuple[Any, Any], str] | None = None,
        shared: Sequence[str] | Mapping[str, Sequence[tuple[Level, Level]]] = (),
        clock: Literal["forward", "reset"] = "forward",
        absorbing: Level | Sequence[Level] | None = None,
        weights: RowWeights | None = None,
        survey: Survey | None = None,
        subset: PerRow | None = None,
        missing: Missing = "drop",
        timefix: bool = True,
        ties: TieMethod = "efron",
        robust: bool | None = None,
    ) -> Self:
        """Set up a Cox model for each transition that occurs; `.fit()` gives the results.

        Parameters
        ----------
        formula : str
            A response as in `statefit`, and the terms of every transition, as in `coxph`. Each
            transition has a baseline hazard and coefficients of its own.
        data, id, state, absorbing
            As in `statefit`.
        terms : dict, optional
            The terms that some transitions have in place of the formula's, such as
            `{("ill", "dead"): "age + stage"}`. A column that only these use may be missing in
            the other states.
        shared : list or dict, optional
            Terms that have one coefficient in all transitions, such as `["sex"]`; or in some,
            such as `{"sex": [("well", "dead"), ("ill", "dead")]}`.
        clock : {"forward", "reset"}
            Whether the baseline hazards depend on the time of the response, or on the time since
            the state was entered. A subject's first state counts as entered at time 0.
        weights, survey, subset, missing, timefix, ties
            As in `coxph`.
        robust : bool, optional
            As in R, the variance is robust by default whenever there is an `id`.

        Returns
        -------
        StateCox

        References
        ----------
        Putter, H., Fiocco, M. and Geskus, R. B. (2007). Tutorial in biostatistics: competing risks
        and multi-state models. Statistics in Medicine 26, 2389-2430.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.statecox("Surv(days, dc, censored=2) ~ sex", melanoma).fit()
        >>> fit.ratios()["ratio"].round(2).to_dict()
        {'start -> 1: sex': 1.94, 'start -> 3: sex': 1.88}
        """
        check_option("clock", clock, ("forward", "reset"))
        own = _own_sides(terms, data)
        options: dict[str, Any] = {
            "id": id,
            "weights": weights,
            "survey": survey,
            "subset": subset,
            "timefix": timefix,
        }
        options |= {"state": state, "absorbing": absorbing, "accepts": cls.accepts}
        whole = formula
        if own and isinstance(formula, str):
            whole += "".join(f" + ({side.text})" for side in own.values())
            data = _filled(formula, data, own, options)
        sample = read_histories(whole, data, missing=missing, **options)
        require_events(sample)
        if clock == "reset":
            _check_reset(sample)
        graph = Graph.of(sample, clock == "reset")
        usual = _side(split_sides(formula)[1], data) if own else sample.design.side
        sides = sides_of(graph, usual, own)
        sample = by_transition(stacked(sample, graph, cls.accepts), graph, sides, shared)
        robust = True if robust is None and id is not None else robust
        return cls(sample, graph=graph, ties=ties, robust=robust)

    def position(self, origin: Level, to: Level) -> int:
        """The place of a transition in `graph`."""
        if (position := self.graph.find((origin, to), "transition()")) is None:
            raise SurvformError(
                f"Nobody goes from {origin!r} to {to!r} in these rows, so that hazard is 0 and has no "
                f"model. The transitions are {listed(self.graph.names, 20)}."
            )
        return position

    def transition_call(self, origin: Level, to: Level) -> Call | None:
        """The call of `coxph` on the same data for one transition, unless the clock is reset."""
        if self.call is None or self.graph.reset:
            return None
        rows = one_transition(self.sample, self.graph, self.position(origin, to))[0]
        kept = row_options(self.call.options)
        options = kept | {"subset": mask(rows), "ties": self.ties, "robust": self.robust}
        formula = rows.design.formula
        return replace(self.call, function=CoxPH.from_formula, formula=formula, options=options)

    def with_terms(self, terms: list[str]) -> Self:
        design = self.sample.design
        coding = design.coding.keeping(column.term in terms for column in design.coding.columns)
        design = replace(design, codings={MAIN: coding}, notes=())
        return self.with_sample(replace(self.sample, design=design))

    def comparable(self) -> dict[str, Any]:
        return super().comparable() | {"reset": self.graph.reset}

    def facts(self) -> dict[str, str]:
        clock = "Reset at entry" if self.graph.reset else "Forward"
        facts = {"Transitions": str(len(self.graph.pairs)), "Clock": clock}
        return super().facts() | facts | ({} if self.design.side.specials[1:] else {"Strata": ""})


def _side(text: str, data: Any) -> Side:
    text = text.strip().removeprefix("~")
    return parse_side(text, Source(data, "statecox").names, (), text)


def _own_sides(terms: Any, data: Any) -> dict[Any, Side]:
    if terms is None:
        return {}
    if not isinstance(terms, Mapping) or not all(isinstance(v, str) for v in terms.values()):
        raise SurvformError(
            'terms= must give right-hand sides by transition, such as {("ill", "dead"): "age + sex"}.'
        )
    sides = {pair: _side(text, data) for pair, text in terms.items()}
    if roles := [special.label for side in sides.values() for special in side.specials]:
        raise SurvformError(
            f"{listed(roles, quote=False)} is not supported by terms=. Put it in the formula, "
            "where it holds for all transitions."
        )
    return sides


def _filled(formula: str, data: Any, own: dict[Any, Side], options: dict[str, Any]) -> Any:
    """The data with a value in each blank that no transition reads, so that it costs no row."""

    def names(side: Side) -> set[str]:
        return {name for factor in side.factors for name in factor.uses.required}

    source, (response, usual) = Source(data, "statecox"), split_sides(formula)
    unusual = set().union(*map(names, own.values())) - names(_side(usual, data))
    gappy = [name for name in sorted(unusual) if name in source and source[name].isna().any()]
    with suppress(SurvformError), collected_warnings():  # it is all said when the rows are read
        if gappy:
            sample, frame = (
                read_histories(f"{response} ~ 1", data, **options),
                source.frame().copy(),
            )
            data, states = frame, sample.times.causes
        for name in gappy:
            users = [find_state(states, p[0], "") for p, side in own.items() if name in names(side)]
            known, rows = frame[name].notna().to_numpy(), np.arange(len(frame))
            idle = sample.rows[~np.isin(sample.extras["origin"], users) & ~known[sample.rows]]
            # Copies of the values in use leave the levels as they are, and knots nearly so.
            rows[idle] = np.resize(sample.rows[known[sample.rows]], len(idle))
            frame[name] = pd.Series(frame[name].array.take(rows), frame.index)
    return data


def _check_reset(sample: Sample) -> None:
    if sample.design.timed:
        raise SurvformError(
            'Terms that change with time are not supported by clock="reset", since their time '
            "would be ambiguous. Give such a covariate rows of its own, with survsplit() or tmerge()."
        )
    if "since" not in sample.extras and sample.times.entry is not None:
        raise SurvformError('clock="reset" needs id=, to tell when each state was entered.')


statecox = as_function(StateCox.from_formula, "statecox")
