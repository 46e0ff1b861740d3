"""Pictures of a result. Each function draws into matplotlib axes and returns them."""

from pp_expansion.present.plotting.costs import plot_convergence, plot_costs, plot_timeline
from pp_expansion.present.plotting.dispatch import plot_dispatch
from pp_expansion.present.plotting.limits import plot_loading, plot_voltages
from pp_expansion.present.plotting.maps import plot_grid, plot_hosting_capacity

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
