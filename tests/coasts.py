"""Missions that only correct. All values are chosen."""

import dataclasses

import numpy as np

import ocp

DAY = 86400.0


def spherical(position, velocity):
    return np.diag(np.repeat([position, velocity], 3)) ** 2


def gates(fixed, proportional):
    return ocp.Gates(
        fixed_magnitude=fixed,
        fixed_pointing=fixed,
        proportional_magnitude=proportional,
        proportional_pointing=proportional,
    )


def mars_cruise(filtered=True):
    """Five corrections in 254 days, each on an orbit solution at its cut-off. Returns the B-plane's miss too."""
    gm = 1.32712440018e11
    dynamics = ocp.models.two_body(gm, impulsive=True)
    epochs = DAY * np.array([15, 120, 194, 246, 252])
    cutoffs = DAY * np.array([5, 5, 5, 1, 0.5])
    accuracies = [(20, 2e-5), (50, 1e-5), (20, 5e-6), (3, 2e-6), (1.5, 2e-6)]
    times = np.sort([0, *epochs, *(epochs - cutoffs), 254 * DAY])
    states = ocp.propagate(dynamics, [149597870.7, 0, 0, 0.3, 32.75, 0.8], times)

    position, velocity = np.split(states[-1], 2)
    prograde = np.cross([0, 0, 1], position)
    approach = velocity - prograde / np.linalg.norm(prograde) * (gm / np.linalg.norm(position)) ** 0.5
    T = np.cross(approach, [0, 0, 1])
    axes = np.array([T, np.cross(approach, T)])
    miss = axes / np.linalg.norm(axes, axis=1, keepdims=True) @ (dynamics.state[:3] - position)
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=times),
        initial=ocp.Gaussian(states[0], spherical(100, 3e-3)),
        target=states[-1],
        cost=ocp.DeltaV(0.99),
        constraints=ocp.CovarianceBound(np.diag([16.0, 9.0]), of=miss, at="final", name="B-plane"),
        navigation=[
            ocp.Observation(dynamics.state, spherical(*accuracy) ** 0.5, at=[node])
            if filtered
            else ocp.NavigationError(spherical(*accuracy), at=[node + 1], name=f"solution {node}")
            for node, accuracy in zip(range(1, 10, 2), accuracies, strict=True)
        ],
        execution=gates(1.3e-6, 0.02),
        schedule=ocp.Schedule(burns=[], corrections=range(2, 11, 2), cutoff=cutoffs),
    )
    return problem, ocp.Guess(states, times=times), miss


def half_orbit(length, time, size):
    """No schedule and no limit, with errors of this relative size."""
    speed = length / time
    dynamics = ocp.models.two_body(length * speed**2, impulsive=True)
    times = time * np.array([0, 0.4, 1.2, 2.0, 2.6, 3.0])
    states = ocp.propagate(dynamics, [length, 0, 0, 0, 1.1 * speed, 0.1 * speed], times)
    spread = spherical(size * length, size * speed)
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=times),
        initial=ocp.Gaussian(states[0], spread),
        target=states[-1],
        cost=ocp.DeltaV(0.99),
        constraints=ocp.DispersionBound(0.2 * size * length, of=dynamics.state[:3], at="final", name="arrival"),
        navigation=ocp.Observation(dynamics.state, 0.1 * spread**0.5),
        execution=gates(0.01 * size * speed, 0.02),
    )
    return problem, ocp.Guess(states, times=times)


def station_keeping(revolutions=5):
    """A near-rectilinear halo orbit, with nine measurements and three burns in each revolution."""
    system = ocp.models.CR3BP()
    orbit = system.periodic_orbit([1.03, 0, -0.1871, 0, -0.12, 0])
    dynamics = system.dynamics(impulsive=True, noise=1e-7 * system.m_s / system.second**0.5)
    times = np.linspace(0, revolutions * orbit.period, 9 * revolutions + 1)
    states, burns = orbit.at(times), range(0, 9 * revolutions, 3)
    known = spherical(10 * system.km, 0.1 * system.m_s)
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=times),
        initial=ocp.Estimate(orbit.state, error=known, spread=100 * known),
        target=ocp.Gaussian(states[-1], 100 * known),
        cost=ocp.DeltaV(0.99),
        constraints=[
            ocp.ControlLimit(5 * system.m_s, risk=1e-3),
            ocp.CovarianceBound((372 * system.km) ** 2 * np.eye(3), of=dynamics.state[:3]),
        ],
        navigation=ocp.Observation(dynamics.state, known**0.5),
        execution=dataclasses.replace(gates(0.01 * system.m_s, 0.01), proportional_pointing=0.01745),
        schedule=ocp.Schedule(burns=burns, corrections=burns),
    )
    return problem, ocp.Guess(states, times=times)
