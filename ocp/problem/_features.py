"""The things that a problem can ask of a method."""

from __future__ import annotations

import enum


class Feature(enum.Enum):
    """One thing that a problem asks of a method. The value is the phrase that messages use for it."""

    CONTINUOUS_CONTROL = "continuous control"
    IMPULSIVE_BURNS = "impulsive burns"
    DISCRETE_DYNAMICS = "discrete dynamics"
    MASS_FLOW = "dynamics that depend on |u|, such as a mass flow"

    FREE_INITIAL_STATE = "a free initial state"
    TARGET = "a target state"
    FREE_FINAL_TIME = "a free final time"
    FREE_NODE_TIMES = "free node times"
    FREE_START = "a free start"
    LINEAR_CONTROL = "a linear control"
    HELD_CONTROL = "a held control"
    SCHEDULED_BURNS = "scheduled burns"
    SCHEDULED_CORRECTIONS = "scheduled corrections"
    NO_CORRECTIONS = "a schedule with no corrections"
    SCHEDULED_CUTOFF = "a scheduled cutoff"
    PHASES = "phases"
    FREE_PARAMETERS = "free parameters"

    INITIAL_SPREAD = "a spread of the initial estimate"
    PROCESS_NOISE = "process noise"
    KICKS = "kicks"
    EXECUTION_ERROR = "execution error"
    NOMINAL_EXECUTION_ERROR = "execution error on the nominal control alone"
    EXECUTION_BY_NODE = "execution errors that differ from node to node"
    EXECUTION_BY_THRUSTER = "execution errors that differ from thruster to thruster"
    UNCERTAIN_CONSTANTS = "uncertain parameters"
    UNCERTAIN_PROCESSES = "Gauss-Markov parameters"

    PERFECT_KNOWLEDGE = "perfect state knowledge"
    OBSERVATIONS = "filtered observations"
    MEASUREMENTS_BETWEEN_NODES = "measurements between nodes"
    NAVIGATION_ERROR = "a navigation error with no filter"

    DELTA_V_COST = "a delta-v cost"
    TIGHT_BUDGET = "a tight delta-v budget"
    EXECUTED_BUDGET = "a delta-v budget of the burns as executed"
    SEVERAL_ACTUATORS = "the delta-v of several actuators"
    QUADRATIC_COST = "a quadratic cost"
    RUNNING_COST = "a running cost"
    FINAL_COST = "a final cost"

    NOMINAL_CONSTRAINT = "a nominal constraint"
    LINK = "a link between two nodes"
    INTEGRAL = "an integral constraint"
    CONTROL_LIMIT = "a control limit"
    LEAST_CONTROL = "a least control magnitude"
    CHANCE_CONSTRAINT = "a chance constraint"
    RELATIVE_CHANCE_CONSTRAINT = "a chance constraint relative to the nominal"
    COVARIANCE_BOUND = "a covariance bound"
    DISPERSION_BOUND = "a dispersion bound"
    ALL_TIMES = "a constraint that holds between the nodes"
    PASSIVE_SAFETY = "passive safety"
    REQUIREMENT_ON_PARAMETERS = "a requirement that uses an uncertain parameter"

    def __str__(self) -> str:
        return self.value
