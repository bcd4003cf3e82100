"""The parts that a user states. Each checks its own arguments, and binds itself to the dynamics' symbols."""

from ocp.problem._body import Body
from ocp.problem._cone import Cone, ConeTerm
from ocp.problem._constraints import (
    Chance,
    Constraint,
    ConstraintSpec,
    ControlLimit,
    CovarianceBound,
    DispersionBound,
    PassiveSafety,
    PlanarChance,
)
from ocp.problem._costs import (
    CostSpec,
    DeltaV,
    DeltaVTerm,
    FinalCost,
    FinalTerm,
    Quadratic,
    QuadraticTerm,
    RunningCost,
    RunningTerm,
)
from ocp.problem._distributions import Estimate, Gaussian
from ocp.problem._dynamics import Dynamics, Omission
from ocp.problem._execution import ActuatorGates, Gates, NodeGates, OpenLoopGates, joined_gates
from ocp.problem._features import Feature
from ocp.problem._frame import InertialFrame, ccsds_name
from ocp.problem._guess import Guess
from ocp.problem._horizon import Horizon, Nodes, Span, Throughout, resolve_nodes, span_of, stretched, without_instants
from ocp.problem._kicks import Kick, KickTerm
from ocp.problem._links import Free, Integral, Link
from ocp.problem._model import COUNTER_MARGIN, Actuator, Equations, Model, Starts
from ocp.problem._navigation import FILTERS, NavigationSpec, Observation, Sensor
from ocp.problem._navigation_error import NavigationError, OrbitSolutionTerm
from ocp.problem._norms import Entries, NormSymbols, replace_norms, with_safe_lengths, with_safe_norms
from ocp.problem._operations import LeastBurn, MissedCorrection, Operation, Outages, Outliers, Retargeting
from ocp.problem._output import Output, OutputTerm
from ocp.problem._phase import End, Phase
from ocp.problem._ramps import Ramps, mean_norm
from ocp.problem._schedule import Schedule
from ocp.problem._symbols import (
    Aliases,
    Expression,
    Symbols,
    as_expression,
    column_function,
    is_symbolic,
    symbol_keys,
    symbol_names,
    symbol_vector,
    translated,
    uses_control,
)
from ocp.problem._terms import (
    ChanceTerm,
    ConstraintTerm,
    FlightTerm,
    NominalTerm,
    NormTerm,
    SpreadTerm,
    at_the_last_node,
)
from ocp.problem._uncertain import ROLES, Uncertain, UncertainTerm, bind_uncertain
from ocp.problem._units import Unit, Units
from ocp.problem._unmodelled import Disturbance, GaussMarkov
