"""Errors, the compiler's cache, atomic writes and Ctrl-C. The command imports this first, so it loads no numerics."""

from ocp._support._caching import cached_with
from ocp._support._compiler import cache_directory, compiler, library
from ocp._support._cores import can_fork, cores, on_all_cores, on_cores
from ocp._support._deadline import OUT_OF_TIME, is_out_of_time, limited_to
from ocp._support._errors import (
    CompilerWarning,
    InfeasibleError,
    InputError,
    OcpError,
    PropagationError,
    SolveError,
    TimeLimitError,
    UnavailableError,
    UnsupportedError,
)
from ocp._support._files import atomic_write, inert, write_text
from ocp._support._html import Html, badge, captioned, joined, note, table, tag
from ocp._support._interrupt import deferred_interrupt, heeded_interrupt
from ocp._support._release import library_versions, package_folders, release, require_release
