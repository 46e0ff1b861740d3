"""Moved to `streets`."""

from pp_expansion.prepare.candidates.streets import Map  # noqa: F401
