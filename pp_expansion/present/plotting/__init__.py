"""Pictures of a result. Each function draws into matplotlib axes and returns them."""

from pp_expansion.present.plotting.convergence import plot_convergence
from pp_expansion.present.plotting.costs import plot_costs
from pp_expansion.present.plotting.dispatch import plot_dispatch
from pp_expansion.present.plotting.grid import plot_grid
from pp_expansion.present.plotting.hosting import plot_hosting_capacity
from pp_expansion.present.plotting.loading import plot_loading
from pp_expansion.present.plotting.timeline import plot_timeline
from pp_expansion.present.plotting.voltages import plot_voltages

__all__ = [
    "plot_convergence",
    "plot_costs",
    "plot_dispatch",
    "plot_grid",
    "plot_hosting_capacity",
    "plot_loading",
    "plot_timeline",
    "plot_voltages",
]
