"""The Monte Carlo. Internal: the public names are in `ocp`."""

from ocp.validation._monte_carlo import (
    MAX_SAMPLES,
    checked_sampling,
    flights_for_small_risk,
    monte_carlo,
    plain_monte_carlo,
    with_operation_costs,
    with_small_risks,
)
from ocp.validation._parallel import check_executor, on_same_release, progress_bar
from ocp.validation._rare import RareRisks, rare_risks
from ocp.validation._result import MonteCarlo, OperationCost, cell, cost_unit, text_table
from ocp.validation._scenario import terms_with_risk
from ocp.validation._substeps import substep_counts
from ocp.validation._verdicts import BUDGET, CONFIDENCE, Finding
