"""One package per method. Internal: the public names are in `ocp`."""

from ocp.transcriptions._method import BuiltInMethod, Method, Report, all_features_but, check_solver_settings
