"""A mission in dates and units, and the tables that it is made of."""

from ocp.mission._clock import blamed_on
from ocp.mission._errors import KM_IN_M, gates_of
from ocp.mission._force_tables import (
    Atmosphere,
    Desaturations,
    Forces,
    Mass,
    Noise,
    Sunlight,
    UncertainBody,
    UncertainParameter,
)
from ocp.mission._form import Form
from ocp.mission._mission import Mission
from ocp.mission._schema import POSITIVE, Key, Table, documented
from ocp.mission._summary import SUMMARY_LABELS
from ocp.mission._tables import (
    AltitudeLimit,
    Corrections,
    Correlation,
    Delivery,
    Errors,
    Execution,
    Operations,
    OrbitAccuracy,
    Reference,
    Sampling,
    Station,
    Tracking,
)

__all__ = [
    "AltitudeLimit",
    "Atmosphere",
    "Corrections",
    "Correlation",
    "Delivery",
    "Desaturations",
    "Errors",
    "Execution",
    "Forces",
    "Mass",
    "Noise",
    "Operations",
    "OrbitAccuracy",
    "Reference",
    "Sampling",
    "Station",
    "Sunlight",
    "Tracking",
    "UncertainBody",
    "UncertainParameter",
]
