"""`solve` and `certify`: the choice of method, the outer loop and the verification."""

from ocp.driver._certification import SAMPLE_CAP, Certifier, certify
from ocp.driver._choice import built_in_method
from ocp.driver._loop import OuterLoop, Plan
from ocp.driver._solve import checked_limit, solve
