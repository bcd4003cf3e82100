"""The textbook law for trajectory correction manoeuvres."""
