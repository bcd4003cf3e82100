"""From the Earth by Venus, Mars and Venus back to the Earth, with free dates and a deep-space manoeuvre on each leg.

The route and its limits are those of pykep's example, with the planets of DE440. Units are km and seconds.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

import ocp
from ocp.models import Ephemeris, gravity_assist, lambert

DAY, SEGMENTS = 86400.0, 4
ROUTE = "earth", "venus", "mars", "venus", "earth"
DATES = DAY * np.array([950, 1080, 1240, 1530, 1700])  # the first guess, from 2000
LONGEST = DAY * np.array([200, 300, 350, 300])
PLANETS = {"venus": (324859.0, 6052.0), "mars": (42828.0, 3397.0)}  # GM and radius

sky = Ephemeris(epoch="2000-01-01", span=(0, 2200 * DAY), centre="sun", bodies=[])
burn = sky.dynamics(impulsive=True)
coast = replace(burn, control=None, impulse=None)
x, t = burn.state, burn.time
from_earth = x - sky.state("earth", t)
launch = [from_earth[:3] == 0, ca.sumsqr(from_earth[3:]) >= 3**2, ca.sumsqr(from_earth[3:]) <= 5**2]

phases = []
constraints: list[Any] = [ocp.Constraint(launch, at="initial"), ocp.Constraint(from_earth[:3] == 0, at="final")]
for leg, (origin, goal) in enumerate(pairwise(ROUTE)):
    start, end = DATES[leg : leg + 2]
    departure = lambert(sky.gm_of("sun"), sky.state(origin, start), sky.state(goal, end), end - start)
    arc = ocp.propagate(coast, departure, np.linspace(start, end, 2 * SEGMENTS + 1))
    half = ocp.Horizon((end - start) / 2, SEGMENTS, duration_bounds=(DAY, LONGEST[leg]))
    first_half = half if leg else replace(half, start=start, start_bounds=(0, 1000 * DAY))
    before = ocp.Phase(coast, first_half, guess=ocp.Guess(arc[: SEGMENTS + 1]), name=f"from {origin}")
    after = ocp.Phase(coast, half, guess=ocp.Guess(arc[SEGMENTS:]), name=f"to {goal}")
    phases += [before, ocp.Phase(burn, name="manoeuvre"), after]
    constraints.append(ocp.Link(t / LONGEST[leg], lambda a, b: b - a <= 1, between=(before.initial, after.final)))
    if goal in PLANETS:
        gm, radius = PLANETS[goal]
        phases.append(gravity_assist(coast, sky.state(goal, t), gm=gm, least_radius=1.1 * radius, name=goal))

cost = [ocp.DeltaV(), ocp.FinalCost(ca.norm_2(from_earth[3:]))]  # the speed of arrival counts too
problem = ocp.Problem(phases=phases, initial=[None] * 6, cost=cost, constraints=constraints)
