"""A design as a small C library."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ocp._support import InputError
from ocp.design import Design, trajectory_of
from ocp.export._equations import NavigationKernels, equations_file, navigation_sources, saturating_limits
from ocp.export._nlp import nlp_file_names, nlp_sources
from ocp.export._syntax import BANNER, from_template, identifiers
from ocp.export._tables import policy_file, tables_file
from ocp.export._writing import Files, Location, as_path, exportable_statement, is_ours, write_files
from ocp.formulation import Problem, Statement, Timeline, timeline_of
from ocp.kernels import STAGES
from ocp.propagation import augmented_scales, typical_scales, variational_equations
from ocp.transcriptions import Method
from ocp.validation import substep_counts

DEFAULT_NAME = "guidance"

_MAKEFILE = """# {banner}
CFLAGS ?= -std=c99 -O2 -Wall -Wextra -Werror

all: {targets}

demo: demo.c {name}.o {name}.h
\t$(CC) $(CFLAGS) $(LDFLAGS) -o $@ demo.c {name}.o -lm

{name}.o: {name}.c {name}.h {name}_equations.inc {name}_tables.inc {name}_simulation.inc

# What flies, without the simulation.
{name}_flight.o: {name}.c {name}.h {name}_equations.inc {name}_tables.inc
\t$(CC) $(CFLAGS) -D{NAME}_FLIGHT_ONLY -c -o $@ {name}.c
{nlp_rule}
clean:
\trm -f {targets} {name}_flight.o

.PHONY: all clean
"""

_NLP_RULE = """
# Optimising the second derivatives can take minutes. For the fastest code: make NLP_CFLAGS=-O2
NLP_CFLAGS ?= -O0
{name}_nlp.o: {name}_nlp.c {name}_nlp.h {name}_nlp.inc
\t$(CC) $(CFLAGS) $(NLP_CFLAGS) -c -o $@ {name}_nlp.c
"""


def export_c(
    problem: Problem, design: Design, directory: Location, *, name: str = DEFAULT_NAME, nlp: Method | None = None
) -> None:
    """Write the dynamics, the navigation filter and the guidance law as C99, with a Makefile and a demo.

    Args:
        directory: Made if it is missing. Only files from an earlier export are replaced.
        name: Starts the name of every file, function and macro, so that one program can hold several designs.
        nlp: The method that made the design, to write its objective, constraints and derivatives as well.

    Raises:
        SolveError: The design has not converged.
        InputError: The design is for another problem, or a file is in the way; as `UnsupportedError`,
            a part of the problem has no C form.
    """
    write_files(c_files(problem, design, directory, name, nlp))


def c_files(problem: Problem, design: Design, directory: Location, name: str, nlp: Method | None) -> Files:
    folder = as_path(directory, "export_c directory")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"export_c directory: expected a folder, got the file {folder}")
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name) or name.lower() == "demo":
        raise InputError(f"export_c name: expected a C identifier of up to 40 characters, not 'demo', got {name!r}")
    files: dict[Path, str | None] = {folder / file: text for file, text in _sources(problem, design, name, nlp).items()}
    for path in files:
        if (path.exists() or path.is_symlink()) and not is_ours(path):
            raise InputError(f"{path} is in the way, and no export wrote it: move it, or choose another folder")
    # An earlier program would belong to a design that is no longer here.
    return {folder / file: None for file in nlp_file_names(name) if is_ours(folder / file)} | files


def _sources(problem: Problem, design: Design, name: str, nlp: Method | None) -> dict[str, str]:
    statement = exportable_statement(problem, design, "export_c")
    model = statement.augmented.truth
    scales = augmented_scales(statement.augmented, typical_scales(statement, trajectory_of(design)))
    timeline = timeline_of(statement, design.times)
    sources = navigation_sources(statement, timeline)
    limits = saturating_limits(statement)
    substeps = substep_counts(statement.augmented, design, typical_scales(statement, trajectory_of(design)))
    kicks = np.unique([time for kick in model.kicks for time in kick.times])  # each ends a substep of its own
    substeps = substeps + np.count_nonzero((kicks > design.times[:-1, None]) & (kicks < design.times[1:, None]), axis=1)
    packed = len(variational_equations(model, True, model.noisy).floors(scales))
    return {
        **({} if nlp is None else nlp_sources(name, problem, design, nlp)),
        f"{name}.h": _header(name, statement, design, timeline, sources, int(substeps.max())),
        f"{name}.c": from_template("guidance.c", name, stages=STAGES, packed=packed),
        f"{name}_equations.inc": equations_file(statement, scales, sources, limits),
        f"{name}_tables.inc": tables_file(name, statement, design, timeline, scales, sources, limits, substeps),
        f"{name}_simulation.inc": from_template("simulation.c", name),
        f"{name}_policy.txt": policy_file(statement, design, timeline),
        "demo.c": from_template("demo.c", name),
        "Makefile": _MAKEFILE.format(
            banner=BANNER,
            name=name,
            NAME=name.upper(),
            targets=f"demo {name}.o" + ("" if nlp is None else f" {name}_nlp.o"),
            nlp_rule="" if nlp is None else _NLP_RULE.format(name=name),
        ),
    }


def _header(
    name: str,
    statement: Statement,
    design: Design,
    timeline: Timeline,
    sources: Sequence[NavigationKernels],
    substeps: int,
) -> str:
    model = statement.augmented.truth
    named = {"STATE": model.state_names, "CONTROL": model.control_names, "SENSOR": [source.name for source in sources]}
    enumerations = [
        "enum {\n  " + ",\n  ".join(identifiers(f"{name.upper()}_{kind}", names)) + "\n};"
        for kind, names in named.items()
        if names
    ]
    return from_template(
        "guidance.h",
        name,
        method=re.sub(r"\W", "_", design.method, flags=re.ASCII),
        nx=model.nx,
        nu=model.nu,
        uncertain=len(statement.augmented.terms),
        waiting=timeline.slots.max() + 1,
        segments=len(design.controls),
        sensors=len(sources),
        max_reading=max((source.measurement.numel_out(0) for source in sources), default=1),
        max_draws=max([model.nu + 2 * model.nx * substeps, *(source.measurement.numel_in(2) for source in sources)]),
        impulsive=int(model.impulsive),
        discrete=int(model.discrete),
        indices="\n".join(["/* Places in the state, in the control and among the sensors. */", *enumerations]),
    )
