"""Take a design out of Python: as C, as a CCSDS ephemeris or as a table."""

from ocp.export._c import DEFAULT_NAME, c_files, export_c
from ocp.export._csv import csv_text, export_csv
from ocp.export._oem import export_oem, oem_text
from ocp.export._writing import SIGNATURE, write_files
