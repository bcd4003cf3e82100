"""Other tools' trajectory files and time scales. Internal: the public names are in `ocp.models`."""

from ocp.files._arc import FileArc, warn_of_speed
from ocp.files._axes import EQUATORIAL, OF_EPOCH, ORBITAL, orbital_rotation, rotated, to_icrf_rotation
from ocp.files._cdm import Message, SpaceObject, is_cdm, read_cdm
from ocp.files._centres import AT_BARYCENTRE, FROM_BARYCENTRE_KM, NAMES, centre_code, centre_name
from ocp.files._earth_orientation import celestial_to_intermediate, earth_orientation
from ocp.files._extra import extra
from ocp.files._gravity import Harmonics, Term, read_harmonics
from ocp.files._horizons import AU_KM
from ocp.files._spk import opened_kernels
from ocp.files._table import read_columns
from ocp.files._text import decoded
from ocp.files._time import (
    DAY,
    J2000,
    J2000_JULIAN_DATE,
    TIME_SYSTEMS,
    calendar,
    checked_time_system,
    converted_dates,
    date_of,
    tdb_less_tt,
    tdb_seconds,
)
from ocp.files._toml import check_backslashes, names_a_file, read_toml, with_files_beside, with_paths
from ocp.files._trajectory import read_arcs
