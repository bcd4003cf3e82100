"""Evaluate and integrate CasADi functions on many rows of data at once. Nothing here knows about spacecraft."""

from ocp.kernels._batch import Batch, flatten, interpret
from ocp.kernels._calls import WHOLE, table_rows, whole_table_rows
from ocp.kernels._codegen import compiled, source_of
from ocp.kernels._engine import MOST_JITTER
from ocp.kernels._harmonics import harmonic_gradient
from ocp.kernels._integrator import TIME_ROUNDING, InitialValueProblem, Integrator
from ocp.kernels._rows import split_rows, stack_rows
from ocp.kernels._stages import Evaluator, side_by_side
from ocp.kernels._tableau import SHORT_SPAN, STAGES, step, tableau
