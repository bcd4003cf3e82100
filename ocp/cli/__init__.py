"""The `ocp` command. Internal."""

from ocp.cli._main import run_process
