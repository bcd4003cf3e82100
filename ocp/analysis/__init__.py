"""Closed-loop covariance analysis, and the checks of a design. Internal: the public names are in `ocp`."""
