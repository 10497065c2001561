"""Chained equations on arrays. Each missing value is replaced by that of a donor, a row that has one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from survform.core.arrays import FloatArray, IntArray
from survform.core.linalg import independent_columns
from survform.core.newton import Evaluation, maximize

DONORS = 5
# The precision of a weak normal prior on the logistic slopes of standardized predictors. It keeps
# them finite where a predictor separates the levels.
RIDGE = 0.01


@dataclass(frozen=True)
class Variable:
    """A column as floats, NaN where missing: numbers, or with `levels` codes from 0.

    `partners` are the positions of the variables with which it interacts in the analysis.
    """

    values: FloatArray
    levels: int = 0
    partners: tuple[int, ...] = ()

    @cached_property
    def known(self) -> IntArray:
        """The rows that have a value."""
        return np.flatnonzero(~np.isnan(self.values))

    @cached_property
    def lacking(self) -> IntArray:
        """The others."""
        return np.flatnonzero(np.isnan(self.values))

    def coded(self, donors: IntArray) -> FloatArray:
        """The donors' values, as the columns of a regression."""
        values = self.values[donors, None]
        return (values == np.arange(1, self.levels)).astype(float) if self.levels else values


def donor_rows(
    variables: Sequence[Variable], outcome: FloatArray, maxiter: int, rng: np.random.Generator
) -> list[IntArray]:
    """One imputation: for each variable, the row whose value each row takes."""
    donors = [np.arange(len(outcome)) for _ in variables]
    incomplete = [k for k, variable in enumerate(variables) if len(variable.lacking)]
    for k in incomplete:
        donors[k][variables[k].lacking] = rng.choice(variables[k].known, len(variables[k].lacking))
    columns = [variable.coded(rows) for variable, rows in zip(variables, donors, strict=True)]
    for k in incomplete * (maxiter if len(incomplete) > 1 else 1):
        target = variables[k]
        # Where z modifies the effect of x, the outcome says something else of x at each z.
        products = [columns[j] * y[:, None] for j in target.partners for y in outcome.T]
        x = _standardized(np.hstack([outcome, *columns[:k], *columns[k + 1 :], *products]), target)
        draw = _draw_level if target.levels > 1 else _match_means
        found = draw(x[target.known], target.values[target.known], x[target.lacking], rng)
        donors[k][target.lacking] = target.known[found]
        columns[k] = target.coded(donors[k])
    return donors


def _standardized(x: FloatArray, target: Variable) -> FloatArray:
    """A constant, and those predictors that are independent in the rows with a value."""
    x = x[:, np.ptp(x[target.known], axis=0) > 0]
    x = (x - x[target.known].mean(axis=0)) / x[target.known].std(axis=0)
    known = x[target.known]
    keep = np.flatnonzero(independent_columns(known.T @ known))[: max(len(known) - 2, 0)]
    return np.column_stack([np.ones(len(x)), x[:, keep]])


def _match_means(
    x: FloatArray, y: FloatArray, new: FloatArray, rng: np.random.Generator
) -> IntArray:
    """Predictive mean matching: one of the donors whose fitted mean is nearest to a drawn one."""
    root = linalg.cholesky(x.T @ x)
    beta = linalg.cho_solve((root, False), x.T @ y)
    sigma = np.sqrt(((y - x @ beta) ** 2).sum() / rng.chisquare(max(len(y) - len(beta), 1)))
    wanted = new @ (beta + sigma * linalg.solve_triangular(root, rng.normal(size=len(beta))))

    means = np.round((x @ beta - y.mean()) / (y.std() or 1), 10)
    wanted = (wanted - y.mean()) / (y.std() or 1)
    order = np.argsort(means, kind="stable")  # so that a seed gives one answer on any machine
    means, count = means[order], min(DONORS, len(y))
    # The nearest are neighbours in this order. Their run moves on at each of these midpoints.
    first = np.searchsorted((means[:-count] + means[count:]) / 2, wanted)
    chosen = means[first + rng.integers(count, size=len(wanted))]
    return order[_among_equals(means, chosen, rng)]


def _draw_level(
    x: FloatArray, y: FloatArray, new: FloatArray, rng: np.random.Generator
) -> IntArray:
    """Multinomial logistic regression, whose coefficients are drawn by the Bayesian bootstrap.

    A normal draw would be far too wide where a level is perfectly predicted.
    """
    codes, weights, p = y.astype(np.intp), rng.exponential(size=len(y)), x.shape[1]
    k = int(codes.max())  # the levels after the first
    ridge = np.tile(RIDGE * (np.arange(p) > 0), k)

    chosen, slopes = codes == np.arange(k + 1)[:, None], np.zeros((k + 1, p))

    def evaluate(params: FloatArray) -> Evaluation:
        slopes[1:] = params.reshape(k, p)
        linear = slopes @ x.T
        linear -= linear.max(axis=0)
        odds = np.exp(linear)
        total = odds.sum(axis=0)
        chances = odds[1:] / total
        # The block of levels j and l is X' diag(w P_j (1[j = l] - P_l)) X.
        information = np.empty((k, p, k, p))
        for j, other in combinations_with_replacement(range(k), 2):
            block = (x.T * (weights * chances[j] * ((j == other) - chances[other]))) @ x
            information[j, :, other] = information[other, :, j] = block
        loglike = weights @ ((linear * chosen).sum(axis=0) - np.log(total)) - ridge @ params**2 / 2
        score = ((weights * (chosen[1:] - chances)) @ x).ravel() - ridge * params
        return Evaluation(loglike, score, information.reshape(k * p, k * p) + np.diag(ridge))

    start = np.zeros((k, p))
    start[:, 0] = np.log(chosen[1:] @ weights / (chosen[0] @ weights))
    slopes[1:] = maximize(evaluate, start.ravel()).params.reshape(k, p)
    drawn = (new @ slopes.T + rng.gumbel(size=(len(new), k + 1))).argmax(axis=1)
    return np.unique(codes, return_index=True)[1][drawn]


def _among_equals(ordered: FloatArray, chosen: FloatArray, rng: np.random.Generator) -> IntArray:
    """Any place of each chosen value, or else the same few of many tied donors would serve all."""
    return rng.integers(np.searchsorted(ordered, chosen), np.searchsorted(ordered, chosen, "right"))
