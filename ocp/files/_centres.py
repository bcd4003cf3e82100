"""The names by which CCSDS messages know the bodies that SPICE knows by number."""

from __future__ import annotations

from ocp._support import InputError

_PLANETS = "MERCURY", "VENUS", "EARTH", "MARS", "JUPITER", "SATURN", "URANUS", "NEPTUNE", "PLUTO"
_MOONS = {
    300: ["MOON"],
    400: ["PHOBOS", "DEIMOS"],
    500: ["IO", "EUROPA", "GANYMEDE", "CALLISTO", "AMALTHEA"],
    600: ["MIMAS", "ENCELADUS", "TETHYS", "DIONE", "RHEA", "TITAN", "HYPERION", "IAPETUS", "PHOEBE"],
    700: ["ARIEL", "UMBRIEL", "TITANIA", "OBERON", "MIRANDA"],
    800: ["TRITON", "NEREID"],
    900: ["CHARON"],
}
_ASTEROIDS = {1: "CERES", 2: "PALLAS", 4: "VESTA", 16: "PSYCHE", 433: "EROS", 101955: "BENNU", 162173: "RYUGU"}

NAMES = {
    0: "SOLAR SYSTEM BARYCENTER",
    10: "SUN",
    **{number: f"{name} BARYCENTER" for number, name in enumerate(_PLANETS, 1)},
    **{100 * number + 99: name for number, name in enumerate(_PLANETS, 1)},
    **{system + number: name for system, names in _MOONS.items() for number, name in enumerate(names, 1)},
    **{base + number: name for number, name in _ASTEROIDS.items() for base in (20_000_000, 2_000_000)},
}
AT_BARYCENTRE = 199, 299, 499  # to within a metre
FROM_BARYCENTRE_KM = {599: 230, 699: 310, 799: 45, 899: 75, 999: 2130}  # at most, from their moons' masses and orbits

_CODES = {name: code for code, name in NAMES.items()} | {"SSB": 0, "EARTH MOON BARYCENTER": 3, "EMB": 3, "LUNA": 301}


def centre_code(name: str) -> int:
    """The NAIF code of a CENTER_NAME."""
    if name.removeprefix("-").isdecimal():
        return int(name)
    plain = " ".join(name.upper().replace("_", " ").replace("-", " ").replace("CENTRE", "CENTER").split())
    if plain not in _CODES:
        raise InputError(f"CENTER_NAME: expected the Sun, a planet, a barycentre or a moon, got {name!r}")
    return _CODES[plain]


def centre_name(code: int) -> str:
    """A planet's own where its barycentre is the same place, since more readers know that. Else the bare code."""
    planet = 100 * code + 99
    return NAMES.get(planet if planet in AT_BARYCENTRE else code, str(code))
