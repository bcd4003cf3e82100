"""Every feature against every method: a verified design that passes its Monte Carlo, or a refusal by name."""

import functools
import re

import pytest
from feature_problems import hop, landing

import ocp
from ocp import Feature

METHODS = [
    ocp.MultipleShooting,
    ocp.LinearTargeting,
    ocp.CovarianceSteering,
    ocp.BeliefSpace,
    ocp.UnscentedGuidance,
    ocp.ManeuverTargeting,
    ocp.PoweredDescent,
]
hop = functools.cache(hop)


def case(feature, kind):
    """The methods that carry sigma points compile large kernels for these."""
    is_large = feature in (Feature.MASS_FLOW, Feature.LEAST_CONTROL) or "EXECUTION" in feature.name
    is_slow = is_large and kind in (ocp.UnscentedGuidance, ocp.ManeuverTargeting) and feature in kind.features
    return pytest.param(feature, kind, id=f"{feature.name.lower()}-{kind.__name__}", marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(("feature", "kind"), [case(feature, kind) for feature in Feature for kind in METHODS])
def test_a_feature_is_honoured_or_refused_by_name(feature, kind):
    is_taken = feature in kind.features
    problem, guess = landing(feature) if kind is ocp.PoweredDescent and is_taken else hop(feature)
    assert feature in problem.features
    method = (
        kind(of=(problem.dynamics or problem.phases[0].dynamics).state[:2]) if kind is ocp.LinearTargeting else kind()
    )
    if not is_taken:
        with pytest.raises(ocp.UnsupportedError, match=re.escape(str(feature))):
            ocp.solve(problem, method, guess=guess)
        return

    design = ocp.solve(problem, method, guess=guess)
    assert design.converged
    if kind is ocp.MultipleShooting:
        assert "wall" in design.unchecked
    else:
        assert not design.unchecked
        result = ocp.monte_carlo(problem, design, 4000)
        assert result.passed, str(result)
