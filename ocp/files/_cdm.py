"""A CCSDS Conjunction Data Message (508.0-B-1), as text or XML.

Real messages hold NaN and wrong units in fields that a probability does not need, so only the needed ones are judged.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.files._axes import earth_fixed_to_icrf, orbital_rotation, rotated, to_icrf_rotation
from ocp.files._text import decoded
from ocp.files._time import calendar, tdb_seconds

_MOST_BYTES = 5_000_000
_STATE = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_RTN = ("R", "T", "N", "RDOT", "TDOT", "NDOT")
_IN_KM = {"km": 1.0, "m": 1e-3}
_PER_TIME = ("", "/s", "/s**2")
_RELATIVE_UNITS = {"RELATIVE_POSITION": "m", "RELATIVE_VELOCITY": "m/s"}
_LINE = re.compile(r"(?P<key>[^=]+?)\s*=\s*(?P<value>.*?)\s*(?:\[(?P<unit>[^\]]*)\])?\s*")
_ROUNDING = 1e-9  # a negative eigenvalue of the correlations
_MOST_REPAIR = 0.05  # likewise; beyond it the matrix is no covariance
_MISS_AGREES = 0.01, 2e-3  # relative, and in km


class Entry(NamedTuple):
    value: str
    unit: str | None = None


Section = dict[str, Entry]


class SpaceObject(NamedTuple):
    """At the time of closest approach, in km and km/s on ICRF axes."""

    name: str
    designator: str
    centre: str
    state: Array
    covariance: Array


class Message(NamedTuple):
    """Attributes:
    tca, created: In seconds of TDB past J2000.
    hard_body: The sum of the two radii in km, or None.
    remarks: What was repaired or passed over.
    """

    path: str
    tca: float
    created: float | None
    hard_body: float | None
    primary: SpaceObject
    secondary: SpaceObject
    remarks: tuple[str, ...]


def is_cdm(path: Path) -> bool:
    """By its name, or else by how it opens."""
    if path.suffix.lower() in (".cdm", ".toml") or not path.is_file():
        return path.suffix.lower() == ".cdm"
    with path.open("rb") as file:
        return "CCSDS_CDM_VERS" in decoded(file.read(4096))


def read_cdm(path: str) -> Message:
    try:
        with Path(path).open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    try:
        if len(raw) > _MOST_BYTES:
            raise InputError(f"expected a conjunction data message of at most {_MOST_BYTES:,} bytes, got a larger file")
        text = decoded(raw).strip()
        return _Reader(_xml_entries(text) if text.startswith("<") else _text_entries(text)).message(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _text_entries(text: str) -> Iterator[tuple[str, Entry]]:
    lines = text.split("\n")
    for number, line in enumerate(map(str.strip, lines), 1):
        if match := _LINE.fullmatch(line):
            is_cut = number == len(lines) and not match["unit"] and any("[" in each for each in lines[-3:-1])
            if is_cut and match["key"] == "CNDOT_NDOT":
                raise InputError(f"line {number}: expected a value with its unit, but the file is cut short")
            yield " ".join(match["key"].upper().split()), Entry(match["value"], match["unit"])
        elif line and not line.upper().startswith("COMMENT"):
            raise InputError(f"line {number}: expected KEY = value, as in a conjunction data message, got {line!r:.60}")


def _xml_entries(text: str) -> Iterator[tuple[str, Entry]]:
    # Only the message itself is parsed, and no document type that could define entities.
    found = re.findall(r"<(?:\w+:)?cdm\b.*?</(?:\w+:)?cdm\s*>", text, re.DOTALL)
    if len(found) != 1:
        raise InputError("expected one complete <cdm> element; the file is cut short, or holds none or several")
    plain = re.sub(r"(</?|\s)\w+:(?=\w+[\s=/>])", r"\1", found[0])  # its prefixes may be declared outside it
    try:
        root = ElementTree.fromstring(plain)
    except ElementTree.ParseError as error:
        raise InputError(f"not valid XML: {error}") from None
    yield "CCSDS_CDM_VERS", Entry(root.get("version", ""))
    for element in (each for each in root.iter() if not len(each)):
        key, value = element.tag.rpartition("}")[2].upper(), (element.text or "").strip()
        if key == "COMMENT":
            yield from _text_entries(f"COMMENT {' '.join(value.split())}")
        else:
            yield key, Entry(value, element.get("units"))


class _Reader:
    def __init__(self, entries: Iterator[tuple[str, Entry]]) -> None:
        self._remarks: list[str] = []
        self._sections: dict[str, Section] = {"": {}}
        name = ""
        for key, entry in entries:
            if key == "OBJECT":
                name = entry.value.upper()
            section = self._sections.setdefault(name, {})
            if key in section and not key.startswith(("COMMENT", "USER_DEFINED")):
                raise InputError(f"{name} {key}: expected it once, in one message, got it twice".strip())
            section[key] = entry
        self._text("", "CCSDS_CDM_VERS")

    def message(self, path: str) -> Message:
        tca = self._date("TCA")
        primary, secondary = (self._object(name, tca) for name in ("OBJECT1", "OBJECT2"))
        if len({self._text(name, "REF_FRAME").upper().startswith("ITRF") for name in ("OBJECT1", "OBJECT2")}) > 1:
            raise InputError("REF_FRAME: expected both objects on inertial axes or both Earth-fixed, got one of each")
        self._compare_miss(float(np.linalg.norm(primary.state[:3] - secondary.state[:3])))
        self._pass_over()
        created = self._date("CREATION_DATE") if "CREATION_DATE" in self._sections[""] else None
        return Message(path, tca, created, self._hard_body(), primary, secondary, tuple(dict.fromkeys(self._remarks)))

    def _object(self, name: str, tca: float) -> SpaceObject:
        if name not in self._sections:
            raise InputError(f"expected OBJECT = {name}, got none")
        state = np.array([self._number(name, key, "km", 1, key.count("DOT")) for key in _STATE])
        axes = self._text(name, "REF_FRAME")
        if axes.upper().startswith("ITRF"):
            state = earth_fixed_to_icrf(state, tca)
            self._remarks.append("its Earth-fixed states are turned to inertial axes")
        else:
            state = rotated(to_icrf_rotation(axes, f"{name} REF_FRAME", np.array(tca)), state)

        covariance = np.zeros((6, 6))
        for i, j in zip(*np.tril_indices(6), strict=True):
            key = f"C{_RTN[i]}_{_RTN[j]}"
            covariance[i, j] = covariance[j, i] = self._number(name, key, "m", 2, key.count("DOT"))
        rotation = np.kron(np.eye(2), orbital_rotation("RTN", state))
        section = self._sections[name]
        designator = section.get("OBJECT_DESIGNATOR", Entry(name)).value
        return SpaceObject(
            name=section.get("OBJECT_NAME", Entry(designator)).value,
            designator=designator,
            centre=section.get("ORBIT_CENTER", Entry("earth")).value.lower(),
            state=state,
            covariance=rotation @ self._semidefinite(name, covariance) @ rotation.T,
        )

    def _semidefinite(self, name: str, covariance: Array) -> Array:
        """The nearest one in its correlations, so that mixed units do not matter."""
        variances = np.diag(covariance)
        if (variances < 0).any():
            axis = _RTN[variances.argmin()]
            raise InputError(f"{name} C{axis}_{axis}: expected a variance, got a negative number")
        if not variances[:3].any():
            self._remarks.append(f"{name} has no uncertainty of position, so its place is taken as exact")
        sigmas = np.sqrt(np.where(variances > 0, variances, 1.0))
        values, vectors = np.linalg.eigh(covariance / np.outer(sigmas, sigmas))
        flaw = f"its correlations have an eigenvalue of {values[0]:.2g}"
        if values[0] < -_MOST_REPAIR:
            raise InputError(f"{name}: expected a positive semidefinite covariance, but {flaw}")
        if values[0] >= -_ROUNDING:
            return covariance
        self._remarks.append(f"the covariance of {name} is indefinite, and is repaired: {flaw}, which is set to zero")
        return (vectors * values.clip(min=0.0)) @ vectors.T * np.outer(sigmas, sigmas)

    def _hard_body(self) -> float | None:
        """The standard has no key for it. NASA's messages give the sum in a comment, and some give each radius."""
        keys = ("HBR", "COMMENT HBR")
        found = [[self._number(name, key, "m") for key in keys if key in each] for name, each in self._sections.items()]
        whole, *own = found
        radius = whole[0] if whole else sum(each[0] for each in own) if all(own) else None
        if radius is not None and radius <= 0:
            raise InputError(f"HBR: expected a positive radius, got {1e3 * radius:g} m")
        return radius

    def _compare_miss(self, miss: float) -> None:
        """A state in the wrong unit shows here."""
        if self._sections[""].get("MISS_DISTANCE", Entry("nan")).value.lower() in ("nan", ""):
            return
        stated = self._number("", "MISS_DISTANCE", "m")
        if abs(stated - miss) > np.dot(_MISS_AGREES, [stated, 1]):
            distances = f"{1e3 * miss:.6g} m apart, and MISS_DISTANCE is {1e3 * stated:.6g} m"
            self._remarks.append(f"its states are {distances}; the states are used")

    def _pass_over(self) -> None:
        entries = [item for section in self._sections.values() for item in section.items() if "COMMENT" not in item[0]]
        faults = {
            "NaN": [key for key, entry in entries if entry.value.lower() == "nan"],
            "a wrong unit": [
                key for key, entry in entries if _RELATIVE_UNITS.get(key[:-2], entry.unit) != entry.unit and entry.unit
            ],
        }
        for fault, keys in faults.items():
            if names := list(dict.fromkeys(keys)):
                more = f" and {len(names) - 1} more" * (len(names) > 1)
                self._remarks.append(f"it has {fault} in {names[0]}{more}, which the probability does not use")

    def _text(self, name: str, key: str) -> str:
        if key not in self._sections[name]:
            raise InputError(f"{name} {key}: expected it in a conjunction data message, got none".strip())
        return self._sections[name][key].value

    def _date(self, key: str) -> float:
        return float(tdb_seconds([calendar(self._text("", key), "UTC", key)], "UTC")[0])

    def _number(self, name: str, key: str, standard: str, power: int = 1, rates: int = 0) -> float:
        """In km and seconds, of a length to that `power` with so many `rates`. No unit means the `standard` one."""
        text, what = self._text(name, key), f"{name} {key.removeprefix('COMMENT ')}".strip()
        try:
            value = float(text)
        except ValueError:
            value = np.nan
        if not np.isfinite(value):
            raise InputError(f"{what}: expected a finite number, got {text!r:.40}")
        lengths = {f"{length}{'**2' * (power == 2)}{_PER_TIME[rates]}": length for length in (standard, *_IN_KM)}
        unit = (self._sections[name][key].unit or next(iter(lengths))).strip().lower().replace("^", "**")
        if unit not in lengths:
            raise InputError(f"{what}: expected the unit {next(iter(lengths))}, got {unit!r:.40}")
        if lengths[unit] != standard:
            self._remarks.append(
                f"it has values in {lengths[unit]} where the standard has {standard}; they are converted"
            )
        return value * _IN_KM[lengths[unit]] ** power
