"""One package per method. Internal: the public names are in `ocp`."""

from ocp.transcriptions._features import BY_THE_ANALYSIS, BY_THE_DRIVER, CLOSED_LOOP, REWRITES
from ocp.transcriptions._method import BuiltInMethod, Method, Report, check_solver_settings
