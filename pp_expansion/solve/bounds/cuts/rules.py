"""Forwards to the modules that now hold these names."""

from pp_expansion.solve.bounds.cuts.cut_sets import with_cuts  # noqa: F401
