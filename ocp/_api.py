"""The public names of `ocp`."""

import ocp.analysis as analysis
import ocp.conjunction as conjunction
import ocp.mission as mission
import ocp.models as models
import ocp.report as report
import ocp.uncertainty as uncertainty
from ocp._support import (
    CompilerWarning,
    InfeasibleError,
    InputError,
    OcpError,
    PropagationError,
    SolveError,
    TimeLimitError,
    UnavailableError,
    UnsupportedError,
)
from ocp._version import __version__
from ocp.analysis import Assessment, Outcome, assess
from ocp.conjunction import Conjunction
from ocp.design import Breach, Check, Design, Iteration, PhaseDesign, Round, load
from ocp.driver import certify, solve
from ocp.export import export_c, export_csv, export_oem
from ocp.formulation import Problem
from ocp.mission import Mission
from ocp.problem import (
    Body,
    Chance,
    Cone,
    Constraint,
    ControlLimit,
    CovarianceBound,
    DeltaV,
    DispersionBound,
    Dynamics,
    Estimate,
    Feature,
    FinalCost,
    Free,
    Gates,
    Gaussian,
    GaussMarkov,
    Guess,
    Horizon,
    InertialFrame,
    Integral,
    Kick,
    LeastBurn,
    Link,
    MissedCorrection,
    NavigationError,
    Observation,
    OpenLoopGates,
    Outages,
    Outliers,
    Output,
    PassiveSafety,
    Phase,
    PlanarChance,
    Quadratic,
    Retargeting,
    RunningCost,
    Schedule,
    Uncertain,
    Unit,
    Units,
)
from ocp.propagation import propagate, sample
from ocp.replanning import NextBurn, Replan, replan
from ocp.scheduling import EpochChoice, TrackingPass, choose_epochs, rank_passes
from ocp.solvers import ClarabelSolver
from ocp.studies import Study, Trial, compare, sweep
from ocp.transcriptions import Method
from ocp.transcriptions.banana import ManeuverTargeting
from ocp.transcriptions.belief import BeliefSpace
from ocp.transcriptions.descent import PoweredDescent
from ocp.transcriptions.shooting import MultipleShooting
from ocp.transcriptions.steering import CovarianceSteering
from ocp.transcriptions.targeting import Aim, LinearTargeting
from ocp.transcriptions.unscented import UnscentedGuidance
from ocp.validation import Finding, MonteCarlo, OperationCost, monte_carlo

__all__ = [
    "Aim",
    "Assessment",
    "BeliefSpace",
    "Body",
    "Breach",
    "Chance",
    "Check",
    "ClarabelSolver",
    "CompilerWarning",
    "Cone",
    "Conjunction",
    "Constraint",
    "ControlLimit",
    "CovarianceBound",
    "CovarianceSteering",
    "DeltaV",
    "Design",
    "DispersionBound",
    "Dynamics",
    "EpochChoice",
    "Estimate",
    "Feature",
    "FinalCost",
    "Finding",
    "Free",
    "Gates",
    "GaussMarkov",
    "Gaussian",
    "Guess",
    "Horizon",
    "InertialFrame",
    "InfeasibleError",
    "InputError",
    "Integral",
    "Iteration",
    "Kick",
    "LeastBurn",
    "LinearTargeting",
    "Link",
    "ManeuverTargeting",
    "Method",
    "MissedCorrection",
    "Mission",
    "MonteCarlo",
    "MultipleShooting",
    "NavigationError",
    "NextBurn",
    "Observation",
    "OcpError",
    "OpenLoopGates",
    "OperationCost",
    "Outages",
    "Outcome",
    "Outliers",
    "Output",
    "PassiveSafety",
    "Phase",
    "PhaseDesign",
    "PlanarChance",
    "PoweredDescent",
    "Problem",
    "PropagationError",
    "Quadratic",
    "Replan",
    "Retargeting",
    "Round",
    "RunningCost",
    "Schedule",
    "SolveError",
    "Study",
    "TimeLimitError",
    "TrackingPass",
    "Trial",
    "UnavailableError",
    "Uncertain",
    "Unit",
    "Units",
    "UnscentedGuidance",
    "UnsupportedError",
    "__version__",
    "analysis",
    "assess",
    "certify",
    "choose_epochs",
    "compare",
    "conjunction",
    "export_c",
    "export_csv",
    "export_oem",
    "load",
    "mission",
    "models",
    "monte_carlo",
    "propagate",
    "rank_passes",
    "replan",
    "report",
    "sample",
    "solve",
    "sweep",
    "uncertainty",
]
