"""The flow of the dynamics with its sensitivities, and the typical sizes of the variables. Internal."""

from ocp.propagation._flow import Flow, Transition
from ocp.propagation._nominal import (
    Rows,
    closings,
    constraint_rows,
    cost_change,
    cost_scale,
    delta_v,
    deviation_slope,
    flight_values,
    integrated_model,
    nominal_cost,
    row_scales,
    rows_at,
    running_cost,
    spread_rows,
    term_values,
)
from ocp.propagation._propagate import flow_about, propagate
from ocp.propagation._sampling import matching_statement, refuse_unscheduled_burns, sample
from ocp.propagation._scales import (
    Scales,
    augmented_scales,
    completed_scales,
    control_weakness,
    typical_scales,
    without_offsets,
)
from ocp.propagation._start import offered_starts, starting_trajectory
from ocp.propagation._variational import (
    noise_rate,
    sensitivity_rate,
    thrust_directions,
    triangle_index,
    variational_equations,
)
