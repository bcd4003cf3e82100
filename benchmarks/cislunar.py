"""Covariance steering and its Monte Carlo. The baselines read what `ocp run` left in the working folder."""

from __future__ import annotations

import time
import tomllib
from pathlib import Path
from typing import Any

from cases import summary_of

Result = dict[str, Any]


def run(case: str) -> Result:
    return {"value": summary_of(case, "--samples", "0", "--no-plots")["dv99_m_s"]}


def subproblems(case: str, solver: str) -> Result:
    """The time of the semidefinite programs of one solve, and the sum of their optima. Both solvers get the same."""
    from ocp.solvers.conic._solve import solve_conic
    from ocp.transcriptions.steering import _solve

    result = {"seconds": 0.0, "value": 0.0}

    def timed(default: str, model: Any, settings: Any) -> Any:
        answer = solve_conic(default, model, settings)
        form = model.form()
        if any(kind == "semidefinite" for kind, _ in form.cones):
            started = time.perf_counter()
            solution = solve_conic(solver, model, settings).solution
            result["seconds"] += time.perf_counter() - started
            result["value"] += form.cost @ solution
        return answer

    _solve.solve_conic = timed
    run(case)
    return result


def _stored(case: str) -> tuple[dict[str, Any], dict[str, Any]]:
    import numpy as np

    return tomllib.loads(Path(case, "params.toml").read_text()), dict(np.load(Path(case, "design.npz")))


def script(case: str) -> Result:
    """Timed from the deterministic reference on, without imports."""
    from plain_cr3bp import Case
    from plain_steering import steer

    params, design = _stored(case)
    reference = design["details_reference_states"], design["details_reference_controls"], design["times"][1]
    started = time.perf_counter()
    value, subproblems = steer(Case(params), *reference)
    return {"value": value, "seconds": time.perf_counter() - started, "subproblems": subproblems}


def monte_carlo(samples: int) -> Result:
    import ocp
    from ocp.examples import dro_dro

    params, design = _stored("dro-dro")[0], ocp.load("dro-dro/design.npz")
    problem = dro_dro.problem(params)
    result = ocp.monte_carlo(problem, design, samples)
    return {"value": dro_dro.summary(params, problem, design, result)["mc_dv99_m_s"]}


def numpy_monte_carlo(samples: int) -> Result:
    from plain_cr3bp import Case
    from plain_monte_carlo import fly

    params, design = _stored("dro-dro")
    return {"value": fly(Case(params), design, samples, seed=0)}


def per_iteration(segments: int) -> Result:
    """The mean time of a covariance-steering iteration on the DRO transfer, set-up and verification included."""
    import ocp
    from ocp.examples import dro_dro

    params, stored = _stored("dro-dro")
    params["transfer"]["segments"] = segments
    problem = dro_dro.problem(params)
    guess = ocp.Guess(stored["details_reference_states"], stored["details_reference_controls"])
    reference = ocp.solve(problem, ocp.MultipleShooting(), guess=guess)
    design = ocp.solve(problem, ocp.CovarianceSteering(correction_noise=False), guess=reference)
    return {"value": design.iterations, "seconds": design.solve_seconds / design.iterations}
