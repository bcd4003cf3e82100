"""A design's report and figures. Each plot draws on a matplotlib Axes, a new one by default, and returns it."""

from ocp.report._controls import plot_control, plot_delta_v
from ocp.report._convergence import plot_convergence
from ocp.report._corrections import Table, Tables
from ocp.report._figures import Figures, render, standard_figures
from ocp.report._keys import quantile_key
from ocp.report._page import page, write_html
from ocp.report._states import plot_dispersion, plot_final_ellipses, plot_trajectory
from ocp.report._style import BOUND, NOMINAL, PREDICTED, SAMPLED, axes, finish

__all__ = [
    "plot_control",
    "plot_convergence",
    "plot_delta_v",
    "plot_dispersion",
    "plot_final_ellipses",
    "plot_trajectory",
    "write_html",
]
