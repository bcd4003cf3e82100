"""Force models, and the ephemeris that they read."""

from ocp.models.forces._bodies import EARTH, FIGURES, MOON, SUN, celestial_to_intermediate
from ocp.models.forces._lander import lander
from ocp.models.forces._n_body import Body, Ephemeris, SolarPressure, body_code, offset_names, true_state
from ocp.models.forces._point_mass import gravity, point_mass
from ocp.models.forces._series import Series, within
