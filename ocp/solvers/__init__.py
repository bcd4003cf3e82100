"""Optimisation algorithms and solver adapters; nothing here knows about spacecraft. Internal."""

from ocp.solvers._backends import CONIC_SOLVERS, NLP_SOLVERS, PyomoSolver, adapter, import_extra, require, solve_nlp
from ocp.solvers._clarabel_solver import ClarabelSolver
from ocp.solvers._ddp import ControlProblem, DdpSettings, solve_ddp
from ocp.solvers._ddp_sweeps import StageDynamics, Terms
from ocp.solvers._nlp import NlpResult, NlpSettings, NonlinearProgram
from ocp.solvers._options import plain_options
from ocp.solvers._restoration import restored
from ocp.solvers._stagewise import ProgramBuilder, Stage
from ocp.solvers._status import Status
