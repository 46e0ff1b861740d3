"""Forwards to the modules that now hold these names."""

from pp_expansion.solve.bounds.milp import exclude, is_final  # noqa: F401
