"""The numbers behind the exported C: the design, the schedules and the integrator's settings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

from ocp._support.arguments import Indices
from ocp.analysis import INTEGRATION_TOLERANCE, augmented_gains
from ocp.design import Design, trajectory_of
from ocp.export._equations import NavigationKernels, c_name
from ocp.export._syntax import BANNER, array, included_file, literal, structures
from ocp.formulation import Augmented, Measurement, Statement, Timeline
from ocp.kernels import MOST_JITTER, TIME_ROUNDING, tableau
from ocp.problem import LeastBurn, NormTerm
from ocp.propagation import Flow, Scales
from ocp.uncertainty import factor_of, lower_factor

_MARGIN = 1.5  # on the nominal's number of steps, which makes each one's error 40 times smaller
_SPARE_FACTOR, _SPARE_STEPS = 4, 100  # for a close pass, or for a switch that the nominal does not meet

_LIMIT = """static const struct limit {
  const unsigned char *applies;
  void (*size)(const double *t, const double *state, const double *control, double *size);
  double minimum, maximum;
} limits[]"""

_CUT_OFF = """static const struct cut_off {
  int node, last_usable, place;
  double deadline;
} cut_offs[]"""

_KICK = """static const struct kick {
  double time;
  void (*add)(const double *t, const double *packed, double *with_its_covariance);
} kicks[]"""

_SENSOR_MODEL = """static const struct {
  void (*update)(const double *t, const double *estimate, const double *factor, const double *measurement,
      const double *nominal, double *new_estimate, double *new_factor, double *residual, double *sigmas);
  double gate; /* zero for none */
} sensor_models[]"""

_SENSOR_TRUTH = """static const struct {
  void (*read)(const double *t, const double *truth, const double *draws, double *measurement);
} true_sensors[]"""


def tables_file(
    name: str,
    statement: Statement,
    design: Design,
    timeline: Timeline,
    scales: Scales,
    sources: Sequence[NavigationKernels],
    limits: Mapping[NormTerm, ca.Function],
    substeps: Indices,
) -> str:
    augmented, segments = statement.augmented, len(design.controls)
    model = augmented.truth
    initial_factor = lower_factor(factor_of(statement.prior.filter_error(augmented)))
    least_burn = next((each.size for each in statement.operations if isinstance(each, LeastBurn)), 0.0)
    return included_file(
        [
            *_design(name, statement, design, timeline),
            *_execution(statement, timeline),
            *_cut_offs(timeline),
            array("static const double initial_factor[NX * NX]", initial_factor.ravel()),
            f"static const double least_burn = {least_burn!r};",
            f"#ifndef {name.upper()}_FLIGHT_ONLY",
            f"static const int noisy = {model.noisy:d};",
            array(f"const int {name}_substeps[]", substeps),
            structures(_SENSOR_TRUTH, [*((c_name(source.measurement),) for source in sources), ("NULL",)]),
            "#endif",
            *_sensors(name, sources, segments),
            _measurements(name, timeline),
            *_limits(limits, segments),
            *(() if model.discrete else _integration(name, augmented, design, scales)),
        ]
    )


def policy_file(statement: Statement, design: Design, timeline: Timeline) -> str:
    """The numbers for `load_policy`: NX and NU, and then each command's time, state, control and gain."""
    gains = augmented_gains(statement, timeline, design.gains, design.parameter_gains)
    states = statement.augmented.states(design.states[:-1])
    rows = np.column_stack([design.times[:-1], states, design.controls, gains.reshape(len(gains), -1)])
    lines = (" ".join(map(repr, row)) for row in rows.tolist())
    return "\n".join([f"# {BANNER}", f"{states.shape[1]} {statement.model.nu}", *lines, ""])


def _design(name: str, statement: Statement, design: Design, timeline: Timeline) -> Iterator[str]:
    model = statement.augmented.truth
    gains = augmented_gains(statement, timeline, design.gains, design.parameter_gains)
    yield array(f"const double {name}_cutoffs[]", timeline.delays)
    yield array(f"const double {name}_times[]", design.times)
    yield array(f"const double {name}_states[][NX]", statement.augmented.states(design.states))
    yield array(f"const double {name}_controls[][NU]", design.controls)
    yield array(f"const double {name}_slopes[][NU]", model.ramps.slopes if model.ramps else 0 * design.controls)
    yield array(f"const double {name}_gains[][NU * NX]", gains.reshape(len(gains), -1))
    for kind, names in (("state", model.state_names), ("control", model.control_names)):
        yield f"const char *const {name}_{kind}_names[] = {{{', '.join(map(literal, names))}}};"


def _schedule(identifier: str, nodes: np.ndarray, segments: int) -> str:
    return array(f"static const unsigned char {identifier}[]", np.isin(np.arange(segments + 1), nodes).astype(int))


def _execution(statement: Statement, timeline: Timeline) -> Iterator[str]:
    numbers = {gates: number for number, gates in enumerate(statement.execution._models, 1)}
    yield array("static const double execution_model[]", np.array([numbers.get(gates, 0) for gates in timeline.gates]))
    yield array("static const unsigned char is_thrust[]", (statement.model.error_weights(0.5) != 1).astype(int))
    yield f"static const int error_of_nominal = {not statement.execution.on_corrections:d};"
    yield f"static const int linearised = {statement.filter == 'linearised':d}; /* the filter, about the nominal */"


def _cut_offs(timeline: Timeline) -> Iterator[str]:
    """For each correction that leaves out measurements: its node, the last that it uses, its place and deadline."""
    slots = timeline.slots
    rows = [
        (node, timeline.last_usable[node], slots[node], timeline.deadlines[node])
        for node in np.flatnonzero(timeline.stale)
    ]
    if rows:
        yield structures(_CUT_OFF, [*rows, (-1, 0, 0, 0)])


def _sensors(name: str, sources: Sequence[NavigationKernels], segments: int) -> Iterator[str]:
    facts, models = [], []
    for index, (label, nodes, measurement, update, gate) in enumerate(sources):
        yield _schedule(f"planned{index}", nodes, segments)
        facts.append((literal(label), measurement.numel_out(0), measurement.numel_in(2), f"planned{index}"))
        models.append((c_name(update), gate or 0))
    yield structures(f"const {name}_sensor {name}_sensors[]", [*facts, ("NULL", 0, 0, "NULL")])
    yield structures(_SENSOR_MODEL, [*models, ("NULL", 0)])


def _measurements(name: str, timeline: Timeline) -> str:
    """Those between the nodes, in order."""
    rows = []
    for event in timeline.events:
        if isinstance(event, Measurement) and timeline.tracking[event.sensor].is_between[event.row]:
            rows.append((timeline.tracking[event.sensor].nodes[event.row], event.sensor, event.time))
    return structures(f"const {name}_measurement {name}_measurements[]", [*rows, (-1, 0, 0)])


def _limits(limits: Mapping[NormTerm, ca.Function], segments: int) -> Iterator[str]:
    rows = []
    for index, (term, size) in enumerate(limits.items()):
        yield _schedule(f"applies{index}", term.nodes(segments), segments)
        rows.append((f"applies{index}", c_name(size), term.minimum, term.maximum))
    yield structures(_LIMIT, [*rows, ("NULL", "NULL", 0, 0)])


def _integration(name: str, augmented: Augmented, design: Design, scales: Scales) -> Iterator[str]:
    flow = Flow(augmented.truth, scales, INTEGRATION_TOLERANCE)
    needed = flow.along(trajectory_of(design)._replace(states=augmented.states(design.states))).steps
    kicks = sorted((time, f"eval_kick{i}") for i, kick in enumerate(flow.model.kicks) for time in kick.times.tolist())
    yield structures(_KICK, [*kicks, (0, "NULL")])
    steps = np.ceil(_MARGIN * needed).clip(min=1).astype(int)
    yield array(f"const long {name}_steps[]", steps)
    yield array(f"const long {name}_most_steps[]", _SPARE_FACTOR * steps + _SPARE_STEPS)
    yield f"static const double tolerance = {flow.tolerance}, slack = {flow.slack};"
    yield f"static const double time_rounding = {TIME_ROUNDING}, most_jitter = {MOST_JITTER};"
    for part, values in tableau()._asdict().items():
        yield array(f"static const double rk_{part}{'[STAGES]' * values.ndim}", values)
