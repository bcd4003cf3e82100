"""Comparisons of methods and sweeps over parameters. The public names are in `ocp`."""

from ocp.studies._campaign import Evaluation, Job, reason, run_jobs
from ocp.studies._compare import compare
from ocp.studies._fingerprint import fingerprint
from ocp.studies._study import Study, Trial
from ocp.studies._sweep import grid, sweep
