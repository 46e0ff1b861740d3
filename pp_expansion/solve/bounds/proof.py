"""Forwards to the modules that now hold these names."""

from pp_expansion.solve.bounds.milp import Proof  # noqa: F401
from pp_expansion.solve.bounds.session import Session, model_size  # noqa: F401
