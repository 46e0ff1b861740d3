"""Forwards to the modules that now hold these names."""

from pp_expansion.solve.bounds.classes.prices import cheapest_units  # noqa: F401
