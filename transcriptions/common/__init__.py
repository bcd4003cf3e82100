"""What several methods share."""

from ocp.transcriptions.common._chain import (
    ClosedLoop,
    Coupling,
    analyse,
    bare_chain,
    has_orthogonal_errors,
    has_thrust_noise,
    stacked,
)
from ocp.transcriptions.common._directional import along_curve, variational
from ocp.transcriptions.common._first_policy import first_policy, gentle_policy
from ocp.transcriptions.common._invariants import without_gain_on_invariants
from ocp.transcriptions.common._mesh import Mesh, interval_end
from ocp.transcriptions.common._propellant import correction_prices, propellant_prices
from ocp.transcriptions.common._reference import (
    flown,
    is_coast,
    is_verified,
    reference_for,
    with_closed_defects,
)
from ocp.transcriptions.common._rows import Row, nominal_rows
from ocp.transcriptions.common._scaling import (
    Setting,
    chance_scales,
    first_setting,
    found_corrections,
    settings_for,
    spread_cost,
)
from ocp.transcriptions.common._tight_budget import tightened
