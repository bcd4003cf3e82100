import os
import signal

# The matrices are small, and tests already run one process to a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OCP_CORES", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# A shell starts background jobs with Ctrl-C ignored, and the tests that press it need it heard.
signal.signal(signal.SIGINT, signal.default_int_handler)
