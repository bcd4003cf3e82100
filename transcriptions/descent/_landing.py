"""Sort a problem's costs and constraints into the parts of a powered descent."""

from __future__ import annotations

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.formulation import Statement
from ocp.kernels import Batch
from ocp.problem import ConeTerm, FinalTerm, NominalTerm, NormTerm, SpreadTerm
from ocp.transcriptions.descent._vehicle import Misfit, Vehicle, agree, probes, recognise_vehicle
from ocp.uncertainty import is_definite, sandwich


@dataclass(eq=False)
class Landing:
    """Covariances are those of (r, v). A problem without uncertainty has no `final_covariance`."""

    statement: Statement
    vehicle: Vehicle
    throttle: NormTerm
    initial_covariance: Array
    final_covariance: Array | None = None
    dry_mass: float = 0.0
    pointing: list[ConeTerm] = field(default_factory=list)  # cones on the control
    path: list[NominalTerm] = field(default_factory=list)  # linear in (r, v, u), or cones on (r, v)

    @property
    def propellant(self) -> float:
        return self.vehicle.wet_mass - self.dry_mass

    @property
    def least_mass(self) -> float:
        """Far below any mass that can be flown; it keeps the lower bound positive in a long descent."""
        return max(min(self.dry_mass, self.vehicle.wet_mass) / 2, self.vehicle.wet_mass / 20)

    def mass_bounds(self, times: Array | float) -> tuple[Array, Array]:
        """The mass after burning at full and at least thrust since the start."""
        burnt = self.vehicle.fuel_rate * (np.asarray(times) - self.statement.times[0])
        lightest = np.maximum(self.vehicle.wet_mass - burnt * self.throttle.maximum, self.least_mass)
        return lightest, np.maximum(self.vehicle.wet_mass - burnt * self.throttle.minimum, self.least_mass)


def recognise_landing(statement: Statement) -> Landing:
    """Raises `Misfit` for the first part that has no place in a powered descent."""
    vehicle = recognise_vehicle(statement)
    covariance = statement.initial_covariance
    if covariance[vehicle.mass].any():
        raise Misfit("an uncertain initial mass")
    if not np.isnan(statement.target_mean[vehicle.mass]):
        raise Misfit("a target for the mass (leave it free with None)")
    initial = covariance[np.ix_(vehicle.motion, vehicle.motion)]
    landing = Landing(statement, vehicle, _throttle(statement, vehicle), initial)
    if vehicle.force_noise or initial.any():
        landing.final_covariance = _final_covariance(statement, vehicle)
        if not (vehicle.force_noise or is_definite(initial)):
            raise Misfit("a singular initial covariance without process noise, which no gain takes to the target")
        if statement.quantile is not None:
            raise Misfit("a quantile of delta-v (it minimises the nominal's fuel: use FinalCost(-mass))")
    for cost in statement.terms(FinalTerm):
        x, u, t = cost.function.sx_in()
        value = cost.function(x, u, t)
        (slopes,) = Batch([x, u, t], [ca.jacobian(value, x[vehicle.mass])])(*probes(statement))
        if ca.depends_on(value, ca.vertcat(x[vehicle.motion.tolist()], t)) or not (slopes < 0).all():
            raise Misfit(f"a final cost that is not the fuel ({cost.name!r}; expected one such as -mass)")
    for term in statement.terms(NominalTerm):
        _place(landing, term)
    return landing


def _throttle(statement: Statement, vehicle: Vehicle) -> NormTerm:
    limits = statement.terms(NormTerm)
    states, controls, times = probes(statement)
    if len(limits) != 1:
        raise Misfit(f"{len(limits)} control limits (expected one, with of=mass * control)")
    (limit,) = limits
    (values,) = Batch.of(limit.function)(states, controls, times)
    if limit.size != 3 or not agree(values, states[:, [vehicle.mass]] * controls):
        raise Misfit(f"a control limit that is not on the thrust ({limit.name!r}; expected of=mass * control)")
    if limit.at != "all":
        raise Misfit(f"a thrust limit at some nodes only ({limit.name!r})")
    return limit


def _final_covariance(statement: Statement, vehicle: Vehicle) -> Array:
    advice = 'expected one CovarianceBound(bound, of=position and velocity, at="final")'
    bounds = statement.terms(SpreadTerm)
    if len(bounds) != 1:
        raise Misfit(f"uncertainty with {len(bounds)} covariance bounds ({advice})")
    (bound,) = bounds
    x, u, t = bound.function.sx_in()
    value = bound.function(x, u, t)
    slope = ca.jacobian(value, x[vehicle.motion.tolist()])
    if ca.depends_on(value, x[vehicle.mass]):
        raise Misfit(f"a covariance bound on the mass ({bound.name!r}; {advice})")
    if bound.nodes(statement.segments).tolist() != [statement.segments]:
        raise Misfit(f"a covariance bound before the final node ({bound.name!r}; {advice})")
    if ca.depends_on(slope, ca.vertcat(x, t)) or bound.size != 6 or np.linalg.matrix_rank(ca.evalf(slope).full()) < 6:
        raise Misfit(f"a covariance bound on other functions of the state ({bound.name!r}; {advice})")
    if not is_definite(bound.bound):
        raise Misfit(f"a singular covariance bound ({bound.name!r})")
    return sandwich(np.linalg.inv(ca.evalf(slope).full()), bound.bound)


def _place(landing: Landing, term: NominalTerm) -> None:
    statement = landing.statement
    vehicle = landing.vehicle
    function = term.vector if isinstance(term, ConeTerm) else term.function
    x, u, t = function.sx_in()
    value = function(x, u, t)
    mass = x[vehicle.mass]
    motion = x[vehicle.motion.tolist()]
    if isinstance(term, ConeTerm) and term.on_control:
        states, controls, times = probes(statement)
        (vectors,) = Batch.of(function)(states, controls, times)
        if len(term.axis) != 3 or not (
            agree(vectors, controls) or agree(vectors, states[:, [vehicle.mass]] * controls)
        ):
            raise Misfit(f"a cone on a function of the control other than the thrust ({term.name!r})")
        landing.pointing.append(term)
    elif not ca.is_linear(value, ca.vertcat(x, u)):
        raise Misfit(f"a nonlinear constraint ({term.name!r}; state a glide slope or a pointing limit as a Cone)")
    elif ca.depends_on(value, mass):
        alone = function.numel_out(0) == 1 and not ca.depends_on(value, ca.vertcat(motion, u, t))
        offset, at_one = (float(function(level, 0, 0)[0]) for level in (0.0, 1.0))
        at_end = statement.segments in term.nodes(statement.segments)
        if isinstance(term, ConeTerm) or term.equality.any() or not (alone and at_end and at_one < offset):
            raise Misfit(f"a constraint on the mass other than a dry mass ({term.name!r}; expected mass >= a number)")
        landing.dry_mass = max(landing.dry_mass, offset / (offset - at_one))
    elif isinstance(term, ConeTerm) and term.cosine < -1e-12:
        raise Misfit(f"a cone on the state wider than a half-space, which is not convex ({term.name!r})")
    else:
        landing.path.append(term)
