"""From a search of the linear model to a solved and verified design."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ocp._support import InputError, is_out_of_time
from ocp._support.arguments import Array
from ocp.design import Design
from ocp.scheduling._budgets import INFEASIBLE
from ocp.scheduling._burns import Moving, Solved
from ocp.scheduling._epochs import coarse_epochs, epochs_about
from ocp.scheduling._flight import Flight
from ocp.scheduling._rules import Rules
from ocp.scheduling._search import Search

WORTH_A_BURN = 0.01  # of the cost

_ZOOMS = 2
_FINALISTS = 3
_AGREEMENT = 0.025  # of the cost, between the model and a solve. Minima this close may be in either order.
_SAME_COST = 1e-3
_FIRST_MARGIN = 2e-3  # of each bound, in variance
_MARGINS = 5
_POLISH_SOLVES = 24
_FIRST_STEP = 0.02  # of the windows' span
_FLAT = 0.01  # of the cost


class Chooser:
    """Attributes:
    stated: The problem as it was given.
    """

    def __init__(self, moving: Moving, rules_for: Callable[[int], Rules], most: int | None) -> None:
        self.moving = moving
        self._rules_for = rules_for
        self._counts = [len(moving.nodes)] if most is None else list(range(1, most + 1))
        self._check(self._counts[0])
        self._solves: dict[bytes, Solved] = {}
        self.stated = self._solved(None)
        if self.stated.design is None and self.stated.error:
            raise self.stated.error  # there is no nominal to search about

    @functools.cached_property
    def by_number(self) -> list[Solved]:
        """The best for each number of burns that the rules can hold."""
        found: list[Solved] = []
        for count in self._counts:
            try:
                self._check(count)
            except InputError:
                break
            rules = self._rules_for(count)
            guesses = [self.stated.times, *(_with_one_more(found[-1].times, rules) if found else ())]
            found.append(self._best(rules, [guess for guess in guesses if len(guess) == count]))
        if is_out_of_time():
            warnings.warn("the time limit ended the search for epochs, so there may be better ones", stacklevel=1)
        return found

    @functools.cached_property
    def best(self) -> Solved:
        """The fewest burns that cost no more than the first guess, and about the least."""
        failure, least = min(each.merit for each in self.by_number)
        enough = failure, (1 + WORTH_A_BURN) * least
        if len(self.stated.times) in self._counts and self._rules_for(len(self.stated.times)).allow(self.stated.times):
            enough = min(enough, self.stated.merit)
        return next(each for each in self.by_number if each.merit <= enough)

    def profile(self) -> tuple[Array, Array]:
        """Epochs (E,), and the model's cost (M, E) with each of the best's burns at each of them."""
        times = self.best.times
        rules = self._rules_for(len(times))
        epochs = np.union1d(coarse_epochs(self.moving, rules), times)
        search = self._search(rules, epochs[np.diff(epochs, prepend=-np.inf) > rules.rounding])
        costs = np.array([search.along(search.nearest(times), burn) for burn in range(len(times))])
        return search.epochs, np.where(costs < INFEASIBLE, costs, np.nan)

    @property
    def _nominal(self) -> Design:
        assert self.stated.design is not None
        return self.stated.design

    def _check(self, count: int) -> None:
        rules = self._rules_for(count)
        rules.earliest(coarse_epochs(self.moving, rules))

    def _search(self, rules: Rules, epochs: Array, margin: float = 0.0) -> Search:
        return Search(Flight(self.moving, self._nominal, epochs, margin), rules, epochs)

    def _best(self, rules: Rules, guesses: Sequence[Array]) -> Solved:
        epochs = coarse_epochs(self.moving, rules)
        minima = self._search(rules, epochs).minima(guesses)
        finalists = minima[:1]
        for cost, times in minima[1:]:
            if (1 + _SAME_COST) * finalists[-1][0] < cost < min((1 + _AGREEMENT) * minima[0][0], INFEASIBLE):
                finalists.append((cost, times))
        tried = [self._refined(rules, epochs, times) for _, times in finalists[:_FINALISTS]]
        if len(self.stated.times) == len(rules.windows) and rules.allow(self.stated.times):
            tried.insert(0, self.stated)
        best = min(tried, key=_merit)
        is_in_doubt = best.merit[0] > 0 or not self.moving.is_modelled_exactly
        return self._polished(rules, epochs, best) if is_in_doubt and minima[0][0] < INFEASIBLE else best

    def _refined(self, rules: Rules, coarse: Array, start: Array) -> Solved:
        """Zoom in, and solve. If the design misses a bound that the model kept, the model keeps a wider margin."""
        margin = 0.0
        for _ in range(_MARGINS):
            times, epochs = start, coarse
            if margin:
                search = self._search(rules, coarse, margin)
                times = coarse[search.descended(search.nearest(start))]
            for _ in range(_ZOOMS):
                epochs = epochs_about(self.moving, rules, times, epochs)
                search = self._search(rules, epochs, margin)
                schedule = search.descended(search.nearest(times), is_local=True)
                times, cost = epochs[schedule], search.cost(schedule)
            solved = self._solved(times)
            if not solved.merit[0] or cost >= INFEASIBLE:
                break
            margin = 4 * margin or _FIRST_MARGIN
        return solved

    def _polished(self, rules: Rules, epochs: Array, best: Solved) -> Solved:
        """A compass search by solves. It ends when a step either way hardly changes the cost."""
        limit = len(self._solves) + _POLISH_SOLVES
        step = _FIRST_STEP * float(np.ptp(epochs))
        while step > rules.rounding:
            start, worst = best, best.merit
            for burn, sign in itertools.product(range(len(best.times)), (1, -1)):
                times = self.moving.snapped(best.times + sign * step * np.eye(len(best.times))[burn])
                if len(self._solves) >= limit or is_out_of_time():
                    return best
                if rules.allow(times):
                    failure, cost = (tried := self._solved(times)).merit
                    worst = max(worst, tried.merit)
                    best = tried if (failure, (1 + _SAME_COST) * cost) < best.merit else best
            if worst <= (0.0, (1 + _FLAT) * best.merit[1]):
                break
            step *= 0.5 if best is start else 1.0
        return best

    def _solved(self, times: Array | None) -> Solved:
        """Its warnings are kept, since only those of the choice are for the user."""
        if times is not None and len(times) == len(self.stated.times):
            times = None if np.abs(times - self.stated.times).max() <= self.moving.rounding else times
        key = b"" if times is None else times.tobytes()
        if key not in self._solves:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                solved = self.moving.solved(times, None if times is None else self._nominal)
            self._solves[key] = solved._replace(warnings=tuple(caught))
        return self._solves[key]


def _merit(solved: Solved) -> tuple[float, float]:
    return solved.merit


def _with_one_more(times: Array, rules: Rules) -> Iterator[Array]:
    """In the middle of the widest gaps."""
    edges = np.concatenate([[rules.windows.min()], times, [rules.windows.max()]])
    for gap in np.argsort(-np.diff(edges), kind="stable")[:2]:
        yield np.insert(times, gap, edges[gap : gap + 2].mean())
