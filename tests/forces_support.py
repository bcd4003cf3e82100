"""Gravity fields and kernels that the tests write for themselves."""

import numpy as np

GM, RADIUS = 398600.4415, 6378.1363


def random_field(degree, seed=0):
    """Fully normalised C and S by Kaula's rule, with the Earth's C20."""
    n = np.arange(degree + 1)[:, None].clip(min=1)
    C, S = np.tril(np.random.default_rng(seed).standard_normal((2, degree + 1, degree + 1))) * 1e-5 / n**2
    C[:2] = S[:2] = S[:, 0] = 0
    C[2, 0] = -4.84165e-4
    return C, S


def icgem(C, S, head="", lines=""):
    rows = "".join(
        f"gfc {n} {m} {C[n, m]:.15e} {S[n, m]:.15e} 0 0\n" for n, m in zip(*np.tril_indices(len(C)), strict=True)
    )
    keys = f"earth_gravity_constant {GM * 1e9:.10e}\nradius {RADIUS * 1e3}\nmax_degree {len(C) - 1}\n{head}"
    return f"A field for the tests.\nbegin_of_head\n{keys}\nend_of_head ====\n{rows}{lines}"


def gmat(C, S):
    pairs = [(n, m) for n, m in zip(*np.tril_indices(len(C)), strict=True) if n > 1]
    rows = "".join(f"RECOEF  {n:3}{m:3}   {C[n, m]:21.14e}{f'{S[n, m]:21.14e}' * bool(m)}\n" for n, m in pairs)
    size = len(C) - 1
    return f"COMMENT   1\nCCCC\nPOTFIELD{size:3}{size:3}  1 {GM * 1e9:.14e} {RADIUS * 1e3:.14e} 1.0\n{rows}END \n"


def write_spk(path, *segments):
    """Each segment is (body, centre, frame, seconds past J2000, states), and becomes one of type 13."""
    import spiceypy

    handle = spiceypy.spkopn(str(path), "test", 0)
    for body, centre, frame, seconds, states in segments:
        spiceypy.spkw13(handle, body, centre, frame, seconds[0], seconds[-1], "test", 7, len(seconds), states, seconds)
    spiceypy.spkcls(handle)
    return path
