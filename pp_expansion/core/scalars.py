"""Moved to core.errors."""

from pp_expansion.core.errors import LARGEST, check_seed, is_number, is_whole  # noqa: F401
