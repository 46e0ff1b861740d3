"""Moved to flow.data."""

from pp_expansion.flow.data import LARGE_GRID, has_controllers, has_meshes, has_security, is_large  # noqa: F401
