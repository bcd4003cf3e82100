"""Whether a file's rows move as the forces say, and if they do not, which slip would explain it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.files import AU_KM, DAY, NAMES
from ocp.models.forces import EARTH, MOON, SUN, Ephemeris
from ocp.models.orbits._discontinuities import Coast

_STRETCHES = 16  # few enough that rounding in the rows does not matter, and enough that most hold no burn
_MOST_UNEXPLAINED = 0.1  # of the modelled acceleration; harmonics, drag and sunlight are far below it
_UNITS = {
    "in metres and m/s": (1e-3, 1e-3),
    "in km and m/s": (1.0, 1e-3),
    "in metres and km/s": (1e-3, 1.0),
    "in km and km/day": (1.0, 1 / DAY),
    "in au and au/day": (AU_KM, AU_KM / DAY),
}


def check_motion(
    times: Array,
    states: Array,
    ephemeris: Ephemeris,
    stated_centre: Callable[[Array], Array],
    coast: Coast,
    acceleration: Callable[[Array, Array], Array],
) -> None:
    """Raise `InputError` unless the rows mostly coast.

    Args:
        times, states: The rows, (m,) and (m, 6), about the ephemeris's centre.
        stated_centre: Gives the states of the centre that the file names, at some times.
        acceleration: Gives that of the model, (m, 3), at some states and times.
    """
    if len(times) < 2 or times[0] == times[-1]:
        return
    ends = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], _STRETCHES + 1)))
    times, states = times[ends], states[ends]
    lengths = np.diff(times)

    def unexplained(rows: Array) -> float:
        """The steady acceleration that would make up for the model's miss, over the model's: the median stretch's."""
        residuals = rows[1:] - coast(rows[:-1], times[:-1], times[1:])
        offsets, kicks = np.linalg.norm(residuals.reshape(-1, 2, 3), axis=2).T
        pulls = np.linalg.norm(acceleration(rows, times), axis=1)
        shares = np.maximum(kicks / lengths, 2 * offsets / lengths**2) / np.maximum(pulls[:-1], pulls[1:])
        return float(np.quantile(np.nan_to_num(shares, nan=np.inf), 0.5, method="inverted_cdf"))

    share = unexplained(states)
    if share <= _MOST_UNEXPLAINED:
        return
    trials = {slip: unexplained(rows) for slip, rows in _corrected(times, states, ephemeris, stated_centre(times))}
    likeliest = min(trials, key=trials.__getitem__)
    cause = f"Its states are likely {likeliest}, since they then fit"
    if trials[likeliest] > _MOST_UNEXPLAINED:
        cause = (
            "Likely the forces lack a body, the spacecraft thrusts throughout, or the file's centre or axes are wrong"
        )
    raise InputError(
        f"expected states that follow the forces, got an unexplained acceleration of {share:.2g} times theirs. {cause}"
    )


def _corrected(times: Array, states: Array, ephemeris: Ephemeris, centre: Array) -> Iterator[tuple[str, Array]]:
    """Each usual slip, with the states as they would be without it. `centre` (m, 6) is the one that the file names."""
    as_written = states - centre
    for slip, factors in _UNITS.items():
        yield slip, centre + as_written * np.repeat(factors, 3)
    for body in dict.fromkeys([*ephemeris._gm, EARTH, MOON, SUN]):
        with contextlib.suppress(InputError):  # a user's kernel may lack it
            slip = f"about {NAMES.get(body, body)}, and not about the centre that it names"
            yield slip, as_written + ephemeris.state(body, times)
