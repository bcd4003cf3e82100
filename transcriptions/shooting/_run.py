"""A mesh, and the programs that improve it."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ocp._support import is_out_of_time
from ocp.formulation import Statement, Trajectory
from ocp.problem import Entries
from ocp.propagation import Scales, nominal_cost
from ocp.solvers import NlpResult, NlpSettings, Status, restored, solve_nlp
from ocp.transcriptions import Report
from ocp.transcriptions.common import Mesh
from ocp.transcriptions.shooting._magnitudes import Magnitude, needed_norms
from ocp.transcriptions.shooting._monitor import RUNAWAY, Monitor
from ocp.transcriptions.shooting._path import pieces_for_path
from ocp.transcriptions.shooting._program import Form, ShootingProgram
from ocp.transcriptions.shooting._scales import guess_scales, solution_scales

ROUGH_STEP_ERROR = 1e-6  # while the path is still far from the optimum
STEP_ERROR = 1e-9
_COAST = 1e-5  # of the largest control: below this, what remains is the interior-point method's barrier
_RUNAWAY_CAUSES = "a constraint may be missing, or the dynamics may be singular or too stiff"
_MAX_PASSES = 10
_MAX_WAKINGS = 20
_MAX_RESTARTS = 8  # of one program, on a finer mesh or with larger scales
_VAST_GROWTH = 1e6  # of a variable in one program; if that then fails, the problem is likely unbounded
_RESTARTS_DIVERGED = 3
_SHARE_DIVERGED = 0.25  # of the mesh that a patient run allows
_MAX_APPROACHES = 100
_LEAST_SHARE = 1e-3
_APPROACH_ITERATIONS = 20
_SCALE_MISFIT = 100.0  # by which a scale may shrink before its program is solved again
_STEP_SLACK = 10.0
_FIRST_SHARE = 0.25
_APPROACH_TOLERANCE = 1e-3
_LOOSE_GAP = 1e-4  # of the largest control, by which a magnitude may exceed |u|
_MESH_GROWTH = 20  # one program may refine its mesh by this factor, and by...
_MESH_ALLOWANCE = 2000  # ...this many intervals more
_NUDGE = 1e-4  # of the largest control
_LEAST_GAIN = 1e-8  # of the cost's scale
_NEGLIGIBLE = 1e-7  # of the largest control: setting this to zero opens no defect
_UNRESOLVED = 1e-8  # of a state's scale
_SETTLING_ITERATIONS = 50
_LARGEST_MULTIPLIER = 1e8  # in a program whose variables, rows and cost are all near one
_LARGEST_MISS = 1e-7  # of a typical size, for an elastic equality


class Tactic(NamedTuple):
    """A way to solve a program. See `NlpSettings.bold` and `Limits`.

    One that `persists` goes on through a stall. One that `restores` first brings a crude guess near to the constraints.
    """

    bold: bool = False
    elastic: bool = False
    persists: bool = False
    restores: bool = False


class RunSetup(NamedTuple):
    """What all the programs of a run share."""

    statement: Statement
    solver: str
    settings: NlpSettings
    report: Report
    tactic: Tactic = Tactic()


class Run:
    """The current mesh, and the steps that improve it.

    A run that is not `patient` gives up, as `diverged`, on a path that keeps outrunning its mesh.
    """

    def __init__(self, attempt: RunSetup, start: Trajectory, *, patient: bool = True) -> None:
        self.attempt = attempt
        self._statement = attempt.statement
        self.mesh = Mesh.of(start)
        self.scales = guess_scales(self._statement, start)
        self.failure: str | None = None
        self._patient = patient
        self.diverged = False
        self.stalled = False
        self.unbounded = False
        self.last: tuple[ShootingProgram, NlpResult]

    def refine(self, tolerance: float) -> None:
        self.mesh = self.mesh.refined(self._statement.model, self.scales, tolerance)

    def is_accurate(self, used: Scales) -> bool:
        """Whether the steps are fine enough, and the solver's tolerances were set on fitting scales."""
        fitting = (np.concatenate(used) < _SCALE_MISFIT * np.concatenate(self.scales)).all()
        return bool(fitting and self.mesh.errors(self._statement.model, self.scales).max() <= _STEP_SLACK * STEP_ERROR)

    def restore(self, magnitude: Magnitude) -> bool:
        """Move to a path that nearly meets the dynamics and the constraints, whatever it costs, if one is found."""
        self.refine(ROUGH_STEP_ERROR)
        program = ShootingProgram(self._statement, self.mesh, self.scales, Form(magnitude))
        point = restored(program.builder.program(fast=True))
        if point is not None:
            self.mesh = program.decode(point)
        return point is not None

    def approach(self) -> bool:
        """Mend the rows a share at a time, at minimum energy, so that each program starts near its solution."""
        share = _FIRST_SHARE
        for _ in range(_MAX_APPROACHES):
            self.refine(ROUGH_STEP_ERROR)
            before = self.mesh, self.scales
            self.solve(
                "continuation",
                Form(Magnitude.ENERGY),
                share=share,
                tolerance=_APPROACH_TOLERANCE,
                max_iterations=_APPROACH_ITERATIONS,
            )
            if self.failure:
                self.mesh, self.scales = before
                share = share / 3
            elif share == 1:
                return True
            else:
                share = min(2 * share, 1.0)
            if share < _LEAST_SHARE or is_out_of_time():
                break
        return False

    def converge(self, magnitude: Magnitude, *, near: bool) -> None:
        """Solve for the cost itself until the mesh is fine enough."""
        self.refine(STEP_ERROR if near or magnitude is Magnitude.RELAXED else ROUGH_STEP_ERROR)
        form = Form(magnitude)
        for count in range(_MAX_PASSES):
            used = self.scales
            before = self.mesh
            loose = self.solve("nominal", form, near_solution=near)
            if self.failure and near and count and not (self.diverged or is_out_of_time()):
                self.mesh = before
                self.scales = used
                near = False
                continue
            if self.failure:
                return
            if not form.exact:
                self.wake_coasts(form)
            pieces = pieces_for_path(self._statement, self.mesh, self.scales)
            if not loose <= form.exact:
                form = replace(form, exact={*form.exact, *loose})
            elif pieces.max() > 1:
                self.mesh, _ = self.mesh.split(self._statement.model, self.scales, pieces)
            elif self.is_accurate(used):
                break
            self.refine(STEP_ERROR)
            near = True
        else:
            # What is left of a constraint at all times is for verification to find, and for the driver to mend.
            if pieces_for_path(self._statement, self.mesh, self.scales, always=False).max() > 1:
                self.failure = "a constraint on the state and the control is still broken inside a segment"
            return
        program, result = self.last
        if result.solution[program.limits.misses].max(initial=0.0) > _LARGEST_MISS:
            self.failure = "the target or an equality constraint cannot be met"
        elif magnitude is not Magnitude.UNUSED:
            self.settle_coasts(form)

    def solve(self, phase: str, form: Form, share: float | None = None, **changes: Any) -> Set[Entries]:
        """Move to the program's solution; returns the norms that their variables exceed.

        A path that moves into faster dynamics outruns its mesh, and the solver then profits from the steps' errors.
        So it is stopped there, and goes on from a finer mesh. One that outgrows its scales goes on with new ones.
        With a `share`, only that much of each row's violation is to be mended, and there is no restart.
        """
        statement, solver, settings, report, tactic = self.attempt
        settings = replace(settings, bold=tactic.bold, **changes)
        if not tactic.persists:
            settings = replace(settings, largest_multiplier=_LARGEST_MULTIPLIER)
        form = replace(form, elastic=tactic.elastic)
        largest_mesh = _MESH_GROWTH * len(self.mesh.segment) + _MESH_ALLOWANCE
        first_scales = self.scales
        history: list[tuple[float, float]] | None = None if tactic.persists else []
        outruns = 0

        for restarts_left in reversed(range(_MAX_RESTARTS + 1)):
            program = ShootingProgram(statement, self.mesh, self.scales, form)
            monitor = Monitor(statement, program, self.scales, phase, report, restarts_left > 0, history)
            watched = replace(settings, on_iteration=monitor.on_iteration, should_stop=monitor.should_stop)
            result = solve_nlp(solver, program.builder.program(fast=True).eased(share or 1.0), watched)
            self._note_ending(result, monitor, settings.max_iterations)
            if not self._move_to(result, monitor, first_scales):
                return set()
            if not monitor.restarts or share:
                break

            if monitor.outgrown:
                self.scales = Scales(*map(np.maximum, self.scales, solution_scales(statement, self.mesh.trajectory())))
                history = None if tactic.persists else []
            outruns += monitor.outrun
            self.refine(ROUGH_STEP_ERROR)
            if self._has_run_away(phase, outruns, largest_mesh):
                return set()
            settings = replace(settings, max_iterations=max(settings.max_iterations - monitor.steps, 1))

        values = program.builder.unscaled(result.solution)
        loose = program.variables.magnitudes.loose(values, _LOOSE_GAP * self.scales.control)
        self.scales = solution_scales(statement, self.mesh.trajectory())
        return loose

    def _note_ending(self, result: NlpResult, monitor: Monitor, max_iterations: int) -> None:
        self.failure = None if result.status.usable else f"the {monitor.phase} program ended with {result.message}"
        if monitor.stalled or result.status is Status.STALLED:
            self.stalled = True
            self.failure = f"the {monitor.phase} program stalled"
        if self.failure and monitor.steps > max_iterations:
            self.failure += "; if its optimum is flat, a looser tolerance may end it"

    def _move_to(self, result: NlpResult, monitor: Monitor, first_scales: Scales) -> bool:
        """Take the solver's last iterate as the mesh. False, with the failure noted, if it is no trajectory."""
        if not np.isfinite(result.solution).all():
            self.failure = self.failure or f"the {monitor.phase} program ended on values that are not finite"
            return False
        self.last = monitor.program, result

        rescaling = (np.concatenate(self.scales) / np.concatenate(first_scales)).max()
        growth = np.abs(result.solution).max() * rescaling
        has_given_up = result.status is Status.FAILED and not monitor.restarts
        if growth > (_VAST_GROWTH if has_given_up else RUNAWAY):
            self.unbounded = monitor.is_nearly_feasible
            self.failure = f"the {monitor.phase} program's variables grow without bound: {_RUNAWAY_CAUSES}"
            return False
        mesh = monitor.program.decode(result.solution)
        # What is left of a motion out of the plane, say, must not pass for its typical size.
        is_noise = (mesh.states[0] == 0) & (np.abs(mesh.states).max(axis=0) < _UNRESOLVED * self.scales.state)
        self.mesh = replace(mesh, states=np.where(is_noise, 0.0, mesh.states))
        return True

    def _has_run_away(self, phase: str, outruns: int, largest_mesh: int) -> bool:
        """Whether the path keeps asking for a finer mesh. If so, that is noted as the failure."""
        intervals = len(self.mesh.segment)
        seems_lost = outruns > _RESTARTS_DIVERGED or intervals > _SHARE_DIVERGED * largest_mesh
        if seems_lost and not self._patient:
            self.diverged = True
            self.failure = "the default guess leads into ever faster dynamics; give one that is nearer"
            return True
        if intervals > largest_mesh:
            self.failure = f"the {phase} program needs ever finer steps: {_RUNAWAY_CAUSES}"
            return True
        return False

    def wake_coasts(self, form: Form) -> None:
        """Aim the coasts where thrust would help most and solve again, for as long as that pays.

        An active-set solver puts a magnitude at exactly zero, after which nothing turns its direction.
        """
        for _ in range(_MAX_WAKINGS):
            before = mesh, scales, (program, result) = self.mesh, self.scales, self.last
            values = program.builder.unscaled(result.solution)
            directions = program.variables.magnitudes.waking_directions(values, result.multipliers)
            if not directions.any():
                return
            nudge = _NUDGE * self._statement.model.shared(scales.control) * directions
            self.mesh = replace(mesh, controls=np.where(directions != 0, nudge, mesh.controls))
            self.solve("nominal", form, near_solution=True)
            old, new = (nominal_cost(self._statement, each.trajectory(), scales) for each in (mesh, self.mesh))
            if self.failure or not new < old - _LEAST_GAIN * program.builder.cost_scale:
                self.mesh, self.scales, self.last = before
                self.failure = None
                return

    def settle_coasts(self, form: Form) -> None:
        """Make the coasts exactly zero, if that is possible without loss."""
        controls = self.mesh.controls
        coasts = {}
        settled = controls.copy()
        for entries in needed_norms(self._statement):
            coasts[entries] = np.linalg.norm(controls[:, entries], axis=1) < _COAST * self.scales.largest_control(
                entries
            )
            settled[np.ix_(coasts[entries], entries)] = 0.0
        if (np.abs(settled - controls) < _NEGLIGIBLE * self._statement.model.shared(self.scales.control)).all():
            self.mesh = replace(self.mesh, controls=settled)
            return
        before = self.mesh, self.scales, self.last
        self.solve("nominal", replace(form, coasts=coasts), near_solution=True, max_iterations=_SETTLING_ITERATIONS)
        if self.failure:
            self.mesh, self.scales, self.last = before
            self.failure = None
