"""Planning under uncertainty: futures and safety margins as scenarios, and the replay of a plan."""

from pp_expansion.uncertainty.assessment import Assessment, assess
from pp_expansion.uncertainty.futures import with_futures
from pp_expansion.uncertainty.risk import with_risk
from pp_expansion.uncertainty.robustness import violation_bound, with_robustness

__all__ = ["Assessment", "assess", "violation_bound", "with_futures", "with_risk", "with_robustness"]
