"""Forwards to the new place."""

from pp_expansion.solve.feeders.master.column_generation import ColumnGeneration as Settling  # noqa: F401
