"""A mesh, and the programs that improve it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp._method import Report
from ocp.analysis._checks import nominal_checks
from ocp.design import Iteration
from ocp.problem._arrays import Array
from ocp.problem._costs import FinalTerm, RunningTerm
from ocp.problem._guess import Trajectory
from ocp.problem._statement import Statement
from ocp.propagation._nominal import nominal_cost
from ocp.propagation._scales import Scales, typical_scales
from ocp.solvers._backends import solve_nlp
from ocp.solvers._nlp import NlpResult, NlpSettings
from ocp.transcriptions.common._mesh import Mesh
from ocp.transcriptions.shooting._program import Magnitude, ShootingProgram

_EXPLOITABLE_STEP_ERROR = 1e-3
ROUGH_STEP_ERROR = 1e-6  # while the path is still far from the optimum
STEP_ERROR = 1e-9
_COAST = 1e-5  # of the largest control: below this, what remains is the interior-point method's barrier
_RUNAWAY = 1e10  # typical sizes
_RUNAWAY_CAUSES = "a constraint may be missing, or the dynamics may be singular or too stiff"
_MAX_PASSES = 6
_MAX_WAKINGS = 20
_MAX_RESTARTS = 8  # of one program, on a finer mesh
_RESTARTS_ASTRAY = 3
_MAX_APPROACHES = 100
_LEAST_SHARE = 1e-3
_APPROACH_ITERATIONS = 20
_CHECK_EVERY = 10  # iterations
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
_SETTLING_ITERATIONS = 50


class Run:
    """The current mesh, and the steps that improve it.

    A run that is not `patient` gives up, as `astray`, on a path that keeps outrunning its mesh.
    """

    def __init__(
        self,
        statement: Statement,
        start: Trajectory,
        solver: str,
        settings: NlpSettings,
        report: Report,
        *,
        patient: bool = True,
    ) -> None:
        self._statement = statement
        self._solver = solver
        self._settings = settings
        self._report = report
        self.mesh = Mesh.of(start)
        self.scales = typical_scales(statement, start)
        self.failure: str | None = None
        self._patient = patient
        self.astray = False
        self._last: tuple[ShootingProgram, NlpResult]

    def refine(self, tolerance: float) -> None:
        self.mesh = self.mesh.refined(self._statement.model, self.scales, tolerance)

    def is_accurate(self, used: Scales) -> bool:
        """Whether the steps are fine enough, and the solver's tolerances were set on fitting scales."""
        fitting = (np.concatenate(used) < _SCALE_MISFIT * np.concatenate(self.scales)).all()
        return bool(fitting and self.mesh.errors(self._statement.model, self.scales).max() <= _STEP_SLACK * STEP_ERROR)

    def approach(self) -> bool:
        """Mend the rows a share at a time, at minimum energy, so that each program starts near its solution."""
        share = _FIRST_SHARE
        for _ in range(_MAX_APPROACHES):
            self.refine(ROUGH_STEP_ERROR)
            before = self.mesh, self.scales
            self.solve(
                "continuation",
                Magnitude.ENERGY,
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
            if share < _LEAST_SHARE:
                break
        return False

    def converge(self, magnitude: Magnitude, *, near: bool) -> None:
        """Solve for the cost itself until the mesh is fine enough."""
        self.refine(STEP_ERROR if near or magnitude is Magnitude.RELAXED else ROUGH_STEP_ERROR)
        for count in range(_MAX_PASSES):
            used = self.scales
            before = self.mesh
            gap = self.solve("nominal", magnitude, near_solution=near)
            if self.failure and near and count and not self.astray:
                self.mesh = before
                self.scales = used
                near = False
                continue
            if self.failure:
                return
            if magnitude is Magnitude.RELAXED:
                self.wake_coasts()
            if magnitude is Magnitude.RELAXED and gap > _LOOSE_GAP:
                magnitude = Magnitude.EXACT
            elif self.is_accurate(used):
                if magnitude is not Magnitude.UNUSED:
                    self.settle_coasts(magnitude)
                return
            self.refine(STEP_ERROR)
            near = True

    def solve(
        self, phase: str, magnitude: Magnitude, coasts: Any = False, share: float | None = None, **changes: Any
    ) -> float:
        """Move to the program's solution; returns by how much the magnitudes exceed |u|, relatively.

        A path that moves into faster dynamics outruns its mesh, and the solver then profits from the steps'
        errors. So it is stopped there, and goes on from a finer mesh. With a `share`, only that much of
        each row's violation is to be mended, in one try.
        """
        settings = replace(self._settings, **changes)
        most = _MESH_GROWTH * len(self.mesh.segment) + _MESH_ALLOWANCE
        for remaining in reversed(range(_MAX_RESTARTS + 1)):
            program = ShootingProgram(self._statement, self.mesh, self.scales, magnitude, coasts)
            monitor = _Monitor(self._statement, program, self.scales, phase, self._report, bool(remaining))
            watched = replace(settings, on_iteration=monitor.on_iteration, should_stop=monitor.should_stop)
            result = solve_nlp(self._solver, program.builder.program().eased(share or 1.0), watched)
            self.failure = None if result.status.usable else f"the {phase} program ended with {result.message}"
            if self.failure and monitor.steps > settings.max_iterations:
                self.failure += "; if its optimum is flat, a looser tolerance may end it"
            if not np.isfinite(result.solution).all():
                self.failure = self.failure or f"the {phase} program ended on values that are not finite"
                return 0.0
            self._last = program, result
            if np.abs(result.solution).max() > _RUNAWAY:
                self.failure = f"the {phase} program's variables grow without bound: {_RUNAWAY_CAUSES}"
                return 0.0
            self.mesh, magnitudes = program.decode(result.solution)
            if not monitor.outrun or share:
                break
            if not self._patient and remaining <= _MAX_RESTARTS - _RESTARTS_ASTRAY:
                self.astray = True
                self.failure = "the default guess leads into ever faster dynamics; give one that is nearer"
                return 0.0
            self.refine(ROUGH_STEP_ERROR)
            if len(self.mesh.segment) > most:
                self.failure = f"the {phase} program needs ever finer steps: {_RUNAWAY_CAUSES}"
                return 0.0
            settings = replace(settings, max_iterations=max(settings.max_iterations - monitor.steps, 1))
        gap = magnitudes - np.linalg.norm(self.mesh.controls, axis=1, keepdims=True)
        relative_gap = float(gap.max(initial=0.0) / self.scales.control.max())
        self.scales = typical_scales(self._statement, self.mesh.trajectory())
        return relative_gap

    def wake_coasts(self) -> None:
        """Aim the coasts where thrust would help most and solve again, for as long as that pays.

        An active-set solver puts a magnitude at exactly zero, after which nothing turns its direction.
        """
        for _ in range(_MAX_WAKINGS):
            before = mesh, scales, (program, result) = self.mesh, self.scales, self._last
            asleep = (program.decode(result.solution)[1] == 0) & self._statement.burns[:, None]
            if not asleep.any():
                return
            nudge = _NUDGE * scales.control.max() * program.best_directions(result.multipliers)
            self.mesh = replace(mesh, controls=np.where(asleep, nudge, mesh.controls))
            self.solve("nominal", Magnitude.RELAXED, near_solution=True)
            old, new = (nominal_cost(self._statement, each.trajectory(), scales) for each in (mesh, self.mesh))
            if self.failure or not new < old - _LEAST_GAIN * program.builder.cost_scale:
                self.mesh, self.scales, self._last = before
                self.failure = None
                return

    def settle_coasts(self, magnitude: Magnitude) -> None:
        """Make the coasts exactly zero, if that is possible without loss."""
        sizes = np.linalg.norm(self.mesh.controls, axis=1)
        coasts = sizes < _COAST * self.scales.control.max()
        if sizes[coasts].max(initial=0.0) < _NEGLIGIBLE * self.scales.control.max():
            self.mesh = replace(self.mesh, controls=np.where(coasts[:, None], 0.0, self.mesh.controls))
            return
        before = self.mesh, self.scales
        self.solve("nominal", magnitude, coasts, near_solution=True, max_iterations=_SETTLING_ITERATIONS)
        if self.failure:
            self.mesh, self.scales = before
            self.failure = None


@dataclass
class _Monitor:
    """Reports a program's iterates, and notices when they outrun its mesh or need no control."""

    statement: Statement
    program: ShootingProgram
    scales: Scales
    phase: str
    report: Report
    may_stop: bool
    steps: int = 0
    outrun: bool = False

    def on_iteration(self, objective: float, violation: float) -> None:
        self.steps += 1
        self.report(Iteration(self.phase, objective * self.program.builder.cost_scale, violation))

    def should_stop(self, iterate: Array) -> bool:
        if np.abs(iterate).max() > _RUNAWAY:
            return True
        if self.may_stop and self.steps % _CHECK_EVERY == 0:
            mesh, _ = self.program.decode(iterate)
            self.outrun = bool(mesh.errors(self.statement.model, self.scales).max() > _EXPLOITABLE_STEP_ERROR)
            return self.outrun or free_coast(self.statement, mesh.trajectory(), self.scales) is not None
        return False


def free_coast(statement: Statement, path: Trajectory, scales: Scales) -> Trajectory | None:
    """The path without its controls, if that is feasible and no design can cost less.

    Left to go on, a solver would chase the integration error with burns too small to steer.
    """
    if statement.quantile is None or any(isinstance(cost, RunningTerm | FinalTerm) for cost in statement.costs):
        return None
    coast = path._replace(controls=np.zeros_like(path.controls))
    checks = nominal_checks(statement, coast, scales)
    feasible = all(check.violation * statement.segments <= check.tolerance / 4 for check in checks)
    return coast if feasible and nominal_cost(statement, coast, scales) == 0 else None
