"""Conic programs, their solvers and SCvx*. This loads SciPy's sparse matrices, so import it only to solve."""

from ocp.solvers.conic._affine import Affine, chain, congruence, join, smat, svec
from ocp.solvers.conic._model import ConicModel, ConicResult, ConicSettings
from ocp.solvers.conic._scvx import Penalty, ScvxResult, ScvxSettings, Step, Subproblem, flat_values, scvx, violation
from ocp.solvers.conic._solve import solve_conic
