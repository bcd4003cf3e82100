from ocp.cli import run_process

run_process()
