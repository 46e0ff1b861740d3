"""Forwards to the modules that now hold these names."""

from pp_expansion.solve.formulation.matrix import solve_from_inside  # noqa: F401
