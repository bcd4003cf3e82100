"""Force models, and the ephemeris that they read."""

from ocp.models.forces._bodies import EARTH, FIGURES, MOON, SUN, Body, body_code
from ocp.models.forces._drag import F107_RANGE, MOST_AP, Drag
from ocp.models.forces._ephemeris import Ephemeris, true_state
from ocp.models.forces._force import Force, Instant, acceleration_of, offset_names, parameters_of
from ocp.models.forces._gravity import GravityField
from ocp.models.forces._lander import lander
from ocp.models.forces._point_mass import gravity, point_mass
from ocp.models.forces._series import Series, converted, within
from ocp.models.forces._sunlight import SolarPressure
