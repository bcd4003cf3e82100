"""Groups of features that several methods honour whole. A new `Feature` is in none, so every method refuses it."""

from __future__ import annotations

from ocp.problem import Feature

_DYNAMICS = frozenset(
    {Feature.CONTINUOUS_CONTROL, Feature.IMPULSIVE_BURNS, Feature.DISCRETE_DYNAMICS, Feature.MASS_FLOW}
)
_SCHEDULES = frozenset(
    {Feature.SCHEDULED_BURNS, Feature.SCHEDULED_CORRECTIONS, Feature.NO_CORRECTIONS, Feature.SCHEDULED_CUTOFF}
)
REWRITES = frozenset({Feature.PHASES, Feature.FREE_PARAMETERS, Feature.LINK, Feature.INTEGRAL})
_COSTS = frozenset(
    {Feature.DELTA_V_COST, Feature.TIGHT_BUDGET, Feature.QUADRATIC_COST, Feature.RUNNING_COST, Feature.FINAL_COST}
)
_NAVIGATION = frozenset({Feature.PERFECT_KNOWLEDGE, Feature.OBSERVATIONS, Feature.NAVIGATION_ERROR})
_ERRORS = frozenset(
    {
        Feature.INITIAL_SPREAD,
        Feature.PROCESS_NOISE,
        Feature.EXECUTION_ERROR,
        Feature.NOMINAL_EXECUTION_ERROR,
        Feature.UNCERTAIN_CONSTANTS,
        Feature.UNCERTAIN_PROCESSES,
    }
)
_CONSTRAINTS = frozenset(
    {
        Feature.NOMINAL_CONSTRAINT,
        Feature.CONTROL_LIMIT,
        Feature.CHANCE_CONSTRAINT,
        Feature.RELATIVE_CHANCE_CONSTRAINT,
        Feature.COVARIANCE_BOUND,
        Feature.DISPERSION_BOUND,
    }
)

# The driver turns these into constraints at the nodes, and the linear analysis works out such a budget.
BY_THE_DRIVER = frozenset({Feature.ALL_TIMES, Feature.PASSIVE_SAFETY, Feature.EXECUTED_BUDGET})

# What a method gains by taking its covariances from the analysis itself, and not from equations of its own.
BY_THE_ANALYSIS = frozenset(
    {
        Feature.MEASUREMENTS_BETWEEN_NODES,
        Feature.REQUIREMENT_ON_PARAMETERS,
        Feature.EXECUTION_BY_NODE,
        Feature.EXECUTION_BY_THRUSTER,
        Feature.KICKS,
    }
)

# A flight of one phase, from a given state, as the linear covariance analysis describes it.
CLOSED_LOOP = (
    _DYNAMICS | _SCHEDULES | _COSTS | _NAVIGATION | _ERRORS | _CONSTRAINTS | {Feature.TARGET, Feature.FREE_FINAL_TIME}
)
