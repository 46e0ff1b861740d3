"""Forwards to the modules that now hold these names."""

from pp_expansion.solve.bounds.session import CoarseRelaxation, coarse_grid  # noqa: F401
