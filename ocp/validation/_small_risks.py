"""Judge a risk that the plain samples left open, by flying draws that an estimator of rare events chooses."""

from __future__ import annotations

import functools
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from ocp._support import TimeLimitError, is_out_of_time
from ocp._support.arguments import Array
from ocp.problem import ChanceTerm, NormTerm
from ocp.validation._draws import GivenDraws
from ocp.validation._flight import fly
from ocp.validation._parallel import BLOCK, in_order
from ocp.validation._rare import rare_risks
from ocp.validation._scenario import Scenario
from ocp.validation._tally import margins_at
from ocp.validation._verdicts import CONFIDENCE, Finding


def estimated(
    finding: Finding, scenario: Scenario, flights: int, seed: np.random.SeedSequence, executor: Executor | None
) -> Finding:
    """The `finding` on a constraint's risk or on the budget, from up to so many further flights."""
    term = None if finding._term is None else scenario.statement.constraints[finding._term]
    assert term is None or isinstance(term, ChanceTerm | NormTerm)
    scenario = replace(scenario, places={} if term is None else {term.index: scenario.binding_places(term)})
    flight = functools.partial(_margins, scenario, finding._term)
    flown = 0

    def margins(draws: Array) -> Array:
        nonlocal flown
        if is_out_of_time():
            raise TimeLimitError("the time limit ended the Monte Carlo")
        flown += len(draws)
        blocks = [(draws[first : first + BLOCK],) for first in range(0, len(draws), BLOCK)]
        return np.concatenate(list(in_order(executor if len(blocks) > 1 else None, flight, blocks)))

    estimate = rare_risks(margins, _draws_in_a_flight(scenario), finding.promised, flights, np.random.default_rng(seed))
    tail = (1 - CONFIDENCE) / 2
    if term is None or finding.node is None:
        low, high = estimate.interval(tail)
        risk, interval = estimate.risks[-1], (low[-1], high[-1])
    else:
        # The largest risk is below its own upper end, but may seem above any one of the lower ends by chance.
        places = scenario.places[term.index]
        low, high = estimate.interval(tail / len(places))[0], estimate.interval(tail)[1]
        worst = int(estimate.risks[:-1].argmax())
        risk, interval = estimate.risks[worst], (low[:-1].max(), high[:-1].max())
        finding = replace(finding, node=places[worst].node, time=places[worst].time)
    return replace(
        finding,
        sampled=float(risk),
        interval=(float(interval[0]), float(interval[1])),
        rare_flights=flown,
        _at_most=float(interval[1]),
    )


def _draws_in_a_flight(scenario: Scenario) -> int:
    counter = GivenDraws(np.zeros((1, 0)))
    with np.errstate(all="ignore"):
        for _ in fly(scenario, 1, counter):
            pass
    return counter.used


def _margins(scenario: Scenario, index: int | None, draws: Array) -> Array:
    """(flights, places, rows), of the constraint with that index, or else of the budget."""
    statement = scenario.statement
    shots = fly(scenario, len(draws), GivenDraws(draws))
    with np.errstate(all="ignore"):
        if index is None:
            spent = sum(shot.spent[int(statement.counts_executed)] for shot in shots)
            return np.nan_to_num(spent - scenario.budget, nan=np.inf)[:, None, None]
        term = statement.constraints[index]
        assert isinstance(term, ChanceTerm | NormTerm)
        places = scenario.places[index]
        wanted = set(places)
        found = {shot.place: margins_at(scenario, term, shot) for shot in shots if shot.place in wanted}
    return np.stack([found[place] for place in places], axis=1)
