"""Many studies at once, and sweeps over one input."""

from pp_expansion.app.batch.many import plan_many
from pp_expansion.app.batch.sweeps import plot_sweep, sweep

__all__ = ["plan_many", "plot_sweep", "sweep"]
