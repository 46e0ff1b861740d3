"""Forwards to the new place."""

from pp_expansion.solve.papers.descent import Neighbourhoods  # noqa: F401
