"""Forwards to the modules that now hold these names."""

from pp_expansion.solve.bounds.classes.ranges import Spans  # noqa: F401
