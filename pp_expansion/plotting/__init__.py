"""Pictures of a result. Each function draws into matplotlib axes and returns them."""

from pp_expansion.plotting.convergence import plot_convergence
from pp_expansion.plotting.costs import plot_costs
from pp_expansion.plotting.dispatch import plot_dispatch
from pp_expansion.plotting.grid import plot_grid
from pp_expansion.plotting.loading import plot_loading
from pp_expansion.plotting.timeline import plot_timeline
from pp_expansion.plotting.voltages import plot_voltages

__all__ = [
    "plot_convergence",
    "plot_costs",
    "plot_dispatch",
    "plot_grid",
    "plot_loading",
    "plot_timeline",
    "plot_voltages",
]
