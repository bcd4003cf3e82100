"""Other tools' trajectory files and time scales. Internal: the public names are in `ocp.models`."""
