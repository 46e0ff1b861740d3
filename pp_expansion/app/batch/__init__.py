"""Many studies at once, and sweeps over one input."""

from pp_expansion.app.batch.many import plan_many
from pp_expansion.app.batch.plot import plot_sweep
from pp_expansion.app.batch.sweeps import sweep

__all__ = ["plan_many", "plot_sweep", "sweep"]
