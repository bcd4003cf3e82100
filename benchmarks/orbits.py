"""Long or detailed orbits in the ephemeris."""

from __future__ import annotations

import sys
from pathlib import Path

DAY = 86400.0


def low_orbit() -> float:
    """A day at 400 km in a random field of degree 70, from reading its file. The value is the final radius."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import numpy as np
    from forces_support import icgem, random_field

    import ocp

    Path("field.gfc").write_text(icgem(*random_field(70)))
    sky = ocp.models.Ephemeris(epoch="2025-03-20", span=(0, DAY))
    dynamics = sky.dynamics(forces=ocp.models.GravityField("field.gfc"))
    return float(np.linalg.norm(ocp.propagate(dynamics, [6778.137, 0, 0, 0, 4.7633, 6.0098], [0, DAY])[-1, :3]))


def gateway() -> float:
    """A year of the 9:2 orbit. The value is its lowest patch point's radius."""
    import numpy as np

    from ocp.examples.gateway import APOLUNE, PERIOD
    from ocp.models import CR3BP, Ephemeris, RotoPulsatingFrame

    frame = RotoPulsatingFrame(
        Ephemeris(epoch="2027-01-01", span=(0, 56 * PERIOD), centre="moon", bodies=["earth", "sun"])
    )
    orbit = CR3BP(frame.mass_ratio).periodic_orbit(APOLUNE, period=PERIOD * frame.mean_motion, keep="period")
    arc = frame.continue_orbit(orbit, np.linspace(0, 56 * PERIOD, 8 * 56 + 1))
    return float(np.linalg.norm(arc.states[:, :3], axis=1).min())
