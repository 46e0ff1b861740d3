"""Forwards to the modules that now hold these names."""

from pp_expansion.solve.formulation.user_rules import customise, expose  # noqa: F401
