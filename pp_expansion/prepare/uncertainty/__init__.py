"""Planning under uncertainty: futures and safety margins as scenarios."""

from pp_expansion.prepare.uncertainty.futures import with_futures
from pp_expansion.prepare.uncertainty.risk import with_risk
from pp_expansion.prepare.uncertainty.robustness import budget_for, violation_bound, with_robustness

__all__ = ["budget_for", "violation_bound", "with_futures", "with_risk", "with_robustness"]
