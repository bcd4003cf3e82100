"""The ordinary landing: a least thrust and a glide slope, with navigation and execution errors. Values are chosen."""

import numpy as np

import ocp


def test_a_least_thrust_and_a_cone_keep_their_risks():
    dynamics = ocp.models.lander(gravity=[0, 0, -1.62], fuel_rate=3.3e-4)
    x, mass = dynamics.state, dynamics.state[6]
    thrust = mass * dynamics.control
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(45.0, 15),
        initial=ocp.Gaussian([-300, 100, 600, 10, 0, -20, 1000], np.diag([25, 25, 25, 0.25, 0.25, 0.25, 0])),
        target=[0, 0, 0, 0, 0, 0, None],
        cost=ocp.DeltaV(),
        constraints=[
            ocp.ControlLimit(4000, risk=0.01, minimum=1500, of=thrust),
            ocp.Cone(x[:3] + np.array([0, 0, 10]), axis=[0, 0, 1], half_angle=0.55, risk=0.01),
            ocp.DispersionBound(3.0, of=x[:3], at="final"),
        ],
        navigation=ocp.Observation(x[:6], np.diag([1, 1, 1, 0.05, 0.05, 0.05])),
        execution=ocp.Gates(proportional_magnitude=0.01, proportional_pointing=0.005),
    )
    design = ocp.solve(problem, ocp.CovarianceSteering())
    assert 1500 < np.linalg.norm(ocp.sample(problem, design, thrust, design.times[:-1]), axis=1).min() < 1900
    result = ocp.monte_carlo(problem, design, 4000)
    assert result.passed, str(result)
