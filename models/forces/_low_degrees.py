"""The gravity of the Earth, the Moon and Mars to degree 4, and how strong it is beyond."""

from __future__ import annotations

from ocp.files import Harmonics, Term
from ocp.models.forces._bodies import EARTH, MARS, MOON


def _field(gm: float, radius: float, *degrees: list[tuple[float, float]]) -> Harmonics:
    """From degree 2 on, the fully normalised (C, S) of each order, in millionths."""
    pairs = ((n, m, pair) for n, orders in enumerate(degrees, 2) for m, pair in enumerate(orders))
    terms = [Term(n, m, complex(cosine, -sine) / 1e6) for n, m, (cosine, sine) in pairs]
    return Harmonics(gm, radius, terms[-1].n, terms[-1].m, terms)


LOW_DEGREES = {
    # JGM-3 (Tapley and others, 1996)
    EARTH: _field(
        398600.4415,
        6378.1363,
        [(-484.16537, 0.0), (-0.00019, 0.0012), (2.43926, -1.40027)],
        [(0.95717, 0.0), (2.03014, 0.24813), (0.90471, -0.61892), (0.72114, 1.4142)],
        [(0.53978, 0.0), (-0.53624, -0.47377), (0.35067, 0.66257), (0.99087, -0.20099), (-0.18848, 0.30885)],
    ),
    # GRGM900C (Lemoine and others, 2014)
    MOON: _field(
        4902.79996709,
        1738.0,
        [(-90.88662, 0.0), (-0.00019, 0.00107), (34.67333, 0.00011)],
        [(-3.19735, 0.0), (26.36802, 5.45455), (14.17155, 4.878), (12.27538, -1.77416)],
        [(3.23479, 0.0), (-6.01347, 1.66433), (-7.11618, -6.77702), (-1.34994, -13.44499), (-6.00699, 3.92655)],
    ),
    # GMM-2B (Lemoine and others, 2001)
    MARS: _field(
        42828.3719013,
        3397.0,
        [(-874.50547, 0.0), (0.00014, 0.00017), (-84.17752, 49.60535)],
        [(-11.88691, 0.0), (3.90534, 25.13932), (-15.86341, 8.4858), (35.33854, 25.11398)],
        [(5.1258, 0.0), (4.22716, 3.74132), (-1.02539, -8.9623), (6.44613, -0.27298), (0.09638, -12.86136)],
    ),
}
# Kaula's rule: a coefficient of degree n is about this over n^2.
KAULA = {EARTH: 1e-5, MOON: 2.5e-4, MARS: 1.3e-4}

LOW_DEGREES[499] = LOW_DEGREES[MARS]
KAULA[499] = KAULA[MARS]
