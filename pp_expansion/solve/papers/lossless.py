"""Forwards to the new place."""

from pp_expansion.solve.papers.descent import lossless_start  # noqa: F401
