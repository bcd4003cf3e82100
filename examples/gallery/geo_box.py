"""Two weeks in a geostationary box of 0.02 degrees at 19.2 degrees east, with one day of burns a week.

Units are km and seconds; all values are chosen.
"""

from typing import Any

import casadi as ca
import numpy as np

import ocp
from ocp.models import Ephemeris, GravityField, SolarPressure

DAY, DAYS, NODES_A_DAY = 86400.0, 14, 4
RADIUS, SLOT, HALF_WIDTH = 42164.7, np.radians(19.2), 0.02

sky = Ephemeris(epoch="2027-03-01", time_system="UTC", span=(0, DAYS * DAY), centre="earth", bodies=["moon", "sun"])
sunlight = SolarPressure(area_m2=60, mass_kg=3000, reflectivity=1.3, shadow=True)
dynamics = sky.dynamics(forces=[GravityField(), sunlight], impulsive=True)

x, y, z = ca.vertsplit(sky.to_fixed(dynamics.state, dynamics.time)[:3])
offsets = ca.vertcat(ca.atan2(y, x) - SLOT, ca.atan2(z, ca.hypot(x, y))) * 180 / np.pi  # in longitude and latitude
start = sky.from_fixed([RADIUS * np.cos(SLOT), RADIUS * np.sin(SLOT), 0, 0, 0, 0], 0.0)

times = np.linspace(0, DAYS * DAY, NODES_A_DAY * DAYS + 1)
burns = [week + k for week in range(NODES_A_DAY, len(times) - 1, 7 * NODES_A_DAY) for k in range(NODES_A_DAY)]
errors = np.diag([0.02] * 3 + [1e-6] * 3) ** 2

problem = ocp.Problem(
    dynamics,
    ocp.Horizon(times=times),
    initial=ocp.Gaussian(start, errors),
    cost=ocp.DeltaV(0.99),
    constraints=ocp.Chance([offsets <= HALF_WIDTH, offsets >= -HALF_WIDTH], risk=0.01, at="always", name="box"),
    navigation=ocp.NavigationError(errors, cutoff=6 * 3600, at=burns[::2]),
    schedule=ocp.Schedule(burns=burns, corrections=burns[::2]),
    execution=ocp.Gates(proportional_magnitude=0.02, proportional_pointing=0.005),
)
method = ocp.CovarianceSteering()
guess = ocp.Guess(ocp.propagate(dynamics, start, times), times=times)


def draw_box(design: ocp.Design, ax: Any) -> None:
    angles = ca.Function("angles", [dynamics.state, dynamics.time], [offsets])
    for k, burn in enumerate(design.controls):
        instants = np.linspace(times[k], times[k + 1], 12)
        states = ocp.propagate(dynamics, design.states[k] + np.r_[0, 0, 0, burn], instants)
        ax.plot(*angles(states.T, instants[None]).full(), color=f"C{int(times[k] / DAY / 7)}", linewidth=0.8)
    ax.plot(*HALF_WIDTH * np.array([[1, 1, -1, -1, 1], [1, -1, -1, 1, 1]]), color="black")
    ax.set(xlabel="longitude from the slot [deg]", ylabel="latitude [deg]", title="one colour for each week")


report_figures = {"Box": draw_box}
